"""Which hypothesis holds when. It scores decisions, and never feeds them."""

from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsprt.common.arrays import Ints
from dsprt.inputs.scenario import Scenario
from dsprt.limits import ENDLESS
from dsprt.pipeline.rules import H0, H1, UNKNOWN


class LabelChange(NamedTuple):
    node: int
    row: int
    hypothesis: int


def _labelled_table(scenario: Scenario, name: str) -> object:
    """Identifies a node's column of labels. If one node is lost, another may report that column."""
    source = scenario.sensor(name).source
    sensor = source.sensor_column and (source.sensor or name)
    path = str(source.path).replace("{node}", name)
    return path, source.label, str(source.label_h0), source.rows, sensor


class Truth:
    """Stretches of time with one hypothesis each.

    On a recording, time is the row, and h1 holds where any node's label says so. With synthetic
    sources it is the slot within a trial.
    """

    def __init__(self, scenario: Scenario, ids: Sequence[str]) -> None:
        self._starts = array("q", [0])
        self._values = array("q", [UNKNOWN])
        self._h0_before = array("q", [0])
        self._tables = [_labelled_table(scenario, name) for name in ids]
        self._labels: dict[object, int] = {}
        if all(scenario.sensor(name).source.kind == "synthetic" for name in ids):
            self.add(LabelChange(0, 1, H0))
            self.add(LabelChange(0, scenario.h1_from, H1))

    def add(self, change: LabelChange) -> None:
        """Changes must come in the order of their rows."""
        self._labels[self._tables[change.node]] = change.hypothesis
        labels = self._labels.values()
        if H1 in labels:
            value = H1
        elif H0 in labels:
            value = H0
        else:
            value = UNKNOWN
        if self._starts[-1] == change.row:
            del self._starts[-1], self._values[-1], self._h0_before[-1]
        if value != self._values[-1]:
            in_h0 = change.row - self._starts[-1] if self._values[-1] == H0 else 0
            self._h0_before.append(self._h0_before[-1] + in_h0)
            self._starts.append(change.row)
            self._values.append(value)

    def at(self, time: Ints) -> tuple[Ints, Ints]:
        """The hypothesis at each time, and the time since when it has held."""
        stretch = self._stretch(time)
        return np.asarray(self._values)[stretch], np.asarray(self._starts)[stretch]

    def throughout(self, first: Ints, last: Ints) -> Ints:
        """The hypothesis that holds from first to last, or UNKNOWN if it changes."""
        value, since = self.at(last)
        return np.where(since <= first, value, UNKNOWN)

    def h0_until(self, time: Ints) -> Ints:
        """How much of the time up to and including this was under h0."""
        value, since = self.at(time)
        before: Ints = np.asarray(self._h0_before)[self._stretch(time)]
        before += (time - since + 1) * (value == H0)
        return before

    def events_until(self, time: int) -> int:
        """How many stretches of h1 have begun by this time."""
        return int(
            np.count_nonzero((np.asarray(self._values) == H1) & (np.asarray(self._starts) <= time))
        )

    def since_event(self, time: Ints) -> Ints:
        """At times under h0, how long ago the last event ended. ENDLESS if there was none."""
        stretch = self._stretch(time)
        follows_one = np.asarray(self._values)[np.maximum(stretch - 1, 0)] == H1
        return np.where(follows_one, time - np.asarray(self._starts)[stretch] + 1, ENDLESS)

    @property
    def is_known(self) -> bool:
        return len(self._values) > 1

    def _stretch(self, time: Ints) -> Ints:
        return np.searchsorted(np.asarray(self._starts), time, side="right") - 1
