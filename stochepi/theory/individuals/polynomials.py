"""A formula, multiplied out as a polynomial in the counts, with a coefficient for each kind of person.

    S * frailty * (b * I / (S + I + R) + h * contacts(I, home))
    = (frailty b / S₀)·S·I + (frailty h)·S·I@home

That shows exactly, and not at a few trial states, whether cases act independently. Whatever is no polynomial
stays as an `Obstacle`, which matters only if nothing multiplies it by 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from stochepi.language.declarations import Cells, Declarations
from stochepi.language.grammar.syntax import (
    Addition,
    Call,
    Contacts,
    Expression,
    Items,
    Name,
    Node,
    Number,
    Product,
    Source,
    Span,
)
from stochepi.program import operations as op
from stochepi.program.arithmetic import Arithmetic
from stochepi.program.assembler import Assembler, Value
from stochepi.program.functions import Functions
from stochepi.theory.individuals.quadrature import require_room

NONLINEAR = "is not linear in the cases, so they do not act independently"


@dataclass(frozen=True)
class Count:
    """The people of a compartment: all, or one's contacts in a network. Each may have a weight, by kind."""

    compartment: str
    network: str | None = None
    weights: bytes = b""


@dataclass(frozen=True)
class Obstacle:
    problem: str
    source: Source
    span: Span


Monomial = tuple[Count | Obstacle, ...]
Polynomial = dict[Monomial, np.ndarray]
Given = Mapping[str | int, np.ndarray]  # traits by name, and random values by the identity of their node


class Expansion:
    """`shares` are those of the kinds, and `occupied` the counts that are not 0 while nobody is infected."""

    def __init__(
        self, parts: Declarations, given: Given, shares: np.ndarray, occupied: Mapping[str, float]
    ) -> None:
        self.parts, self.given, self.shares, self.occupied = parts, given, shares, occupied
        self._known = {name: self._constant(x) for name, x in given.items() if isinstance(name, str)}
        self._math = Arithmetic(Assembler(""), None)

    def of(self, node: Node, source: Source) -> Polynomial:
        match node:
            case Number(value):
                return self._constant(value)
            case Name(name, ()):
                return self._named(name, node, source)
            case Addition(terms, subtracted):
                signed = zip(terms, subtracted, strict=True)
                return _sum(
                    (m, -c if minus else c) for n, minus in signed for m, c in self.of(n, source).items()
                )
            case Product(factors, divides):
                pairs = zip(factors, divides, strict=True)
                return reduce(times, ((self._inverse if d else self.of)(n, source) for n, d in pairs))
            case Contacts():
                return self._contacts(node, source)
            case Call():
                return (
                    self._constant(self.given[id(node)])
                    if id(node) in self.given
                    else self._call(node, source)
                )
        return self._obstacle("reads groups", node, source)

    def numbers(self, node: Node, source: Source) -> np.ndarray | None:
        """By kind, unless the formula is no constant."""
        found = self.of(node, source)
        return None if any(found) else found.get((), 0 * self.shares)

    def early(self, polynomial: Polynomial) -> Polynomial:
        """With numbers for the large counts, which the first cases hardly change."""
        return _sum(
            (tuple(x for x in m if not self._bulk(x)), c * math.prod(self._bulk(x) or 1 for x in m))
            for m, c in polynomial.items()
        )

    def _bulk(self, factor: Count | Obstacle) -> float:
        if isinstance(factor, Obstacle) or factor.network:
            return 0.0
        mean = self.shares @ np.frombuffer(factor.weights) if factor.weights else 1.0
        return mean * self.occupied.get(factor.compartment, 0.0)

    def _constant(self, value: float | np.ndarray) -> Polynomial:
        return _sum([((), np.full(len(self.shares), value, float))])

    def _obstacle(self, problem: str, node: Node, source: Source) -> Polynomial:
        return {(Obstacle(problem, source, node.span),): np.ones(len(self.shares))}

    def _named(self, name: str, node: Node, source: Source) -> Polynomial:
        if name in self._known:
            return self._known[name]
        if name == "pi":
            return self._constant(math.pi)
        quantity = self.parts.quantities.get(name)
        if quantity is None or quantity.kind == "total":
            return self._obstacle("changes with time", node, source)
        if quantity.kind == "compartment":
            return {(Count(name),): np.ones(len(self.shares))}
        assert isinstance(quantity.value, Expression)
        self._known[name] = self.of(quantity.value.root, quantity.value.source)
        return self._known[name]

    def _inverse(self, node: Node, source: Source) -> Polynomial:
        """Only a constant can divide, or a sum such as S + I + R, which a few cases hardly change."""
        whole = self.of(node, source)
        factors = [x for m in whole for x in m]
        is_plain = all(isinstance(x, Count) and not x.network for x in factors)
        is_large = any(m and all(map(self._bulk, m)) for m in whole) and min(map(np.min, whole.values())) >= 0
        if factors and not (is_plain and is_large):
            return self._hindered([whole], node, source)
        return self._constant(1 / self.early(whole).get((), 0 * self.shares))

    def _call(self, call: Call, source: Source) -> Polynomial:
        lists = [self._items(argument, source) for argument in call.arguments]
        if any(monomial for items in lists for item in items for monomial in item):
            return self._hindered([item for items in lists for item in items], call, source)
        values = [Value(np.concatenate([x.get((), 0 * self.shares) for x in items])) for items in lists]
        if call.function in ("interp", "steps"):
            operation = op.INTERP if call.function == "interp" else op.STEPS
            return self._constant(self._math.series(operation, *values).data)
        return self._constant(Functions(self._math).call(call, values, source).data)

    def _items(self, node: Node, source: Source) -> list[Polynomial]:
        quantity = self.parts.quantities.get(node.name) if isinstance(node, Name) else None
        if quantity and quantity.is_list and isinstance(cells := quantity.value, Cells):
            found = {k: self.of(formula.root, formula.source) for k, formula in cells.expressions}
            return [found.get(k, self._constant(number)) for k, number in enumerate(cells.numbers)]
        return [self.of(item, source) for item in (node.items if isinstance(node, Items) else [node])]

    def _hindered(self, arguments: list[Polynomial], node: Node, source: Source) -> Polynomial:
        """The first obstacle within, as it is the more specific."""
        inner = (x for argument in arguments for m in argument for x in m if isinstance(x, Obstacle))
        return {(next(inner, Obstacle(NONLINEAR, source, node.span)),): np.ones(len(self.shares))}

    def _contacts(self, node: Contacts, source: Source) -> Polynomial:
        names = self.parts.names_of("compartment")
        terms: Polynomial = {}
        for name in names:
            indicators: Given = {other: np.array(other == name, float) for other in names}
            inside = Expansion(self.parts, {**self.given, **indicators}, self.shares, {})
            if (weights := inside.numbers(node.body, source)) is None:
                return self._obstacle("reads groups", node, source)
            if np.ptp(weights):
                terms[Count(name, node.network, weights.tobytes()),] = np.ones(len(weights))
            elif weights[0]:
                terms[Count(name, node.network),] = weights
        return terms


def times(first: Polynomial, second: Polynomial) -> Polynomial:
    require_room(len(first) * len(second), 10_000)
    multiply = op.FOLDS[op.MULTIPLY]  # in which 0 wins, as in a run
    return _sum((m + n, multiply(c, d)) for m, c in first.items() for n, d in second.items())


def _sum(terms: Iterable[tuple[Monomial, np.ndarray]]) -> Polynomial:
    total: Polynomial = {}
    for monomial, coefficient in terms:
        total[monomial] = total.get(monomial, 0) + coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient.any()}
