"""What `test.thresholds` means for each scheme and rule."""

import math
from typing import NamedTuple

import numpy as np

from dsprt.arrays import Floats
from dsprt.errors import InputError
from dsprt.experiment import Experiment
from dsprt.limits import MIN_CALIBRATED_RATE
from dsprt.thresholds.calibration import calibrate
from dsprt.thresholds.paper import log_c_alpha
from dsprt.thresholds.run_length import RunLengths
from dsprt.thresholds.symmetry import equivalent_nodes


class Thresholds(NamedTuple):
    method: str
    """given, wald, paper or calibrated."""
    a: Floats
    b: Floats
    notes: list[str]


def check_method(experiment: Experiment) -> None:
    """Raise InputError if test.thresholds plainly cannot serve. It takes no time."""
    test = experiment.scenario.test
    needs_laws = test.thresholds == "calibrated" or not experiment.scheme.lags
    if not (needs_laws and isinstance(test.thresholds, str)):
        return
    if not experiment.has_laws:
        raise InputError(
            f'test.thresholds = "{test.thresholds}": model.family "llr" has no law to work out '
            f'{test.scheme}\'s thresholds from. Give [a, b], or use "auto" with a scheme but ca.'
        )
    if (test.thresholds, test.rule) == ("paper", "cusum"):
        raise InputError('test.thresholds = "paper": the paper has none for cusum. Use "auto".')
    is_calibrated = test.thresholds != "paper" and test.rule == "sprt"
    is_too_rare = min(test.alpha, test.beta) < MIN_CALIBRATED_RATE
    if is_calibrated and (is_too_rare or test.alpha + test.beta >= 1):
        raise InputError(
            f"To be calibrated, test.alpha and test.beta must each be at least the limit, "
            f"{MIN_CALIBRATED_RATE}, and add up to less than 1."
        )


def choose_thresholds(experiment: Experiment) -> Thresholds:
    """Each node's a and b. Raises InputError if the method cannot serve this experiment."""
    check_method(experiment)
    test, ones = experiment.scenario.test, np.ones(len(experiment.graph))
    is_cusum, is_sum = test.rule == "cusum", experiment.scheme.lags is not None
    if not isinstance(test.thresholds, str):
        a, b = test.thresholds
        chosen = Thresholds("given", a * ones, b * ones, [])
    elif is_sum and test.thresholds != "calibrated":
        b = math.log(test.arl) if is_cusum else -math.log(test.alpha)
        chosen = Thresholds("wald", -math.log(test.beta) * ones, b * ones, [])
    elif test.thresholds == "paper":
        chosen = _paper(experiment)
    else:
        chosen = _for_run_length(experiment) if is_cusum else _calibrated(experiment)
    if is_cusum:
        chosen = chosen._replace(a=np.inf * ones)
    return chosen._replace(notes=chosen.notes + _uncovered(experiment, chosen.method))


def _paper(experiment: Experiment) -> Thresholds:
    test = experiment.scenario.test
    log_cs = np.array([log_c_alpha(experiment.mirrored()), log_c_alpha(experiment)])
    if not np.isfinite(log_cs).all():
        raise InputError(
            'test.thresholds = "paper": its constant C is infinite here, because consensus '
            "magnifies an LLR beyond the domain of its moment generating function. Use "
            '"calibrated".'
        )
    a, b = log_cs - np.log([[test.beta], [test.alpha]])
    return Thresholds("paper", a.clip(min=1e-9), b.clip(min=1e-9), [])


def _calibrated(experiment: Experiment) -> Thresholds:
    test = experiment.scenario.test
    found = calibrate(experiment, test.alpha, test.beta)
    return Thresholds("calibrated", found.thresholds[0], found.thresholds[1], found.doubts())


def _for_run_length(experiment: Experiment) -> Thresholds:
    arl, nodes = experiment.scenario.test.arl, range(len(experiment.graph))
    lengths = RunLengths(experiment.unweighted(), arl, purpose=0)
    b = np.array([lengths.threshold(node, arl) for node in nodes])
    if experiment.scheme.lags:
        b = b.clip(max=math.log(arl))
    else:
        _, class_of = equivalent_nodes(experiment.as_declared())
        b = (np.bincount(class_of, b) / np.bincount(class_of))[class_of]
    reach = min(map(lengths.reach, nodes))
    note = (
        f"Run lengths were measured up to {reach:,.0f} slots. The threshold for test.arl is "
        "extrapolated from there, on the safe side."
    )
    return Thresholds("calibrated", b, b, [note] if arl > 2 * reach else [])


def _uncovered(experiment: Experiment, method: str) -> list[str]:
    """Planned faults that the thresholds' promise does not extend to."""
    kinds = {fault.kind for fault in experiment.faults} - {"duplicate"}
    if method == "given":
        return []
    if experiment.scheme.lags:
        crashes = (
            "A node that restarts before it has decided begins a second test, so its own error "
            "rate is bounded by twice the target. The other nodes' bounds hold."
        )
        return [crashes] if "crash" in kinds and experiment.scenario.test.rule == "sprt" else []
    if kinds := kinds - ({"loss"} if method == "calibrated" else set()):
        return [f"These ca thresholds do not allow for the planned {', '.join(sorted(kinds))}."]
    return []
