"""Run a device's driver on a thread of its own, so that it can never delay a slot."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator
from contextlib import closing
from typing import NamedTuple

from dsprt.errors import InputError
from dsprt.inputs.scenario import SourceSpec
from dsprt.inputs.scenario.durations import seconds

IDLE_S = 0.2
"""A driver that is waiting yields None this often, so that it can be stopped."""
ENDING_S = 5 * IDLE_S
"""How long a driver or its program is given to end."""
IS_MISSING = "says that there is no reading"
"""A failure that ends so comes from the sensor itself, and ends a standing reading."""
_RETRY_S = 0.5
"""The pause before a driver is started again. A read that failed waits no longer either."""
_STARTING_S = 10.0
"""How long a node's start waits for the driver, in case that finds a mistake in the scenario."""
_FRESH_S = 5.0
"""A reading that no slot has taken within this time and two periods is not used."""
_SHARE_WAITED, _MARGIN_S = 0.75, 0.02
"""A read starts this share into a slot, but earlier by the margin and twice a read's time."""
_SILENT_S = 2.0
"""After this long without a first reading, the user gets the driver's `if_silent`."""
_MAX_KINDS_OF_FAILURE = 20
"""Further kinds count as one, since a text may differ each time."""
_OUTAGE_FAILURES = 3
"""So many failures in a row are an outage, unless the device often has nearly as many."""
_MAX_AGE_S = 300.0
"""Without source.max_age, a reading that is older than this is stale."""
_NO_READING = (math.nan, -math.inf)
"""A value, and when it was made."""


class AgedReading(NamedTuple):
    """A reading that may have been made long before it was read."""

    value: float
    age_s: float


DriverOutput = Generator[float | AgedReading | str | None, None, None]
"""A driver yields each new reading, or why there was none. If it raises, it is started again.

Before its first yield it may raise InputError, for a mistake that trying again cannot mend.
"""


class Driver(NamedTuple):
    readings: Callable[[SourceSpec], DriverOutput]
    on_demand: bool = False
    """True if the driver reads when asked, and False if the device sends at its own pace."""
    if_silent: str = ""
    """What to tell the user when slots go by without a first reading, and nothing has failed."""


class DeviceSource:
    """Runs a driver, and holds its newest reading until one slot takes it."""

    def __init__(self, driver: Driver, spec: SourceSpec, period_s: float) -> None:
        """Raises InputError."""
        self.readings = 0
        self.age_s = 0.0
        self.is_stale = False
        self.gap_s: float | None = seconds(spec.interval) if driver.on_demand else None
        if spec.skip_repeats:
            self.gap_s = math.inf
        self.stands_s = spec.stands_s
        self._standing = _NO_READING
        self.failures: Counter[str] = Counter()
        self._driver = driver
        self._spec = spec
        self._period_s = period_s
        self._newest: deque[tuple[float, float]] = deque(maxlen=1)
        self._problems: deque[str] = deque()
        self._last = _NO_READING
        self._silent_since_s = math.inf
        self._in_a_row = self._most_in_a_row = 0
        self._is_out = self._is_told = False
        """Whether the failures since the last reading are an outage, and were reported."""
        self._input_error: InputError | None = None
        self._started = threading.Event()
        self._taken = threading.Event()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        self._started.wait(_STARTING_S)
        if self._input_error:
            raise self._input_error

    @property
    def is_failing(self) -> bool:
        return self._in_a_row >= max(_OUTAGE_FAILURES, 2 * self._most_in_a_row)

    def survey(self) -> None:
        """Only a recording can be checked and measured in advance, so this returns None."""

    def reading(self, row: int) -> float:
        value, made_s = self._newest.pop() if self._newest else (math.nan, 0.0)
        self._taken.set()
        silence_s = time.monotonic() - self._silent_since_s
        if not self.readings and silence_s > _SILENT_S + self.stands_s:
            self._explain_silence()
        if not math.isnan(value) and time.monotonic() - made_s < _FRESH_S + 2 * self._period_s:
            return value
        value, made_s = self._standing
        return value if time.monotonic() - made_s < self.stands_s else math.nan

    def time_of(self, row: int) -> None:
        """Only a recording has times of its own, so this returns None."""

    def take_labels(self) -> tuple[()]:
        return ()

    def take_problems(self) -> list[str]:
        return [self._problems.popleft() for _ in range(len(self._problems))]

    def close(self) -> None:
        self._closed.set()
        self._taken.set()
        self._thread.join(ENDING_S)

    def _explain_silence(self) -> None:
        hint = self._driver.if_silent
        if hint and hint not in self.failures:
            self._fail(hint)

    def _run(self) -> None:
        while not self._closed.is_set():
            try:
                with closing(self._driver.readings(self._spec)) as readings:
                    self._follow(readings)
            except Exception as error:  # Whatever a device or its library raises, we go on.
                if isinstance(error, InputError) and not self._started.is_set():
                    self._input_error = error
                    self._closed.set()
                self._fail(explain(error))
            self._silent_since_s = math.inf
            self._started.set()
            self._closed.wait(_RETRY_S)

    def _follow(self, readings: DriverOutput) -> None:
        asked_s = time.monotonic()
        for item in readings:
            self._started.set()
            if item is not None or self._silent_since_s == math.inf:
                self._silent_since_s = time.monotonic()
            if isinstance(item, str):
                if item.endswith(IS_MISSING):
                    self._standing = _NO_READING
                self._fail(item)
            elif isinstance(item, AgedReading):
                self._note_age(item.age_s)
                self._offer(item.value)
            elif item is not None:
                self._offer(item)
            if item is not None and self._driver.on_demand:
                self._wait_for_next_read(time.monotonic() - asked_s)
                asked_s = time.monotonic()
            if self._closed.is_set():
                return

    def _note_age(self, age_s: float) -> None:
        max_age_s = seconds(self._spec.max_age) or _MAX_AGE_S
        kind = self._spec.kind
        was_stale = self.is_stale
        self.age_s = age_s
        self.is_stale = age_s > max_age_s
        if self.is_stale and not was_stale:
            self._problems.append(
                f"its {kind} source is stale: it was last written {age_s:,.0f} s ago. If that is "
                "usual, raise source.max_age."
            )
        elif was_stale and not self.is_stale:
            self._problems.append(f"its {kind} source is being written again.")

    def _offer(self, raw: float) -> None:
        spec = self._spec
        now_s = time.monotonic()
        last, last_s = self._last
        value = raw * (1 if spec.scale is None else spec.scale) + (spec.offset or 0)
        if raw in spec.missing or not math.isfinite(value):
            self._standing = _NO_READING
            self._fail("a reading is marked as missing, or is not finite")
            return
        self._end_failures()
        self._standing = (value, now_s)
        if now_s - last_s >= seconds(spec.interval) and not (spec.skip_repeats and raw == last):
            self.readings += 1
            self._last = (raw, now_s)
            self._newest.append((value, now_s))

    def _wait_for_next_read(self, took_s: float) -> None:
        """Time the next read to end just before the next slot."""
        self._taken.clear()
        if self._closed.is_set():
            return
        if not self._newest:
            self._taken.wait(_RETRY_S)
        elif self._taken.wait(_FRESH_S + self._period_s):
            self._closed.wait(max(0.0, _SHARE_WAITED * self._period_s - 2 * took_s - _MARGIN_S))
        self._closed.wait(max(0.0, self._last[1] + seconds(self._spec.interval) - time.monotonic()))

    def _fail(self, why: str) -> None:
        if why not in self.failures and len(self.failures) >= _MAX_KINDS_OF_FAILURE:
            why = "other failures"
        self._in_a_row += 1
        is_outage = self.is_failing
        if why not in self.failures or (is_outage and not self._is_told):
            self._problems.append(f"its {self._spec.kind} source failed: {why.rstrip('.')}.")
            self._is_told = True
        self._is_out |= is_outage or not self.readings
        self.failures[why] += 1

    def _end_failures(self) -> None:
        if self._is_out:
            self._problems.append(f"its {self._spec.kind} source works again.")
        else:
            self._most_in_a_row = max(self._most_in_a_row, self._in_a_row)
        self._in_a_row = 0
        self._is_out = False
        self._is_told = False


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)[:300] or type(error).__name__


def polled(read: Callable[[], float | AgedReading | str]) -> DriverOutput:
    """A driver made of a function that reads once. Its errors are routine, and cost one reading."""
    yield None
    while True:
        try:
            result = read()
        except (OSError, ValueError) as error:
            result = explain(error)
        yield result
