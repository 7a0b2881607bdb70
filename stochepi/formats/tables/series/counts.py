"""New cases in each row, from running totals or from a list of cases."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.formats.tables.cells import check_size
from stochepi.formats.tables.series.periods import DAY, Periods, row_periods


def shown_time(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00") if isinstance(time, pd.Timestamp) else f"{time:.10g}"


def series_keys(frame: pd.DataFrame, times: pd.Series) -> list[Any] | None:
    """The fewest columns of labels that tell apart the rows of one time, or None if there are none such."""

    def suffice(keys: list[Any]) -> bool:
        return not pd.concat([times, frame[keys]], axis=1, ignore_index=True).duplicated().any()

    if times.is_unique:
        return []
    keys = [name for name, column in frame.items() if column.dtype.kind == "O"]
    if not suffice(keys):
        return None
    for name in sorted(keys, key=lambda name: frame[name].nunique())[::-1]:
        if suffice(fewer := [key for key in keys if key != name]):
            keys = fewer
    are_ids = times.nunique() > 1 and not frame.duplicated(keys).any()
    return None if are_ids else keys


class Totals:
    """The running totals of one series or several, whose rows may come in any order."""

    def __init__(self, frame: pd.DataFrame, times: pd.Series, periods: Periods | None, place: str) -> None:
        keys = series_keys(frame, times)
        if keys is None:
            raise StochepiError(
                f"{place} has several rows for {shown_time(times[times.duplicated()].iloc[0])}, so "
                "cumulative cannot tell which follows which; give where to choose one series, or labels to "
                "name the column of codes that tells them apart"
            )
        self._frame, self._times, self._keys, self._place = frame, times, keys, place
        self._order = times.sort_values(kind="stable").index
        self._series = frame.groupby(keys, dropna=False).ngroup() if keys else pd.Series(0, frame.index)
        self._follows_gap = periods is not None and periods.begins > self._before(periods.ends)

    def _before(self, values: pd.Series) -> pd.Series:
        return values.loc[self._order].groupby(self._series).shift().loc[values.index]

    def differences(self, name: Any, kept: pd.Series) -> pd.Series:
        """What each row adds, in the rows that are `kept`."""
        totals = self._frame[name]
        if totals.dtype.kind not in "iuf":
            raise StochepiError(f"cumulative: column {name!r} does not hold numbers; name one that does")
        known = self._before(totals.loc[self._order].groupby(self._series).ffill()).loc[totals.index]
        is_shared = totals.notna() & known.notna() & (self._before(totals).isna() | self._follows_gap)
        is_shared &= totals != known
        new = (totals - known.fillna(0)).mask(is_shared)[kept]
        falls = "a correction, which leaves a negative count that a fit takes as missing"
        self._warn(name, known, (new < 0) & known[kept].notna(), "falls", falls)
        self._warn(
            name, known, is_shared[kept], "goes", "after a gap, so this row's own share is left missing"
        )
        return new if new.hasnans else new.astype(np.int64 if totals.dtype.kind in "iu" else float)

    def _warn(self, name: Any, known: pd.Series, where: pd.Series, verb: str, meaning: str) -> None:
        if not where.any():
            return
        row, more = self._times.loc[where.index[where]].idxmin(), int(where.sum()) - 1
        series = "".join(f" of {self._frame.at[row, key]}" for key in self._keys)
        warnings.warn(
            f"{self._place}: the cumulative {name!r}{series} {verb} from {known[row]:.10g} to "
            f"{self._frame.at[row, name]:.10g} at {shown_time(self._times[row])}: {meaning}"
            + (f"; likewise in {more} more rows" if more else ""),
            StochepiWarning,
            stacklevel=6,
        )


def counted(frame: pd.DataFrame, name: Any, first: Any, last: Any, place: str) -> pd.DataFrame:
    """A row for each day, or each week or month if those are what the cases have. A day with no case has 0,
    as far as `first` and `last` if they are given."""
    cases = frame[frame[name].notna()]
    times, is_dated = cases[name], frame[name].dtype.kind == "M"
    if times.empty or not (is_dated or (times.dtype.kind in "iuf" and (times % 1 == 0).all())):
        raise StochepiError(f"count: column {name!r} holds no dates or whole days; name one that does")
    if lost := len(frame) - len(cases):
        message = f"{place}: {lost} undated {'case has' if lost == 1 else 'cases have'} no {name!r}"
        warnings.warn(f"{message}, and cannot be counted; fill that in", StochepiWarning, stacklevel=5)
    periods = row_periods(cases, name)
    kind = periods.kind if periods and periods.kind != "span" else "day"
    if is_dated:
        times = periods.begins if periods and kind != "day" else times.dt.normalize()
    step: Any = {"day": DAY, "week": 7 * DAY, "month": pd.DateOffset(months=1)}[kind] if is_dated else 1
    grid = _grid(times, step, first, last, place)
    counts = times.value_counts().reindex(grid, fill_value=0).to_numpy()
    table = pd.DataFrame({"date" if is_dated else "time": grid, "count": counts})
    table.attrs = {} if kind == "day" else {f"{kind}s": [str(grid[0]), str(grid[-1])]}
    return table


def _grid(times: pd.Series, step: Any, first: Any, last: Any, place: str) -> pd.Index:
    """With one step before `first`, which tells where the first row that is kept begins."""
    low, high = times.min(), times.max() if last is None else max(times.max(), last)
    begin = low if first is None else min(low, first)
    if times.dtype.kind != "M":
        check_size(int(high - begin), 2, place)
        return pd.Index(np.arange(int(begin) - 1, int(high) + 1))
    earlier = pd.date_range(low, begin - step, freq=-step, unit="us")[::-1]
    return earlier.union(pd.date_range(low, high, freq=step, unit="us"))
