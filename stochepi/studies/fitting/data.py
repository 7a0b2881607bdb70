"""The user's table, in order of the model's time."""

import datetime
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, StochepiWarning, listing, suggestion
from stochepi.files import PathLike
from stochepi.formats.tables import find_column, read_table

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class Data:
    frame: pd.DataFrame  # the index counts the rows as they came, from 0
    time_column: str
    times: np.ndarray
    start: datetime.date | None

    def place(self, row: int) -> str:
        when = self.frame[self.time_column].iloc[row]
        shown = str(when).removesuffix(" 00:00:00") if isinstance(when, pd.Timestamp) else f"{when:g}"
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


def read_data(source: PathLike | pd.DataFrame, time: str | None, start: datetime.date | None) -> Data:
    frame = read_table(source).reset_index(drop=True)
    if frame.empty:
        raise StochepiError("the data have no rows; give a row for each time")
    name = _find_time_column(frame) if time is None else _column_named(frame, time, "time")
    if len(missing := np.flatnonzero(frame[name].isna())):
        raise StochepiError(f"data row {missing[0] + 1} has no {name}; fill it in, or remove the row")
    frame = frame.sort_values(name, kind="stable")
    if frame[name].dtype.kind == "m":
        frame[name] = frame[name] / _DAY
    if frame[name].dtype.kind == "M":
        start = start or _assumed_start(frame[name])
        times = ((frame[name] - pd.Timestamp(start)) / _DAY).to_numpy(dtype=float)
    elif frame[name].dtype.kind in "iuf":
        times = frame[name].to_numpy(dtype=float)
        start = _agreed_start(frame, name, start) if time is None else start or _implied_start(frame, name)
    else:
        raise StochepiError(f"time: column {name!r} holds neither numbers nor dates; name one that does")
    data = Data(frame, name, times, start)
    _check_times(data)
    return data


def _column_named(frame: pd.DataFrame, name: Any, purpose: str) -> str:
    found = find_column(frame, str(name))
    if found is None:
        hint = suggestion(name, map(str, frame.columns))
        raise StochepiError(f"{purpose}: the data have no column {name!r}; {hint}")
    return found


def _date_columns(frame: pd.DataFrame) -> list[str]:
    return [name for name, column in frame.items() if column.dtype.kind == "M"]


def _find_time_column(frame: pd.DataFrame) -> str:
    for usual in ("time", "day", "date"):
        if (name := find_column(frame, usual)) is not None and frame[name].dtype.kind in "iufmM":
            return name
    if len(dated := _date_columns(frame)) == 1:
        return dated[0]
    raise StochepiError(
        "the data have no column of numbers or dates called time, day or date; "
        f"give time, the name of one of {listing(frame.columns)}"
    )


def _assumed_start(dates: pd.Series) -> datetime.date:
    gap = dates.diff().median() if len(dates) > 1 else _DAY
    start = (dates.iloc[0] - gap).date()
    warnings.warn(
        f"the model has no start date, so time 0 is taken to be {start}, one interval before the first row; "
        "give start, or put it under [run] in the model",
        StochepiWarning,
        stacklevel=5,
    )
    return start


def _implied_start(frame: pd.DataFrame, name: str) -> datetime.date | None:
    """The date of time 0, if the table has dates too and the times count days."""
    if len(dated := _date_columns(frame)) != 1 or not (frame[name].abs() < 50_000).all():
        return None
    origins = (frame[dated[0]] - frame[name] * _DAY).dropna()
    is_single = len(origins) > 1 and (origins == origins.iloc[0].normalize()).all()
    return origins.iloc[0].date() if is_single else None


def _agreed_start(frame: pd.DataFrame, name: str, start: datetime.date | None) -> datetime.date | None:
    implied = _implied_start(frame, name)
    if start and implied and start != implied:
        raise StochepiError(
            f"column {name!r} counts days from {implied}, but the start is {start}; "
            f"give time={name!r} or time={_date_columns(frame)[0]!r} to say which to follow"
        )
    return start or implied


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
