"""A user's scheme, wrapped so that its failures are named, and it runs alike live and simulated."""

import math
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import msgspec
import numpy as np

from dsprt.errors import PluginError
from dsprt.inputs.plugins.array_ensemble import ArrayEnsemble
from dsprt.inputs.plugins.array_scheme import MESSAGE_TYPE, OneTrial, corrupt_parts
from dsprt.inputs.plugins.loading import Plugin
from dsprt.limits import MAX_MESSAGE_BYTES, MAX_PLUGIN_NUMBER
from dsprt.pipeline.schemes import Facts, NodeInfo, Scheme, SchemeDefinition
from dsprt.pipeline.schemes.base import ArrayScheme

_NUMBERS = float, int, np.floating, np.integer
_PERHAPS_NOT_FINITE = re.compile(rb"\xcb[\x7f\xff][\xf0-\xff]")
"""How msgpack starts a float that is NaN or infinite. Other data can hold these bytes too."""


def plugin_scheme(plugin: Plugin, params: Mapping[str, Any]) -> SchemeDefinition:
    # Each node gets its own copy, with the same types whether or not it came over the wire.
    packed, facts = msgspec.msgpack.encode(msgspec.to_builtins(params)), Facts.of(plugin.code)
    definition = partial(SchemeDefinition, typical_message=None, message_bytes=_message_bytes)
    if not issubclass(plugin.code, ArrayScheme):
        return definition(partial(_Checked, plugin, packed), facts, tuple[Any])
    ensemble = partial(ArrayEnsemble, plugin, packed)
    one_trial = partial(OneTrial, plugin, packed)
    return definition(one_trial, facts, MESSAGE_TYPE, on_arrays=ensemble, corrupted=corrupt_parts)


def _message_bytes(message: tuple[Any]) -> int:
    return 0 if message[0] is None else len(msgspec.msgpack.encode(message[0]))


class _Checked(Scheme):
    """A message travels in a list of one, so that None is a message too."""

    def __init__(self, plugin: Plugin, params: bytes, node: NodeInfo) -> None:
        self._plugin, self._node = plugin, node
        try:
            self._scheme: Scheme = plugin.code(node, **msgspec.msgpack.decode(params))
        except (Exception, SystemExit) as error:
            raise plugin.failure(error) from error

    def use_weights(self, weights: Mapping[int, float]) -> None:
        self._node.weights.update(weights)

    def add(self, llr: float, slot: int) -> None:
        try:
            self._scheme.add(llr, slot)
        except (Exception, SystemExit) as error:
            raise self._plugin.failure(error) from error

    def message(self, neighbour: int) -> tuple[Any]:
        try:
            message = self._scheme.message(neighbour)
        except (Exception, SystemExit) as error:
            raise self._plugin.failure(error) from error
        kind = type(message)
        if (kind is float and math.isfinite(message)) or (kind is int and abs(message) < 2**63):
            return (message,)
        return (self._as_received(message),)

    def receive(self, heard: Mapping[int, tuple[Any]]) -> None:
        try:
            self._scheme.receive({sender: message[0] for sender, message in heard.items()})
        except (Exception, SystemExit) as error:
            raise self._plugin.failure(error) from error

    def statistic(self) -> float:
        try:
            statistic, inherited = self._scheme.statistic(), self._scheme.inherited
        except (Exception, SystemExit) as error:
            raise self._plugin.failure(error) from error
        self.inherited = self._number(inherited, "has {} as inherited") if inherited else 0.0
        if type(statistic) is float and -MAX_PLUGIN_NUMBER <= statistic <= MAX_PLUGIN_NUMBER:
            return statistic
        return self._number(statistic, "returned {} from statistic")

    def neighbour_restarted(self, neighbour: int) -> None:
        try:
            self._scheme.neighbour_restarted(neighbour)
        except (Exception, SystemExit) as error:
            raise self._plugin.failure(error) from error

    def _number(self, value: Any, what: str) -> float:
        if isinstance(value, _NUMBERS) and abs(float(value)) <= MAX_PLUGIN_NUMBER:
            return float(value)
        shown = "NaN" if isinstance(value, float) and math.isnan(value) else repr(value)[:60]
        raise PluginError(
            f"Plug-in {self._plugin.name} {what.format(shown)}. It must be a number within ±1e100."
        )

    def _as_received(self, message: Any) -> Any:
        """A copy that has been through msgpack, so that tuples and arrays have become lists."""
        try:
            packed = msgspec.msgpack.encode(message, enc_hook=_plain)
            received = msgspec.msgpack.decode(packed)
        except (TypeError, OverflowError, RecursionError, msgspec.MsgspecError) as error:
            problem = f"that cannot be sent: {error}"
        else:
            if len(packed) > MAX_MESSAGE_BYTES:
                problem = f"of {len(packed):,} bytes, above the limit of {MAX_MESSAGE_BYTES:,}"
            elif _PERHAPS_NOT_FINITE.search(packed) and not _is_finite(received):
                problem = "that holds NaN or infinity"
            else:
                return received
        raise PluginError(f"Plug-in {self._plugin.name} returned a message {problem}.")


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")


def _is_finite(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_finite(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(_is_finite, value))
    return not isinstance(value, float) or math.isfinite(value)
