"""Finding the top of a smooth surface, and its curvature there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from stochepi.inference.unknowns import FARTHEST

Heights = Callable[[np.ndarray], np.ndarray]  # of each line of an array of points
_WIDEST_SD = 1.0  # on the free scale, where the surface is flat
_SETTLED = 1e-3  # of a log-likelihood


@dataclass(frozen=True, eq=False)
class Top:
    point: np.ndarray
    height: float
    is_settled: bool = True


def highest(heights: Heights, candidates: np.ndarray, starts: int) -> Top | None:
    """Climbs from the best few candidates. None if all are impossible."""
    found = heights(candidates)
    best = [k for k in np.argsort(-found, kind="stable")[:starts] if np.isfinite(found[k])]
    if not best:
        return None
    axes = 0.3 * np.eye(candidates.shape[1])
    return settled(
        heights, max((climb(heights, candidates[k], axes) for k in best), key=lambda top: top.height)
    )


def settled(heights: Heights, top: Top) -> Top:
    """Climbs again, scaled to the curvature and without gradients, until that gains nothing."""
    for _ in range(6):
        axes = np.linalg.cholesky(covariance_at(heights, top.point))
        later = _crawl(heights, climb(heights, top.point, axes).point, axes)
        if later.height - top.height < _SETTLED:
            return later
        top = later
    return Top(top.point, top.height, is_settled=False)


def _along(heights: Heights, origin: np.ndarray, axes: np.ndarray) -> tuple[Heights, Heights]:
    def points(steps: np.ndarray) -> np.ndarray:
        return np.clip(origin + steps @ axes.T, -FARTHEST, FARTHEST)

    return points, lambda steps: heights(points(steps))


def climb(heights: Heights, origin: np.ndarray, axes: np.ndarray) -> Top:
    """Quasi-Newton steps along the columns of `axes`, each of which should be about a standard error long."""
    points, along = _along(heights, origin, axes)
    size, nudge = axes.shape[1], 1e-3
    stencil = np.vstack([np.zeros(size), nudge * np.eye(size), -nudge * np.eye(size)])
    best = Top(points(np.zeros(size)), float(along(np.zeros((1, size)))[0]))
    if not size or not np.isfinite(best.height):
        return best
    # Finite, so that the line search backs away in proportion.
    cliff = -best.height + 10 + abs(best.height) / 10

    def depth(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        found = along(step + stencil)
        if not np.isfinite(found[0]):
            return cliff, np.zeros(size)
        best = Top(points(step), float(found[0])) if found[0] > best.height else best
        up, down = np.where(np.isfinite(found[1:]), found[1:], found[0]).reshape(2, size)
        return -found[0], (down - up) / (2 * nudge)

    options = {"gtol": 3e-3, "ftol": 1e-10, "maxfun": 40 + 20 * size, "maxls": 12}
    minimize(depth, np.zeros(size), jac=True, method="L-BFGS-B", options=options)
    return best


def _crawl(heights: Heights, origin: np.ndarray, axes: np.ndarray) -> Top:
    """Nelder and Mead's simplex, which gets past the kinks and cliffs that stop a gradient."""
    points, along = _along(heights, origin, axes)
    size = len(origin)
    simplex = np.vstack([np.zeros(size), 0.3 * np.eye(size)])
    options = {"initial_simplex": simplex, "fatol": _SETTLED / 3, "xatol": np.inf, "maxfev": 60 * size}
    result = minimize(
        lambda step: min(-along(step[None])[0], 1e300), simplex[0], method="Nelder-Mead", options=options
    )
    return Top(points(result.x), -float(result.fun))


def covariance_at(heights: Heights, point: np.ndarray) -> np.ndarray:
    """The inverse of the curvature, kept finite. The second pass measures it along the first's axes."""
    axes = 0.02 * np.eye(len(point))
    for _ in range(2):
        inverse = np.linalg.inv(axes)
        values, vectors = np.linalg.eigh(
            inverse.T @ _curvature(_along(heights, point, axes)[1], len(point)) @ inverse
        )
        axes = vectors / np.sqrt(np.clip(values, _WIDEST_SD**-2, 1e12))
    return axes @ axes.T


def _curvature(along: Heights, size: int, nudge: float = 0.1) -> np.ndarray:
    first, second = np.triu_indices(size)
    pairs = nudge / 2 * (np.eye(size)[first] + np.eye(size)[second])
    found = along(np.vstack([np.zeros(size), pairs, -pairs]))
    with np.errstate(invalid="ignore"):
        bends = (2 * found[0] - found[1:].reshape(2, -1).sum(axis=0)) * (2 / nudge) ** 2
        own = bends[first == second] / 4
        entries = np.where(first == second, bends / 4, (bends - own[first] - own[second]) / 2)
    matrix = np.zeros((size, size))
    # Beside a cliff nothing can be measured, and the axis keeps its length.
    matrix[first, second] = matrix[second, first] = np.where(np.isfinite(entries), entries, first == second)
    return matrix
