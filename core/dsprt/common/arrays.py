"""Names for the array types. Wherever an array has a trial axis, it is the last."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Bits = NDArray[np.uint64]
Rng: TypeAlias = "np.random.Generator"  # In quotes, since importing it costs a node 7 MB.

Real = TypeVar("Real", float, Floats)
"""One formula serves a live node's float and the simulator's array."""
