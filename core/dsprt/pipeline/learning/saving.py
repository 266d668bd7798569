"""Take one sensor's state out of a learner, and put it back."""

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.pipeline.learning.learner import Learner, Target
from dsprt.pipeline.learning.pace import Pace
from dsprt.pipeline.learning.state import LearnedState

_BY_PAIR = ("products", "squares", "new_products", "new_squares")
_BY_NEIGHBOUR = {"counts": 1, "new_counts": 1} | dict.fromkeys(_BY_PAIR, 2)
"""The arrays that have an entry for each neighbour, with how many such axes they have."""
_LASTING = (
    "steps",
    "mean",
    "resolution",
    "own_peaks",
    "neighbour_peaks",
    "products",
    "squares",
    "counts",
    "gain",
)
"""The arrays that do not belong to the block under way."""


def state_of(learner: Learner, sensor: int, is_whole: bool = True) -> LearnedState:
    """Unless it `is_whole`, the block under way is left out."""
    size = len(learner.neighbours[sensor]) + 1
    numbers = {}
    is_learning = not learner.own.is_watching[sensor]
    for name, array in _arrays(learner).items():
        if is_whole or name in _LASTING or (name == "first_means" and is_learning):
            axes = _BY_NEIGHBOUR.get(name, 0)
            own = array[sensor][(slice(size),) * axes]  # Other sensors may have more neighbours.
            numbers[name] = own.ravel().tolist()
    return LearnedState(learner.pace.block, list(learner.neighbours[sensor]), numbers)


def restore(learner: Learner, sensor: int, state: LearnedState) -> None:
    """Neighbours may have come and gone since. Raises ValueError if the numbers do not fit."""
    arrays = _arrays(learner)
    then = ["", *state.neighbours]  # The sensor itself comes first.
    now = ["", *learner.neighbours[sensor]]
    kept = [name for name in now if name in then]
    old = [then.index(name) for name in kept]
    new = [now.index(name) for name in kept]
    for name, numbers in state.numbers.items():
        if name not in arrays:
            raise ValueError(f"{name} is not known")
        axes = _BY_NEIGHBOUR.get(name)
        if axes:
            saved = np.reshape(numbers, [len(then)] * axes)
            arrays[name][sensor][np.ix_(*[new] * axes)] = saved[np.ix_(*[old] * axes)]
        else:
            arrays[name][sensor] = np.reshape(numbers, arrays[name].shape[1:])
    own = learner.own
    least = min(learner.others.squares.min(), learner.others.counts.min())
    if own.resolution[sensor] <= 0 or own.steps[sensor] % 1 or least < 0:
        raise ValueError("a number is out of its range")
    np.minimum(own.least_change, own.resolution, out=own.least_change)
    own.fit()
    learner.others.fit(own.floor)


def _arrays(learner: Learner) -> dict[str, Floats]:
    own, others = learner.own, learner.others
    return {
        "steps": own.steps,
        "mean": own.mean,
        "resolution": own.resolution,
        "own_peaks": own.tails.peaks,
        "neighbour_peaks": others.tails.peaks,
        **{name: getattr(others, name) for name in _BY_NEIGHBOUR},
        "gain": others.gain,
        "unusual_steps": own.unusual_steps,
        "unsettled_steps": own.unsettled_steps,
        "last_step": own.last_step,
        "first_means": own.first_means,
        "least_change": own.least_change,
        "own_peak": own.tails.peak,
        "neighbour_peak": others.tails.peak,
        "own_event_blocks": own.tails.event_blocks,
        "neighbour_event_blocks": others.tails.event_blocks,
        "own_sums": own.sums,
        "neighbour_sums": others.sums,
        "slow": others.slow,
        "last_readings": learner.smoother.readings,
        "last_slots": learner.smoother.slots,
        "slot": learner.slot,
        "given": learner.given,
        "compared": learner.compared,
    }


def for_another_run(state: LearnedState) -> LearnedState:
    """Each run counts its slots from 1, and begins with a statistic of 0."""
    return _without(state, "slot", "last_slots", "last_step", "given")


def after_an_outage(state: LearnedState) -> LearnedState:
    """The slots may not show how long it was, so the next reading must not count as a jump."""
    return _without(state, "last_slots")


def _without(state: LearnedState, *names: str) -> LearnedState:
    numbers = {name: values for name, values in state.numbers.items() if name not in names}
    return LearnedState(state.block, state.neighbours, numbers)


def check_state(state: LearnedState) -> None:
    """Raises ValueError."""
    with np.errstate(all="ignore"):
        restore(Learner(Pace(state.block, 1, 1), Target(2, 1), [state.neighbours]), 0, state)
