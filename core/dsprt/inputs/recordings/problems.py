"""Count the cells and rows of a recording that cannot be used, for the notes on it."""

from collections import Counter
from typing import NamedTuple

from dsprt.common.plurals import agreeing, counted


class Problem(NamedTuple):
    """A kind of problem, in the words of its note.

    >>> Problem("row", "without a time", "left out").describe(2)
    '2 rows without a time are left out'
    """

    noun: str
    which: str
    fate: str

    def describe(self, count: int) -> str:
        are = agreeing(count, "is", "are")
        return f"{counted(count, self.noun)} {self.which} {are} {self.fate}"


def unusable_cells(columns: str) -> Problem:
    return Problem("cell", f"of {columns}", "taken as missing")


def rows_without(what: str) -> Problem:
    return Problem("row", f"without a {what}", "left out")


class ProblemTally:
    def __init__(self) -> None:
        self.counts: Counter[Problem] = Counter()
        self.first_seen: dict[Problem, str] = {}

    def add(self, problem: Problem, line: int, detail: str = "") -> None:
        self.counts[problem] += 1
        self.first_seen.setdefault(problem, f"line {line}{detail}")

    def notes(self, file_name: str) -> list[str]:
        return [
            f"{file_name}: {problem.describe(count)}; the first is on {self.first_seen[problem]}."
            for problem, count in self.counts.items()
        ]
