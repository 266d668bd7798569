"""Run trials back to back on a recording, slot by slot, with any scheme, model and faults."""

from collections.abc import Callable

import numpy as np

from dsprt.common.arrays import Bools, Floats, Ints
from dsprt.experiment.plan import Tracing
from dsprt.experiment.preparation import Experiment
from dsprt.sensing.conversion import USUAL
from dsprt.simulation.block import Alarms, BlockRunner, TracedSlot, TrialBlock
from dsprt.simulation.rows import AWAY, RowBlock
from dsprt.trials.trial_end import has_trial, slot_limit


class SlotTrials:
    def __init__(
        self,
        experiment: Experiment,
        tracing: Tracing,
        start: Callable[[Ints], BlockRunner],
        replaying: list[int],
    ) -> None:
        self._scenario, self._rows, self._tracing = experiment.scenario, experiment.rows, tracing
        self._start, self._replaying = start, replaying
        self._trial, self._offset, self._runner = 1, 0, start(np.array([1]))
        self._outputs: list[TracedSlot | TrialBlock] = []

    @property
    def are_over(self) -> bool:
        return self._runner.finished

    def add(self, first: int, recorded: Floats) -> tuple[RowBlock, Floats, Bools]:
        """The rows that were used, as the nodes got them, with the levels and the alarms."""
        readings, llrs, levels = np.zeros((3, *recorded.shape))
        kinds, alarms = np.full(recorded.shape, USUAL), np.zeros(recorded.shape, dtype=bool)
        by_row, scenario, row = recorded[self._replaying].T.tolist(), self._scenario, 0
        # A trial whose last open node goes down ends before that slot, so its row is used again.
        while not self.are_over and (row := self._offset + self._runner.slot + 1 - first) < len(
            by_row
        ):
            runner, raised = self._runner, list[Alarms]()
            taken, away = runner.step(
                int(runner.slot + 1 >= scenario.h1_from),
                slot_limit(scenario, self._rows, self._offset)[0],
                self._tracing,
                dict(zip(self._replaying, by_row[row], strict=True)),
                raised.append if scenario.is_monitor else None,
            )
            readings[:, row], llrs[:, row] = taken.values[:, 0], taken.llrs[:, 0]
            kinds[:, row] = USUAL if taken.kinds is None else taken.kinds[:, 0]
            levels[:, row] = (runner.block.statistics if runner.finished else runner.level)[:, 0]
            if away:
                kinds[away, row], llrs[away, row] = AWAY, 0.0
            if raised:
                alarms[raised[0].nodes, row] = True
            self._outputs += runner.block.trace
            runner.block.trace.clear()
            if runner.finished:
                self._end_trial(runner.block)
        used = row + self.are_over
        return (
            RowBlock(first, readings, llrs, kinds).until(used),
            levels[:, :used],
            alarms[:, :used],
        )

    def take_outputs(self) -> list[TracedSlot | TrialBlock]:
        outputs, self._outputs = self._outputs, []
        return outputs

    def _end_trial(self, block: TrialBlock) -> None:
        block.offsets += self._offset
        self._outputs.append(block)
        self._trial, self._offset = self._trial + 1, self._offset + max(1, int(block.slots.max()))
        if has_trial(self._scenario, self._rows, self._trial, self._offset):
            self._runner = self._start(np.array([self._trial]))
