"""Where a person's numbers stand in their record, and the formulas that read them."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from stochepi.program import operations as op
from stochepi.program.people.graph import Graph

# Every record starts with these. PLACE is in the list of the cell's members.
CELL, PLACE, _FIRST_OPTIONAL = range(3)
# From a sum's first field. Only over timed contacts has it a CURSOR, and a time for the next SWITCH.
VALUE, CONTRIBUTORS, CURSOR, SWITCH = range(4)
# From the first field of a network that is drawn: where the contacts start, how many have been found, the
# last of them, and the degree, which is -1 once all have been.
START, FOUND, LATEST, DEGREE, NETWORK_FIELDS = range(5)
DEADLINE, WINNER, CLOCK_FIELDS = range(3)


class Fields:
    def __init__(self) -> None:
        self.size = _FIRST_OPTIONAL
        self.of_row: dict[int, int] = {}

    def add(self, count: int, row: int | None = None) -> int:
        """The first of so many new fields, from which any row is loaded; -1 for none."""
        if row is not None:
            self.of_row[row] = self.size
        self.size += count
        return self.size - count if count else -1


class Lists:
    """Tables whose columns are cut into consecutive lists by `x_starts`."""

    def __init__(self) -> None:
        self._columns: dict[str, list[Any]] = defaultdict(list)

    def add(self, name: str, **columns: list[Any]) -> None:
        starts = self._columns.setdefault(f"{name}_starts", [0])
        starts.append(starts[-1] + len(next(iter(columns.values()))))
        for column, items in columns.items():
            self._columns[f"{name}_{column}"] += items

    def tables(self) -> dict[str, np.ndarray]:
        return {name: np.array(items) for name, items in self._columns.items()}


class Formulas:
    """A formula is the instructions that give some rows for one person, and the fields that they read. The
    shared rows that it reads are its *inputs*."""

    def __init__(self, graph: Graph, fields: Fields, lists: Lists) -> None:
        self._graph, self._fields, self._lists = graph, fields, lists
        self._numbers: dict[tuple[int, ...], int] = {}
        self.instructions: list[int] = []
        self.code_starts = [0]
        self.given: list[set[int]] = []

    def add(self, rows: list[int]) -> int:
        if tuple(rows) not in self._numbers:
            self._numbers[tuple(rows)] = len(self.given)
            made, given = self._graph.behind(rows, only_personal=True)
            self.instructions += self._graph.producers[made].tolist()
            self.code_starts.append(len(self.instructions))
            self.given.append(given)
            loaded = sorted(given & self._fields.of_row.keys())
            self._lists.add("load", rows=loaded, fields=[self._fields.of_row[row] for row in loaded])
        return self._numbers[tuple(rows)]

    def inputs(self, formula: int, levels: int) -> list[int]:
        own = self._graph.levels
        return sorted(row for row in self.given[formula] if own[row] & levels and not own[row] & op.PERSON)
