"""The table under `people`: an id for each person, then columns for groups, traits and cliques."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.language.entries import require_keys
from stochepi.language.people.ids import as_objects, numbered, texts_of
from stochepi.language.people.tables import FILE_OPTIONS, Table, open_table
from stochepi.language.values import Target, frozen, shown


class Roster:
    """Only the columns that the model uses are kept, so that names and addresses reach no saved result."""

    def __init__(self, entry: Any, target: Target) -> None:
        self._table = None if entry is None else _open(entry, target)
        self.ids = _ids(self._table) if self._table else np.zeros(0, object)
        self.columns: dict[str, np.ndarray] = {}
        self._kept_as: dict[int, str] = {}
        for group in target.groups:
            if self._table and (column := self._table.find(group)):
                self._kept_as[column] = group
                self.columns[group] = frozen(texts_of(self._table.labels(column)))

    def keep(self, name: Any, place: str, *, as_numbers: bool) -> str:
        """The key in `columns` of the column that an entry names."""
        if not self._table:
            raise StochepiError(f'{place}: a column needs a table of people; add people = {{ file = "..." }}')
        column = self._table.require(name, place)
        key = self._kept_as.setdefault(column, self._table.names[column])
        if as_numbers:
            self.columns[key] = frozen(self._table.numbers(column).copy())
        elif key not in self.columns:
            codes, texts = numbered(self._table.labels(column))
            kept = ["" if text.casefold() in self._table.missing else text for text in texts]
            self.columns[key] = frozen(as_objects([*kept, ""])[codes])
        return key


def _open(entry: Any, target: Target) -> Table:
    options: Mapping[str, Any] = {}
    if isinstance(entry, Mapping) and any(isinstance(value, str | os.PathLike) for value in entry.values()):
        require_keys(entry, ("file", *FILE_OPTIONS), target.place)
        entry, options = entry.get("file"), entry
    is_rows = isinstance(entry, list | tuple | np.ndarray)
    table = None if is_rows else open_table(entry, options, target, id_columns=1)
    if table is None:
        raise target.error(
            f'expected {{ file = "people.csv" }}, a DataFrame or a table of columns, found {shown(entry)}'
        )
    return table


def _ids(table: Table) -> np.ndarray:
    if table.find("id") and "id" not in table.names[0].casefold():
        raise StochepiError(f"{table.place}: ids are read from the first column; move the column 'id' there")
    codes, ids = numbered(table.labels(0) if table.names else np.zeros(0))
    if not len(codes):
        raise StochepiError(f"{table.place} lists nobody; give a row for each person, with an id first")
    if len(ids) < len(codes):
        row = int(np.argmax(codes != np.arange(len(codes))))
        problem = "the id is empty"
        if codes[row] >= 0:
            problem = f"the id {ids[codes[row]]!r} is also that of {table.row_name(int(codes[row]))}"
        raise table.error(
            row, f"{problem}; the first column ({table.names[0]!r}) needs a different id in each row"
        )
    return frozen(ids)
