"""Families of distributions, which turn a reading into a log-likelihood ratio (LLR)."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

import numpy as np

from dsprt.common.arrays import Ints
from dsprt.pipeline.models.base import Hypotheses, Model
from dsprt.pipeline.models.bernoulli import Bernoulli
from dsprt.pipeline.models.exponential import Exponential
from dsprt.pipeline.models.gaussian import Gaussian
from dsprt.pipeline.models.histogram import Histogram
from dsprt.pipeline.models.laplace import Laplace
from dsprt.pipeline.models.laws import Distribution, TwoLaws
from dsprt.pipeline.models.llr import GivenLlr
from dsprt.pipeline.models.poisson import Poisson

__all__ = ["FAMILIES", "Distribution", "Hypotheses", "Model", "TwoLaws", "groups_of_equal"]

FAMILIES: dict[str, type[Distribution]] = {
    "gaussian": Gaussian,
    "laplace": Laplace,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
    "exponential": Exponential,
    "histogram": Histogram,
    "llr": GivenLlr,
}

Kind = TypeVar("Kind", bound=Hashable)


def groups_of_equal(kinds: Iterable[Kind]) -> list[tuple[Kind, Ints | slice]]:
    """Each distinct kind with the nodes that have it, so that one array operation serves them."""
    nodes: dict[Kind, list[int]] = {}
    for node, kind in enumerate(kinds):
        nodes.setdefault(kind, []).append(node)
    if len(nodes) == 1:
        return [(kind, slice(None)) for kind in nodes]
    return [(kind, np.array(rows)) for kind, rows in nodes.items()]
