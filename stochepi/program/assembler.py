"""Hands out rows and collects instructions, a whole frame of them at a time."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from stochepi.errors import StochepiError
from stochepi.program import operations as op
from stochepi.program.program import Segment, grouped, joined

MAX_ROWS_AND_TERMS = 40_000_000
# A long sum is added up as a tree, so that one changed term costs a few short sums.
_LONGEST_SUM = 16


@dataclass(frozen=True, eq=False)
class Value:
    """An expression on each line of a frame: numbers if it is constant (level 0), else rows."""

    data: np.ndarray
    level: int = 0

    def __len__(self) -> int:
        return len(self.data)

    def take(self, lines: np.ndarray) -> Value:
        return Value(self.data[lines], self.level)

    def is_all(self, number: float) -> bool:
        return not self.level and bool((self.data == number).all())


def constant(number: float, size: int) -> Value:
    return Value(np.full(size, number, dtype=float))


class Assembler:
    def __init__(self, place: str) -> None:
        self._place = place
        self._row_count = self._term_count = 0
        self._levels: list[np.ndarray] = []
        self._constants: list[tuple[np.ndarray, np.ndarray]] = []
        self._single_constants: dict[float, int] = {}
        self._code: dict[str, list[np.ndarray]] = defaultdict(list)
        self._terms: list[tuple[np.ndarray, np.ndarray]] = []
        self.draw_keys: list[np.ndarray] = []

    def allocate(self, count: int, level: int) -> Value:
        self.require_room(count)
        self._levels.append(np.full(count, level, np.int8))
        self._row_count += count
        return Value(np.arange(self._row_count - count, self._row_count), level)

    def rows(self, value: Value) -> np.ndarray:
        """Rows that hold the value; constants get theirs only now, when something reads them."""
        if value.level or not len(value):
            return value.data.astype(np.int64, copy=False)
        first = float(value.data[0])
        if value.is_all(first):
            if first not in self._single_constants:
                self._single_constants[first] = int(self._hold(np.array([first]))[0])
            return np.full(len(value), self._single_constants[first])
        numbers, inverse = np.unique(value.data, return_inverse=True)
        return self._hold(numbers)[inverse]

    def write(self, segment: str, operation: int | np.ndarray, *columns: np.ndarray) -> None:
        """Add instructions; `columns` are the result rows and the operands."""
        code = np.empty((len(columns[0]), op.WIDTH), np.int64)
        code[:, 0] = operation
        for k in range(1, op.WIDTH):
            code[:, k] = columns[k - 1] if k <= len(columns) else columns[1]
        self._code[segment].append(code)

    def terms(self, rows: np.ndarray, weights: np.ndarray) -> int:
        """Add terms, and give the position of the first."""
        self.require_room(len(rows))
        self._terms.append((rows, weights))
        self._term_count += len(rows)
        return self._term_count - len(rows)

    def weighted_sums(
        self, segment: str, level: int, owners: np.ndarray, rows: np.ndarray, weights: np.ndarray, size: int
    ) -> Value:
        order, starts = grouped(owners, size)
        owners, rows, weights = owners[order], rows[order], weights[order]
        if np.diff(starts).max(initial=0) > _LONGEST_SUM:
            opens = (np.arange(len(owners)) - starts[owners]) % _LONGEST_SUM == 0
            partial = self.weighted_sums(
                segment, level, np.cumsum(opens) - 1, rows, weights, int(opens.sum())
            )
            return self.weighted_sums(
                segment, level, owners[opens], partial.data, np.ones(len(partial)), size
            )
        result, first = self.allocate(size, level), self.terms(rows, weights)
        self.write(segment, op.DOT, result.data, result.data, first + starts[:-1], first + starts[1:])
        return result

    def segments(self, leading: list[str]) -> tuple[np.ndarray, dict[str, Segment]]:
        """All the code, with the named segments first. A segment that nothing was written to is empty."""
        position = 0
        where: dict[str, Segment] = defaultdict(lambda: Segment(0, 0))
        names = list(dict.fromkeys([*leading, *self._code]))
        for name in names:
            length = sum(map(len, self._code[name]))
            where[name], position = Segment(position, position + length), position + length
        code = [block for name in names for block in self._code[name]]
        return joined(code).reshape(-1, op.WIDTH), where

    def tables(self) -> dict[str, np.ndarray]:
        template = np.zeros(self._row_count)
        for rows, numbers in self._constants:
            template[rows] = numbers
        return {
            "template": template,
            "levels": joined(self._levels, np.int8),
            "term_rows": joined([rows for rows, _ in self._terms]),
            "term_weights": joined([weights for _, weights in self._terms], float),
            "draw_keys": joined(self.draw_keys),
        }

    def _hold(self, numbers: np.ndarray) -> np.ndarray:
        rows = self.allocate(len(numbers), 0).data
        self._constants.append((rows, numbers))
        return rows

    def require_room(self, count: int) -> None:
        if self._row_count + self._term_count + count > MAX_ROWS_AND_TERMS:
            raise StochepiError(
                f"{self._place} needs more than {MAX_ROWS_AND_TERMS:,} values and terms, which is the limit; "
                "use fewer groups, or sparse matrices"
            )
