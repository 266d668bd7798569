"""A recording's column of times: which fields it takes, and how its cells are read."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime

from dsprt.errors import InputError
from dsprt.inputs.recordings import times
from dsprt.inputs.recordings.cells import is_missing_mark
from dsprt.inputs.recordings.layout import Layout, folded
from dsprt.inputs.scenario import SourceSpec


class TimeColumn:
    def __init__(self, layout: Layout, field: int) -> None:
        self._layout = layout
        self.fields = [field]
        """A date may have its time of day in the next field."""
        self.sample = [cell for cell in layout.sample[field] if not is_missing_mark(cell)]
        following = layout.sample[field + 1] if field + 1 < layout.width else []
        is_date = bool(self.sample) and times.is_bare_date(self.sample[0])
        if is_date and following and times.is_clock(following[0]):
            self.fields.append(field + 1)
        self.heading = folded(layout.names[field]) if layout.names else ""
        numbers = [cell for cell in self.sample if math.isfinite(times.number_in(cell))]
        self.number_format = ""
        if 2 * len(numbers) > len(self.sample):
            self.number_format = times.format_of_numbers(numbers, self.heading)

    def found_format(self, cells: Iterator[str]) -> str | None:
        """None if the order of day and month cannot be told. `cells` are all of its first field."""
        if self.number_format:
            return self.number_format
        return times.order_of_dates(cells) if any(map(times.needs_order, self.sample)) else ""

    def format_or_error(self, cells: Iterator[str]) -> str:
        found = self.found_format(cells)
        if found is None:
            raise InputError(f"{self._layout.path}: {self.question()}")
        return found

    def question(self) -> str:
        return (
            f"dates such as {self.sample[0]!r} may have the day or the month first. Set "
            f'source.time_format to "{times.DAY_FIRST}" or "{times.MONTH_FIRST}".'
        )

    @staticmethod
    def joined(columns: list[list[str]]) -> list[str]:
        if len(columns) == 1:
            return columns[0]
        return [f"{date.strip()} {clock.strip()}" for date, clock in zip(*columns, strict=True)]


def given_time(spec: SourceSpec, key: str, default_s: float) -> float:
    """source.start or source.end in seconds. Raises InputError."""
    given = getattr(spec, key)
    if not isinstance(given, str):
        return default_s if given is None else float(given)
    try:
        time = datetime.fromisoformat(given)
    except ValueError:
        raise InputError(
            f'source.{key} is {given!r}, but must be like "2025-03-04 10:00".'
        ) from None
    zone = times.zone_named(spec.timezone) if spec.timezone else UTC
    return time.replace(tzinfo=time.tzinfo or zone).timestamp()
