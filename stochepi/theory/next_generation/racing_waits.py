"""Competing risks: when the first of several waiting times ends, and which it is.

If wait k has the density f_k and the survival function S_k, it ends first, at the time s, with the density

    p_k(s) = f_k(s) · Π S_j(s), over all j ≠ k.

Gauss-Legendre quadrature in log s turns that into masses at a list of durations, so that any average over a
stay is a weighted sum. The shortest fixed wait cuts the others off, and takes the mass that is left.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from stochepi.program import operations as op

_TAILS = special.expit(-np.array([0, 1, 2, 3, 4.5, 6, 8, 11, 14, 18, 22, 27, 32, 37]))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_INSTANT = 1e-30  # of the mean
_BOUNDED = (*op.RANGED, op.BETA)


def race(waits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Durations, and the probability (wait, duration) that each wait ends first, then. Ties go to the first.
    A line of `waits` is a law and its two arguments, or -1 for none."""
    return _race(tuple(tuple(wait) for wait in waits.tolist() if wait[0] >= 0))


@lru_cache(maxsize=256)
def _race(waits: tuple[tuple[float, float, float], ...]) -> tuple[np.ndarray, np.ndarray]:
    fixed = {k: a for k, (law, a, b) in enumerate(waits) if _is_fixed(law, a, b)}
    laws = {
        k: (_Bounded if wait[0] in _BOUNDED else _Law)(*wait)
        for k, wait in enumerate(waits)
        if k not in fixed
    }
    if not laws or min(fixed.values(), default=1) == 0:
        durations, masses = np.zeros(0), np.zeros((len(waits), 0))
    else:
        durations, masses = _quadrature(laws, len(waits), min(fixed.values(), default=math.inf))
    if fixed:
        first = min(fixed, key=fixed.__getitem__)
        durations, masses = np.append(durations, fixed[first]), np.pad(masses, ((0, 0), (0, 1)))
        masses[first, -1] = math.prod(law.survival(fixed[first]) for law in laws.values() if fixed[first])
    return durations, masses / masses.sum()


def _is_fixed(law: float, a: float, b: float) -> bool:
    return a == b if law in op.RANGED else law == op.FIXED or a == 0 or (law == op.LOGNORMAL and b == 0)


def _quadrature(
    laws: Mapping[int, "_Law | _Bounded"], count: int, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre in log time, between the quantiles of every law. The first duration takes all before."""
    quantiles = [law.quantiles() for law in laws.values()]
    latest = min(limit, *(q.max() for q in quantiles))
    edges = np.log(np.unique(np.minimum(np.concatenate(quantiles), latest)))
    gaps = np.arange(edges[0], edges[-1], 2.0)  # discounting must be smooth within a piece too
    edges = np.union1d(edges, gaps[gaps > edges[-1] - 30])
    halves = np.diff(edges)[:, None] / 2
    durations = np.exp(np.append(edges[0], edges[:-1, None] + halves * (1 + _NODES)))
    masses = np.zeros((count, len(durations)))
    for k, law in laws.items():
        masses[k, 0] = 1 - law.survival(durations[0])
        masses[k, 1:] = law.log_time_density(durations[1:]) * (halves * _WEIGHTS).ravel()
        if isinstance(law, _Bounded):  # a pole at its end may be narrower than floats can tell
            pieces = masses[k, 1:].reshape(-1, len(_NODES))
            pieces *= (-np.diff(law.survival(np.exp(edges))) / pieces.sum(axis=1).clip(min=1e-300))[:, None]
        masses[k] *= math.prod(other.survival(durations) for other in laws.values() if other is not law)
    return durations, masses


class _Law:
    """Each is a lognormal, or a gamma variable of some `shape` to the power 1/`power`, times `scale`."""

    def __init__(self, law: float, mean: float, second: float) -> None:
        self.mean, self.is_lognormal = mean, law == op.LOGNORMAL
        self.shape = second if law == op.GAMMA else 1.0
        self.power = second if law == op.WEIBULL else 1.0
        self.scale = mean / self.shape * math.exp(-math.lgamma(1 + 1 / self.power))
        if self.is_lognormal:
            variance = math.log1p((second / mean) ** 2)
            self.power, self.scale = variance**-0.5, mean * math.exp(-variance / 2)

    def _standard(self, time: Any) -> Any:
        return self.power * np.log(time / self.scale)

    def survival(self, time: Any) -> Any:
        z = self._standard(time)
        if self.is_lognormal:
            return special.ndtr(-z)
        return special.gammaincc(self.shape, np.exp(z.clip(max=700)))

    def log_time_density(self, time: np.ndarray) -> np.ndarray:
        z = self._standard(time)
        if self.is_lognormal:
            return self.power * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        return self.power * np.exp(self.shape * z - np.exp(z.clip(max=700)) - math.lgamma(self.shape))

    def quantiles(self) -> np.ndarray:
        if self.is_lognormal:
            standard = np.exp(np.append(special.ndtri(_TAILS), -special.ndtri(_TAILS)))
        else:
            standard = np.append(
                special.gammaincinv(self.shape, _TAILS), special.gammainccinv(self.shape, _TAILS)
            )
        return np.maximum(self.scale * standard ** (1 / self.power), _INSTANT * self.mean)


class _Bounded:
    """Each is a beta variable, stretched between two ends in time or in log time."""

    def __init__(self, law: float, a: float, b: float) -> None:
        self.is_log = law == op.LOGUNIFORM
        self.shapes, self.ends = ((a, b), (0.0, 1.0)) if law == op.BETA else ((1.0, 1.0), (a, b))

    def _standard(self, time: Any) -> Any:
        low, high = self.ends
        return np.log(time / low) / math.log(high / low) if self.is_log else (time - low) / (high - low)

    def survival(self, time: Any) -> Any:
        return special.betaincc(*self.shapes, np.clip(self._standard(time), 0, 1))

    def log_time_density(self, time: np.ndarray) -> np.ndarray:
        """But for a factor, and on the whole line, since each piece is given its exact mass."""
        (a, b), x = self.shapes, self._standard(time).clip(1e-300, 1 - 1e-16)
        log_density = (a - 1) * np.log(x) + (b - 1) * np.log1p(-x) - special.betaln(a, b)
        return np.exp(log_density) * (1.0 if self.is_log else time)

    def quantiles(self) -> np.ndarray:
        (low, high), tails = self.ends, np.append(_TAILS, 0)
        x = np.append(special.betaincinv(*self.shapes, tails), special.betainccinv(*self.shapes, tails))
        times = low * (high / low) ** x if self.is_log else low + (high - low) * x
        return np.maximum(times, _INSTANT * high)
