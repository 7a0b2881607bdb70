"""Global sensitivity: Sobol indices, and partial rank correlation coefficients (PRCC).

Sobol (1993) splits the variance V of an outcome among its factors. Take two independent samples of the
factors, A and B, and let AB_i be A with column i from B. With f the centred mean outcome of a set,

    first order   S_i = mean(f(B) * (f(AB_i) - f(A))) / V            Saltelli and others (2010)
    total         T_i = mean((f(AB_i) - f(A))² - noise) / (2 * V)    Jansen (1999)

Here V is the variance of a single run, chance included, and `noise` is the variance that chance leaves in the
two means: for each, the variance between its replicates over their number, which may differ from set to set.

The PRCC (see Marino, Hogue, Ray and Kirschner 2008) is the correlation between the ranks of a factor and of
the outcome, over a Latin hypercube, once the linear effect of the other factors' ranks is taken from both.
If regressing the outcome's centred ranks on those of the factors, X, gives slopes b and a residual sum of
squares R, then

    PRCC_i = b_i / sqrt(b_i² + R * inverse(X'X)_ii)

The intervals of both come from the percentile bootstrap.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import qmc, rankdata

from stochepi.results.estimate import LEVEL

_RESAMPLES = 400


def sobol_design(factors: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Saltelli's blocks in the unit cube, end to end: A, B, and A with each column in turn from B."""
    a, b = np.hsplit(qmc.Sobol(2 * factors, seed=rng).random(samples), 2)
    return np.concatenate([a, b, *(np.where(np.arange(factors) == k, b, a) for k in range(factors))])


def latin_design(factors: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    return qmc.LatinHypercube(factors, seed=rng).random(samples)


def _variance_of_a_run(means: np.ndarray, within: np.ndarray, replicates: np.ndarray) -> float:
    # The spread of the means already holds 1/replicates of the variance within sets.
    return float(means.var(ddof=1) + (within * (1 - 1 / replicates)).mean())


def chance_share(means: np.ndarray, within: np.ndarray, replicates: Any) -> np.ndarray:
    """The share of a run's variance that would be left if the parameters were known."""
    return np.array([within.mean()]) / _variance_of_a_run(means, within, replicates)


def sobol_shares(means: np.ndarray, within: np.ndarray, replicates: Any) -> np.ndarray:
    """(first order or total, factor) from (block, sample), as shares of the variance of one run.

    Sets have independent noise, which leaves the first order unbiased, and adds to the total the noise of a
    set's mean. SciPy's `sobol_indices` cannot take that off.
    """
    centred, replicates = means - means[:2].mean(), np.broadcast_to(replicates, means.shape)
    noise = within / replicates
    a, b, mixed = centred[0], centred[1], centred[2:]
    first = (b * (mixed - a)).mean(axis=1)
    total = ((mixed - a) ** 2 - noise[2:] - noise[0]).mean(axis=1) / 2
    return np.array([first, total]) / _variance_of_a_run(means[:2], within[:2], replicates[:2])


def partial_rank_correlations(sets: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Of each column with the means, given the other columns. All come from one regression of the ranks."""
    ranks = rankdata(np.column_stack([sets, means]), axis=0)
    ranks -= ranks.mean(axis=0)
    x, y = ranks[:, :-1], ranks[:, -1]
    precision = np.linalg.pinv(x.T @ x)
    slopes = precision @ (x.T @ y)
    # The floor gives 0, not a ratio of rounding errors, where other columns already fix the ranks.
    unexplained = max(((y - x @ slopes) ** 2).sum(), 1e-16 * (y @ y))
    return slopes / np.sqrt(slopes**2 + unexplained * np.diag(precision))


def bootstrapped(
    statistic: Callable[[np.ndarray], np.ndarray], samples: int, rng: np.random.Generator
) -> np.ndarray:
    """A statistic of all the samples, and its percentile limits, on a new last axis. It takes their
    positions. A resample with no variance has no value, and counts against both limits."""
    with np.errstate(divide="ignore", invalid="ignore"):
        value = statistic(np.arange(samples))
        drawn = np.array([statistic(rng.integers(samples, size=samples)) for _ in range(_RESAMPLES)])
    tail = (1 - LEVEL) / 2
    low = np.quantile(np.where(np.isnan(drawn), -np.inf, drawn), tail, axis=0, method="lower")
    high = np.quantile(np.where(np.isnan(drawn), np.inf, drawn), 1 - tail, axis=0, method="higher")
    found = np.stack([value, low, high], axis=-1)
    return np.where(np.isfinite(found), found, np.nan)
