"""Take finished trials out of a user's object, which saves most of a simulation's work.

An array with an entry for each trial is known only by its length. So blocks of trials are padded to
a width that nobody would choose for a table. An object that holds anything else that may depend on
the trials is left as it is, which is slower, and as right.
"""

import gc
from copy import deepcopy
from itertools import combinations
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np

from dsprt.common.arrays import Ints

LEAST_WIDTH = 300
"""A narrower block gains nothing, since Python's own work outweighs NumPy's."""
_STEP, _REMAINDER = 30, 23
"""No such width is a square, or within one of a power of two or a multiple of five."""
_PLAIN = (str, bytes, float, type(None), type, ModuleType)

State = TypeVar("State")


def padded_width(trials: int) -> int:
    """The width of the arrays for this many trials.

    >>> padded_width(12), padded_width(1024)
    (12, 1043)
    """
    return trials if trials < LEAST_WIDTH else trials + (_REMAINDER - trials) % _STEP


def narrowed(state: State, width: int, columns: Ints) -> State | None:
    """A copy with only these of its `width` trials, or None if that is not safe."""
    arrays = _arrays_in(state, width)
    if arrays is None:
        return None
    by_trial = [array for array in arrays if width in array.shape]
    if _overlap(by_trial) or any(_holds_places(array, width) for array in by_trial):
        return None
    copies: dict[int, Any] = {id(array): array for array in arrays}
    for array in by_trial:
        copies[id(array)] = array.take(columns, axis=array.shape.index(width))
    try:
        return deepcopy(state, copies)
    except Exception:  # It holds a generator or a file, say.
        return None


def _arrays_in(state: object, width: int) -> list[Any] | None:
    """None if it holds the width itself, a list of that length, or a closure."""
    arrays, seen, waiting = [], set(), [state]
    while waiting:
        item = waiting.pop()
        if isinstance(item, _PLAIN) or id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            arrays.append(item)
        elif isinstance(item, FunctionType):
            if item.__closure__ or item.__defaults__:
                return None
        elif isinstance(item, int | np.integer):
            if item == width:
                return None
        elif hasattr(item, "__len__") and len(item) == width:
            return None
        else:
            waiting += gc.get_referents(item)
    return arrays


def _holds_places(array: Any, width: int) -> bool:
    """Whether it counts the trials off, or pairs them with each other."""
    is_count = array.dtype.kind in "iu" and np.array_equal(array.ravel(), np.arange(width))
    return is_count or array.shape.count(width) > 1


def _overlap(arrays: list[Any]) -> bool:
    """Copies of two views would no longer change together."""
    by_owner: dict[int, list[Any]] = {}
    for array in arrays:
        by_owner.setdefault(id(array if array.base is None else array.base), []).append(array)
    pairs = (pair for views in by_owner.values() for pair in combinations(views, 2))
    return any(np.may_share_memory(*pair) and np.shares_memory(*pair) for pair in pairs)
