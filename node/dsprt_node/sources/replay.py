"""Source `replay`: one column of a recording."""

import math

from dsprt.errors import InputError, RunError
from dsprt.inputs.recordings import Survey
from dsprt.inputs.recordings.cursor import Cursor
from dsprt.inputs.replay import replayed
from dsprt.inputs.scenario import Scenario


class Replay:
    gap_s: float | None = None
    is_failing = is_stale = False
    age_s = 0.0

    def __init__(self, scenario: Scenario, name: str) -> None:
        [(self._recording, _)] = replayed(scenario, [name])
        self.stands_s = scenario.sensor(name).source.stands_s
        self._cursor = Cursor(self._recording)
        self._problems: list[str] = []
        self._broken = False

    def survey(self) -> Survey:
        return self._recording.survey()

    def reading(self, row: int) -> float:
        try:
            return math.nan if self._broken else self._cursor.row(row).readings[0]
        except (InputError, RunError, OSError) as error:
            self._broken = True
            self._problems = [str(error)]
            return math.nan

    def time_of(self, row: int) -> float:
        return self._recording.time_of(row)

    def take_labels(self) -> list[tuple[int, int]]:
        return self._cursor.take_label_changes()

    def take_problems(self) -> list[str]:
        problems = self._problems
        self._problems = []
        return problems

    def close(self) -> None:
        """The file closes with its reader."""
