"""A user's `ArrayScheme` in the simulator: one object for each node, which serves all trials."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsprt.common.arrays import Bits, Bools, Floats, Ints
from dsprt.inputs.plugins.array_scheme import LARGEST_WHOLE, ArrayNode
from dsprt.inputs.plugins.loading import Plugin
from dsprt.inputs.plugins.narrowing import LEAST_WIDTH, narrowed, padded_width
from dsprt.network.faults.corruption import Noise
from dsprt.pipeline.schemes import Wiring
from dsprt.pipeline.schemes.definition import FLOAT_BYTES
from dsprt.pipeline.schemes.ensemble import PluginEnsemble

_NARROW_BELOW = 0.6
"""The objects are narrowed once less than this share of their trials is still open."""
_WHOLE_FROM = np.array([-LARGEST_WHOLE, -(2**31), -(2**15), -128, -32, 128, 256, 2**16, 2**32])
_WHOLE_BYTES = np.array([9, 9, 5, 3, 2, 1, 2, 3, 5, 9])
"""msgpack's sizes of the whole numbers below, between and above those."""


class ArrayEnsemble(PluginEnsemble):
    """The objects may have more columns than there are trials. Those get an LLR of 0."""

    def __init__(
        self, plugin: Plugin, params: bytes, wiring: Wiring, seed: int, trials: Ints
    ) -> None:
        super().__init__(wiring, seed)
        self._plugin, self._params = plugin, params
        self._trials = np.resize(trials, padded_width(len(trials)))
        self._columns: Ints | slice = slice(len(trials))
        """Where the trials are, among the objects' columns."""
        self._nodes = [self._new(node) for node in range(len(self._infos))]
        self._arcs_of = [
            [(j, self._arc[k, j], self._arc[j, k]) for j in neighbours]
            for k, neighbours in enumerate(self._neighbours)
        ]
        """For each node's neighbours: the arc to it, and the arc from it."""
        self._carries = wiring.links.carries
        self._form: tuple[bool, int] | None = None
        self._inbox: Floats | None = None
        self._slot, self._can_narrow = 0, True
        self._statistics, self.inherited = np.zeros((2, len(self._infos), len(trials)))

    @np.errstate(all="ignore")
    def _new(self, node: int) -> ArrayNode:
        # The plug-in may change the weights in place, so it gets its own.
        info = replace(self._infos[node], weights=dict(self._infos[node].weights))
        return ArrayNode(self._plugin, self._params, info, self._trials)

    def restart(self, node: int) -> None:
        super().restart(node)
        self._nodes[node] = self._new(node)
        self._statistics[node] = self.inherited[node] = 0.0

    def use_keys(self, keys: Bits) -> None:
        for node, own in zip(self._nodes, keys, strict=True):
            node.random.keys[self._columns] = own

    @np.errstate(all="ignore")
    def add(self, llrs: Floats, slot: int, awake: Bools) -> None:
        announced, self._slot = self._begin_slot(awake), slot
        padded = np.zeros((len(llrs), len(self._trials)))
        padded[:, self._columns] = llrs
        for node in self._awake:
            self._nodes[node].add(padded[node], slot)
        for node, restarted in announced:
            self._nodes[node].neighbour_restarted(restarted)

    @np.errstate(all="ignore")
    def payloads(self) -> tuple[Any, ...]:
        """One array, [part, arc, trial]."""
        self._inbox, messages = None, None
        all_send = len(self._awake) == len(self._nodes) and bool(self._carries.all())
        for sender in self._awake:
            node = self._nodes[sender]
            for neighbour, arc, _ in self._arcs_of[sender]:
                if not self._carries[arc]:
                    continue
                parts = node.message(neighbour)
                self._form = self._form or (node.is_tuple, node.parts)
                if self._form != (node.is_tuple, node.parts):
                    raise node.mixed_forms()
                if messages is None:
                    messages = self._silence(is_overwritten=all_send)
                for place, part in enumerate(parts):
                    messages[place, arc] = part
        if messages is None:
            return (self._silence()[..., self._columns],)
        self._nodes[0].check_messages(messages)
        messages += 0.0  # A live node sends -0.0 as the whole number 0.
        return (messages[..., self._columns],)

    def traffic(self, payloads: tuple[Any, ...], is_counted: Bools) -> tuple[int, int]:
        numbers = payloads[0]
        is_sent = (numbers == numbers) & is_counted
        is_message = is_sent.any(axis=0) if len(numbers) > 1 else is_sent
        messages, sent = np.count_nonzero(is_message), np.count_nonzero(is_sent)
        size = FLOAT_BYTES * sent
        is_whole = (numbers == np.rint(numbers)) & is_sent
        if is_whole.any():
            size += _bytes_of_whole(numbers[is_whole]) - FLOAT_BYTES * np.count_nonzero(is_whole)
        if self._form and self._form[0]:  # A tuple has a head, and a byte for each silent part.
            head = 1 if len(numbers) < 16 else 3
            size += (head + len(numbers)) * messages - sent
        return int(messages), int(size)

    def corrupted(self, payloads: tuple[Any, ...], noise: Noise) -> tuple[Any, ...]:
        return (payloads[0] + [noise.of(place) for place in range(len(payloads[0]))],)

    def use_weights(self, weights: Floats) -> None:
        padded = np.zeros((len(weights), len(self._trials)))
        padded[:, self._columns] = weights
        for node, arcs in zip(self._nodes, self._arcs_of, strict=True):
            node.weights.update({neighbour: padded[arc] for neighbour, arc, _ in arcs})

    def absorb(self, payloads: tuple[Any, ...], heard: Bools) -> None:
        arrived, inbox = payloads[0], self._inbox
        if not heard.all():
            arrived = np.where(
                heard, arrived, np.nan if inbox is None else inbox[..., self._columns]
            )
        if inbox is None:
            is_padded_at_end = isinstance(self._columns, slice)
            inbox = self._inbox = self._silence(is_overwritten=is_padded_at_end)
            inbox[..., heard.shape[1] :] = np.nan
        inbox[..., self._columns] = arrived

    @np.errstate(all="ignore")
    def end_sub_round(self) -> None:
        inbox = self._silence() if self._inbox is None else self._inbox
        for node in self._awake:
            self._nodes[node].receive({j: inbox[:, arc] for j, _, arc in self._arcs_of[node]})

    @np.errstate(all="ignore")
    def statistics(self) -> Floats:
        self._statistics = self._statistics.copy()
        for node in self._awake:
            own = self._nodes[node].statistic()
            for values, into in zip(own, (self._statistics, self.inherited), strict=True):
                into[node] = values[self._columns] if np.ndim(values) else values
        self._nodes[0].check_statistics(self._statistics)
        self._nodes[0].check_statistics(self.inherited)
        return self._statistics

    def keep(self, trials: Ints) -> None:
        self._statistics, self.inherited = self._statistics[:, trials], self.inherited[:, trials]
        width = len(self._trials)
        self._columns = np.arange(width)[self._columns][trials]
        narrower = padded_width(max(len(trials), LEAST_WIDTH))
        # An array by node, or by slot so far, could pass for one by trial.
        is_unclear = width == len(self._nodes) or abs(width - self._slot) <= 1
        if self._can_narrow and len(trials) and narrower < _NARROW_BELOW * width and not is_unclear:
            self._narrow(np.resize(self._columns, narrower), len(trials))

    def _narrow(self, columns: Ints, trials: int) -> None:
        states = [(node.scheme, node.random, node.weights) for node in self._nodes]
        copies = narrowed(states, len(self._trials), columns)
        if copies is None:
            self._can_narrow = False
            return
        for node, state in zip(self._nodes, copies, strict=True):
            (node.scheme, node.random, node.weights), node.width = state, len(columns)
        self._trials, self._columns = self._trials[columns], slice(trials)

    def _silence(self, is_overwritten: bool = False) -> Floats:
        shape = self._form[1] if self._form else 1, len(self._senders), len(self._trials)
        return np.empty(shape) if is_overwritten else np.full(shape, np.nan)


def _bytes_of_whole(numbers: Floats) -> int:
    if numbers.min() >= -32 and numbers.max() < 128:
        return len(numbers)
    return int(_WHOLE_BYTES[np.searchsorted(_WHOLE_FROM, numbers, side="right")].sum())
