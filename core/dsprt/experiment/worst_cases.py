"""Which sensors to take as faulty, in working out the most that test.tolerate can cost."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from dsprt.common.arrays import Floats
from dsprt.experiment.experiment import Experiment
from dsprt.limits import MAX_LLR
from dsprt.network.faults.fault import absences
from dsprt.pipeline.rules import H1

MAX_CASES = 12


def worst_cases(experiment: Experiment, towards: int) -> list[Experiment]:
    """Copies in which `tolerate` sensors give endless evidence for the hypothesis `towards`.

    Each node meets each mix of models among its faulty sensors in one of the copies. The list is
    empty if that takes more than MAX_CASES. Without `tolerate`, or for an experiment that is one
    case already, it holds the experiment itself.
    """
    if not experiment.tolerate or experiment.false_llrs is not None:
        return [experiment]
    size = len(experiment.graph)
    choices = [list(islice(_choices(experiment, node), MAX_CASES + 1)) for node in range(size)]
    count = max(map(len, choices))
    if count > MAX_CASES:
        return []
    cases = []
    for number in range(count):
        false_llrs = np.zeros((size, size))
        for node, own in enumerate(choices):
            false_llrs[node, own[number % len(own)]] = MAX_LLR if towards == H1 else -MAX_LLR
        cases.append(replace(experiment, false_llrs=false_llrs))
    return cases


def margins(experiment: Experiment) -> Floats:
    """What test.tolerate adds to each node's Wald thresholds: ln C(K - f, f).

    The trimmed sum is largest if the f faulty sensors are at infinity. It then leaves out the f
    smallest of the K - f honest totals, so it is the largest of C(K - f, f) sums of honest LLRs.
    Wald's bound holds for each of those.
    """
    tolerate = experiment.tolerate
    if not tolerate:
        return np.zeros(len(experiment.graph))
    counted = np.isfinite(experiment.lags).sum(axis=1).tolist()
    return np.array([math.log(math.comb(size - tolerate, tolerate)) for size in counted])


def _choices(experiment: Experiment, node: int) -> Iterator[list[int]]:
    """Of sensors with one model, it takes the most useful: the nearest that never stop."""
    lags = experiment.lags[node].tolist()
    counted = [sensor for sensor, lag in enumerate(lags) if math.isfinite(lag)]
    counted.sort(key=lambda sensor: (bool(absences(experiment.faults, sensor)), lags[sensor]))
    by_model: dict[object, list[int]] = {}
    for sensor in counted:
        by_model.setdefault(experiment.models[sensor], []).append(sensor)
    return _mixes(list(by_model.values()), experiment.tolerate)


def _mixes(groups: list[list[int]], count: int) -> Iterator[list[int]]:
    """Each way to take `count` sensors from the fronts of the groups.

    >>> list(_mixes([[0, 1, 2], [3]], 2))
    [[0, 3], [0, 1]]
    """
    if not count:
        yield []
    elif sum(map(len, groups)) >= count:
        for place, group in enumerate(groups):
            for taken in range(1, min(count, len(group)) + 1):
                for others in _mixes(groups[place + 1 :], count - taken):
                    yield group[:taken] + others
