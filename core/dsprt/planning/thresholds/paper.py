"""The paper's refined approximation for consensus: alpha = C_alpha exp(-b), likewise beta.

With c_j = K (W^qj - J) and Lambda_l(theta) = ln E0 exp(theta s_l), node k has

    ln C_alpha = the sum over j >= 1 and nodes l of Lambda_l(1 + c_j[k, l]),

and C_beta is the same with the hypotheses swapped, which is the minus sign that the paper omits.
"""

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.experiment.experiment import Experiment
from dsprt.pipeline.models import TwoLaws, groups_of_equal
from dsprt.pipeline.schemes.ca import slot_mixer
from dsprt.planning.thresholds.symmetry import equivalent_nodes

_NEGLIGIBLE = 1e-10
"""The sum ends once every term is smaller."""
_MAX_EVALUATIONS = 2e8
_LEAST_TERMS = 10
"""It also ends when this budget of log-MGFs is spent, but never before so many terms."""
_TERM_OVERHEAD = 2000
"""What a term costs in Python, counted in log-MGFs, however small the network is."""
_THETA_STEP = 1e-2
"""For the finite difference that gives an LLR's variance."""


def log_c_alpha(experiment: Experiment, t0: int | None = None) -> Floats:
    """ln C_alpha at each node; infinite where a moment generating function is.

    The paper stops the sum at `t0`; by default it runs until the terms vanish. On a graph that
    mixes slowly that takes millions of terms, so the quadratic part of each is summed in closed
    form, and only the remainder, which is 0 for Gaussian shifts, term by term.
    """
    size = len(experiment.graph)
    groups = groups_of_equal(experiment.laws)
    representatives, class_of = equivalent_nodes(experiment)
    has_closed_form = t0 is None and experiment.wiring.skews is None
    mean, variance = np.zeros((2, size, 1))
    total: Floats = np.zeros(len(representatives))
    if has_closed_form:
        moments = np.array([_moments(model) for model in experiment.laws])
        mean, variance = moments[:, :1], moments[:, 1:]
        total = _quadratic_sum(experiment, mean[:, 0], variance[:, 0])[representatives]
    mix = slot_mixer(experiment.wiring, transposed=True)
    coefficients: Floats = size * np.eye(size)[:, representatives] - 1
    affordable = int(_MAX_EVALUATIONS / (coefficients.size + _TERM_OVERHEAD))
    for _ in range(t0 or max(_LEAST_TERMS, affordable)):
        coefficients = mix(coefficients)
        remainder = -coefficients * (mean + variance * coefficients / 2)
        for model, nodes in groups:
            remainder[nodes] += model.log_mgf(1 + coefficients[nodes])
        total += remainder.sum(axis=0)
        if np.abs(remainder).max() < _NEGLIGIBLE and not t0:
            break
    return total[class_of]


def _moments(model: TwoLaws) -> tuple[float, float]:
    """The LLR's mean and variance under h1.

    The variance may be approximate, since the term-by-term remainder corrects any error in it.
    """
    mean = model.divergence(1)
    log_mgf = float(model.log_mgf(np.array([1 - _THETA_STEP]))[0])
    return mean, 2 * (log_mgf + _THETA_STEP * mean) / _THETA_STEP**2


def _quadratic_sum(experiment: Experiment, mean: Floats, variance: Floats) -> Floats:
    """The sum over all j and l of mean_l c + variance_l c^2 / 2, through W's eigenvectors."""
    wiring, size = experiment.wiring, len(mean)
    values, vectors = np.linalg.eigh(wiring.mixing() - 1 / size)
    decay = values**wiring.q
    linear = vectors @ (decay / (1 - decay) * (mean @ vectors))
    pairs = np.outer(decay, decay)
    inner = (vectors.T * variance) @ vectors * pairs / (1 - pairs)
    result: Floats = size * linear + size**2 / 2 * ((vectors @ inner) * vectors).sum(axis=1)
    return result
