"""What a fit is asked for, and what it finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass
class FitRequest:
    """The two states come from `label`, from a second recording `h1`, or from a `shift`."""

    recording: Path
    columns: list[str | int]
    settings: Mapping[str, Any]
    label: str | int | None = None
    rows: tuple[int, int] | None = None
    h1: Path | None = None
    shift: str | None = None
    more: list[Path] = field(default_factory=list)
    """Further recordings of the same kind as the first."""

    @property
    def is_monitor(self) -> bool:
        return self.shift == "any"

    @property
    def replayed(self) -> Path:
        """The recording that the scenario will replay: the last one given."""
        return self.h1 or [self.recording, *self.more][-1]


@dataclass
class Fit:
    scenario: dict[str, Any]
    """Only the keys that differ from the defaults."""
    weight: float = 1.0
    findings: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    comments: dict[str, str] = field(default_factory=dict)
    """For each node, what was found of its sensor."""
