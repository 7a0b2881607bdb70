"""Monte-Carlo adjusted profiles (Ionides, Bretó, Park, Smith and King 2017).

An unknown is held at some values in turn, and iterated filtering maximises over the others. Local quadratic
regression (Cleveland 1979) smooths the noisy heights. If it has the curvature -2a at its top, and its slope
there has the variance v, the top is misplaced by a variance of v / (4 a^2). A 95% interval allows for that if
it holds the values at which the smoothed profile has fallen by less than

    3.84 (1 / 2 + v / (4 a))

Values are placed by a coordinate u, which counts standard errors near the top, and takes long strides beyond.
"""

import math

import numpy as np
from scipy import stats

from stochepi.inference.algorithms.filtered.iterated_filtering import climbed
from stochepi.inference.algorithms.filtered.response_surface import Summit
from stochepi.inference.algorithms.profiles import Profile, ridge_and_other_axes
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.unknowns import FREE_LIMIT
from stochepi.results.estimate import LEVEL

_CRITICAL = float(stats.chi2.ppf(LEVEL, 1))
_FIRST_POINTS, _NEIGHBOURS, _MOST_ROUNDS = 13, 11, 8
_REACH = 7.0  # on the free scale: a profile that has not fallen within a factor of 1,000 has no end
_STEPS = np.array([1.4, 1.0, 0.7, 0.5])  # of iterated filtering, in standard errors


class AdjustedProfile(Profile):
    def __init__(self, surface: Surface, summit: Summit, position: int, noise: float) -> None:
        super().__init__(surface.unknowns.items[position], float(summit.point[position]))
        self._surface, self._summit, self._position, self._noise = surface, summit, position, noise
        self._origin, self._sd = self.centre, math.sqrt(summit.covariance[position, position])
        self._ridge, self._other_axes = ridge_and_other_axes(summit.covariance, position)
        known = np.array([self.centre, surface.unknowns.free_start[position]])
        ends = np.clip([known.min() - _REACH, known.max() + _REACH], -FREE_LIMIT, FREE_LIMIT)
        self._limits = 4 * np.arcsinh((ends - self._origin) / (4 * self._sd))
        self._places, self._heights, self._points = np.zeros(0), np.zeros(0), np.zeros((0, len(summit.point)))
        wanted = np.linspace(-1, 1, _FIRST_POINTS) * (2.8 + min(noise, 2) / 2)
        for _ in range(_MOST_ROUNDS):
            if not len(wanted := np.setdiff1d(np.clip(wanted, *self._limits), self._places)):
                break
            self._add(wanted)
            wanted = np.append(self._gaps(-1), self._gaps(1))
        self._conclude()

    @property
    def highest(self) -> np.ndarray:
        """The point met that lies nearest the top."""
        return self._points[np.abs(self._points[:, self._position] - self.centre).argmin()]

    def _free(self, places: np.ndarray) -> np.ndarray:
        return self._origin + 4 * self._sd * np.sinh(places / 4)

    def _add(self, places: np.ndarray) -> None:
        points = self._guesses(places)
        # Near the top, the response surface knows the ridge better than a short climb could.
        if self._other_axes.size and (is_far := np.abs(places) > 1.3).any():
            points[is_far] = self._higher(points[is_far], self._climbed(points[is_far]))
        # Fresh filters, since those that chose the points lean high.
        repeats = 2 if self._other_axes.size else 4
        heights = self._surface.log_likelihoods(np.repeat(points, repeats, axis=0)).reshape(-1, repeats)
        order = np.argsort(places := np.append(self._places, places))
        means = np.logaddexp.reduce(heights, axis=1) - math.log(repeats)
        self._places, self._heights = places[order], np.append(self._heights, means)[order]
        self._points = np.vstack([self._points, points])[order]

    def _climbed(self, points: np.ndarray) -> np.ndarray:
        """A swarm's mean needs fewer particles than a height does."""
        owner = self._surface.likelihood
        particles, owner.particles = owner.particles, min(owner.particles, max(owner.particles // 2, 1000))
        ends = climbed(self._surface, points, self._other_axes, _STEPS, averaged=2)
        owner.particles, ends[:, self._position] = particles, points[:, self._position]
        return ends

    def _guesses(self, places: np.ndarray) -> np.ndarray:
        """Along the ridge. Later, from the nearest point: along the ridge or straight across."""
        if not len(self._places):
            return self._summit.point + np.outer(self._free(places) - self._origin, self._ridge)
        across = self._points[np.abs(np.subtract.outer(places, self._places)).argmin(axis=1)]
        along = across + np.outer(self._free(places) - across[:, self._position], self._ridge)
        across[:, self._position] = along[:, self._position]
        return self._higher(across, np.clip(along, -FREE_LIMIT, FREE_LIMIT))

    def _higher(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        own, other = self._surface.log_likelihoods(np.vstack([points, others])).reshape(2, -1, 1)
        return np.where(other > own, others, points)

    @property
    def _is_usable(self) -> np.ndarray:
        """A cliff would pull the smooth curve out of shape."""
        return self._heights > self._heights.max() - 10 - 4 * self._noise

    def _gaps(self, sign: int) -> np.ndarray:
        """Where one side needs more points: further out, or where it falls too steeply to be seen."""
        top, falls = self._heights.argmax(), (self._heights.max() - self._heights)[::sign]
        places, is_usable = self._places[::sign], self._is_usable[::sign]
        is_beyond = sign * (places - self._places[top]) > 0
        if not (is_out := is_beyond & (falls > 2.8 + 2 * self._noise)).any():
            return places[-1] + sign * np.array([0.6, 1.3, 2.2])
        if (is_beyond & is_usable & (falls > 0.5)).sum() >= 3:
            return np.zeros(0)
        outer = int(is_out.argmax())
        return np.linspace(places[np.flatnonzero(falls[:outer] <= 0.5)[-1]], places[outer], 6)[1:-1]

    def _conclude(self) -> None:
        is_usable = self._is_usable if self._is_usable.sum() > 4 else np.isfinite(self._heights)
        places, heights = self._places[is_usable], self._heights[is_usable]
        if len(places) < 5:
            raise self._surface.too_noisy()
        grid = np.interp(np.linspace(0, len(places) - 1, 20 * len(places) - 19), range(len(places)), places)
        smooth = np.array([_local_fit(places - place, heights)[0][0] for place in grid])
        top = int(smooth.argmax())
        (_, _, bend), slope_variance, residual = _local_fit(places - grid[top], heights)
        # A level top is misplaced without limit, but then it is the error of a height that counts.
        allowance = min(slope_variance / (4 * max(-bend, 1e-12)), residual / 2)
        self.height, cutoff = smooth[top], smooth[top] - _CRITICAL * (0.5 + allowance)
        self.centre = float(self._free(grid[top]))
        stride = self._sd * math.cosh(grid[top] / 4)
        self.error = stride * math.sqrt(slope_variance) / (2 * max(-bend, 1e-12))  # of `centre`
        self.interval = (self._end(-1, grid, smooth - cutoff), self._end(1, grid, smooth - cutoff))
        self.keep(self._free(places), heights, smooth[::20], cutoff)

    def _end(self, sign: int, grid: np.ndarray, margins: np.ndarray) -> float:
        grid, margins = grid[::sign], margins[::sign]
        if (last := np.flatnonzero(margins >= 0)[-1]) < len(grid) - 1:
            place = np.interp(0.0, -margins[last : last + 2], grid[last : last + 2])
        elif len(beyond := self._places[sign * (self._places - grid[-1]) > 1e-9][::sign]):
            place = beyond[0]
        else:
            return self.unknown.high if sign > 0 else self.unknown.low
        return float(self.unknown.value(self._free(place)))


def _local_fit(offsets: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, float, float]:
    """A parabola's coefficients about 0, the variance of its slope, and the standard error of a height."""
    reach = 1.1 * np.sort(np.abs(offsets))[:_NEIGHBOURS][-1]
    weights = np.maximum(1 - np.abs(offsets / reach) ** 3, 0.0) ** 3
    design = np.vander(offsets, 3, increasing=True)
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    found = solver @ heights
    freedom = weights @ ((np.eye(len(offsets)) - design @ solver) ** 2).sum(axis=1)
    variance = weights @ (heights - design @ found) ** 2 / max(freedom, 1e-9)
    return found, variance * solver[1] @ solver[1], math.sqrt(variance)
