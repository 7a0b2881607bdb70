"""How far simulated data sets lie from the data.

Outcomes are compared on a log scale. For one outbreak, each is in units of its usual gap from the data among
the latest simulations, as in the adaptive distance of Prangle (2017). Many outbreaks are described by their
empirical distribution. The unknowns are regressed on that, among the nearer simulations, and the fitted
values are the summaries (Fearnhead and Prangle 2012). Since outbreaks are independent, the score is a sum
over them, which such a regression can approximate; so the summaries are nearly sufficient.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

_LEVELS = np.append(np.linspace(0, 0.8, 9), [0.87, 0.92, 0.96, 0.98, 0.995, 1])  # of the knots
_NEAR = 0.2  # the quantile of an outcome's gaps that is its unit: within one mode, should there be two


class Nearest(NamedTuple):
    """Some simulations, the nearest first."""

    rows: np.ndarray
    gaps: np.ndarray  # (simulation, summary): less the data's, in the units of the distance
    tolerance: float


class Features:
    """Turns data sets, as (set, outbreak, column), into lines of numbers that are 0 for the data."""

    def __init__(self, observed: np.ndarray) -> None:
        self.is_single = len(observed) == 1
        seen = [column[~np.isnan(column)] for column in observed.T]
        self._units = np.array([_unit(column) for column in seen])
        self._knots = [_knots(own, unit) for own, unit in zip(seen, self._units, strict=True)]
        self._pairs = [
            (j, k)
            for j, k in combinations(range(len(seen)), 2)
            if not np.isnan(observed[:, [j, k]].sum(axis=1)).all()
        ][:60]
        self._own = self._described(observed[None])

    def of(self, sets: np.ndarray) -> np.ndarray:
        return self._described(sets) - self._own

    def columns_of(self, feature: int) -> list[int]:
        singles = [[k] for k, knots in enumerate(self._knots) for _ in knots[1:]]
        return [feature] if self.is_single else [*singles, *map(list, self._pairs)][feature]

    def _described(self, sets: np.ndarray) -> np.ndarray:
        """Of many: the share beyond each stretch between knots, and mean products of two columns' ranks."""
        logs = np.arcsinh(sets / self._units)
        if self.is_single:
            return logs[:, 0]
        found, ranks, is_seen = [], [], ~np.isnan(logs[0])
        for k, knots in enumerate(self._knots):
            ranks.append(np.interp(logs[..., k], knots, np.arange(len(knots))))
            seen = ranks[k][:, is_seen[:, k]]
            found += [np.clip(seen - step, 0, 1).mean(axis=1) for step in range(len(knots) - 1)]
            ranks[k] /= len(knots) - 1
        for j, k in self._pairs:
            found.append((ranks[j] * ranks[k])[:, is_seen[:, j] & is_seen[:, k]].mean(axis=1))
        return np.column_stack(found)


def _unit(seen: np.ndarray) -> float:
    """Below this a column's scale is linear, so that 0 has a place on it."""
    return 1.0 if (seen % 1 == 0).all() else float(np.median(np.abs(seen[seen != 0]))) / 10


def _knots(seen: np.ndarray, unit: float) -> np.ndarray:
    """On the log scale: quantiles of the data, and of their distinct values if most are alike. More lie
    within wide gaps and beyond the ends, since it also tells something that no outbreak was there."""
    inner = np.unique(np.quantile(seen, _LEVELS, method="nearest"))
    if len(inner) < len(_LEVELS):
        spare = np.linspace(0, 1, len(_LEVELS) - len(inner) + 2)
        inner = np.union1d(inner, np.quantile(np.unique(seen), spare, method="nearest"))
    logs, gaps = np.arcsinh(inner / unit), np.diff(inner)
    is_wide = (gaps > unit) & ((np.diff(logs) > 0.5) | (gaps > 0.15 * np.ptp(inner)))
    more = np.append((inner[:-1] + gaps / 2)[is_wide], inner[[0, -1]] + [-unit, unit])
    return np.unique([*logs, *np.arcsinh(more / unit), *(logs[0] - [3, 0.5]), *(logs[-1] + [0.5, 3])])


def nearest_outbreaks(features: np.ndarray, latest: int, count: int, lots: np.ndarray) -> Nearest:
    """The `latest` lines set the units, and `lots` break ties. The tolerance is the widest gap of a log."""
    sizes = [own[own > 0] for own in np.abs(features[-latest:]).T]
    gaps = features / [np.quantile(own, _NEAR) if len(own) else 1.0 for own in sizes]
    rows = _least(gaps, count, lots)
    return Nearest(rows, gaps[rows], float(np.abs(features[rows]).max()))


def nearest_samples(features: np.ndarray, points: np.ndarray, count: int, lots: np.ndarray) -> Nearest:
    """The tolerance is the greatest distance, in standard deviations of the posterior."""
    near = _least(features, int(np.clip(len(features) // 2, 1.5 * count, 10 * count)), lots)
    regression = Regression(features[near], points[near], np.ones(len(near)))
    spread = np.atleast_2d(np.cov(regression.residuals.T)) + 1e-12 * np.eye(points.shape[1])
    gaps = regression.shifts @ np.linalg.inv(np.linalg.cholesky(spread)).T
    rows = _least(gaps, count, lots[near])
    return Nearest(near[rows], gaps[rows], float(np.linalg.norm(gaps[rows[-1]])))


def _least(gaps: np.ndarray, count: int, lots: np.ndarray) -> np.ndarray:
    squares = np.einsum("ij,ij->i", gaps, gaps)
    within = np.flatnonzero(
        squares <= np.partition(squares, min(count, len(gaps)) - 1)[min(count, len(gaps)) - 1]
    )
    return within[np.lexsort((lots[within], squares[within]))[:count]]


class Regression:
    """A weighted linear one, with a little ridge for features that repeat each other.

    `shifts` are the fitted values less that at 0, the data. Like the `residuals`, each comes from a fit
    that leaves its own line out, so that many features do not make the posterior seem narrow.
    """

    def __init__(self, features: np.ndarray, points: np.ndarray, weights: np.ndarray) -> None:
        weights = weights / weights.sum()
        centre = weights @ features
        scale = np.sqrt(weights @ (features - centre) ** 2)
        scale[scale <= 1e-9 * (1 + np.abs(centre))] = np.inf
        design = np.column_stack(
            [np.ones(len(features) + 1), np.vstack([-centre, features - centre]) / scale]
        )
        at_data, design = design[0], design[1:]
        ridge = np.diag(np.append(0, np.full(len(centre), 1 / len(features))))
        influence = np.linalg.solve((design.T * weights) @ design + ridge, design.T * weights)
        slopes, leverage = influence @ points, np.einsum("ij,ji->i", design, influence)
        self.residuals = (points - design @ slopes) / np.maximum(1 - leverage, 0.1)[:, None]
        self.shifts = (design - at_data) @ slopes - ((design - at_data) * influence.T).sum(axis=1)[
            :, None
        ] * self.residuals
