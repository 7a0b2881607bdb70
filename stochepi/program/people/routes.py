"""A rate that differs between people, as a sum of *routes* that can each be followed quickly.

In a route, the hazard of a person in the source is the product of a part that all share, and their own
*weight*. So its rate is the shared part times the total weight of a *pool*, and whoever moves is picked by
weight:

    S * (b * frailty * I / N + h * contacts(I, home))
    becomes  (b * I / N) * Σ frailty + h * Σ contacts(I, home)

A weight changes only with the person's own contacts. Where it cannot be parted from the state or the time,
as in `min(1, frailty * I)`, the pool holds upper bounds on the weights, and its candidates are thinned.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from stochepi.program import operations as op
from stochepi.program.arithmetic import Arithmetic
from stochepi.program.assembler import Value, constant
from stochepi.program.people.graph import Graph

_MOST_ROUTES, _DEEPEST = 256, 60  # of one channel; of the instructions that are taken apart
_CHANGING = op.STATE | op.TIME


class Factor(NamedTuple):
    row: int
    divides: bool = False


class Term(NamedTuple):
    scale: float
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class Pool:
    """The people of one cell, with a weight each."""

    cell: int
    weight_row: int
    total_row: int
    channel: int = -1  # whose route it serves, or else
    place: str = ""  # that of the `contacts` that it adds up


class Route(NamedTuple):
    rate_row: int
    pool: Pool | None  # None where people are alike


class Routing:
    def __init__(self, math: Arithmetic, graph: Graph, sum_rows: set[int]) -> None:
        self._math, self._graph, self._sum_rows = math, graph, sum_rows

    def split(self, channel: int, rate_row: int, source: int) -> tuple[int, list[Route]]:
        """The row of the channel's whole rate, and its routes."""
        gates = []
        while self._graph.operation(rate_row) == op.GATE:
            rate_row, *gate = self._graph.operands(rate_row)
            gates.append(gate)
        routes = [self._route(term, channel, source) for term in self._terms(rate_row, 0)]
        whole = self._math.addition([rate for rate, _ in routes], [False] * len(routes))
        for gate in gates:
            whole = self._math.apply(op.GATE, whole, *map(self._value, gate))
        return self._row(whole), [Route(self._row(rate), pool) for rate, pool in routes]

    def _row(self, value: Value) -> int:
        return int(self._math.assembler.rows(value)[0])

    def _value(self, row: int) -> Value:
        level = int(self._graph.levels[row])
        return Value(np.array([row]), level) if level else constant(self._graph.template[row], 1)

    def _product(self, first: Value, factors: list[Factor]) -> Value:
        """With the divisors last, so that a zero wins over them."""
        factors = sorted(factors, key=lambda factor: (factor.divides, self._graph.levels[factor.row]))
        values = [first, *(self._value(factor.row) for factor in factors)]
        return self._math.product(values, [False, *(factor.divides for factor in factors)])

    def _route(self, term: Term, channel: int, source: int) -> tuple[Value, Pool | None]:
        own = [factor for factor in term.factors if self._graph.levels[factor.row] & op.PERSON]
        shared = [factor for factor in term.factors if factor not in own]
        if not own:
            return self._product(constant(term.scale, 1), shared), None
        if Factor(source) in shared:
            shared.remove(Factor(source))
        else:
            shared.append(Factor(source, divides=True))
        total = self._math.assembler.allocate(1, op.STATE)
        pool = Pool(source, self._row(self._product(constant(1, 1), own)), self._row(total), channel)
        return self._product(self._math.product([constant(term.scale, 1), total], [False] * 2), shared), pool

    def _terms(self, row: int, depth: int) -> list[Term]:
        graph, whole = self._graph, [Term(1.0, (Factor(row),))]
        if not graph.levels[row] and 0 < graph.template[row] < np.inf:
            return [Term(float(graph.template[row]), ())]
        operation = graph.operation(row)
        if not graph.levels[row] & op.PERSON or operation < 0 or depth > _DEEPEST:
            return whole
        operands = graph.operands(row)
        if operation in (op.ADD, op.DOT) and graph.levels[row] & _CHANGING:
            weighted = zip(graph.weights(row), operands, strict=True)
            terms = [Term(w * t.scale, t.factors) for w, own in weighted for t in self._terms(own, depth + 1)]
            return terms if len(terms) <= _MOST_ROUTES and all(map(self._is_a_force, terms)) else whole
        if operation == op.DIVIDE:
            parts = [self._terms(operands[0], depth + 1), [self._inverse(operands[1], depth + 1)]]
        elif operation in (op.MULTIPLY, op.MULTIPLY3):
            parts = [self._terms(operand, depth + 1) for operand in operands]
        else:
            return whole
        if np.prod([len(part) for part in parts]) > _MOST_ROUTES:
            return whole
        return [
            Term(float(np.prod([t.scale for t in terms])), tuple(f for t in terms for f in t.factors))
            for terms in product(*parts)
        ]

    def _inverse(self, row: int, depth: int) -> Term:
        term, *others = self._terms(row, depth)
        if others or any(factor.divides for factor in term.factors):
            return Term(1.0, (Factor(row, divides=True),))
        return Term(1 / term.scale, tuple(Factor(factor.row, divides=True) for factor in term.factors))

    def _is_a_force(self, term: Term) -> bool:
        """Of infection, say, and not a correction that may be negative, as in `1 + trait * cos(t)`."""
        graph, rows = self._graph, [factor.row for factor in term.factors]
        if term.scale < 0 or any(not graph.levels[row] and graph.template[row] < 0 for row in rows):
            return False
        level = int(np.bitwise_or.reduce(graph.levels[rows]))
        if not level & op.PERSON or level & op.STATE or not level & op.TIME:
            return True
        return not self._sum_rows.isdisjoint(graph.behind(rows, only_personal=True)[1])
