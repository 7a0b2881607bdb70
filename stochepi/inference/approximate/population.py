"""The accepted simulations, and how much their distance from the data still matters.

Each value is moved to where it would have been at distance 0, by a local linear regression on the summaries
(Beaumont, Zhang and Balding 2002): z* = z - b (s - s_observed), on the free scale.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochepi.inference.approximate.distances import Regression
from stochepi.inference.unknowns import FREE_LIMIT

_OUTSIDE = 4.0  # standard deviations of the accepted summaries
_ERRORS, _SLIGHT = 3.5, 0.15  # a difference counts if it passes both: standard errors, and posterior sds


@dataclass(frozen=True, eq=False)
class Population:
    """The nearest first."""

    points: np.ndarray  # on the free scale
    weights: np.ndarray
    gaps: np.ndarray  # (simulation, summary)
    tolerance: float
    numbers: np.ndarray  # the replicate of each one's first outbreak
    firsts: np.ndarray  # (simulation, column): that outbreak's outcomes
    going: np.ndarray  # the share of each one's outbreaks that the horizon cut off

    @property
    def effective_size(self) -> float:
        return _effective_size(self.weights)

    @cached_property
    def is_outside(self) -> bool:
        """Whether the accepted simulations all lie to one side of the data."""
        distances = np.linalg.norm(self.gaps, axis=1)
        if distances[0] <= 0.3 * distances[-1]:
            return False
        centre = self.gaps.mean(axis=0)
        spread = np.atleast_2d(np.cov(self.gaps.T, ddof=0)) + 1e-4 * distances[-1] ** 2 * np.eye(len(centre))
        return bool(centre @ np.linalg.solve(spread, centre) > _OUTSIDE**2)

    @cached_property
    def adjusted(self) -> np.ndarray:
        """Left as they are where the regression would have to reach beyond its own data."""
        if self.is_outside or not self.tolerance or self.effective_size < 5 * self.gaps.shape[1]:
            return self.points
        shifts = Regression(self.gaps, self.points, self.weights).shifts
        return (self.points - shifts).clip(-FREE_LIMIT, FREE_LIMIT)

    @property
    def reliance(self) -> float:
        """The mean square of the adjustment over the posterior's variance, for the unknown most moved."""
        moved = np.average((self.points - self.adjusted) ** 2, axis=0, weights=self.weights)
        return float((moved / self._moments()[1] ** 2).max())

    @property
    def drifts(self) -> np.ndarray:
        """For each unknown, whether the nearer half gives another centre or spread than the farther half."""
        if not self.tolerance or len(self.points) < 4:
            return np.zeros(self.points.shape[1], bool)
        halves = slice(len(self.points) // 2), slice(len(self.points) // 2, None)
        error = np.sqrt(sum(1 / _effective_size(self.weights[half]) for half in halves))
        centre, sd = self._moments()
        scores = (self.adjusted - centre) / sd
        sizes = np.abs(scores) - np.average(np.abs(scores), axis=0, weights=self.weights)
        sizes /= np.sqrt(np.average(sizes**2, axis=0, weights=self.weights)) + 1e-12
        near, far = (np.average([scores[h], sizes[h]], axis=1, weights=self.weights[h]) for h in halves)
        return (np.abs(near - far) > max(_ERRORS * error, _SLIGHT)).any(axis=0)

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean = np.average(self.adjusted, axis=0, weights=self.weights)
        variance = np.average((self.adjusted - mean) ** 2, axis=0, weights=self.weights)
        return mean, np.sqrt(variance) + 1e-12


def _effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())
