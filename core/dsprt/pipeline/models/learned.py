"""model.family = "learned", as a model. The method is in `dsprt.pipeline.learning`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.pipeline.learning.learner import Learner, Target
from dsprt.pipeline.learning.neighbour_views import STARTING
from dsprt.pipeline.learning.pace import Pace
from dsprt.pipeline.learning.saving import restore
from dsprt.pipeline.learning.state import MAX_NEIGHBOURS, LearnedState
from dsprt.pipeline.models.base import MAX_READING, Context, Hypotheses, RunningModel

LEARNED = "learned"


@dataclass(frozen=True, eq=False)
class Learned(Hypotheses):
    pace: Pace
    state: LearnedState | None = None
    """What it knows at the start."""
    weight: float = 1.0
    target: Target = Target(10_000.0, 1)  # noqa: RUF009
    neighbours: dict[int, str] = field(default_factory=dict)
    """The number and the id of each node that it is compared with. `placed` sets these two."""
    has_memory: bool = field(default=True, init=False)
    has_fixed_h1 = False
    follows_slots = True

    @property
    def has_law(self) -> bool:
        return False

    @property
    def may_sit_still(self) -> bool:
        return False

    def placed(
        self, node: int, neighbours: Sequence[int], ids: Sequence[str], arl: float, tolerate: int
    ) -> Self:
        """Of many neighbours, it takes those that stand nearest to it in the list of nodes.

        With test.tolerate it takes none, or one faulty sensor would make several look unusual.
        """
        size = len(ids)

        def distance(other: int) -> int:
            return min((other - node) % size, (node - other) % size)

        nearest = sorted(neighbours, key=lambda k: (distance(k), k))
        chosen = [] if tolerate else nearest[:MAX_NEIGHBOURS]
        compared = {k: ids[k] for k in sorted(chosen)}
        return replace(self, target=Target(arl, size), neighbours=compared)

    def start(self) -> "LearnedModel":
        return LearnedModel(self)

    def divergence(self, hypothesis: int) -> float:
        raise NotImplementedError

    def unweighted(self) -> Self:
        return replace(self, weight=1.0)


def is_level(value: float) -> bool:
    """Whether a neighbour's model can have sent it."""
    return abs(value) <= 2 * MAX_READING or value == STARTING


def start_learner(models: Sequence[Learned]) -> Learner:
    """For models that have one pace and one target."""
    names = [list(model.neighbours.values()) for model in models]
    learner = Learner(models[0].pace, models[0].target, names)
    with np.errstate(all="ignore"):
        for sensor, model in enumerate(models):
            if model.state:
                restore(learner, sensor, model.state)
    return learner


class LearnedModel(RunningModel):
    """One live sensor. After each slot's LLR, pass on `level`, and call `compare`."""

    def __init__(self, hypotheses: Learned) -> None:
        self.hypotheses = hypotheses
        self.learner = start_learner([hypotheses])
        self.level: float | None = None

    def llrs(self, readings: Floats, context: Context) -> Floats:
        level = self.learner.observe(readings.reshape(1, 1), context.slot).item()
        self.level = None if np.isnan(level) else level
        return self.learner.llrs().reshape(readings.shape)

    def compare(self, levels: dict[int, float]) -> None:
        """`levels` are those that came in time, by node."""
        heard = [levels.get(node, np.nan) for node in self.hypotheses.neighbours]
        with np.errstate(all="ignore"):
            self.learner.compare(np.reshape(heard, (1, len(heard), 1)))

    def relearn(self) -> None:
        self.learner = start_learner([replace(self.hypotheses, state=None)])
