"""Figures and experiments in words, the same in the terminal and in reports."""

import math

from dsprt.common.plurals import counted
from dsprt.inputs.scenario import Scenario
from dsprt.outputs.results.intervals import Interval

DASH = "-"


def number(value: float | None, decimals: int = 2) -> str:
    if value is None or not math.isfinite(value):
        return DASH
    if abs(value) >= 1e9:
        return f"{value:.3g}"
    return f"{value:,.{decimals if abs(value) < 1000 else 0}f}"


def significant(value: float, digits: int = 2) -> str:
    """Rounded to so many digits, with an exponent only if it is very large or very small.

    >>> significant(104.9), significant(0.0123), significant(1234, digits=3)
    ('100', '0.012', '1230')
    """
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:g}"


def threshold(value: float | None) -> str:
    """A plug-in's may be on any scale."""
    return f"{value:.4g}" if value and value < 1 else number(value)


def rate(value: float | None) -> str:
    return DASH if value is None else f"{value:.3g}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return DASH
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:,.1f} s"


def rate_within(value: float | None, interval: Interval | None) -> str:
    return rate(value) + (f" (95%: {rate(interval[0])} to {rate(interval[1])})" if interval else "")


def slots_within(value: float | None, interval: Interval | None) -> str:
    bounds = f" (95%: {number(interval[0])} to {number(interval[1])})" if interval else ""
    return f"{number(value)} slots{bounds}"


def method(name: str) -> str:
    """The name of a method of choosing thresholds, as it reads in a sentence."""
    return {"wald": "Wald's", "paper": "the paper's"}.get(name, name)


def headline(scenario: Scenario, nodes: int) -> str:
    test, graph = scenario.test, scenario.network.name
    aim = f"alpha = {test.alpha:g}, beta = {test.beta:g}"
    if test.rule == "cusum":
        aim = f"cusum, arl = {test.arl:,.0f}"
    if not isinstance(test.thresholds, str):
        a, b = test.thresholds
        is_shared = not (isinstance(a, list) or isinstance(b, list))
        aim = f"{test.rule}, " + (
            f"thresholds {a:g} and {b:g}" if is_shared else "each node's own thresholds"
        )
    return f"{test.scheme} on {graph}: {counted(nodes, 'node')}, q = {test.q}, {aim}"
