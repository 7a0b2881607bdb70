"""Multistart search for the global maximum, from a start that may be wrong by orders of magnitude.

1. A Latin hypercube (McKay, Beckman and Conover 1979) scatters points over the free scale.
2. From the best of them, `least_squares` fits the ODE to the logs of the data.
3. From the best of those fits, and of points near the start, `local_search` maximises the objective:
   log L, or log L + log prior.

Up to two further rounds follow if the result fits poorly, or lies where the objective is flat.
"""

import numpy as np

from stochepi.inference.algorithms.least_squares import LeastSquares
from stochepi.inference.algorithms.local_search import Maximum, Objective, covariance_at, multistart, refined
from stochepi.inference.goodness_of_fit import serial_correlation
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.unknowns import FREE_LIMIT

_RADII = (8.0, 8.0, 12.0)  # of each round, on the free scale: 8 is a factor of 3,000
_SHIFTS = np.array([-12, -9, -7, -5, -3, -1.5, 1.5, 3, 5, 7, 9, 12])
_LEAST_GAIN, _FAR_WORSE = 0.05, 20  # of a log-likelihood


class GlobalSearch:
    def __init__(self, surface: Surface, objective: Objective, starts: int) -> None:
        self._surface, self._objective, self._starts = surface, objective, starts
        self._squares = LeastSquares(surface.likelihood.problem)
        self._size = len(surface.unknowns)

    def maximum(self) -> Maximum:
        """Of a smooth objective. Wider rounds follow while the best point looks like a local maximum."""
        maximum: Maximum | None = None
        is_poor = False
        for number in range(len(_RADII)):
            found = multistart(self._objective, self._candidates(number, is_poor=is_poor), self._starts)
            is_new = found is not None and (maximum is None or found.value > maximum.value + _LEAST_GAIN)
            if found and is_new:
                maximum = self._off_plateaus(found)
            is_poor = maximum is None or self._fits_poorly(maximum)
            if maximum and not is_poor and not (is_new and len(self._flat_unknowns(maximum))):
                break
        if maximum is None:
            raise self._surface.nowhere_possible()
        return maximum

    def _candidates(self, number: int, *, is_poor: bool) -> np.ndarray:
        """Least-squares fits, and points near the start. Far worse ones count only after a poor fit."""
        guesses = self.least_squares_fits(_RADII[number], 1 + number)
        near = self._surface.scattered(max(10 + 10 * self._size, 2 * self._starts))
        best = self._objective(guesses).max(initial=-np.inf)
        if np.isfinite(best):
            near = np.vstack([near[:1], near[1:][self._squares.is_affordable(near[1:])]])
        if not is_poor:
            near = near[self._objective(near) > best - _FAR_WORSE]
        return np.vstack([guesses, near])

    def least_squares_fits(self, radius: float = _RADII[0], effort: int = 1) -> np.ndarray:
        """Where the ODE follows the data, with the best magnitudes for what its means leave open."""
        scattered = self._surface.scattered(effort * (30 + 20 * self._size), radius)
        minima = self._squares.minima(scattered, effort * 2 * self._starts, effort)[: self._starts]
        guesses = [self._scanned(point, self._squares.without_effect(point)).point for point in minima]
        return np.reshape(guesses, (-1, self._size))

    def _scanned(self, point: np.ndarray, positions: np.ndarray) -> Maximum:
        """Tries each of some unknowns in turn at other magnitudes, about its start."""
        best = Maximum(point, float(self._objective(point[None])[0]))
        for position in positions:
            line = np.tile(best.point, (len(_SHIFTS) + 1, 1))
            line[:, position] = self._surface.unknowns.free_start[position] + np.append(_SHIFTS, 0)
            line = np.clip(line, -FREE_LIMIT, FREE_LIMIT)
            found = self._objective(line := line[self._squares.is_affordable(line)])
            if found.max(initial=-np.inf) > best.value + _LEAST_GAIN:
                best = Maximum(line[found.argmax()], float(found.max()))
        return best

    def _off_plateaus(self, maximum: Maximum) -> Maximum:
        """No gradient leads back from a bound, or from a rate so high that it no longer matters."""
        found = self._scanned(maximum.point, self._flat_unknowns(maximum))
        return refined(self._objective, found) if found.value > maximum.value + _LEAST_GAIN else maximum

    def _flat_unknowns(self, maximum: Maximum) -> np.ndarray:
        """The unknowns along which the surface hardly falls."""
        return np.flatnonzero(np.diag(covariance_at(self._objective, maximum.point)) > 0.3)

    def _fits_poorly(self, maximum: Maximum) -> bool:
        """Not converged, or far to one side of the data for long stretches. If most descents ended in one
        place, and the curve has the data's shape, the model is at fault and more searching is wasted."""
        squares = self._squares
        residuals = squares.residuals(maximum.point[None])[0]
        is_one_sided = serial_correlation(residuals) > 0.5 and np.abs(residuals).mean() > 0.3
        is_best_possible = squares.descents_agree and squares.share_unexplained(residuals) < 0.15
        return not maximum.converged or (is_one_sided and not is_best_possible)
