"""Values that a model takes from tables: `{ file = ... }` and `{ edges = ... }`."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.language.ages.bands import band_of
from stochepi.language.declarations import Cells, Edges
from stochepi.language.entries import require_keys
from stochepi.language.grammar.syntax import Expression
from stochepi.language.tabular.label_columns import (
    are_bands,
    group_column,
    has_labels,
    is_text,
    label_columns,
)
from stochepi.language.tabular.unlabelled import with_labels
from stochepi.language.values import Target, aligned, aligned_or_merged, is_number, label_text, read_value

if TYPE_CHECKING:
    import pandas as pd

TABLE_OPTIONS = (
    *("encoding", "separator", "decimal", "dayfirst", "sheet", "missing", "header_row", "weeks"),
    *("where", "cumulative", "first", "last", "count", "time"),
)
SOURCE_KEYS = ("file", "edges", "column", "totals", "weights", *TABLE_OPTIONS)
_EVERY_COLUMN = 10**6


def read_file_value(entry: Mapping[str, Any], target: Target) -> Expression | Cells | Edges:
    """A list (one column), numbers by position, a labelled matrix, or rows of labels with a value."""
    count, target = len(target.dimensions), weighted(entry, target)
    if not count:
        return read_value(_days(_column(_open(entry, "file", target, 0), entry, target), target), target)
    frame = _first_look(entry, "file", target, 1)
    if count <= 2 and "column" not in entry:
        if (labelled := _by_position(frame, entry, target)) is not None:
            return read_value(labelled, target)
        if count == 2 and _is_matrix(frame, target):
            return read_value(_matrix(_labels_first(frame, entry, "file", target, 1), entry, target), target)
    frame = _first_look(entry, "file", target, count) if count > 1 else frame
    return _long_form(_labels_first(frame, entry, "file", target, count), entry, target, sparse=False)


def weighted(entry: Mapping[str, Any], target: Target) -> Target:
    """The target, with the entry's `weights` for merging age bands."""
    if (weights := _weights_entry(entry)) is None or weights is False:
        return replace(target, weights=weights)
    if isinstance(weights, bool) or is_number(weights):
        raise target.error('weights must be a file of people, as in weights = "population.csv", or false')

    def people(group: str, bands: tuple[str, ...]) -> np.ndarray:
        own = Target(f"{target.place}: weights", (group,), {group: bands}, target.folder)
        is_file = _is_file(weights)
        value = read_file_value(weights, own) if is_file else read_value(weights, replace(own, weights=False))
        if not isinstance(value, Cells) or value.expressions:
            raise own.error("give a number of people for each band")
        return value.numbers

    if _is_file(weights):
        require_keys(weights, [key for key in SOURCE_KEYS if key not in ("edges", "weights")], target.place)
        weights = {**weights, "weights": False}
    return replace(target, weights=people)


def _weights_entry(entry: Mapping[str, Any]) -> Any:
    weights = entry.get("weights")
    return {"file": weights} if isinstance(weights, str | os.PathLike) else weights


def _is_file(entry: object) -> bool:
    return isinstance(entry, Mapping) and "file" in entry


def read_edges(entry: Mapping[str, Any], target: Target) -> Cells | Edges:
    edges, count, target = entry["edges"], len(target.dimensions), weighted(entry, target)
    if not count:
        raise target.error('edges need groups in the key, as in "m[town, town]"')
    if isinstance(edges, str | os.PathLike):
        edges = _first_look(entry, "edges", target, count)
    if hasattr(edges, "columns"):
        return _long_form(_labels_first(edges, entry, "edges", target, count), entry, target, sparse=True)
    if not isinstance(edges, list | tuple | np.ndarray) or not all(
        isinstance(row, list | tuple | np.ndarray) and len(row) == count + 1 for row in edges
    ):
        raise target.error(f"edges are a file name, or rows of {count} labels and a value")
    numbers = np.fromiter((row[count] for row in edges), dtype=object, count=len(edges))
    return aligned([[row[axis] for row in edges] for axis in range(count)], numbers, target, sparse=True)


def read_labels(entry: Mapping[str, Any], target: Target, group: str = "") -> list[Any]:
    """A group's labels, from one column of a file, in order of appearance."""
    frame = _first_look(entry, "file", target, 1)
    if "column" in entry:
        name = _column(frame, entry, target).name
    else:
        name = group_column(frame, group, starts_with_numbers=_starts_with_numbers(frame))
        frame = frame if name == frame.columns[0] else _open(entry, "file", target, [name])
    if is_text(frame[name]):
        frame = _without_totals(_without_notes(frame, name, None), {name: None}, entry, target)
    return list(dict.fromkeys(frame[name]))


def _first_look(entry: Mapping[str, Any], key: str, target: Target, labels: int) -> pd.DataFrame:
    """With labels on the left. Those that stand further right, such as 1, 2, 3+, may pass for bad numbers."""
    try:
        return _open(entry, key, target, labels)
    except StochepiError:
        with suppress(StochepiError):
            texts = _open(entry, key, target, _EVERY_COLUMN)
            if mixed := [n for n in texts.columns[labels:] if n in target.dimensions or are_bands(texts[n])]:
                return _open(entry, key, target, [*texts.columns[:labels], *mixed])
        raise


def _labels_first(
    frame: pd.DataFrame, entry: Mapping[str, Any], key: str, target: Target, count: int
) -> pd.DataFrame:
    """The table with the labels of its first `count` dimensions on the left, as they are written."""
    values = _column(frame, entry, target).name if "column" in entry else None
    names = label_columns(frame, target, count, values)
    if names == list(frame.columns[:count]):
        return frame
    if set(names) != set(frame.columns[:count]) and isinstance(entry[key], str | os.PathLike):
        frame = _open(entry, key, target, names)
    return frame[[*names, *frame.columns.drop(names)]]


def _starts_with_numbers(frame: pd.DataFrame) -> bool:
    from stochepi.formats.tables import numerals

    return len(frame) > 0 and all(map(numerals.is_number, frame.iloc[:, 0]))


def _by_position(frame: pd.DataFrame, entry: Mapping[str, Any], target: Target) -> pd.DataFrame | None:
    if any(is_text(column) for _, column in frame.iloc[:, 1:].items()):
        return None
    if (
        entry.get("totals")
        or (target.found(0, frame.iloc[:, 0]) >= 0).all()
        or not _starts_with_numbers(frame)
    ):
        return None
    frame, weights = _open({**entry, "totals": []}, "file", target, 0), _weights_entry(entry)
    if any(column.dtype.kind not in "iuf" for _, column in frame.items()):
        return None
    if _is_file(weights):
        source = {key: value for key, value in weights.items() if key != "column"}
        return with_labels(frame, target, read_labels(source, target, target.dimensions[0]))
    return with_labels(frame, target, [*map(str, weights.keys())] if hasattr(weights, "keys") else [])


def _without_notes(frame: pd.DataFrame, name: Any, known: Collection[str] | None) -> pd.DataFrame:
    """Last rows with nothing but a text that can be no label are notes, in whatever language."""
    others = frame.drop(columns=name)
    is_bare = (others.isna() | others.eq("")).all(axis=1).to_numpy()
    end = len(frame) - int(np.argmin(np.append(is_bare[::-1], False)))
    if end in (0, len(frame)) or (known is None and not are_bands(frame[name].iloc[:end])):
        return frame
    folded = {label.casefold() for label in known or ()}
    texts = map(label_text, frame[name].iloc[end:])
    return frame if any(text.casefold() in folded or band_of(text) for text in texts) else frame.iloc[:end]


def _open(entry: Mapping[str, Any], key: str, target: Target, labels: int | list[Any]) -> pd.DataFrame:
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
    corner, *names = frame.columns
    down, across = (target.groups[group] for group in target.dimensions)
    asides = [name for name in names if is_text(frame[name]) and not has_labels([name], target, 1)]
    frame = _without_notes(frame, corner, down).drop(columns=asides)
    _require_numbers(frame.iloc[:, 1:], target)
    matrix = frame.set_index(corner).rename_axis(None)
    turned = matrix.T.reset_index(drop=True)
    turned[-1] = [str(name) for name in matrix.columns]  # under a name that no label has
    rows = _without_totals(frame, {corner: down}, entry, target).index
    columns = _without_totals(turned, {-1: across}, entry, target).index
    return matrix.iloc[rows, columns]


def _is_matrix(frame: pd.DataFrame, target: Target) -> bool:
    is_long = any(is_text(frame[name]) or name in target.dimensions for name in frame.columns[1:])
    return has_labels(frame.columns[1:], target, 1) or (frame.shape[1] != 3 and not is_long)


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
    names = frame.columns[:count]
    groups = {name: target.groups[group] for name, group in zip(names, target.dimensions, strict=True)}
    frame = _without_totals(_without_notes(frame, names[0], groups[names[0]]), groups, entry, target)
    rest = frame.iloc[:, count:]
    if "column" not in entry and (numeric := rest.select_dtypes("number")).shape[1] == 1:
        rest = numeric
    values = _column(rest, entry, target)
    _require_numbers(values.to_frame(), target)
    columns = [frame.iloc[:, axis] for axis in range(count)]
    return aligned_or_merged(columns, values.to_numpy(), target, sparse=sparse)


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
    return target.times_of(column.to_numpy())
