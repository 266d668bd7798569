"""Fit a test to readings of both hypotheses, and say what that evidence is worth."""

from collections.abc import Iterator, Sequence

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Floats
from dsprt.common.plurals import counted
from dsprt.errors import InputError, listing
from dsprt.inputs.scenario.schema import Test
from dsprt_lab.fitting.data import FitData, check_enough
from dsprt_lab.fitting.families import SensorFit, fit_sensor
from dsprt_lab.fitting.memory import fit_with_memory
from dsprt_lab.fitting.network import ScenarioDraft
from dsprt_lab.fitting.request import Fit
from dsprt_lab.fitting.spells import State
from dsprt_lab.fitting.weight import ReplayStats, WeightChoice, choose_weight
from dsprt_lab.results.wording import significant

_ERRORS_TO_TRUST = 3
"""The rule of three: n trials without an error only show that the rate is below about 3 / n."""
_FEW_SPELLS = 3
"""With fewer spells of a state, the user is told not to rely on the error rates."""
_MAX_CHOICES = 4
"""How many sets of sensors are tried with memory. Each takes a search for its weight."""
_CLEARLY_SOONER = 0.8
"""The best of several choices looks better than it is, so it must win by this much."""


def fit_two_states(
    draft: ScenarioDraft, data: FitData, states: tuple[State, State], is_shifted: bool
) -> Fit:
    for hypothesis, state in enumerate(states):
        check_enough(state.rows, f"h{hypothesis}", data.hint)
    folds = [state.folds() for state in states]
    pairs = zip(states[0].readings, states[1].readings, strict=True)
    sensors = [fit_sensor(h0, h1, folds, is_shifted) for h0, h1 in pairs]
    if all(sensor.problem for sensor in sensors):
        problems = listing(_problems(data.names, sensors), most=5)
        raise InputError(f"No column is of any use: {problems}.{data.hint}")
    choice = plain = _weigh(draft, sensors)
    if not is_shifted and plain.weight != 1:
        for candidate in _with_memory(sensors, states):
            found = _weigh(draft, candidate)
            is_sooner = found.slots < min(choice.slots, _CLEARLY_SOONER * plain.slots)
            if found.holds and (is_sooner or not choice.holds):
                sensors, choice = candidate, found
    test = draft.with_models([sensor.spec for sensor in sensors]).scenario.test
    fit = Fit(draft.finished(choice.weight), choice.weight)
    fit.findings = [*_measurements(choice, states, is_shifted)]
    if choice is not plain:
        fit.findings.append(
            f"Allowing for the sensors' memory took the mean of both states' delays from "
            f"{plain.slots:.1f} slots to {choice.slots:.1f}."
        )
    fit.cautions = [f"{text}, so its node only relays." for text in _problems(data.names, sensors)]
    recorded = states[:1] if is_shifted else states
    fit.cautions += [*_few_trials(choice, test), *_few_spells(recorded, test)]
    for node, name, sensor in zip(draft.ids, data.names, sensors, strict=True):
        h0, h1 = (significant(llrs.mean(), digits=3) for llrs in sensor.held_out)
        means = f"has a mean held-out LLR of {h0} under h0, and {h1} under h1"
        fit.comments[node] = f"{name} {sensor.problem or means}."
    return fit


def _problems(names: Sequence[str], sensors: Sequence[SensorFit]) -> list[str]:
    return [
        f"{name} {sensor.problem}"
        for name, sensor in zip(names, sensors, strict=True)
        if sensor.problem
    ]


def _weigh(draft: ScenarioDraft, sensors: Sequence[SensorFit]) -> WeightChoice:
    experiment = draft.with_models([sensor.spec for sensor in sensors])
    h0 = np.array([sensor.held_out[0] for sensor in sensors])
    h1 = np.array([sensor.held_out[1] for sensor in sensors])
    in_order = draft.in_graph_order(h0, experiment), draft.in_graph_order(h1, experiment)
    return choose_weight(experiment, in_order)


def _with_memory(sensors: list[SensorFit], states: Sequence[State]) -> Iterator[list[SensorFit]]:
    """A few choices, each of which gives memory to more of the sensors that err for longest."""
    refitted = {
        k: fit_with_memory(k, states) for k, sensor in enumerate(sensors) if not sensor.problem
    }
    others = {k: fit for k, fit in refitted.items() if fit}
    ranked = sorted(others, key=lambda k: -_longest_error(sensors[k].held_out))
    counts = np.unique(np.ceil(np.linspace(0, len(ranked), _MAX_CHOICES + 1)).astype(int))[1:]
    for done, count in enumerate(counts):
        progress.report("Trying models with memory", done, len(counts))
        candidate = [
            others[k] if k in ranked[:count] else sensor for k, sensor in enumerate(sensors)
        ]
        if not all(sensor.problem for sensor in candidate):
            yield candidate


def _longest_error(held_out: tuple[Floats, Floats]) -> float:
    """The sensor's deepest run of wrong evidence, in slots of its usual right evidence."""
    totals = [np.cumsum(evidence) for evidence in (-held_out[0], held_out[1])]
    depth = max(float((np.maximum.accumulate(total) - total).max()) for total in totals)
    return depth / float(held_out[1].mean() - held_out[0].mean())


def _measurements(found: WeightChoice, states: Sequence[State], is_shifted: bool) -> Iterator[str]:
    h0, h1 = (
        f"{state.rows:,} rows of h{n} in {counted(len(state.spells), 'spell')}"
        for n, state in enumerate(states)
    )
    yield f"It rests on {h0}, and on " + ("the same rows shifted." if is_shifted else f"{h1}.")
    yield (
        f"Dependence multiplies the variance of the evidence by {found.in_time:.1f} in time, and "
        f"by {found.between_sensors:.1f} between sensors. Independent readings would give 1."
    )
    weighted = (
        f" Weight {found.weight:g} gave {_seen(found.at_weight)}." if found.weight < 1 else ""
    )
    under_h0, under_h1 = found.at_weight
    yield (
        f"On held-out stretches, weight 1 gave {_seen(found.unweighted)}.{weighted} That is "
        f"from {under_h0.trials:,.0f} trials under h0, and {under_h1.trials:,.0f} under h1."
    )


def _seen(sides: list[ReplayStats]) -> str:
    h0, h1 = sides
    slots = (h0.slots * h0.trials + h1.slots * h1.trials) / (h0.trials + h1.trials)
    return (
        f"{h0.error_rate:.2%} false alarms and {h1.error_rate:.2%} misses after {slots:.1f} slots"
    )


def _targets(test: Test) -> list[float]:
    return [1 / test.arl, 1.0] if test.rule == "cusum" else [test.alpha, test.beta]


def _few_trials(choice: WeightChoice, test: Test) -> Iterator[str]:
    visible = [_ERRORS_TO_TRUST / seen.trials for seen in choice.at_weight]
    if not choice.holds:
        yield (
            "No weight that these rows can check kept the error rates within their targets. "
            "Do not rely on them: record more, or use sensors that drift less."
        )
    elif any(target < least for target, least in zip(_targets(test), visible, strict=True)):
        yield f"So few trials cannot confirm error rates below about {min(1.0, max(visible)):.1g}."


def _few_spells(states: Sequence[State], test: Test) -> Iterator[str]:
    """Of n + 1 spells, each is as likely as any other to be the hardest."""
    spells = [max(1, round(state.independent_spells)) for state in states]
    if all(1 / (n + 1) <= target for n, target in zip(spells, _targets(test), strict=False)):
        return
    worth = " and ".join(
        f"{counted(n, 'independent spell')} of h{hypothesis}" for hypothesis, n in enumerate(spells)
    )
    yield (
        f"These rows are worth only {worth}. The chance that a new spell is harder than all of "
        f"them is 1 in {min(spells) + 1:,}, and the error rates are not checked for such a spell."
    )
    if min(spells) < _FEW_SPELLS:
        yield (
            "So do not rely on the error rates yet: whatever else differed between those few "
            "spells has been learnt as the difference between the states. Record more spells, at "
            "other times, and give fit all the recordings."
        )
