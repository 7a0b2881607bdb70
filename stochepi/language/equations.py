"""The differential equations that a model's transitions imply, for people to read."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from stochepi.language.declarations import Branch, Declarations, Quantity, Transition
from stochepi.language.grammar.notation import FLOW, ONLY, as_latex, as_text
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
    Sum,
    walk,
)
from stochepi.language.model import Model, declarations_of


class Equation(NamedTuple):
    """One equation as plain text, and as LaTeX (without dollar signs) that mathtext can draw too."""

    text: str
    latex: str


class _Change(NamedTuple):
    """What a transition adds to one compartment, each time that it takes a branch."""

    transition: Transition
    compartment: Name
    gain: int
    probability: Node | None


def differential_equations(model: Model) -> list[Equation]:
    """An equation for each compartment, then for each total. Events act between them."""
    parts = declarations_of(model)
    changes = defaultdict(list)
    for transition in parts.transitions.values():
        for change in _changes(transition):
            changes[change.compartment.name].append(change)
    equations = []
    for quantity in parts.quantities.values():
        if quantity.kind == "compartment":
            equations.append(_derivative(*_balance(quantity, changes[quantity.name], parts)))
        elif quantity.kind == "total" and isinstance(quantity.value, Expression):
            equations.append(_derivative(Name(quantity.name, quantity.indices), quantity.value.root))
    return equations


def definition_equations(model: Model) -> list[Equation]:
    """An equation for each definition that is one expression."""
    sides = (
        (Name(q.name, q.indices), q.value.root)
        for q in declarations_of(model).quantities.values()
        if q.kind == "definition" and isinstance(q.value, Expression)
    )
    return [Equation(f"{as_text(a)} = {as_text(b)}", f"{as_latex(a)} = {as_latex(b)}") for a, b in sides]


def individual_note(model: Model) -> str:
    """What the equations leave out of a model that runs person by person. For another model, nothing."""
    parts = declarations_of(model)
    if not parts.is_individual:
        return ""
    tracing = " They leave out tracing." * bool(parts.tracing)
    return f"These are well mixed: traits and contacts(...) stand for their means over people.{tracing}"


def net_change(transition: Transition, branch: Branch) -> dict[Name, int]:
    """The gain (or loss) of each compartment that a branch changes on balance."""
    net: Counter[Name] = Counter()
    for sign, side in ((-1, transition.left), (1, branch.right)):
        for term in side:
            net[term.compartment] += sign * term.count
    return {compartment: count for compartment, count in net.items() if count}


def _derivative(name: Name, growth: Node) -> Equation:
    return Equation(
        f"d{as_text(name)}/dt = {as_text(growth)}", rf"\frac{{d {as_latex(name)}}}{{dt}} = {as_latex(growth)}"
    )


def _changes(transition: Transition) -> Iterator[_Change]:
    nets = [net_change(transition, branch) for branch in transition.branches]
    for compartment in dict.fromkeys(itertools.chain(*nets)):
        counts = [net.get(compartment, 0) for net in nets]
        if len(set(counts)) == 1:  # the same on every branch, whose probabilities add up to 1
            yield _Change(transition, compartment, counts[0], None)
            continue
        for branch, count in zip(transition.branches, counts, strict=True):
            if count:
                yield _Change(transition, compartment, count, branch.probability)


def _balance(quantity: Quantity, changes: list[_Change], parts: Declarations) -> tuple[Name, Node]:
    axes: list[str] = []
    for axis in range(len(quantity.dimensions)):
        written = (change.compartment.indices[axis] for change in changes)
        usable = (i for i in written if isinstance(i, str) and i not in axes)
        axes.append(next(usable, None) or _fresh(axes, parts))
    terms = tuple(_term(change, axes, parts) for change in changes)
    growth = Addition(terms, tuple(change.gain < 0 for change in changes)) if terms else Number(0)
    return Name(quantity.name, tuple(axes)), growth


def _term(change: _Change, axes: list[str], parts: Declarations) -> Node:
    """The size of a change, written in the equation's indices and summed over the transition's others."""
    transition = change.transition
    renamed: dict[str, str] = {}
    factors: list[Node] = [] if abs(change.gain) == 1 else [Number(abs(change.gain))]
    for axis, index in zip(axes, change.compartment.indices, strict=True):
        if isinstance(index, str) and index not in renamed:
            renamed[index] = axis
        else:
            other = renamed[index] if isinstance(index, str) else index
            factors.append(Call(ONLY, (Name("", (axis, other)),)))
    others = [(index, group) for index, group in transition.ranges if index not in renamed]
    sums = (node for formula in transition.formulas for node in walk(formula) if isinstance(node, Sum))
    bound = [index for node in sums for index, _ in node.ranges]
    taken = {*axes, *bound, *(index for index, _ in transition.ranges)}
    for index in dict.fromkeys([*(index for index, _ in others), *bound]):
        if index in axes and index not in renamed:
            renamed[index] = _fresh(taken, parts)
            taken.add(renamed[index])
    flow = Call(FLOW, (Name(transition.name, tuple(index for index, _ in transition.ranges)),))
    formulas = (change.probability, transition.rate or flow)
    term = _product([*factors, *(_renamed(formula, renamed) for formula in formulas if formula)])
    return Sum(term, tuple((renamed.get(i, i), group) for i, group in others)) if others else term


def _fresh(taken: Collection[str], parts: Declarations) -> str:
    names = itertools.chain("ijklmn", (f"i{k}" for k in itertools.count(1)))
    declared = (taken, parts.quantities, parts.transitions, parts.groups)
    return next(name for name in names if not any(name in names_used for names_used in declared))


def _product(factors: list[Node]) -> Node:
    products = [f if isinstance(f, Product) else Product((f,), (False,)) for f in factors]
    joined = Product(sum((p.factors for p in products), ()), sum((p.divides for p in products), ()))
    return joined if len(factors) > 1 else factors[0]


def _renamed(node: Node, new: Mapping[str, str]) -> Node:
    match node:
        case Name(name, indices):
            return Name(name, tuple(new.get(i, i) if isinstance(i, str) else i for i in indices))
        case Sum(body, ranges):
            return Sum(_renamed(body, new), tuple((new.get(index, index), group) for index, group in ranges))
        case Contacts(body, network):
            return Contacts(_renamed(body, new), network)
        case Addition(terms):
            return replace(node, terms=tuple(_renamed(term, new) for term in terms))
        case Product(factors):
            return replace(node, factors=tuple(_renamed(factor, new) for factor in factors))
        case Call(function, arguments):
            return Call(function, tuple(_renamed(argument, new) for argument in arguments))
        case Items(items):
            return Items(tuple(_renamed(item, new) for item in items))
    return node
