"""Maximum likelihood, with profile-likelihood intervals."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from stochepi.errors import listing
from stochepi.inference.algorithms.global_search import Search
from stochepi.inference.algorithms.local_search import Top, climb, covariance_at, settled
from stochepi.inference.estimation import Findings
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.unknowns import FARTHEST, Unknown
from stochepi.montecarlo.progress import progress
from stochepi.results.estimate import LEVEL

_CRITICAL = float(stats.norm.ppf((1 + LEVEL) / 2))  # of the root of the deviance


def maximise(surface: Surface, starts: int) -> Findings:
    unknowns = surface.unknowns
    top = Search(surface, surface.heights, starts).top()
    for attempt in range(3):
        covariance = covariance_at(surface.heights, top.point)
        profiles = _profiles(surface, top, covariance)
        best = max((profile.best for profile in profiles), key=lambda found: found.height)
        if (is_top := best.height < top.height + 0.01) or attempt == 2:
            break
        top = settled(surface.heights, best)
    low, high = np.array([profile.interval for profile in profiles]).T
    table = {"estimate": unknowns.values(top.point), "low": low, "high": high}
    converged = top.is_settled and is_top
    doubts = _doubts(profiles)
    if not converged:
        doubts.insert(
            0, "the search did not converge; give more starts, better starting values or narrower bounds"
        )
    estimates = pd.DataFrame(table, pd.Index(unknowns.names, name="parameter"))
    return Findings(estimates, top.height, unknowns.values(top.point[None, None]), [], converged, doubts)


class _Profile:
    """The best likelihood at each value of one unknown, followed outwards from the top."""

    def __init__(self, surface: Surface, top: Top, covariance: np.ndarray, position: int) -> None:
        self.unknown: Unknown = surface.unknowns.items[position]
        self.best, self.centre = top, float(top.point[position])
        self._surface, self._top, self._position = surface, top, position
        self._sd = math.sqrt(covariance[position, position])
        self._ridge = covariance[position] / self._sd**2
        variances, vectors = np.linalg.eigh(covariance - np.outer(self._ridge, covariance[position]))
        self._other_axes = vectors[:, 1:] * np.sqrt(np.abs(variances[1:]))
        self._other_axes[position] = 0.0
        self._level_for = 0.0  # how far from the estimate the profile has hardly fallen
        self.within: list[Top] = []  # the points met that are likely enough to lie in every interval
        self.interval = (self._end(-1, top), self._end(1, top))

    def widen(self, points: list[Top]) -> None:
        """Follows the profile again from the farthest of some points on each side."""
        ends = list(self.interval)
        for side, sign in enumerate((-1, 1)):
            farthest = max([self._top, *points], key=lambda found: sign * found.point[self._position])
            if farthest is not self._top and ends[side] not in (self.unknown.low, self.unknown.high):
                ends.append(self._end(sign, farthest))
        self.interval = (min(ends), max(ends))

    @property
    def open_ends(self) -> int:
        return (self.interval[0] == self.unknown.low) + (self.interval[1] == self.unknown.high)

    @property
    def is_at_bound(self) -> bool:
        """As good as on one bound, and held away from the other. The end of a level ridge is not."""
        (low, high), value = self.interval, self.unknown.value(self.centre)
        gap = value - low if low == self.unknown.low else high - value
        is_held = self.open_ends == 1 and self._level_for < 0.1 * (high - low)
        return is_held and math.isfinite(gap) and gap < 0.02 * (high - low) < math.inf

    @property
    def is_unidentified(self) -> bool:
        is_endless = not math.isfinite(self.interval[1] - self.interval[0])
        return self.open_ends == 2 or is_endless or (self._level_for > 0 and not self.is_at_bound)

    def _end(self, sign: int, inner: Top) -> float:
        """Brackets the distance at which the root of the deviance is critical, and closes in on it."""
        room = FARTHEST - sign * self.centre
        near, near_root = sign * (inner.point[self._position] - self.centre), self._root(inner)
        far, far_root = math.inf, math.inf
        point, ridge, distance = inner.point, self._ridge, min(near + min(_CRITICAL * self._sd, 0.5), room)
        for _ in range(40):
            found = self._best_at(point, ridge * sign * (distance - near))
            if (root := self._root(found)) < _CRITICAL + 0.005:
                self.within.append(found)
            if distance > 0.2 and root < 0.07:
                moved = self.unknown.value(self.centre + sign * distance) - self.unknown.value(self.centre)
                self._level_for = max(self._level_for, abs(moved))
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

    def _root(self, found: Top) -> float:
        return math.sqrt(2 * max(self._top.height - found.height, 0))

    def _best_at(self, point: np.ndarray, step: np.ndarray) -> Top:
        """Starts from along the ridge or from straight across, whichever is higher."""
        guesses = np.clip(
            point + np.array([step, step * (np.arange(len(step)) == self._position)]), -FARTHEST, FARTHEST
        )
        heights = self._surface.heights
        found = climb(heights, guesses[heights(guesses).argmax()], self._other_axes)
        self.best = max(self.best, found, key=lambda top: top.height)
        return found


def _profiles(surface: Surface, top: Top, covariance: np.ndarray) -> list[_Profile]:
    profiles = []
    with progress(len(top.point), "interval") as report:
        for position in range(len(top.point)):
            profiles.append(_Profile(surface, top, covariance, position))
            report(len(profiles))
    # No gradient leads an unknown back from its bound, so only its own profile finds what lies that way.
    for profile in profiles:
        others = [other for other in profiles if other.open_ends and other is not profile]
        profile.widen([found for other in others for found in other.within])
    return profiles


def _doubts(profiles: list[_Profile]) -> list[str]:
    doubts = [
        f"{p.unknown.name!r} is at a bound of its range ({p.unknown.low:g} to {p.unknown.high:g}); "
        "widen the range if other values make sense"
        for p in profiles
        if p.is_at_bound
    ]
    if loose := [p.unknown.name for p in profiles if p.is_unidentified]:
        doubts.append(
            f"not identified: {listing(loose)}; very different values fit the data as well, "
            "so fix some under parameters, or observe more"
        )
    return doubts
