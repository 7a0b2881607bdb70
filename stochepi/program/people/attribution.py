"""Signposts from a rate back to an infector.

Of a sum, a term is picked in proportion to what the infection adds to it. Of a product or a function, the
part that carries the infection is followed. The way ends at some infected people, or at nobody, as for
an import. Past a value that is 0 without infection it is *sure* to end at somebody, so each row has
two signposts: number 2 * row, and the next for the sure way.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from stochepi.program import operations as op
from stochepi.program.people.graph import Graph

# What a signpost says to do next, with its item. Lists of options end at a row of -1.
(
    NOBODY,
    FOLLOW,  # a signpost
    ANY_TERM,  # options; what they leave of the sum is nobody's
    NET_TERM,  # options, of which those count that move the sum the way that it has moved
    ANY_FACTOR,  # options, by the logarithm of their change
    EQUAL,  # two options, of which the row is the least or the greatest
    BRANCH,  # three options: a test, and the ways for true and false
    MEMBER,  # of a cell
    ACTOR,  # a pool, of which the actor's own weight is followed
    WEIGHTED_MEMBER,  # of a pool
    CONTACT,  # a sum over a network
) = range(11)

# Which of a product's factors is followed. One that only DEPENDS on the infection, as 1 / N does, is no cause
# of it, unless the way is sure.
_DEPENDS, _RISES, _TESTS, _CARRIES, _VANISHES = range(1, 6)
_SUMS, _PRODUCTS = (op.ADD, op.SUBTRACT, op.DOT), (op.MULTIPLY, op.MULTIPLY3)
_LED_BY_THE_FIRST = (op.COPY, op.DIVIDE, op.GATE, op.POWER, op.SQUARE, op.SQRT, op.HAZARD, op.ABS)
_COMPARISONS = (op.LESS, op.LESS_EQUAL, op.EQUAL)


class _Option(NamedTuple):
    row: int
    way: int = -1
    weight: float = 0.0
    baseline: float = 0.0  # the row's value without infection


class Signposts:
    """`without_infection` has the rows whose values are then known."""

    def __init__(self, graph: Graph, without_infection: dict[int, float]) -> None:
        self._graph, self._without = graph, without_infection
        self._kinds, self._items = np.zeros((2, 2 * len(graph.levels)), np.int64)
        self._ranks = np.zeros(len(graph.levels), np.int64)
        self._options: list[_Option] = []

    def end_at(self, row: int, kind: int, item: int) -> None:
        self._kinds[2 * row : 2 * row + 2], self._items[2 * row : 2 * row + 2] = kind, item
        self._ranks[row] = _VANISHES if self._without.get(row) == 0 else _CARRIES

    def stand_for(self, total_row: int, pool: int, weight_row: int) -> None:
        self.end_at(total_row, ACTOR, pool)
        self._ranks[total_row] = self._ranks[weight_row]

    def lead_from(self, rows: list[int]) -> None:
        for row in self._graph.behind(rows, only_personal=False)[0]:
            operation, operands = self._graph.operation(row), self._graph.operands(row)
            if not self._ranks[operands].any():
                continue
            self._lead_surely(row, operation, operands)
            if self._without.get(row) == 0:
                is_test = operation in _COMPARISONS or self._ranks[operands].max() == _TESTS
                self._ranks[row] = _TESTS if is_test else _VANISHES
                self._post(2 * row, FOLLOW, 2 * row + 1)
            else:
                self._ranks[row] = self._lead(row, operation, operands)

    def _lead_surely(self, row: int, operation: int, operands: list[int]) -> None:
        sign, ranks = 2 * row + 1, self._ranks
        best = max(
            operands[:1] if operation == op.DIVIDE and ranks[operands[0]] else operands, key=ranks.__getitem__
        )

        def option(own: int, weight: float = 0.0, usual: float = 0.0) -> _Option:
            return _Option(own, 2 * (own if ranks[own] else best) + 1, weight, self._without.get(own, usual))

        if operation in _SUMS:
            self._offer(sign, NET_TERM, [option(own, w) for own, w in self._terms(row).items() if ranks[own]])
        elif operation in _PRODUCTS and self._without.get(row):
            self._offer(sign, ANY_FACTOR, [option(own, usual=1.0) for own in operands if ranks[own]])
        elif operation in (op.MIN, op.MAX, op.IF):
            self._offer(sign, BRANCH if operation == op.IF else EQUAL, [option(own) for own in operands])
        else:
            self._post(sign, FOLLOW, 2 * best + 1)

    def _lead(self, row: int, operation: int, operands: list[int]) -> int:
        """Gives the rank of a row that need not be 0 without infection."""
        ranks, without = self._ranks, self._without
        if operation in _SUMS:
            terms = self._terms(row).items()
            options = [_Option(own, 2 * own, w) for own, w in terms if w > 0 and ranks[own] > _DEPENDS]
            falling = ((own, w) for own, w in terms if w < 0 and ranks[own] == _DEPENDS and own in without)
            options += [_Option(own, 2 * own + 1, w, without[own]) for own, w in falling]  # as in 1 - exp(-x)
            self._offer(2 * row, ANY_TERM, options)
            return _CARRIES if options else _DEPENDS
        if operation in (op.MIN, op.MAX, op.IF):
            ways = [_Option(own, 2 * own) for own in operands]
            self._offer(2 * row, BRANCH if operation == op.IF else EQUAL, ways)
            return int(ranks[operands[-2:]].max().clip(_DEPENDS, _CARRIES))
        leading = operands if operation in _PRODUCTS else operands[:1] * (operation in _LED_BY_THE_FIRST)
        if leading and ranks[best := max(leading, key=ranks.__getitem__)] > _DEPENDS:
            self._post(2 * row, FOLLOW, 2 * best)
            return min(int(ranks[best]), _CARRIES)
        if operation in (op.LESS, op.LESS_EQUAL) and ranks[operands[1]] >= _CARRIES > ranks[operands[0]]:
            self._post(2 * row, FOLLOW, 2 * row + 1)  # enough of it, by someone's own threshold
            return _TESTS
        if row in without and operation in (op.INTERP, op.STEPS, op.LOG, op.NORMCDF):
            self._offer(2 * row, ANY_TERM, [_Option(row, 2 * row + 1, 1.0, without[row])])
            return _RISES
        return _DEPENDS

    def _terms(self, row: int) -> dict[int, float]:
        """With their weights. Where something is taken off, as in N - S - R, inner sums are expanded."""
        graph, terms = self._graph, defaultdict[int, float](float)
        waiting = list(zip(graph.operands(row), graph.weights(row), strict=True))
        is_net = min(graph.weights(row), default=0) < 0
        while waiting:
            own, weight = waiting.pop()
            operation = graph.operation(own) if is_net and self._ranks[own] else -1
            if operation in _SUMS:
                waiting += zip(graph.operands(own), np.multiply(weight, graph.weights(own)), strict=True)
            elif operation == op.MULTIPLY and not graph.levels[graph.operands(own)].all():
                number, other = sorted(graph.operands(own), key=graph.levels.__getitem__)
                waiting.append((other, weight * graph.template[number]))
            else:
                terms[own] += weight
        return terms

    def _post(self, sign: int, kind: int, item: int) -> None:
        self._kinds[sign], self._items[sign] = kind, item

    def _offer(self, sign: int, kind: int, options: list[_Option]) -> None:
        self._post(sign, kind, len(self._options))
        self._options += [*options, _Option(-1)]

    def tables(self) -> dict[str, np.ndarray]:
        columns = np.array(self._options).reshape(-1, len(_Option._fields)).T
        options = {f"option_{name}s": column for name, column in zip(_Option._fields, columns, strict=True)}
        return {"sign_kinds": self._kinds, "sign_items": self._items, **options}
