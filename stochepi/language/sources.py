"""Values that a model takes from tables: `{ file = ... }` and `{ edges = ... }`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.language.declarations import Cells, Edges
from stochepi.language.grammar.syntax import Expression
from stochepi.language.values import Target, aligned, read_value

if TYPE_CHECKING:
    import pandas as pd

TABLE_OPTIONS = ("encoding", "separator", "decimal", "dayfirst", "sheet", "missing", "header_row", "weeks")
SOURCE_KEYS = ("file", "edges", "column", "totals", *TABLE_OPTIONS)


def read_file_value(entry: Mapping[str, Any], target: Target) -> Expression | Cells | Edges:
    """A list (one column), a labelled matrix, or rows of labels with a value."""
    count = len(target.dimensions)
    if not count:
        return read_value(_days(_column(_open(entry, "file", target, 0), entry, target), target), target)
    frame = _open(entry, "file", target, 1)
    if count == 2 and "column" not in entry and _is_matrix(frame, target):
        return read_value(_matrix(frame, entry, target), target)
    frame = _open(entry, "file", target, count) if count > 1 else frame
    return _long_form(frame, entry, target, sparse=False)


def read_edges(entry: Mapping[str, Any], target: Target) -> Cells | Edges:
    edges, count = entry["edges"], len(target.dimensions)
    if not count:
        raise target.error('edges need groups in the key, as in "m[town, town]"')
    if isinstance(edges, str | os.PathLike):
        return _long_form(_open(entry, "edges", target, count), entry, target, sparse=True)
    if hasattr(edges, "columns"):
        return _long_form(edges, entry, target, sparse=True)
    if not isinstance(edges, list | tuple | np.ndarray) or not all(
        isinstance(row, list | tuple | np.ndarray) and len(row) == count + 1 for row in edges
    ):
        raise target.error(f"edges are a file name, or rows of {count} labels and a value")
    numbers = np.fromiter((row[count] for row in edges), dtype=object, count=len(edges))
    return aligned([[row[axis] for row in edges] for axis in range(count)], numbers, target, sparse=True)


def read_labels(entry: Mapping[str, Any], target: Target) -> list[Any]:
    """A group's labels: those of a file's first (or named) column, in order of appearance."""
    frame = _open(entry, "file", target, 1)
    name = _column(frame, entry, target).name if "column" in entry else frame.columns[0]
    if frame[name].dtype.kind == "O":
        frame = _without_totals(frame, {name: None}, entry, target)
    return list(dict.fromkeys(frame[name]))


def _open(entry: Mapping[str, Any], key: str, target: Target, labels: int) -> pd.DataFrame:
    from stochepi.formats.tables.reading import read_table

    if not isinstance(entry[key], str | os.PathLike):
        raise target.error(f"{key} must be a file name in quotes")
    options = {option: entry[option] for option in TABLE_OPTIONS if option in entry}
    totals = [] if labels else entry.get("totals")  # with labels, they are told from the groups afterwards
    try:
        return read_table(target.folder / entry[key], labels=labels, totals=totals, **options)
    except StochepiError as error:
        raise target.error(str(error)) from None


def _without_totals(
    frame: pd.DataFrame, groups: dict[Any, Any], entry: Mapping[str, Any], target: Target
) -> pd.DataFrame:
    from stochepi.formats.tables.reading import without_group_totals

    source = entry.get("file", entry.get("edges"))
    if not isinstance(source, str | os.PathLike):
        return frame
    try:
        return without_group_totals(frame, groups, str(target.folder / source), entry.get("totals"))
    except StochepiError as error:
        raise target.error(str(error)) from None


def _matrix(frame: pd.DataFrame, entry: Mapping[str, Any], target: Target) -> pd.DataFrame:
    corner = frame.columns[0]
    _require_numbers(frame.iloc[:, 1:], target)
    down, across = (target.groups[group] for group in target.dimensions)
    matrix = frame.set_index(corner).rename_axis(None)
    turned = matrix.T.reset_index(drop=True)
    turned[-1] = [str(name) for name in matrix.columns]  # under a name that no label has
    rows = _without_totals(frame, {corner: down}, entry, target).index
    columns = _without_totals(turned, {-1: across}, entry, target).index
    return matrix.iloc[rows, columns]


def _is_matrix(frame: pd.DataFrame, target: Target) -> bool:
    labels = {label.casefold() for label in target.groups[target.dimensions[1]]}
    return frame.shape[1] != 3 or any(str(name).casefold() in labels for name in frame.columns[1:])


def _column(frame: pd.DataFrame, entry: Mapping[str, Any], target: Target) -> pd.Series:
    from stochepi.formats.tables.reading import find_column

    headers = [str(name) for name in frame.columns]
    if "column" not in entry:
        if len(headers) != 1:
            raise target.error(
                f'the values are in which column? Add column = "...", one of {listing(headers)}'
            )
        return frame.iloc[:, 0]
    name = find_column(frame, str(entry["column"]))
    if name is None:
        raise target.error(f"no column {entry['column']!r}; {suggestion(entry['column'], headers)}")
    return frame[name]


def _long_form(
    frame: pd.DataFrame, entry: Mapping[str, Any], target: Target, *, sparse: bool
) -> Cells | Edges:
    count = len(target.dimensions)
    if frame.shape[1] <= count:
        raise target.error(
            f"expected a column of labels for each of {listing(target.dimensions)}, then values"
        )
    headers = [str(name).casefold() for name in frame.columns[:count]]
    wanted = [group.casefold() for group in target.dimensions]
    by_header = len(set(headers)) == count and set(headers) == set(wanted)
    axes = [headers.index(group) for group in wanted] if by_header else range(count)
    groups = {frame.columns[k]: target.groups[g] for k, g in zip(axes, target.dimensions, strict=True)}
    frame = _without_totals(frame, groups, entry, target)
    values = _column(frame.iloc[:, count:], entry, target)
    _require_numbers(values.to_frame(), target)
    return aligned([frame.iloc[:, axis] for axis in axes], values.to_numpy(), target, sparse=sparse)


def _require_numbers(frame: pd.DataFrame, target: Target) -> None:
    """Text in a table is never taken for an expression."""
    import pandas as pd

    for name, column in frame.items():
        if column.dtype.kind not in "iuf":
            stray = column[pd.to_numeric(column, errors="coerce").isna()]
            found = listing(stray if len(stray) else column, most=3)
            raise target.error(f"column {name!r} must hold numbers, but has {found}")


def _days(column: pd.Series, target: Target) -> np.ndarray:
    if column.dtype.kind != "M":
        _require_numbers(column.to_frame(), target)
        return column.to_numpy()
    if target.start is None:
        raise target.error(
            f"column {column.name!r} holds dates; give the date of time 0 as start under [run]"
        )
    return (column.to_numpy() - np.datetime64(target.start)) / np.timedelta64(1, "D")
