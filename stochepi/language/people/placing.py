"""Where people start: the groups that their table gives them, and compartments that name their people."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, listing
from stochepi.language.declarations import Cells, Declarations, Groups
from stochepi.language.entries import plain, require_keys
from stochepi.language.grammar.syntax import Expression
from stochepi.language.people.ids import nearest_id, numbered, positions_in, texts_of
from stochepi.language.people.population import Population
from stochepi.language.people.tables import column_of
from stochepi.language.values import Target, as_expression, frozen, is_number, is_zero


def is_placement(entry: Any, target: Target) -> bool:
    """Whether an initial count is `{ people = [...] }`. A group may have the label "people" too."""
    entry = plain(entry)
    if not isinstance(entry, Mapping) or "people" not in entry:
        return False
    labels = target.groups[target.dimensions[0]] if target.dimensions else ()
    if not any(label.casefold() == "people" for label in labels):
        return True
    return len(target.dimensions) == 1 and isinstance(entry["people"], list | tuple)


def with_placed(
    population: Population, compartment: str, entry: Any, target: Target
) -> tuple[Population, Expression | Cells]:
    """The population with these people in the compartment, and their count."""
    require_keys(plain(entry), ("people", "about", "range"), target.place)
    persons = _persons(plain(entry)["people"], population, target)
    population = _with_groups(population, target.dimensions, target.groups, target.place)
    population = replace(population, placed=population.placed | {compartment: frozen(persons)})
    if not target.dimensions:
        return population, as_expression(len(persons), target.place)
    if missing := [group for group in target.dimensions if group not in population.groups]:
        raise target.error(
            f"nothing tells these people's {missing[0]!r}; give people a column of that name, "
            "or give a number for each group"
        )
    counts = target.zeros()
    np.add.at(counts, tuple(population.groups[group][persons] for group in target.dimensions), 1)
    return population, Cells(frozen(counts))


def unplaced(population: Population, compartments: Collection[str]) -> Population:
    placed = {name: persons for name, persons in population.placed.items() if name not in compartments}
    return population if len(placed) == len(population.placed) else replace(population, placed=placed)


def check_placed(population: Population, place: str) -> None:
    if not population.placed:
        return
    persons = np.sort(np.concatenate(list(population.placed.values())))
    if (twice := persons[1:][persons[1:] == persons[:-1]]).size:
        names = listing(name for name, placed in population.placed.items() if twice[0] in placed)
        raise StochepiError(
            f"{place}: person {population.ids[twice[0]]!r} is placed twice, in {names}; name each person once"
        )


def check_groups(parts: Declarations) -> None:
    """Give people the groups that compartments use. Whoever has a group must start in it."""
    compartments = [q for q in parts.quantities.values() if q.kind == "compartment"]
    used = dict.fromkeys(group for compartment in compartments for group in compartment.dimensions)
    parts.population = _with_groups(parts.population, used, parts.groups, parts.origin)
    for group in parts.population.groups:
        for compartment in compartments:
            if group not in compartment.dimensions and not is_zero(compartment):
                raise StochepiError(
                    f"{parts.place('compartment', compartment.name)}: people gives everybody's {group!r}, so "
                    f'write "{compartment.name}[{group}]", or start it at 0'
                )


def _persons(named: Any, population: Population, target: Target) -> np.ndarray:
    if not len(population.ids):
        raise target.error("nobody has an id without people or a network's edges; give a number")
    if is_number(named):
        raise target.error(f'people is a list of ids, as in people = ["{named}"]; a count stands alone')
    texts = texts_of(column_of([named] if isinstance(named, str) else named, "people", target))
    persons = positions_in(population.ids, texts)
    if (persons < 0).any():
        unknown = texts[np.argmin(persons)]
        raise target.error(f"nobody has the id {unknown!r}; {nearest_id(unknown, population.ids)}")
    return persons


def _with_groups(population: Population, wanted: Iterable[str], groups: Groups, place: str) -> Population:
    new = [group for group in wanted if group in population.columns and group not in population.groups]
    found = {group: _labels(population, group, groups, place) for group in new}
    return replace(population, groups=population.groups | found) if found else population


def _labels(population: Population, group: str, groups: Groups, place: str) -> np.ndarray:
    codes, texts = numbered(population.columns[group])
    target = Target("", (group,), groups, Path())
    positions = np.append(target.found(0, texts), -1).astype(np.int32)[codes]
    if (positions < 0).any():
        row = int(np.argmin(positions))
        label = texts[codes[row]] if codes[row] >= 0 else ""
        where = f"{place + ': ' if place else ''}people, row {row + 1} (id {population.ids[row]!r})"
        raise StochepiError(f"{where}: {target.unknown_labels(0, [label])}")
    return frozen(positions)
