"""The top of a noisy log-likelihood, and its curvature, by a response surface (Box and Wilson 1951).

Differences would be swamped by the noise. So filters are run at points scattered about the best guess, and

    log L = c + g's - s'Hs / 2

is fitted to them by least squares, for steps s in standard errors. The guess moves by the inverse of H times
g, and the standard errors follow from H. Both change by little in one round, since the fit holds only nearby.
"""

import math
from dataclasses import dataclass

import numpy as np

from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.unknowns import FREE_LIMIT

_MOST_ROUNDS, _WIDEST_SD = 10, 1.0


@dataclass(frozen=True, eq=False)
class Summit:
    point: np.ndarray  # on the free scale
    covariance: np.ndarray


def summit_near(surface: Surface, point: np.ndarray, noise: float) -> Summit:
    """`noise` is the standard deviation of one log-likelihood."""
    size = len(point)
    terms, axes = (size + 1) * (size + 2) // 2, 0.05 * np.eye(size)
    spread = math.sqrt(max(1.0, (3 + 4 * noise) / size))  # so that the fall stands out from the noise
    points, heights, calm = np.zeros((0, size)), np.zeros(0), 0
    for _ in range(_MOST_ROUNDS):
        fresh = point + spread * surface.random.standard_normal((2 * terms + 4, size)) @ axes.T
        points = np.vstack([points, fresh := np.clip(fresh, -FREE_LIMIT, FREE_LIMIT)])
        heights = np.append(heights, surface.log_likelihoods(fresh))
        steps = np.linalg.solve(axes, (points - point).T).T
        is_near = np.linalg.norm(steps, axis=1) < spread * (math.sqrt(size) + 1.5)
        is_near &= heights > heights[is_near].max(initial=-np.inf) - 10 - 4 * size * spread**2
        if is_near.sum() < terms + 3:
            axes, calm = axes / 3, 0
            continue
        slope, curvature, _ = quadratic_fit(steps[is_near], heights[is_near])
        bends, vectors = np.linalg.eigh(curvature)
        scaled = vectors / np.sqrt(np.clip(bends, 1 / 6, 16))
        step = scaled @ scaled.T @ slope
        step *= min(1.0, spread * math.sqrt(size) / max(float(np.linalg.norm(step)), 1e-9))
        point, before = np.clip(point + axes @ step, -FREE_LIMIT, FREE_LIMIT), axes
        directions, sds, _ = np.linalg.svd(axes @ scaled)
        axes = directions * np.minimum(sds, _WIDEST_SD)
        changes = np.linalg.svd(np.linalg.solve(before, axes), compute_uv=False)
        is_calm = slope @ step < 0.5 + noise and np.abs(np.log(changes)).max() < 0.5
        if (calm := (calm + 1) * is_calm) == 2:
            break
    return Summit(point, axes @ axes.T)


def quadratic_fit(steps: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """g, H and the fitted heights."""
    size = steps.shape[1]
    first, second = np.triu_indices(size)
    design = np.column_stack([np.ones(len(steps)), steps, steps[:, first] * steps[:, second]])
    found = np.linalg.lstsq(design, heights - heights.max(), rcond=None)[0]
    upper = np.zeros((size, size))
    upper[first, second] = found[1 + size :]
    return found[1 : 1 + size], -(upper + upper.T), design @ found + heights.max()
