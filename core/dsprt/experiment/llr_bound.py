"""How large an LLR may be, in one experiment."""

import math

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.experiment.experiment import Experiment
from dsprt.limits import MAX_LLR
from dsprt.pipeline.sensing.conversion import LEAST_BOUND

_SETTLING_SLOTS = 40
"""A consensus monitor must have got over a wild reading after this long."""


def llr_bound(experiment: Experiment, a: Floats, b: Floats) -> float:
    """Far above any LLR that the models give, and above what all other sensors can set against it.

    Readings that are LLRs already have no law, so only the thresholds tell their scale.
    """
    with_laws = [model for model in experiment.models if model.has_law]
    drifts = [model.weight * max(model.divergence(0), model.divergence(1)) for model in with_laws]
    bound = max(LEAST_BOUND, 100 * sum(drifts))
    if not experiment.has_laws:
        bound = max(bound, 100 * b.max(), 100 * a[np.isfinite(a)].max(initial=0))
    if experiment.scenario.is_monitor and experiment.scheme.is_consensus:
        # One loud sensor must still outweigh the rest, and ordinary readings must pass unchanged.
        least = 2 * sum(drifts) + 10 * math.sqrt(2 * max(drifts)) if drifts else b.max()
        if not all(model.has_fixed_h1 for model in with_laws):
            least = max(least, b.max())  # Such LLRs are tiny on average, but not always.
        bound = min(bound, max(least, _settled_in_time(experiment, (b.min() + sum(drifts)) / 2)))
    return float(min(bound, MAX_LLR))


def _settled_in_time(experiment: Experiment, tolerated: float) -> float:
    """The largest LLR that leaves no more than `tolerated` of disagreement between the nodes.

    Until consensus has spread an LLR evenly, the nodes' statistics swing, and each rise is an
    alarm. On a graph that mixes slowly, that goes on for longer the larger the LLR was.
    """
    wiring, size = experiment.wiring, len(experiment.graph)
    mixing = wiring.mixing()
    left = np.abs(size * np.linalg.matrix_power(mixing, _SETTLING_SLOTS * wiring.q) - 1).max()
    return tolerated / max(float(left), 1e-30)
