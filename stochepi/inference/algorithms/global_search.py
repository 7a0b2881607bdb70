"""The search for the highest point, from a start that may be wrong by orders of magnitude."""

import numpy as np

from stochepi.inference.algorithms.least_squares import LeastSquares
from stochepi.inference.algorithms.local_search import Heights, Top, covariance_at, highest, settled
from stochepi.inference.goodness_of_fit import serial_correlation
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.unknowns import FARTHEST

_REACHES = (8.0, 8.0, 12.0)  # of each round, on the free scale: 8 is a factor of 3,000
_SHIFTS = np.array([-12, -9, -7, -5, -3, -1.5, 1.5, 3, 5, 7, 9, 12])
_CLEARLY, _FAR_BEHIND = 0.05, 20  # of a log-likelihood


class Search:
    def __init__(self, surface: Surface, heights: Heights, starts: int) -> None:
        self._surface, self._heights, self._starts = surface, heights, starts
        self._squares = LeastSquares(surface.likelihood.problem)
        self._size = len(surface.unknowns)

    def top(self) -> Top:
        """Of a smooth surface. Further, wider rounds follow while the best point looks like a false one."""
        top: Top | None = None
        is_lost = False
        for number in range(len(_REACHES)):
            found = highest(self._heights, self._candidates(number, is_lost=is_lost), self._starts)
            is_new = found is not None and (top is None or found.height > top.height + _CLEARLY)
            if found and is_new:
                top = self._off_plateaus(found)
            is_lost = top is None or self._misses(top)
            if top and not is_lost and not (is_new and len(self._level(top))):
                break
        if top is None:
            raise self._surface.nowhere_possible()
        return top

    def _candidates(self, number: int, *, is_lost: bool) -> np.ndarray:
        """Leads, and points near the start. Those far behind the leads count only if the search is lost."""
        leads = self.leads(_REACHES[number], 1 + number)
        near = self._surface.scattered(max(10 + 10 * self._size, 2 * self._starts))
        best = self._heights(leads).max(initial=-np.inf)
        if np.isfinite(best):
            near = np.vstack([near[:1], near[1:][self._squares.is_affordable(near[1:])]])
        if not is_lost:
            near = near[self._heights(near) > best - _FAR_BEHIND]
        return np.vstack([leads, near])

    def leads(self, reach: float = _REACHES[0], effort: int = 1) -> np.ndarray:
        """Where the ODE follows the data, with the best magnitudes for what its means leave open."""
        scattered = self._surface.scattered(effort * (30 + 20 * self._size), reach)
        minima = self._squares.minima(scattered, effort * 2 * self._starts, effort)[: self._starts]
        leads = [self._scanned(point, self._squares.without_effect(point)).point for point in minima]
        return np.reshape(leads, (-1, self._size))

    def _scanned(self, point: np.ndarray, positions: np.ndarray) -> Top:
        """Tries each of some unknowns in turn at other magnitudes, about its start."""
        best = Top(point, float(self._heights(point[None])[0]))
        for position in positions:
            line = np.tile(best.point, (len(_SHIFTS) + 1, 1))
            line[:, position] = self._surface.unknowns.free_start[position] + np.append(_SHIFTS, 0)
            line = np.clip(line, -FARTHEST, FARTHEST)
            found = self._heights(line := line[self._squares.is_affordable(line)])
            if found.max(initial=-np.inf) > best.height + _CLEARLY:
                best = Top(line[found.argmax()], float(found.max()))
        return best

    def _off_plateaus(self, top: Top) -> Top:
        """No gradient leads back from a bound, or from a rate so high that it no longer matters."""
        found = self._scanned(top.point, self._level(top))
        return settled(self._heights, found) if found.height > top.height + _CLEARLY else top

    def _level(self, top: Top) -> np.ndarray:
        """The unknowns along which the surface hardly falls."""
        return np.flatnonzero(np.diag(covariance_at(self._heights, top.point)) > 0.3)

    def _misses(self, top: Top) -> bool:
        """Still climbing, or far to one side of the data for long stretches. If most descents ended in one
        place, and the curve has the data's shape, the model is at fault and more searching is wasted."""
        squares = self._squares
        gaps = squares.gaps(top.point[None])[0]
        is_one_sided = serial_correlation(gaps) > 0.5 and np.abs(gaps).mean() > 0.3
        is_best_possible = squares.descents_agree and squares.share_unexplained(gaps) < 0.15
        return not top.is_settled or (is_one_sided and not is_best_possible)
