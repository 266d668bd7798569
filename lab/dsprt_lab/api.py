"""Live runs and stored runs, from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dsprt.results.summary import Summary
from dsprt.scenario import ScenarioLike
from dsprt.scenario import load as load_scenario
from dsprt_coordinator.storage.summarise import summarise
from dsprt_lab.launcher.launch import run_scenario
from dsprt_lab.results import export
from dsprt_lab.results.export import open_run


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
