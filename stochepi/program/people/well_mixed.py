"""A model of individuals as if everybody were average, and met everybody else equally.

a trait             becomes its mean
contacts(x)         the sum of x over the population
contacts(x, net)    the mean number of contacts in net, times the mean of x over the population
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stochepi.language.declarations import Declarations
from stochepi.language.grammar.syntax import Addition, Contacts, Name, Node, Product, Source, Sum, children
from stochepi.language.people.population import Cliques, Degrees, EdgeList, GivenCliques
from stochepi.program import operations as op
from stochepi.program.assembler import Value, constant
from stochepi.program.frames import Frame
from stochepi.program.scopes import Scope, Stored

_MOST_CELLS_ONE_BY_ONE = 500


class WellMixed:
    """`means` is a scope that draws nothing."""

    def __init__(self, means: Scope) -> None:
        self._means, self._parts = means, means.frames.parts
        self.traits = {name: means.named(name) for name in self._parts.names_of("trait")}

    def contacts(self, scope: Scope, node: Contacts, frame: Frame, source: Source) -> Value:
        apply, everywhere = scope.math.apply, np.zeros(frame.size, np.int64)
        counts = {name: scope.named(name) for name in self._parts.names_of("compartment")}
        people = scope.math.total(scope.math.stacked([stored.value for stored in counts.values()]))
        shares = {
            name: replace(own, value=apply(op.DIVIDE, own.value, people.take(np.zeros(len(own.value), int))))
            for name, own in counts.items()
        }
        if _degree(node.body, self._parts, {}) <= 1:
            mean = scope.given(shares).value(node.body, frame, source)
        else:
            mean = _mean_by_cell(scope, shares, node, frame, source)
        met = people if node.network is None else self._met(scope, node.network, people)
        return apply(op.MULTIPLY, met.take(everywhere), mean)

    def _met(self, scope: Scope, network: str, people: Value) -> Value:
        """The mean number of contacts, with their weights."""
        match self._parts.population.networks[network].structure:
            case Degrees(degree):
                return self._means.expression(degree)
            case Cliques(sizes, shares):
                return constant(np.average(sizes, weights=np.multiply(sizes, shares)) - 1, 1)
            case GivenCliques(_, members):
                sizes_ = np.bincount(members[members >= 0])
                return constant(float(sizes_ @ (sizes_ - 1)) / len(members), 1)
            case edges:
                return scope.math.apply(op.DIVIDE, constant(_total_weight(edges), 1), people)


def _total_weight(edges: EdgeList) -> float:
    """Of the edges' ends that infect, averaged over the period, or from 0 to the last contact's end."""
    weights = np.ones(len(edges.sources)) if edges.weights is None else edges.weights
    if edges.starts is not None and edges.ends is not None and len(weights):
        span = edges.period or max(float(edges.ends.max()), 0.0)
        weights = weights * (edges.ends.clip(0) - edges.starts.clip(0)) / (span or 1.0)
    return float(weights.sum()) * (1 if edges.is_directed else 2)


def _degree(node: Node, parts: Declarations, known: dict[str, int]) -> int:
    """As a polynomial in the compartments; 2 stands for anything that is not linear."""
    if isinstance(node, Name):
        quantity = parts.quantities.get(node.name)
        if quantity and quantity.kind == "definition" and node.name not in known:
            known[node.name] = max((_degree(e.root, parts, known) for e in quantity.expressions), default=0)
        return known.get(node.name, int(bool(quantity and quantity.kind == "compartment")))
    degrees = [_degree(child, parts, known) for child in children(node)]
    if isinstance(node, Product):
        return sum(own * (1 + divided) for own, divided in zip(degrees, node.divides, strict=True))
    return max(degrees, default=0) * (1 if isinstance(node, Addition | Sum) else 2)


def _mean_by_cell(
    scope: Scope, shares: dict[str, Stored], node: Contacts, frame: Frame, source: Source
) -> Value:
    if sum(len(own.value) for own in shares.values()) > _MOST_CELLS_ONE_BY_ONE:
        hint = "write it as a sum, such as I + 0.5 * A"
        raise source.error(f"this is too intricate for over {_MOST_CELLS_ONE_BY_ONE} counts", node.span, hint)
    nobody = {name: replace(own, value=constant(0, len(own.value))) for name, own in shares.items()}
    terms = []
    for name, own in shares.items():
        for cell, indicator in enumerate(np.eye(len(own.value))):
            inside = scope.given(nobody | {name: replace(own, value=Value(indicator))})
            share = own.value.take(np.full(frame.size, cell))
            terms.append(scope.math.product([share, inside.value(node.body, frame, source)], [False, False]))
    return scope.math.addition(terms, [False] * len(terms))
