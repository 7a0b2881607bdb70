"""Rank-normalised split R-hat and bulk effective sample size (Vehtari and others 2021).

Draws are held as (chain, draw). Each chain is cut in two, and each draw replaced by the normal score of its
rank. With W the variance within the halves, B that of their means, n their length and S the number of draws,

    R-hat = sqrt(((1 - 1 / n) W + B) / W)
    ESS = S / (1 + 2 (rho_1 + rho_2 + ...))

The sum of the autocorrelations rho is cut off by the initial monotone sequence of Geyer (1992).
"""

import numpy as np
from scipy import stats


def r_hat(draws: np.ndarray) -> float:
    """The worse of the chains' disagreement on the centre, and on the spread."""
    if not np.ptp(draws, axis=1).all():
        return np.inf
    folded = np.abs(draws - np.median(draws))
    variances = [_variances(_normal_scores(_halves(x))) for x in (draws, folded) if np.ptp(x)]
    return max(float(np.sqrt(pooled / within)) if within else np.inf for within, pooled in variances)


def effective_size(draws: np.ndarray) -> float:
    if not np.ptp(halves := _halves(draws)):
        return 1.0
    scores = _normal_scores(halves)
    length, (within, pooled) = scores.shape[1], _variances(scores)
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlation = np.append(1.0, 1 - (within - autocovariance[1:]) / pooled)
    # Geyer's rule: sums of neighbours are positive and falling, until noise takes over.
    pairs = np.minimum.accumulate(correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(scores.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(scores.size)))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return stats.norm.ppf((stats.rankdata(draws).reshape(draws.shape) - 0.375) / (draws.size + 0.25))


def _variances(draws: np.ndarray) -> tuple[float, float]:
    within = draws.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(ddof=1)
