"""Thresholds and error rates of any experiment: subset simulation, repeated until it is precise.

Each threshold stops some trials that would have reached the other, so each round uses those that
the rounds before it found. Rounds that used quite different ones are thrown away.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dsprt.common import progress
from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.common.parallel import in_order
from dsprt.common.streams import CALIBRATING, CHECKING, derived_seed
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.worst_cases import worst_cases
from dsprt.limits import MAX_SIMULATED_WORK
from dsprt.pipeline.rules import H0, H1
from dsprt.planning.thresholds.estimates import ALPHA, BOTH_SIDES, Estimate, Estimates, wanted_error
from dsprt.planning.thresholds.heights import Heights
from dsprt.planning.thresholds.subset import CHAIN_LENGTH, Goal, sample_heights
from dsprt.planning.thresholds.symmetry import equivalent_nodes, is_even
from dsprt.simulation.paths import Side
from dsprt.simulation.probing import NoFallError, is_odd, usual_fall
from dsprt.simulation.setup import block_size

_FEWEST_CHAINS = 60
"""No round has fewer. A rate that cannot afford so many is not measured."""
_FIRST_CHAINS = 300
_FIRST_BUDGET_SHARE = 1 / 8
"""The first round is small: it takes at most so many chains, and this share of the budget."""
_WORTH_A_ROUND = 1.3
"""Another round is run only if it would make the sample this many times as large."""

_SETTLED = 0.15
"""A round whose thresholds were off by more than this share is a false start, and is dropped."""
_NEAR = 0.4
"""If they were off by less than this, a full round follows. Otherwise a small one does."""
_MAX_FALSE_STARTS = 6
"""After so many, every round counts, so that calibration ends."""
_BUDGET_LEFT = 0.7
"""After a full round has been thrown away."""

_MOST_CHAINS = 6000
_MOST_BLOCKS = 4
"""One task takes at most so many chains, and so many of the simulator's blocks of trials."""
_MAX_CELLS = 2**21
"""Of random numbers in one step of a task's chains. A process holds about ten such steps."""

_CHECKING_SLACK = 1.6
"""So much rougher may a check be, since no threshold rests on it."""
_PLAIN_SLACK = 1.5
"""So much rougher may the figures be of a scheme that has no arrays, which is slowest by far."""
_LONGEST = 100
_LEAST_SLOTS = 10_000
"""Trials may run to so many times their usual length for each node, and at least to so many."""
_GUESSED_SLOTS = 100
"""Those of a chain's trial at all levels together, to rule out a huge network before any trial."""
_LEAST_THRESHOLD = 1e-3
"""As a share of the statistic's usual fall. It keeps thresholds above 0."""


@dataclass
class _Question:
    """For one kind of error, in one worst case of test.tolerate."""

    case: Experiment
    side: int
    target: float
    """The rate to find thresholds for. If it is 0, the rate at the thresholds is sought."""
    samples: list[Heights] = field(default_factory=list)
    chains: int = 0
    """For the next round."""

    @property
    def chains_done(self) -> int:
        return sum(sample.plain_trials for sample in self.samples) // CHAIN_LENGTH


class _Task(NamedTuple):
    """A part of one question's round."""

    question: int
    part: int
    chains: int


def calibrate_any(experiment: Experiment, alpha: float, beta: float, wanted: Bools) -> Estimates:
    """Raises InputError if no thresholds can give these rates."""
    targets = beta, alpha
    rarest = min(targets)
    rounds = _Rounds(experiment, wanted, rarest, CALIBRATING)
    guess = np.outer(np.log(targets) / math.log(rarest), rounds.falls)
    return rounds.repeat(guess, targets, BOTH_SIDES)


def measure_any(
    experiment: Experiment, thresholds: Floats, wanted: Bools, sides: Sequence[int] = BOTH_SIDES
) -> Estimates:
    """The rates at these thresholds. Those that are too rare or too costly to find are NaN."""
    test = experiment.scenario.test
    if _FEWEST_CHAINS * CHAIN_LENGTH * _GUESSED_SLOTS * experiment.slot_cost > MAX_SIMULATED_WORK:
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
        """Rounds until the figures are precise, starting with the thresholds `used`."""
        experiment = self._experiment
        if is_even(experiment, *used) and is_odd(experiment, self._falling_slots):
            sides = (ALPHA,)
        questions = [
            _Question(case, side, targets[side])
            for side in sides
            for case in worst_cases(experiment, towards=side)
        ]
        budget = MAX_SIMULATED_WORK / len(questions)
        affordable = self.chains_within(_FIRST_BUDGET_SHARE * budget, used)
        few = int(np.clip(affordable, _FEWEST_CHAINS, _FIRST_CHAINS))
        for question in questions:
            question.chains = few
        rounds = false_starts = 0
        while any(question.chains for question in questions):
            rounds += 1
            self._draw(questions, used, rounds)
            answers = [self._answer(question, used, budget) for question in questions]
            found = _worst(questions, answers)
            moves = np.abs(found.thresholds - used) / np.maximum(found.thresholds, self.falls)
            move = moves[:, self._wanted].mean()
            used = found.thresholds
            if move > _SETTLED and false_starts < _MAX_FALSE_STARTS:
                false_starts += 1
                for question in questions:
                    if question.chains_done > 2 * few:
                        budget *= _BUDGET_LEFT
                    question.samples = []
                    if move >= _NEAR:
                        question.chains = few
            else:
                for question in questions:
                    is_worth_it = question.chains > _WORTH_A_ROUND * question.chains_done
                    question.chains = question.chains - question.chains_done if is_worth_it else 0
        if any(targets) and np.isnan(found.rates[:, self._wanted]).any():
            # No trial got as high as some threshold. This refuses it if right decisions cannot.
            for question in questions:
                question.chains = _FEWEST_CHAINS
            self._draw(questions, used, round_number=0)
        return found

    def chains_within(self, work: float, thresholds: Floats) -> float:
        trials = CHAIN_LENGTH * (1 + math.log(1 / self._rate, CHAIN_LENGTH))
        return work / (trials * self._slots(thresholds) * self._experiment.slot_cost)

    def _slots(self, thresholds: Floats) -> float:
        """Roughly those of a trial. One that rises first lasts twice as long as a usual one."""
        slots = 2 * self._falling_slots * max(1.0, float((thresholds / self.falls).mean()))
        return min(slots, self._experiment.scenario.test.max_slots)

    def _tasks(self, questions: list[_Question], used: Floats) -> list[_Task]:
        """The work is split alike on any number of cores."""
        experiment = self._experiment
        in_memory = _MAX_CELLS / self._slots(used) / len(self._wanted)
        most = min(_MOST_CHAINS, in_memory, _MOST_BLOCKS * block_size(experiment))
        tasks = []
        for number, question in enumerate(questions):
            parts = math.ceil(question.chains / max(most, _FEWEST_CHAINS))
            is_long = experiment.is_node_by_node or question.chains > _FIRST_CHAINS
            if len(questions) == 1 and is_long:
                parts += parts % 2  # An even number keeps a second core busy.
            tasks += [_Task(number, part, question.chains // parts) for part in range(parts)]
        return tasks

    def _draw(self, questions: list[_Question], used: Floats, round_number: int) -> None:
        """Add to each question's samples."""
        experiment = self._experiment
        seed = derived_seed(experiment.scenario.seed, self._purpose, round_number)
        tasks = self._tasks(questions, used)

        def work(task: _Task) -> Heights:
            question = questions[task.question]
            if question.target:
                goal = Goal(question.target, np.full(len(self._wanted), np.inf))
            else:
                goal = Goal(0.0, used[question.side], MAX_SIMULATED_WORK / experiment.slot_cost)
            truth = H0 if question.side == ALPHA else H1
            side = Side(question.case, truth, used[1 - question.side], self._wanted)
            chains = max(task.chains, _FEWEST_CHAINS // 2)
            return sample_heights(side, goal, chains, derived_seed(seed, *task))

        what = "Calibrating" if self._purpose == CALIBRATING else "Measuring error rates"
        before = sum(len(question.samples) for question in questions)
        progress.report(f"{what}, batches", before, before + len(tasks))
        for done, sample in enumerate(in_order(work, tasks, None, experiment.is_interpreted)):
            questions[tasks[done].question].samples.append(sample)
            progress.report(f"{what}, batches", before + done + 1, before + len(tasks))

    def _answer(self, question: _Question, used: Floats, budget: float) -> list[Estimate]:
        """For each node. It sets the question's chains to as many as it needs in all."""
        sample = Heights.joined(question.samples)
        thresholds = used[question.side]
        answer = [Estimate(threshold, np.nan, 0) for threshold in thresholds]
        for alike in self._classes:
            is_pooled = self._can_pool(sample, alike, thresholds, question.target)
            for nodes in [alike] if is_pooled else alike[:, None]:
                if question.target:
                    threshold = self._threshold(sample, nodes, question.target)
                else:
                    threshold = thresholds[nodes[0]]
                rate, error = sample.rate(nodes, threshold)
                for node in nodes:
                    answer[node] = Estimate(threshold, rate or np.nan, error if rate else 0)
        question.chains = self._chains_needed(sample, answer, budget)
        return answer

    def _can_pool(self, sample: Heights, alike: Ints, thresholds: Floats, target: float) -> bool:
        """Whether one estimate serves these nodes, which have like places in the network."""
        if not target and np.ptp(thresholds[alike]) != 0:
            return False
        if self._experiment.scheme.is_consensus:
            return True
        return sample.are_alike(alike, target or sample.rate(alike, thresholds[alike[0]])[0])

    def _threshold(self, sample: Heights, nodes: Ints, target: float) -> float:
        allowed_error = 0.0 if self._is_discrete else self._slack * wanted_error(target)
        least = float(_LEAST_THRESHOLD * self.falls[nodes].mean())
        return max(least, sample.safe_threshold(nodes, target, allowed_error))

    def _chains_needed(self, sample: Heights, answer: list[Estimate], budget: float) -> int:
        """An error falls as the root of the sample's size."""
        shortfalls = [
            (estimate.error / self._slack / wanted_error(estimate.rate)) ** 2
            for estimate in answer
            if estimate.error
        ]
        affordable = budget / sample.slots / self._experiment.slot_cost
        factor = min(np.mean(shortfalls or 1.0), affordable)
        return max(_FEWEST_CHAINS, int(factor * sample.plain_trials / CHAIN_LENGTH))


def _worst(questions: list[_Question], answers: list[list[Estimate]]) -> Estimates:
    """Over the cases, each node's highest threshold, or else rate. A lone side stands for both."""
    by_side = {}
    for side in {question.side for question in questions}:
        cases = [
            answer
            for question, answer in zip(questions, answers, strict=True)
            if question.side == side
        ]
        by_side[side] = [max(of_node, key=_badness) for of_node in zip(*cases, strict=True)]
    return Estimates(list(zip(by_side[min(by_side)], by_side[max(by_side)], strict=True)))


def _badness(estimate: Estimate) -> tuple[float, float]:
    """A rate that was not found is NaN and has no error. It counts as 0."""
    return estimate.threshold, estimate.rate if estimate.error else 0
