"""Tables of people or of edges, from files and from memory, read a column at a time."""

from __future__ import annotations

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.language.grammar.vocabulary import MAX_EDGE_ENDS
from stochepi.language.people.ids import as_objects, numbered
from stochepi.language.values import Target, is_finite, is_number, shown

FILE_OPTIONS = ("encoding", "separator", "decimal", "dayfirst", "sheet", "missing", "header_row")
_TRUTHS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Table:
    """A column is typed only when it is used, so that the others may hold anything."""

    place: str
    names: tuple[str, ...]  # with no header, "1", "2", ...
    has_header: bool
    labels: Callable[[int], np.ndarray]  # a column as written
    values: Callable[[int], np.ndarray]  # as numbers or dates, if it holds them
    row_name: Callable[[int], str] = lambda row: f"row {row + 1}"
    missing: frozenset[str] = frozenset()  # what marks a missing value; only a file has such marks

    def error(self, row: int, problem: str) -> StochepiError:
        return StochepiError(f"{self.place}, {self.row_name(int(row))}: {problem}")

    def find(self, name: str) -> int | None:
        """The column of this name, or else the one that differs from it only in case or _ for a space."""
        if name in self.names:
            return self.names.index(name)
        found = [k for k, known in enumerate(self.names) if _folded(known) == _folded(name)]
        if len(found) > 1:
            names = listing(self.names[k] for k in found)
            raise StochepiError(f"{self.place}: {name!r} could be any of the columns {names}; rename one")
        return found[0] if found else None

    def require(self, name: Any, place: str) -> int:
        if not isinstance(name, str | int) or isinstance(name, bool):
            raise StochepiError(f"{place}: expected a column's name in quotes, found {shown(name)}")
        if (column := self.find(str(name))) is None:
            raise StochepiError(f"{place}: no column {name!r}; {suggestion(name, self.names)}")
        return column

    def is_numeric(self, column: int) -> bool:
        """Whether most of its first filled cells are numbers or dates."""
        cells = [str(cell).strip() for cell in self.labels(column)[:1000].tolist()]
        filled = [cell for cell in cells if cell not in ("", "None", "nan", "NaT", "<NA>", "NA")]
        return 2 * sum(cell.lstrip("+-.,")[:1].isdigit() and _is_figure(cell) for cell in filled) > len(
            filled
        )

    def numbers(self, column: int) -> np.ndarray:
        """Finite floats, with true and false as 1 and 0."""
        return self._finite(self.values(column), column)

    def times(self, column: int, target: Target) -> np.ndarray:
        """Numbers, or dates as the time since `start`."""
        values = self.values(column)
        if values.dtype.kind == "O" and len(values) and isinstance(values[0], datetime.date | np.datetime64):
            values = self._moments(values, column)
        if values.dtype.kind == "M":
            values = replace(target, place=f"{self.place}: column {self.names[column]!r}").times_of(values)
        return self._finite(values, column)

    def _moments(self, values: np.ndarray, column: int) -> np.ndarray:
        for row, value in enumerate(values):
            if not isinstance(value, datetime.date | np.datetime64) or value != value:
                raise self.error(row, f"column {self.names[column]!r} has {shown(value)}; give a date")
        # A time zone is dropped, as read_table drops it.
        local = [v.replace(tzinfo=None) if isinstance(v, datetime.datetime) else v for v in values]
        return np.array(local, dtype="datetime64[us]")

    def _finite(self, values: np.ndarray, column: int) -> np.ndarray:
        if values.dtype.kind in "biuf":
            numbers = values.astype(float, copy=False)
        else:
            numbers = np.array([_number(value) for value in values], dtype=float)
        if not (is_good := np.isfinite(numbers)).all():
            row = int(np.argmin(is_good))
            cell = self.labels(column)[row : row + 1]
            found = "no value" if numbered(cell)[0][0] < 0 else repr(str(cell[0])[:60])
            unquoted = ", without quotes" if isinstance(values[row], str) and _is_figure(values[row]) else ""
            raise self.error(
                row, f"column {self.names[column]!r} has {found}; give a finite number{unquoted}"
            )
        return numbers


def open_table(source: Any, entry: Mapping[str, Any], target: Target, *, id_columns: int) -> Table | None:
    """A file, a DataFrame, a dict of columns or a list of rows. None for anything else."""
    options = {option: entry[option] for option in FILE_OPTIONS if option in entry}
    if isinstance(source, str | os.PathLike):
        return _from_file(source, options, target, id_columns)
    if options:
        raise target.error(f"{next(iter(options))} is an option for files; leave it out")
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return _from_frame(source, target)
    if isinstance(source, Mapping):
        return from_columns(
            list(source), [column_of(v, f"column {k!r}", target) for k, v in source.items()], target
        )
    if isinstance(source, list | tuple) or (isinstance(source, np.ndarray) and source.ndim):
        return _from_rows(source, target, id_columns)
    return None


def from_columns(names: Sequence[Any] | None, columns: Sequence[np.ndarray], target: Target) -> Table:
    texts = tuple(str(name).strip() for name in names or range(1, len(columns) + 1))
    for text, column in zip(texts, columns, strict=True):
        if texts.count(text) > 1:
            raise target.error(f"several columns are called {text!r}; give each a name of its own")
        if len(column) != len(columns[0]):
            raise target.error(
                f"column {text!r} has {len(column):,} values, but {texts[0]!r} has {len(columns[0]):,}; "
                "give every row a value in each"
            )
    return Table(target.place, texts, names is not None, columns.__getitem__, columns.__getitem__)


def column_of(values: Any, what: str, target: Target) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()  # with None for what is masked
    if hasattr(values, "dt") and values.dtype.kind == "M":
        values = values.dt.tz_localize(None)
    if hasattr(values, "__array__") and np.ndim(values) == 1:
        return np.asarray(values)
    if not isinstance(values, list | tuple | range):
        raise target.error(f"{what} must be a list, not {shown(values)}")
    if isinstance(values, range):
        if values[MAX_EDGE_ENDS:]:
            raise target.error(f"{what} has over {MAX_EDGE_ENDS:,} values; use fewer")
        return np.arange(values.start, values.stop, values.step)
    kinds = set(map(type, values))
    is_plain = kinds == {float} or (kinds == {int} and min(values) >= -(2**63) and max(values) < 2**63)
    return np.array(values) if is_plain else as_objects(values)


def _from_file(source: Any, options: dict[str, Any], target: Target, id_columns: int) -> Table:
    from stochepi.formats.listings import read_listing

    def placed(read: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        try:
            return read(*arguments, **keywords)
        except StochepiError as error:
            raise target.error(str(error)) from None

    file = placed(read_listing, target.folder / source, id_columns, **options)
    return Table(
        f"{target.place}: {file.place}",
        file.names,
        file.has_header,
        file.labels,
        lambda column: placed(file.values, column),
        lambda row: f"line {file.lines[row]}",
        file.missing,
    )


def _from_frame(frame: Any, target: Target) -> Table:
    from stochepi.formats.tables.reading import with_index_as_columns

    frame = with_index_as_columns(frame)
    names = None if list(frame.columns) == list(range(frame.shape[1])) else list(frame.columns)
    table = from_columns(
        names, [column_of(column, "a column", target) for _, column in frame.items()], target
    )
    return replace(table, row_name=lambda row: f"row {row + 1} (index {frame.index[row]})")


def _from_rows(rows: Any, target: Target, id_columns: int) -> Table:
    if isinstance(rows, np.ndarray) and rows.dtype.names:
        return from_columns(rows.dtype.names, [rows[name] for name in rows.dtype.names], target)
    if isinstance(rows, np.ndarray) and rows.ndim == 2:
        rows = rows if isinstance(rows, np.ma.MaskedArray) else np.asarray(rows)
        return from_columns(None, [column_of(column, "a column", target) for column in rows.T], target)
    for k, row in enumerate(rows):
        if not isinstance(row, list | tuple) and getattr(row, "ndim", 0) != 1:
            raise target.error(f"row {k + 1} is {shown(row)}; give each row as a list")
        if len(row) != len(rows[0]):
            raise target.error(
                f"row {k + 1} has {len(row)} items, but row 1 has {len(rows[0])}; make them alike"
            )
    width = len(rows[0]) if len(rows) else id_columns
    return from_columns(None, [column_of([row[k] for row in rows], "", target) for k in range(width)], target)


def _folded(name: str) -> str:
    return " ".join(name.casefold().replace("_", " ").split())


def _is_figure(text: str) -> bool:
    """Whether it is written as numbers and dates are."""
    return any(map(str.isdigit, text)) and not text.strip("0123456789+-.,:/%eET \u00a0")


def _number(value: Any) -> float:
    if isinstance(value, str):
        return _TRUTHS.get(value.strip().casefold(), np.nan)
    return (
        float(value)
        if isinstance(value, bool | np.bool_) or (is_number(value) and is_finite(value))
        else np.nan
    )
