"""A daemon's log: standard error, and a file once it has a folder."""

import logging
from pathlib import Path

from dsprt.errors import printable


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"{self.formatTime(record)} {printable(record.getMessage())}"


def start_log(file: Path | None = None) -> None:
    handler = logging.FileHandler(file, encoding="utf-8") if file else logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.raiseExceptions = False  # A full disk must not fill standard error with tracebacks.
    logging.getLogger().addHandler(handler)
    for package in ("dsprt_transport", "dsprt_node", "dsprt_coordinator", "dsprt_lab"):
        logging.getLogger(package).setLevel(logging.INFO)


class RateLimitedLog:
    """Writes a machine's lines, but only a few a second once there have been many."""

    _BURST, _PER_S = 1000, 2
    """So many lines may come at once. The allowance then grows back by so many a second."""

    def __init__(self, name: str) -> None:
        self._logger = logging.getLogger(name)
        self._allowance = float(self._BURST)
        self._then_s = 0.0

    def write(self, lines: list[str], now_s: float) -> None:
        self._allowance = min(self._BURST, self._allowance + (now_s - self._then_s) * self._PER_S)
        self._then_s = now_s
        for line in lines[: int(self._allowance)]:
            self._logger.info("%s", line)
            self._allowance -= 1
        lines.clear()
