"""Rows for the person in hand: their traits, their compartment, and the sums over their contacts."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from stochepi.language.declarations import Declarations
from stochepi.language.grammar.syntax import Contacts, Expression, Name, Node, Source, walk
from stochepi.language.people.population import Degrees
from stochepi.program import operations as op
from stochepi.program.assembler import Value
from stochepi.program.frames import Frame
from stochepi.program.people.graph import Graph
from stochepi.program.scopes import Scope, Stored

PERSONAL = op.PERSON | op.LIVE
_MOST_TRIED = 64  # cells, to see whether an expression that names them is 0 there


@dataclass(frozen=True)
class ContactSum:
    network: str | None
    term_row: int  # what one contact adds
    row: int
    cells: tuple[int, ...]  # in which a person may add something
    place: str


class Personal:
    """`drawing` is the scope of the segment that draws one person's traits and degrees."""

    def __init__(self, drawing: Scope, cells: int) -> None:
        self._parts, self.assembler = drawing.frames.parts, drawing.math.assembler
        self.indicators = self.assembler.allocate(cells, PERSONAL).data
        self.sums: dict[tuple[str | None, int], ContactSum] = {}
        self.traits: dict[str, Stored] = {}
        self.degrees: dict[str, int] = {}
        self._sources = _sources_reading(self._parts)
        for name in self._parts.order:
            if self._parts.quantities[name].kind == "trait":
                self._add_trait(name, drawing)
        for name, network in self._parts.population.networks.items():
            if isinstance(network.structure, Degrees):
                self.degrees[name] = int(
                    self._held(drawing.expression(network.structure.degree), drawing).data[0]
                )

    def _add_trait(self, name: str, drawing: Scope) -> None:
        if name in self._parts.population.trait_columns:
            value = self.assembler.allocate(1, PERSONAL)
        elif (value := drawing.named(name).value).level:
            value = self._held(value, drawing)
        self.traits[name] = Stored(value)
        drawing.define(name, self.traits[name])

    def _held(self, value: Value, drawing: Scope) -> Value:
        own = self.assembler.allocate(1, PERSONAL)
        drawing.math.copy(value, own.data)
        return own

    def contacts(self, scope: Scope, node: Contacts, frame: Frame, source: Source) -> Value:
        counts = {name: scope.named(name) for name in self._parts.names_of("compartment")}
        inside = {
            n: replace(own, value=Value(self.indicators[own.value.data], PERSONAL))
            for n, own in counts.items()
        }
        term = scope.given(inside).value(node.body, frame, source)
        rows, graph = self.assembler.rows(term).tolist(), Graph(self.assembler)
        sums = [self._sum(graph, node.network, row, source.place) for row in rows]
        total = Value(np.array([own.row for own in sums], np.int64), PERSONAL if node.network else op.STATE)
        sources = {cell for name in self._sources[node] for cell in counts[name].value.data.tolist()}
        if node.network or not any(sources.intersection(own.cells) for own in sums):
            return total
        # Rounding must not leave the last person with less than nobody.
        return scope.math.apply(
            op.MAX, scope.math.apply(op.SUBTRACT, total, term), Value(np.zeros(len(rows)))
        )

    def _sum(self, graph: Graph, network: str | None, term: int, place: str) -> ContactSum:
        if (network, term) not in self.sums:
            row = int(self.assembler.allocate(1, PERSONAL if network else op.STATE).data[0])
            self.sums[network, term] = ContactSum(network, term, row, self._adding_cells(graph, term), place)
        return self.sums[network, term]

    def _adding_cells(self, graph: Graph, term: int) -> tuple[int, ...]:
        first, count = int(self.indicators[0]), len(self.indicators)
        named = sorted(row for row in graph.behind([term], only_personal=True)[1] if 0 <= row - first < count)
        nowhere = dict.fromkeys(named, 0.0)
        cells = (
            {row - first for row in named}
            if graph.folded([term], nowhere).get(term) == 0
            else set(range(count))
        )
        for row in named if len(named) <= _MOST_TRIED else ():
            if graph.folded([term], nowhere | {row: 1.0}).get(term) == 0:
                cells.discard(row - first)
        return tuple(sorted(cells))


def nodes_behind(roots: list[Node], parts: Declarations) -> list[Node]:
    """The nodes of some formulas, and of the definitions and traits that they name."""
    nodes, followed = [node for root in roots for node in walk(root)], set()
    for node in nodes:
        quantity = parts.quantities.get(node.name) if isinstance(node, Name) else None
        if quantity and quantity.kind in ("definition", "trait") and quantity.name not in followed:
            followed.add(quantity.name)
            nodes += [part for expression in quantity.expressions for part in walk(expression.root)]
    return nodes


def read_at_the_start(parts: Declarations) -> dict[str, Expression]:
    """The parameters that traits and degrees are drawn from, each with a formula that reads it."""
    formulas = [e for q in parts.quantities.values() if q.kind == "trait" for e in q.expressions]
    structures = (network.structure for network in parts.population.networks.values())
    formulas += [structure.degree for structure in structures if isinstance(structure, Degrees)]
    return {
        node.name: formula
        for formula in formulas
        for node in nodes_behind([formula.root], parts)
        if isinstance(node, Name) and node.name in parts.quantities
    }


def _sources_reading(parts: Declarations) -> dict[Node, set[str]]:
    """For each `contacts`, the compartments whose people have it in their hazards."""
    sources: dict[Node, set[str]] = defaultdict(set)
    for transition in parts.transitions.values() if parts.is_individual else ():
        for node in nodes_behind(transition.formulas, parts) if transition.left else ():
            if isinstance(node, Contacts):
                sources[node].add(transition.left[0].compartment.name)
    return sources
