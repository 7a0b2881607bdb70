"""Reactions to transitions. A transition's rate is never negative, so a reversible reaction may need two."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from stochepi.errors import StochepiError, suggestion
from stochepi.formats.sbml.algebra import added, formula, multiplied, worked_out
from stochepi.formats.sbml.document import unsupported
from stochepi.formats.sbml.draft import Draft, Entry, Flow
from stochepi.formats.sbml.mathml import number
from stochepi.formats.sbml.symbols import Symbols, about
from stochepi.language.grammar.syntax import Addition, Call, Node, Product, children, names_in

_NEVER_NEGATIVE = ("exp", "abs", "sqrt", "<", "<=", ">", ">=", "==", "!=", "and", "or", "not")


@dataclass(frozen=True)
class Reaction:
    key: str
    left: dict[str, int]  # by SBML id, boundary species included
    right: dict[str, int]
    law: Node
    reversible: bool
    about: str


def read_reactions(symbols: Symbols) -> list[Reaction]:
    return [_reaction(key, element, symbols) for key, element in symbols.reactions.items()]


def define_rates(reactions: list[Reaction], symbols: Symbols) -> None:
    """Formulas may name a reaction, meaning its rate."""
    for reaction in reactions:
        if reaction.key in symbols.rates:
            symbols.draft.entries[symbols.rates[reaction.key].name] = Entry("definition", reaction.law)


def add_flows(reactions: list[Reaction], symbols: Symbols, set_by_events: Collection[str]) -> None:
    draft = symbols.draft
    signs = _Signs(draft, set_by_events)
    for reaction in reactions:
        name = symbols.names[reaction.key]
        left, right = (
            {symbols.names[key]: count for key, count in side.items() if symbols.reacts(key)}
            for side in (reaction.left, reaction.right)
        )
        if not left and not right:
            draft.entries[name] = Entry(
                "definition", multiplied([symbols.scale, reaction.law]), reaction.about
            )
            continue
        forward, backward = reaction.law, None
        if reaction.reversible and not signs.is_never_negative(forward):
            net = formula("max(a, 0)", a=forward), formula("max(-a, 0)", a=forward)
            forward, backward = _both_directions(reaction, symbols, signs) or net
        draft.flows[name] = Flow(left, right, multiplied([symbols.scale, forward]), reaction.about)
        if backward:
            reverse = draft.names.fresh(f"{reaction.key}_reverse")
            draft.flows[reverse] = Flow(right, left, multiplied([symbols.scale, backward]))


def _reaction(key: str, element: Any, symbols: Symbols) -> Reaction:
    place = symbols.place("reaction", key)
    if element.isSetFast() and element.getFast():
        raise unsupported(place, 'a fast reaction (fast="true")', "give it a kinetic law with a high rate")
    if (law := element.getKineticLaw()) is None:
        raise StochepiError(f"{place} has no kinetic law; give it one")
    left, right = (
        _side(references, symbols, place)
        for references in (element.getListOfReactants(), element.getListOfProducts())
    )
    rate = symbols.math(law, place, _local_parameters(key, law, symbols, place))
    # A negative stoichiometry belongs to the other side.
    return Reaction(key, +left + -right, +right + -left, rate, element.getReversible(), about(element))


def _side(references: Any, symbols: Symbols, place: str) -> Counter[str]:
    counts: Counter[str] = Counter()
    for reference in references:
        key = reference.getSpecies()
        if key not in symbols.species:
            raise StochepiError(f"{place}: unknown species {key[:60]!r}; {suggestion(key, symbols.species)}")
        if key in symbols.rules and symbols.reacts(key):
            raise StochepiError(
                f"{place}: species {key!r} also has a rule; make it a boundary species, or remove the rule"
            )
        counts[key] += symbols.stoichiometry(reference, place)
    return counts


def _local_parameters(reaction: str, law: Any, symbols: Symbols, place: str) -> dict[str, Node]:
    local: dict[str, Node] = {}
    for parameter in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
        key = parameter.getId()
        if key in local or not parameter.isSetValue():
            raise StochepiError(f"{place}: local parameter {key!r} needs exactly one value; give it one")
        value = number(parameter.getValue())
        local[key] = symbols.draft.add(f"{reaction}_{key}", "parameter", value, about(parameter))
    return local


class _Signs:
    """What cannot be negative, by its form and the file's values. A wrong guess ends a run with an error."""

    def __init__(self, draft: Draft, set_by_events: Collection[str]) -> None:
        varying = draft.varying(set_by_events)
        starts = draft.starting_values()
        self._constants = {name: value for name, value in starts.items() if name not in varying}
        self._safe = {"t"}
        for name in draft.order():
            entry = draft.entries[name]
            is_set_parameter = entry.kind == "parameter" and name in varying
            is_safe = entry.kind == "definition" and self.is_never_negative(entry.value)
            if is_safe or entry.kind == "compartment" or (is_set_parameter and starts.get(name, -1) >= 0):
                self._safe.add(name)

    def is_never_negative(self, node: Node) -> bool:
        if (value := worked_out(node, self._constants)) is not None:
            return value >= 0
        match node:
            case Addition(parts, subtracted) if not any(subtracted):
                return all(map(self.is_never_negative, parts))
            case Product(parts) | Call("min", parts) | Call("if", (_, *parts)) | Call("^", (*parts, _)):
                return all(map(self.is_never_negative, parts))
            case Call("max", parts):
                return any(map(self.is_never_negative, parts))
            case Call(function):
                return function in _NEVER_NEGATIVE
        return not children(node) and set(names_in(node)) <= self._safe


def _both_directions(reaction: Reaction, symbols: Symbols, signs: _Signs) -> tuple[Node, Node] | None:
    """A law `forward - backward`, where each part is driven by its own side, as in mass action.
    Other differences, such as `beta * S * I * (1 - u)`, are no second process, and would add false noise."""
    if not (parts := _difference(reaction.law)) or not all(map(signs.is_never_negative, parts)):
        return None
    left, right = ({symbols.names[key] for key in side} for side in (reaction.left, reaction.right))
    for part, own, other in zip(parts, (left, right), (right, left), strict=True):
        drivers = _above_the_line(part)
        if not own <= drivers or drivers & (other - own):
            return None
    return parts


def _difference(node: Node) -> tuple[Node, Node] | None:
    match node:
        case Addition(terms, subtracted) if any(subtracted) and not all(subtracted):
            pairs = list(zip(terms, subtracted, strict=True))
            return added([t for t, minus in pairs if not minus]), added([t for t, minus in pairs if minus])
        case Product(factors, divides):
            for k, factor in enumerate(factors):
                if not divides[k] and (parts := _difference(factor)):
                    first, second = (multiplied([*factors[:k], p, *factors[k + 1 :]], divides) for p in parts)
                    return first, second
    return None


def _above_the_line(node: Node) -> set[str]:
    if not isinstance(node, Product):
        return set(names_in(node))
    above = (factor for factor, divided in zip(node.factors, node.divides, strict=True) if not divided)
    return set().union(*map(_above_the_line, above))
