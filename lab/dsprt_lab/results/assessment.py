"""Say in words whether a run met its targets for the error rates or the run length."""

import math
from typing import Literal, NamedTuple

from dsprt.common.plurals import agreeing, counted
from dsprt.experiment.plan import Plan
from dsprt.outputs.results.intervals import Interval, run_length
from dsprt.outputs.results.summary import Summary
from dsprt_lab.results.wording import number, rate, rate_within

Kind = Literal["met", "missed", "unclear"]
_CALIBRATED_EXCESS = 0.15
"""Calibrated thresholds aim at the target itself, not below it, so the measured interval would
seldom lie wholly below the target. They may exceed it by this fraction.
"""
_HEADLINES: dict[Kind, str] = {  # Worst first.
    "missed": "The run missed {target}.",
    "unclear": "The run {lack} to tell whether it met {target}.",
    "met": "The run met {target}.",
}


class Assessment(NamedTuple):
    kind: Kind
    headline: str
    reasons: list[str]


def assess(summary: Summary, plan: Plan) -> Assessment:
    """A target is met, or missed, only if the whole 95% interval says so.

    Where it cannot tell, the headline is what the run did find. A short run is no failure.
    """
    found = _against_targets(summary, plan)
    decided = summary.decisions["h0"] + summary.decisions["h1"]
    if found.kind != "unclear" or summary.cusum or not decided:
        return found
    after = f"after {number(summary.mean_stopping_time, 1)} slots on average"
    if summary.error_rate is None:
        headline = f"The nodes made {counted(decided, 'decision')}, {after}."
    elif summary.error_rate:
        headline = f"The nodes decided {after}, with an error rate of {rate(summary.error_rate)}."
    else:
        headline = f"The nodes decided {after}, and made no error."
    return Assessment("unclear", headline, [*found.reasons, found.headline])


def _against_targets(summary: Summary, plan: Plan) -> Assessment:
    test = plan.scenario.test
    if not summary.decisions["h0"] + summary.decisions["h1"] and not summary.cusum:
        return Assessment("unclear", "No node decided, so there is nothing to tell from.", [])
    if plan.method == "given":
        found = f"The error rate is {rate_within(summary.error_rate, summary.error_rate_ci)}."
        reasons = [] if summary.error_rate is None else [found]
        return Assessment(
            "unclear", "The thresholds were given, so the run had no target to meet.", reasons
        )
    if summary.cusum:
        return _on_run_length(summary, test.arl)
    return _on_error_rates(summary, plan)


def _on_error_rates(summary: Summary, plan: Plan) -> Assessment:
    test = plan.scenario.test
    excess = _CALIBRATED_EXCESS if plan.method == "calibrated" else 0.0
    alarms = summary.false_alarm_rate, summary.false_alarm_rate_ci
    misses = summary.miss_rate, summary.miss_rate_ci
    names: dict[Kind, list[str]] = {kind: [] for kind in _HEADLINES}
    reasons = []
    for name, target, errors, truth, (value, interval) in (
        ("alpha", test.alpha, "False-alarm rate", "h0", alarms),
        ("beta", test.beta, "Miss rate", "h1", misses),
    ):
        if interval is None:
            reasons.append(
                f"The {errors.lower()} was not measured, since that needs trials under {truth}."
            )
            continue
        kind = _compare_with_target(interval, target * (1 + excess))
        is_near = kind != _compare_with_target(interval, target)
        names[kind].append(f"{name} to within {excess:.0%}" if is_near else name)
        reason = f"{errors}: {rate_within(value, interval)}, against {name} = {rate(target)}."
        least = math.ceil(4 / target)
        if kind == "unclear" and (summary.scored_trials < least or plan.rows is not None):
            reason += f" It takes {least:,} trials or more under {truth} to confirm that rate."
        reasons.append(reason)
    worst = next((kind for kind in names if names[kind]), None)
    if worst:
        targets = " and ".join(names[worst])
        return Assessment(
            worst, _HEADLINES[worst].format(lack="has too few trials", target=targets), reasons
        )
    return Assessment(
        "unclear", "The truth is not known, so the errors cannot be counted.", reasons
    )


def _compare_with_target(interval: Interval, target: float) -> Kind:
    low, high = interval
    if high <= target:
        return "met"
    return "missed" if low > target else "unclear"


def _on_run_length(summary: Summary, arl: float) -> Assessment:
    assert summary.cusum
    slots = summary.cusum.slots_under_h0 / summary.nodes
    if not slots:
        return Assessment("unclear", "No slot was known to be under h0, so arl was not tested.", [])
    trailing = summary.events.trailing_alarms if summary.events else 0
    alarms = (summary.cusum.false_alarms - trailing) / summary.nodes
    _, shortest, longest = run_length(alarms, slots)
    kind = _compare_with_target((1 / longest, 1 / shortest), 1 / arl)
    shown = round(alarms, 1)
    raised = f"{shown:g} {agreeing(shown, 'false alarm')}"
    reason = f"A node raised {raised} in {number(slots, 0)} normal slots."
    if trailing:
        reason += " Alarms that trail an event are left out."
    headline = _HEADLINES[kind].format(lack="is too short", target=f"arl = {arl:,.0f}")
    return Assessment(kind, headline, [reason])
