"""A model's table (the keys of its TOML file) to parsed declarations. Names are checked afterwards."""

from __future__ import annotations

import datetime
import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.language.declarations import Action, Cells, Declarations, Edges, Event, Quantity
from stochepi.language.entries import (
    is_described,
    new_name,
    plain,
    read_section,
    read_text,
    require_keys,
    target_for,
)
from stochepi.language.grammar.parser import parse_name
from stochepi.language.grammar.syntax import Expression, Source
from stochepi.language.grammar.transitions import parse_move, parse_transition
from stochepi.language.grammar.vocabulary import (
    MAX_CELLS,
    MAX_DECLARATIONS,
    MAX_SCENARIOS,
    MAX_TIMES,
)
from stochepi.language.people.placing import check_placed, is_placement, with_placed
from stochepi.language.people.reading import read_population
from stochepi.language.people.tracing import read_tracing
from stochepi.language.series.reading import read_series
from stochepi.language.sources import SOURCE_KEYS, read_edges, read_file_value, read_labels, weighted
from stochepi.language.strains import read_infected
from stochepi.language.time_units import DAYS, days_in
from stochepi.language.values import (
    Target,
    as_expression,
    finite_number,
    is_finite,
    is_number,
    label_text,
    read_value,
    shown,
)

FORMAT = 1
SECTIONS = {
    "compartments": "compartment",
    "parameters": "parameter",
    "definitions": "definition",
    "totals": "total",
}
_KEYS = (
    "format",
    "name",
    "about",
    "time_unit",
    "infected",
    "people",
    "groups",
    *SECTIONS,
    "series",
    "traits",
    "networks",
    "tracing",
    "transitions",
    "events",
    "scenarios",
    "run",
)
_DATE = re.compile(r"[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}")
_EVENT_KEYS = ("when", "at", "every", "delay", "once", "set", "move", "about")
_RUN_KEYS = ("until", "every", "times", "engine", "dt", "method", "replicates", "seed", "start")


def read_declarations(table: Mapping[str, Any], origin: str, folder: Path) -> Declarations:
    parts = Declarations(origin)
    _check_format(plain(table.get("format", FORMAT)), parts)
    require_keys(table, _KEYS, origin or "model")
    sections = {
        key: read_section(table.get(key, {}), parts.place(f"[{key}]"))
        for key in _KEYS[_KEYS.index("groups") :]
    }
    if sum(map(len, sections.values())) > MAX_DECLARATIONS:
        raise StochepiError(f"{parts.place('the model')} has over {MAX_DECLARATIONS:,} entries; use [groups]")
    if len(sections["scenarios"]) > MAX_SCENARIOS:
        raise StochepiError(f"{parts.place('the model')} has over {MAX_SCENARIOS:,} scenarios; use a sweep")
    parts.name = read_text(table.get("name", ""), parts.place("name"))
    parts.about = read_text(table.get("about", ""), parts.place("about"))
    parts.infected_entries = read_infected(plain(table.get("infected", [])), parts.place("infected"))
    if "time_unit" in table:
        parts.time_unit = _time_unit(table["time_unit"], parts.place("time_unit"))
    parts.run = _run(sections["run"], parts.place("[run]"))
    for name, entry in sections["groups"].items():
        target = Target(parts.place("group", name), (), {}, folder)
        parts.groups[new_name(name, "group", parts).name] = _labels(name, entry, target)
    read_population(table.get("people"), sections["traits"], sections["networks"], parts, folder)
    for section, kind in SECTIONS.items():
        for key, entry in sections[section].items():
            quantity = _quantity(kind, key, entry, parts, folder)
            parts.quantities[quantity.name] = quantity
    for key, entry in sections["series"].items():
        _add_series(key, entry, parts, folder)
    check_placed(parts.population, parts.place("[compartments]"))
    for key, entry in sections["transitions"].items():
        _add_transition(key, entry, parts)
    read_tracing(sections["tracing"], parts)
    parts.events = {name: _event(name, entry, parts) for name, entry in sections["events"].items()}
    parts.scenarios = {name: _scenario(name, entry, parts) for name, entry in sections["scenarios"].items()}
    return parts


def read_entry_value(entry: Any, target: Target) -> Expression | Cells | Edges:
    """The value of an entry, whether bare, under `value`, or in a file."""
    for _ in range(2):
        if not is_described(entry):
            break
        if "value" in entry:
            require_keys(entry, ("value", "about", "range", "weights"), target.place)
            entry, target = entry["value"], weighted(entry, target)
            if isinstance(entry, Mapping) and target.dimensions:
                labels = target.groups[target.dimensions[0]]
                if all(key in labels for key in entry):
                    break
            continue
        require_keys(entry, (*SOURCE_KEYS, "about", "range"), target.place)
        return read_file_value(entry, target) if "file" in entry else read_edges(entry, target)
    if isinstance(entry, Mapping) and not target.dimensions:
        require_keys(entry, ("value", "about", "range", "file", "edges"), target.place)
        raise target.error("there is no value; add value = ...")
    return read_value(entry, target)


def read_date(value: Any, place: str) -> datetime.date:
    try:
        if isinstance(value, datetime.datetime):
            if value.time() != datetime.time():
                raise StochepiError(f"{place}: {value} has a time of day; give the date alone")
            return value.date()
        return value if isinstance(value, datetime.date) else datetime.date.fromisoformat(str(value))
    except ValueError:
        raise StochepiError(f"{place}: {shown(value)} is no date; give one such as 2020-03-01") from None


def _check_format(version: Any, parts: Declarations) -> None:
    if not is_number(version) or version != FORMAT:
        found = version if is_number(version) and is_finite(version) else shown(version)
        raise StochepiError(
            f"{parts.place('format')} is {found}, but this release reads format {FORMAT}; "
            "upgrade stochepi, or correct the number"
        )


def _about(entry: Any, place: str) -> str:
    return read_text(entry.get("about", ""), f"{place}: about") if is_described(entry) else ""


def _time_unit(entry: Any, place: str) -> str:
    if (unit := read_text(entry, place)) not in DAYS:
        raise StochepiError(f"{place} is {shown(unit)}; {suggestion(unit, DAYS)}")
    return unit


def _add_series(key: str, entry: Any, parts: Declarations, folder: Path) -> None:
    name = new_name(key, "series", parts)
    place, dimensions = parts.place("series", name.name), tuple(map(str, name.indices))
    if unknown := [group for group in dimensions if group not in parts.groups]:
        hint = suggestion(unknown[0], parts.groups) if parts.groups else "declare it under [groups]"
        raise Source(key, place).error(f"unknown group {unknown[0]!r}", None, hint)
    parts.quantities[name.name] = read_series(name.name, entry, target_for(place, dimensions, parts, folder))


def _run(table: Mapping[str, Any], place: str) -> dict[str, Any]:
    require_keys(table, _RUN_KEYS, place)
    run = {key: plain(value) for key, value in table.items()}
    for key, value in run.items():
        if key == "start":
            run[key] = read_date(value, f"{place} start")
        elif key in ("engine", "method"):
            read_text(value, f"{place} {key}")
        elif key == "times":
            run[key] = tuple(finite_number(t, f"{place} times") for t in _times(value, f"{place} times"))
        else:
            run[key] = _run_number(key, value, f"{place} {key}")
    return run


def _run_number(key: str, value: Any, place: str) -> float:
    number = finite_number(value, place)
    whole, may_be_zero = key in ("replicates", "seed"), key in ("until", "seed")
    if number < 0 or not (number or may_be_zero) or (whole and not number.is_integer()):
        wanted = f"a {'whole ' if whole else ''}number {'of 0 or more' if may_be_zero else 'above 0'}"
        raise StochepiError(f"{place} is {number:g}; give {wanted}")
    return int(value) if number.is_integer() and (whole or number < 2**53) else number


def _times(entry: Any, place: str) -> list[Any]:
    times = entry if isinstance(entry, list | tuple | range) or getattr(entry, "ndim", 0) == 1 else [entry]
    if not 0 < len(times[: MAX_TIMES + 1]) <= MAX_TIMES:
        raise StochepiError(f"{place}: give from 1 to {MAX_TIMES:,} times, or use every")
    return list(times)


def _labels(group: str, entry: Any, target: Target) -> tuple[str, ...]:
    entry = plain(entry)
    if isinstance(entry, Mapping) and "count" in entry and "file" not in entry:
        require_keys(entry, ("count", "about"), target.place)
        count = finite_number(entry["count"], f"{target.place}: count")
        if not (count.is_integer() and 1 <= count <= MAX_CELLS):
            raise target.error(f"count is {count:g}; give a whole number from 1 to {MAX_CELLS:,}")
        return tuple(map(str, range(1, int(count) + 1)))
    if isinstance(entry, Mapping) and "file" in entry:
        require_keys(entry, (*SOURCE_KEYS, "about"), target.place)
        entry = read_labels(entry, target, group)
    if not (isinstance(entry, list | tuple | range) or (hasattr(entry, "__array__") and np.ndim(entry) == 1)):
        raise target.error(
            'expected a list of labels, such as ["child", "adult"], { count = 20 } or { file = "..." }'
        )
    if not 0 < len(entry[: MAX_CELLS + 1]) <= MAX_CELLS:
        raise target.error(f"a group has from 1 to {MAX_CELLS:,} labels")
    if not all(x.strip() if isinstance(x, str) else is_number(x) and is_finite(x) for x in entry):
        raise target.error("labels are text or numbers, and none may be empty")
    labels = tuple(map(label_text, entry))
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise target.error(f"the label {listing(repeated)} stands more than once; keep one")
    return labels


def _quantity(kind: str, key: str, entry: Any, parts: Declarations, folder: Path) -> Quantity:
    name = new_name(key, kind, parts)
    place = parts.place(kind, name.name)
    indices = tuple(map(str, name.indices))
    # An axis named by an index, not a group, gets its range when the value is checked.
    unknown = [index for index in indices if index not in parts.groups]
    if isinstance(entry, Mapping) and "value" in entry:
        require_keys(entry, ("value", "about", "range", "weights"), place)
    if unknown and not isinstance(plain(entry), str):
        hint = suggestion(unknown[0], parts.groups) if parts.groups else "declare it under [groups]"
        raise Source(key, place).error(f"unknown group {unknown[0]!r}", None, hint)
    target = target_for(place, indices, parts, folder, may_omit=kind == "compartment")
    if not unknown and math.prod(target.shape) > 2**62:
        raise target.error("these groups have too many combinations; use fewer")
    value: Expression | Cells | Edges
    if kind == "compartment" and is_placement(entry, target):
        entry = _described(entry)
        parts.population, value = with_placed(parts.population, name.name, entry["value"], target)
    else:
        value = read_entry_value(entry, target)
    quantity = Quantity(kind, name.name, value, indices, indices, _about(entry, place), _range(entry, place))
    check_value_kind(quantity, place)
    return quantity


def _described(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    notes = {key: entry[key] for key in ("about", "range") if key in entry}
    return entry if "value" in entry else {"value": entry, **notes}


def check_value_kind(quantity: Quantity, place: str) -> None:
    if quantity.kind != "parameter" and quantity.is_list:
        raise StochepiError(f'{place}: a list needs groups in its key, as in "{quantity.name}[age]"')
    if quantity.kind != "parameter" and isinstance(quantity.value, Edges):
        raise StochepiError(f"{place}: only parameters can be sparse; give labels and values instead")


def _range(entry: Any, place: str) -> tuple[float, float] | None:
    if not is_described(entry) or "range" not in entry:
        return None
    ends = entry["range"]
    if isinstance(ends, list | tuple) and len(ends) == 2:
        low, high = (finite_number(end, f"{place}: range") for end in ends)
        if low < high:
            return low, high
    raise StochepiError(f"{place}: write range = [low, high], with low below high")


def _add_transition(key: str, entry: Any, parts: Declarations) -> None:
    name = new_name(key, "transition", parts)
    place = parts.place("transition", name.name)
    if isinstance(entry, Mapping):
        require_keys(entry, ("value", "about"), place)
    transition = parse_transition(name.name, Source(read_text(entry, place), place), _about(entry, place))
    parts.transitions[name.name] = replace(transition, ranges=tuple((str(i), "") for i in name.indices))


def _event(name: str, entry: Any, parts: Declarations) -> Event:
    place = parts.place("event", name)
    require_keys(read_section(entry, place), _EVENT_KEYS, place)
    fields = {key: value if key in ("set", "move") else plain(value) for key, value in entry.items()}
    if sum(key in fields for key in ("when", "at", "every")) != 1:
        raise StochepiError(f"{place}: give exactly one of when, at and every")
    if not isinstance(fields.get("once", False), bool):
        raise StochepiError(f"{place}: once is true or false, without quotes")
    actions = [
        _action(kind, Source(key, f"{place}: {kind}"), plain(amount))
        for kind in fields
        if kind in ("set", "move")
        for key, amount in read_section(fields[kind], f"{place}: {kind}").items()
    ]
    if not actions:
        raise StochepiError(f"{place}: this event does nothing; give it a set or a move")
    when, every, delay = (
        as_expression(fields[key], f"{place}: {key}") if key in fields else None
        for key in ("when", "every", "delay")
    )
    at = _instants(fields["at"], f"{place}: at", parts) if "at" in fields else ()
    about = read_text(fields.get("about", ""), f"{place}: about")
    return Event(name, tuple(actions), when, at, every, delay, fields.get("once", False), about)


def _instants(entry: Any, place: str, parts: Declarations) -> tuple[Expression, ...]:
    instants, start = _times(entry, place), parts.run.get("start")
    for position, instant in enumerate(instants):
        if isinstance(instant, datetime.date) or (isinstance(instant, str) and _DATE.fullmatch(instant)):
            if start is None:
                raise StochepiError(f"{place}: a date needs the date of time 0, as start under [run]")
            instants[position] = (read_date(instant, place) - start).days / days_in(parts.time_unit)
    return tuple(as_expression(instant, place) for instant in instants)


def _action(kind: str, key: Source, amount: Any) -> Action:
    origin, target = parse_move(key) if kind == "move" else (None, parse_name(key))
    return Action(kind, origin, target, as_expression(amount, f"{key.place} {key.text[:60]!r}"), key)


def _scenario(name: str, entry: Any, parts: Declarations) -> dict[str, Any]:
    place = parts.place("scenario", name)
    require_keys(read_section(entry, place), ("parameters", "initial", "about"), place)
    return {
        key: read_text(value, f"{place}: about")
        if key == "about"
        else dict(read_section(value, f"{place}: {key}"))
        for key, value in entry.items()
    }
