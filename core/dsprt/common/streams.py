"""Random bits that are a pure function of where they are used.

A stream is a SplitMix64 generator (Steele, Lea and Flood 2014), whose n-th output needs no
earlier one. So a node draws only its own samples, the simulator only those of trials that are
still open, and both get the same numbers on any platform and NumPy version.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from dsprt.common.arrays import Bits, Floats

SAMPLES = 0
FAULTS = 1
CHOICE_OF_NODES = -2
SCHEMES = -3
PLACES = -4
TRACE_STARTS = -5
CORRUPTION = -6
"""Purposes. Fault number i uses FAULTS + i."""

CALIBRATING, CHECKING, PREDICTING, TRANSITIONS, FIRST_GUESS = range(5)
"""Side computations, for `derived_seed`."""

_ANGLES = 2**16
"""The cosines in `normal`'s table: one for each value of the bits that `uniform` leaves."""
_STEPS_IN_AN_SD = 1024
"""In `normal_cdf`'s table, which it interpolates."""
_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def bits(key: Bits, counter: ArrayLike) -> Bits:
    """Output number `counter` of each stream. The arguments broadcast.

    >>> hex(bits(np.zeros(1, np.uint64), 1)[0])
    '0xe220a8397b1dcdaf'
    """
    z: Bits = key + np.atleast_1d(counter).astype(np.uint64) * _GAMMA
    z ^= z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z


def keys(seed: int, purpose: int, units: ArrayLike, trials: ArrayLike) -> Bits:
    """One stream for each unit (a node or a link) and trial, shaped [unit, trial]."""
    root = bits(bits(np.array([seed], np.uint64), 1), purpose)
    return bits(bits(root, units)[:, None], trials)


def uniform(random_bits: Bits) -> Floats:
    """Numbers strictly between 0 and 1, from the top 48 bits. The low 16 are left for other use."""
    result = (random_bits >> np.uint64(16)).view(np.int64) + 0.5
    result *= 2.0**-48
    return result


def normal(random_bits: Bits, sd: float = 1.0) -> Floats:
    """With mean 0, by Box and Muller's transform. Looking the cosine up halves the time."""
    result = np.log(uniform(random_bits))
    result *= -2 * sd**2
    np.sqrt(result, out=result)
    result *= _cosines().take(random_bits.view(np.int64) & (_ANGLES - 1), mode="wrap")
    return result


@cache
def _cosines() -> Floats:
    """Chebyshev nodes, over which every moment below order 2^17 equals that over the circle."""
    cosines: Floats = np.cos((np.arange(_ANGLES) + 0.5) * (math.pi / _ANGLES))
    return cosines


def normal_cdf(z: Floats) -> Floats:
    """The share of standard normal numbers below z. In each tail it is good to five digits.

    >>> normal_cdf(np.array([-6.0, 1.0])).round(12).tolist()
    [9.87e-10, 0.841344746069]
    """
    tails = _normal_tails()
    places = np.minimum(np.abs(z) * _STEPS_IN_AN_SD, len(tails) - 2)
    below = places.astype(np.int64)
    tail = tails[below] + (places - below) * (tails[below + 1] - tails[below])
    shares: Floats = np.where(z < 0, tail, 1 - tail)
    return shares


@cache
def _normal_tails() -> Floats:
    """Up to 7.9 standard deviations, which is as far as `uniform` reaches."""
    steps = range(int(7.9 * _STEPS_IN_AN_SD))
    return np.array([math.erfc(step / _STEPS_IN_AN_SD / math.sqrt(2)) / 2 for step in steps])


def bits_of(uniforms: Floats) -> Bits:
    """The inverse of `uniform`."""
    result: Bits = (uniforms * 2.0**48).astype(np.uint64) << np.uint64(16)
    return result


def derived_seed(seed: int, *labels: int) -> int:
    """A seed for side computations, whose samples are unrelated to those of the run."""
    key = np.array([seed], np.uint64)
    for label in (-1, *labels):
        key = bits(key, label)
    return int(key[0] >> np.uint64(1))
