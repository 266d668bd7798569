"""A whole simulated run, as a stream of records."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from msgspec.structs import astuple

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint, in_order
from dsprt.errors import InputError
from dsprt.experiment.plan import TRACE_NONE, Tracing
from dsprt.experiment.preparation import Experiment
from dsprt.health.spells import add_troubles
from dsprt.recordings import Cursor, replayed
from dsprt.results.counts import add_counts
from dsprt.results.scoring import Scorer
from dsprt.results.summary import Status, Summary
from dsprt.results.truth import LabelChange
from dsprt.sensing.conversion import Sensing
from dsprt.sensing.sampler import Sampler
from dsprt.simulation.block import Alarms, BlockRunner, TracedSlot, TrialBlock
from dsprt.simulation.counting import Counts
from dsprt.simulation.health import NetworkWatch
from dsprt.simulation.setup import block_size, start_network
from dsprt.thresholds.hold import hold_slots
from dsprt.thresholds.llr_bound import llr_bound
from dsprt.trials.rules import UNDECIDED
from dsprt.trials.trial_end import has_trial, slot_limit
from dsprt.wire.records import HealthChange

SimulationOutput = TrialBlock | Alarms | TracedSlot | LabelChange | HealthChange
"""What a simulation yields. Labels come before the records that they score."""


def check_simulable(experiment: Experiment) -> None:
    scenario = experiment.scenario
    for name in experiment.graph.ids:
        if (source := scenario.sensor(name).source).is_real:
            raise InputError(
                f"Node {name!r} reads a {source.kind} source, which cannot be simulated. Set its "
                'source.kind to "synthetic" or "replay", or use `dsprt run`.'
            )
    if not scenario.trials and experiment.rows is None:
        raise InputError("trials = 0 would never end without a recording. Set trials to 1 or more.")


class Simulation:
    def __init__(
        self,
        experiment: Experiment,
        thresholds: tuple[Floats, Floats],
        tracing: Tracing = TRACE_NONE,
    ) -> None:
        self._experiment = experiment.with_thresholds(*thresholds)
        self._scenario = experiment.scenario
        self._thresholds, self._tracing = thresholds, tracing
        bound, ids = llr_bound(experiment, *thresholds), experiment.graph.ids
        self._sensors = [
            Sensing(model, drawn_from, self._scenario.sensor(name).source.valid, bound)
            for name, model, drawn_from in zip(
                ids, experiment.models, experiment.drawn_from, strict=True
            )
        ]
        self.counts = Counts(experiment)

    def summarise(
        self,
        notes: Sequence[str] = (),
        workers: int | None = None,
        observe: Callable[[SimulationOutput], None] | None = None,
    ) -> Summary:
        """Run it all. `observe` sees every output. Ctrl-C ends it with what has been decided."""
        hold = hold_slots(self._experiment, self._thresholds[1])
        scorer = Scorer(self._scenario, self._experiment.graph.ids, hold)
        status: Status = "complete"
        alarmed, changes = 0, []
        try:
            for output in self.outputs(workers):
                if observe:
                    observe(output)
                if isinstance(output, TrialBlock):
                    scorer.add_trials(output.decisions, output.slots, output.offsets)
                    self.counts.merge(output.counts)
                    alarmed = 0
                elif isinstance(output, Alarms):
                    alarmed = int(output.slots[-1])
                    scorer.add_alarms(output.nodes, output.slots)
                elif isinstance(output, LabelChange):
                    scorer.truth.add(output)
                elif isinstance(output, HealthChange):
                    changes.append(output)
        except KeyboardInterrupt:
            status = "interrupted"
            if alarmed:  # A monitor's one trial has lasted at least until its last alarm.
                slots = np.full((len(self._sensors), 1), alarmed)
                scorer.add_trials(slots * 0 + UNDECIDED, slots, slots[0] * 0)
        summary = scorer.summary(status, notes)
        add_troubles(summary, sorted(changes, key=astuple))
        experiment, lives = self._experiment, self.counts.as_counters()
        add_counts(
            summary,
            lives,
            experiment.scheme.facts,
            experiment.wiring.links,
            experiment.faults,
            scorer.longest,
        )
        return summary

    def outputs(self, workers: int | None = None) -> Iterator[SimulationOutput]:
        if self._experiment.rows is not None:
            return self._replay()
        return in_order(self._block, self._trial_blocks(), workers, self._experiment.is_interpreted)

    def _trial_blocks(self) -> Iterator[Ints]:
        size, first, end = block_size(self._experiment), 1, self._scenario.trials + 1
        while first < end:
            # A trace holds every slot, so many traced trials go in smaller blocks.
            count = max(1, size // 64) if first + size // 64 <= self._tracing.trials else size
            yield np.arange(first, min(first + count, end))
            first += count

    def _runner(self, trials: Ints) -> BlockRunner:
        experiment, seed = self._experiment, self._scenario.seed
        sampler = Sampler(self._sensors, experiment.faults, seed, trials)
        network = start_network(experiment, seed, trials)
        return BlockRunner(experiment, self._thresholds, network, sampler, trials)

    def _block(self, trials: Ints) -> TrialBlock:
        runner, h1_from = self._runner(trials), self._scenario.h1_from
        while not runner.finished:
            checkpoint()
            hypothesis = int(runner.slot + 1 >= h1_from)
            runner.step(hypothesis, self._scenario.test.max_slots, self._tracing)
        return runner.block

    def _replay(self) -> Iterator[SimulationOutput]:
        """Each trial starts where the last one ended, so they run one by one."""
        scenario, rows = self._scenario, self._experiment.rows
        tables = replayed(scenario, self._experiment.graph.ids)
        cursors = [(Cursor(recording), nodes) for recording, nodes in tables]
        trial, offset = 1, 0
        pending: list[SimulationOutput] = []
        on_alarm = pending.append if scenario.is_monitor else None
        watch = NetworkWatch(self._sensors, float(scenario.clock.period), pending.append)
        while has_trial(scenario, rows, trial, offset):
            runner, limit = self._runner(np.array([trial])), slot_limit(scenario, rows, offset)[0]
            while not runner.finished:
                recorded = _read_row(cursors, offset + runner.slot + 1, pending)
                hypothesis = int(runner.slot + 1 >= scenario.h1_from)
                taken = runner.step(hypothesis, limit, self._tracing, recorded, on_alarm)
                watch.add(offset + runner.slot, *taken)
                yield from (*pending, *runner.block.trace)
                del pending[:], runner.block.trace[:]
            runner.block.offsets += offset
            yield runner.block
            trial, offset = trial + 1, offset + max(1, int(runner.block.slots.max()))


def _read_row(
    cursors: list[tuple[Cursor, list[int]]], row: int, labels: list[SimulationOutput]
) -> dict[int, float]:
    """Each replaying node's reading. Any changes of label are added to `labels`."""
    readings: dict[int, float] = {}
    for cursor, nodes in cursors:
        readings.update(zip(nodes, cursor.row(row).readings, strict=True))
        labels += [LabelChange(nodes[0], *change) for change in cursor.take_label_changes()]
    return readings
