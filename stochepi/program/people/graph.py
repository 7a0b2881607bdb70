"""The instructions written so far, as a graph from each row back to those that it is made of."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from stochepi.program import operations as op
from stochepi.program.arithmetic import look_up
from stochepi.program.assembler import Assembler

_IN_ORDER = ["static", "of_pools", "of_state", "of_time", "of_both", "personal"]
_PRODUCTS = (op.MULTIPLY, op.MULTIPLY3, op.MIN)  # of what cannot be negative
_LED_BY_THE_FIRST = (op.DIVIDE, op.GATE, op.POWER)


class Graph:
    def __init__(self, assembler: Assembler) -> None:
        code, segments = assembler.segments(_IN_ORDER)
        tables, self._personal_first = assembler.tables(), segments["personal"].first
        self.code = code[: segments["personal"].stop]
        self.levels, self.template = tables["levels"], tables["template"]
        self._term_rows, self._term_weights = tables["term_rows"], tables["term_weights"]
        self.producers = np.full(len(self.levels), -1)
        self.producers[self.code[:, 1]] = np.arange(len(self.code))

    def operation(self, row: int) -> int:
        """-1 for a row that no instruction writes."""
        return int(self.code[self.producers[row], 0]) if self.producers[row] >= 0 else -1

    def operands(self, row: int) -> list[int]:
        operation, _, a, b, c = self.code[self.producers[row]].tolist()
        if operation in op.WITH_TERMS:
            return [a] * (operation != op.DOT) + self._term_rows[b:c].tolist()
        return [a, b, c][: op.OPERAND_COUNTS.get(operation, 1)]

    def weights(self, row: int) -> list[float]:
        """Of the operands of a sum or a difference."""
        operation, _, _, b, c = self.code[self.producers[row]].tolist()
        if operation == op.DOT:
            return self._term_weights[b:c].tolist()
        return [1.0, -1.0 if operation == op.SUBTRACT else 1.0]

    def behind(self, rows: Iterable[int], *, only_personal: bool) -> tuple[list[int], set[int]]:
        """The rows that must be worked out to get these, in order; and those that they start from."""
        first = self._personal_first if only_personal else 0
        waiting, made, given = list(rows), set(), set()
        while waiting:
            row = waiting.pop()
            if self.producers[row] < first:
                given.add(row)
            elif row not in made:
                made.add(row)
                waiting += self.operands(row)
        return sorted(made, key=self.producers.__getitem__), given

    def folded(self, rows: Iterable[int], known: Mapping[int, float]) -> dict[int, float]:
        """The values that follow for these rows, and those behind them, from some known ones."""
        made, given = self.behind(rows, only_personal=False)
        values = {row: float(self.template[row]) for row in given if not self.levels[row]}
        values |= {row: known[row] for row in given if row in known}
        for row in made:
            if (value := self._value(row, [values.get(own) for own in self.operands(row)])) is not None:
                values[row] = value
        return values

    def _value(self, row: int, operands: list[float | None]) -> float | None:
        operation = self.operation(row)
        if operation == op.POWER and operands[1] == 0:
            return 1.0
        if (operation in _PRODUCTS and 0 in operands) or (
            operation in _LED_BY_THE_FIRST and operands[0] == 0
        ):
            return 0.0
        if operation == op.IF and (operands[0] is not None or operands[1] == operands[2]):
            return operands[1] if operands[0] else operands[2]
        if None in operands or operation == op.COPY:
            return operands[0] if operation == op.COPY else None
        numbers = np.array(operands, float)
        with np.errstate(all="ignore"):
            if operation in (op.INTERP, op.STEPS):
                return look_up(operation, numbers[0], *np.split(numbers[1:], 2))
            if operation in (op.DOT, op.MULTIPLY3):
                return float(numbers @ self.weights(row) if operation == op.DOT else numbers.prod())
            return float(op.FOLDS[operation](*numbers)) if operation in op.FOLDS else None
