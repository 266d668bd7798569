"""A CUSUM's thresholds under faults that come and go.

A regime is a stretch of slots in which the same faults act. Each is calibrated as if it lasted for
ever, and a node takes the highest of its thresholds. The moments at which one regime gives way to
the next are simulated too, since consensus swings when two parts of a network meet again.
A trace has too many regimes for that, so only a few telling ones are calibrated.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint, in_order
from dsprt.common.streams import CALIBRATING, TRANSITIONS, derived_seed
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.worst_cases import margins, worst_cases
from dsprt.limits import ENDLESS
from dsprt.network import Graph
from dsprt.network.faults.fault import Fault
from dsprt.pipeline.rules import H0, H1
from dsprt.planning.thresholds.run_length import FAR_BEYOND, RunLengths
from dsprt.planning.thresholds.symmetry import class_means
from dsprt.simulation.block import BlockRunner
from dsprt.simulation.setup import start_network, start_sampler

_EXTRA_ALARMS = 0.05
"""Faults that pass may cost each node this many false alarms, in a run of at least `arl` slots."""
_LEAST_RUN_LENGTH = 2.0
"""The least that is asked of a regime, however soon it is over."""
_SETTLING_SLOTS = 100
"""Between two transitions, a regime is simulated for no longer than this."""
_PATHS = 400
_MAX_CELLS = 1e9
"""The transitions are simulated so many times, or not at all if that is more work than this."""
_SPLITTING_RATE = 0.9
"""A link that a fault strikes more often than this counts as cut."""


class Regime(NamedTuple):
    first: int
    slots: int
    faults: tuple[int, ...]
    """By their places in the experiment's list."""


class Calibrated(NamedTuple):
    b: Floats
    reach: float
    """The longest run length that was measured, if a longer one was extrapolated; else infinite."""
    covers_transitions: bool


def calibrate_run_length(experiment: Experiment) -> Calibrated:
    experiment = experiment.with_effective_faults().unweighted()
    arl = experiment.scenario.test.arl
    regimes = _regimes(experiment)
    lasting = tuple(sorted(set.intersection(*(set(regime.faults) for regime in regimes))))
    passing = sum(regime.slots for regime in regimes if regime.faults != lasting)
    horizon = min(arl, sum(regime.slots for regime in regimes))
    # A regime that is over soon can do with a shorter run length.
    while_passing = max(_LEAST_RUN_LENGTH, arl * min(1, passing / horizon / _EXTRA_ALARMS))
    targets = {regime.faults: while_passing for regime in regimes} | {lasting: arl}
    b = np.zeros(len(experiment.graph))
    reach = math.inf
    for numbers, target in targets.items():
        faults = (experiment.faults[number].as_pause() for number in numbers)
        steady = experiment.with_faults(replace(fault, first=1, last=ENDLESS) for fault in faults)
        cases = [case for held in steady.at_telling_times() for case in worst_cases(held, H1)]
        for case in cases:
            found, measured = _steady_thresholds(case, target, 1 / len(targets) / len(cases))
            b = np.maximum(b, found)
            if target > FAR_BEYOND * measured:
                reach = min(reach, measured)
    if len(regimes) == 1 or experiment.scheme.facts.wald_bound_holds:
        return Calibrated(b, reach, True)
    swings = _highest_swings(experiment, regimes, _EXTRA_ALARMS * horizon / arl)
    if swings is None:
        return Calibrated(b, reach, False)
    return Calibrated(np.maximum(b, swings), reach, True)


def _regimes(experiment: Experiment) -> list[Regime]:
    scenario, faults = experiment.scenario, experiment.faults
    end = 1 + (ENDLESS if scenario.is_monitor else scenario.test.max_slots)
    edges = {1, end, *(edge for fault in faults for edge in (fault.first, fault.last + 1))}
    regimes = []
    for first, following in pairwise(sorted(edge for edge in edges if edge <= end)):
        acting = tuple(n for n, fault in enumerate(faults) if fault.first <= first <= fault.last)
        regimes.append(Regime(first, following - first, acting))
    return regimes


def _steady_thresholds(experiment: Experiment, arl: float, effort: float) -> tuple[Floats, float]:
    """With the longest run length that every node that takes part was seen to have."""
    lengths = RunLengths(experiment, arl, CALIBRATING, effort)
    nodes = range(len(experiment.graph))
    b = np.array([lengths.threshold(node, arl) for node in nodes])
    if experiment.scheme.facts.wald_bound_holds:
        b = b.clip(max=math.log(arl) + margins(experiment))
    b = class_means(experiment, b)
    away = [node for fault in experiment.faults if fault.stops_nodes for node in fault.nodes]
    b[away] = min(math.log(arl), b.max())  # Any will do, since they raise no alarms.
    return b, min((lengths.reach(node) for node in nodes if node not in away), default=math.inf)


def _highest_swings(experiment: Experiment, regimes: list[Regime], extra: float) -> Floats | None:
    """Heights that the nodes reach no more often than `arl` allows, over all the transitions.

    None if these take too long to simulate.
    """
    shortened, slots = _shortened(experiment, regimes)
    if slots * _PATHS * experiment.slot_cost > _MAX_CELLS:
        return None
    seed = derived_seed(experiment.scenario.seed, TRANSITIONS)
    never = np.full(len(experiment.graph), np.inf)

    def highest(trials: Ints) -> Floats:
        sampler = start_sampler(shortened, seed, trials)
        network = start_network(shortened, seed, trials)
        runner = BlockRunner(shortened, (never, never), network, sampler, trials)
        heights = np.zeros((len(never), len(trials)))
        for _ in range(slots):
            checkpoint()
            runner.step(H0, 2 * ENDLESS)
            np.maximum(heights, runner.level, out=heights)
        return heights

    blocks = np.array_split(np.arange(_PATHS), 2)
    heights = np.hstack(list(in_order(highest, blocks, is_interpreted=experiment.is_interpreted)))
    alarms = slots / experiment.scenario.test.arl + extra
    swings: Floats = np.quantile(heights, math.exp(-alarms), axis=1)
    return swings


def _shortened(experiment: Experiment, regimes: list[Regime]) -> tuple[Experiment, int]:
    """The same transitions, with only enough slots between them for the statistics to settle.

    Parts of a split network drift apart, so a split keeps its length. If a part restarts during a
    split, it forgets all that came before, so then the earlier regimes keep theirs too.
    """
    faults = experiment.faults
    splits = [
        regime
        for regime in regimes[:-1]
        if _is_split(experiment, [faults[number] for number in regime.faults])
    ]
    has_crash = any(fault.kind == "crash" for fault in faults)
    starts = {}
    slot = 1
    for regime in regimes:
        is_whole = regime in splits or (has_crash and splits and regime.first < splits[-1].first)
        starts[regime.first] = slot
        slot += regime.slots if is_whole else min(regime.slots, _SETTLING_SLOTS)
    moved = (
        replace(fault, first=starts[fault.first], last=starts.get(fault.last + 1, ENDLESS + 1) - 1)
        for fault in faults
        if fault.first in starts
    )
    return experiment.with_faults(moved), slot - 1


def _is_split(experiment: Experiment, faults: list[Fault]) -> bool:
    """Whether two groups of nodes may each go on mixing, apart from each other."""
    senders, receivers = experiment.wiring.links.arcs
    is_cut = np.zeros(len(senders), dtype=bool)
    for fault in faults:
        if fault.stops_nodes:
            is_cut |= np.isin(senders, fault.nodes) | np.isin(receivers, fault.nodes)
        elif fault.rate > _SPLITTING_RATE:
            is_cut |= fault.covers(senders, receivers)
    left = list(zip(senders[~is_cut].tolist(), receivers[~is_cut].tolist(), strict=True))
    return sum(len(part) > 1 for part in Graph(experiment.graph.ids, left).parts()) > 1
