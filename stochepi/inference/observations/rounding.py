"""The log of the chance that a continuous value rounds to a count y, accurate far into both tails.

    P(y) = F(y + 1/2) - F(y - 1/2),  and  P(0) = F(1/2)

The difference is taken in whichever tail is the smaller, from its logarithms.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, hyp1f1, log_ndtr, ndtr

Array = np.ndarray
Tails = Callable[..., tuple[Array, Array]]  # of a value and a law's arguments: log F, and log(1 - F)
_UNDERFLOW = 1e-280
_FRACTION_TERMS = 30  # ample where the tail underflows


def log_mass(tails: Tails, count: Any, *arguments: Any) -> Array:
    below_top, above_top = tails(count + 0.5, *arguments)
    below_bottom, above_bottom = tails(np.abs(count - 0.5), *arguments)
    is_low = below_top < above_bottom
    mass = _log_difference(
        np.where(is_low, below_top, above_bottom), np.where(is_low, below_bottom, above_top)
    )
    return np.where(count == 0, below_top, mass)


def _log_difference(larger: Array, smaller: Array) -> Array:
    return larger + np.log(-np.expm1(smaller - larger))


def normal_log_mass(count: Any, mean: Any, sd: Any) -> Array:
    """A filter's inner loop. By symmetry one tail serves, and only far values need its logarithm."""
    distance = np.where(count == 0, mean, np.abs(count - mean))
    top, bottom = (0.5 - distance) / sd, np.where(count == 0, -np.inf, (-0.5 - distance) / sd)
    mass = ndtr(top) - ndtr(bottom)
    found = np.array(np.log(mass))
    if np.count_nonzero(is_far := mass < _UNDERFLOW):
        found[is_far] = _log_difference(log_ndtr(np.asarray(top)[is_far]), log_ndtr(bottom[is_far]))
    return found


def lognormal_tails(value: Any, mean: Any, sd: Any) -> tuple[Array, Array]:
    variance = np.log1p((sd / mean) ** 2)
    z = (np.log(value / mean) + variance / 2) / np.sqrt(variance)
    return log_ndtr(z), log_ndtr(-z)


def gamma_tails(value: Any, mean: Any, shape: Any) -> tuple[Array, Array]:
    """Where a tail underflows: Kummer's series below, and Legendre's fraction above (DLMF 8.5.1, 8.9.2)."""
    a, x = np.broadcast_arrays(shape, value * shape / mean)
    below, above = np.array(np.log(gammainc(a, x))), np.array(np.log(gammaincc(a, x)))
    front = a * np.log(x) - x - gammaln(a)
    if (far := (below < np.log(_UNDERFLOW)) & (x < a)).any():
        below[far] = front[far] + np.log(hyp1f1(1, a[far] + 1, x[far]) / a[far])
    if (far := (above < np.log(_UNDERFLOW)) & (x > a)).any():
        a, x, fraction = a[far], x[far], np.inf
        for k in range(_FRACTION_TERMS, 0, -1):
            fraction = x + 2 * k - 1 - a + k * (a - k) / fraction
        above[far] = front[far] - np.log(fraction)
    return below, above
