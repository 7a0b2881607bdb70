"""Applying overrides to a model's declarations."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, suggestion
from stochepi.language.declarations import Cells, Declarations, Edges, Quantity
from stochepi.language.entries import plain, target_for
from stochepi.language.grammar.syntax import Expression, Label, Number, free_indices, names_in
from stochepi.language.overrides.old_values import forget_earlier, is_or_was_series, on_old_value
from stochepi.language.people.placing import check_placed, is_placement, unplaced, with_placed
from stochepi.language.reading import check_value_kind, read_entry_value
from stochepi.language.series.reading import read_series
from stochepi.language.values import Target, as_expression, frozen

ARGUMENT_KINDS = {"parameters": "parameter", "initial": "compartment"}


def overridden(
    parts: Declarations, changes: Mapping[str, Any], folder: Path, place: str = ""
) -> Declarations:
    """A copy, still to be checked, with `changes["parameters"]` and `changes["initial"]` applied."""
    changed = replace(parts, quantities=dict(parts.quantities))
    for argument, kind in ARGUMENT_KINDS.items():
        values = changes.get(argument)
        if values is None:
            continue
        if not hasattr(values, "items") or not all(isinstance(key, str) for key, _ in values.items()):
            raise StochepiError(f"{place}{argument} must map names to values, as in {{'name': 1}}")
        for key, value in values.items():
            name = key.partition("[")[0].strip()
            if not (kind == "parameter" and is_or_was_series(name, changed)):
                find_quantity(changed, name, kind, f"{place}{argument}")
            quantity, where = changed.quantities[name], f"{place}{argument} {key!r}"
            target = target_for(where, quantity.dimensions, parts, folder, may_omit=kind == "compartment")
            changed.population = unplaced(changed.population, [name])
            changed.quantities[name] = _changed(quantity, key, value, target, changed)
    for name, quantity in parts.quantities.items():
        if changed.quantities.get(name, quantity) is not quantity:
            forget_earlier(name, changed)
    check_placed(changed.population, f"{place}initial")
    return changed


def _changed(quantity: Quantity, key: str, value: Any, target: Target, parts: Declarations) -> Quantity:
    name, (_, bracket, labels) = quantity.name, key.partition("[")
    cell = _cell(quantity, labels, target) if bracket else ()
    if isinstance(plain(value), str) and name in names_in(
        (formula := as_expression(plain(value), target.place)).root
    ):
        if not cell:
            return on_old_value(quantity, formula, (), parts)
        indices = tuple(
            Label(target.groups[group][k]) for group, k in zip(target.dimensions, cell, strict=True)
        )
        value = on_old_value(quantity, formula, indices, parts).expressions[0].source.text
    new: Expression | Cells | Edges
    if cell:
        return _with_value(quantity, _one_cell(quantity, cell, value, target), target.place)
    if quantity.kind == "definition":
        return replace(read_series(name, value, target), about=quantity.about)
    if quantity.kind == "compartment" and is_placement(value, target):
        parts.population, new = with_placed(parts.population, name, value, target)
    else:
        new = read_entry_value(value, target)
    return _with_value(quantity, new, target.place)


def find_quantity(parts: Declarations, name: str, kind: str, place: str) -> Quantity:
    quantity = parts.quantities.get(name)
    if quantity and quantity.kind == kind:
        return quantity
    if quantity:
        argument = {v: k for k, v in ARGUMENT_KINDS.items()}.get(quantity.kind)
        remedy = f"give it under {argument}" if argument else "change the parameters that it is made of"
        raise StochepiError(f"{place}: {name!r} is a {quantity.kind}; {remedy}")
    hint = suggestion(name, parts.names_of(kind))
    raise StochepiError(f"{place}: unknown {kind} {name!r}; {hint}")


def _with_value(quantity: Quantity, value: Expression | Cells | Edges, place: str) -> Quantity:
    used = free_indices(value.root) if isinstance(value, Expression) else ()
    dimensions, axes = quantity.dimensions, zip(quantity.indices, quantity.dimensions, strict=True)
    indices = tuple(i if i in used and dimensions.count(group) > 1 else group for i, group in axes)
    changed = replace(quantity, value=value, indices=indices)
    check_value_kind(changed, place)
    return changed


def _unquoted(label: str) -> str:
    label = label.strip()
    return label[1:-1] if len(label) > 1 and label[0] == label[-1] and label[0] in "\"'" else label


def _cell(quantity: Quantity, labels: str, target: Target) -> tuple[int, ...]:
    """Of `I[elder]` or `I["elder"]`."""
    if not quantity.dimensions:
        raise target.error(f"{quantity.name!r} has no groups; leave out the brackets")
    if not labels.rstrip().endswith("]"):
        raise target.error("the closing ']' is missing")
    inside = labels.rstrip().removesuffix("]")
    texts = [_unquoted(text) for text in (inside.split(",") if len(quantity.dimensions) > 1 else [inside])]
    if len(texts) != len(quantity.dimensions):
        raise target.error(f"{quantity.name!r} takes {len(quantity.dimensions)} label(s), not {len(texts)}")
    return tuple(int(target.positions(k, [text])[0]) for k, text in enumerate(texts))


def _one_cell(quantity: Quantity, cell: tuple[int, ...], value: Any, target: Target) -> Cells:
    """The other groups keep their values."""
    position = int(np.ravel_multi_index(cell, target.shape))
    old, numbers = quantity.value, target.zeros()
    expressions = {}
    if isinstance(old, Cells):
        numbers[...], expressions = old.numbers, dict(old.expressions)
    elif isinstance(old, Expression) and isinstance(old.root, Number):
        numbers[...] = old.root.value
    else:
        raise target.error(f"{quantity.name!r} is not a list of values, so give it whole, for all groups")
    new = as_expression(value, target.place)
    expressions.pop(position, None)
    numbers.flat[position] = new.root.value if isinstance(new.root, Number) else 0
    if not isinstance(new.root, Number):
        expressions[position] = new
    return Cells(frozen(numbers), tuple(expressions.items()))
