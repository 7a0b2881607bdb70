"""The differential equations that a model's transitions imply, for people to read."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from stochepi.language.declarations import Branch, Declarations, Quantity, Transition
from stochepi.language.grammar.notation import FLOW, as_latex, as_text
from stochepi.language.grammar.syntax import (
    Addition,
    Call,
    Expression,
    Index,
    Label,
    Name,
    Node,
    Number,
    Order,
    Product,
    Shifted,
    Sum,
    mapped,
    shifted,
    step_of,
    variable_of,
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
    renamed: dict[str, str | Shifted] = {}
    factors: list[Node] = [] if abs(change.gain) == 1 else [Number(abs(change.gain))]
    for axis, index in zip(axes, change.compartment.indices, strict=True):
        if isinstance(index, Label):
            factors.append(Order("==", (axis, index)))
        elif variable_of(index) in renamed:
            factors.append(Order("==", (axis, shifted(renamed[variable_of(index)], step_of(index)))))
        else:
            renamed[variable_of(index)] = shifted(axis, -step_of(index))
    others = [(index, group) for index, group in transition.ranges if index not in renamed]
    sums = (node for formula in transition.formulas for node in walk(formula) if isinstance(node, Sum))
    bound = [index for node in sums for index, _ in node.ranges]
    taken = {*axes, *bound, *(index for index, _ in transition.ranges)}
    for index in dict.fromkeys([*(index for index, _ in others), *bound]):
        if index in axes and index not in renamed:
            renamed[index] = fresh = _fresh(taken, parts)
            taken.add(fresh)
    factors += _limits(transition, renamed, parts)
    flow = Call(FLOW, (Name(transition.name, tuple(index for index, _ in transition.ranges)),))
    formulas = (change.probability, transition.rate or flow)
    term = _product([*factors, *(_renamed(formula, renamed) for formula in formulas if formula)])
    return Sum(term, tuple((str(renamed.get(i, i)), group) for i, group in others)) if others else term


def _fresh(taken: Collection[str], parts: Declarations) -> str:
    names = itertools.chain("ijklmn", (f"i{k}" for k in itertools.count(1)))
    declared = (taken, parts.quantities, parts.transitions, parts.groups)
    return next(name for name in names if not any(name in names_used for names_used in declared))


def _product(factors: list[Node]) -> Node:
    products = [f if isinstance(f, Product) else Product((f,), (False,)) for f in factors]
    joined = Product(sum((p.factors for p in products), ()), sum((p.divides for p in products), ()))
    return joined if len(factors) > 1 else factors[0]


def _renamed(node: Node, new: Mapping[str, str | Shifted]) -> Node:
    def renamed(index: Index) -> Index:
        if isinstance(index, Label):
            return index
        return shifted(new.get(variable_of(index), variable_of(index)), step_of(index))

    match node:
        case Name(name, indices):
            return Name(name, tuple(map(renamed, indices)))
        case Order(sign, (left, right)):
            return Order(sign, (renamed(left), renamed(right)))
        case Sum(body, ranges):
            return Sum(_renamed(body, new), tuple((str(renamed(index)), group) for index, group in ranges))
    return mapped(node, lambda child: _renamed(child, new))


def _limits(
    transition: Transition, renamed: Mapping[str, str | Shifted], parts: Declarations
) -> Iterator[Node]:
    """Tests that keep out the groups for which a shifted index would run off the end."""
    indices = [i for name in transition.compartments for i in name.indices if isinstance(i, Shifted)]
    for variable, group in transition.ranges:
        axis, labels = renamed.get(variable, variable), parts.groups[group]
        steps = [step_of(axis), *(i.step + step_of(axis) for i in indices if i.variable == variable)]
        if min(steps) < 0:
            yield Order(">", (variable_of(axis), Label(labels[: -min(steps)][-1])))
        if max(steps) > 0:
            yield Order("<", (variable_of(axis), Label(labels[-max(steps) :][0])))
