"""A fit as a commented scenario."""

import textwrap
from collections.abc import Iterator
from typing import Any

from dsprt.errors import printable
from dsprt.scenario import load
from dsprt.scenario.writing import toml_key, toml_value
from dsprt_lab.fitting.fit import Fit
from dsprt_lab.fitting.weight import ReplayStats

_ERRORS_TO_TRUST = 3
"""The rule of three: n trials without an error only show that the rate is below about 3 / n."""


def scenario_text(fit: Fit) -> str:
    paragraphs = ["Made by `dsprt fit`.", *measurements(fit), *map("Note: ".__add__, cautions(fit))]
    wrapped = (textwrap.wrap(printable(paragraph), 96) for paragraph in paragraphs)
    lines = ["\n#\n".join("\n".join(f"# {line}" for line in part) for part in wrapped), ""]
    shared = {key: value for key, value in fit.scenario.items() if key != "nodes"}
    lines += _pairs({key: value for key, value in shared.items() if not isinstance(value, dict)})
    for section, table in shared.items():
        lines += ["", f"[{section}]", *_pairs(table)] if isinstance(table, dict) else []
    for node, (name, fitted) in fit.sensors.items():
        h0, h1 = (llrs.mean() for llrs in fitted.held_out)
        found = f"has a mean held-out LLR of {h0:.3g} under h0, and {h1:.3g} under h1"
        lines += ["", printable(f"# {name} {fitted.problem or found}.")]
        for section, table in fit.scenario["nodes"][node].items():
            lines += [f"[nodes.{toml_key(node)}.{section}]", *_pairs(table)]
    return "\n".join(lines) + "\n"


def _pairs(table: dict[str, Any]) -> list[str]:
    return [f"{toml_key(key)} = {toml_value(value)}" for key, value in table.items()]


def measurements(fit: Fit) -> Iterator[str]:
    found, (h0, h1) = fit.weight_choice, fit.weight_choice.at_weight
    changes = "" if fit.changes is None else f", with {fit.changes} change(s) of state"
    yield f"It rests on {fit.rows[0]:,} rows of h0 and {fit.rows[1]:,} of h1{changes}."
    yield (
        f"Dependence multiplies the variance of the evidence by {found.in_time:.1f} in time, and "
        f"by {found.between_sensors:.1f} between sensors. Independent readings would give 1."
    )
    weighted = f" Weight {found.weight:g} gave {_seen(found.at_weight)}." * (found.weight < 1)
    yield (
        f"On held-out stretches, weight 1 gave {_seen(found.unweighted)}.{weighted} That is "
        f"worth only {h0.trials:,.0f} trials under h0, and {h1.trials:,.0f} under h1."
    )


def _seen(sides: list[ReplayStats]) -> str:
    h0, h1 = sides
    slots = (h0.slots * h0.trials + h1.slots * h1.trials) / (h0.trials + h1.trials)
    return (
        f"{h0.error_rate:.2%} false alarms and {h1.error_rate:.2%} misses after {slots:.1f} slots"
    )


def cautions(fit: Fit) -> list[str]:
    test, notes = load(fit.scenario).test, list(fit.notes)
    targets = [1 / test.arl, 1.0] if test.rule == "cusum" else [test.alpha, test.beta]
    visible = [_ERRORS_TO_TRUST / seen.trials for seen in fit.weight_choice.at_weight]
    if not fit.weight_choice.holds:
        notes.append(
            "No weight that these rows can check kept the error rates within their targets. "
            "Do not rely on them: record more, or use sensors that drift less."
        )
    elif any(target < least for target, least in zip(targets, visible, strict=True)):
        notes.append(
            f"So few trials cannot confirm error rates below about {min(1.0, max(visible)):.1g}. "
            "Conditions that the recording did not see are not covered at all."
        )
    return notes
