"""A node's learned model: what it starts from, when it is saved, and what is reported of it."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from math import inf, isnan, nan

import msgspec

from dsprt.outputs.wire.control import Assignment
from dsprt.pipeline.learning.learner import VIEWS
from dsprt.pipeline.learning.saving import after_an_outage, for_another_run, state_of
from dsprt.pipeline.learning.state import LearnedState
from dsprt.pipeline.models.learned import Learned, LearnedModel

_SAVED_SHARE, _LONGEST_UNSAVED_S, _SHORTEST_UNSAVED_S = 0.1, 600.0, 1.0
"""After a step, the state is saved if a tenth of all its learning, or ten minutes, is at stake."""
_LEAST_SHARE = 0.25
"""One of a sensor's four views has at least this share when the sensor passes its limit."""


class Saved(msgspec.Struct, frozen=True):
    state: LearnedState
    run: int
    period_s: float
    fitted: int
    """A digest of the scenario's model.learned, from which it grew."""
    relearn: int
    """The last order to learn afresh that it has obeyed."""


class LearnedMemory:
    """It lasts as long as the process, whichever run the node is in. The shell keeps it on disk."""

    def __init__(self, saved: Saved | None = None, is_for_one_run: bool = False) -> None:
        """A recording starts again in each run, so what is learned from it `is_for_one_run`."""
        self._saved, self._is_for_one_run = saved, is_for_one_run
        self.learning: Learning | None = None
        self.is_due = False
        """Whether the shell should save `latest` now."""
        self.problems: list[str] = []

    @property
    def latest(self) -> Saved | None:
        return self.learning.saved() if self.learning else self._saved

    def resumed(self, model: Learned, assignment: Assignment) -> tuple[Learned, int]:
        """The model at this node, with what it has learned, and the last order to relearn."""
        saved, ids = self.latest, assignment.ids
        neighbours = [
            neighbour.node for neighbour in assignment.neighbours if neighbour.only != "sent to"
        ]
        model = model.placed(assignment.node, neighbours, ids, assignment.arl, assignment.tolerate)
        state = saved.state if saved else model.state
        if not assignment.run and state:
            # It watches alone, and must not forget its neighbours meanwhile.
            model = replace(model, neighbours=dict(enumerate(state.neighbours, 1)))
        if not saved or (self._is_for_one_run and saved.run != assignment.run):
            return model, 0
        if saved.fitted != _fitted(assignment):
            return model, 0  # A new fit takes its place.
        if (saved.state.block, saved.period_s) != (model.pace.block, assignment.slot_s):
            self.problems.append(
                "it learns afresh, because what it had learned is for another clock.period or "
                "model.learn."
            )
            return model, 0
        state = saved.state
        is_planned = assignment.rejoin and assignment.rejoin.slot
        if not assignment.run or saved.run != assignment.run:
            state = for_another_run(state)
        elif not is_planned:
            state = after_an_outage(state)
        return replace(model, state=state), saved.relearn


class Learning:
    """The learned model in one run."""

    def __init__(
        self,
        model: LearnedModel,
        assignment: Assignment,
        memory: LearnedMemory,
        relearn: int,
        warn: Callable[[str, float], None],
    ) -> None:
        self.model = model
        self._assignment = assignment
        self._memory = memory
        self._relearn, self._warn = relearn, warn
        self.ordered = 0
        """The roster's order to relearn. It is obeyed between two slots."""
        self._to_learn = self.slots_to_learn
        self._saved_s = -inf
        self._steps = self._count_steps()
        self.view = ""
        """The view that has had the highest share in the latest change."""
        self._share = 0.0
        self._mean = self._mean_before = self._farthest = nan
        """The mean while quiet, the mean before the latest change, and its farthest reading."""
        self.quiet_range: tuple[float, float] | None = None
        """The normal range while it was last quiet. A change widens the present one."""

    @property
    def slots_to_learn(self) -> int:
        return self.model.learner.slots_to_learn(0)

    @property
    def learning_s(self) -> float:
        return max(0, self.slots_to_learn) * self._assignment.slot_s

    def normal_range(self) -> tuple[float, float] | None:
        """While it learns, it has none to show."""
        return self.model.learner.normal_range(0) if self.slots_to_learn <= 0 else None

    def saved(self) -> Saved:
        assignment = self._assignment
        state = state_of(self.model.learner, 0)
        return Saved(state, assignment.run, assignment.slot_s, _fitted(assignment), self._relearn)

    def begin_slot(self, now_s: float) -> None:
        if self.ordered not in (0, self._relearn):
            self.model.relearn()
            self._relearn = self.ordered
            self._to_learn = 1
            self._memory.is_due = True
        while self._memory.problems:
            self._warn(self._memory.problems.pop(0), now_s)

    def compare(self, levels: dict[int, float], now_s: float) -> None:
        self.model.compare(levels)
        self._memory.learning = self
        steps = self._count_steps()
        if steps != self._steps:
            self._steps = steps
            self._end_step(now_s)

    def follow(self, is_changed: bool) -> None:
        """Call this after each slot, with whether the sensor's own readings show a change."""
        learner = self.model.learner
        if not is_changed:
            self._mean = float(learner.own.mean[0])
            self._share = 0.0
            self.quiet_range = self.normal_range()
            return
        reading = sorted(learner.smoother.readings[0].tolist())[1]
        if not self._share or abs(reading - self._mean) > abs(self._farthest - self._mean):
            self._farthest = reading
        shares = learner.latest_shares(0)
        if max(shares) > self._share or not self._share:
            self.view = VIEWS[shares.index(max(shares))]
            self._share = max(shares)
            # A breach of model.limits is a change too, but this model may have seen none.
            has_seen = self._share >= _LEAST_SHARE and self.slots_to_learn <= 0
            self._mean_before = self._mean if has_seen else nan

    def unusual(self, latest: float) -> float:
        """The jump back to normal gives evidence too, but is not the reading to tell of."""
        return self._farthest if self._share and self._is_back(latest) else latest

    def was_normal(self, reading: float) -> float | None:
        """Its mean before the latest change, if the readings have not gone back to that."""
        return None if isnan(self._mean_before) or self._is_back(reading) else self._mean_before

    def _is_back(self, reading: float) -> bool:
        return abs(reading - self._mean_before) <= abs(self._farthest - self._mean_before) / 2

    def _count_steps(self) -> float:
        return float(self.model.learner.own.steps[0])

    def _end_step(self, now_s: float) -> None:
        learner = self.model.learner
        was_learning = self._to_learn > 0
        self._to_learn = self.slots_to_learn
        has_learned = was_learning and self._to_learn <= 0
        learned_s = self._steps * learner.pace.step * self._assignment.period_s
        unsaved_s = min(max(_SAVED_SHARE * learned_s, _SHORTEST_UNSAVED_S), _LONGEST_UNSAVED_S)
        if has_learned or now_s - self._saved_s >= unsaved_s:
            self._saved_s = now_s
            self._memory.is_due = True
        if has_learned and learner.own.tails.has_set_aside[0]:
            self._warn(
                "while it learned, some readings were far from the rest, and it has set them "
                "aside. If its normal range looks too wide, have it relearn.",
                now_s,
            )


def _fitted(assignment: Assignment) -> int:
    state = assignment.model.learned
    return zlib.crc32(msgspec.json.encode(state, order="sorted")) if state else 0
