"""Read a column of times, however they are spelt, as seconds since 1970."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np

from dsprt.common.arrays import Bools, Floats
from dsprt.errors import InputError
from dsprt.limits import DAY_S

DAY_FIRST, MONTH_FIRST = "day-first", "month-first"
_UNITS_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}

_EPOCH, _LOCAL_EPOCH = datetime.fromtimestamp(0, UTC), datetime(1970, 1, 1)
_EXCEL_EPOCH, _EXCEL_2070 = 25_569, 62_093
"""The starts of 1970 and of 2070, in Excel's days."""
_UNIT_IN_NAME = re.compile(r"(?:^|[\s_(\[])(ns|us|ms|millis|s|secs?|seconds|min|h)[)\]]?$")
_CLOCK = r"(\d\d?){0}(\d\d)(?:{0}(\d\d(?:[.,]\d+)?))?(?![\d.])(?:\s*([ap])\.?m\b\.?)?"
_CLOCKS = [
    re.compile(before + _CLOCK.format(mark), re.IGNORECASE)
    for before, mark in ((r"(?<![\d.+-])", ":"), (r"(?<=\d[ T])", r"\."))
]
_DAY_OR_MONTH = re.compile(r"(?<![\d:.])(\d\d?)([-/.])(\d\d?)\2\d{2,4}")
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{8}T\d{4}|"
    r"\d[-/ .]+[a-z]{3,9}[-/ .,]+\d|[a-z]{3}\.? +\d\d?,? \d",
    re.IGNORECASE,
)
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ZONE_HOURS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
"""Others, such as CST and IST, stand for several zones."""
_LEAST_SINCE_1970 = {"ns": 1e17, "us": 1e14, "ms": 1e11}
"""A time above this is in that unit: it is then after 1973, and in the next coarser after 5000."""
_MAX_TIME_CHARS = 80
"""Only so much of a cell is searched for a time, which bounds what the patterns cost."""
_MINUTES_IN_DAY = 1440
_MINUTE_SLACK = 0.08
"""Rounding a day to four decimals moves it by up to 0.072 minutes."""
_DAYS_REMEMBERED = 4096
"""Reading a date is slow, and many rows share one."""


def is_clock(cell: str) -> bool:
    """Whether it is a time of day and nothing else."""
    return bool(_CLOCKS[0].fullmatch(cell) or re.fullmatch(r"\d\d?\.\d\d\.\d\d", cell))


def has_date(cell: str) -> bool:
    return len(cell) < _MAX_TIME_CHARS and _DATE.search(cell) is not None


def is_bare_date(cell: str) -> bool:
    return has_date(cell) and not any(clock.search(cell) for clock in _CLOCKS)


def number_in(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def format_of_numbers(sample: Sequence[str], heading: str) -> str:
    """How a column of numbers counts time. `heading` is in lower case.

    >>> [format_of_numbers([cell], "time") for cell in ("1.5", "1741082400000", "45720.41666667")]
    ['s', 'ms', 'excel']
    """
    unit = _UNIT_IN_NAME.search(heading)
    if unit:
        if unit[1] == "millis":
            return "ms"
        return unit[1] if unit[1] in _UNITS_S else "s"
    pattern = _COMPACT.get(len(sample[0]), "")
    if pattern and all(cell[:2] == "20" and _strptime(cell, pattern) for cell in sample):
        return pattern
    numbers = np.array([number_in(cell) for cell in sample])
    has_day_fractions = _are_whole_minutes(numbers, sample) or any(
        re.search(r"[.,]\d{7}", cell) for cell in sample
    )
    is_dated = "date" in heading or (has_day_fractions and "elapsed" not in heading)
    middle = np.nanmedian(numbers)
    if is_dated and _EXCEL_EPOCH <= middle <= _EXCEL_2070:
        return "excel"
    for name, least in _LEAST_SINCE_1970.items():
        if middle > least:
            return name
    return "s"


def _are_whole_minutes(days: Floats, sample: Sequence[str]) -> bool:
    """As far as four decimals show. Seconds with fewer decimals could be so by chance."""
    is_fine = any(re.search(r"[.,]\d{4}", cell) for cell in sample)
    minutes = days * _MINUTES_IN_DAY
    return is_fine and bool((np.abs(minutes - np.round(minutes)) < _MINUTE_SLACK).all())


def needs_order(cell: str) -> bool:
    return _DAY_OR_MONTH.search(cell) is not None


def order_of_dates(cells: Iterable[str]) -> str | None:
    """DAY_FIRST or MONTH_FIRST, "" if the dates need neither, or None if they do not show which."""
    order: str | None = ""
    for cell in cells:
        date = _DAY_OR_MONTH.search(cell)
        if date:
            if date[2] == "." or max(int(date[1]), int(date[3])) > 12:
                return MONTH_FIRST if int(date[3]) > 12 else DAY_FIRST
            if date[1] != date[3]:
                order = None
    return order


class TimeReader:
    """Reads a column's cells in the file's order. It gives NaN for one that holds no time."""

    def __init__(self, time_format: str, zone: str | None) -> None:
        """Without a format, times are text in which the year comes first or the month is a word."""
        self._format = time_format
        self._zone = zone_named(zone) if zone else None
        self._day = lru_cache(maxsize=_DAYS_REMEMBERED)(self._read_day)
        self._last_clock_s = 0.0
        self._days = 0

    def __call__(self, cells: Sequence[str]) -> tuple[Floats, Bools]:
        """The times, and which of them are local. Those are given as if their zone were UTC."""
        if self._format in _UNITS_S or self._format == "excel":
            return self._from_numbers(cells), np.full(len(cells), self._format == "excel")
        read: Callable[[str], datetime | None] = self._text
        if "%" in self._format:
            read = self._by_pattern
        with suppress(ValueError, TypeError, IndexError):
            if not self._format:  # This is ten times as fast, if all cells are alike.
                found = list(map(datetime.fromisoformat, cells))
                epoch = _EPOCH if found[0].tzinfo else _LOCAL_EPOCH
                seconds = [(time - epoch).total_seconds() for time in found]
                return np.array(seconds), np.full(len(cells), not epoch.tzinfo)
        times = [read(cell.strip()) for cell in cells]
        is_local = np.array([bool(time and not time.tzinfo) for time in times], dtype=bool)
        return np.array([_seconds(time) for time in times]), is_local

    def _from_numbers(self, cells: Sequence[str]) -> Floats:
        try:
            numbers: Floats = np.array(cells, dtype=float)
        except ValueError:
            numbers = np.array([number_in(cell) for cell in cells])
        numbers[~(np.abs(numbers) < 1e25)] = np.nan
        if self._format != "excel":
            return numbers * _UNITS_S[self._format]
        return np.round((numbers - _EXCEL_EPOCH) * DAY_S, 2)  # Eight decimals of a day are 1 ms.

    def _by_pattern(self, cell: str) -> datetime | None:
        return _strptime(cell, self._format)

    def _text(self, cell: str) -> datetime | None:
        with suppress(ValueError):
            return datetime.fromisoformat(cell)
        start = cell[:_MAX_TIME_CHARS]
        clock = _CLOCKS[0].search(start) or _CLOCKS[1].search(start)
        if not clock:
            return self._day(cell) if has_date(cell) else None
        hour = int(clock[1])
        if clock[4]:  # It is a.m. or p.m.
            hour = hour % 12 + (12 if clock[4] in "pP" else 0)
        clock_s = 3600 * hour + 60 * int(clock[2]) + number_in(clock[3] or "0")
        if clock[0] == cell:  # Without a date, a new day begins when the time goes far back.
            if clock_s < self._last_clock_s - DAY_S / 2:
                self._days += 1
            self._last_clock_s = clock_s
            return _EPOCH + timedelta(self._days, clock_s)
        day = self._day(f"{cell[: clock.start()]}00:00:00{cell[clock.end() :]}")
        return day and day + timedelta(seconds=clock_s)

    def _read_day(self, text: str) -> datetime | None:
        """Midnight. The library is slow, so it reads each day once, and the clock is added."""
        from dateutil import parser

        # The library takes GMT+1 to lie west of Greenwich, as POSIX does, but exports do not.
        text = re.sub(r"(UTC|GMT)(?=[-+])|\s*\(.*\)$", "", text)
        is_day_first = self._format == DAY_FIRST and bool(_DAY_OR_MONTH.search(text))
        if not has_date(text):
            return None
        try:
            return parser.parse(
                text, dayfirst=is_day_first, default=_LOCAL_EPOCH, tzinfos=self._offset_s
            )
        except InputError:
            raise
        except (ValueError, OverflowError):
            return None

    def _offset_s(self, name: str | None, offset_s: int | None) -> int | None:
        if offset_s is not None or not name:
            return offset_s
        if self._zone:
            for month in (1, 7):
                day = datetime(2025, month, 1, tzinfo=self._zone)
                offset = day.utcoffset()
                if day.tzname() == name and offset is not None:
                    return int(offset.total_seconds())
        if name not in _ZONE_HOURS:
            raise InputError(
                f"The time zone {name} may mean several. Set source.timezone to the place, such "
                'as "America/Chicago".'
            )
        return 3600 * _ZONE_HOURS[name]


def zone_named(name: str) -> tzinfo:
    """Raises InputError."""
    from dateutil import tz

    zone = tz.gettz(name) if re.fullmatch(r"[A-Za-z_]+(/[\w+-]+)*", name) else None
    if not zone:
        raise InputError(f'source.timezone is {name!r}, but must be like "Europe/Berlin".')
    return zone


def _strptime(cell: str, pattern: str) -> datetime | None:
    try:
        return datetime.strptime(cell, pattern)
    except (ValueError, re.error):
        return None


def _seconds(time: datetime | None) -> float:
    if time is None:
        return math.nan
    return (time - (_EPOCH if time.tzinfo else _LOCAL_EPOCH)).total_seconds()


def time_text(time_s: float) -> str:
    """For messages."""
    if not 1e8 < abs(time_s) < 1e11:
        return f"{time_s:,.10g} s"
    return f"{_EPOCH + timedelta(seconds=time_s):%Y-%m-%d %H:%M:%S}"
