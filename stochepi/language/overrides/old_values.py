"""Overrides that use the value they replace, as `beta = "0.5 * beta"` does.

The old value stays in the model as a parameter of its own, `beta_before_1`, and so keeps its random draws,
its groups and whatever it was made of.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import count, takewhile
from typing import Any

from stochepi.language.declarations import Declarations, Quantity
from stochepi.language.entries import plain
from stochepi.language.grammar.notation import as_text
from stochepi.language.grammar.parser import parse_expression
from stochepi.language.grammar.syntax import Call, Expression, Index, Name, Node, Sum, names_in, walk
from stochepi.language.grammar.vocabulary import FUNCTIONS, SIGNATURES
from stochepi.language.series.reading import is_series

_ABOUT = "{}, before it was overridden"


def reads_old_value(key: str, value: Any) -> bool:
    text = plain(value)
    return isinstance(text, str) and key.partition("[")[0].strip() in names_in(
        parse_expression(text, key).root
    )


def earlier_values(name: str, parts: Declarations) -> list[str]:
    """The names under which they are kept, the oldest first."""
    names = takewhile(parts.quantities.__contains__, (f"{name}_before_{k}" for k in count(1)))
    return [own for own in names if parts.quantities[own].about == _ABOUT.format(name)]


def is_or_was_series(name: str, parts: Declarations) -> bool:
    return name in parts.quantities and is_series(parts.quantities[[*earlier_values(name, parts), name][0]])


def is_earlier_value(quantity: Quantity) -> bool:
    return quantity.about == _ABOUT.format(quantity.name.rpartition("_before_")[0])


def draw_name(quantity: Quantity, parts: Declarations) -> str:
    """What keys its random draws. The oldest value has the first name, so its draws stay as they were."""
    name = quantity.name.rpartition("_before_")[0] if is_earlier_value(quantity) else quantity.name
    chain = [*earlier_values(name, parts), name]
    position = chain.index(quantity.name) if quantity.name in chain else 0
    return f"{name} ({position})" if position else name


def forget_earlier(name: str, parts: Declarations) -> None:
    """Unless something still reads them."""
    if not (earlier := earlier_values(name, parts)):
        return
    others = {key: quantity for key, quantity in parts.quantities.items() if key not in earlier}
    if not any(set(earlier) & set(names_in(e.root)) for q in others.values() for e in q.expressions):
        parts.quantities = others


def on_old_value(old: Quantity, new: Expression, cell: tuple[Index, ...], parts: Declarations) -> Quantity:
    """The quantity with the new formula, which reads the old value from what this adds to the parts. A bare
    name stands for the same group: that of `cell`, if only one is overridden."""
    uses = [node for node in walk(new.root) if isinstance(node, Name) and node.name == old.name]
    summed = {id(node.body) for node in walk(new.root) if isinstance(node, Sum) and not node.ranges}
    indices = _axes(old, uses)
    if old.kind == "compartment" and not _is_of_parameters(old, parts):
        texts, indices = [_written_out(old, use, new, len(uses)) for use in uses], old.indices
    else:
        name = next(own for k in count(1) if (own := f"{old.name}_before_{k}") not in parts.quantities)
        kind = "definition" if old.kind == "definition" else "parameter"
        parts.quantities[name] = replace(old, kind=kind, name=name, about=_ABOUT.format(old.name), range=None)
        texts = [
            as_text(Name(name, use.indices or (() if id(use) in summed else cell or indices))) for use in uses
        ]
    text = new.source.text
    for use, own in sorted(zip(uses, texts, strict=True), key=lambda pair: pair[0].span, reverse=True):
        text = text[: use.span[0]] + own + text[use.span[1] :]
    return replace(old, value=parse_expression(text, new.source.place), indices=indices)


def _axes(old: Quantity, uses: list[Name]) -> tuple[str, ...]:
    """Where two axes share a group, the formula's own indices for them are taken in alphabetical order."""
    written = next((use.indices for use in uses if len(set(use.indices)) == len(old.dimensions)), ())
    variables = [index for index in written if isinstance(index, str)]
    if len(set(old.dimensions)) == len(old.dimensions):
        return old.dimensions
    if len(variables) < len(old.dimensions):
        return tuple(f"{group}{k}" for k, group in enumerate(old.dimensions, 1))
    pairs = list(zip(variables, old.dimensions, strict=True))
    by_group = {group: iter(sorted(v for v, own in pairs if own == group)) for group in old.dimensions}
    return tuple(next(by_group[group]) for group in old.dimensions)


def _is_of_parameters(old: Quantity, parts: Declarations) -> bool:
    read = (parts.quantities.get(name) for e in old.expressions for name in names_in(e.root))
    return all(quantity.kind == "parameter" for quantity in read if quantity)


def _written_out(old: Quantity, use: Name, new: Expression, uses: int) -> str:
    """An initial count that reads others cannot become a parameter, so its formula takes the name's place."""
    formula = old.value
    if (
        not isinstance(formula, Expression)
        or use.indices not in ((), old.indices)
        or (uses > 1 and _draws(formula.root))
    ):
        hint = "name it once and without brackets, or write the new value in full"
        raise new.source.error(
            f"the old {old.name!r} is made of other counts, and cannot stand here", use.span, hint
        )
    return f"({formula.source.text})"


def _draws(root: Node) -> bool:
    calls = (node.function for node in walk(root) if isinstance(node, Call))
    return any(function in SIGNATURES and function not in FUNCTIONS for function in calls)
