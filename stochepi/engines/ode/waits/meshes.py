"""Meshes over the time left to wait, fine enough for the laws that feed them."""

import math
from collections.abc import Iterable
from itertools import product
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from stochepi.engines.ode.waits.transport import LEAST_A, LEAST_B, MOST_A, MOST_B
from stochepi.program import operations as op

_EARLY, _EARLY_SCORE = 0.1, -1.28  # a quantile, and its normal score
USUAL_TAIL, FAINTEST_TAIL = 1e-13, 1e-110  # the share that waits for longer than the mesh
_FINEST_KNEE = 1e-5  # of the mean
_WIDEST_CELL = 0.125  # of a bounded wait's last end
MOST_CELLS = 5000


class _Scales(NamedTuple):
    """At an age, a density varies over `spread * max(age, knee)`, but at most over `widest`."""

    spread: float
    knee: float
    widest: float
    last: float


def mesh_for(
    laws: np.ndarray, ranges: np.ndarray, corners: Iterable[float], coarseness: float, tail: float
) -> np.ndarray:
    """The edges, for waits whose arguments keep within `ranges`. A density may jump at the `corners`."""
    met = np.unique(np.column_stack([laws, ranges[:, : MOST_B + 1]])[ranges[:, MOST_B] > 0], axis=0)
    scales = [_widened(int(law), extremes, tail) for law, *extremes in met] or [_Scales(1, 1, 1, 1)]
    edges, last = [0.0], max(scale.last for scale in scales)
    while edges[-1] < last and len(edges) <= MOST_CELLS:
        age = edges[-1]
        widths = (
            min(s.widest, s.spread * max(age, s.knee * (coarseness if s.spread >= 1 else 1)))
            for s in scales
            if age < s.last
        )
        edges.append(age + coarseness * min(widths))
    mesh = np.array(edges)
    # An end too near 0 would make the first cell, and so the solver's steps, tiny.
    ends = [end for law, *extremes in met for end in _ends(law, extremes) if end > mesh[1] / 4]
    for corner in sorted([*corners, *ends]):
        if 0 < corner < mesh[-1]:
            mesh[1 + np.abs(mesh[1:] - corner).argmin()] = corner
    return mesh


def _ends(law: float, extremes: list[float]) -> list[float]:
    return extremes if law in op.RANGED else [1.0] if law == op.BETA else []


def _widened(law: int, extremes: list[float], tail: float) -> _Scales:
    sides = (extremes[LEAST_A], extremes[MOST_A]), (extremes[LEAST_B], extremes[MOST_B])
    pairs = zip(*sides, strict=True) if law in op.RANGED else product(*sides)
    spreads, knees, widths, lasts = zip(*(_scales(law, a, b, tail) for a, b in set(pairs)), strict=True)
    return _Scales(min(spreads), max(min(knees), _FINEST_KNEE * extremes[MOST_A]), max(widths), max(lasts))


def _bounded_scales(law: int, a: float, b: float) -> _Scales:
    if law == op.BETA:
        from scipy.special import betaincinv

        sd = math.sqrt(a * b / (a + b + 1)) / (a + b)
        return _Scales(min(sd * (a + b) / a, 1.0), betaincinv(a, b, _EARLY), min(sd, _WIDEST_CELL), 1.0)
    share = min((b - a) / (2 * b), _WIDEST_CELL)
    if law == op.UNIFORM:
        return _Scales(share, b, math.inf, b)
    return _Scales(7 * share, a, min((b - a) / 2, _WIDEST_CELL * b / 4), b)


def _scales(law: int, mean: float, other: float, tail: float) -> _Scales:
    if law in (*op.RANGED, op.BETA):
        return _bounded_scales(law, mean, other)
    if law == op.EXPONENTIAL or (law != op.LOGNORMAL and other == 1):
        return _Scales(1.0, mean, mean, -mean * math.log(tail))
    if law == op.GAMMA:
        from scipy.special import gammainccinv

        knee, last = mean / other * gammainccinv(other, [1 - _EARLY, tail])
        return _Scales(min(other**-0.5, 1.0), knee, mean * max(other**-0.5, 1 / other), last)
    if law == op.WEIBULL:
        logs = np.log([-math.log1p(-_EARLY), -math.log(tail)]) / other - math.lgamma(1 + 1 / other)
        knee, last = mean * np.exp(logs)
        return _Scales(min(1 / other, 1.0), knee, mean / other if other > 1 else math.inf, last)
    sd = math.sqrt(math.log1p((other / mean) ** 2))
    knee, last = mean * np.exp(sd * (np.array([_EARLY_SCORE, -NormalDist().inv_cdf(tail)]) - 0.5 * sd))
    return _Scales(min(sd, 1.0), knee, math.inf, last)
