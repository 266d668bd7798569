"""Every node's statistic in a block of trials, slot by slot."""

from collections.abc import Sequence

import numpy as np

from dsprt import streams
from dsprt.arrays import Floats, Ints
from dsprt.experiment import Experiment
from dsprt.models import Distribution, Model, alike
from dsprt.schemes import Stepper
from dsprt.simulation.faulty import FaultyNetwork

_CELLS_PER_BLOCK = 2**16
"""Small enough to stay in a core's cache, large enough to hide the interpreter."""
_MAX_CELLS_PER_BLOCK = 2**24


def block_size(experiment: Experiment) -> int:
    """How many trials to simulate at once. It depends on nothing but the experiment."""
    size = len(experiment.graph)
    cells = experiment.scheme.cells(experiment.wiring.links) if experiment.faults else size
    in_flight = 1 + sum(
        round((fault.time_s + fault.jitter_s) / float(experiment.scenario.clock.period))
        for fault in experiment.faults
        if fault.kind == "delay"
    )
    most = _MAX_CELLS_PER_BLOCK // (cells * in_flight * experiment.wiring.q)
    return max(1, min(_CELLS_PER_BLOCK // size, most))


def start_network(experiment: Experiment, seed: int, trials: Ints) -> Stepper:
    if experiment.faults:
        return FaultyNetwork(experiment, seed, trials)
    return experiment.flawless(len(trials))


class Sampler:
    """Synthetic LLRs: the very ones that live nodes draw."""

    def __init__(
        self,
        models: Sequence[Model],
        laws: Sequence[tuple[Distribution, Distribution] | None],
        seed: int,
        trials: Ints,
    ) -> None:
        """`laws` are what each node draws from under h0 and h1, or None if it draws nothing."""
        self._keys = streams.keys(seed, streams.SAMPLES, np.arange(len(models)), trials)
        self._groups = alike(zip(models, laws, strict=True))

    @classmethod
    def faithful(cls, models: Sequence[Model], seed: int, trials: Ints) -> "Sampler":
        """Sensors that behave exactly as their models say."""
        return cls(models, [(model.h0, model.h1) for model in models], seed, trials)

    def llrs(self, slot: int, hypothesis: int) -> Floats:
        bits = streams.bits(self._keys, slot)
        result = np.zeros(bits.shape)
        for (model, laws), nodes in self._groups:
            if laws:
                drawn = model.h0.llr(model.h1, laws[hypothesis].draw(bits[nodes]))
                result[nodes] = drawn if model.weight == 1 else model.weight * drawn
        return result

    def keep(self, trials: Ints) -> None:
        self._keys = self._keys.take(trials, axis=1)
