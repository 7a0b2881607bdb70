"""Where new values are tried: normal kernels about some centres, on the free scale."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from stochepi.inference.unknowns import FREE_LIMIT, Unknown, Unknowns

_CENTRES = 200
_WIDE_SHARE, _WIDE = 0.15, 2.5  # some kernels are wider, so that no tail has few draws of great weight


class Proposal:
    def __init__(
        self, points: np.ndarray, weights: np.ndarray, random: np.random.Generator, spread: float = 1
    ) -> None:
        """The kernels have the points' own covariance, times `spread`, or less among many unknowns."""
        self._centres, size = points[resampled(weights, _CENTRES, random)], points.shape[1]
        weights = weights / weights.sum() + 0.2 / len(
            weights
        )  # one great weight must not shrink it to nothing
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0)) * spread * min(0.7, 2 / size)
        self._root = np.linalg.cholesky(covariance + np.diag(1e-4 * covariance.diagonal() + 1e-20))

    @staticmethod
    def like_the_prior(unknowns: Unknowns, random: np.random.Generator) -> Proposal:
        levels = (np.arange(_CENTRES) + 0.5) / _CENTRES
        values = np.column_stack(
            [_prior_quantiles(item, random.permutation(levels)) for item in unknowns.items]
        )
        points = np.nan_to_num(unknowns.free(values)).clip(-FREE_LIMIT, FREE_LIMIT)
        return Proposal(points, np.ones(_CENTRES), random, spread=0.2)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        steps = random.standard_normal((count, len(self._root))) @ self._root.T
        steps[random.random(count) < _WIDE_SHARE] *= _WIDE
        return self._centres[random.integers(_CENTRES, size=count)] + steps

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """But for a constant that all proposals share."""
        whiten = np.linalg.inv(self._root).T
        squares = cdist(points @ whiten, self._centres @ whiten, "sqeuclidean")
        least = squares.min(axis=1)
        parts = [
            np.log(share * np.exp((least[:, None] - squares) / (2 * width**2)).sum(axis=1))
            - least / (2 * width**2)
            - len(whiten) * np.log(width)
            for share, width in ((1 - _WIDE_SHARE, 1.0), (_WIDE_SHARE, _WIDE))
        ]
        return logsumexp(parts, axis=0) - np.log(self._root.diagonal()).sum()


def _prior_quantiles(item: Unknown, levels: np.ndarray) -> np.ndarray:
    """Within the bounds. They need only be near, since the weights make up for any difference."""
    prior = item.prior
    values = prior.distribution.ppf(prior.mass(-np.inf, item.low) + levels * prior.mass(item.low, item.high))
    values = np.exp(values) if prior.of_log else values
    values = values + item.is_whole * 0.98 * (np.roll(levels, 1) - 0.5)
    is_inside = (values > item.low) & (values < item.high)
    return np.where(is_inside, values, item.value(np.log(levels / (1 - levels))))


def resampled(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Positions by systematic resampling, in a random order."""
    edges = np.cumsum(weights)
    chosen = np.searchsorted(edges, (np.arange(count) + random.random()) / count * edges[-1], side="right")
    return random.permutation(chosen.clip(max=len(weights) - 1))
