"""The user's table, in order of the model's time."""

import datetime
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, StochepiWarning, suggestion
from stochepi.files import PathLike
from stochepi.formats.tables.reading import find_column, read_table
from stochepi.formats.tables.weeks import day_in_week
from stochepi.inference.observations.time_column import DAY, find_time_column, implied_start
from stochepi.language.reading import read_date

Start = datetime.date | float | None  # of the model: a date, or a time of the data's own


@dataclass(frozen=True, eq=False)
class Data:
    frame: pd.DataFrame  # the index counts the rows as they came, from 0
    time_column: str
    times: np.ndarray  # the model's
    start: datetime.date | None
    origin: float = 0.0  # the data's own time at the model's time 0
    periods: np.ndarray | None = None  # (row, begin and end), where each row stands for a week

    def taken(self, rows: np.ndarray, times: np.ndarray) -> "Data":
        return replace(self, frame=self.frame.iloc[rows], times=times, periods=None)

    def place(self, row: int) -> str:
        when = self.frame[self.time_column].iloc[row]
        shown = str(when).removesuffix(" 00:00:00") if isinstance(when, pd.Timestamp) else f"{when:.10g}"
        return f"data row {self.frame.index[row] + 1} ({self.time_column} {shown})"

    def numbers(self, name: str, purpose: str) -> np.ndarray:
        """A column, with NaN where a value is missing."""
        column = self.frame[_column_named(self.frame, name, purpose)]
        if column.isna().all():
            return np.full(len(column), np.nan)
        if column.dtype.kind not in "iufb":
            raise StochepiError(f"{purpose}: column {name!r} does not hold numbers; name one that does")
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if len(infinite := np.flatnonzero(np.isinf(values))):
            raise StochepiError(
                f"{self.place(infinite[0])}: {name!r} is infinite; correct it, or leave it empty"
            )
        return values


def read_start(start: Any) -> Start:
    """A date, or else a number, either of which may come as text."""
    try:
        return None if start is None else read_date(start, "start")
    except StochepiError as error:
        try:
            number = math.nan if isinstance(start, bool) else float(start)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number):
            raise StochepiError(f"{error}, or the data's time at which the model starts") from None
        return number


def read_data(
    source: PathLike | pd.DataFrame, time: str | None, start: Start, *, has_incidence: bool
) -> Data:
    frame = read_table(source).reset_index(drop=True)
    if frame.empty:
        raise StochepiError("the data have no rows; give a row for each time")
    date = start if isinstance(start, datetime.date) else None
    name = find_time_column(frame, date) if time is None else _column_named(frame, time, "time")
    if len(missing := np.flatnonzero(frame[name].isna())):
        raise StochepiError(f"data row {missing[0] + 1} has no {name}; fill it in, or remove the row")
    frame = frame.sort_values(name, kind="stable")
    if frame[name].dtype.kind == "m":
        frame[name] = frame[name] / DAY
    if frame[name].dtype.kind == "M":
        day = day_in_week(frame, name, source.attrs if isinstance(source, pd.DataFrame) else {})
        start = _assumed_start(frame[name], day if has_incidence else None) if start is None else start
        data = _dated(frame, name, start, day)
    elif frame[name].dtype.kind in "iuf":
        data = _numbered(frame, name, start, is_chosen=time is not None)
    else:
        raise StochepiError(f"time: column {name!r} holds neither numbers nor dates; name one that does")
    _check_times(data)
    return data


def _dated(frame: pd.DataFrame, name: str, start: datetime.date | float, day: int | None) -> Data:
    """If each row stands for a week, `day` is the day of it (0 to 6) that the dates give."""
    if isinstance(start, float | int):
        raise StochepiError(
            f"start is the number {start:g}, but column {name!r} holds dates; give a date such as "
            "2020-03-01, or give time, the name of a column of numbers"
        )
    times = ((frame[name] - pd.Timestamp(start)) / DAY).to_numpy(dtype=float)
    return Data(frame, name, times, start, periods=None if day is None else times[:, None] - day + [0, 7])


def _numbered(frame: pd.DataFrame, name: str, start: Start, *, is_chosen: bool) -> Data:
    times, implied = frame[name].to_numpy(dtype=float), implied_start(frame, name)
    if isinstance(start, float | int):
        has_date = implied is not None and start % 1 == 0 and abs(start) < 50_000
        date = implied + datetime.timedelta(start) if implied and has_date else None
        # Subtracting must not leave 2000.1 a hair away from 0.1.
        elapsed = times - start
        decimal = np.round(elapsed, 9)
        times = np.where(np.abs(decimal - elapsed) <= 1e-15 * abs(start), decimal, elapsed)
        return Data(frame, name, times, date, start)
    if start and implied and start != implied and not is_chosen:
        dates = next(other for other, column in frame.items() if column.dtype.kind == "M")
        raise StochepiError(
            f"column {name!r} counts days from {implied}, but the start is {start}; "
            f"give time={name!r} or time={dates!r} to say which to follow"
        )
    return Data(frame, name, times, start or implied)


def _column_named(frame: pd.DataFrame, name: Any, purpose: str) -> str:
    found = find_column(frame, str(name))
    if found is None:
        hint = suggestion(name, map(str, frame.columns))
        raise StochepiError(f"{purpose}: the data have no column {name!r}; {hint}")
    return found


def _assumed_start(dates: pd.Series, day: int | None) -> datetime.date:
    if day is None:
        gap, when = dates.diff().median() if len(dates) > 1 else DAY, "one interval before the first row"
    else:
        gap, when = day * DAY, "the first day of the first week"
    start = (dates.iloc[0] - gap).date()
    warnings.warn(
        f"the model has no start date, so time 0 is taken to be {start}, {when}; "
        "give start, or put it under [run] in the model",
        StochepiWarning,
        stacklevel=5,
    )
    return start


def _check_times(data: Data) -> None:
    if data.times[0] < 0:
        raise StochepiError(
            f"{data.place(0)} is before the model starts; give an earlier start, or leave out the early rows"
        )
    if np.isinf(data.times[-1]):
        raise StochepiError(f"{data.place(-1)} is at no finite time; correct it")
    if len(repeated := np.flatnonzero(np.diff(data.times) == 0)):
        raise StochepiError(
            f"{data.place(repeated[0] + 1)} repeats the time of row {data.frame.index[repeated[0]] + 1}; "
            "give one row for each time, with a column for each series or group"
        )
