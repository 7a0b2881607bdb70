"""The joint law of the traits, as finitely many *kinds* of people, each with its share of the population.

The kinds start as the distinct lines of the people's columns. Each random value in a trait then splits every
kind into the points of a quadrature rule, and kinds that come out alike are merged.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import special

from stochepi.language.declarations import Declarations
from stochepi.language.grammar.syntax import Call, Expression, Name, Node, Number, Source, walk
from stochepi.language.grammar.vocabulary import COUNT_LAWS, RANDOM_LAWS
from stochepi.program.functions import LAW_NEEDS
from stochepi.program.people.contacts import nodes_behind
from stochepi.theory.individuals.polynomials import Expansion, Given
from stochepi.theory.individuals.quadrature import (
    Resolution,
    continuous_rule,
    counting_rule,
    distinct,
    quantiles,
    require_room,
)

_MOST_KINDS = 3e6
_STEPPING = ("floor", "ceil", "round", "steps")
_COMPARING = ("<", "<=", ">", ">=", "between", "min", "max", "abs")
_SCANNED = np.linspace(-7, 7, 2001)  # normal scores; of several steps between two, one is found


@dataclass(frozen=True, eq=False)
class Kinds:
    parts: Declarations
    formulas: list[Node]  # all that will be worked out for these people
    resolution: Resolution
    shares: np.ndarray
    given: Given

    @staticmethod
    def of(parts: Declarations, formulas: list[Node], resolution: Resolution) -> Kinds:
        traits, population = traits_behind(formulas, parts), parts.population
        columns: Given = {
            n: population.columns[c] for n, c in population.trait_columns.items() if n in traits
        }
        size = len(population.ids) if columns else 1
        kinds = Kinds(parts, formulas, resolution, np.full(size, 1 / size), columns)._merged()
        for name in (name for name in traits if name not in columns):
            split, values = kinds.drawn(parts.quantities[name].expressions[0])
            earlier: Given = {key: column for key, column in split.given.items() if isinstance(key, str)}
            kinds = replace(split, given={**earlier, name: values})._merged()
        return kinds

    def expansion(self, occupied: Mapping[str, float] | None = None) -> Expansion:
        return Expansion(self.parts, self.given, self.shares, occupied or {})

    def drawn(self, formula: Expression) -> tuple[Kinds, np.ndarray]:
        """The kinds, each split alike by the formula's random values, and the formula's value for each."""
        kinds = self
        for node in reversed(list(walk(formula.root))):
            if isinstance(node, Call) and node.function in RANDOM_LAWS:
                kinds = kinds._split(node, formula.source)
        return kinds, kinds._numbers(formula.root, formula.source)

    def conditional_law(self, formula: Expression) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each kind's line, and the (line, point) values and chances of a formula that draws."""
        read = [self.given[name] for name in traits_behind([formula.root], self.parts)]
        firsts, lines = distinct(read, len(self.shares))
        split, values = self._taken(firsts, np.ones(len(firsts))).drawn(formula)
        return lines, values.reshape(len(firsts), -1), split.shares.reshape(len(firsts), -1)

    def _taken(self, lines: np.ndarray, shares: np.ndarray) -> Kinds:
        return replace(self, shares=shares, given={key: column[lines] for key, column in self.given.items()})

    def _merged(self) -> Kinds:
        firsts, codes = distinct(list(self.given.values()), len(self.shares))
        shares = np.bincount(codes, self.shares)
        return self._taken(firsts[shares > 1e-30], shares[shares > 1e-30])

    def _numbers(self, node: Node, source: Source) -> np.ndarray:
        values = self.expansion().numbers(node, source)
        if values is None or not np.isfinite(values).all():
            raise source.error(
                "theory needs this to be finite for everybody, and to read no groups", node.span
            )
        return values

    def _split(self, draw: Call, source: Source) -> Kinds:
        a, b = (self._numbers(draw.arguments[k], source)[:, None] for k in (0, -1))
        words, holds = LAW_NEEDS[draw.function]
        if not holds(a, b).all():
            raise source.error(f"impossible arguments for {draw.function}", draw.span, f"it needs {words}")
        firsts, lines = distinct([a[:, 0], b[:, 0]], len(a))
        if draw.function in COUNT_LAWS:
            values, chances = counting_rule(draw.function, a[firsts], b[firsts])
        else:
            cuts = self._cuts(draw, a[0], b[0], source) if len(firsts) == 1 else np.zeros(0)
            values, chances = continuous_rule(
                draw.function, a[firsts], b[firsts], cuts, self.resolution.scores
            )
        require_room(len(a) * values.shape[1], _MOST_KINDS)
        shares = self.shares[:, None] * chances[lines]
        split = self._taken(np.arange(len(a)).repeat(values.shape[1]), shares.ravel())
        return replace(split, given={**split.given, id(draw): values[lines].ravel()})

    def _cuts(self, draw: Call, a: np.ndarray, b: np.ndarray, source: Source) -> np.ndarray:
        """The normal scores at which a function of this random value alone has a jump or a corner."""

        def sides(call: Call, scores: np.ndarray) -> np.ndarray:
            values = quantiles(draw.function, a, b, special.ndtr(scores), special.ndtr(-scores))
            return _sides(call, Expansion(self.parts, {id(draw): values}, np.ones(len(scores)), {}), source)

        cuts = [np.zeros(0)]
        for call in nodes_behind(self.formulas, self.parts):
            if (
                isinstance(call, Call)
                and call.function in _STEPPING + _COMPARING
                and self._reads_only(call, draw)
            ):
                found = sides(call, _SCANNED)
                tests, steps = np.nonzero(np.diff(found))
                low, width = _SCANNED[steps], _SCANNED[1] - _SCANNED[0]
                for _ in range(40 if len(steps) else 0):
                    width /= 2
                    low += width * (
                        sides(call, low + width)[tests, np.arange(len(low))] == found[tests, steps]
                    )
                cuts.append(low)
        return np.unique(np.concatenate(cuts))

    def _reads_only(self, call: Call, draw: Call) -> bool:
        nodes = nodes_behind([call], self.parts)
        draws = {id(node) for node in nodes if isinstance(node, Call) and node.function in RANDOM_LAWS}
        names = {node.name for node in nodes if isinstance(node, Name)}
        return draws == {id(draw)} and names.isdisjoint(self.parts.population.trait_columns)


def _sides(call: Call, expansion: Expansion, source: Source) -> np.ndarray:
    """(test, kind): numbers that change only where the call jumps or bends."""
    nodes = [call] if call.function in _STEPPING else [*call.arguments, Number(0)]
    values = np.array([expansion.of(node, source).get((), 0 * expansion.shares) for node in nodes])
    if call.function in _STEPPING:
        return values
    return 1.0 * np.array([first < second for first, second in combinations(values, 2)])


def traits_behind(formulas: list[Node], parts: Declarations) -> list[str]:
    names = {node.name for node in nodes_behind(formulas, parts) if isinstance(node, Name)}
    return [name for name in parts.order if name in names and parts.quantities[name].kind == "trait"]
