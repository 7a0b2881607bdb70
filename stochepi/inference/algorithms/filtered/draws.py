"""Draws that follow a filter's likelihood, each with its filter, by importance sampling (Geweke 1989).

The weights are those of `likelihood_draws`. A filter's noise would make them far more uneven than the
likelihood is. So near the top, each log-likelihood is drawn towards a parabola through them all, by the share
of its distance that the noise explains. If too few draws still carry the weight, more come from a proposal
fitted to those so far, and all are weighted against the mixture (Cornuet, Marin, Mira and Robert 2012).
"""

import numpy as np
from scipy import stats
from scipy.special import softmax

from stochepi.inference.algorithms.filtered.noise import scatter
from stochepi.inference.algorithms.filtered.response_surface import quadratic_fit
from stochepi.inference.algorithms.likelihood_draws import evenly_from, resampled_by, vague_priors
from stochepi.inference.estimation import Estimation
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.outcomes import Outcome
from stochepi.inference.unknowns import FREE_LIMIT

_MOST_ROUNDS, _ENOUGH, _TOO_FEW = 4, 200, 50  # effective draws


def draw_from_filter(surface: Surface, estimation: Estimation) -> tuple[np.ndarray, list[Outcome], bool]:
    """(draw, unknown), the filter at each, and whether the sample covers the likelihood."""
    unknowns, priors = surface.unknowns, vague_priors(surface.unknowns, estimation.estimates)
    centre, covariance = _first_proposal(surface, estimation)
    points, outcomes, proposals = np.zeros((0, len(centre))), list[Outcome](), []
    noise = min(scatter(estimation.outcomes), 3.0)
    for _ in range(_MOST_ROUNDS):
        proposals.append(stats.multivariate_t(centre, covariance, df=4 + len(centre), allow_singular=True))
        fresh = np.clip(evenly_from(proposals[-1], surface.random), -FREE_LIMIT, FREE_LIMIT)
        with surface.dispatch.counting("filter", len(fresh)):
            outcomes += [outcome for some in np.array_split(fresh, 16) for outcome in surface.outcomes(some)]
        points = np.vstack([points, fresh])
        heights = _denoised(points, np.array([outcome.log_likelihood for outcome in outcomes]), noise)
        mixture = np.logaddexp.reduce([proposal.logpdf(points) for proposal in proposals])
        log_weights = heights + unknowns.log_prior(points, priors) - mixture
        if not np.isfinite(log_weights).any():
            raise surface.too_noisy()
        if (effective := 1 / ((weights := softmax(log_weights)) ** 2).sum()) >= _ENOUGH:
            break
        centre = weights @ points
        spread = (points - centre).T * weights @ (points - centre)
        covariance = (effective * spread + 5 * covariance) / (effective + 5)
    chosen = resampled_by(log_weights, surface.random)
    return unknowns.values(points[chosen]), [outcomes[k] for k in chosen], effective >= _TOO_FEW


def _first_proposal(surface: Surface, estimation: Estimation) -> tuple[np.ndarray, np.ndarray]:
    """Over the intervals, which may be skewed. At a bound the free scale is endless, so it stays inside."""
    unknowns, table = surface.unknowns, estimation.estimates
    assert estimation.covariance is not None
    centre = unknowns.free(table["estimate"].to_numpy())
    low, high = unknowns.free(table[["low", "high"]].to_numpy().T)
    centre = np.where(np.isfinite(high) & ~np.isfinite(low), np.maximum(centre, high - 2), centre)
    centre = np.where(np.isfinite(low) & ~np.isfinite(high), np.minimum(centre, low + 2), centre)
    with np.errstate(invalid="ignore"):
        is_closed, sds = np.isfinite(high - low), np.sqrt(np.diag(estimation.covariance))
        centre = np.where(is_closed, (low + high) / 2, centre)
        stretch = np.where(is_closed, np.maximum((high - low) / (3.92 * sds), 1), 1)
    return np.clip(centre, -FREE_LIMIT, FREE_LIMIT), estimation.covariance * np.outer(stretch, stretch)


def _denoised(points: np.ndarray, heights: np.ndarray, noise: float) -> np.ndarray:
    size = points.shape[1]
    is_near = heights > heights.max() - 3 - size - 4 * noise
    if is_near.sum() < 2 * (size + 1) * (size + 2):
        return heights
    near = points[is_near]
    fitted = quadratic_fit((near - near.mean(axis=0)) / (near.std(axis=0) + 1e-300), heights[is_near])[2]
    residuals = heights[is_near] - fitted
    heights[is_near] -= residuals * min(noise**2 / max(residuals.var(), 1e-300), 1.0)
    return heights
