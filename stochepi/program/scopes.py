"""Syntax trees to Values. A scope works out each definition once, for one segment of the code."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from stochepi.language.declarations import Cells, Edges, Quantity
from stochepi.language.grammar.syntax import (
    Addition,
    Call,
    Contacts,
    Expression,
    Items,
    Knots,
    Name,
    Node,
    Number,
    Order,
    Product,
    Source,
    Sum,
    free_indices,
    names_in,
    walk,
)
from stochepi.language.grammar.vocabulary import RANDOM_LAWS
from stochepi.program import operations as op
from stochepi.program.arithmetic import Arithmetic
from stochepi.program.assembler import Value, constant
from stochepi.program.draw_keys import DrawKeys
from stochepi.program.frames import Frame, Frames
from stochepi.program.functions import Functions


@dataclass(frozen=True, eq=False)
class Stored:
    """The value of a name in all its cells or, if sparse, in those listed by `keys`."""

    value: Value
    dimensions: tuple[str, ...] = ()
    keys: np.ndarray | None = None


class Scope:
    def __init__(
        self, frames: Frames, math: Arithmetic, known: dict[str, Stored], functions: Functions, is_setup: bool
    ) -> None:
        self.frames, self.math, self.functions = frames, math, functions
        self._given, self._known = dict(known), dict(known)
        self.contacts: Callable[[Scope, Contacts, Frame, Source], Value]
        self._keys, self._keys_draws = DrawKeys(frames.parts), is_setup and functions.draws
        self._remembered: dict[Node, Value] = {}

    def define(self, name: str, stored: Stored) -> None:
        self._given[name] = self._known[name] = stored

    def given(self, others: dict[str, Stored]) -> Scope:
        """A scope in which some names have other values, and so have the definitions that read them."""
        return Scope(self.frames, self.math, self._given | others, self.functions, False)

    def named(self, name: str) -> Stored:
        # A stack of our own, because a chain of definitions may be deeper than Python's.
        waiting = [name]
        while waiting:
            if waiting[-1] in self._known:
                waiting.pop()
                continue
            quantity = self.frames.parts.quantities[waiting[-1]]
            missing = [n for e in quantity.expressions for n in names_in(e.root) if n not in self._known]
            waiting += missing
            if not missing:
                self._known[quantity.name] = self.quantity(quantity)
        return self._known[name]

    def quantity(self, quantity: Quantity) -> Stored:
        match quantity.value:
            case Edges(_, numbers):
                value = Value(numbers)
            case Cells(numbers, expressions):
                value = Value(numbers.ravel())
                if expressions:
                    pieces = [value]
                    for position, expression in expressions:
                        self._keys.begin(quantity, position)
                        pieces.append(self.expression(expression))
                    lines = np.arange(numbers.size)
                    lines[[position for position, _ in expressions]] = numbers.size + np.arange(
                        len(expressions)
                    )
                    value = self.math.stacked(pieces).take(lines)
            case formula:
                self._keys.begin(quantity)
                value = self.expression(formula, self.frames.of_quantity(quantity))
        return Stored(value, quantity.dimensions, self.frames.supports.get(quantity.name))

    def expression(self, expression: Expression, frame: Frame | None = None) -> Value:
        return self.value(expression.root, frame or Frame(), expression.source)

    def value(self, node: Node, frame: Frame, source: Source) -> Value:
        if isinstance(node, Number):
            return constant(node.value, frame.size)
        if isinstance(node, Name):
            return self._look_up(node, frame)
        if is_random(node):
            return self._compute(node, frame, source)
        indices = free_indices(node)
        if indices and len(indices) == len(frame.columns):
            return self._compute(node, frame, source)
        # Work it out once for each combination of its own indices, not for each line.
        narrower, lines = frame.distinct(indices)
        if indices:
            return self._compute(node, narrower, source).take(lines)
        if node not in self._remembered:
            self._remembered[node] = self._compute(node, narrower, source)
        return self._remembered[node].take(lines)

    def rate(self, node: Node, frame: Frame, source: Source) -> Value:
        """As `value`, but with the factors reordered so that the least is left to do at each event."""
        weights, rest = self._regrouped(node, frame, source)
        return self.math.product([weights, *rest], [False] * (len(rest) + 1))

    def _regrouped(self, node: Node, frame: Frame, source: Source) -> tuple[Value, list[Value]]:
        """The constant part of a product, and its other parts. Reordering moves the last digit, so it is
        kept to rates and sums, where no `floor` or comparison is likely to magnify that."""
        buckets: dict[tuple[int, tuple[str, ...]], list[tuple[Node, bool]]] = defaultdict(list)
        for factor, divided in _factors(node, False):
            level = self._level(factor)
            indices = tuple(sorted(free_indices(factor))) if level else ()
            buckets[(level | op.LIVE if level else 0), indices].append((factor, divided))
        weights, rest = constant(1, frame.size), []
        for (level, indices), members in sorted(buckets.items()):
            members.sort(key=lambda member: member[1])
            factors, divides = [factor for factor, _ in members], [divided for _, divided in members]
            if level & op.STATE and len(indices) == len(frame.columns) and not any(divides):
                rest += [self.value(factor, frame, source) for factor in factors]
                continue
            value = self.value(Product(tuple(factors), tuple(divides)), frame, source)
            if level:
                rest.append(value)
            else:
                weights = value
        return weights, rest

    def _level(self, node: Node) -> int:
        levels = [self.named(name).value.level for name in names_in(node)]
        levels += [op.STATE | op.PERSON for part in walk(node) if isinstance(part, Contacts)]
        return reduce(or_, levels, op.LIVE if is_random(node) else 0)

    def _look_up(self, name: Name, frame: Frame) -> Value:
        stored = self.named(name.name)
        cells = self.frames.cells(name, stored.dimensions, frame)
        if stored.keys is not None:
            lines = np.searchsorted(stored.keys, cells)
            cells = np.where(np.append(stored.keys, -2)[lines] == cells, lines, -1)
        is_whole = stored.keys is None and cells.min(initial=0) >= 0
        return (stored.value if is_whole else self.math.stacked([stored.value, constant(0, 1)])).take(cells)

    def _compute(self, node: Node, frame: Frame, source: Source) -> Value:
        match node:
            case Addition(terms, subtracted):
                return self.math.addition(self._each(terms, frame, source), subtracted)
            case Product(factors, divides):
                return self.math.product(self._each(factors, frame, source), divides)
            case Sum(Name(name), ()):
                return self.math.total(self.named(name).value).take(np.zeros(frame.size, np.int64))
            case Sum(body, ranges):
                inner, owners = self.frames.extend(frame, ranges, body, source.place)
                weights, rest = self._regrouped(body, inner, source)
                terms_ = self.math.product(rest, [False] * len(rest)) if rest else constant(1, inner.size)
                return self.math.sums(owners, terms_, weights, frame.size)
            case Order():
                return Value(self.frames.compared(node, frame))
            case Contacts():
                return self.contacts(self, node, frame, source)
            case Call("interp" | "steps"):
                return self._series(node, frame, source)
        assert isinstance(node, Call)
        value = self.functions.call(node, self._each(node.arguments, frame, source), source)
        if self._keys_draws and node.function in RANDOM_LAWS:
            self.math.assembler.draw_keys.append(self._keys.next(frame))
        return value

    def _each(self, nodes: Sequence[Node], frame: Frame, source: Source) -> list[Value]:
        return [self.value(node, frame, source) for node in nodes]

    def _series(self, call: Call, frame: Frame, source: Source) -> Value:
        times, values = (self._list(argument, frame, source) for argument in call.arguments[1:])
        if len(times) != len(values):
            counts = f"{len(times) // frame.size} times and {len(values) // frame.size} values"
            raise source.error(f"{call.function} has {counts}", call.span, "give one value for each time")
        if (
            frame.size
            and not times.level
            and not (np.diff(times.data.reshape(-1, frame.size), axis=0) >= 0).all()
        ):
            raise source.error("these times are out of order", call.arguments[1].span, "sort them")
        operation = op.INTERP if call.function == "interp" else op.STEPS
        return self.math.series(operation, self.value(call.arguments[0], frame, source), times, values)

    def _list(self, node: Node, frame: Frame, source: Source) -> Value:
        if isinstance(node, Knots):
            cells = self.frames.cells(node, node.dimensions, frame)
            return Value(node.numbers.reshape(len(node.numbers), -1)[:, cells].ravel())
        if isinstance(node, Items):
            return self.math.stacked(self._each(node.items, frame, source))
        assert isinstance(node, Name)
        items = self.named(node.name).value
        return items.take(np.repeat(np.arange(len(items)), frame.size))


def is_random(node: Node) -> bool:
    return any(isinstance(part, Call) and part.function in RANDOM_LAWS for part in walk(node))


def _factors(node: Node, divided: bool) -> list[tuple[Node, bool]]:
    # A quotient in a divisor stays whole: turning it over would change which zeros win.
    if not isinstance(node, Product) or divided:
        return [(node, divided)]
    return [
        pair
        for factor, divides in zip(node.factors, node.divides, strict=True)
        for pair in _factors(factor, divides)
    ]
