"""What `test.thresholds` means for each scheme and rule."""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Floats
from dsprt.common.plurals import counted
from dsprt.errors import InputError, listing
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.worst_cases import margins, worst_cases
from dsprt.limits import MIN_CALIBRATED_RATE
from dsprt.network.faults.fault import Fault, has_corruption
from dsprt.pipeline.pacing import EXCHANGE_SHARE, latency_s
from dsprt.pipeline.rules import H1
from dsprt.planning.thresholds.calibration import calibrate
from dsprt.planning.thresholds.cut_off import raised_for_cut_offs
from dsprt.planning.thresholds.paper import log_c_alpha
from dsprt.planning.thresholds.regimes import calibrate_run_length

_USE_SD = 'Use test.scheme = "sd", whose error bounds hold under any loss, delay or split.'
_MAX_WORST_CASE_COST = {"sprt": 50_000, "cusum": 3_000}
"""The most work that one slot of all the worst cases of test.tolerate may take, by rule."""
_LEAST_THRESHOLD = 1e-9
"""The paper's formula may give less, but a threshold must be above 0."""


class Thresholds(NamedTuple):
    method: str
    """given, wald, paper or calibrated."""
    a: Floats
    b: Floats
    notes: list[str]


def check_method(experiment: Experiment) -> None:
    """Raise InputError if test.thresholds plainly cannot serve. It takes no time."""
    test = experiment.scenario.test
    experiment = experiment.on_residuals()
    needs_laws = test.thresholds == "calibrated" or not experiment.scheme.facts.wald_bound_holds
    if not (needs_laws and isinstance(test.thresholds, str)):
        return
    if experiment.scenario.learns:
        raise InputError(
            f"The learned model has no law to work out thresholds from, as test.scheme = "
            f'"{test.scheme}" with test.thresholds = "{test.thresholds}" needs. Use "auto" with '
            'the scheme "sd", "tree", "local" or "central".'
        )
    if not experiment.has_laws:
        raise InputError(
            f'test.thresholds = "{test.thresholds}": a model has no law to work out the thresholds '
            f'of {test.scheme} from. That is so for model.family "llr", and for a plug-in without '
            'draw. Give [a, b], or use "auto" with scheme "sd".'
        )
    if test.thresholds == "paper" and not (experiment.scheme.is_consensus and experiment.laws):
        raise InputError(
            'test.thresholds = "paper": the paper has none for plug-ins, or for models with '
            'memory. Use "auto".'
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
    experiment = experiment.on_residuals()
    check_method(experiment)
    chosen = _by_method(experiment)
    if experiment.scenario.test.rule == "cusum":
        chosen = chosen._replace(a=np.full(len(experiment.graph), np.inf))
    return chosen._replace(notes=chosen.notes + _caveats(experiment, chosen.method))


def _by_method(experiment: Experiment) -> Thresholds:
    method = experiment.scenario.test.thresholds
    if not isinstance(method, str):
        a, b = method
        ones = np.ones(len(experiment.graph))
        return Thresholds("given", ones * a, ones * b, [])
    if experiment.scheme.facts.wald_bound_holds:
        if method != "calibrated":
            return _wald(experiment, notes=[])
        obstacle = worst_case_obstacle(experiment)
        if obstacle:
            note = f"{obstacle} The proved thresholds are used, which decide a little later."
            return _wald(experiment, notes=[note])
    return _paper(experiment) if method == "paper" else _calibrated(experiment)


def _wald(experiment: Experiment, notes: list[str]) -> Thresholds:
    test = experiment.scenario.test
    b = math.log(test.arl) if test.rule == "cusum" else -math.log(test.alpha)
    margin = margins(experiment)
    return Thresholds("wald", margin - math.log(test.beta), margin + b, notes)


def _calibrated(experiment: Experiment) -> Thresholds:
    find = _for_run_length if experiment.scenario.test.rule == "cusum" else _for_error_rates
    chosen = _highest([find(case) for case in _with_and_without_latency(experiment)])
    if experiment.plugins.digests:
        return chosen._replace(a=_rounded(chosen.a), b=_rounded(chosen.b))
    return chosen


def _caveats(experiment: Experiment, method: str) -> list[str]:
    """What the thresholds do not promise."""
    notes = _uncovered(experiment, method) + _untolerated(experiment, method)
    if has_corruption(experiment.faults):
        notes.append(
            "No bound or calibration covers corrupt messages, so the nodes may err far more often "
            "than their targets."
        )
        if experiment.scheme.is_consensus:
            notes.append(
                "A message of ca holds an estimate and the link's flow, which counts with the "
                "opposite sign. Both are corrupted, so a value may push the statistic either way."
            )
    if method == "calibrated" and experiment.scenario.test.rule == "cusum":
        notes += _run_length_caveats(experiment)
    return notes


def _run_length_caveats(experiment: Experiment) -> list[str]:
    if any(fault.trace and fault.trace.span_ms for fault in experiment.faults):
        return [
            "The run length is calibrated for the trace's start, its end, and its best and worst "
            "times. False alarms are mostly rarer than that, but may come while the links change."
        ]
    if experiment.movement and not experiment.movement.speed:
        return ["The run length is calibrated over all networks. On any one, it may be shorter."]
    return []


def worst_case_obstacle(experiment: Experiment) -> str:
    """Why the worst that test.tolerate allows for cannot be simulated, if it cannot."""
    if not experiment.tolerate:
        return ""
    cases = worst_cases(experiment, H1)
    if not cases:
        why = "so many different models"
    elif len(cases) * experiment.slot_cost > _MAX_WORST_CASE_COST[experiment.scenario.test.rule]:
        why = "so many sensors"
    else:
        return ""
    return f"The worst case of test.tolerate cannot be simulated with {why}."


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
    return Thresholds("paper", a.clip(min=_LEAST_THRESHOLD), b.clip(min=_LEAST_THRESHOLD), [])


def _with_and_without_latency(experiment: Experiment) -> list[Experiment]:
    """A live message takes some time itself, so a delay that is just in time may not be."""
    period_s = float(experiment.scenario.clock.period)
    slower = experiment.with_faults(
        with_latency(fault, period_s) if fault.kind == "delay" else fault
        for fault in experiment.faults
    )
    delays = [fault for fault in slower.with_effective_faults().faults if fault.kind == "delay"]
    is_close = any(delay.time_s - delay.jitter_s < EXCHANGE_SHARE * period_s for delay in delays)
    loses_them = not experiment.scheme.facts.uses_late_messages
    return [experiment, slower] if is_close and loses_them else [experiment]


def with_latency(delay: Fault, period_s: float) -> Fault:
    """One delay that stands for this one and a live message's own, which is uniform from 0.

    The two are independent, so their means add, and so do their variances.
    """
    half_s = latency_s(period_s) / 2
    return replace(delay, time_s=delay.time_s + half_s, jitter_s=math.hypot(delay.jitter_s, half_s))


def _highest(candidates: list[Thresholds]) -> Thresholds:
    _, a, b, notes = zip(*candidates, strict=True)
    distinct = list(dict.fromkeys(note for each in notes for note in each))
    return Thresholds("calibrated", np.max(a, axis=0), np.max(b, axis=0), distinct)


def _rounded(thresholds: Floats) -> Floats:
    """Upwards, to four digits, so that a user can give the very same ones."""
    units = 10 ** (np.floor(np.log10(thresholds)) - 3)
    return np.array([float(f"{value:.4g}") for value in np.ceil(thresholds / units) * units])


def _for_error_rates(experiment: Experiment) -> Thresholds:
    test = experiment.scenario.test
    found = calibrate(experiment, test.alpha, test.beta)
    a, b, notes = raised_for_cut_offs(experiment, *found.thresholds)
    if notes and experiment.faults and not experiment.scheme.facts.wald_bound_holds:
        notes[-1] += ' With test.scheme = "sd", early decisions are as reliable as late ones.'
    return Thresholds("calibrated", a, b, found.warnings() + notes)


def _for_run_length(experiment: Experiment) -> Thresholds:
    b, reach, covers_transitions = calibrate_run_length(experiment)
    notes = [] if covers_transitions else [_no_threshold(experiment)]
    if math.isfinite(reach):
        notes.append(
            f"Run lengths were measured up to {reach:,.0f} slots. The threshold for test.arl is "
            "extrapolated from there, on the safe side."
        )
        if experiment.scheme.may_forget:
            notes[-1] += " A scheme whose memory fades only after longer than that may fall short."
    return Thresholds("calibrated", b, b, notes)


def _no_threshold(experiment: Experiment) -> str:
    kinds = {fault.kind for fault in experiment.with_effective_faults().faults} - {"loss"}
    return (
        f"No {experiment.scenario.test.scheme} thresholds could be found that allow for the "
        f"planned {listing(sorted(kinds))}, so the nodes may err more often than their targets. "
        f"{_USE_SD}"
    )


def _uncovered(experiment: Experiment, method: str) -> list[str]:
    """Planned faults that the thresholds' promise does not extend to."""
    kinds = {fault.kind for fault in experiment.with_effective_faults().faults}
    if experiment.scheme.facts.wald_bound_holds and method != "given":
        crashes = (
            "A node that restarts before it has decided begins a second test, so its own error "
            "rate is bounded by twice the target. The other nodes' bounds hold."
        )
        test = experiment.scenario.test
        restarts = any(
            fault.kind == "crash" and fault.last < test.max_slots for fault in experiment.faults
        )
        return [crashes] if restarts and "crash" in kinds and test.rule == "sprt" else []
    if kinds and method == "paper":
        planned = listing(sorted(kinds))
        return [f"The paper's ca thresholds do not allow for the planned {planned}. {_USE_SD}"]
    return []


def _untolerated(experiment: Experiment, method: str) -> list[str]:
    """A missing reading never weakens Wald's bound, so there a dropout does not count."""
    faulty = {
        node
        for fault in experiment.faults
        if fault.alters_readings and fault.rate and (fault.kind != "dropout" or method != "wald")
        for node in fault.nodes
    }
    if len(faulty) <= experiment.tolerate or method == "given":
        return []
    return [
        f"Faults are planned on {counted(len(faulty), 'sensor')}, but test.tolerate is "
        f"{experiment.tolerate}, so the nodes may err more often than their targets."
    ]
