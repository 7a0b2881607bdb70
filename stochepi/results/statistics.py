"""Quantiles as NumPy defines them by default, but right where some values are infinite."""

import numpy as np


def ranks(levels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each level: the places in sorted order on either side of it, and the weight of the upper."""
    places = levels * (count - 1)
    return np.floor(places).astype(np.int64), np.ceil(places).astype(np.int64), places % 1


def between(lower: np.ndarray, upper: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`weights` runs along the first axis."""
    weights = weights.reshape(-1, *[1] * (lower.ndim - 1))
    with np.errstate(invalid="ignore", over="ignore"):
        step = upper - lower
        mixed = np.where(np.isfinite(step), lower + step * weights, lower * (1 - weights) + upper * weights)
    return np.where(lower == upper, lower, mixed)


def quantiles_of(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    ordered = np.sort(values, axis=0)
    below, above, weights = ranks(levels, len(values))
    return np.where(np.isnan(ordered[-1]), np.nan, between(ordered[below], ordered[above], weights))
