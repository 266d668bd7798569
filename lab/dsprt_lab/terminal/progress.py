"""Show progress on standard error: a bar in a terminal, and otherwise a line now and then."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    Task,
    TextColumn,
    TimeElapsedColumn,
)
from rich.text import Text

from dsprt.common import progress
from dsprt.errors import printable
from dsprt.experiment.plan import Plan
from dsprt.outputs.health.spells import describe, spells
from dsprt.outputs.incidents import joining
from dsprt.simulation.block import TrialBlock
from dsprt.simulation.replay import SimulationOutput
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_coordinator.storage.recent import RecentIncidents
from dsprt_lab.terminal.console import console, warn

_LINE_EVERY_S = 10.0


@contextmanager
def working(what: str) -> Iterator[None]:
    """A spinner, which becomes a bar if the library reports its progress."""
    with ProgressBar(what, None) as bar, bar.watching():
        yield


class _Count(MofNCompleteColumn):
    def render(self, task: Task) -> Text:
        return super().render(task) if task.total or task.completed else Text()


class ProgressBar:
    def __init__(self, what: str, total: int | None) -> None:
        self._screen = console(stderr=True)
        self._total = total
        columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
        self._progress = Progress(
            *columns,
            _Count(),
            TimeElapsedColumn(),
            console=self._screen,
            transient=True,
            refresh_per_second=4,
        )
        self._task = self._progress.add_task(what, total=total)
        self._line_s = time.monotonic() + _LINE_EVERY_S

    def __enter__(self) -> Self:
        if self._screen.is_terminal:
            self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._screen.is_terminal:
            self._progress.stop()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Within this, the bar shows what the library reports."""
        token = progress.watcher.set(self.show)
        try:
            yield
        finally:
            progress.watcher.reset(token)

    def show(self, what: str, done: int, total: int | None = None) -> None:
        self._total = total or self._total
        self._progress.update(self._task, description=what, completed=done, total=self._total)
        if not self._screen.is_terminal and time.monotonic() >= self._line_s:
            self._line_s += _LINE_EVERY_S
            of_all = f" of {self._total:,}" if self._total else ""
            self._screen.print(f"{what}: {done:,}{of_all}")


class RunProgress(ProgressBar):
    """Counts trials, or the rows of a recording, or tells a monitor's state."""

    def __init__(self, plan: Plan, starting: str = "Starting the network") -> None:
        trials = plan.scenario.trials
        self._is_monitor = plan.scenario.is_monitor
        self._is_replay = plan.rows is not None
        self._recent = RecentIncidents()
        self._told: set[str] = set()
        self._told_incidents: set[tuple[int, bool]] = set()
        self._counts: tuple[float, ...] = (0, 0)
        self._by_rows = not trials and plan.rows
        super().__init__(starting, trials or (None if self._is_monitor else plan.rows))

    def show_stored(self, run: StoredRun) -> None:
        self._tell_news(run)
        if self._is_monitor:
            self._tell_incidents(run)
        else:
            newest = run.one("SELECT trial, rows_before FROM outcomes ORDER BY trial DESC")
            trial, rows = newest or (0, 0)
            if self._by_rows:
                self.show("Rows", rows)
            else:
                self.show("Trials", trial)

    def count(self, output: SimulationOutput) -> None:
        """A replay reports its own progress, in rows."""
        if isinstance(output, TrialBlock) and not self._is_replay:
            self.show("Trials", int(output.trials[-1]))

    def _tell_news(self, run: StoredRun) -> None:
        """Print each warning and each change in a sensor's health once, while the run goes on."""
        counts = run.one(
            "SELECT (SELECT count(*) + total(clock_s) FROM events), "
            "count(*) + total(row) FROM health"
        )
        if counts == self._counts:
            return
        self._counts = counts
        texts = [event.text for event in run.events() if event.kind == "warning"]
        texts += map(describe, spells(run.health_changes(), run.plan.graph.ids))
        warn([text for text in texts if text not in self._told], stderr=True)
        self._told = set(texts)

    def _tell_incidents(self, run: StoredRun) -> None:
        """Print each incident when it is raised, and again when it is cleared."""
        incidents = {
            (incident.number, bool(incident.end_slot)): incident
            for incident in self._recent.read(run)
        }
        for key, incident in incidents.items():
            if key not in self._told_incidents:
                self._screen.print(printable(joining.describe(incident)), soft_wrap=True)
        self._told_incidents = set(incidents)
        is_quiet = all(is_cleared for _, is_cleared in incidents)
        self._progress.update(self._task, description="Quiet" if is_quiet else "In an incident")
