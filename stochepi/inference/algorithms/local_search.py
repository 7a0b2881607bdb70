"""A local maximum of a smooth log-likelihood or log-posterior f, and the curvature there.

L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995) on central differences alternates with the simplex of Nelder and
Mead (1965). Both move along axes scaled by the covariance of the normal approximation,

    C = inverse of -H, where H_ij = d2f / dz_i dz_j

so that a unit step in any direction is about one standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from stochepi.inference.unknowns import FREE_LIMIT

Objective = Callable[[np.ndarray], np.ndarray]  # the log-likelihood or log-posterior of each point
_WIDEST_SD = 1.0  # on the free scale, where the surface is flat
_TOLERANCE = 1e-3  # of a log-likelihood


@dataclass(frozen=True, eq=False)
class Maximum:
    """The best point found, on the free scale, and the objective's value there."""

    point: np.ndarray
    value: float
    converged: bool = True


def multistart(objective: Objective, candidates: np.ndarray, starts: int) -> Maximum | None:
    """The highest local maximum reached from the best few candidates. None if all are impossible."""
    found = objective(candidates)
    best = [k for k in np.argsort(-found, kind="stable")[:starts] if np.isfinite(found[k])]
    if not best:
        return None
    axes = 0.3 * np.eye(candidates.shape[1])
    maxima = [quasi_newton(objective, candidates[k], axes) for k in best]
    return refined(objective, max(maxima, key=lambda maximum: maximum.value))


def refined(objective: Objective, maximum: Maximum) -> Maximum:
    """Maximises again, scaled to the curvature and then without gradients, until that gains nothing."""
    for _ in range(6):
        axes = np.linalg.cholesky(covariance_at(objective, maximum.point))
        later = _nelder_mead(objective, quasi_newton(objective, maximum.point, axes).point, axes)
        if later.value - maximum.value < _TOLERANCE:
            return later
        maximum = later
    return Maximum(maximum.point, maximum.value, converged=False)


def _along(objective: Objective, origin: np.ndarray, axes: np.ndarray) -> tuple[Objective, Objective]:
    def points(steps: np.ndarray) -> np.ndarray:
        return np.clip(origin + steps @ axes.T, -FREE_LIMIT, FREE_LIMIT)

    return points, lambda steps: objective(points(steps))


def quasi_newton(objective: Objective, origin: np.ndarray, axes: np.ndarray) -> Maximum:
    """Quasi-Newton steps along the columns of `axes`, each of which should be about a standard error long."""
    points, along = _along(objective, origin, axes)
    size, delta = axes.shape[1], 1e-3
    stencil = np.vstack([np.zeros(size), delta * np.eye(size), -delta * np.eye(size)])
    best = Maximum(points(np.zeros(size)), float(along(np.zeros((1, size)))[0]))
    if not size or not np.isfinite(best.value):
        return best
    # Finite, so that the line search backs away in proportion.
    penalty = -best.value + 10 + abs(best.value) / 10

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        found = along(step + stencil)
        if not np.isfinite(found[0]):
            return penalty, np.zeros(size)
        best = Maximum(points(step), float(found[0])) if found[0] > best.value else best
        up, down = np.where(np.isfinite(found[1:]), found[1:], found[0]).reshape(2, size)
        return -found[0], (down - up) / (2 * delta)

    options = {"gtol": 3e-3, "ftol": 1e-10, "maxfun": 40 + 20 * size, "maxls": 12}
    minimize(loss, np.zeros(size), jac=True, method="L-BFGS-B", options=options)
    return best


def _nelder_mead(objective: Objective, origin: np.ndarray, axes: np.ndarray) -> Maximum:
    """Nelder and Mead's simplex, which gets past the kinks and jumps that stop a gradient."""
    points, along = _along(objective, origin, axes)
    size = len(origin)
    simplex = np.vstack([np.zeros(size), 0.3 * np.eye(size)])
    options = {"initial_simplex": simplex, "fatol": _TOLERANCE / 3, "xatol": np.inf, "maxfev": 60 * size}
    result = minimize(
        lambda step: min(-along(step[None])[0], 1e300), simplex[0], method="Nelder-Mead", options=options
    )
    return Maximum(points(result.x), -float(result.fun))


def covariance_at(objective: Objective, point: np.ndarray) -> np.ndarray:
    """The inverse of the curvature, kept finite. The second pass measures it along the first's axes."""
    axes = 0.02 * np.eye(len(point))
    for _ in range(2):
        inverse = np.linalg.inv(axes)
        curvature = _curvature(_along(objective, point, axes)[1], len(point))
        values, vectors = np.linalg.eigh(inverse.T @ curvature @ inverse)
        axes = vectors / np.sqrt(np.clip(values, _WIDEST_SD**-2, 1e12))
    return axes @ axes.T


def _curvature(along: Objective, size: int, delta: float = 0.1) -> np.ndarray:
    first, second = np.triu_indices(size)
    pairs = delta / 2 * (np.eye(size)[first] + np.eye(size)[second])
    found = along(np.vstack([np.zeros(size), pairs, -pairs]))
    with np.errstate(invalid="ignore"):
        bends = (2 * found[0] - found[1:].reshape(2, -1).sum(axis=0)) * (2 / delta) ** 2
        own = bends[first == second] / 4
        entries = np.where(first == second, bends / 4, (bends - own[first] - own[second]) / 2)
    matrix = np.zeros((size, size))
    # Beside impossible values nothing can be measured, and the axis keeps its length.
    matrix[first, second] = matrix[second, first] = np.where(np.isfinite(entries), entries, first == second)
    return matrix
