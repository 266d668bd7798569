"""Schemes, which turn each node's LLRs and its neighbours' messages into its statistic."""

from dsprt.schemes.base import NodeInfo, Safeguards, Scheme
from dsprt.schemes.baselines import CENTRAL, LOCAL
from dsprt.schemes.ca import CA
from dsprt.schemes.definition import Facts, SchemeDefinition
from dsprt.schemes.ensemble import Ensemble, SteppedNetwork, Wiring
from dsprt.schemes.sd import SD
from dsprt.schemes.tree import TREE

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
