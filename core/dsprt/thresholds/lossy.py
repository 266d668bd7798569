"""The false-alarm rate of one consensus node under loss.

Given a pattern of losses the statistic is still linear in the LLRs, but with other coefficients
for every pattern and slot. So a path draws a pattern and a slot t, finds the coefficients of Z_t by
running the flow equations backwards, tilts the samples by them, and counts only if it first
crosses in slot t. Patterns that leave the node exposed are used for more paths than others.

Paths are sorted by t, latest first, so that those alive in any slot are a prefix of the arrays.
"""

import numpy as np

from dsprt.arrays import Bools, Floats, Ints
from dsprt.experiment import Experiment
from dsprt.fates import LinkFaults
from dsprt.models import alike
from dsprt.parallel import checkpoint
from dsprt.schemes.base import ArcSums, opposite
from dsprt.schemes.ca import ConsensusEnsemble
from dsprt.thresholds.curve import Curves
from dsprt.thresholds.mixture import Mixture

_MAX_STORED_CELLS = 2**24
_MAX_PATTERNS_AT_ONCE = 2000
_TILTS_TRIED = (1.0, 1.4, 0.7, 0.35, 0.1)
"""Multiples of the tilt that is best for Gaussian shifts."""


class LossyPaths:
    def __init__(self, experiment: Experiment, node: int) -> None:
        self._node, self._faults, self._wiring = node, experiment.faults, experiment.wiring
        self._size = len(experiment.graph)
        self._senders, self._receivers = experiment.wiring.links.arcs
        self._into = ArcSums(self._receivers, self._size)
        self._groups = alike(experiment.models)
        self._weights = np.array([[model.weight] for model in experiment.models])
        self._drifts = np.array([model.divergence(0) for model in experiment.models])
        self._lossless = Mixture(experiment, node)
        self._tilts_tried = _TILTS_TRIED[:1] if self._lossless.has_gaussian_shifts else _TILTS_TRIED

    def bound(self, target: float) -> float:
        """Only a first guess, since it leaves the loss out."""
        return self._lossless.bound(target)

    def cost(self, b: float) -> int:
        per_slot = len(self._senders) * self._wiring.q + self._size * len(self._tilts_tried)
        return len(self._lossless.slot_chances(b)) * per_slot // 2

    def sample(self, a: float, b: float, paths: int, rng: np.random.Generator, to: Curves) -> None:
        # Loss widens the statistic, and so brings crossings forward.
        chance = np.maximum.accumulate(self._lossless.slot_chances(b)[::-1])[::-1]
        chance /= chance.sum()
        most = max(1, min(_MAX_PATTERNS_AT_ONCE, _MAX_STORED_CELLS // self.cost(b)))
        for count in np.diff([*range(0, paths, most), paths]):
            strata = (np.arange(count)[::-1] + rng.random()) / count
            aims = np.searchsorted(np.cumsum(chance)[:-1], strata)
            heard = self._patterns(aims, rng)
            coefficients = self._coefficients(heard)
            theta, log_mgf = self._tilt(coefficients, b)
            exposure = np.exp(log_mgf - theta * b) / chance[aims] + 1e-300
            copies = exposure / exposure.mean()
            chosen = np.searchsorted(np.cumsum(copies)[:-1], np.arange(count) + rng.random())
            before, final = self._paths(heard, coefficients, theta, chosen, a, rng)
            weights = np.exp((log_mgf[chosen] - theta[chosen] * final).clip(max=50))
            to.add(0, before, final, weights / (chance[aims] * copies)[chosen])
            to.add_shared(exposure)
        to.paths += paths

    def _patterns(self, aims: Ints, rng: np.random.Generator) -> list[list[Bools]]:
        """For each slot and sub-round, which messages arrive: [arc, path still alive]."""
        arcs, seed = (self._senders, self._receivers), int(rng.integers(2**63))
        paths = np.arange(len(aims))
        links = LinkFaults(enumerate(self._faults), seed, self._wiring.q, arcs, paths)
        heard = []
        for slot in range(aims[0] + 1):
            checkpoint()
            links.keep(np.flatnonzero(aims >= slot))
            heard.append([~links.fate(slot + 1, m + 1).dropped for m in range(self._wiring.q)])
        return heard

    def _coefficients(self, heard: list[list[Bools]]) -> list[Floats]:
        """dZ_t / ds for each slot, [node, path]: the transpose of ConsensusEnsemble.absorb."""
        weights, paths = np.tile(self._wiring.weights, 2)[:, None], heard[0][0].shape[1]
        by_eta, by_flow = np.zeros((self._size, paths)), np.zeros((len(weights), paths))
        by_eta[self._node] = self._size
        coefficients = []
        for sub_rounds in reversed(heard):
            alive = sub_rounds[0].shape[1]
            eta, flow = by_eta[:, :alive], by_flow[:, :alive]
            for arrived in reversed(sub_rounds):
                by_change = (flow + eta[self._receivers]) * arrived
                reverse = opposite(by_change)
                eta += self._into(weights * (reverse - by_change))
                flow -= (by_change + reverse) / 2
            coefficients.append(eta * self._weights)
        return coefficients[::-1]

    def _tilt(self, coefficients: list[Floats], b: float) -> tuple[Floats, Floats]:
        """For each path, a theta that brings Z_t near b, and the log-MGF of Z_t there."""
        paths = coefficients[0].shape[1]
        fall, spread = np.zeros((2, paths))
        for slot in coefficients:
            fall[: slot.shape[1]] += self._drifts @ slot
            spread[: slot.shape[1]] += 2 * self._drifts @ slot**2
        thetas = np.outer([*self._tilts_tried, 0.0], np.abs(b + fall) / spread)
        log_mgfs = np.zeros(thetas.shape)
        for tried in range(len(self._tilts_tried)):
            for slot in coefficients:
                tilt = slot * thetas[tried, : slot.shape[1]]
                for model, nodes in self._groups:
                    log_mgfs[tried, : slot.shape[1]] += model.log_mgf(tilt[nodes]).sum(axis=0)
        best = (log_mgfs - thetas * b).argmin(axis=0), np.arange(paths)
        return thetas[best], log_mgfs[best]

    def _paths(
        self,
        heard: list[list[Bools]],
        coefficients: list[Floats],
        theta: Floats,
        chosen: Ints,
        a: float,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """Each path's highest statistic before t (infinite once it has said h0), and Z_t."""
        ensemble = ConsensusEnsemble(self._wiring, len(chosen), 0)
        before, final = np.zeros((2, len(chosen)))
        awake = np.ones(self._size, dtype=bool)
        for slot, (sub_rounds, by_sample) in enumerate(zip(heard, coefficients, strict=True)):
            patterns = chosen[chosen < by_sample.shape[1]]
            alive = np.arange(len(patterns))
            before[alive] = np.where(final[alive] <= -a, np.inf, np.maximum(before, final)[alive])
            ensemble.keep(alive)
            tilts = by_sample * theta[: by_sample.shape[1]]
            llrs = np.empty((self._size, len(alive)))
            for model, nodes in self._groups:
                llrs[nodes] = model.tilted_llrs(tilts[nodes], patterns, rng)
            ensemble.add(llrs * self._weights, slot + 1, awake)
            for arrived in sub_rounds:
                ensemble.absorb((), arrived[:, patterns])
            final[alive] = ensemble.statistics()[self._node]
        return before, final
