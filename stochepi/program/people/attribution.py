"""Signposts from a rate back to an infector.

Of a sum, a term is picked in proportion to its value. Of a product or a function, the part that carries the
infection is followed: best one that is 0 without it. The way ends at some infected people, or at nobody, as
it does for an import.
"""

import numpy as np

from stochepi.program import operations as op
from stochepi.program.people.graph import Graph

# What a row says to do next, with its item.
(
    NOBODY,
    FOLLOW,  # a row
    ANY_TERM,  # the first of its options, each a row and a weight; the list ends at a row of -1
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


class Signposts:
    """`without_infection` has the rows whose values are then known."""

    def __init__(self, graph: Graph, without_infection: dict[int, float]) -> None:
        self._graph, self._without = graph, without_infection
        self._kinds, self._items, self._ranks = (np.zeros(len(graph.levels), np.int64) for _ in range(3))
        self._causes: dict[int, int] = {}  # of a row that does not carry the infection, but depends on one
        self._options: list[tuple[int, float]] = []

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
                # What rises from 0 with the infection is due to it, as 1 - exp(-x) and x > 0 are.
                if self._without.get(row) == 0:
                    self.post(row, FOLLOW, cause)
                else:
                    self._causes[row] = cause

    def _lead(self, row: int, operation: int, operands: list[int]) -> bool:
        if operation in (op.ADD, op.SUBTRACT, op.DOT):
            terms = [term for term in zip(operands, self._graph.weights(row), strict=True) if term[1] > 0]
            if len(terms) < len(operands):  # as in N - S - R, where the infected are what is left
                terms = [term for term in terms if self._ranks[term[0]]]
            if any(self._ranks[own] for own, _ in terms):
                self._offer(row, ANY_TERM, [*terms, (-1, 0.0)])
        elif operation == op.IF and self._ranks[operands[1:]].any():
            self._offer(row, BRANCH, [(own, 0.0) for own in operands])
        elif operation in _PASSING_ON:
            best = max(operands[: _PASSING_ON[operation]], key=self._ranks.__getitem__)
            if self._ranks[best]:
                self.post(row, FOLLOW, best)
        return self.carries(row)

    def _offer(self, row: int, kind: int, options: list[tuple[int, float]]) -> None:
        self.post(row, kind, len(self._options))
        self._options += options

    def tables(self) -> dict[str, np.ndarray]:
        rows, weights = np.array(self._options).reshape(-1, 2).T
        return {
            "sign_kinds": self._kinds,
            "sign_items": self._items,
            "option_rows": rows,
            "option_weights": weights,
        }
