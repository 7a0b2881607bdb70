"""A model with one entry for each group, in the few functions that MathML has."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise, product

import numpy as np

from stochepi.errors import StochepiError
from stochepi.formats.sbml.algebra import ONE, TIME, ZERO, Budget, Names, added, formula, multiplied
from stochepi.formats.sbml.draft import Change, Draft, Entry, Flow
from stochepi.language.declarations import (
    Action,
    Cells,
    Declarations,
    Edges,
    Event,
    Quantity,
    Term,
    Transition,
)
from stochepi.language.grammar.syntax import (
    COMPARISONS,
    Addition,
    Call,
    Expression,
    Index,
    Items,
    Knots,
    Label,
    Name,
    Node,
    Number,
    Order,
    Product,
    Sum,
    free_indices,
    names_in,
    step_of,
    variable_of,
)
from stochepi.language.grammar.vocabulary import MAX_DECLARATIONS, RANDOM_LAWS

Labels = tuple[str, ...]
Binding = Mapping[str, tuple[Labels, int]]  # the labels of each index's group, and which it stands for

_SPELT_OUT = {
    "between": "b <= a and a < c",
    "fixed": "a",
    "hazard": "-log(1 - a)",
    "mod": "a - b * floor(a / b)",
    "round": "if(a - floor(a) == 0.5, 2 * floor(a / 2 + 0.5), floor(a + 0.5))",
}


class Flattening:
    """`draft` is the flat model, and `cells` names the entries that each of the model's names became."""

    def __init__(self, parts: Declarations) -> None:
        self._parts, self._budget = parts, Budget()
        self.draft = Draft(parts.origin, Names(["t", "pi"]))
        self.cells: dict[str, dict[Labels, str]] = {}
        self._counters: dict[tuple[str, Labels], Name] = {}
        self._branches = {b.name: [b.name] for t in parts.transitions.values() for b in t.branches}
        self._branches |= {t.name: [b.name for b in t.branches] for t in parts.transitions.values()}
        self._dimensions = {name: q.dimensions for name, q in parts.quantities.items()} | {
            name: t.dimensions
            for t in parts.transitions.values()
            for name in (t.name, *self._branches[t.name])
        }
        self._positions = {
            name: {label: k for k, label in enumerate(own)} for name, own in parts.groups.items()
        }
        self._flow_names: dict[tuple[str, Labels], str] = {}
        self._place = parts.place("the model")
        self._flatten()

    def _flatten(self) -> None:
        parts = self._parts
        quantities = [q for q in parts.quantities.values() if not q.is_list]
        # Plain names go first, so that they are kept as they are.
        for quantity in sorted(quantities, key=lambda q: bool(q.dimensions) or not q.name.isascii()):
            self.cells[quantity.name] = {k: self._id(quantity.name, k) for k in self._listed(quantity)}
        for quantity in quantities:
            self._place = parts.place(quantity.kind, quantity.name)
            self._quantity(quantity)
        for transition in parts.transitions.values():
            self._place = parts.place("transition", transition.name)
            self._transition(transition)
        for event in parts.events.values():
            self._place = parts.place("event", event.name)
            for binding in self._bindings(event.ranges, {}):
                self._event(event, binding)
        for key, counter in self._counters.items():
            if key in self._flow_names:
                self.draft.flows[self._flow_names[key]].right[counter.name] = 1

    def _refusal(self, feature: str, remedy: str) -> StochepiError:
        return StochepiError(f"{self._place}: SBML cannot express {feature}; {remedy}")

    def _id(self, name: str, labels: Sequence[str] = ()) -> str:
        self._budget.spend(10, self._place)
        return self.draft.names.fresh(_ascii("_".join([name, *labels])))

    def _bindings(self, ranges: Sequence[tuple[str, str]], outer: Binding) -> Iterator[Binding]:
        for labels in self._combinations([group for _, group in ranges]):
            yield {**outer, **self._bound(ranges, labels)}

    def _bound(self, ranges: Iterable[tuple[str, str]], labels: Labels) -> Binding:
        groups = self._parts.groups
        return {
            i: (groups[g], self._positions[g][label]) for (i, g), label in zip(ranges, labels, strict=True)
        }

    def _combinations(self, dimensions: Sequence[str]) -> Iterator[Labels]:
        for labels in product(*(self._parts.groups[group] for group in dimensions)):
            self._budget.spend(1, self._place)
            yield labels

    def _listed(self, quantity: Quantity) -> Iterator[Labels]:
        if not isinstance(quantity.value, Edges):
            return self._combinations(quantity.dimensions)
        groups = [self._parts.groups[group] for group in quantity.dimensions]
        axes = np.unravel_index(quantity.value.keys[: 10 * MAX_DECLARATIONS], list(map(len, groups)))
        return (tuple(g[k] for g, k in zip(groups, cell, strict=True)) for cell in zip(*axes, strict=True))

    def _quantity(self, quantity: Quantity) -> None:
        cells, value = self.cells[quantity.name], quantity.value
        if isinstance(value, Expression):
            ranges = list(zip(quantity.indices, quantity.dimensions, strict=True))
            values = [self._formula(value.root, self._bound(ranges, labels)) for labels in cells]
        else:
            values = self._items(value)
        for name, node in zip(cells.values(), values, strict=True):
            self.draft.entries[name] = Entry(quantity.kind, node, quantity.about)

    def _items(self, value: Cells | Edges) -> list[Node]:
        self._budget.spend(value.numbers.size, self._place)
        items: list[Node] = [Number(float(number)) for number in value.numbers.flat]
        for position, expression in value.expressions if isinstance(value, Cells) else ():
            items[position] = self._formula(expression.root, {})
        return items

    def _transition(self, transition: Transition) -> None:
        if transition.rate is None:
            raise self._refusal("a waiting time ('after')", "use a rate, or a chain of stages with rates")
        for binding in self._bindings(transition.ranges, {}):
            labels = _chosen(binding)
            for branch in transition.branches if _exist(transition.compartments, binding) else ():
                factors = [self._node(n, binding) for n in (transition.rate, branch.probability or ONE)]
                rate = self._budget.admit(multiplied(factors), self._place)
                if rate == ZERO and labels:
                    continue
                left, right = self._side(transition.left, binding), self._side(branch.right, binding)
                name = self._flow_names[branch.name, labels] = self._id(branch.name, labels)
                self.draft.flows[name] = Flow(left, right, rate, transition.about)

    def _side(self, terms: Sequence[Term], binding: Binding) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for term in terms:
            counts[self.cells[term.compartment.name][_labels(term.compartment, binding)]] += term.count
        return dict(counts)

    def _event(self, event: Event, binding: Binding) -> None:
        """SBML has only `when`, so `every` and `once` take a count of the times that it was triggered."""
        stem, count = "_".join([event.name, *_chosen(binding)]), None
        if event.every or event.once:
            count = self.draft.add(_ascii(f"{stem}_count"), "parameter", ZERO)
        sets = self._sets(event.actions, binding)
        delay = {"delay": self._formula(event.delay.root, binding)} if event.delay else {}
        for trigger in self._triggers(event, binding, count):
            timing = {
                "when": formula("a and n == 0", a=trigger, n=count) if count and event.once else trigger
            }
            if count:
                self.draft.changes[self._id(f"{stem}_counting")] = Change(
                    timing, {count.name: added([count, ONE])}
                )
            self.draft.changes[self._id(stem)] = Change(timing | delay, sets, event.about)

    def _triggers(self, event: Event, binding: Binding, count: Name | None) -> list[Node]:
        if event.when:
            return [self._formula(event.when.root, binding)]
        settable = {a.target.name for e in self._parts.events.values() for a in e.actions if a.target}
        if any(settable.intersection(names_in(e.root)) for e in (*event.at, event.every) if e):
            raise self._refusal("a schedule that events change", "write it with when")
        if event.every and count:
            return [formula("t >= (n + 1) * p", n=count, p=self._formula(event.every.root, {}))]
        instants = dict.fromkeys(node for instant in event.at for node in self._list(instant.root, {}))
        return [Call(">=", (TIME, instant)) for instant in instants]

    def _sets(self, actions: Sequence[Action], outer: Binding) -> dict[str, Node]:
        """Amounts see the state before the event, and moves share what their source held then."""
        steps, asked = [], defaultdict(list)
        for action in actions:
            for binding in self._bindings(action.ranges, outer):
                if not _exist((action.origin, action.target), binding):
                    continue
                amount = self._formula(action.amount.root, binding)
                origin, target = (
                    self.cells[n.name].get(_labels(n, binding)) if n else None
                    for n in (action.origin, action.target)
                )
                steps.append((action.kind, origin, target, amount))
                asked[origin].append(amount)
        state: dict[str, Node] = {}
        for kind, origin, target, amount in steps:
            if origin and origin not in state:
                state[origin] = Name(origin)
            if kind == "set" and target:
                state[target] = amount
            elif target and target not in state:
                state[target] = Name(target)
        return self._with_moves(state, steps, asked, sets_come_last=actions[-1].kind == "set")

    def _with_moves(
        self,
        state: dict[str, Node],
        steps: list[tuple[str, str | None, str | None, Node]],
        asked: dict[str | None, list[Node]],
        *,
        sets_come_last: bool,
    ) -> dict[str, Node]:
        were_set = {target for kind, _, target, _ in steps if kind == "set"}
        settled = were_set if sets_come_last else set()
        held: dict[str, Node] = {name: Name(name) for name in asked if name}
        for source in (name for name in list(held) if name not in settled):
            held[source] = Call("min", (held[source], state[source])) if source in were_set else held[source]
            left = formula("max(x - min(a, h), 0)", x=state[source], a=added(asked[source]), h=held[source])
            state[source] = self._budget.admit(left, self._place)
        for kind, origin, target, amount in steps:
            if kind == "move" and target and target not in settled:
                if origin:
                    share = "min(a, h)" if len(asked[origin]) == 1 else "if(s > h, a * h / s, a)"
                    amount = formula(share, a=amount, h=held[origin], s=added(asked[origin]))
                state[target] = self._budget.admit(added([state[target], amount]), self._place)
        return state

    def _formula(self, node: Node, binding: Binding) -> Node:
        return self._budget.admit(self._node(node, binding), self._place)

    def _node(self, node: Node, binding: Binding) -> Node:
        match node:
            case Name(name) if name in self._dimensions:
                return self._cell(name, _labels(node, binding)) if _exist([node], binding) else ZERO
            case Order(sign, indices):
                group = binding[free_indices(node)[0]][0]
                return ONE if COMPARISONS[sign](*(_position(i, group, binding) for i in indices)) else ZERO
            case Addition(terms, subtracted):
                return added([self._node(term, binding) for term in terms], subtracted)
            case Product(factors, divides):
                return multiplied([self._node(factor, binding) for factor in factors], divides)
            case Sum(Name(name), ()):
                return added(
                    [self._cell(name, labels) for labels in self._combinations(self._dimensions[name])]
                )
            case Sum(body, ranges):
                return added([self._node(body, inner) for inner in self._bindings(ranges, binding)])
            case Call():
                return self._call(node, binding)
        return node

    def _cell(self, name: str, labels: Labels) -> Node:
        if name in self.cells:
            return Name(self.cells[name][labels]) if labels in self.cells[name] else ZERO
        return added([self._counter(branch, labels) for branch in self._branches[name]])

    def _counter(self, branch: str, labels: Labels) -> Name:
        """A transition's name is its count, which in SBML takes a species that it makes."""
        if (branch, labels) not in self._counters:
            wanted = _ascii("_".join([branch, *labels, "count"]))
            self._counters[branch, labels] = self.draft.add(wanted, "compartment", ZERO)
        return self._counters[branch, labels]

    def _call(self, call: Call, binding: Binding) -> Node:
        if call.function in RANDOM_LAWS:
            raise self._refusal(f"the random value {call.function}(...)", "replace it by a number")
        if call.function == "normcdf":
            raise self._refusal("normcdf, which MathML lacks", "use a logistic curve, or interp")
        if call.function in ("interp", "steps"):
            return self._series(call, binding)
        arguments = tuple(self._node(argument, binding) for argument in call.arguments)
        if call.function in _SPELT_OUT:
            spelt = formula(_SPELT_OUT[call.function], **dict(zip("abc", arguments, strict=False)))
            return self._budget.admit(spelt, self._place)
        return Call(call.function, arguments)

    def _list(self, node: Node, binding: Binding) -> list[Node]:
        if isinstance(node, Knots):
            cell = tuple(binding[index][1] for index in node.indices)
            return self._items(Cells(np.moveaxis(node.numbers, 0, -1)[cell]))
        if isinstance(node, Items):
            return [self._node(item, binding) for item in node.items]
        quantity = self._parts.quantities.get(node.name) if isinstance(node, Name) else None
        if quantity and quantity.is_list and isinstance(quantity.value, Cells):
            return self._items(quantity.value)
        return [self._node(node, binding)]

    def _series(self, call: Call, binding: Binding) -> Node:
        """As one "if" of many tests and values, which is MathML's piecewise."""
        x = self._formula(call.arguments[0], binding)
        times, values = (self._list(argument, binding) for argument in call.arguments[1:])
        if len(times) != len(values):
            raise StochepiError(f"{self._place}: {call.function} needs one value for each time")
        pieces = [Call("<", (x, times[0])), values[0]]
        for (begin, low), (end, high) in pairwise(zip(times, values, strict=True)):
            line = formula("y + (z - y) * (x - a) / (b - a)", x=x, a=begin, b=end, y=low, z=high)
            pieces += [Call("<", (x, end)), line if call.function == "interp" else low]
        return self._budget.admit(Call("if", (*pieces, values[-1])), self._place)


def _chosen(binding: Binding) -> Labels:
    return tuple(group[position] for group, position in binding.values())


def _position(index: Index, group: Labels, binding: Binding) -> int:
    return (
        group.index(index.text)
        if isinstance(index, Label)
        else binding[variable_of(index)][1] + step_of(index)
    )


def _label(index: Index, binding: Binding) -> str:
    """Empty if it is off the end."""
    if isinstance(index, Label):
        return index.text
    group = binding[variable_of(index)][0]
    return group[k] if 0 <= (k := _position(index, group, binding)) < len(group) else ""


def _labels(name: Name, binding: Binding) -> Labels:
    return tuple(_label(index, binding) for index in name.indices)


def _exist(names: Iterable[Name | None], binding: Binding) -> bool:
    return all(all(_labels(name, binding)) for name in names if name)


def _ascii(text: str) -> str:
    """An SBML id: Greek letters are spelt, accents dropped, and anything else becomes _."""
    plain = "".join(_spelt(c) for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"^(?=\d|$)|[^A-Za-z0-9_]", "_", plain)


def _spelt(character: str) -> str:
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] != ["GREEK"]:
        return character
    return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
