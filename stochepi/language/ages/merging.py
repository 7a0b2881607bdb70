"""Merging data in finer age bands into a model's: counts add up, and anything else is averaged by weight."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from stochepi.errors import StochepiWarning, listing
from stochepi.language.ages.bands import band_of, band_positions
from stochepi.language.declarations import Edges

if TYPE_CHECKING:
    from stochepi.language.values import Target

_WEIGHTS = 'weights = "population.csv"'


def _homes(labels: Sequence[str], target: Target, axis: int) -> list[int] | None:
    own, is_unknown = target.groups[target.dimensions[axis]], target.found(axis, labels) < 0
    if not is_unknown.any():
        return None
    strays = [label for label in labels if not band_of(label)]
    if 0 < len(strays) < is_unknown.sum() and all(map(band_of, own)) and not all(map(str.isdecimal, own)):
        raise target.error(f"{listing(strays)} is no age band; correct it, or leave it out with totals")
    return band_positions(labels, own, target.place)


class Merger:
    """From the distinct labels on each of the data's axes. `fine` is `target` with the data's own bands."""

    def __init__(self, labels: Sequence[Sequence[str]], target: Target) -> None:
        self._target, self._homes = target, [np.arange(size) for size in target.shape]
        dimensions, groups = list(target.dimensions), dict(target.groups)
        for axis, (texts, group) in enumerate(zip(labels, target.dimensions, strict=True)):
            if homes := _homes(texts, target, axis):
                dimensions[axis], self._homes[axis] = f"{group} {axis}", np.array(homes)
                groups[dimensions[axis]] = tuple(texts)
        self.fine = replace(target, dimensions=tuple(dimensions), groups=groups)
        self.is_needed = self.fine.dimensions != target.dimensions

    def merged(self, data: Edges) -> tuple[np.ndarray, np.ndarray]:
        """The keys of the model's cells, and their numbers."""
        cells, numbers = np.unravel_index(data.keys, self.fine.shape), data.numbers
        if (axis := self._averaged_axis(data)) is not None:
            numbers = numbers * self._shares(axis)[cells[axis]]
        homes = [home[cell] for home, cell in zip(self._homes, cells, strict=True)]
        keys, inverse = np.unique(np.ravel_multi_index(homes, self._target.shape), return_inverse=True)
        return keys, np.bincount(inverse, numbers)

    def _averaged_axis(self, data: Edges) -> int | None:
        target = self._target
        axes = [axis for axis, homes in enumerate(self._homes) if len(set(homes)) < len(homes)]
        if not axes or target.weights is False or (target.weights is None and target.may_omit):
            return None
        pair = self._contact_axes(axes)
        if target.weights is None:
            self._require_counts(axes[0], is_matrix=bool(pair))
            return None
        if len(axes) > 1 and tuple(axes) != pair:
            names = listing([target.dimensions[axis] for axis in axes])
            raise target.error(f"weights serve one kind of band, but {names} need merging; merge one first")
        if pair and self._is_symmetric(data):
            self._say(
                "the matrix is symmetric, but is merged as if it held contacts per person; if it holds rates "
                "per pair of people, multiply each column by its population first, and if totals, give "
                "weights = false"
            )
        return axes[0] if not pair else pair[0] if pair[0] in axes else None

    def _contact_axes(self, merged: list[int]) -> tuple[int, int] | None:
        """Two axes with the same bands, in the model or in the data."""
        for pair in combinations(range(len(self._homes)), 2):
            for target in (self._target, self.fine) if set(pair) & set(merged) else ():
                if len({frozenset(target.groups[target.dimensions[axis]]) for axis in pair}) == 1:
                    return pair
        return None

    def _require_counts(self, axis: int, *, is_matrix: bool) -> None:
        if is_matrix:
            raise self._target.error(
                f"the matrix has finer bands than the model; give {_WEIGHTS} with the people in each of its "
                "bands, or weights = false if it holds totals, which add up"
            )
        self._say(
            f"the bands {listing(self.fine.groups[self.fine.dimensions[axis]], most=3)} are added up, as "
            f"counts are; confirm that with weights = false, or give {_WEIGHTS} to average a rate or a share"
        )

    def _is_symmetric(self, data: Edges) -> bool:
        if len(self.fine.shape) != 2 or len(data.keys) != self.fine.shape[0] ** 2 or self.fine.shape[0] < 3:
            return False
        matrix = data.numbers.reshape(self.fine.shape[0], -1)
        return np.allclose(matrix, matrix.T, atol=0) and bool(np.ptp(self._weights(0)))

    def _weights(self, axis: int) -> np.ndarray:
        assert callable(self._target.weights)
        labels = self.fine.groups[self.fine.dimensions[axis]]
        return self._target.weights(self._target.dimensions[axis], labels)

    def _shares(self, axis: int) -> np.ndarray:
        weights, homes = self._weights(axis), self._homes[axis]
        totals = np.bincount(homes, weights)[homes]
        if len(bad := np.flatnonzero((weights < 0) | (totals <= 0))):
            label = self._target.groups[self._target.dimensions[axis]][homes[bad[0]]]
            raise self._target.error(f"the weights in {label!r} are negative or all 0; give its people")
        return weights / totals

    def _say(self, message: str) -> None:
        warnings.warn(f"{self._target.place}: {message}", StochepiWarning, stacklevel=2)
