"""Transitions to channels: stoichiometry, rates and waiting times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stochepi.language.declarations import Branch, Declarations, Term, Transition
from stochepi.language.grammar.syntax import (
    Addition,
    Call,
    Expression,
    Label,
    Name,
    Node,
    Number,
    Product,
    multiply,
)
from stochepi.program import operations as op
from stochepi.program.assembler import Value, constant
from stochepi.program.frames import Frame
from stochepi.program.program import Channels, Waits, grouped, joined
from stochepi.program.scopes import Scope

_DEFINITIONS_FOLLOWED = 8
CHANCE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Placed:
    """A transition with its frame, and the channel that each of its branches starts at."""

    transition: Transition
    frame: Frame
    firsts: tuple[int, ...]

    def channels(self, branch: int) -> np.ndarray:
        return self.firsts[branch] + np.arange(self.frame.size)


def lower_channels(placed: list[Placed], scope: Scope, infected: np.ndarray, *, whole: bool) -> Channels:
    """`infected` marks the cells that carry the infection; `whole` stops a rate whose source runs short."""
    owners, rows, amounts, rates, guarded = [], [], [], [], []
    for place in placed:
        for k, branch in enumerate(place.transition.branches):
            terms = signed_terms(place, branch, scope)
            for cells, amount in terms:
                owners.append(place.channels(k))
                rows.append(cells)
                amounts.append(np.full(len(cells), float(amount)))
            if place.transition.rate is not None:
                rate, guard = _rate(place, branch, terms, scope, whole)
                rates.append(scope.math.assembler.rows(rate))
                guarded.append(guard)
    count = sum(place.frame.size * len(place.firsts) for place in placed)
    keys, inverse = np.unique(joined(owners) * len(infected) + joined(rows), return_inverse=True)
    net = np.bincount(inverse, joined(amounts, float), len(keys)).astype(float)
    channel, cell = np.divmod(keys[net != 0], len(infected))
    net = net[net != 0]
    gains = np.maximum(np.bincount(channel, net * infected[cell], count), 0.0)
    return Channels(joined(rates), grouped(channel, count)[1], cell, net, gains, joined(guarded))


def signed_terms(place: Placed, branch: Branch, scope: Scope) -> list[tuple[np.ndarray, int]]:
    def cells(term: Term) -> np.ndarray:
        return scope.value(term.compartment, place.frame, place.transition.source).data

    taken = [(cells(term), -term.count) for term in place.transition.left]
    return taken + [(cells(term), term.count) for term in branch.right]


def _rate(
    place: Placed, branch: Branch, terms: list[tuple[np.ndarray, int]], scope: Scope, whole: bool
) -> tuple[Value, np.ndarray]:
    transition, frame = place.transition, place.frame
    assert transition.rate is not None
    formula = transition.rate if branch.probability is None else multiply(transition.rate, branch.probability)
    rate = scope.rate(formula, frame, transition.source)
    if branch.probability is not None:
        rate = scope.math.product([rate, _chances_add_up(place, scope)], [False, False])
    guarded = np.zeros(frame.size, bool)
    for term, (cells, _) in zip(transition.left, terms, strict=False):
        needed = -sum((other == cells) * float(amount) for other, amount in terms)
        vanishes = rate.is_all(0) or _Vanishing(scope.frames.parts).holds(formula, term.compartment)
        guarded |= np.greater(needed, 0) & (not vanishes)
        if whole and np.any(np.greater(needed, 1 if vanishes else 0)):
            rate = scope.math.apply(op.GATE, rate, Value(cells, op.STATE), Value(np.asarray(needed)))
    return rate, guarded


def _chances(place: Placed, scope: Scope) -> list[Value]:
    """The branch probabilities. Constant ones are checked here, the others as a run meets them."""
    transition = place.transition
    chances = [
        scope.value(b.probability or Number(1), place.frame, transition.source) for b in transition.branches
    ]
    if not any(chance.level for chance in chances):
        table = np.array([chance.data for chance in chances])
        good = (table >= -CHANCE_TOLERANCE).all(axis=0) & (np.abs(table.sum(axis=0) - 1) <= CHANCE_TOLERANCE)
        if not good.all():
            found = ", ".join(f"{chance:g}" for chance in table[:, np.argmin(good)])
            hint = "they must lie between 0 and 1 and add up to 1"
            raise transition.source.error(f"the branch probabilities are {found}", None, hint)
    return chances


def _chances_add_up(place: Placed, scope: Scope) -> Value:
    """1 where they do, else NaN, which makes the rate an error."""
    apply, size = scope.math.apply, place.frame.size
    chances = _chances(place, scope)
    excess = scope.math.addition([*chances, constant(1, size)], [False] * len(chances) + [True])
    close = apply(op.LESS_EQUAL, apply(op.ABS, excess), constant(CHANCE_TOLERANCE, size))
    return apply(op.IF, close, constant(1, size), constant(np.nan, size))


@dataclass(frozen=True)
class _Vanishing:
    """Whether a formula is sure to be zero when a compartment is, judging by its form."""

    parts: Declarations
    depth: int = 0

    def holds(self, node: Node, empty: Name) -> bool:
        match node:
            case Product(factors, divides):
                return any(not d and self.holds(f, empty) for f, d in zip(factors, divides, strict=True))
            case Addition(terms) | Call("if", (_, *terms)):
                return all(self.holds(term, empty) for term in terms)
            case Name():
                return node == empty or self._through_definition(node, empty)
        return False

    def _through_definition(self, name: Name, empty: Name) -> bool:
        quantity = self.parts.quantities.get(name.name)
        if not quantity or quantity.kind != "definition" or not isinstance(quantity.value, Expression):
            return False
        renamed = dict(zip(name.indices, quantity.indices, strict=True))
        if self.depth >= _DEFINITIONS_FOLLOWED or any(
            not isinstance(i, Label) and i not in renamed for i in empty.indices
        ):
            return False
        inner = Name(empty.name, tuple(renamed.get(index, index) for index in empty.indices))
        # Each level spends the depth by its width, which bounds the search.
        deeper = _Vanishing(self.parts, self.depth + 1 + len(quantity.value.source.text) // 20)
        return deeper.holds(quantity.value.root, inner)


def lower_waits(placed: list[Placed], scope: Scope, families: np.ndarray) -> tuple[Waits, tuple[str, ...]]:
    """`families` tells the compartment of each cell. Also gives the transition behind each wait."""
    rows = scope.math.assembler.rows
    sources, laws, arguments, owners, branches, chances, names = [], [], [], [], [], [], list[str]()
    for place in placed:
        transition, size = place.transition, place.frame.size
        if transition.wait is None:
            continue
        values = [
            rows(scope.value(node, place.frame, transition.source)) for node in transition.wait.arguments
        ]
        sources.append(scope.value(transition.left[0].compartment, place.frame, transition.source).data)
        laws.append(np.full(size, op.LAWS[transition.wait.function]))
        arguments.append(np.column_stack([values[0], values[-1]]))
        for k, chance in enumerate(_chances(place, scope)):
            owners.append(len(names) + np.arange(size))
            branches.append(place.channels(k))
            chances.append(rows(chance))
        names += [transition.name] * size
    clock_rows, clocks = np.unique(joined(sources), return_inverse=True)
    clock_of_cell = np.full(len(families), -1)
    clock_of_cell[clock_rows] = np.arange(len(clock_rows))
    order, wait_starts = grouped(clocks, len(clock_rows))
    by_wait, branch_starts = grouped(np.argsort(order)[joined(owners)], len(order))
    waits = Waits(
        clock_rows,
        clock_of_cell,
        families[clock_rows],
        wait_starts,
        joined(laws)[order],
        joined(arguments).reshape(-1, 2)[order].ravel(),
        branch_starts,
        joined(branches)[by_wait],
        joined(chances)[by_wait],
    )
    if len(clock_rows):
        for place in placed:
            _check_clocks_can_move(place, scope, waits)
    return waits, tuple(names[k] for k in order)


def _check_clocks_can_move(place: Placed, scope: Scope, waits: Waits) -> None:
    transition = place.transition
    racing = np.append(np.diff(waits.wait_starts), 0)[waits.clock_of_cell]
    for left in transition.left:
        for right in (term for branch in transition.branches for term in branch.right):
            if left.compartment.name != right.compartment.name or left.compartment == right.compartment:
                continue
            here, there = (
                racing[scope.value(term.compartment, place.frame, transition.source).data]
                for term in (left, right)
            )
            if np.any((there > 0) & ((here > 1) if transition.wait else (here > 0) & (here != there))):
                hint = (
                    "give its groups the same waiting times and move by a rate, or use separate compartments"
                )
                problem = f"clocks cannot be carried between these groups of {left.compartment.name!r}"
                raise transition.source.error(problem, None, hint)
