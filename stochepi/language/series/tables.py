"""A series from a table: long, with a column for each group, or wide, with one for each label."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.language.ages.bands import band_positions
from stochepi.language.sources import TABLE_OPTIONS
from stochepi.language.values import Target, finite_number, is_number, label_text, shown

if TYPE_CHECKING:
    import pandas as pd

TABLE_KEYS = ("file", "column", "start", "totals", *TABLE_OPTIONS)
_TIME_NAMES = ("t", "time", "hour", "day", "week", "month", "year")
_MOST_LISTED = 1000
_FIRST_YEAR = 1000


def read_table_of_series(
    entry: Mapping[str, Any], target: Target, interpolate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the values as (time, *groups)."""
    frame = _opened(entry, target)
    when = frame.pop(_time_column(frame, entry, target))
    if when.isna().any():
        raise target.error(f"row {when.isna().argmax() + 1} of the data has no {when.name}; give it one")
    times = times_of(when.to_numpy(), target)
    if "start" in entry:
        if when.dtype.kind == "M":
            raise target.error("start is for a column of numbers; dates count from start under [run]")
        times = times - finite_number(entry["start"], f"{target.place}: start")
    elif target.unit == "year" and when.dtype.kind != "M" and len(times) and times.min() >= _FIRST_YEAR:
        raise target.error(
            f"column {when.name!r} seems to hold calendar years, but a run begins at t=0; "
            f"say which year that is, as in start = {times.min():g}, or add start = 0 to use them as they are"
        )
    times, labels, values = _long_form(frame, times, entry, target)
    knots, series = np.unique(times), {}
    for own, rows in _rows_by_label(labels, len(times)).items():
        series[own] = _filled(knots, times[rows], values[rows], own, target, interpolate)
    return knots, _in_cells(series, target)


def times_of(moments: Any, target: Target) -> np.ndarray:
    """Numbers as they are, and dates in the model's unit of time."""
    given = np.asarray(moments)
    if given.dtype.kind in "iuf" and np.isfinite(given).all():
        return given.astype(float)
    if given.dtype.kind in "OU" and all(map(is_number, given)):
        return np.array([finite_number(own, target.place) for own in given])
    try:
        if given.dtype.kind != "M" and not all(
            isinstance(x, datetime.date) or str(x).count("-") == 2 for x in given
        ):
            raise ValueError
        dates = given.astype("datetime64[s]")
    except ValueError:
        raise target.error("the times must all be numbers, or all be dates such as 2020-03-01") from None
    return target.times_of(dates)


def _opened(entry: Mapping[str, Any], target: Target) -> pd.DataFrame:
    from stochepi.formats.tables.reading import read_table

    source = entry["file"]
    if isinstance(source, str | os.PathLike):
        source = target.folder / source
    elif hasattr(source, "reset_index"):
        has_index = any(source.index.names) or source.index.dtype.kind == "M" or source.ndim == 1
        source = source.reset_index(drop=not has_index)
    else:
        raise target.error(f"file is a name in quotes or a DataFrame, not {shown(source)}")
    options = {option: entry[option] for option in (*TABLE_OPTIONS, "totals") if option in entry}
    try:
        return read_table(source, **options)
    except StochepiError as error:
        raise target.error(str(error)) from None


def _named(frame: pd.DataFrame, name: Any, target: Target) -> Any:
    from stochepi.formats.tables.reading import find_column

    if (found := find_column(frame, str(name))) is None:
        raise target.error(f"no column {name!r}; {suggestion(name, map(str, frame.columns))}")
    return found


def _time_column(frame: pd.DataFrame, entry: Mapping[str, Any], target: Target) -> Any:
    if "time" in entry:
        return _named(frame, entry["time"], target)
    dated = [name for name in frame if frame[name].dtype.kind == "M"]
    named = [
        name for name in frame if str(name).casefold() in _TIME_NAMES and frame[name].dtype.kind in "iuf"
    ]
    found = dated if dated and (target.start or not named) else named or ["index"] * ("index" in frame)
    if len(found) != 1:
        raise target.error(
            f'which column has the times? Add time = "...", one of {listing(found or map(str, frame))}'
        )
    unit = str(found[0]).casefold()
    own = target.unit or ("day" if target.start else unit)  # a model with a calendar counts days
    if not dated and unit in _TIME_NAMES[2:] and unit != own:
        raise target.error(
            f"column {found[0]!r} seems to count {unit}s, but the model counts {own}s; give dates, "
            f'or add time = "{found[0]}" if its numbers are the model\'s time'
        )
    return found[0]


def _long_form(
    frame: pd.DataFrame, times: np.ndarray, entry: Mapping[str, Any], target: Target
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """A time, a label for each group and a value, for each line."""
    from stochepi.formats.tables.reading import find_column

    column = _named(frame, entry["column"], target) if "column" in entry else None
    texts = [name for name in frame if frame[name].dtype.kind not in "iufM" and name != column]
    by_name = [find_column(frame, group) for group in target.dimensions]
    others = [name for name in texts if name not in by_name]
    if len(others) == by_name.count(None):
        by_name = [others.pop(0) if name is None else name for name in by_name]
    numbers = [name for name in frame if frame[name].dtype.kind in "iuf" and name not in by_name]
    labels = [None if name is None else frame[name].to_numpy() for name in by_name]
    if by_name.count(None) == 1 and column is None:
        headers = [name for name in numbers if str(name).casefold() not in _TIME_NAMES]
        values = np.concatenate([_numbers(frame[name], target) for name in headers] or [np.zeros(0)])
        wide = [
            np.repeat(np.array(headers, object), len(frame)) if own is None else np.tile(own, len(headers))
            for own in labels
        ]
        return np.tile(times, len(headers)), wide, values
    if None in by_name:
        group = target.dimensions[by_name.index(None)]
        raise target.error(
            f"no column holds the labels of {group!r}; name one so, or give a column for each label"
        )
    numbers = [name for name in numbers if str(name).casefold() not in _TIME_NAMES]
    if column is None and len(numbers) != 1:
        raise target.error(
            f'the values are in which column? Add column = "...", one of {listing(map(str, frame))}'
        )
    return times, labels, _numbers(frame[numbers[0] if column is None else column], target)  # type: ignore[return-value]


def _numbers(column: pd.Series, target: Target) -> np.ndarray:
    if column.dtype.kind not in "iuf" or np.isinf(values := column.to_numpy(float)).any():
        raise target.error(f"column {column.name!r} must hold finite numbers")
    return values


def _rows_by_label(labels: list[np.ndarray], count: int) -> dict[tuple[str, ...], np.ndarray]:
    import pandas as pd

    if not labels:
        return {(): np.arange(count)}
    found = (
        pd.DataFrame(dict(enumerate(labels)))
        .groupby(list(range(len(labels))), sort=False, dropna=False)
        .indices
    )
    return {tuple(map(label_text, key if len(labels) > 1 else [key])): rows for key, rows in found.items()}


def _filled(
    knots: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    labels: tuple[str, ...],
    target: Target,
    interpolate: bool,
) -> np.ndarray:
    """At all the table's times. A missing value is a row that is not there."""
    known, whose = ~np.isnan(values), f" for {', '.join(labels)}" if labels else ""
    order = np.argsort(times[known], kind="stable")
    times, values = times[known][order], values[known][order]
    if not len(times):
        raise target.error(f"there is no value{whose}; give at least one")
    if len(repeated := times[1:][np.diff(times) == 0]):
        raise target.error(
            f"there is more than one value{whose} at t={repeated[0]:g}; "
            "choose rows with where = { column = value }, or give the series a group for them"
        )
    return (
        np.interp(knots, times, values)
        if interpolate
        else values[(np.searchsorted(times, knots, "right") - 1).clip(0)]
    )


def _in_cells(series: dict[tuple[str, ...], np.ndarray], target: Target) -> np.ndarray:
    """Finer age bands add up to the model's."""
    if not series:
        raise target.error("the table has no values; check its columns")
    is_given, positions = target.zeros(bool), []
    for axis, labels in enumerate(zip(*series, strict=True)):
        distinct, own = list(dict.fromkeys(labels)), target.groups[target.dimensions[axis]]
        bands = (
            band_positions(distinct, own, target.place) if (target.found(axis, distinct) < 0).any() else None
        )
        found = dict(zip(distinct, target.positions(axis, distinct) if bands is None else bands, strict=True))
        positions.append([found[label] for label in labels])
    is_given[tuple(positions)] = True
    if not is_given.all():
        missing = target.labels_at(np.flatnonzero(~is_given)[:_MOST_LISTED])
        raise target.error(f"there is no value for {listing(missing)}; give each group one, if only 0")
    values = np.zeros((is_given.size, len(next(iter(series.values())))))
    np.add.at(
        values, np.ravel_multi_index(positions, target.shape) if positions else [0], list(series.values())
    )
    return np.ascontiguousarray(values.T).reshape(-1, *target.shape)
