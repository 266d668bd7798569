"""Check a sweep's points, and run those that its folder lacks."""

from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path

from dsprt.common.extras import require
from dsprt.errors import InputError
from dsprt.experiment.preparation import prepare
from dsprt.planning.thresholds.choice import check_method
from dsprt.simulation.run import check_simulable
from dsprt_lab.running.classes import with_classes_named
from dsprt_lab.running.plans import check_live_size
from dsprt_lab.sweeping import engines
from dsprt_lab.sweeping.folder import SweepFolder
from dsprt_lab.sweeping.grid import GridPoint


class Sweep:
    def __init__(self, points: Sequence[GridPoint], live: bool, scheduler: str | None) -> None:
        """Raises InputError if any point cannot be run."""
        if scheduler and live:
            raise InputError("--scheduler spreads simulations. Leave it out, or leave --live out.")
        if scheduler:
            require("dask", "--scheduler")
        self._points, self._live, self._scheduler = points, live, scheduler
        self._plugins: dict[str, str] = {}
        for point in points:
            try:
                self._check(point)
            except InputError as error:
                raise InputError(f"At {point.name}: {error}") from None

    def open(self, folder: Path) -> SweepFolder:
        return SweepFolder(folder, self._points, self._live, self._plugins)

    def run(self, folder: SweepFolder, workers: int | None) -> Generator[None, None, None]:
        """Yields after each point that it has saved."""
        todo = {
            n: point.scenario for n, point in enumerate(self._points) if n not in folder.results
        }
        if self._live:
            results = engines.live(todo, folder.new_run_folder)
        elif self._scheduler:
            results = engines.on_cluster(todo, self._scheduler, self._plugins)
        else:
            results = engines.simulated(todo, workers)
        with closing(results):
            for result in results:
                folder.save(*result)
                yield

    def _check(self, point: GridPoint) -> None:
        scenario = with_classes_named(point.scenario) if self._live else point.scenario
        experiment = prepare(scenario)
        check_method(experiment)
        if not scenario.trials and experiment.rows is None:
            raise InputError("With trials = 0 a point would never end. Set trials to 1 or more.")
        if self._live:
            check_live_size(experiment)
        else:
            check_simulable(experiment)
        self._plugins |= experiment.plugins.digests
