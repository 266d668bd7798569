"""Which hypothesis a label's cell stands for."""

import json
import math
from collections.abc import Iterable

from dsprt.errors import InputError, listing
from dsprt.inputs.recordings.cells import CellReader, is_missing_mark
from dsprt.inputs.recordings.layout import folded
from dsprt.inputs.scenario import SourceSpec
from dsprt.pipeline.rules import H0, H1, UNKNOWN

_MAX_LABELS_REMEMBERED = 100
"""Real labels are few. This bounds the memory for a column in which every cell differs."""


def hypothesis_of(label: float) -> int:
    if math.isnan(label):
        return UNKNOWN
    return H1 if label else H0


class LabelReader:
    """Gives 0 for h0, another number for h1, and NaN where the label is missing.

    >>> read = LabelReader(SourceSpec(label_h0="idle"), CellReader([], ".", []))
    >>> read("Idle "), read("busy"), read("NA")
    (0.0, 1.0, nan)
    """

    def __init__(self, spec: SourceSpec, number: CellReader) -> None:
        self._spec = spec
        given = [] if spec.label_h0 is None else spec.label_h0
        self._h0 = [str(label) for label in (given if isinstance(given, list) else [given])]
        self._h0_words = set(map(folded, self._h0))
        self._h0_numbers = set(map(_number_in, self._h0_words))
        self._missing = {folded(mark) for mark in spec.missing}
        self._missing_numbers = set(map(_number_in, self._missing))
        self._number = number
        self._seen: dict[str, float] = {}
        self._has_seen_h0 = False

    def __call__(self, cell: str) -> float:
        value = self._seen.get(cell)
        if value is None:
            value = self._listed(cell) if self._h0 else self._number(cell)
            self._has_seen_h0 |= value == 0
            if len(self._seen) < _MAX_LABELS_REMEMBERED:
                self._seen[cell] = value
        return value

    def _listed(self, cell: str) -> float:
        word = folded(cell)
        if word in self._h0_words:
            return 0.0
        if is_missing_mark(word) or is_missing_mark(cell.strip()) or word in self._missing:
            return math.nan
        number = _number_in(word)
        if number is None:
            return 1.0
        if number in self._missing_numbers:
            return math.nan
        return 0.0 if number in self._h0_numbers else 1.0

    def notes(self, file_name: str, column: str, all_labels: Iterable[str | None]) -> list[str]:
        """Notes on the labels, without which a misspelt one would silently count as h1.

        `all_labels` has those of the whole file, since that of h0 may occur only outside the
        selected rows. Raises InputError if there are several and source.label_h0 names none.
        """
        advice = self.advice_on_words()
        if advice:
            return [f"{file_name}: {column} holds words, which are not scored.{advice}"]
        h0 = self._spec.label_h0
        if h0 is None:
            return []
        for label in all_labels:
            if self._has_seen_h0:
                break
            if label is not None:
                self(label)
        h1 = _distinct([cell for cell, value in self._seen.items() if abs(value) > 0])
        if not self._has_seen_h0:
            problem = f"source.label_h0 is {h0!r}, but {column} holds only {quoted(h1)}."
            if len(h1) > 1:
                raise InputError(f"{self._spec.path}: {problem} Name those that mean h0.")
            return [f"{file_name}: {problem} No row counts as h0."]
        return [f"{file_name}: the labels {quoted(h1)} all count as h1."] if len(h1) > 1 else []

    def advice_on_words(self) -> str:
        """Advice to set source.label_h0, if it is unset and some labels were words. Else empty."""
        unread = _distinct([cell for cell, value in self._seen.items() if math.isnan(value)])
        if self._h0 or all(is_missing_mark(w) or folded(w) in self._missing for w in unread):
            return ""
        labels = _distinct(list(self._seen))
        example = json.dumps(labels[0], ensure_ascii=False)
        return (
            f" Its labels are {quoted(labels)}. Say which of them mean h0 with source.label_h0, "
            f"as in --set 'source.label_h0={example}'."
        )


def quoted(labels: list[str]) -> str:
    return listing(repr(label[:30]) for label in labels)


def _number_in(word: str) -> float | None:
    """The label as a number, if it is one, so that 1, 1.0 and 1,0 count as the same label."""
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return None


def _distinct(cells: list[str]) -> list[str]:
    """The cells without those that repeat another in a different case or padding."""
    spellings: dict[str, str] = {}
    for cell in cells:
        spellings.setdefault(folded(cell), cell.strip())
    return list(spellings.values())
