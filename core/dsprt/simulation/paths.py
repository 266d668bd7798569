"""Run trials on random numbers that are kept, so that they can be run again with a small change.

Each reading is made from standard normal numbers. Faults and a scheme's own random numbers come
from one key for each node and slot. To change a trial, each normal number is mixed with fresh
noise, and a share of the keys is drawn anew. Both leave the law of a trial as it is.

Once the old trial or the changed one has passed its level, the rest is drawn afresh. That rule
treats the two alike, so it leaves the law as it is too, and it makes them far less similar.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.common.parallel import checkpoint
from dsprt.experiment.experiment import Experiment
from dsprt.pipeline.rules import H0, REACHED
from dsprt.pipeline.trimming import start_rule
from dsprt.simulation.absences import all_absences
from dsprt.simulation.faulty import FaultyNetwork
from dsprt.simulation.setup import start_network, start_sampler

_KEYS = -1
"""Names the keys among a slot's random numbers. The normal ones are numbered from 0."""
_KEEP_BELOW = 0.85
"""Finished trials are removed from the arrays once less than this share is still open."""
_NEW_NUMBER_SHARE = 0.2
"""A plug-in may seed itself with its trial's number. That is a large change, so it is rare."""


class Side(NamedTuple):
    """One kind of error. Under h1, statistics are negated, so that an error is always a rise."""

    experiment: Experiment
    truth: int
    bottoms: Floats
    """Each node's other threshold. It has decided rightly once it has fallen by so much."""
    wanted: Bools
    """The nodes that are followed."""


@dataclass
class Paths:
    heights: Floats
    """[node, trial]: the highest statistic before the node has decided rightly."""
    numbers: Ints
    """Of the trials."""
    passed: Ints
    """The slot in which each trial first passed a level, or 0."""
    lengths: Ints
    """For how many slots its random numbers are kept: up to its last new height."""
    random: dict[int, Any]
    """Arrays of [row, node], with a row for each of those slots, trial after trial."""

    @property
    def first_rows(self) -> Ints:
        return np.cumsum(self.lengths) - self.lengths

    def take(self, trials: Ints) -> "Paths":
        lengths = self.lengths[trials]
        moves = self.first_rows[trials] - (np.cumsum(lengths) - lengths)
        rows = np.repeat(moves, lengths) + np.arange(lengths.sum())
        random = {name: values[rows] for name, values in self.random.items()}
        return Paths(
            self.heights[:, trials], self.numbers[trials], self.passed[trials], lengths, random
        )


class PathRunner:
    def __init__(self, side: Side, seed: int) -> None:
        self._side = side
        self._seed = seed
        self.rng = np.random.default_rng(seed)
        self._size = len(side.wanted)
        self._absences = all_absences(side.experiment)
        self.slots = 0
        """How many it has simulated, over all trials."""
        self.undecided = 0.0
        """The share of the nodes that test.max_slots cut off, in the last run."""

    def fresh(self, count: int) -> Paths:
        nothing = np.zeros(count, dtype=np.int64)
        empty = Paths(np.zeros((self._size, count)), self._new_numbers(count), nothing, nothing, {})
        return self.changed(empty, np.full(self._size, np.inf), share=0.0)

    def changed(self, old: Paths, levels: Floats, share: float) -> Paths:
        """`share` is how much of the random numbers is new, up to where a level is passed."""
        experiment, truth, bottoms, wanted = self._side
        count = len(old.numbers)
        limit = experiment.scenario.test.max_slots
        is_renumbered = self.rng.random(count) < _NEW_NUMBER_SHARE * share
        numbers = np.where(is_renumbered, self._new_numbers(count), old.numbers)
        sampler = start_sampler(experiment, self._seed, numbers)
        network = start_network(experiment, self._seed, numbers)
        rule = start_rule("sprt", 0.0, 0.0, experiment.tolerate)
        heights = np.full(old.heights.shape, -np.inf)
        passed, lengths = np.zeros((2, count), dtype=int)
        old_rows = old.first_rows
        drawn = []
        # These three shrink as trials end.
        trials = np.arange(count)
        highest = heights.copy()
        is_open = np.tile(wanted[:, None], count)
        for slot in range(1, limit + 1):
            checkpoint()
            tied = np.flatnonzero((slot <= old.passed[trials]) & (passed[trials] == 0))
            noise = _Noise(self, len(trials), old, tied, old_rows[trials[tied]] + slot - 1, share)
            if isinstance(network, FaultyNetwork):
                network.use_keys(noise.keys())
            statistics = network.step(sampler.take(slot, truth, noise.normals).llrs, slot)
            values = rule.level(statistics, 0.0) * (1 if truth == H0 else -1)
            drawn.append((trials, noise.drawn))
            self.slots += len(trials)

            # A statistic of exactly 0 has no evidence yet. As a height, it would hide all below.
            counts = is_open & (values != 0)
            for node, away in self._absences:
                if away.first <= slot <= away.last:
                    counts[node] = False
                    is_open[node] &= away.last < limit
            rises = counts & (values > highest)
            np.copyto(highest, values, where=rises)
            lengths[trials[rises.any(axis=0)]] = slot
            passes = (rises & (values > levels[:, None])).any(axis=0)
            passed[trials[passes & (passed[trials] == 0)]] = slot
            is_open &= ~(counts & (values <= -bottoms[:, None] * REACHED))

            kept = np.flatnonzero(is_open.any(axis=0))
            if len(kept) < _KEEP_BELOW * len(trials):
                heights[:, trials] = highest
                trials, highest, is_open = trials[kept], highest[:, kept], is_open[:, kept]
                if not len(kept):
                    break
                sampler.keep(kept)
                network.keep(kept)
        heights[:, trials] = highest
        self.undecided = is_open.sum() / (count * wanted.sum())
        return Paths(heights, numbers, passed, lengths, self._by_trial(drawn, lengths))

    def joined(self, parts: Sequence[Paths]) -> Paths:
        """Numbers that a part lacks had no effect on it, so it may as well have had fresh ones."""

        def numbers_in(part: Paths, name: int) -> Any:
            return part.random[name] if name in part.random else self.draw(name, part.lengths.sum())

        names = sorted({name for part in parts for name in part.random})
        return Paths(
            heights=np.hstack([part.heights for part in parts]),
            numbers=np.hstack([part.numbers for part in parts]),
            passed=np.hstack([part.passed for part in parts]),
            lengths=np.hstack([part.lengths for part in parts]),
            random={name: np.vstack([numbers_in(part, name) for part in parts]) for name in names},
        )

    def draw(self, name: int, rows: int) -> Any:
        if name == _KEYS:
            return self.rng.bit_generator.random_raw((rows, self._size))
        return self.rng.standard_normal((rows, self._size), dtype=np.float32)

    def _new_numbers(self, count: int) -> Ints:
        return self.rng.integers(1, 2**31, count)

    def _by_trial(self, drawn: list[tuple[Ints, dict[int, Any]]], lengths: Ints) -> dict[int, Any]:
        """From each slot's open trials and their random numbers, to `Paths.random`."""
        first_rows = np.cumsum(lengths) - lengths
        random = {}
        for slot, (trials, by_name) in enumerate(drawn[: lengths.max()]):
            needed = np.flatnonzero(lengths[trials] > slot)
            for name, values in by_name.items():
                if name not in random:
                    random[name] = self.draw(name, lengths.sum())
                random[name][first_rows[trials[needed]] + slot] = values[needed]
        return random


class _Noise:
    """One slot's random numbers. The `tied` trials take theirs from these old `rows`."""

    def __init__(
        self, runner: PathRunner, count: int, old: Paths, tied: Ints, rows: Ints, share: float
    ) -> None:
        self._runner, self._count = runner, count
        self._old = old.random
        self._tied, self._rows, self._share = tied, rows, share
        self.drawn: dict[int, Any] = {}

    def keys(self) -> Any:
        keys = self.drawn[_KEYS] = self._runner.draw(_KEYS, self._count)
        if len(self._tied):
            old = self._old[_KEYS][self._rows]
            is_new = self._runner.rng.random(old.shape, dtype=np.float32) < self._share
            keys[self._tied] = np.where(is_new, keys[self._tied], old)
        return keys.T

    def normals(self, number: int) -> Floats:
        """[node, trial]"""
        if number not in self.drawn:
            new = self.drawn[number] = self._runner.draw(number, self._count)
            if len(self._tied) and number in self._old:
                old = self._old[number][self._rows]
                fresh = new[self._tied]
                new[self._tied] = (1 - self._share) ** 0.5 * old + self._share**0.5 * fresh
        return np.array(self.drawn[number].T, dtype=float, order="C")
