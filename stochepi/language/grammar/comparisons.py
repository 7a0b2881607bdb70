"""Telling `a < b` between indices from the same between values, which takes knowing what is declared."""

from collections.abc import Container
from dataclasses import replace
from typing import Any

from stochepi.language.declarations import Declarations, Event, Transition
from stochepi.language.grammar.syntax import (
    COMPARISONS,
    Addition,
    Call,
    Expression,
    Index,
    Label,
    Name,
    Node,
    Number,
    Order,
    mapped,
    shifted,
)


def find_orders(parts: Declarations, declared: Container[str]) -> None:
    def node(root: Any) -> Any:
        return root and _with_orders(root, declared)

    def formula(given: Any) -> Any:
        compares = isinstance(given, Expression) and not set("<>=").isdisjoint(given.source.text)
        return replace(given, root=node(given.root)) if compares else given

    def transition(t: Transition) -> Transition:
        branches = tuple(replace(b, probability=node(b.probability)) for b in t.branches)
        return replace(t, rate=node(t.rate), wait=node(t.wait), branches=branches)

    def event(e: Event) -> Event:
        actions = tuple(replace(action, amount=formula(action.amount)) for action in e.actions)
        return replace(e, when=formula(e.when), delay=formula(e.delay), actions=actions)

    parts.quantities = {name: replace(q, value=formula(q.value)) for name, q in parts.quantities.items()}
    parts.transitions = {name: transition(t) for name, t in parts.transitions.items()}
    parts.events = {name: event(e) for name, e in parts.events.items()}


def _with_orders(node: Node, declared: Container[str]) -> Node:
    if isinstance(node, Call) and node.function in COMPARISONS:
        left, right = (_as_index(side, declared) for side in node.arguments)
        if left and right and not (isinstance(left, Label) and isinstance(right, Label)):
            return Order(node.function, (left, right), span=node.span)
    return mapped(node, lambda child: _with_orders(child, declared))


def _as_index(node: Node, declared: Container[str]) -> Index | None:
    match node:
        case Name("", (Label() as label,)):
            return label
        case Number(value) if value.is_integer():  # as the labels of `count` are
            return Label(str(int(value)))
        case Name(name, ()) if name not in declared and name not in ("t", "pi"):
            return name
        case Addition((first, Number(step)), (False, minus)) if step.is_integer():
            index = _as_index(first, declared)
            return shifted(index, int(-step if minus else step)) if isinstance(index, str) else None
    return None
