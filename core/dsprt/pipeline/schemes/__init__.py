"""Schemes, which turn each node's LLRs and its neighbours' messages into its statistic."""

from dsprt.pipeline.schemes.base import NodeInfo, Safeguards, Scheme
from dsprt.pipeline.schemes.baselines import CENTRAL, LOCAL
from dsprt.pipeline.schemes.ca import CA
from dsprt.pipeline.schemes.definition import Facts, SchemeDefinition
from dsprt.pipeline.schemes.ensemble import Ensemble, SteppedNetwork, Wiring
from dsprt.pipeline.schemes.sd import SD
from dsprt.pipeline.schemes.tree import TREE

__all__ = [
    "SCHEMES",
    "Ensemble",
    "Facts",
    "NodeInfo",
    "Safeguards",
    "Scheme",
    "SchemeDefinition",
    "SteppedNetwork",
    "Wiring",
]

SCHEMES = {"central": CENTRAL, "sd": SD, "tree": TREE, "ca": CA, "local": LOCAL}
