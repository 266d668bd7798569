"""A user's model, wrapped so that its failures are named."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import msgspec
import numpy as np

from dsprt.common.arrays import Floats
from dsprt.common.plurals import counted
from dsprt.errors import PluginError
from dsprt.inputs.plugins.loading import Plugin
from dsprt.limits import MAX_LLR
from dsprt.pipeline.models.base import Context, Hypotheses, Model, RandomNumbers, RunningModel
from dsprt.pipeline.sensing.conversion import Converter, Sensing
from dsprt.pipeline.sensing.sampler import SyntheticSource, sample_keys

_TRIALS, _SLOTS = 2000, 25
"""Of the sample from which a model's properties are estimated."""
_FEW_VALUES = 200


@dataclass(frozen=True)
class PluginHypotheses(Hypotheses):
    """Nothing is known of its law but what can be seen by drawing from it."""

    plugin: Plugin
    parameters: bytes
    """Those of h0 and h1, as msgpack, so that equal hypotheses hash alike."""
    weight: float = 1.0
    period_s: float = 1.0
    has_memory: bool = field(default=True, init=False)
    is_builtin = False

    @classmethod
    def of(
        cls,
        plugin: Plugin,
        h0: Mapping[str, Any],
        h1: Mapping[str, Any],
        weight: float,
        period_s: float,
    ) -> Self:
        parameters = msgspec.msgpack.encode(msgspec.to_builtins((h0, h1)), order="sorted")
        return cls(plugin, parameters, weight, period_s or 1.0)

    @property
    def has_law(self) -> bool:
        return self.plugin.code.draw is not Model.draw

    @property
    def is_discrete(self) -> bool:
        return len(np.unique(self.sampled_llrs(0))) < _FEW_VALUES

    def start(self) -> RunningModel:
        return _Checked(self.plugin, self.period_s, *msgspec.msgpack.decode(self.parameters))

    def divergence(self, hypothesis: int) -> float:
        return float(self.sampled_llrs(hypothesis).mean()) * (1 if hypothesis else -1)

    def unweighted(self) -> Self:
        return replace(self, weight=1.0)

    def sampled_llrs(self, hypothesis: int) -> Floats:
        """Unweighted LLRs of readings that it draws itself, as [slot, trial]."""
        return _sampled_llrs(self.unweighted(), hypothesis)

    def warnings(self) -> list[str]:
        """A warning, if its LLRs are not those of the readings that it draws. Raises PluginError.

        With t = tanh(s / 2), a true LLR s has E1 t (1 - t) = E0 t (1 + t), and E0 t = -E1 t. These
        are bounded, so their sampling error is known. Sums of LLRs from slot 1 on are LLRs too.
        """
        name, under_h0, under_h1 = self.plugin.name, self.sampled_llrs(0), self.sampled_llrs(1)
        if not under_h0.mean() < 0 < under_h1.mean():
            raise PluginError(
                f"Plug-in {name} has a mean LLR of {under_h0.mean():.3g} under h0, and of "
                f"{under_h1.mean():.3g} under h1. The first must be negative and the second "
                "positive: llr is ln f1 - ln f0, and h0 must differ from h1."
            )
        for slots in (1, 5, _SLOTS):
            t0, t1 = (np.tanh(llrs[:slots].sum(axis=0) / 2) for llrs in (under_h0, under_h1))
            for gaps in (t1 * (1 - t1) - t0 * (1 + t0), t0 + t1):
                if abs(gaps.mean()) > 5 * gaps.std() / math.sqrt(_TRIALS) + 3 / _TRIALS:
                    return [
                        f"The LLRs of plug-in {name} do not match the readings that it draws, so "
                        "Wald's thresholds may not keep their error rates. Check llr against draw."
                    ]
        return []


@lru_cache(maxsize=64)
def _sampled_llrs(model: PluginHypotheses, hypothesis: int) -> Floats:
    source = SyntheticSource(model, sample_keys(0, [hypothesis], np.arange(_TRIALS))[0])
    converter = Converter(Sensing(model, bound=MAX_LLR))
    slots = range(1, _SLOTS + 1)
    return np.array([converter.many(source.draw(slot, hypothesis))[0] for slot in slots])


@lru_cache(maxsize=64)
def _takes_context(method: Callable[..., Any]) -> bool:
    try:
        return "context" in inspect.signature(method).parameters
    except (TypeError, ValueError):  # Compiled code may have no signature.
        return False


class _Checked(RunningModel):
    def __init__(
        self, plugin: Plugin, period_s: float, h0: Mapping[str, Any], h1: Mapping[str, Any]
    ) -> None:
        self._plugin, self._first = plugin, Context(1, 0.0, period_s)
        self._model: Model = self._call(plugin.code, h0, h1)

    def _slot_llr(self, reading: Floats, first: Context, later: int) -> Floats:
        asked = {"context": first.after(later)} if _takes_context(self._plugin.code.llr) else {}
        llrs = self._array(
            "llr", self._call(self._model.llr, reading.copy(), **asked), reading.shape
        )
        is_bad = np.isnan(llrs) & ~np.isnan(reading)
        if is_bad.any():
            raise PluginError(
                f"Plug-in {self._plugin.name} returned NaN from llr, for the reading "
                f"{reading[is_bad][0]:.10g}. If that reading cannot occur, say so in allows. If "
                "the model has memory, keep missing readings, which are NaN, out of it."
            )
        return llrs

    def drawn(self, hypothesis: int, random: RandomNumbers, slot: int) -> Floats:
        context = self._first.after(slot - 1)
        asked = {"context": context} if _takes_context(self._plugin.code.draw) else {}
        result = self._call(self._model.draw, hypothesis, random, **asked)
        drawn = self._array("draw", result, random.shape)
        if np.isnan(drawn).any():
            raise PluginError(f"Plug-in {self._plugin.name} returned NaN from draw.")
        return drawn

    def allows(self, reading: Floats) -> Any:
        flat = reading.flatten()  # A plug-in sees only arrays of one axis.
        allowed = self._array("allows", self._call(self._model.allows, flat), flat.shape) != 0
        return allowed.reshape(reading.shape) if allowed.ndim else allowed

    def _call(self, method: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return method(*arguments, **named)
        except (Exception, SystemExit) as error:
            raise self._plugin.failure(error) from error

    def _array(self, method: str, result: Any, shape: tuple[int, ...]) -> Floats:
        """One number may stand for all only in `allows`. Elsewhere it would mix up the trials."""
        try:
            values = np.array(result, dtype=float)
            if result is not None and (
                values.shape == shape or (method == "allows" and not values.ndim)
            ):
                return values
        except (TypeError, ValueError):
            pass
        raise PluginError(
            f"Plug-in {self._plugin.name} returned {repr(result)[:60]} from {method}. It must "
            f"return an array of {counted(shape[-1], 'number')}, one for each trial."
        )
