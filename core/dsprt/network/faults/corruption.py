"""What the fault `corrupt` adds to the floats in messages."""

from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from dsprt.common import streams
from dsprt.common.arrays import Bits, Floats


class Noise(NamedTuple):
    """For one sub-round's messages. The arrays are [arc, trial], or a part of that."""

    shifts: Floats
    sds: Floats
    keys: Bits

    def of(self, place: ArrayLike) -> Floats:
        """What is added to the float with this number in each message. The two broadcast."""
        return self.shifts + self.sds * streams.normal(streams.bits(self.keys, place))

    def on(self, arc: int) -> "Noise":
        return Noise(self.shifts[arc], self.sds[arc], self.keys[arc])

    def for_message(self, arc: int, trial: int = 0) -> Callable[[int], float] | None:
        """`of` for one message, or None if nothing is added to it."""
        own = Noise(*(part[arc, trial : trial + 1] for part in self))  # type: ignore[arg-type]
        if not (own.shifts[0] or own.sds[0]):
            return None
        return lambda place: float(own.of(place)[0])


def corrupt_floats(message: Any, added: Callable[[int], float], size: int) -> Any:
    """A copy in which each float is changed, in the order in which they stand.

    >>> corrupt_floats([1, 0.5, {"x": 0.5}], lambda place: place + 1, 0)
    [1, 1.5, {'x': 2.5}]
    """
    places = count()

    def changed(item: Any) -> Any:
        if isinstance(item, float):
            return item + added(next(places))
        if isinstance(item, dict):
            return {key: changed(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return type(item)(map(changed, item))
        return item

    return changed(message)
