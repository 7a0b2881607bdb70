"""Monte-Carlo adjusted profiles (Ionides, Bretó, Park, Smith and King 2017).

An unknown is held at some values in turn, and iterated filtering maximises over the others. Local
regression (Cleveland 1979) smooths the noisy heights. If it has the curvature -2a at its top, and its slope
there has the variance v, the top is misplaced by a variance of v / (4 a^2). A 95% interval allows for that if
it holds the values at which the smoothed profile has fallen by less than

    3.84 (1 / 2 + v / (4 a))
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import stats

from stochepi.inference.algorithms.filtered.response_surface import Summit
from stochepi.inference.algorithms.filtered.ridge_walk import RidgeWalk
from stochepi.inference.algorithms.profiles import Profile
from stochepi.inference.likelihoods.surface import Surface
from stochepi.results.estimate import LEVEL

_CRITICAL = float(stats.chi2.ppf(LEVEL, 1))
_SMOOTHERS = ((2, 11), (3, 9), (2, 7), (2, 5))  # the degree of a local polynomial, and its points
_FINENESS = 20  # steps of the smooth curve from one point to the next


def adjusted_profiles(surface: Surface, summit: Summit, noise: float) -> list["AdjustedProfile"]:
    profiles = [AdjustedProfile(surface, summit, position, noise) for position in range(len(summit.point))]
    for profile in profiles:
        profile.widen([other for other in profiles if other is not profile])
    return profiles


class AdjustedProfile(Profile):
    def __init__(self, surface: Surface, summit: Summit, position: int, noise: float) -> None:
        super().__init__(surface.unknowns.items[position], float(summit.point[position]))
        self._surface, self._position, self._walk = (
            surface,
            position,
            RidgeWalk(surface, summit, position, noise),
        )
        self._noise = noise
        self._conclude()

    @property
    def highest(self) -> np.ndarray:
        """The point met that lies nearest the top."""
        return self._walk.points[np.abs(self._walk.points[:, self._position] - self.centre).argmin()]

    def widen(self, others: Sequence["AdjustedProfile"]) -> None:
        """A point that is well within another's interval lies within this one's too."""
        for side, sign in enumerate((-1, 1)):
            points = [point for other in others for point in other.within]
            farthest = max(points, key=lambda point: sign * point[self._position], default=None)
            if (
                farthest is not None
                and sign * (self.unknown.value(farthest[self._position]) - self.interval[side]) > 0
            ):
                self._walk.pass_through(sign, farthest)
                self._conclude()

    def _conclude(self) -> None:
        walk = self._walk
        is_usable = walk.is_usable if walk.is_usable.sum() > 4 else np.isfinite(walk.heights)
        places, heights = walk.places[is_usable], walk.heights[is_usable]
        if (count := len(places)) < 5:
            raise self._surface.too_noisy()
        grid = np.interp(np.arange(_FINENESS * (count - 1) + 1) / _FINENESS, range(count), places)
        local_fit = _smoother(places, heights, self._noise)
        smooth = np.array([local_fit(places - place, heights)[0][0] for place in grid])
        top = int(smooth.argmax())
        (_, _, bend, *_), slope_variance, residual = local_fit(places - grid[top], heights)
        # A level top is misplaced without limit, but then it is the error of a height that counts.
        allowance = min(slope_variance / (4 * max(-bend, 1e-12)), residual / 3)
        self.height, cutoff = smooth[top], smooth[top] - _CRITICAL * (0.5 + allowance)
        self.centre, stride = float(walk.free(grid[top])), walk.sd * math.cosh(grid[top] / 4)
        self.error = stride * math.sqrt(slope_variance) / (2 * max(-bend, 1e-12))  # of `centre`
        self.interval = (self._end(-1, grid, smooth - cutoff), self._end(1, grid, smooth - cutoff))
        self.within = walk.points[is_usable][np.minimum(heights, smooth[::_FINENESS]) > self.height - 1.7]
        level = float(np.ptp(self.unknown.value(walk.free(grid[smooth > self.height - 0.5]))))
        self._flat_for = level if level > 0.75 * (self.interval[1] - self.interval[0]) else 0.0
        self.keep(walk.free(places), heights, smooth[::_FINENESS], cutoff)

    def _end(self, sign: int, grid: np.ndarray, margins: np.ndarray) -> float:
        walk, grid, margins = self._walk, grid[::sign], margins[::sign]
        if (last := np.flatnonzero(margins >= 0)[-1]) < len(grid) - 1:
            place = np.interp(0.0, -margins[last : last + 2], grid[last : last + 2])
        elif len(beyond := np.flatnonzero(sign * (walk.places - grid[-1]) > 1e-9)[::sign]):  # a cliff
            place = walk.places[beyond[0]] if np.isfinite(walk.heights[beyond[0]]) else grid[-1]
        else:
            return self.unknown.high if sign > 0 else self.unknown.low
        return float(self.unknown.value(walk.free(place)))


def _smoother(
    places: np.ndarray, heights: np.ndarray, noise: float
) -> partial[tuple[np.ndarray, float, float]]:
    """The widest that misses no point near the top by more than noise explains. A profile may be skewed, or
    have a corner where another unknown meets its bound."""
    near = np.flatnonzero(heights > heights.max() - 4 - 2 * noise)
    for degree, count in _SMOOTHERS[noise < 1 :]:
        local_fit = partial(_local_fit, degree=degree, count=count)
        misses = [local_fit(places - places[k], heights)[0][0] - heights[k] for k in near]
        if np.abs(misses).max() < 0.1 + 1.5 * noise:
            break
    return local_fit


def _local_fit(
    offsets: np.ndarray, heights: np.ndarray, *, degree: int, count: int
) -> tuple[np.ndarray, float, float]:
    """Through the nearest points: the coefficients about 0, the slope's variance, and a height's error."""
    reach = 1.1 * np.sort(np.abs(offsets))[:count][-1]
    weights = np.maximum(1 - np.abs(offsets / reach) ** 3, 0.0) ** 3
    design = np.vander(offsets, degree + 1, increasing=True)
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    found = solver @ heights
    freedom = weights @ ((np.eye(len(offsets)) - design @ solver) ** 2).sum(axis=1)
    variance = weights @ (heights - design @ found) ** 2 / max(freedom, 1e-9)
    return found, variance * solver[1] @ solver[1], math.sqrt(variance)
