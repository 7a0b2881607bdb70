"""Checks that names exist and are used where they mean something; gives each index its range."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from itertools import compress

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.language import scopes
from stochepi.language.declarations import Action, Declarations, Event, Quantity, Tracing, Transition
from stochepi.language.grammar.comparisons import find_orders
from stochepi.language.grammar.syntax import (
    Call,
    Contacts,
    Expression,
    Items,
    Knots,
    Label,
    Name,
    Node,
    Order,
    Product,
    Source,
    Sum,
    children,
    free_indices,
    names_in,
    variable_of,
    walk,
)
from stochepi.language.grammar.vocabulary import (
    FUNCTIONS,
    MAX_CELLS,
    MAX_DIMENSIONS,
    OBSERVATION_WORDS,
    SIGNATURES,
    WAITING_LAWS,
)
from stochepi.language.overrides.old_values import is_or_was_series
from stochepi.language.people.placing import check_groups
from stochepi.language.people.population import Degrees
from stochepi.language.people.tracing import check_names, checked_moves
from stochepi.language.scopes import Scope
from stochepi.language.strains import compartment_of, infected_groups

_AT_THE_START = {"parameter": scopes.PARAMETER, "compartment": scopes.INITIAL_COUNT, "trait": scopes.TRAIT}
_SETTABLE = ("parameter", "compartment")
_SCOPES = _AT_THE_START | {"definition": scopes.ANYTHING, "total": scopes.POPULATION}


@dataclass
class _Context:
    """Where an expression stands, and what has been learnt of it."""

    source: Source
    scope: Scope = scopes.POPULATION
    random: bool = False
    ranges: dict[str, str] = field(default_factory=dict)
    reads: set[str] = field(default_factory=set)
    orders: list[tuple[Order, dict[str, str]]] = field(default_factory=list)  # each with its ranges so far


def check(parts: Declarations) -> None:
    """Raise at the first mistake; otherwise fill in every declaration's dimensions, and `order`."""
    _Checker(parts).check()


def _counted(parts: Declarations) -> dict[str, Transition]:
    """Whatever has a running count, by name: transitions, tracings and the branches of both."""
    moves = [*parts.transitions.values(), *parts.tracing_moves]
    return {b.name: t for t in moves for b in t.branches} | {t.name: t for t in moves}


class _Checker:
    def __init__(self, parts: Declarations) -> None:
        self.parts = parts
        self.counted = _counted(parts)
        self.has_contacts = False
        self.reads: dict[str, set[str]] = {}  # the kinds of thing that each definition depends on

    def check(self) -> None:
        parts = self.parts
        if not parts.names_of("compartment"):
            raise StochepiError(f"{parts.place('the model')} has no compartments; add [compartments]")
        parts.infected = tuple(
            dict.fromkeys(compartment_of(entry, parts) for entry in parts.infected_entries)
        )
        if parts.groups:
            find_orders(parts, {*parts.quantities, *self.counted})
        parts.order = self._order()
        # Dimensions spread from compartments to transitions, and from both to definitions and totals.
        for name in parts.order:
            if parts.quantities[name].kind in _AT_THE_START or self._known_at_start(name):
                self._quantity(name)
        parts.transitions = {name: self._sides(t) for name, t in parts.transitions.items()}
        parts.tracing = {name: self._moves(rule) for name, rule in parts.tracing.items()}
        self.counted = _counted(parts)
        for name in parts.order:
            if name not in self.reads:
                self._quantity(name)
        for transition in parts.transitions.values():
            scope = scopes.of_transition(transition)
            for formula in transition.formulas:
                self._closed(formula, _Context(transition.source, scope, ranges=dict(transition.ranges)))
        parts.events = {name: self._event(event) for name, event in parts.events.items()}
        parts.infected_groups = infected_groups(parts)
        self._people()

    def _people(self) -> None:
        parts, population = self.parts, self.parts.population
        for network in population.networks.values():
            if isinstance(network.structure, Degrees):
                self._for_one_person(network.structure.degree, scopes.TRAIT, random=True)
        for rule in parts.tracing.values():
            check_names(rule, self.counted, parts)
            self._for_one_person(rule.chance, scopes.TRACING, random=False)
            self._for_one_person(rule.delay, scopes.TRACING, random=True)
        check_groups(parts)
        parts.personal = frozenset(name for name, reads in self.reads.items() if reads & scopes.PERSONAL)
        declared = len(population.ids) or population.networks or parts.tracing or parts.personal
        parts.is_individual = bool(declared) or self.has_contacts

    def _moves(self, rule: Tracing) -> Tracing:
        return replace(rule, moves=checked_moves([self._sides(replace(m, ranges=())) for m in rule.moves]))

    def _for_one_person(self, expression: Expression, scope: Scope, *, random: bool) -> None:
        self._closed(expression.root, _Context(expression.source, scope, random))

    def _known_at_start(self, name: str) -> bool:
        quantity = self.parts.quantities[name]
        named = (used for e in quantity.expressions for used in names_in(e.root))
        given = ("pi", "t") if is_or_was_series(name, self.parts) else ("pi",)
        return quantity.kind == "definition" and all(used in self.reads or used in given for used in named)

    def _order(self) -> tuple[str, ...]:
        quantities = self.parts.quantities
        needs = {
            name: [used for e in q.expressions for used in names_in(e.root) if used in quantities]
            for name, q in quantities.items()
        }
        for name, used in needs.items():
            # A total is a running sum, so it may feed its own growth; only its dimensions must come first.
            needs[name] = [u for u in used if quantities[u].kind != "total" or self._has_open_axes(u, name)]
        try:
            return tuple(TopologicalSorter(needs).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            place = self.parts.place(quantities[cycle[0]].kind, cycle[0])
            raise StochepiError(
                f"{place} depends on itself ({' -> '.join(cycle[:12])}); give one of these a value of its own"
            ) from None

    def _has_open_axes(self, name: str, reader: str) -> bool:
        return name != reader and any(
            i not in self.parts.groups for i in self.parts.quantities[name].dimensions
        )

    def _quantity(self, name: str) -> None:
        quantity = self.parts.quantities[name]
        at_start = quantity.kind in _AT_THE_START
        self.reads[name] = {"trait"} if quantity.kind == "trait" else set()
        for expression in quantity.expressions:
            context = _Context(expression.source, _SCOPES[quantity.kind], at_start)
            self._visit(expression.root, context)
            self._orders(context, quantity)
            self.reads[name] |= context.reads
            if expression is quantity.value:
                quantity = self._with_axes(quantity, expression, context.ranges)
            else:
                self._require_bound(expression.root, expression.source, ())
        self.parts.quantities[name] = quantity
        cells = math.prod(len(self.parts.groups[group]) for group in quantity.dimensions)
        if quantity.kind in ("compartment", "total") and cells > MAX_CELLS:
            place = self.parts.place(quantity.kind, name)
            raise StochepiError(f"{place}: {cells:,} groups are past the limit of {MAX_CELLS:,}; use fewer")

    def _with_axes(self, quantity: Quantity, value: Expression, ranges: dict[str, str]) -> Quantity:
        """Match the key's axes with the value's indices. `"S[age]" = "N[a]"` needs no second name."""
        groups, indices = self.parts.groups, list(quantity.indices)
        for index in indices:
            if index not in groups and index not in ranges:
                hint = f"name its group in the key; {suggestion(index, groups)}"
                raise value.source.error(f"nothing tells the range of index {index!r}", None, hint)
            if indices.count(index) > 1 and index in ranges:
                hint = f'give each axis its own index, as in "{quantity.name}[a, b]"'
                raise value.source.error(f"{index!r} stands for two axes", None, hint)
        dimensions = tuple(ranges.get(index, index) for index in indices)
        if all(group in groups for group in quantity.dimensions) and dimensions != quantity.dimensions:
            problem = f"this runs over {listing(dimensions)}, not {listing(quantity.dimensions)}"
            raise value.source.error(problem, None, "check the indices")
        for index, group in ranges.items():
            if index not in indices and indices.count(group) == 1 and group not in ranges:
                indices[indices.index(group)] = index
        self._require_bound(value.root, value.source, indices)
        return replace(quantity, dimensions=dimensions, indices=tuple(indices))

    def _sides(self, transition: Transition) -> Transition:
        context = _Context(transition.source)
        for term in transition.left:
            self._compartment(term.compartment, context)
        on_the_left = set(context.ranges)
        for term in (term for branch in transition.branches for term in branch.right):
            self._compartment(term.compartment, context)
        if transition.wait and set(context.ranges) != on_the_left:
            hint = "use the source's indices, or a label"
            raise transition.source.error(
                "after a waiting time, the destination must be definite", None, hint
            )
        order = [index for index, _ in transition.ranges]
        if len(order) != len(context.ranges) or set(order) != set(context.ranges):
            if order and order != list(context.ranges.values()):
                hint = f"its indices are {listing(context.ranges) or 'none'}; the key needs none"
                raise transition.source.error("the key's indices are not this transition's", None, hint)
            order = list(context.ranges)
        if len(order) > MAX_DIMENSIONS:
            raise transition.source.error(f"more than {MAX_DIMENSIONS} indices", None, "merge some groups")
        return replace(transition, ranges=tuple((index, context.ranges[index]) for index in order))

    def _event(self, event: Event) -> Event:
        ranges: dict[str, str] = {}
        if event.when:
            self._visit(event.when.root, context := _Context(event.when.source, ranges=ranges))
            self._orders(context)
        for instant in (*event.at, *([event.every] if event.every else [])):
            context = _Context(instant.source, scopes.PARAMETER)
            if not (event.at and self._is_list(instant.root)):
                self._closed(instant.root, context)
        if event.delay:
            self._closed(event.delay.root, _Context(event.delay.source, random=True, ranges=dict(ranges)))
        actions = tuple(self._action(action, ranges) for action in event.actions)
        return replace(event, actions=actions, ranges=tuple(ranges.items()))

    def _action(self, action: Action, outer: dict[str, str]) -> Action:
        context = _Context(action.key, ranges=dict(outer))
        for name in filter(None, (action.origin, action.target)):
            if action.kind == "move":
                self._compartment(name, context)
                continue
            self._visit(name, replace(context, scope=scopes.ANYTHING))
            if name.name not in self.parts.quantities or self._kind(name.name) not in _SETTABLE:
                hint = "an event sets parameters and compartments"
                raise action.key.error(f"{name.name!r} cannot be set", name.span, hint)
        self._closed(action.amount.root, _Context(action.amount.source, random=True, ranges=context.ranges))
        return replace(action, ranges=tuple(pair for pair in context.ranges.items() if pair[0] not in outer))

    def _compartment(self, name: Name, context: _Context) -> None:
        quantities = self.parts.quantities
        if name.name not in quantities or quantities[name.name].kind != "compartment":
            hint = suggestion(name.name, (q.name for q in quantities.values() if q.kind == "compartment"))
            raise context.source.error(f"{name.name!r} is no compartment", name.span, hint)
        self._visit(name, context)

    def _closed(self, node: Node, context: _Context) -> None:
        bound = list(context.ranges)
        self._visit(node, context)
        self._orders(context)
        self._require_bound(node, context.source, bound)

    def _require_bound(self, node: Node, source: Source, bound: Iterable[str]) -> None:
        if stray := [index for index in free_indices(node) if index not in bound]:
            hint = f"sum over it, as in sum(... for {stray[0]} in ...), or use it on the left"
            raise source.error(f"index {stray[0]!r} stands for no particular group here", node.span, hint)

    def _kind(self, name: str) -> str:
        if name in self.parts.quantities:
            return self.parts.quantities[name].kind
        return "transition" if name in self.counted else "time" if name == "t" else "parameter"

    def _is_list(self, node: Node) -> bool:
        quantity = (
            self.parts.quantities.get(node.name) if isinstance(node, Name) and not node.indices else None
        )
        return quantity is not None and quantity.is_list

    def _visit(self, node: Node, context: _Context) -> None:
        match node:
            case Name():
                self._name(node, context)
            case Order():
                context.orders.append((node, context.ranges))
            case Sum():
                self._sum(node, context)
            case Contacts():
                self._contacts(node, context)
            case Items():
                raise context.source.error(
                    "a list cannot stand here", node.span, "lists are for interp and steps"
                )
            case Call("interp" | "steps"):
                self._series(node, context)
            case _:
                if isinstance(node, Call):
                    self._function(node, context)
                for child in children(node):
                    self._visit(child, context)

    def _orders(self, context: _Context, quantity: Quantity | None = None) -> None:
        """Last, since the ranges of the indices may follow from names that stand further on."""
        for order, inner in context.orders:
            variables = [variable_of(index) for index in order.indices if not isinstance(index, Label)]
            ranges = {name: name for name in self.parts.groups} | context.ranges | inner
            groups = [ranges[variable] for variable in variables if variable in ranges]
            for variable in (variable for variable in variables if variable not in ranges):
                axes = [axis for axis in quantity.indices if axis in self.parts.groups] if quantity else []
                is_axis = quantity and (variable in quantity.indices or (axes and len(variable) == 1))
                groups = groups or list(dict.fromkeys(axes or self.parts.groups))
                if not is_axis or len(groups) > 1:
                    self._dimensions(Name(variable, span=order.span), context)
            if len(set(groups)) > 1:
                problem = f"this compares a group of {groups[0]!r} with one of {groups[1]!r}"
                raise context.source.error(problem, order.span, "compare indices of one kind")
            context.ranges.update({v: groups[0] for v in variables if v not in inner})
            for index in order.indices:
                if isinstance(index, Label):
                    self._label(index, groups[0], order, context)
        context.orders.clear()

    def _label(self, label: Label, group: str, node: Node, context: _Context) -> None:
        if label.text not in self.parts.groups[group]:
            hint = suggestion(label.text, self.parts.groups[group])
            raise context.source.error(f"group {group!r} has no label {label.text!r}", node.span, hint)

    def _contacts(self, node: Contacts, context: _Context) -> None:
        networks = self.parts.population.networks
        if node.network and node.network not in networks:
            hint = suggestion(node.network, networks) if networks else "declare it under [networks]"
            raise context.source.error(f"unknown network {node.network!r}", node.span, hint)
        reads = {"contacts", "network"} if node.network else {"contacts"}
        context.scope.require(reads, None, context.source, node.span)
        self._visit(node.body, replace(context, scope=scopes.CONTACT, random=False, reads=set()))
        for part in (part for part in walk(node.body) if isinstance(part, Product)):
            for divisor in compress(part.factors, part.divides):
                self._visit(
                    divisor, inner := _Context(context.source, scopes.CONTACT, ranges=dict(context.ranges))
                )
                if "compartment" in inner.reads:
                    hint = "in here a compartment is 1 or 0, for one contact; divide outside contacts(...)"
                    raise context.source.error("this is no count of people", divisor.span, hint)
        context.reads |= reads
        self.has_contacts = True

    def _function(self, call: Call, context: _Context) -> None:
        if call.function in FUNCTIONS or call.function not in SIGNATURES:
            return
        if call.function in OBSERVATION_WORDS:
            hint = "it belongs in the observe of a fit"
            raise context.source.error(f"{call.function} cannot stand here", call.span, hint)
        if not context.random:
            hint = context.scope.drawing + "; a wait follows 'after'" * (call.function in WAITING_LAWS)
            raise context.source.error("a random value cannot stand here", call.span, hint)

    def _series(self, call: Call, context: _Context) -> None:
        self._visit(call.arguments[0], context)
        for argument in call.arguments[1:]:
            if isinstance(argument, Knots):
                context.ranges.update(zip(argument.indices, argument.dimensions, strict=True))
                continue
            if self._is_list(argument):
                context.reads.add("parameter")
                continue
            if not isinstance(argument, Items):
                hint = f"write {call.function}(t, [times], [values]), or name a list parameter"
                raise context.source.error("expected a list", argument.span, hint)
            for item in argument.items:
                self._visit(item, context)

    def _sum(self, node: Sum, context: _Context) -> None:
        if not node.ranges:
            assert isinstance(node.body, Name)
            self._dimensions(node.body, context)
            return
        for index, group in node.ranges:
            if group not in self.parts.groups:
                raise context.source.error(
                    f"unknown group {group!r}", node.span, suggestion(group, self.parts.groups)
                )
            self._index_name(index, node, context)
        own = dict(node.ranges)
        if len(own) < len(node.ranges):
            raise context.source.error("this sum repeats an index", node.span, "give each range its own")
        inner = replace(context, ranges=context.ranges | own)
        self._visit(node.body, inner)
        context.ranges.update({index: group for index, group in inner.ranges.items() if index not in own})

    def _dimensions(self, name: Name, context: _Context) -> tuple[str, ...]:
        """The groups of a name, once it is known to exist and to be allowed here."""
        quantities, span = self.parts.quantities, (name.span[0], name.span[0] + len(name.name))
        if name.name not in quantities and name.name not in self.counted and name.name not in ("t", "pi"):
            if not name.name or name.name in context.ranges:
                hint = 'compare it with an index or a label, as in a == "elder", or use it in brackets'
                raise context.source.error("a group is no number", name.span, hint)
            if name.name in self.parts.population.networks:
                hint = f"add over it, as in contacts(I, {name.name})"
                raise context.source.error(f"{name.name!r} is a network", span, hint)
            hint = suggestion(name.name, [*quantities, *self.counted])
            raise context.source.error(f"unknown name {name.name!r}", span, hint)
        if self._is_list(Name(name.name)):
            hint = "use it in interp, steps or an event's at, or give it groups in its key"
            raise context.source.error(f"{name.name!r} is a list", span, hint)
        kind = self._kind(name.name)
        reads = self.reads.get(name.name, {"time"}) if kind == "definition" else {kind}
        if kind == "definition" and "trait" in reads:
            reads = reads | {"definition of traits"}
        is_counting = context.scope is scopes.INITIAL_COUNT and name.name in self.reads
        if is_counting and is_or_was_series(name.name, self.parts):
            reads = reads - {"time"}  # its value at time 0
        context.scope.require(reads, name.name, context.source, span)
        context.reads |= reads
        if name.name in self.counted:
            return self.counted[name.name].dimensions
        return quantities[name.name].dimensions if name.name in quantities else ()

    def _name(self, name: Name, context: _Context) -> None:
        dimensions = self._dimensions(name, context)
        if len(name.indices) != len(dimensions):
            hint = f"write {name.name}[{', '.join('ijklmnop'[: len(dimensions)])}], or sum({name.name})"
            problem = f"{name.name!r} has the groups {listing(dimensions)}"
            if not dimensions:
                problem, hint = f"{name.name!r} has no groups", "leave out the brackets"
            raise context.source.error(problem, name.span, hint)
        for index, group in zip(name.indices, dimensions, strict=True):
            if group not in self.parts.groups:
                raise context.source.error(
                    f"the groups of {name.name!r} are unknown", name.span, "name them in its key"
                )
            if isinstance(index, Label):
                self._label(index, group, name, context)
                continue
            index = variable_of(index)
            self._index_name(index, name, context)
            if index not in context.ranges and self._looks_like_label(index, group):
                raise context.source.error(f"{index!r} is a label", name.span, f'put it in quotes: "{index}"')
            known = context.ranges.setdefault(index, index if index in self.parts.groups else group)
            if known != group:
                problem = f"index {index!r} runs over both {known!r} and {group!r}"
                raise context.source.error(problem, name.span, "check the order of the indices")

    def _looks_like_label(self, index: str, group: str) -> bool:
        """One small letter is taken for an index even where it is a label too; `advice` mentions it."""
        usual = index == group or (len(index) == 1 and index.islower())
        return not usual and index in self.parts.groups[group]

    def _index_name(self, index: str, node: Node, context: _Context) -> None:
        if index in self.parts.quantities or index in self.counted:
            problem = f"index {index!r} is also a {self._kind(index)}"
            raise context.source.error(problem, node.span, "give the index another name")
