"""Other values for a model's parameters and initial counts."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, suggestion
from stochepi.language.declarations import Cells, Declarations, Edges, Quantity
from stochepi.language.grammar.syntax import Expression, Number, free_indices
from stochepi.language.people.placing import check_placed, is_placement, unplaced, with_placed
from stochepi.language.reading import check_value_kind, read_entry_value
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
            name, bracket, labels = key.partition("[")
            quantity = find_quantity(changed, name.strip(), kind, f"{place}{argument}")
            where = f"{place}{argument} {key!r}"
            is_count, start = kind == "compartment", parts.run.get("start")
            target = Target(where, quantity.dimensions, parts.groups, folder, is_count, start)
            changed.population = unplaced(changed.population, [quantity.name])
            new: Expression | Cells | Edges
            if bracket:
                new = _one_cell(quantity, labels, value, target)
            elif is_count and is_placement(value, target):
                changed.population, new = with_placed(changed.population, quantity.name, value, target)
            else:
                new = read_entry_value(value, target)
            changed.quantities[quantity.name] = _with_value(quantity, new, where)
    check_placed(changed.population, f"{place}initial")
    return changed


def find_quantity(parts: Declarations, name: str, kind: str, place: str) -> Quantity:
    quantity = parts.quantities.get(name)
    if quantity and quantity.kind == kind:
        return quantity
    if quantity:
        argument = {v: k for k, v in ARGUMENT_KINDS.items()}.get(quantity.kind)
        remedy = f"give it under {argument}" if argument else "change the parameters that it is made of"
        raise StochepiError(f"{place}: {name!r} is a {quantity.kind}; {remedy}")
    hint = suggestion(name, (q.name for q in parts.quantities.values() if q.kind == kind))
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


def _one_cell(quantity: Quantity, labels: str, value: Any, target: Target) -> Cells:
    """`I[elder]` or `I["elder"]`: the other groups keep their values."""
    if not quantity.dimensions:
        raise target.error(f"{quantity.name!r} has no groups; leave out the brackets")
    if not labels.rstrip().endswith("]"):
        raise target.error("the closing ']' is missing")
    inside = labels.rstrip().removesuffix("]")
    texts = [_unquoted(text) for text in (inside.split(",") if len(quantity.dimensions) > 1 else [inside])]
    if len(texts) != len(quantity.dimensions):
        raise target.error(f"{quantity.name!r} takes {len(quantity.dimensions)} label(s), not {len(texts)}")
    position = int(
        np.ravel_multi_index([target.positions(k, [t])[0] for k, t in enumerate(texts)], target.shape)
    )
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
