"""A whole simulated run, as a stream of records."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from msgspec.structs import astuple

from dsprt.common.arrays import Floats, Ints
from dsprt.common.parallel import checkpoint, in_order
from dsprt.errors import InputError
from dsprt.experiment.experiment import Experiment
from dsprt.experiment.llr_bound import llr_bound
from dsprt.experiment.plan import TRACE_NONE, Tracing
from dsprt.outputs.health.spells import add_troubles
from dsprt.outputs.incidents.joining import INCIDENTS_LISTED, IncidentJoiner
from dsprt.outputs.results.counts import add_counts, add_traffic
from dsprt.outputs.results.scoring import Scorer
from dsprt.outputs.results.summary import Status, Summary
from dsprt.outputs.results.truth import LabelChange
from dsprt.outputs.wire.records import HealthChange, NodeIncident
from dsprt.pipeline.rules import H0, H1, UNDECIDED
from dsprt.pipeline.sensing.conversion import Sensing
from dsprt.pipeline.sensing.sampler import Sampler
from dsprt.simulation.block import Alarms, BlockRunner, TrialBlock
from dsprt.simulation.counting import Counts
from dsprt.simulation.hold import hold_slots
from dsprt.simulation.replay import Replay, SimulationOutput
from dsprt.simulation.setup import block_size, start_network
from dsprt.simulation.traffic import is_counted_by_message, traffic_until

_TRACED_BLOCK_DIVISOR = 64
"""A trace holds every slot, so many traced trials go in blocks that are so many times smaller."""


def check_simulable(experiment: Experiment) -> None:
    scenario = experiment.scenario
    for name in experiment.graph.ids:
        source = scenario.sensor(name).source
        if source.is_real:
            raise InputError(
                f"Node {name!r} reads a {source.kind} source, which cannot be simulated. Set its "
                'source.kind to "synthetic" or "replay", or use `dsprt run`, and then --replay.'
            )
    if not scenario.trials and experiment.rows is None:
        advice = "Set trials to 1 or more."
        if scenario.learns:
            advice = "The learned model is only for a monitor, so replay one, or use `dsprt run`."
        raise InputError(f"trials = 0 would never end without a recording. {advice}")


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
        bound = llr_bound(experiment, *thresholds)
        sources = [self._scenario.sensor(name).source for name in experiment.graph.ids]
        period_s = self._scenario.row_period_s or 1.0
        self._sensors = [
            Sensing(model, drawn_from, source.valid, bound, source.stands_s / period_s)
            for source, model, drawn_from in zip(
                sources, experiment.models, experiment.drawn_from, strict=True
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
        alarmed = 0
        changes: list[HealthChange] = []
        incidents: list[NodeIncident] = []
        try:
            for output in self.outputs(workers):
                if observe:
                    observe(output)
                if isinstance(output, TrialBlock):
                    scorer.add_trials(output.decisions, output.slots, output.offsets)
                    self.counts.merge(output.counts)
                    self._add_traffic(output.slots)
                    alarmed = 0
                elif isinstance(output, Alarms):
                    alarmed = int(output.slots[-1])
                    scorer.add_alarms(output.nodes, output.slots)
                elif isinstance(output, LabelChange):
                    scorer.truth.add(output)
                elif isinstance(output, HealthChange):
                    changes.append(output)
                elif isinstance(output, NodeIncident):
                    incidents.append(output)
        except KeyboardInterrupt:
            status = "interrupted"
            if alarmed:  # A monitor's one trial has lasted at least until its last alarm.
                slots = np.full((len(self._sensors), 1), alarmed)
                offsets = np.zeros(1, dtype=np.int64)
                scorer.add_trials(np.full_like(slots, UNDECIDED), slots, offsets)
                self._add_traffic(slots)
        summary = scorer.summary(status, notes)
        add_troubles(summary, sorted(changes, key=astuple))
        if self._scenario.is_monitor:
            parts = sorted(incidents, key=lambda part: (part.raised, part.node))
            joiner = IncidentJoiner(self._experiment.graph.ids, hold, 0.0)
            latest = deque(joiner.join(parts, scorer.longest), maxlen=INCIDENTS_LISTED)
            summary.incidents = list(latest)
        experiment = self._experiment
        lives = self.counts.as_counters()
        add_counts(
            summary,
            lives,
            experiment.scheme.facts,
            experiment.wiring.links,
            experiment.faults,
            scorer.longest,
        )
        add_traffic(summary, lives, summary.trials)
        return summary

    def _add_traffic(self, slots: Ints) -> None:
        if not is_counted_by_message(self._experiment):
            self.counts.add_traffic(*traffic_until(self._experiment, slots))

    def outputs(self, workers: int | None = None) -> Iterator[SimulationOutput]:
        if self._experiment.rows is not None:
            replay = Replay(
                self._experiment, self._thresholds, self._sensors, self._tracing, self.counts
            )
            return replay.outputs()
        return in_order(self._block, self._trial_blocks(), workers, self._experiment.is_interpreted)

    def _trial_blocks(self) -> Iterator[Ints]:
        size = block_size(self._experiment)
        traced_size = size // _TRACED_BLOCK_DIVISOR
        first, end = 1, self._scenario.trials + 1
        while first < end:
            count = max(1, traced_size) if first + traced_size <= self._tracing.trials else size
            yield np.arange(first, min(first + count, end))
            first += count

    def _block(self, trials: Ints) -> TrialBlock:
        experiment = self._experiment
        seed = self._scenario.seed
        h1_from = self._scenario.h1_from
        sampler = Sampler(self._sensors, experiment.faults, seed, trials)
        network = start_network(experiment, seed, trials)
        runner = BlockRunner(experiment, self._thresholds, network, sampler, trials)
        while not runner.finished:
            checkpoint()
            hypothesis = H1 if runner.slot + 1 >= h1_from else H0
            runner.step(hypothesis, self._scenario.test.max_slots, self._tracing)
        return runner.block
