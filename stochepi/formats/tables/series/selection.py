"""Taking from an export the series that is wanted: some regions, some dates, and new cases."""

import datetime
import math
import unicodedata
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from stochepi.errors import StochepiError, StochepiWarning, suggestion
from stochepi.formats.tables.columns import column_named, folded
from stochepi.formats.tables.series.counts import Totals, counted, shown_time
from stochepi.formats.tables.series.periods import DAY, row_periods
from stochepi.formats.tables.series.time_column import times_of_rows

Bound = datetime.date | str | float | None
REMEMBERED = ("weeks", "months", "cumulative", "since")  # in `attrs`: what a fit cannot see in the columns


@dataclass(frozen=True)
class Selection:
    cumulative: Any
    first: Bound
    last: Bound
    count: str | None

    @property
    def is_given(self) -> bool:
        return any(option is not None for option in vars(self).values())


def rows_where(frame: pd.DataFrame, where: Mapping[str, Any], place: str) -> pd.DataFrame:
    """The rows that hold, in each column of `where`, its value or one of its list."""
    for key, wanted in where.items():
        column = frame[column_named(frame, key, "where", place)]
        present = column.drop_duplicates()
        values = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        if not values:
            raise StochepiError(f"where: the list for {key!r} is empty; give at least one value")
        frame = frame[column.isin(pd.concat([_matches(present, value, place) for value in values]))]
    return frame


def _matches(present: pd.Series, value: Any, place: str) -> pd.Series:
    if not pd.api.types.is_scalar(value):
        raise StochepiError(f"where: {value!r} is no value; give a label, a number, a date or a list of them")
    if pd.isna(value) or value == "":
        found = present[present.isna() | (present == "")]
    elif present.dtype.kind in "iufM":
        found = present[present == _as_time(value, is_dated=present.dtype.kind == "M")]
    elif (found := present[present == value]).empty or not str(value).isdecimal():
        found = present[present.map(_label, na_action="ignore") == _label(value)]
    if found.empty:
        known = [shown_time(v) if present.dtype.kind in "fM" else str(v) for v in present.dropna()]
        raise StochepiError(
            f"where: {place} has no row whose {present.name!r} is {value!r}; {suggestion(value, known)}"
        )
    return found


def _label(value: Any) -> str:
    """A label may be typed in several ways within one file, and the code 01 may be asked for as 1."""
    text = folded(unicodedata.normalize("NFKC", str(value))).rstrip(".")
    return text.lstrip("0") if text.isdecimal() else text


def _as_time(value: Any, *, is_dated: bool) -> Any:
    """A date or a finite number, which may come as text, or else None."""
    with suppress(TypeError, ValueError, OverflowError):
        if is_dated:
            return pd.Timestamp(datetime.datetime.fromisoformat(str(value))).tz_localize(None)
        if not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    return None


def selected(frame: pd.DataFrame, selection: Selection, time: Any, place: str) -> pd.DataFrame:
    """Differences are taken before the rows are cut, so that the first row that is kept is right."""
    names = _cumulative_columns(frame, selection, place)
    if selection.cumulative is not None:
        frame.attrs["cumulative"] = [*frame.attrs.get("cumulative", []), *names]
    if selection.count is not None:
        frame, selection = _counted(frame, selection, place)
        time = frame.columns[0]
    elif not names and selection.first is None and selection.last is None:
        return frame
    times = times_of_rows(frame, time)
    if lost := int(times.isna().sum()):
        message = (
            f"{place}: rows with no {times.name!r} are left out ({lost}); fill it in if they should count"
        )
        warnings.warn(message, StochepiWarning, stacklevel=3)
        frame, times = frame[times.notna()], times.dropna()
    kept = _within(times, selection, place)
    return _cut(frame, times, kept, names, place)


def _cumulative_columns(frame: pd.DataFrame, selection: Selection, place: str) -> list[Any]:
    names = [selection.cumulative] if isinstance(selection.cumulative, str) else selection.cumulative
    if names is not None and not isinstance(names, list | tuple):
        raise StochepiError(f'cumulative must be names of columns, as in ["cases"], not {names!r}')
    if names and selection.count is not None:
        raise StochepiError("count is for a row for each case, and cumulative for running totals; give one")
    return list(dict.fromkeys(column_named(frame, name, "cumulative", place) for name in names or ()))


def _counted(frame: pd.DataFrame, selection: Selection, place: str) -> tuple[pd.DataFrame, Selection]:
    name = column_named(frame, selection.count, "count", place)
    first, last = _bounds(frame[name], selection) if frame[name].dtype.kind != "O" else (None, None)
    table = counted(frame, name, first, last, place)
    table.attrs["cumulative"] = []
    first_case = table.iloc[int(table["count"].to_numpy().nonzero()[0][0]), 0]
    return table, replace(selection, first=str(first_case)) if first is None else selection


def _bounds(times: pd.Series, selection: Selection) -> list[Any]:
    is_dated, bounds = times.dtype.kind == "M", []
    for option, value in (("first", selection.first), ("last", selection.last)):
        bounds.append(None if value is None else _as_time(value, is_dated=is_dated))
        if value is not None and bounds[-1] is None:
            kind = "a date such as 2020-03-01" if is_dated else "a number"
            raise StochepiError(f"{option} must be {kind}, as in column {times.name!r}, not {value!r}")
    return bounds


def _within(times: pd.Series, selection: Selection, place: str) -> pd.Series:
    first, last = _bounds(times, selection)
    kept = times.notna() if first is None else times >= first
    if last is not None:
        is_whole_day = isinstance(last, pd.Timestamp) and last == last.normalize()
        kept &= times < last + DAY if is_whole_day else times <= last
    if len(times) and not kept.any():
        raise StochepiError(
            f"{place} has no row between first and last; its {times.name!r} runs from "
            f"{shown_time(times.min())} to {shown_time(times.max())}"
        )
    return kept


def _cut(
    frame: pd.DataFrame, times: pd.Series, kept: pd.Series, names: list[Any], place: str
) -> pd.DataFrame:
    table = frame[kept].copy()
    if names:
        periods = row_periods(frame, times.name) if times.name in frame else None
        totals = Totals(frame, times, periods, place)
        for name in names:
            table[name] = totals.differences(name, kept)
    if len(earlier := times[times < times[kept].min()]):
        table.attrs["since"] = [shown_time(earlier.max()), shown_time(times[kept].min())]
    return table.reset_index(drop=True)
