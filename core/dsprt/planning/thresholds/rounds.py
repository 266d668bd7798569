"""Thresholds and error rates of any experiment: subset simulation, repeated until it is precise.

Each threshold stops some trials that would have reached the other, so each round uses those that
the rounds before it found. Rounds that used quite different ones are thrown away.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Bools, Floats
from dsprt.common.parallel import in_order
from dsprt.common.streams import CALIBRATING, CHECKING, derived_seed
from dsprt.experiment.preparation import Experiment
from dsprt.experiment.worst_cases import worst_cases
from dsprt.limits import MAX_SIMULATED_WORK
from dsprt.pipeline.rules import H0, H1
from dsprt.planning.thresholds.estimates import Estimate, Estimates, wanted_error
from dsprt.planning.thresholds.heights import Heights
from dsprt.planning.thresholds.subset import CHAIN_LENGTH, Goal, sample_heights
from dsprt.planning.thresholds.symmetry import equivalent_nodes, is_symmetric
from dsprt.simulation.paths import Side
from dsprt.simulation.probing import NoFallError, is_odd, usual_fall
from dsprt.simulation.setup import block_size

_FEWEST_CHAINS, _FIRST_CHAINS, _MOST_CHAINS = 60, 300, 6000
_MAX_CELLS = 2**21
"""Of random numbers in one step of the chains. A process holds about ten such steps."""
_SETTLED, _NEAR, _MAX_FALSE_STARTS = 0.15, 0.4, 6
"""By what share a round's thresholds may be off for it to count, and for a full one to follow."""
_WORTH_A_ROUND = 1.3
_BUDGET_LEFT = 0.7
"""After a full round has been thrown away."""
_CHECKING_SLACK, _PLAIN_SLACK = 1.6, 1.5
"""So much rougher may a check be, and the figures of a scheme that has no arrays."""
_LONGEST, _LEAST_SLOTS = 100, 10_000
"""Trials may run to so many times their usual length, and at least to so many slots."""


@dataclass
class _Question:
    """For one kind of error, in one worst case of test.tolerate. Side 0 is beta, and 1 alpha."""

    case: Experiment
    side: int
    target: float
    """The rate to find thresholds for. If it is 0, the rate at the thresholds is sought."""
    samples: list[Heights] = field(default_factory=list)
    chains: int = 0
    """For the next round."""


def calibrate_any(experiment: Experiment, alpha: float, beta: float, wanted: Bools) -> Estimates:
    """Raises InputError if no thresholds can give these rates."""
    targets, rarest = (beta, alpha), min(alpha, beta)
    rounds = _Rounds(experiment, wanted, rarest, CALIBRATING)
    guess = np.outer(np.log(targets) / math.log(rarest), rounds.falls)
    return rounds.repeat(guess, targets, (0, 1))


def measure_any(
    experiment: Experiment, thresholds: Floats, wanted: Bools, sides: Sequence[int] = (0, 1)
) -> Estimates:
    """The rates at these thresholds. Those that are too rare or too costly to find are NaN."""
    test = experiment.scenario.test
    if _FEWEST_CHAINS * CHAIN_LENGTH * 100 * experiment.slot_cost > MAX_SIMULATED_WORK:
        return Estimates.unknown(thresholds)
    try:
        rounds = _Rounds(experiment, wanted, math.sqrt(test.alpha * test.beta), CHECKING)
    except NoFallError:
        return Estimates.unknown(thresholds)
    if rounds.chains_within(MAX_SIMULATED_WORK, thresholds) < _FEWEST_CHAINS:
        return Estimates.unknown(thresholds)
    return rounds.repeat(thresholds, (0.0, 0.0), sides)


class _Rounds:
    def __init__(self, experiment: Experiment, wanted: Bools, rate: float, purpose: int) -> None:
        """The figures of nodes that are not `wanted` are NaN. `rate` is about the one at issue."""
        self.falls, self._falling_slots = usual_fall(experiment, rate)
        slots = max(_LEAST_SLOTS, _LONGEST * self._falling_slots * len(wanted))
        self._experiment = experiment.with_max_slots(min(experiment.scenario.test.max_slots, slots))
        self._wanted, self._rate, self._purpose = wanted, rate, purpose
        _, class_of = equivalent_nodes(experiment)
        self._classes = [np.flatnonzero(wanted & (class_of == n)) for n in set(class_of[wanted])]
        self._slack = _PLAIN_SLACK if experiment.is_node_by_node else 1.0
        self._slack *= _CHECKING_SLACK if purpose == CHECKING else 1.0
        self._is_discrete = any(model.is_discrete for model in experiment.models)

    def repeat(self, used: Floats, targets: tuple[float, float], sides: Sequence[int]) -> Estimates:
        experiment = self._experiment
        is_even = np.array_equal(*used) and is_symmetric(experiment.laws)
        if is_even and is_odd(experiment, self._falling_slots):
            sides = (1,)
        questions = [
            _Question(case, side, targets[side])
            for side in sides
            for case in worst_cases(experiment, towards=side)
        ]
        budget = MAX_SIMULATED_WORK / len(questions)
        few = int(np.clip(self.chains_within(budget / 8, used), _FEWEST_CHAINS, _FIRST_CHAINS))
        for question in questions:
            question.chains = few
        rounds = false_starts = 0
        while any(question.chains for question in questions):
            rounds += 1
            self._draw(
                questions, used, derived_seed(experiment.scenario.seed, self._purpose, rounds)
            )
            found = _worst(questions, [self._answer(of, used, budget) for of in questions])
            moves = np.abs(found.thresholds - used) / np.maximum(found.thresholds, self.falls)
            used, move = found.thresholds, moves[:, self._wanted].mean()
            is_false_start = move > _SETTLED and false_starts < _MAX_FALSE_STARTS
            false_starts += is_false_start
            for question in questions:
                done = sum(sample.plain_trials for sample in question.samples) // CHAIN_LENGTH
                if is_false_start:
                    budget *= _BUDGET_LEFT if done > 2 * few else 1
                    question.samples, question.chains = [], question.chains if move < _NEAR else few
                else:
                    is_worth_it = question.chains > _WORTH_A_ROUND * done
                    question.chains = question.chains - done if is_worth_it else 0
        if any(targets) and np.isnan(found.rates[:, self._wanted]).any():
            # No trial got as high as some threshold. This refuses it if right decisions cannot.
            for question in questions:
                question.chains = _FEWEST_CHAINS
            self._draw(questions, used, derived_seed(experiment.scenario.seed, self._purpose, 0))
        return found

    def chains_within(self, work: float, thresholds: Floats) -> float:
        trials = CHAIN_LENGTH * (1 + math.log(1 / self._rate, CHAIN_LENGTH))
        return work / (trials * self._slots(thresholds) * self._experiment.slot_cost)

    def _slots(self, thresholds: Floats) -> float:
        """Roughly those of a trial. One that rises first lasts twice as long as a usual one."""
        slots = 2 * self._falling_slots * max(1.0, float((thresholds / self.falls).mean()))
        return min(slots, self._experiment.scenario.test.max_slots)

    def _draw(self, questions: list[_Question], used: Floats, seed: int) -> None:
        """Add to each question's samples. The work is split alike on any number of cores."""
        experiment, size = self._experiment, len(self._wanted)
        most = min(_MOST_CHAINS, _MAX_CELLS / self._slots(used) / size, 4 * block_size(experiment))
        tasks = []
        for number, question in enumerate(questions):
            parts = math.ceil(question.chains / max(most, _FEWEST_CHAINS))
            if len(questions) == 1 and (
                experiment.is_node_by_node or question.chains > _FIRST_CHAINS
            ):
                parts += parts % 2
            tasks += [(number, part, question.chains // parts) for part in range(parts)]

        def work(task: tuple[int, int, int]) -> Heights:
            question, chains = questions[task[0]], max(task[2], _FEWEST_CHAINS // 2)
            truth, goal = H0 if question.side else H1, Goal(question.target, np.full(size, np.inf))
            if not question.target:
                goal = Goal(0.0, used[question.side], MAX_SIMULATED_WORK / experiment.slot_cost)
            side = Side(question.case, truth, used[1 - question.side], self._wanted)
            return sample_heights(side, goal, chains, derived_seed(seed, *task))

        what = "Calibrating" if self._purpose == CALIBRATING else "Measuring error rates"
        before = sum(len(question.samples) for question in questions)
        progress.report(f"{what}, batches", before, before + len(tasks))
        for done, sample in enumerate(in_order(work, tasks, None, experiment.is_interpreted)):
            questions[tasks[done][0]].samples.append(sample)
            progress.report(f"{what}, batches", before + done + 1, before + len(tasks))

    def _answer(self, question: _Question, used: Floats, budget: float) -> list[Estimate]:
        """For each node. It sets the question's chains to as many as it needs in all."""
        sample, own, target = Heights.joined(question.samples), used[question.side], question.target
        answer = [Estimate(threshold, np.nan, 0) for threshold in own]
        for alike in self._classes:
            is_pooled = target or np.ptp(own[alike]) == 0
            if is_pooled and not self._experiment.scheme.is_consensus:
                is_pooled = sample.are_alike(alike, target or sample.rate(alike, own[alike[0]])[0])
            for nodes in [alike] if is_pooled else alike[:, None]:
                threshold = own[nodes[0]]
                if target:
                    allowed = 0.0 if self._is_discrete else self._slack * wanted_error(target)
                    least = 1e-3 * self.falls[nodes].mean()
                    threshold = max(least, sample.safe_threshold(nodes, target, allowed))
                rate, error = sample.rate(nodes, threshold)
                for node in nodes:
                    answer[node] = Estimate(threshold, rate or np.nan, error if rate else 0)
        excess = [
            (of.error / self._slack / wanted_error(of.rate)) ** 2 for of in answer if of.error
        ]
        factor = min(np.mean(excess or 1.0), budget / sample.slots / self._experiment.slot_cost)
        question.chains = max(_FEWEST_CHAINS, int(factor * sample.plain_trials / CHAIN_LENGTH))
        return answer


def _worst(questions: list[_Question], answers: list[list[Estimate]]) -> Estimates:
    """Over the cases, each node's highest threshold, or else rate. A lone side stands for both."""
    by_side = {}
    for side in {question.side for question in questions}:
        cases = [own for of, own in zip(questions, answers, strict=True) if of.side == side]
        by_node = zip(*cases, strict=True)
        by_side[side] = [
            max(own, key=lambda of: (of.threshold, of.error and of.rate)) for own in by_node
        ]
    return Estimates(list(zip(by_side[min(by_side)], by_side[max(by_side)], strict=True)))
