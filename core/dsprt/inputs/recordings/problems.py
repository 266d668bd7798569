"""Count the cells and rows of a recording that cannot be used, for the notes on it."""

from collections import Counter


class ProblemTally:
    """A kind of problem is the words that follow its count, such as "row(s) skipped"."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.first_seen: dict[str, str] = {}

    def add(self, kind: str, line: int, detail: str = "") -> None:
        self.counts[kind] += 1
        self.first_seen.setdefault(kind, f"line {line}{detail}")

    def notes(self, file_name: str) -> list[str]:
        return [
            f"{file_name}: {times:,} {kind}; the first is on {self.first_seen[kind]}."
            for kind, times in self.counts.items()
        ]
