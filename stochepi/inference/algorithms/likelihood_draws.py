"""Draws that follow the likelihood, for the predictions and forecasts of a maximum-likelihood fit.

Importance sampling (Geweke 1989) draws points z from a Student's t about the mode, of density q, and
resamples them by the weights

    w = L(z) prior(z) / q(z)

with a vague prior. That is enough where the likelihood is nearly normal: where the effective sample size,
(sum of w)^2 / sum of w^2, is over half of the draws. Elsewhere the sample is resampled and moved (Gilks and
Berzuini 2001) by Metropolis steps. Among them are those of differential evolution (ter Braak 2006), which add
a multiple of the difference between two other points, and so spread the sample along a ridge.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

from stochepi.inference.algorithms.local_search import Maximum, Objective, covariance_at, refined
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.unknowns import FREE_LIMIT, Prior, Unknown, Unknowns, default_prior
from stochepi.montecarlo.progress import progress

_DRAWS, _MOST_SWEEPS = 512, 50


def draw_from_likelihood(surface: Surface, estimates: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """(draw, unknown), and whether the sample settled."""
    unknowns, random = surface.unknowns, surface.random
    rows, priors = estimates[["estimate", "low", "high"]].to_numpy(), vague_priors(unknowns, estimates)
    objective = partial(surface.log_posteriors, priors=priors)
    mode = refined(objective, _off_bounds(objective, unknowns, rows)).point
    covariance = covariance_at(objective, mode)
    proposal = stats.multivariate_t(mode, covariance, df=4 + len(mode), allow_singular=True)
    points = evenly_from(proposal, random)
    points[0] = mode  # so that one at least is possible
    found = objective(points)
    log_weights = found - proposal.logpdf(points)
    if _effective_share(log_weights) > 0.5:
        return unknowns.values(points[resampled_by(log_weights, random)]), True
    while _effective_share(log_weights) < 0.1 * np.isfinite(found).mean():
        log_weights /= 2  # keeps enough different points for the moves to start from
    chosen = resampled_by(log_weights, random)
    population = _Population(surface, objective, points[chosen], found[chosen])
    converged = population.equilibrate()
    return unknowns.values(population.points), converged


def vague_priors(unknowns: Unknowns, estimates: pd.DataFrame) -> list[Prior]:
    rows = estimates[["estimate", "low", "high"]].to_numpy()
    return [_vague_prior(item, *row) for item, row in zip(unknowns.items, rows, strict=True)]


def _vague_prior(item: Unknown, estimate: float, low: float, high: float) -> Prior:
    """MCMC's default, about the estimate; but level up to a bound, where one on the log would pile up."""
    is_scale = 0 <= item.low < low
    if math.isfinite(high - low) and not math.isfinite(item.high - item.low) and not is_scale:
        return Prior("", stats.cauchy(estimate, 10 * (high - low) or 1.0))
    centres = (estimate,) if math.isfinite(high - low) else (low, high)
    centre = next((x for x in centres if item.low < x < item.high), item.start)
    return default_prior(item.name, centre, item.low, item.high)


def _off_bounds(objective: Objective, unknowns: Unknowns, rows: np.ndarray) -> Maximum:
    """The best point on the way from the maximum to the middle of the intervals."""
    middle = np.where(np.isfinite(rows[:, 1:]), rows[:, 1:], unknowns.values(unknowns.free_start)[:, None])
    shares = np.array([0, 1e-4, 0.01, 0.1, 0.5, 1])[:, None]
    points = unknowns.free((1 - shares) * rows[:, 0] + shares * middle.mean(axis=1))
    points = np.clip(points, -FREE_LIMIT, FREE_LIMIT)
    found = objective(points)
    return Maximum(points[found.argmax()], float(found.max()))


def evenly_from(law: Any, random: np.random.Generator) -> np.ndarray:
    """Sobol points of a multivariate t, whose quantiles are truer than those of as many random draws."""
    shares = stats.qmc.Sobol(law.dim + 1, seed=random).random(_DRAWS).clip(1e-12)
    radii = np.sqrt(law.df / stats.chi2.ppf(shares[:, -1:], law.df))
    variances, vectors = np.linalg.eigh(law.shape)
    return law.loc + radii * (stats.norm.ppf(shares[:, :-1]) * np.sqrt(np.abs(variances))) @ vectors.T


def resampled_by(log_weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    edges = np.cumsum(softmax(log_weights))
    return np.searchsorted(edges, edges[-1] * (np.arange(_DRAWS) + random.random()) / _DRAWS)


def _effective_share(log_weights: np.ndarray) -> float:
    return float(1 / (softmax(log_weights) ** 2).sum() / len(log_weights))


class _Population:
    """A ridge of products is straight on the free scale, and one of sums on the values' own. So each unknown
    moves on whichever scale makes the sample more nearly normal."""

    def __init__(self, surface: Surface, objective: Objective, points: np.ndarray, found: np.ndarray) -> None:
        self._unknowns, self._random, self._objective = surface.unknowns, surface.random, objective
        self.points, self._found = points, found
        self._is_plain = np.zeros(points.shape[1], bool)

    def equilibrate(self) -> bool:
        """Moves until most points have moved several times, and the sample has stopped spreading."""
        moves, spreads = 0.0, []
        with progress(None, "step") as report:
            for sweep in range(_MOST_SWEEPS):
                self._choose_scales()
                propose = self._independent_proposals if sweep % 2 else self._differential_proposals
                moves += self._move(*propose())
                spreads.append(self.points.std(axis=0))
                report(sweep + 1)
                if moves > 3 and sweep > 4 and np.allclose(spreads[-1], spreads[-5], rtol=0.1, atol=0):
                    return True
        return False

    def _placed(self, is_plain: np.ndarray) -> np.ndarray:
        return np.where(is_plain, self._unknowns.values(self.points), self.points)

    def _log_jacobian(self, points: np.ndarray, is_plain: np.ndarray) -> np.ndarray:
        return self._unknowns.log_jacobians(points)[:, is_plain].sum(axis=1)

    def _choose_scales(self) -> None:
        def normality(is_plain: np.ndarray) -> float:
            volume = np.linalg.slogdet(np.atleast_2d(np.cov(self._placed(is_plain).T)))[1] / 2
            return self._log_jacobian(self.points, is_plain).mean() - volume

        size = len(self._is_plain)
        options = [self._is_plain, np.ones(size, bool), np.zeros(size, bool)]
        self._is_plain = max([*options, *(self._is_plain ^ np.eye(size, dtype=bool))], key=normality)

    def _differential_proposals(self) -> tuple[np.ndarray, np.ndarray]:
        placed, (count, size) = self._placed(self._is_plain), self.points.shape
        first, second = self._random.integers(count, size=(2, count))
        lengths = 1.7 / math.sqrt(size) * self._random.choice([1, 1, 0.3], (count, 1))
        return placed + lengths * (placed[first] - placed[second]), np.zeros(count)

    def _independent_proposals(self) -> tuple[np.ndarray, np.ndarray]:
        placed = self._placed(self._is_plain)
        centre, scale = placed.mean(axis=0), placed.std(axis=0) + 1e-300
        standard = (placed - centre) / scale
        law = stats.multivariate_t(None, np.cov(standard.T), df=4 + len(centre), allow_singular=True)
        drawn = law.rvs(len(placed), random_state=self._random).reshape(placed.shape)
        return centre + scale * drawn, law.logpdf(standard) - law.logpdf(drawn)

    def _move(self, placed: np.ndarray, correction: np.ndarray) -> float:
        """The share of the proposals that are accepted."""
        proposed = np.where(self._is_plain, self._unknowns.free(placed), placed)
        found = self._objective(proposed)
        with np.errstate(invalid="ignore"):  # NaN is beyond a bound, and is refused
            before, after = (self._log_jacobian(points, self._is_plain) for points in (self.points, proposed))
            log_ratio = found - self._found + correction + (before - after)
            accepted = log_ratio > -self._random.exponential(size=len(found))
        self.points[accepted], self._found[accepted] = proposed[accepted], found[accepted]
        return float(accepted.mean())
