"""Choose one sensor's model family by cross-validation.

Each state's readings are cut into contiguous folds, and each fold is held out in turn. The range of
the readings is cut into narrow intervals, called cells, and a family is scored by the probability
that it gives to each held-out reading's cell. That makes discrete laws, densities and histograms
comparable.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dsprt.common.arrays import Floats, Ints
from dsprt.inputs.scenario import ModelSpec
from dsprt.pipeline.sensing.conversion import Converter, Sensing
from dsprt_lab.fitting.dynamics import LEAST_SPREAD, rounded
from dsprt_lab.fitting.spells import FOLDS, LEAST_READINGS

_CELLS = 64
"""Families are scored on about this many cells: several for each bin of the finest histogram."""
_BINS = (4, 8, 16)
"""The sizes of histogram that are tried."""
_COMPLEXITY_COST = 2
"""What each step down a list of candidates, simplest first, costs in log-likelihood. Without it,
a more complex one would win by chance half the time.
"""
_MAX_POISSON_COUNT = 10_000
"""Scoring a Poisson law takes a term for each count, so it is not tried on larger ones."""
_MIN_STANDARD_ERRORS = 2.0
"""By how many standard errors a histogram must beat the best parametric family to be chosen, and
the mean LLR under h1 must exceed that under h0 for a sensor to be used.
"""
_LEAST_CHANCE = 1e-9
"""No cell counts as less likely, so that one stray reading cannot make a score infinite."""
_LEAST_SPREAD_SHARE = 1e-3
"""A fitted law is at least this share as wide as the narrowest state that varies at all."""

Parameters = dict[str, Any]
Folds = list[list[Ints]]
"""For each state and fold, the places of its readings."""
RELAY_ONLY = ModelSpec(family="histogram", h0={"edges": [], "p": [1]}, h1={"p": [1]})


class SensorFit(NamedTuple):
    spec: ModelSpec
    held_out: tuple[Floats, Floats]
    """Under each hypothesis, every reading's LLR by the model that was fitted without it."""
    problem: str = ""


class _Candidate(NamedTuple):
    family: str
    fit: Callable[[Floats], Parameters]
    below: Callable[[Parameters, Floats], Floats]
    """The chance of a reading below each of the cells' edges."""


def fit_sensor(h0: Floats, h1: Floats, fold_of: Sequence[Ints], is_shifted: bool) -> SensorFit:
    """Choose and fit one sensor's model, from its readings under each hypothesis.

    If h1 `is_shifted`, it was made by adding a constant to h0, and may hold values that the sensor
    cannot give. Only a Gaussian is then fitted, since a histogram would learn to tell the states
    apart by their last digit.
    """
    states = (h0, h1)
    nothing = (np.zeros(len(h0)), np.zeros(len(h1)))
    known = [readings[~np.isnan(readings)] for readings in states]
    if min(map(len, known)) < LEAST_READINGS:
        return SensorFit(RELAY_ONLY, nothing, "has too few readings in one of the states")
    values = np.unique(np.concatenate(known))
    if not np.ptp(known[0] if is_shifted else values):
        return SensorFit(RELAY_ONLY, nothing, f"is constant at {known[0][0]:g}")
    folds = list(map(_own_folds, states, fold_of))
    chosen = _gaussian(known, values) if is_shifted else _likeliest(known, folds, values)
    held_out = _held_out_llrs(chosen, states, folds)
    if not tells_apart(held_out):
        return SensorFit(RELAY_ONLY, nothing, "does not tell the states apart on held-out rows")
    return SensorFit(_spec(chosen, known), held_out)


def _likeliest(known: list[Floats], folds: Folds, values: Floats) -> _Candidate:
    cells = _edges(known, values, _CELLS)
    law, law_scores = _best(_laws(known, values), known, folds, cells)
    histograms = [_histogram(known, values, cells, bins) for bins in _BINS]
    histogram, histogram_scores = _best(histograms, known, folds, cells)
    # The cells' edges were chosen from all the readings, including the held-out ones. That favours
    # a histogram by about 1 in log-likelihood for each cell, which is subtracted here.
    gain = histogram_scores - law_scores - len(cells) / len(law_scores)
    is_clear = gain.mean() > _MIN_STANDARD_ERRORS * gain.std() / math.sqrt(len(gain))
    return histogram if is_clear else law


def tells_apart(held_out: tuple[Floats, Floats]) -> bool:
    h0, h1 = held_out
    standard_error = math.sqrt(h0.var() / len(h0) + h1.var() / len(h1))
    return bool(h1.mean() - h0.mean() > _MIN_STANDARD_ERRORS * standard_error)


def _own_folds(readings: Floats, fold_of: Ints) -> list[Ints]:
    """Places among the readings that are present. If those all lie together, it cuts them anew."""
    fold_of = fold_of[~np.isnan(readings)]
    if np.bincount(fold_of).max() > len(fold_of) / 2:
        return np.array_split(np.arange(len(fold_of)), FOLDS)
    return [np.flatnonzero(fold_of == fold) for fold in range(FOLDS)]


def _spec(candidate: _Candidate, known: list[Floats]) -> ModelSpec:
    h0, h1 = map(candidate.fit, known)
    h1.pop("edges", None)
    return ModelSpec(family=candidate.family, h0=h0, h1=h1)


def _best(
    candidates: list[_Candidate], known: list[Floats], folds: Folds, cells: Floats
) -> tuple[_Candidate, Floats]:
    """The likeliest candidate, with each held-out reading's log-likelihood under it."""
    scored = []
    for candidate in candidates:
        scores = []
        for readings, own_folds in zip(known, folds, strict=True):
            for fold in own_folds:
                below = candidate.below(candidate.fit(np.delete(readings, fold)), cells)
                chances = np.diff(below, prepend=0.0, append=1.0).clip(min=_LEAST_CHANCE)
                scores.append(np.log(chances[np.searchsorted(cells, readings[fold], side="right")]))
        scored.append((candidate, np.concatenate(scores)))
    return max(
        scored, key=lambda pair: pair[1].sum() - _COMPLEXITY_COST * candidates.index(pair[0])
    )


def _held_out_llrs(
    candidate: _Candidate, states: tuple[Floats, Floats], folds: Folds
) -> tuple[Floats, Floats]:
    llrs = np.zeros(len(states[0])), np.zeros(len(states[1]))
    present = [np.flatnonzero(~np.isnan(readings)) for readings in states]
    for held in zip(*folds, strict=True):
        parts = list(zip(states, present, held, strict=True))
        others = [readings[np.delete(rows, fold)] for readings, rows, fold in parts]
        model = _spec(candidate, others).build()
        for out, (readings, rows, fold) in zip(llrs, parts, strict=True):
            out[rows[fold]] = Converter(Sensing(model)).many(readings[rows[fold]])[0]
    return llrs


def _edges(known: list[Floats], values: Floats, count: int) -> Floats:
    """The edges of about `count` cells that are equally likely, averaged over the two states.

    Each edge lies halfway between two values that were seen.
    """
    if len(values) <= count:
        return (values[:-1] + values[1:]) / 2
    below = sum(
        np.searchsorted(np.sort(state), values, side="right") / len(state) for state in known
    )
    after = np.unique(
        np.searchsorted(below / 2, np.arange(1, count) / count).clip(max=len(values) - 2)
    )
    edges: Floats = (values[after] + values[after + 1]) / 2
    return edges


def _laws(known: list[Floats], values: Floats) -> list[_Candidate]:
    """The parametric families whose support holds every reading, simplest first."""
    if set(values) <= {0.0, 1.0}:
        return [
            _Candidate("bernoulli", _fit_bernoulli, lambda law, edges: np.full(1, 1 - law["p"]))
        ]
    least = _least_spread(known, values)

    def laplace(readings: Floats) -> Parameters:
        middle = np.median(readings)
        scale = max(np.abs(readings - middle).mean(), least)
        return {"mean": rounded(middle, scale), "scale": rounded(scale, scale)}

    def exponential(readings: Floats) -> Parameters:
        rate = 1 / max(float(readings.mean()), least)
        return {"rate": rounded(rate, rate)}

    laws = [_gaussian(known, values), _Candidate("laplace", laplace, _laplace_below)]
    if values[0] >= 0 and np.all(values % 1 == 0) and values[-1] <= _MAX_POISSON_COUNT:
        laws.insert(0, _Candidate("poisson", _fit_poisson, _poisson_below))
    elif values[0] >= 0:
        laws.insert(0, _Candidate("exponential", exponential, _exponential_below))
    return laws


def _least_spread(known: list[Floats], values: Floats) -> float:
    """The smallest spread that a fitted law may have, chiefly half the sensor's smallest step.

    Without it, a state whose readings are all equal would give infinite LLRs.
    """
    spread = min(np.ptp(values), *(state.std() or np.inf for state in known))
    return float(max(np.diff(values).min() / 2, _LEAST_SPREAD_SHARE * spread, LEAST_SPREAD))


def _gaussian(known: list[Floats], values: Floats) -> _Candidate:
    least = _least_spread(known, values)

    def fit(readings: Floats) -> Parameters:
        sd = max(float(readings.std(ddof=1)), least)
        return {"mean": rounded(readings.mean(), sd), "sd": rounded(sd, sd)}

    return _Candidate("gaussian", fit, _gaussian_below)


def _fit_bernoulli(readings: Floats) -> Parameters:
    p = (float(readings.sum()) + 1) / (len(readings) + 2)
    return {"p": rounded(p, min(p, 1 - p))}


def _fit_poisson(readings: Floats) -> Parameters:
    rate = (float(readings.sum()) + 1) / len(readings)
    return {"rate": rounded(rate, min(rate, math.sqrt(rate)))}


def _gaussian_below(law: Parameters, edges: Floats) -> Floats:
    return np.array([math.erfc((law["mean"] - x) / law["sd"] / math.sqrt(2)) / 2 for x in edges])


def _laplace_below(law: Parameters, edges: Floats) -> Floats:
    z = (edges - law["mean"]) / law["scale"]
    below: Floats = (1 - np.sign(z) * np.expm1(-np.abs(z))) / 2
    return below


def _exponential_below(law: Parameters, edges: Floats) -> Floats:
    below: Floats = -np.expm1(-law["rate"] * edges)
    return below


def _poisson_below(law: Parameters, edges: Floats) -> Floats:
    log_mass = np.cumsum(np.append(-law["rate"], np.log(law["rate"] / np.arange(1, edges[-1] + 1))))
    below: Floats = np.cumsum(np.exp(log_mass))[np.ceil(edges).astype(int) - 1]
    return below


def _counts(readings: Floats, edges: Floats) -> Ints:
    return np.bincount(np.searchsorted(edges, readings, side="right"), minlength=len(edges) + 1)


def _histogram(known: list[Floats], values: Floats, cells: Floats, bins: int) -> _Candidate:
    """A histogram whose bins each consist of consecutive cells.

    To score it on cells, a bin's probability is divided among them alike for both states.
    """
    shares = sum(_counts(state, cells) / len(state) for state in known)
    coarse = _edges(known, values, bins)
    edges = np.unique(cells[np.searchsorted(cells, coarse).clip(max=len(cells) - 1)])
    bin_of = np.append(0, np.searchsorted(edges, cells, side="right"))
    within = shares / np.bincount(bin_of, shares)[bin_of].clip(min=_LEAST_CHANCE)
    gaps = values[np.searchsorted(values, edges).clip(max=len(values) - 1)] - edges
    rounded_edges = [
        rounded(edge, 100 * max(gap, LEAST_SPREAD)) for edge, gap in zip(edges, gaps, strict=True)
    ]

    def fit(readings: Floats) -> Parameters:
        counts = _counts(readings, edges) + 1
        return {"edges": rounded_edges, "p": [rounded(p, 10 * p) for p in counts / counts.sum()]}

    def below(law: Parameters, _: Floats) -> Floats:
        mass: Floats = np.array(law["p"])[bin_of] * within / sum(law["p"])
        return np.cumsum(mass)[:-1]

    return _Candidate("histogram", fit, below)
