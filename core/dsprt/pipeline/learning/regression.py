"""Ridge regression from correlations that were each measured on other slots.

Together they may be no correlation matrix. Cholesky's method finds that out one row at a time, and
can then shrink the row. LAPACK's way of mending it would cost a node a megabyte of memory.
"""

import numpy as np

from dsprt.common.arrays import Floats

_RIDGE = 0.01
"""Added to the diagonal, since neighbours may all read much the same."""


def regress(correlation: Floats) -> tuple[Floats, Floats]:
    """For [sensor, i, j]: the slopes of the first variable on the others, and the mended matrix.

    >>> slopes, mended = regress(np.array([[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]]))
    >>> slopes.round(3).tolist(), mended[0, 0].round(3).tolist()
    ([[0.495, 0.0]], [1.0, 0.5, 0.0])
    """
    size = correlation.shape[1]
    turned = correlation[:, ::-1, ::-1]  # The first comes last.
    lower, inverse = np.zeros(turned.shape), np.zeros(turned.shape)
    for k in range(size):
        row = (inverse * turned[:, None, k]).sum(axis=2)
        explained = (row**2).sum(axis=1, keepdims=True)
        row /= np.sqrt(np.maximum(explained, 1.0))
        rest = np.sqrt(1 + _RIDGE - np.minimum(explained, 1.0))
        slopes = (row[..., None] * inverse).sum(axis=1)
        lower[:, k], inverse[:, k] = row, -slopes / rest
        lower[:, k, k], inverse[:, k, k] = rest[:, 0], 1 / rest[:, 0]
    mended = lower @ lower.transpose(0, 2, 1) - _RIDGE * np.eye(size)
    return slopes[:, ::-1][:, 1:], mended[:, ::-1, ::-1]
