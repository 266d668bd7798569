"""Live runs, stored runs and sweeps, from Python."""

import os
from collections.abc import Iterable, Mapping
from contextlib import closing
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from dsprt.common.extras import require
from dsprt.errors import InputError
from dsprt.inputs.scenario import ScenarioLike
from dsprt.inputs.scenario import load as load_scenario
from dsprt.inputs.scenario.python_values import plain_copy
from dsprt.outputs.results.summary import Summary
from dsprt_coordinator.storage.folders import folder_of, new_run_id
from dsprt_coordinator.storage.summarise import summarise
from dsprt_lab.launcher.launch import run_scenario
from dsprt_lab.results import export
from dsprt_lab.results.export import open_run
from dsprt_lab.sweeping.grid import grid
from dsprt_lab.sweeping.running import Sweep
from dsprt_lab.terminal.progress import ProgressBar


def run(
    scenario: ScenarioLike = None,
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    trace: bool = False,
) -> Summary:
    """What `dsprt run` does. Raises InputError for bad input, and RunError if the run fails."""
    return run_scenario(load_scenario(scenario, settings), Path(out) if out else None, trace)


def load(run: str | os.PathLike[str]) -> Summary:
    """A stored run's summary, with its `records` and its `trace`. Raises InputError.

    `run` is its folder, or a folder of runs for the newest.
    """
    with open_run(Path(run)) as stored:
        summary = summarise(stored)
        summary.records = export.decisions(stored).columns()
        summary.trace = export.trace(stored).columns()
    return summary


class SweepResult(NamedTuple):
    table: Any
    """The columns of sweep.csv: a DataFrame if pandas is installed, and else a dict of lists."""
    figure: Any
    """A matplotlib Figure."""


def sweep(
    scenario: ScenarioLike = None,
    settings: Mapping[str, Any] | None = None,
    *,
    vary: Mapping[str, Iterable[Any]],
    out: str | os.PathLike[str] | None = None,
    live: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
) -> SweepResult:
    """What `dsprt sweep` does. A simulated one keeps no files without `out`. Raises InputError."""
    require("plot", "The sweep's figure")
    from dsprt_lab.sweeping.figure import draw_sweep

    # Each DataFrame is written once, and not for each point.
    scenario = plain_copy(scenario) if isinstance(scenario, Mapping) else scenario
    points = grid(scenario, plain_copy(settings or {}), _axes(vary))
    checked = Sweep(points, live, scheduler)
    with TemporaryDirectory() as temporary:
        folder = checked.open(Path(out or (folder_of(new_run_id()) if live else temporary)))
        bar = ProgressBar("Points", len(points))
        with closing(folder), closing(checked.run(folder, workers)) as saved, bar, bar.watching():
            for _ in saved:
                bar.show("Points", len(folder.results), len(points))
        rows = folder.rows()
        figure = draw_sweep(points, rows, folder.table)
    names = dict.fromkeys(name for row in rows for name in row)
    table = {name: [row.get(name) for row in rows] for name in names}
    if find_spec("pandas"):
        return SweepResult(import_module("pandas").DataFrame(table), figure)
    return SweepResult(table, figure)


def _axes(vary: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    for key, values in vary.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        axes[key] = plain_copy([*values]) if is_list else []
    if not (axes and all(axes.values())):
        raise InputError('Give vary a list of values for each key, as in {"rate": [1e-2, 1e-4]}.')
    return axes
