"""Live runs from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dsprt.errors import RunError
from dsprt.experiment.preparation import prepare
from dsprt.results.summary import Summary
from dsprt.scenario import ScenarioLike, load
from dsprt_lab.cli import fill_standard_streams
from dsprt_lab.launcher.launch import Launch
from dsprt_lab.live import live_plan
from dsprt_transport.options import Options


def run(
    scenario: ScenarioLike = None,
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    trace: bool = False,
) -> Summary:
    """What `dsprt run` does. Raises InputError for bad input, and RunError if the run fails."""
    fill_standard_streams()
    plan = live_plan(prepare(load(scenario, settings)), trace)
    summary = Launch(plan, Path(out) if out else None, Options()).run()
    if summary.status == "failed":
        raise RunError(" ".join(summary.warnings[:1]))
    return summary
