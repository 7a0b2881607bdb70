"""Declarations back to a table of plain values, which needs no other file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochepi.language.declarations import Declarations, Edges, Event, Groups, Quantity
from stochepi.language.grammar.syntax import Expression, Number
from stochepi.language.reading import FORMAT, SECTIONS


def write_table(parts: Declarations) -> dict[str, Any]:
    table: dict[str, Any] = {
        "format": FORMAT,
        "name": parts.name,
        "about": parts.about,
        "infected": list(parts.infected),
        "groups": {name: list(labels) for name, labels in parts.groups.items()},
    }
    for section, kind in SECTIONS.items():
        quantities = [q for q in parts.quantities.values() if q.kind == kind]
        table[section] = {_key(q): _entry(q, parts.groups) for q in quantities}
    table["transitions"] = {
        _indexed(t.name, [i for i, _ in t.ranges] if len(t.ranges) > 1 else []): (
            {"value": t.source.text, "about": t.about} if t.about else t.source.text
        )
        for t in parts.transitions.values()
    }
    table["events"] = {name: _event(event) for name, event in parts.events.items()}
    table["scenarios"] = _copied(parts.scenarios)
    table["run"] = {key: str(value) if key == "start" else _copied(value) for key, value in parts.run.items()}
    return {key: value for key, value in table.items() if value}


def plain_value(quantity: Quantity, groups: Groups) -> Any:
    value = quantity.value
    if isinstance(value, Expression):
        return _expression(value)
    numbers = _numbers(value.numbers)
    if isinstance(value, Edges):
        axes = np.unravel_index(value.keys, [len(groups[group]) for group in quantity.dimensions])
        labels = [
            np.array(groups[g], dtype=object)[axis] for g, axis in zip(quantity.dimensions, axes, strict=True)
        ]
        return {"edges": np.column_stack([*labels, numbers]).tolist()}
    for position, expression in value.expressions:
        numbers.flat[position] = expression.source.text
    return numbers.tolist()


def _numbers(numbers: np.ndarray) -> np.ndarray:
    whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53))
    return (numbers.astype(np.int64) if whole else numbers).astype(object)


def _expression(expression: Expression) -> str | float:
    if not isinstance(expression.root, Number):
        return expression.source.text
    value = expression.root.value
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _indexed(name: str, indices: list[str] | tuple[str, ...]) -> str:
    return f"{name}[{', '.join(indices)}]" if indices else name


def _key(quantity: Quantity) -> str:
    """An axis is named by its group, unless two share one and an expression must tell them apart."""
    dimensions, is_expression = quantity.dimensions, isinstance(quantity.value, Expression)
    axes = zip(quantity.indices, dimensions, strict=True)
    return _indexed(quantity.name, [i if is_expression and dimensions.count(g) > 1 else g for i, g in axes])


def _entry(quantity: Quantity, groups: Groups) -> Any:
    notes = {"about": quantity.about, "range": list(quantity.range or ())}
    notes = {key: note for key, note in notes.items() if note}
    value = plain_value(quantity, groups)
    return {"value": value, **notes} if notes else value


def _event(event: Event) -> dict[str, Any]:
    table: dict[str, Any] = {"about": event.about} if event.about else {}
    if event.at:
        instants = [_expression(instant) for instant in event.at]
        table["at"] = instants if len(instants) > 1 else instants[0]
    for key, expression in (("when", event.when), ("every", event.every), ("delay", event.delay)):
        if expression:
            table[key] = _expression(expression)
    if event.once:
        table["once"] = True
    for action in event.actions:
        table.setdefault(action.kind, {})[action.key.text] = _expression(action.amount)
    return table


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(inner) for key, inner in value.items()}
    return [_copied(inner) for inner in value] if isinstance(value, list | tuple) else value
