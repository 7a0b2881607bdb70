"""Maximum likelihood, with profile-likelihood intervals (Venzon and Moolgavkar 1988).

The profile P(v) of an unknown is the highest log-likelihood with that unknown held at v. By the theorem of
Wilks (1938), a 95% interval holds the values at which the root of the deviance is small enough:

    sqrt(2 (max log L - P(v))) <= 1.96

A profile that stays flat shows that the data do not identify the unknown (Raue and others 2009).
"""

import math

import numpy as np
from scipy import stats

from stochepi.inference.algorithms.global_search import GlobalSearch
from stochepi.inference.algorithms.local_search import Maximum, covariance_at, quasi_newton, refined
from stochepi.inference.algorithms.profiles import Profile, estimation_from, ridge_and_other_axes
from stochepi.inference.estimation import Estimation
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.unknowns import FREE_LIMIT
from stochepi.montecarlo.progress import progress
from stochepi.results.estimate import LEVEL

_CRITICAL = float(stats.norm.ppf((1 + LEVEL) / 2))  # of the root of the deviance


def maximise(surface: Surface, starts: int) -> Estimation:
    maximum = GlobalSearch(surface, surface.log_likelihoods, starts).maximum()
    for attempt in range(3):
        covariance = covariance_at(surface.log_likelihoods, maximum.point)
        profiles = _profiles(surface, maximum, covariance)
        best = max((profile.best for profile in profiles), key=lambda found: found.value)
        if (is_maximum := best.value < maximum.value + 0.01) or attempt == 2:
            break
        maximum = refined(surface.log_likelihoods, best)
    return estimation_from(
        surface.unknowns, profiles, maximum.point, maximum.value, maximum.converged and is_maximum
    )


class _Profile(Profile):
    """The best likelihood at each value of one unknown, followed outwards from the maximum."""

    def __init__(self, surface: Surface, maximum: Maximum, covariance: np.ndarray, position: int) -> None:
        super().__init__(surface.unknowns.items[position], float(maximum.point[position]))
        self._surface, self._maximum, self._position = surface, maximum, position
        self.best, self._sd = maximum, math.sqrt(covariance[position, position])
        self._ridge, self._other_axes = ridge_and_other_axes(covariance, position)
        self._met = {self.centre: maximum.value}
        self.within: list[Maximum] = []  # the points met that are likely enough to lie in every interval
        self.interval = (self._end(-1, maximum), self._end(1, maximum))

    def widen(self, points: list[Maximum]) -> None:
        """Follows the profile again from the farthest of some points on each side."""
        ends = list(self.interval)
        for side, sign in enumerate((-1, 1)):
            farthest = max([self._maximum, *points], key=lambda found: sign * found.point[self._position])
            if farthest is not self._maximum and ends[side] not in (self.unknown.low, self.unknown.high):
                ends.append(self._end(sign, farthest))
        self.interval = (min(ends), max(ends))

    def _end(self, sign: int, inner: Maximum) -> float:
        """Brackets the distance at which the root of the deviance is critical, and closes in on it."""
        room = FREE_LIMIT - sign * self.centre
        near, near_root = sign * (inner.point[self._position] - self.centre), self._root(inner)
        far, far_root = math.inf, math.inf
        point, ridge, distance = inner.point, self._ridge, min(near + min(_CRITICAL * self._sd, 0.5), room)
        for _ in range(40):
            found = self._best_at(point, ridge * sign * (distance - near))
            if (root := self._root(found)) < _CRITICAL + 0.005:
                self.within.append(found)
            if distance > 0.2 and root < 0.07:
                moved = self.unknown.value(self.centre + sign * distance) - self.unknown.value(self.centre)
                self._flat_for = max(self._flat_for, abs(moved))
            if abs(root - _CRITICAL) < 0.005 or far - near < 1e-3 * distance:
                break
            if root > _CRITICAL:
                far, far_root = distance, root
            elif distance >= room:
                return self.unknown.high if sign > 0 else self.unknown.low
            else:
                ridge = (found.point - point) / (sign * (distance - near))
                point, near, near_root = found.point, distance, root
            if far == math.inf:
                distance = min(near * min(1.01 * _CRITICAL / max(root, 1e-9), 2.5), room)
            else:
                share = (_CRITICAL - near_root) / (far_root - near_root) if far_root < 3 * _CRITICAL else 0.5
                distance = near + (far - near) * min(max(share, 0.05), 0.95)
        return float(self.unknown.value(self.centre + sign * distance))

    def _root(self, found: Maximum) -> float:
        return math.sqrt(2 * max(self._maximum.value - found.value, 0))

    def _best_at(self, point: np.ndarray, step: np.ndarray) -> Maximum:
        """Starts from along the ridge or from straight across, whichever is higher."""
        across = step * (np.arange(len(step)) == self._position)
        guesses = np.clip(point + np.array([step, across]), -FREE_LIMIT, FREE_LIMIT)
        objective = self._surface.log_likelihoods
        found = quasi_newton(objective, guesses[objective(guesses).argmax()], self._other_axes)
        self.best = max(self.best, found, key=lambda maximum: maximum.value)
        self._met[float(found.point[self._position])] = found.value
        return found

    def tabulate(self) -> None:
        """The search has met few points inside the interval, so some are added for the eye."""
        ends = [found.point[self._position] - self.centre for found in self.within]
        for distance in np.outer([min(ends, default=0), max(ends, default=0)], [0.35, 0.7]).flat:
            self._best_at(self._maximum.point, self._ridge * distance)
        free, heights = np.array(sorted(self._met.items())).T
        is_shown = heights > self._maximum.value - 10
        self.keep(
            free[is_shown], heights[is_shown], heights[is_shown], self._maximum.value - _CRITICAL**2 / 2
        )


def _profiles(surface: Surface, maximum: Maximum, covariance: np.ndarray) -> list[_Profile]:
    profiles = []
    with progress(len(maximum.point), "interval") as report:
        for position in range(len(maximum.point)):
            profiles.append(_Profile(surface, maximum, covariance, position))
            report(len(profiles))
    # No gradient leads an unknown back from its bound, so only its own profile finds what lies that way.
    for profile in profiles:
        others = [other for other in profiles if other.open_ends and other is not profile]
        profile.widen([found for other in others for found in other.within])
        profile.tabulate()
    return profiles
