"""The numbers of the paper's results section, all computed afresh."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from dsprt.experiment.experiment import Experiment
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import load
from dsprt.network.weights import sigma2
from dsprt.pipeline.rules import H1
from dsprt.planning.thresholds.calibration import calibrate
from dsprt.planning.thresholds.paper import log_c_alpha
from dsprt.simulation.prediction import asymptotic_times, stopping_times

TARGETS = (3e-2, 3e-3, 3e-4, 3e-5, 3e-6)
_T0 = 10
"""The number of terms after which the paper truncates the sum for its constant C."""
_SAMPLES = 1e7


class PaperNetwork(NamedTuple):
    nodes: int
    family: str
    shift: float
    qs: tuple[int, ...]

    @property
    def name(self) -> str:
        return f"G({self.nodes},2)"


NETWORKS = (
    PaperNetwork(12, "gaussian", 0.3, (1,)),
    PaperNetwork(20, "gaussian", 0.3, (1, 2)),
    PaperNetwork(26, "laplace", 0.2, (1, 2, 3)),
)


class PaperCase(NamedTuple):
    network: PaperNetwork
    scheme: str
    q: int
    target: float


class PaperPoint(NamedTuple):
    """One row of paper.csv. Its figures are means over the nodes.

    The two thresholds are equal (a = b), and are on the scale of the LLR summed over all nodes.
    """

    network: str
    scheme: str
    q: int
    threshold: float
    error_rate: float
    error_rate_se: float
    stopping_time: float
    approximate_error_rate: float
    """Wald's bound or, for ca, the paper's refined approximation."""
    asymptotic_stopping_time: float
    earlier_error_bound: float | None
    earlier_stopping_time_bound: float | None


def cases() -> Iterator[PaperCase]:
    for network in NETWORKS:
        schemes = [(name, 1) for name in ("central", "local", "sd", "tree")]
        for scheme, q in [*schemes, *(("ca", q) for q in network.qs)]:
            yield from (PaperCase(network, scheme, q, target) for target in TARGETS)


def compute(case: PaperCase) -> PaperPoint:
    """The threshold at which a scheme meets the target, by importance sampling, and its delay."""
    network = case.network
    scenario: dict[str, Any] = {
        "network": {"topology": f"ring:{network.nodes},2"},
        "test": {"scheme": case.scheme, "q": case.q},
        "model": {"family": network.family, "h1": {"mean": network.shift}},
    }
    experiment = prepare(load(scenario))
    found = calibrate(experiment, case.target, case.target)
    thresholds = found.thresholds[1]
    is_ca = experiment.scheme.is_consensus
    b = float(thresholds.mean())
    rate = float(found.rates[1].mean())
    log_c = float(log_c_alpha(experiment, _T0).mean()) if is_ca else 0.0
    has_earlier = is_ca and case.q == 1 and network.family == "gaussian"
    return PaperPoint(
        network.name,
        case.scheme,
        case.q,
        b,
        rate,
        rate * float(found.errors[1].mean()),
        float(stopping_times(experiment, (thresholds, thresholds), H1, _SAMPLES).mean()),
        math.exp(log_c - b),
        float(asymptotic_times(experiment, thresholds, H1).mean()),
        *(_earlier_bounds(experiment, b) if has_earlier else (None, None)),
    )


def _earlier_bounds(experiment: Experiment, b: float) -> tuple[float, float]:
    """Sahu and Kar's bounds on the error rate and the stopping time, as the paper quotes them.

    With v = K sigma2^2 + 1, the first is alpha <= 2 exp(-sigma2 b / 8v) / (1 - exp(-K D / 4v)). The
    second is E[T] <= 10/7 v E[T of a fusion centre].
    """
    size = len(experiment.graph)
    sigma = sigma2(experiment.wiring.mixing())
    v = size * sigma**2 + 1
    drift = size * experiment.models[0].divergence(H1)
    error_rate = 2 * math.exp(-sigma * b / (8 * v)) / -math.expm1(-drift / (4 * v))
    return error_rate, 10 / 7 * v * b / drift
