"""Which rows and columns each node replays, and a cursor that can step back a little."""

from collections import deque
from collections.abc import Iterator, Sequence

import msgspec
from msgspec.structs import replace

from dsprt.errors import InputError, RunError, listing
from dsprt.recordings.labels import hypothesis_of
from dsprt.recordings.recording import Recording, RecordingRow, Survey
from dsprt.scenario import Scenario, SourceSpec
from dsprt.text.spelling import node_path
from dsprt.trials.rules import UNKNOWN

_ROWS_REMEMBERED = 256


def replayed(scenario: Scenario, ids: Sequence[str]) -> list[tuple[Recording, list[int]]]:
    """Each table that these nodes replay, with the nodes that read its columns, in order."""
    tables: dict[bytes, tuple[SourceSpec, dict[int, str | int]]] = {}
    for node, name in enumerate(ids):
        if scenario.sensor(name).source.kind == "replay":
            spec = _own_spec(scenario, name)
            shared = replace(spec, column=None)
            columns = tables.setdefault(msgspec.json.encode(shared), (shared, {}))[1]
            columns[node] = name if spec.column is None else spec.column
    period_s = scenario.row_period_s
    return [
        (Recording(spec, list(of.values()), period_s), list(of)) for spec, of in tables.values()
    ]


def survey_all(scenario: Scenario, ids: Sequence[str]) -> Survey | None:
    """Check every recording. The rows are those of the shortest; None if nothing is replayed."""
    lengths, notes = set(), []
    for recording, nodes in replayed(scenario, ids):
        survey = recording.survey()
        lengths.add(survey.rows)
        notes += survey.notes
        fields = recording.fields
        if sharing := [ids[k] for k, f in zip(nodes, fields, strict=True) if fields.count(f) > 1]:
            notes.append(
                f"Nodes {listing(sharing)} replay the same column. Readings that are counted twice "
                "void alpha and beta."
            )
    if len(lengths) > 1:
        notes.append(f"The recordings differ in length: the run ends after {min(lengths):,} rows.")
    return Survey(min(lengths), list(dict.fromkeys(notes))) if lengths else None


def _own_spec(scenario: Scenario, name: str) -> SourceSpec:
    """A node's source, with the defaults that depend on its name filled in."""
    spec = scenario.sensor(name).source
    spec = replace(spec, path=node_path(str(spec.path), name))
    if spec.sensor_column is not None and spec.sensor is None:
        spec = replace(spec, sensor=name)
    if spec.column is None and (spec.path != scenario.source.path or spec.sensor is not None):
        try:
            Recording(spec, [name])
        except InputError:
            # If the node has a table to itself with just one column of numbers, that column need
            # not be named after it.
            if len(fields := Recording(spec).fields) == 1:
                return replace(spec, column=fields[0] + 1)
    return spec


class Cursor:
    """Gives a recording's rows by number, in constant memory.

    A node may read past the end of a trial, and the next trial then starts at an earlier row. The
    most recent rows are kept for that, and going further back reads the file again.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._rows: Iterator[RecordingRow] = recording.rows()
        self._recent: deque[RecordingRow] = deque(maxlen=_ROWS_REMEMBERED)
        self._read = 0
        self._labelled, self._label = 0, UNKNOWN
        self._label_changes: list[tuple[int, int]] = []

    def row(self, number: int) -> RecordingRow:
        """Row `number` of the selection, from 1."""
        if number <= self._read - len(self._recent):
            self._rows, self._read = self._recording.rows(skip=number - 1), number - 1
            self._recent.clear()
        while self._read < number:
            if (row := next(self._rows, None)) is None:
                raise RunError(f"{self._recording.layout.path} became shorter during the run.")
            self._recent.append(row)
            self._read += 1
            if self._read > self._labelled:
                self._labelled, label = self._read, hypothesis_of(row.label)
                if label != self._label:
                    self._label = label
                    self._label_changes.append((self._read, label))
        return self._recent[number - self._read - 1]

    def take_label_changes(self) -> list[tuple[int, int]]:
        """Each (row, new hypothesis) that has been read since the last call."""
        changes, self._label_changes = self._label_changes, []
        return changes
