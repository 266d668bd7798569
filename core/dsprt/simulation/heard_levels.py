"""Which of the levels that learned models tell their neighbours arrive, in a replayed trial."""

from dsprt.common.arrays import Bools, Ints
from dsprt.experiment.experiment import Experiment
from dsprt.network.faults.links import LinkFaults
from dsprt.pipeline.pacing import deadline_s


class HeardLevels:
    """A level goes with the first sub-round's message, and must be there by its deadline."""

    def __init__(self, experiment: Experiment, arcs: tuple[Ints, Ints], trial: int) -> None:
        self._senders, self._receivers = arcs
        self._q = experiment.wiring.q
        period_s = float(experiment.scenario.clock.period)
        self._due_s = deadline_s(period_s, self._q, slot=1, sub_round=1)
        # Losses can be drawn for many slots at once, and delays only slot by slot.
        numbered = list(enumerate(experiment.faults))
        delays = [(number, fault) for number, fault in numbered if fault.kind == "delay"]
        others = [(number, fault) for number, fault in numbered if fault.kind != "delay"]
        self._delays = LinkFaults(delays, experiment.scenario.seed, self._q, arcs, [trial])
        self._losses = LinkFaults(others, experiment.scenario.seed, self._q, arcs, [trial])

    def in_slots(self, slots: Ints, is_away: Bools) -> Bools:
        """[arc, slot], for consecutive slots. `is_away` is [node, slot]."""
        is_heard: Bools = ~(is_away[self._senders] | is_away[self._receivers])
        if self._losses:
            dropped, _ = self._losses.losses(int(slots[0]), len(slots))
            is_heard &= ~dropped[:, :: self._q]
        if self._delays:
            for place, slot in enumerate(slots.tolist()):
                is_heard[:, place] &= self._delays.effects(slot, 1).delay_s[:, 0] <= self._due_s
        return is_heard
