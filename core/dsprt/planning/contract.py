"""Checks that a plug-in keeps the promises on which runs rely. Its author can run them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dsprt.common import streams
from dsprt.common.arrays import Floats
from dsprt.errors import InputError, PluginError
from dsprt.experiment.experiment import Experiment
from dsprt.network.faults.fault import Fault
from dsprt.pipeline.models import Hypotheses, TwoLaws
from dsprt.pipeline.models.gaussian import Gaussian
from dsprt.pipeline.rules import H0, H1
from dsprt.pipeline.sensing.conversion import Converter, Sensing
from dsprt.pipeline.sensing.sampler import SyntheticSource, sample_keys
from dsprt.simulation.setup import start_network, start_sampler

_SLOTS = 30
"""The length of each check's trials."""
_LLR_PER_SLOT = 0.25
"""What the sensors of a scheme's checks give together, on average."""
_TRIALS_FOR_DRIFT = 40
"""For the sign of the mean statistic."""
_TRIALS_FOR_BOUND = 300
_BOUND_HEIGHT = 2
"""Wald's bound is checked at a height that is low enough for so few trials to reach."""
_BOUND_ERRORS = 4
"""It fails only if it is passed by so many standard errors, so that chance does not fail it."""
_MANY_TRIALS = 1600
_TRIALS_LEFT = _MANY_TRIALS // 4
"""Enough for the simulator to narrow an ArrayScheme's arrays, once all but these have ended."""
_ROUNDING = 1e-12
"""NumPy may round differently in a long array and in a short one."""

_SHARED_STATE = (
    "Keep all state in the object, not in its class or module, and take random numbers only from "
    "self.node.random in a scheme, or from draw's argument in a model."
)
_ACROSS_TRIALS = " In an ArrayScheme, never reduce over the trials, as np.mean and np.max do."
_OTHER_STATE = "Keep each trial's state in arrays that are the object's attributes, or inside them."

Check = tuple[str, Callable[[], str]]
"""What should hold, and a function that returns what is wrong, if anything is."""


def check_plugins(experiment: Experiment) -> Iterator[str]:
    """Yields a sentence for each check that passes. Raises PluginError at the first that fails."""
    scenario = experiment.scenario
    if not experiment.plugins.digests:
        raise InputError("The scenario names no plug-in, so there is nothing to check.")
    families = (scenario.sensor(name).model.family for name in experiment.graph.ids)
    checks = [
        (family, check)
        for family, model in dict.fromkeys(zip(families, experiment.models, strict=True))
        if family in experiment.plugins.digests
        for check in _model_checks(model)
    ]
    if scenario.test.scheme in experiment.plugins.digests:
        checks += [(scenario.test.scheme, check) for check in _scheme_checks(experiment)]
    for name, (promise, find_problem) in checks:
        try:
            problem = find_problem()
        except PluginError as error:
            raise PluginError(f'{error} That was in the check "{promise}".') from error
        if problem:
            raise PluginError(f'Plug-in {name} fails the check "{promise}". {problem}')
        yield f"{name} {promise}."


def _model_checks(model: Hypotheses) -> Iterator[Check]:
    def drawn(trials: list[int]) -> Floats:
        keys = sample_keys(0, [0], trials)[0]
        if not model.has_law:
            return np.abs(streams.normal(streams.bits(keys, np.arange(_SLOTS)[:, None])))
        source = SyntheticSource(model, keys)
        return np.array([source.draw(slot, H1) for slot in range(1, _SLOTS + 1)])

    def llrs(readings: Floats) -> Floats:
        converter = Converter(Sensing(model))
        return np.array([converter.many(slot)[0] for slot in readings])

    def is_alike(readings: Floats) -> str:
        apart = np.hstack([llrs(readings[:, [trial]]) for trial in range(readings.shape[1])])
        is_close = np.allclose(llrs(readings), apart, rtol=_ROUNDING, atol=_ROUNDING)
        return "" if is_close else _SHARED_STATE

    def draws_alike() -> str:
        return "" if np.allclose(drawn([1, 2, 3])[:, 1:2], drawn([2])) else _SHARED_STATE

    def with_odd_ones(*values: float) -> Floats:
        """In every other slot of the first trial, after three usual ones."""
        readings = drawn([1, 2, 3])
        readings[3 : 3 + 2 * len(values) : 2, 0] = values
        return readings

    if model.has_law:
        yield "draws the same readings for one trial as for many", draws_alike
        yield "gives the LLRs of the readings that it draws", lambda: " ".join(model.warnings())
    yield "gives the same LLRs for one trial as for many", lambda: is_alike(drawn([1, 2, 3]))
    yield "carries on after missing readings", lambda: is_alike(with_odd_ones(np.nan, np.nan))
    yield "carries on after extreme readings", lambda: is_alike(with_odd_ones(0, -1, 1e30, -1e30))


def _scheme_checks(experiment: Experiment) -> Iterator[Check]:
    """On the scenario's network, with Gaussian sensors."""
    size = len(experiment.graph)
    shift = math.sqrt(2 * _LLR_PER_SLOT / size)
    models: list[Hypotheses] = [TwoLaws(Gaussian(0.0), Gaussian(shift))] * size
    own_links = [fault for fault in experiment.faults if fault.is_of_network]
    fault_free = replace(experiment, models=models, faults=own_links)
    trouble = _troubles(size)
    losses = trouble["lost messages"]
    lossy = fault_free.with_faults(losses + own_links)

    def is_alike() -> str:
        together, alone = _paths(fault_free, H1, [1, 2, 3]), _paths(fault_free, H1, [2])
        return "" if _is_close(together[..., 1:2], alone) else _SHARED_STATE + _ACROSS_TRIALS

    def is_alike_as_trials_end() -> str:
        trials = list(range(_MANY_TRIALS))
        whole, ending = _paths(lossy, H1, trials), _paths(lossy, H1, trials, _TRIALS_LEFT)
        return "" if _is_close(whole[..., -_TRIALS_LEFT:], ending) else _OTHER_STATE

    def is_alike_live() -> str:
        live = replace(lossy, scheme=replace(lossy.scheme, on_arrays=None))
        simulated, in_nodes = _paths(lossy, H1, [1, 2, 3]), _paths(live, H1, [1, 2, 3])
        return "" if _is_close(simulated, in_nodes) else _SHARED_STATE + _ACROSS_TRIALS

    def follows(faults: list[Fault]) -> str:
        faulty = fault_free.with_faults(faults + own_links)
        under = [_paths(faulty, truth, list(range(_TRIALS_FOR_DRIFT))) for truth in (H0, H1)]
        low, high = (float(paths[-1].mean()) for paths in under)
        return "" if low < 0 < high else f"It averaged {low:.3g} under h0, and {high:.3g} under h1."

    def keeps_bound(faults: list[Fault]) -> str:
        """Wald's bound says that a statistic ever reaches b in at most exp(-b) of h0's trials."""
        faulty = fault_free.with_faults(faults + own_links)
        highest = _paths(faulty, H0, list(range(_TRIALS_FOR_BOUND))).max(axis=0)
        rate = float((highest >= _BOUND_HEIGHT).mean(axis=1).max())
        bound = math.exp(-_BOUND_HEIGHT)
        if rate <= bound + _BOUND_ERRORS * math.sqrt(bound / _TRIALS_FOR_BOUND):
            return ""
        return (
            f"A node reached {_BOUND_HEIGHT} in {rate:.0%} of the trials, and the bound is "
            f"{bound:.0%}. Set wald_bound_holds = False."
        )

    yield "gives the same statistics for one trial as for many", is_alike
    if experiment.scheme.on_arrays:
        yield "gives the same statistics in a live node", is_alike_live
        yield "gives the same statistics when other trials have ended", is_alike_as_trials_end
    yield "has a statistic that rises under h1 and falls under h0", partial(follows, [])
    for what, faults in trouble.items():
        yield f"still follows the evidence with {what}", partial(follows, faults)
    if experiment.scheme.facts.wald_bound_holds:
        yield "keeps Wald's bound", partial(keeps_bound, [])
        yield "keeps Wald's bound with lost messages", partial(keeps_bound, losses)


def _troubles(size: int) -> dict[str, list[Fault]]:
    """The faults that a scheme must get over, by the words for them."""
    last_node = [size - 1] if size > 1 else []
    first_two = [0, 1] if size > 1 else [0]
    return {
        "lost messages": [Fault("loss", rate=0.4), Fault("cut", 5, 9)],
        "a pause": [Fault("pause", 1, 6, nodes=[0]), Fault("pause", 4, 12, nodes=last_node)],
        "restarts": [Fault("crash", 3, 4, nodes=[0]), Fault("crash", 9, 12, nodes=first_two)],
    }


def _is_close(one: Floats, other: Floats) -> bool:
    return bool(np.abs(one - other).max() <= _ROUNDING * np.abs(one).max())


def _paths(
    experiment: Experiment, truth: int, trials: list[int], kept: int | None = None
) -> Floats:
    """The statistics, as [slot, node, trial]. All but the last `kept` trials end early."""
    numbers = np.array(trials)
    sampler = start_sampler(experiment, 0, numbers)
    network = start_network(experiment, 0, numbers)
    shown = kept or len(trials)
    paths = []
    for slot in range(1, _SLOTS + 1):
        statistics = network.step(sampler.llrs(slot, truth), slot)
        paths.append(statistics[:, -shown:])
        if kept and slot == _SLOTS // 3:
            sampler.keep(np.arange(len(trials))[-kept:])
            network.keep(np.arange(len(trials))[-kept:])
    return np.array(paths)
