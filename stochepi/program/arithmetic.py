"""Operations on Values: folded where the operands are constant, else written as instructions."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

import numpy as np

from stochepi.program import operations as op
from stochepi.program.assembler import Assembler, Value, constant

_SEGMENT_OF_LEVEL = {0: "static", op.STATE: "of_state", op.TIME: "of_time", op.STATE | op.TIME: "of_both"}


def level_of(values: Sequence[Value]) -> int:
    return reduce(or_, (value.level for value in values), 0)


class Arithmetic:
    """Writes to one segment or, given none, to the segment for what each result depends on."""

    def __init__(self, assembler: Assembler, segment: str | None) -> None:
        self.assembler = assembler
        self._segment = segment
        self._of_time: dict[tuple[object, ...], Value] = {}

    def segment(self, level: int) -> str:
        return self._segment or ("personal" if level & op.PERSON else _SEGMENT_OF_LEVEL[level & ~op.LIVE])

    def apply(self, operation: int, *operands: Value) -> Value:
        level = level_of(operands)
        if not level and operation in op.FOLDS:
            with np.errstate(all="ignore"):
                return Value(op.FOLDS[operation](*(operand.data for operand in operands)).astype(float))
        columns = [self.assembler.rows(operand) for operand in operands]
        if self._segment or level & ~op.LIVE != op.TIME:
            return self.instruct(operation, level, *columns)
        # Bounds cannot tell that two curves are one, and would report a corner at every rounding.
        if operation in (op.MIN, op.MAX) and np.array_equal(columns[0], columns[1]):
            return Value(columns[0], level)
        key = (operation, level, *(column.tobytes() for column in columns))
        if key not in self._of_time:
            self._of_time[key] = self.instruct(operation, level, *columns)
        return self._of_time[key]

    def instruct(self, operation: int, level: int, *columns: np.ndarray) -> Value:
        result = self.assembler.allocate(len(columns[0]), level or op.LIVE)
        self.assembler.write(self.segment(result.level), operation, result.data, *columns)
        return result

    def copy(self, value: Value, rows: np.ndarray) -> None:
        self.assembler.write(self.segment(value.level), op.COPY, rows, self.assembler.rows(value))

    def product(self, factors: Sequence[Value], divides: Sequence[bool]) -> Value:
        size = len(factors[0])
        waiting = [(f, divided) for f, divided in zip(factors, divides, strict=True) if not f.is_all(1)]
        if any(factor.is_all(0) and not divided for factor, divided in waiting):
            return constant(0, size)
        result = waiting.pop(0)[0] if waiting and not waiting[0][1] else constant(1, size)
        while waiting:
            factor, divided = waiting.pop(0)
            if not divided and waiting and not waiting[0][1] and _fuses(result, factor, waiting[0][0]):
                result = self.apply(op.MULTIPLY3, result, factor, waiting.pop(0)[0])
            else:
                result = self.apply(op.DIVIDE if divided else op.MULTIPLY, result, factor)
        return result

    def addition(self, terms: Sequence[Value], subtracted: Sequence[bool]) -> Value:
        size, level = len(terms[0]), level_of(terms)
        if level and len(terms) > 2:
            rows = np.concatenate([self.assembler.rows(term) for term in terms])
            signs = np.repeat([-1.0 if minus else 1.0 for minus in subtracted], size)
            return self.sums(np.tile(np.arange(size), len(terms)), Value(rows, level), Value(signs), size)
        result = self.apply(op.SUBTRACT, constant(0, size), terms[0]) if subtracted[0] else terms[0]
        for term, minus in zip(terms[1:], subtracted[1:], strict=True):
            result = self.apply(op.SUBTRACT if minus else op.ADD, result, term)
        return result

    def sums(self, owners: np.ndarray, terms: Value, weights: Value, size: int) -> Value:
        """For each of `size` owners, the sum of its terms times their constant weights."""
        if not terms.level or not np.isfinite(weights.data).all():
            terms, weights = self.apply(op.MULTIPLY, terms, weights), constant(1, len(terms))
        if not terms.level:
            return Value(np.bincount(owners, terms.data, size).astype(float))
        used = np.flatnonzero(weights.data)
        if not len(used):
            return constant(0, size)
        if (
            len(used) == size
            and np.array_equal(owners[used], np.arange(size))
            and weights.take(used).is_all(1)
        ):
            return terms.take(used)
        segment = self.segment(terms.level)
        return self.assembler.weighted_sums(
            segment, terms.level, owners[used], terms.data[used], weights.data[used], size
        )

    def total(self, terms: Value, weights: np.ndarray | None = None) -> Value:
        ones = np.ones(len(terms))
        return self.sums(
            np.zeros(len(terms), np.int64), terms, Value(ones if weights is None else weights), 1
        )

    def stacked(self, values: Sequence[Value]) -> Value:
        level = level_of(values)
        return Value(np.concatenate([self.assembler.rows(v) if level else v.data for v in values]), level)

    def series(self, operation: int, x: Value, times: Value, values: Value) -> Value:
        """`interp` or `steps`. The lists stand item after item, each over the lines of `x`."""
        size, level = len(x), level_of([x, times, values])
        if not size:
            return x
        if not level:
            knots, heights = times.data.reshape(-1, size).T, values.data.reshape(-1, size).T
            return Value(
                np.array([look_up(operation, *line) for line in zip(x.data, knots, heights, strict=True)])
            )
        rows = np.concatenate([self.assembler.rows(times), self.assembler.rows(values)]).reshape(-1, size).T
        may_move = np.full(rows.size, float(bool(level_of([times, values]))))  # else bounds need not look
        starts = self.assembler.terms(rows.ravel(), may_move) + np.arange(size) * rows.shape[1]
        return self.instruct(operation, level, self.assembler.rows(x), starts, starts + rows.shape[1])


def _fuses(a: Value, b: Value, c: Value) -> bool:
    """Whether `a * b` would be worked out no less often than `a * b * c` anyway."""
    return bool(level_of([a, b])) and (level_of([a, b]) | op.LIVE) == (level_of([a, b, c]) | op.LIVE)


def look_up(operation: int, x: float, times: np.ndarray, values: np.ndarray) -> float:
    if operation == op.INTERP or np.isnan(x):
        return float(np.interp(x, times, values))
    return values[max(int(np.searchsorted(times, x, side="right")) - 1, 0)]
