"""Follow simulated paths, and report each time that one rises above its highest point so far.

One set of paths then gives the error rate for every threshold: see `Curves`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint, in_order
from dsprt.experiment.preparation import Experiment
from dsprt.faults.planned import leaving_for_good
from dsprt.schemes import SteppedNetwork
from dsprt.sensing.sampler import Sampler
from dsprt.simulation.setup import blocks_of
from dsprt.thresholds.curve import Curves

Weigh = Callable[[Ints, Ints], Floats]
"""The importance weights, in the present slot, of the paths in these rows and columns."""
Step = Callable[[int, Ints], tuple[Floats, Weigh]]
"""Takes the slot and the places of the trials that are left. Returns their heights."""


class Bounds(NamedTuple):
    """For each row of heights. Rows are the nodes, once or several times over."""

    bottom: Floats
    top: Floats
    """A path ends at either of these two."""
    least: Floats
    """Rises that stay below this are not reported."""


class Rises(NamedTuple):
    rows: Ints
    low: Floats
    high: Floats
    weights: Floats


def follow(
    experiment: Experiment,
    bounds: Bounds,
    trials: int,
    step: Step,
    parts: Sequence[Sampler | SteppedNetwork],
) -> Iterator[Rises]:
    """Slot by slot. `parts` are what `step` uses: they are told to forget finished trials."""
    places = np.arange(trials)
    highest = np.tile(bounds.least[:, None], trials)  # It is infinite for a path that has ended.
    size, limit = len(experiment.graph), experiment.scenario.test.max_slots
    for slot in range(1, limit + 1):
        checkpoint()
        if leaving := leaving_for_good(experiment.faults, slot, limit):
            highest[np.isin(np.arange(len(highest)) % size, leaving)] = np.inf
        heights, weigh = step(slot, places)
        cells = np.flatnonzero(heights > highest)
        (rows, columns), high = np.divmod(cells, len(places)), heights.take(cells)
        yield Rises(rows, highest.take(cells), high, weigh(rows, columns))
        highest.put(cells, np.where(high >= bounds.top[rows], np.inf, high))
        np.putmask(highest, heights <= bounds.bottom[:, None] * (1 - 1e-12), np.inf)
        if not len(kept := np.flatnonzero(highest.min(axis=0) < np.inf)):
            break
        if len(kept) < (0.95 if experiment.is_interpreted else 0.8) * len(places):
            highest, places = highest.take(kept, axis=1), places[kept]
            for part in parts:
                part.keep(kept)


def curves_from(
    experiment: Experiment, top: Floats, paths: int, rises_of: Callable[[Ints], Iterator[Rises]]
) -> Curves:
    """Run the paths in blocks, on all cores."""

    def block(trials: Ints) -> Curves:
        own = Curves(top)
        for rises in rises_of(trials):
            own.add(*rises)
        own.paths = len(trials)
        return own

    curves = Curves(top)
    for part in in_order(block, blocks_of(experiment, np.arange(paths))):
        curves.merge(part)
    return curves
