"""A sweep's folder. Each finished point is kept at once, so that the sweep can be resumed."""

import hashlib
import io
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from dsprt.errors import InputError
from dsprt.inputs.scenario.writing import toml_value
from dsprt.outputs.results.intervals import run_length
from dsprt_coordinator.storage.folders import claim, lock
from dsprt_lab.results.export import escape_formula, write_csv
from dsprt_lab.sweeping.grid import GridPoint

PointSummary = dict[str, Any]
"""A summary, as `--json` prints it, with `estimated_error_rate` and its interval."""

ENDS = ("", "_low", "_high")
"""What follows a figure's name in the columns of its value and of its interval."""
_PLAIN = ("status", "nodes", "trials")
_WITH_INTERVALS = ("error_rate", "mean_stopping_time")
_LIVE = ("slots_per_second", "mean_decision_latency_s", "deadline_misses", "out")


class SweepFolder:
    def __init__(
        self, folder: Path, points: Sequence[GridPoint], live: bool, plugins: dict[str, str]
    ) -> None:
        """Use a new folder, or resume the same sweep in its unfinished one. Raises InputError."""
        self.folder, self.table = folder, folder / "sweep.csv"
        self._points, self._live = points, live
        parts = (live, points, *([plugins] if plugins else []))
        digest = hashlib.sha256(msgspec.json.encode(parts, order="sorted")).hexdigest()
        marker = folder / "unfinished"
        self._marker = marker
        begun = marker.read_bytes().strip(b"\0") if marker.exists() else None
        if begun is None:
            claim(folder)
        elif begun and begun != digest.encode():
            raise InputError(f"{folder} holds another, unfinished sweep. Give another --out.")
        self._lock = lock(folder)
        (folder / "points").mkdir(exist_ok=True)
        if not begun:  # The sweep is new, or a power cut has emptied its marker.
            for file in (folder / "points").glob("*.json"):
                file.rename(file.with_suffix(".old"))  # They may be another sweep's.
            _replace(marker, digest)
        self.results: dict[int, PointSummary] = {}
        self._add_saved()

    def _add_saved(self) -> None:
        for number in range(len(self._points)):
            if number in self.results:
                continue
            result = self._saved(number)
            if result:
                self.results[number] = result

    def _saved(self, number: int) -> PointSummary | None:
        """None if the point is not done, or its file is damaged. It is then worked out again."""
        try:
            result: PointSummary = json.loads(self._file(number).read_bytes())
            self._flat(result)
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return None
        return result

    def new_run_folder(self, number: int) -> Path:
        """A new folder for a point's live run. The folders of interrupted attempts are kept."""
        stem = self._file(number).with_suffix("")
        attempts = len([*stem.parent.glob(f"{stem.name}*/")])
        return stem.with_name(f"{stem.name}-{attempts + 1}") if attempts else stem

    def save(self, number: int, result: PointSummary) -> None:
        _replace(self._file(number), json.dumps(result))
        self.results[number] = result

    def rows(self) -> list[dict[str, Any]]:
        return [self._points[n].values | self._flat(self.results[n]) for n in sorted(self.results)]

    def close(self) -> None:
        """Write the table of what is done so far."""
        self._add_saved()  # An interrupt may have come in the middle of `save`.
        rows = self.rows()
        text = io.StringIO()
        columns = list(dict.fromkeys(key for row in rows for key in row))
        cells: list[list[Any]] = [
            columns,
            *([row.get(column) for column in columns] for row in rows),
        ]
        write_csv((tuple(map(_cell, line)) for line in cells), text)
        _replace(self.table, text.getvalue())
        if len(rows) == len(self._points):
            self._marker.unlink()
        os.close(self._lock)

    def _flat(self, result: PointSummary) -> dict[str, Any]:
        row: PointSummary = {key: result[key] for key in _PLAIN} | result["decisions"]
        figures = result | result.get("cusum", {})
        is_cusum = "cusum" in result
        for key in (*_WITH_INTERVALS, "mean_detection_delay") if is_cusum else _WITH_INTERVALS:
            low, high = figures[f"{key}_ci"] or (None, None)
            row |= {key: figures[key], f"{key}_low": low, f"{key}_high": high}
        if is_cusum:
            row["mean_slots_between_false_alarms"] = figures.get("mean_slots_between_false_alarms")
        if self._live:
            row |= {key: figures.get(key) for key in _LIVE}
        if is_cusum:
            row |= _run_length(result)
        estimate = result.get("estimated_error_rate") or [None] * 3
        for end, value in zip(ENDS, estimate, strict=True):
            row[f"estimated_error_rate{end}"] = value
        row |= result.get("traffic") or {"messages": None, "bytes": None}
        return row | {"warnings": " ".join(result["warnings"])}

    def _file(self, number: int) -> Path:
        return self.folder / "points" / f"{number + 1:05}.json"


def _run_length(result: PointSummary) -> dict[str, float | None]:
    """Without the alarms that only trail an event. None is unknown, or infinite."""
    cusum, nodes = result["cusum"], result["nodes"]
    alarms = cusum["false_alarms"] - result.get("events", {}).get("trailing_alarms", 0)
    found = run_length(alarms / nodes, cusum["slots_under_h0"] / nodes)
    return {
        f"run_length{end}": value if 0 < value < math.inf else None
        for end, value in zip(ENDS, found, strict=True)
    }


def _cell(value: object) -> object:
    if isinstance(value, list | dict):
        value = toml_value(value)
    return escape_formula(value) if isinstance(value, str) else value


def _replace(path: Path, text: str) -> None:
    draft = path.with_suffix(".new")
    draft.write_text(text, encoding="utf-8")
    draft.rename(path)
