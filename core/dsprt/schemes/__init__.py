"""Schemes, which turn each node's LLRs and its neighbours' messages into its statistic."""

from dsprt.schemes.base import Ensemble, NodeInfo, Scheme, SchemeDefinition, SteppedNetwork, Wiring
from dsprt.schemes.baselines import CENTRAL, LOCAL
from dsprt.schemes.ca import CA
from dsprt.schemes.sd import SD
from dsprt.schemes.tree import TREE

__all__ = [
    "SCHEMES",
    "Ensemble",
    "NodeInfo",
    "Scheme",
    "SchemeDefinition",
    "SteppedNetwork",
    "Wiring",
]

SCHEMES = {"central": CENTRAL, "sd": SD, "tree": TREE, "ca": CA, "local": LOCAL}
