"""Three ways to run grid points. Each yields (number, result) as points finish."""

import time
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dsprt import __version__
from dsprt.errors import InputError, RunError
from dsprt.experiment.plan import TRACE_NONE, Plan
from dsprt.experiment.preparation import prepare
from dsprt.inputs.scenario import Scenario, load
from dsprt.inputs.scenario.loading import plain
from dsprt.inputs.scenario.python_objects import given_class, with_objects
from dsprt.outputs.results.summary import Summary
from dsprt.planning.make_plan import make_plan
from dsprt.planning.real_rate import real_error_rate
from dsprt_coordinator.storage.reader import StoredRun
from dsprt_lab.launcher.launch import run_scenario
from dsprt_lab.running.simulation import simulate_plan
from dsprt_lab.sweeping.folder import PointSummary

PointSummaries = Generator[tuple[int, PointSummary], None, None]

_CONNECT_S = 10
_NO_WORKERS_S = 60.0
_POLL_S = 0.1


def simulated(scenarios: Mapping[int, Scenario], workers: int | None) -> PointSummaries:
    for number, scenario in scenarios.items():
        yield number, _simulate(scenario, workers)


def live(scenarios: Mapping[int, Scenario], folder_of: Callable[[int], Path]) -> PointSummaries:
    for number, scenario in scenarios.items():
        summary = run_scenario(load(scenario), folder_of(number))
        with StoredRun(str(summary.out)) as run:
            plan = run.plan
        yield number, _with_estimate(plan, summary)


def on_cluster(
    scenarios: Mapping[int, Scenario], address: str, plugins: dict[str, str]
) -> PointSummaries:
    """Dask gives a dead worker's points to the others. Results depend on the seed alone."""
    import distributed

    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=_CONNECT_S)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error})."
        ) from None
    with client:
        pending = {
            number: client.submit(
                simulate_on_worker,
                _Packed(with_objects(plain(scenario.without_secrets()))),
                __version__,
                plugins,
                pure=False,
            )
            for number, scenario in scenarios.items()
        }
        had_workers_s = time.monotonic()
        try:
            while pending:
                for number in [number for number, future in pending.items() if future.done()]:
                    result = pending.pop(number).result()
                    # A worker gets the scenario already loaded, so the notes from reading its file
                    # are added here.
                    result["warnings"][:0] = scenarios[number].notes
                    yield number, result
                time.sleep(_POLL_S)
                if client.nthreads():
                    had_workers_s = time.monotonic()
                if time.monotonic() - had_workers_s > _NO_WORKERS_S:
                    raise RunError(f"it has had no worker for {_NO_WORKERS_S:g} s")
        except InputError:
            raise
        except Exception as error:
            # Dask raises whatever error occurred in the scheduler or in a worker.
            raise RunError(
                f"The cluster at {address} failed: {error}. Resume with --out."
            ) from None


@dataclass
class _Packed:
    """Dask looks for tasks inside a dict, but passes an object on as it is."""

    scenario: dict[str, Any]


def simulate_on_worker(packed: _Packed, version: str, plugins: dict[str, str]) -> PointSummary:
    if version != __version__:
        raise InputError(f"A worker has dsprt {__version__}, not {version}. Install the same one.")
    scenario = load(packed.scenario)
    for name, digest in prepare(scenario, read_recordings=False).plugins.digests.items():
        if digest != plugins.get(name) and not given_class(name):
            raise InputError(f"A worker has another version of plug-in {name}. Give it this one.")
    return _simulate(scenario, workers=1)


def _simulate(scenario: Scenario, workers: int | None) -> PointSummary:
    plan = make_plan(prepare(scenario), TRACE_NONE)
    return _with_estimate(plan, simulate_plan(plan, workers=workers))


def _with_estimate(plan: Plan, summary: Summary) -> PointSummary:
    if summary.status == "interrupted":
        raise KeyboardInterrupt
    return summary.to_dict() | {"estimated_error_rate": real_error_rate(plan, summary)}
