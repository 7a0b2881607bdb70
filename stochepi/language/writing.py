"""Declarations back to a table of plain values, which needs no other file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochepi.language.declarations import Declarations, Edges, Event, Groups, Quantity, Tracing
from stochepi.language.grammar.syntax import Expression
from stochepi.language.people.writing import networks_table, people_table
from stochepi.language.reading import FORMAT, SECTIONS
from stochepi.language.series.reading import is_series, written_series
from stochepi.language.values import plain_expression, plain_numbers


def write_table(parts: Declarations) -> dict[str, Any]:
    table: dict[str, Any] = {
        "format": FORMAT,
        "name": parts.name,
        "about": parts.about,
        "time_unit": parts.time_unit,
        "infected": list(parts.infected_entries),
        "groups": {name: list(labels) for name, labels in parts.groups.items()},
        "people": people_table(parts.population),
    }
    for section, kind in (*SECTIONS.items(), ("traits", "trait")):
        quantities = [q for q in parts.quantities.values() if q.kind == kind and not is_series(q)]
        table[section] = {_key(q): _entry(q, parts) for q in quantities}
    series = filter(is_series, parts.quantities.values())
    table["series"] = {_indexed(q.name, q.dimensions): written_series(q) for q in series}
    table["networks"] = networks_table(parts.population)
    table["transitions"] = {
        _indexed(t.name, [i for i, _ in t.ranges] if len(t.ranges) > 1 else []): (
            {"value": t.source.text, "about": t.about} if t.about else t.source.text
        )
        for t in parts.transitions.values()
    }
    table["tracing"] = {name: _tracing(rule) for name, rule in parts.tracing.items()}
    table["events"] = {name: _event(event) for name, event in parts.events.items()}
    table["scenarios"] = _copied(parts.scenarios)
    table["run"] = {key: str(value) if key == "start" else _copied(value) for key, value in parts.run.items()}
    return {key: value for key, value in table.items() if value}


def written_value(quantity: Quantity, parts: Declarations) -> Any:
    """As `plain_value`, but with the people or the column that a number only sums up."""
    population = parts.population
    if is_series(quantity):
        return written_series(quantity)
    if quantity.name in population.placed:
        return {"people": population.ids[population.placed[quantity.name]].tolist()}
    if quantity.name in population.trait_columns:
        return {"column": population.trait_columns[quantity.name]}
    return plain_value(quantity, parts.groups)


def plain_value(quantity: Quantity, groups: Groups) -> Any:
    value = quantity.value
    if isinstance(value, Expression):
        return plain_expression(value)
    numbers = plain_numbers(value.numbers)
    if isinstance(value, Edges):
        axes = np.unravel_index(value.keys, [len(groups[group]) for group in quantity.dimensions])
        labels = [
            np.array(groups[g], dtype=object)[axis] for g, axis in zip(quantity.dimensions, axes, strict=True)
        ]
        return {"edges": np.column_stack([*labels, numbers]).tolist()}
    for position, expression in value.expressions:
        numbers.flat[position] = expression.source.text
    return numbers.tolist()


def _indexed(name: str, indices: list[str] | tuple[str, ...]) -> str:
    return f"{name}[{', '.join(indices)}]" if indices else name


def _key(quantity: Quantity) -> str:
    """An axis is named by its group, unless two share one and an expression must tell them apart."""
    dimensions, is_expression = quantity.dimensions, isinstance(quantity.value, Expression)
    axes = zip(quantity.indices, dimensions, strict=True)
    return _indexed(quantity.name, [i if is_expression and dimensions.count(g) > 1 else g for i, g in axes])


def _entry(quantity: Quantity, parts: Declarations) -> Any:
    notes = {"about": quantity.about, "range": list(quantity.range or ())}
    notes = {key: note for key, note in notes.items() if note}
    value = written_value(quantity, parts)
    if quantity.name in parts.population.trait_columns:
        return value | notes
    return {"value": value, **notes} if notes else value


def _tracing(rule: Tracing) -> dict[str, Any]:
    return ({"about": rule.about} if rule.about else {}) | {
        "on": list(rule.on),
        "reach": list(rule.reach),
        "chance": plain_expression(rule.chance),
        "delay": plain_expression(rule.delay),
        "move": [move.source.text for move in rule.moves],
    }


def _event(event: Event) -> dict[str, Any]:
    table: dict[str, Any] = {"about": event.about} if event.about else {}
    if event.at:
        instants = [plain_expression(instant) for instant in event.at]
        table["at"] = instants if len(instants) > 1 else instants[0]
    for key, expression in (("when", event.when), ("every", event.every), ("delay", event.delay)):
        if expression:
            table[key] = plain_expression(expression)
    if event.once:
        table["once"] = True
    for action in event.actions:
        table.setdefault(action.kind, {})[action.key.text] = plain_expression(action.amount)
    return table


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(inner) for key, inner in value.items()}
    return [_copied(inner) for inner in value] if isinstance(value, list | tuple) else value
