"""A user's `ArrayScheme` at one node: for a block of simulated trials, or for a live node's one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from dsprt.common import streams
from dsprt.common.arrays import Bits, Floats, Ints
from dsprt.errors import PluginError
from dsprt.inputs.plugins.loading import Plugin
from dsprt.limits import MAX_MESSAGE_PARTS, MAX_PLUGIN_NUMBER
from dsprt.pipeline.schemes import NodeInfo, Scheme
from dsprt.pipeline.schemes.definition import Finite

MESSAGE_TYPE = tuple[
    Finite | Annotated[list[Finite | None], Meta(max_length=MAX_MESSAGE_PARTS)] | None
]
"""On the wire, None stands for NaN. A message travels in a list of one, as any plug-in's does."""
LARGEST_WHOLE = 2**32 - 1
"""Whole numbers are sent as integers up to this size, beyond which that would save nothing."""


class ArrayRandom:
    """`self.node.random` in an ArrayScheme. Each call gives a new number for each trial."""

    def __init__(self, keys: Bits, slot: int) -> None:
        self.keys, self._slot, self._calls = keys, slot, 0

    def begin_slot(self, slot: int) -> None:
        self._slot, self._calls = slot, 0

    def uniform(self) -> Floats:
        return streams.uniform(self._next_bits())

    def normal(self) -> Floats:
        return streams.normal(self._next_bits())

    random = uniform

    def _next_bits(self) -> Bits:
        self._calls += 1
        return streams.bits(streams.bits(self.keys, self._slot), self._calls)


class ArrayNode:
    """It names the plug-in's failures, and checks the shapes of what it returns."""

    def __init__(self, plugin: Plugin, params: bytes, node: NodeInfo, trials: Ints) -> None:
        self._plugin, self.width = plugin, len(trials)
        keys = streams.keys(node.seed, streams.SCHEMES, [node.index], trials)[0]
        self.random = ArrayRandom(keys, slot=-1 if node.restarted else 0)
        node = replace(node, trial=trials.copy())  # type: ignore[arg-type]
        vars(node)["random"] = self.random  # In place of the cached property.
        self.weights = node.weights
        self.scheme = self._call(lambda: plugin.code(node, **msgspec.msgpack.decode(params)))
        self.is_tuple, self.parts = False, 0
        """The form of its messages, once it has written one."""

    def add(self, llrs: Floats, slot: int) -> None:
        self.random.begin_slot(slot)
        self._call(self.scheme.add, llrs, slot)

    def message(self, neighbour: int) -> list[Any]:
        """The parts. They may be the plug-in's own arrays, so copy them before the next call."""
        message = self._call(self.scheme.message, neighbour)
        is_tuple = isinstance(message, tuple | list)
        parts = message if is_tuple else (message,)
        if not 0 < len(parts) <= MAX_MESSAGE_PARTS:
            raise self.error(
                f"returned a message of {len(parts):,} parts. It may have 1 to "
                f"{MAX_MESSAGE_PARTS:,}. For silence, return NaN."
            )
        if self.parts and (self.is_tuple, self.parts) != (is_tuple, len(parts)):
            raise self.mixed_forms()
        self.is_tuple, self.parts = is_tuple, len(parts)
        return [self._numbers(part, "message") for part in parts]

    def receive(self, heard: Mapping[int, Floats]) -> None:
        """Each message is [part, trial]."""
        if self.is_tuple:
            self._call(self.scheme.receive, {j: tuple(parts) for j, parts in heard.items()})
        else:
            self._call(self.scheme.receive, {j: parts[0] for j, parts in heard.items()})

    def statistic(self) -> tuple[Any, Any]:
        """With what is inherited of it."""
        statistic = self._numbers(self._call(self.scheme.statistic), "statistic")
        return statistic, self._numbers(self.scheme.inherited, "inherited")

    def neighbour_restarted(self, neighbour: int) -> None:
        self._call(self.scheme.neighbour_restarted, neighbour)

    def check_statistics(self, statistics: Floats) -> None:
        if not np.abs(statistics).max() <= MAX_PLUGIN_NUMBER:
            raise self.error(
                f"returned {'NaN' if np.isnan(statistics).any() else 'too large a number'} from "
                "statistic. It must be within ±1e100. `heard` has NaN where nothing arrived: leave "
                "those out with np.where."
            )

    def check_messages(self, messages: Floats) -> None:
        extremes = np.fmax.reduce(messages, axis=None), np.fmin.reduce(messages, axis=None)
        if max(map(abs, extremes)) > MAX_PLUGIN_NUMBER:
            raise self.error("returned a message that holds a number beyond ±1e100.")

    def mixed_forms(self) -> PluginError:
        return self.error(
            "returned messages of different forms. All must be one array, or all a tuple of as "
            "many. For silence, return NaN in each part."
        )

    def error(self, text: str) -> PluginError:
        return PluginError(f"Plug-in {self._plugin.name} {text}")

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except (Exception, SystemExit) as error:
            raise self._plugin.failure(error) from error

    def _numbers(self, value: Any, what: str) -> Any:
        """One number stands for all trials."""
        if isinstance(value, np.ndarray | np.generic):
            if value.shape in ((self.width,), ()) and value.dtype.kind in "biuf":
                return value
            shown = f"an array of {value.dtype} with the shape {value.shape}"
        elif isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63):
            return value
        else:
            shown = repr(value)[:60]
        hint = " Send several numbers as a tuple, and silence as NaN." if what == "message" else ""
        raise self.error(
            f"gave {shown} as its {what}. It must be an array with one number for each trial.{hint}"
        )


class OneTrial(Scheme):
    """An ArrayScheme in a live node."""

    def __init__(self, plugin: Plugin, params: bytes, node: NodeInfo) -> None:
        self._neighbours = node.neighbours
        self._node = ArrayNode(plugin, params, node, np.array([node.trial]))

    def use_weights(self, weights: Mapping[int, float]) -> None:
        self._node.weights.update({j: np.array([weight]) for j, weight in weights.items()})

    @np.errstate(all="ignore")
    def add(self, llr: float, slot: int) -> None:
        self._node.add(np.array([llr]), slot)

    @np.errstate(all="ignore")
    def message(self, neighbour: int) -> tuple[Any]:
        numbers = np.hstack(self._node.message(neighbour), dtype=float)
        self._node.check_messages(numbers)
        parts = [_as_sent(number) for number in numbers.tolist()]
        if all(part is None for part in parts):
            return (None,)
        return (parts if self._node.is_tuple else parts[0],)

    @np.errstate(all="ignore")
    def receive(self, heard: Mapping[int, tuple[Any]]) -> None:
        messages = {j: np.full((self._node.parts, 1), np.nan) for j in self._neighbours}
        for neighbour, (message,) in heard.items():
            if message is None:
                continue
            if np.shape(message) != ((self._node.parts,) if self._node.is_tuple else ()):
                raise self._node.mixed_forms()
            messages[neighbour][:, 0] = np.array(message, dtype=float)
        self._node.receive(messages)

    @np.errstate(all="ignore")
    def statistic(self) -> float:
        numbers = np.hstack(self._node.statistic(), dtype=float)
        self._node.check_statistics(numbers)
        statistic, self.inherited = numbers.tolist()
        return float(statistic)

    @np.errstate(all="ignore")
    def neighbour_restarted(self, neighbour: int) -> None:
        self._node.neighbour_restarted(neighbour)


def corrupt_parts(message: tuple[Any], added: Callable[[int], float], size: int) -> tuple[Any]:
    """Every number counts as a float, even one that is sent as a whole number."""
    (content,) = message
    parts = content if isinstance(content, list) else [content]
    changed = [None if part is None else part + added(place) for place, part in enumerate(parts)]
    return (changed if isinstance(content, list) else changed[0],)


def _as_sent(number: float) -> float | int | None:
    if math.isnan(number):
        return None
    return int(number) if number.is_integer() and abs(number) <= LARGEST_WHOLE else number
