"""Signposts from a rate back to an infector.

Of a sum, a term is picked in proportion to its value. Of a product or a function, the part that carries the
infection is followed: best one that is 0 without it. The way ends at some infected people, or at nobody, as
it does for an import.
"""

from typing import NamedTuple

import numpy as np

from stochepi.program import operations as op
from stochepi.program.people.graph import Graph

# What a row says to do next, with its item.
(
    NOBODY,
    FOLLOW,  # a row
    ANY_TERM,  # the first of its options, which end at a row of -1
    BRANCH,  # the first of three options: a test, and the rows for true and false
    MEMBER,  # of a cell
    ACTOR,  # a pool, of which the actor's own weight is followed
    WEIGHTED_MEMBER,  # of a pool
    CONTACT,  # a sum over a network
) = range(8)
_CARRIES, _VANISHES = 1, 2
# Operations that carry the infection if one of their first so many operands does.
_PASSING_ON = dict.fromkeys((op.COPY, op.DIVIDE, op.GATE, op.POWER, op.SQUARE, op.SQRT, op.HAZARD, op.ABS), 1)
_PASSING_ON |= dict.fromkeys((op.MULTIPLY, op.MULTIPLY3, op.MIN, op.MAX), 3)
_SUMS = (op.ADD, op.SUBTRACT, op.DOT)


class _Option(NamedTuple):
    row: int
    weight: float = 0.0
    baseline: float = 0.0  # the row's value without infection
    cause: int = -1  # the row to go on to


class Signposts:
    """`without_infection` has the rows whose values are then known."""

    def __init__(self, graph: Graph, without_infection: dict[int, float]) -> None:
        self._graph, self._without = graph, without_infection
        self._kinds, self._items, self._ranks = (np.zeros(len(graph.levels), np.int64) for _ in range(3))
        self._causes: dict[int, int] = {}  # of a row that does not carry the infection, but depends on one
        self._options: list[_Option] = []

    def post(self, row: int, kind: int, item: int) -> None:
        self._kinds[row], self._items[row] = kind, item
        self._ranks[row] = _VANISHES if self._without.get(row) == 0 else _CARRIES

    def carries(self, row: int) -> bool:
        return bool(self._ranks[row])

    def lead_from(self, rows: list[int]) -> None:
        for row in self._graph.behind(rows, only_personal=False)[0]:
            operands = self._graph.operands(row)
            cause = max((self._causes.get(own, own) for own in operands), key=self._ranks.__getitem__)
            if self._ranks[cause] and not self._lead(row, self._graph.operation(row), operands):
                # What rises from 0 with the infection is due to it, as exp(x) - 1 and x > 0 are.
                if self._without.get(row) == 0:
                    self.post(row, FOLLOW, cause)
                else:
                    self._causes[row] = cause

    def _lead(self, row: int, operation: int, operands: list[int]) -> bool:
        if operation in _SUMS:
            if terms := self._terms(row, is_net=min(self._graph.weights(row)) < 0):
                self._offer(row, ANY_TERM, [*terms, _Option(-1)])
        elif operation == op.IF and self._ranks[operands[1:]].any():
            self._offer(row, BRANCH, [_Option(own) for own in operands])
        elif operation in _PASSING_ON:
            best = max(operands[: _PASSING_ON[operation]], key=self._ranks.__getitem__)
            if self._ranks[best]:
                self.post(row, FOLLOW, best)
        return self.carries(row)

    def _terms(self, row: int, *, is_net: bool) -> list[_Option]:
        """What the infection adds to a sum. Where something is taken off, as in N - S - R, the inner sums'
        other terms may be gone."""
        found = []
        for own, weight in zip(self._graph.operands(row), self._graph.weights(row), strict=True):
            if weight > 0 and is_net and self._graph.operation(own) in _SUMS:
                found += [
                    term._replace(weight=weight * term.weight) for term in self._terms(own, is_net=True)
                ]
            elif weight > 0 and self._ranks[own]:
                found.append(_Option(own, weight, 0.0, own))
            elif weight < 0 and own in self._causes and own in self._without:  # as in 1 - exp(-x)
                found.append(_Option(own, weight, self._without[own], self._causes[own]))
        return found

    def _offer(self, row: int, kind: int, options: list[_Option]) -> None:
        self.post(row, kind, len(self._options))
        self._options += options

    def tables(self) -> dict[str, np.ndarray]:
        columns = np.array(self._options).reshape(-1, len(_Option._fields)).T
        options = {f"option_{name}s": column for name, column in zip(_Option._fields, columns, strict=True)}
        return {"sign_kinds": self._kinds, "sign_items": self._items, **options}
