"""Which column of a table tells the time, where several might."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, listing
from stochepi.formats.tables.columns import column_named, find_column
from stochepi.formats.tables.series.months import MONTH_NAME, month_starts, numbers_named
from stochepi.formats.tables.series.periods import DAY, span_columns
from stochepi.formats.tables.weeks import YEAR_NAME, add_week_dates, is_iso_notation, plain_name

_DATE_NAME = re.compile("dat[aeou]|fecha")
_UNITS = np.array([1 / 86400, 1 / 1440, 1 / 24, 7, 14, 30.4, 91.3, 365.25])  # of time, in days
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")


def find_time_column(frame: pd.DataFrame, start: datetime.date | None) -> str:
    """The first of `time` and `day` that counts the time, or else the dates, which it may complete."""
    _decode_dates(frame)
    usual = (find_column(frame, name) for name in ("time", "day", "date"))
    counts = [name for name in usual if name is not None and frame[name].dtype.kind in "iufmM"]
    dated = _date_columns(frame)
    for name in counts:
        if frame[name].dtype.kind == "M":
            return _with_clock(frame, name)
        if not dated:
            return _or_its_dates(frame, name, start)
        if _counts_time(frame, name, dated, start):
            return name
    if len(dated) == 1:
        return _with_clock(frame, dated[0])
    if pair := span_columns(frame):
        return pair[0]
    problem = (
        "several columns of dates" if dated else "no column of numbers or dates called time, day or date"
    )
    raise StochepiError(
        f"the data have {problem}; give time, the name of one of {listing(dated or frame.columns)}"
    )


def named_time_column(frame: pd.DataFrame, time: Any) -> str:
    """A column of months or of weeks stands for the dates that were made from it."""
    name = column_named(frame, time, "time", "the data")
    if frame[name].dtype.kind in "iufmM":
        return name
    if "date" in _date_columns(frame) and (
        is_iso_notation(frame[name]) or month_starts(frame[[name]]) is not None
    ):
        return "date"
    raise StochepiError(f"time: column {name!r} holds neither numbers nor dates; name one that does")


def times_of_rows(frame: pd.DataFrame, time: Any) -> pd.Series:
    """Dates, or else numbers, for a table that is left as it is. A count of days gives way to dates."""
    frame = frame.copy()
    if time is not None:
        name = named_time_column(frame, time)
    else:
        _decode_dates(frame)
        dated = _date_columns(frame)
        varying = [name for name in dated if frame[name].nunique() > 1]  # unlike the date of an export
        name = _with_clock(frame, varying[0]) if len(varying) == 1 else find_time_column(frame, None)
    return _days(frame[name]) if frame[name].dtype.kind == "m" else frame[name]


def implied_start(frame: pd.DataFrame, name: str) -> datetime.date | None:
    """The date at which a column is 0, if it counts days and the table has dates too."""
    if len(dated := _date_columns(frame)) != 1:
        return None
    origins = _origins(frame[name] // 1, frame[dated[0]].dt.normalize())
    is_single = len(origins) > 1 and origins.nunique() == 1
    return origins.iloc[0].date() if is_single else None


def _decode_dates(frame: pd.DataFrame) -> None:
    """In a column named like a date, 20210329 is one, and 2021-W13 is a week."""
    clock = find_column(frame, "time")
    if clock is not None and frame[clock].dtype.kind == "M" and _date_columns(frame) != [clock]:
        days = frame[clock].dt.normalize()
        if days.nunique() == 1 and all(frame[n].nunique() > 1 for n in _date_columns(frame) if n != clock):
            frame[clock] -= days  # a time of day, which its reader gave some date
    for name in [name for name in frame.columns if _DATE_NAME.search(plain_name(name))]:
        column = frame[name]
        if column.dtype.kind in "iu" and column.between(1500_01_01, 2200_01_01).all():
            dates = pd.to_datetime(column.astype(str), format="%Y%m%d", errors="coerce")
            frame[name] = dates if dates.notna().all() else column
        elif plain_name(name) == "date" and is_iso_notation(column):
            frame["iso_week"] = frame.pop(name)
            add_week_dates(frame, "iso", "the data", range(2, len(frame) + 2))


def _date_columns(frame: pd.DataFrame) -> list[str]:
    """The column called date, or else all that hold dates."""
    dated = [name for name, column in frame.items() if column.dtype.kind == "M" and column.notna().any()]
    return [name for name in dated if plain_name(name) == "date"][:1] or dated


def _days(column: pd.Series) -> pd.Series:
    return column / DAY if column.dtype.kind == "m" else column.astype(float)


def _origins(column: pd.Series, dates: pd.Series) -> pd.Series:
    days = _days(column)
    return (dates - days.where(days.abs() < 50_000) * DAY).dropna()


def _counts_time(frame: pd.DataFrame, name: str, dated: list[str], start: datetime.date | None) -> bool:
    """False if the column only repeats a part of the dates. If it contradicts them, an error."""
    is_day = plain_name(name) == "day"
    for dates in dated:
        both = frame[[name, dates]].dropna().sort_values(dates, kind="stable")
        numbers, origins = _days(both[name]), _origins(both[name], both[dates])
        agrees = len(origins) == len(both) and origins.max() - origins.min() < DAY
        if both.empty or (len(both) > 1 and both[dates].nunique() == 1):  # such as the date of an export
            return bool(frame[name].notna().any())
        if is_day and _is_day_of_month_or_year(numbers, both[dates]):
            # From the first of a month, it may as well be a count.
            return agrees and (origins.iloc[0].date() == start or (numbers.min() <= 1 and start is None))
        if agrees or (not is_day and _is_in_other_units(numbers, both[dates])):
            return True
        if _is_weekday(numbers, both[dates]) if is_day else _is_clock(both[name]):
            return False
    usual = origins.mode().iloc[0] if len(origins) else None
    row = min(both.index.difference(origins.index[origins == usual]))
    raise StochepiError(
        f"data row {row + 1}: {name} {numbers[row]:g} and {dates} {both[dates][row].date()} do not agree as "
        f"the other rows do; correct one, or give time={name!r} or time={dates!r} to say which to follow"
    )


def _is_day_of_month_or_year(numbers: pd.Series, dates: pd.Series) -> bool:
    return any((numbers == part).all() for part in (dates.dt.day, dates.dt.day_of_year))


def _is_weekday(numbers: pd.Series, dates: pd.Series) -> bool:
    return bool(numbers.between(0, 7).all() and ((numbers - dates.dt.day_of_week) % 7).nunique() == 1)


def _is_clock(column: pd.Series) -> bool:
    """Whether a column, in order of the dates, may be hours, HHMM or a part of a day, and is no count."""
    numbers = _days(column)
    if (numbers < 0).any():
        return False
    if (numbers < 1).all() and column.dtype.kind == "m":
        return True
    fits = (numbers <= 24).all() or ((numbers <= 2400) & (numbers % 100 < 60)).all()
    return bool(fits and (numbers.diff() <= 0).mean() >= 0.25)


def _is_in_other_units(numbers: pd.Series, dates: pd.Series) -> bool:
    """Such as weeks, months or hours."""
    days, values = ((dates - dates.iloc[0]) / DAY).to_numpy(), numbers.to_numpy()
    strays = np.ptp(values * _UNITS[:, None] - days, axis=1)
    spans_them = np.ptp(values) * _UNITS > days[-1] / 2
    return bool((spans_them & (strays < np.maximum(0.15 * _UNITS, 1.0))).any())


def _with_clock(frame: pd.DataFrame, name: str) -> str:
    """Where dates repeat, adds a time of day that tells the rows apart."""
    clock = find_column(frame, "time")
    if clock is None or clock == name or not frame[name].duplicated().any():
        return name
    if frame[clock].dtype.kind == "m":
        frame[name] += frame[clock]
    elif frame[clock].dtype.kind in "iu" and frame[clock].between(0, 24).all():
        frame[name] += pd.to_timedelta(frame[clock], unit="h")
    elif all(_CLOCK.fullmatch(text) for text in map(str, frame[clock])):
        with_seconds = [text + ":00" * (2 - text.count(":")) for text in map(str, frame[clock])]
        frame[name] += pd.to_timedelta(with_seconds)
    return name


def _or_its_dates(frame: pd.DataFrame, name: str, start: datetime.date | None) -> str:
    """A `day` that starts again with each month or year gives way to the dates that they make together."""
    year, month = (numbers_named(frame, pattern) for pattern in (YEAR_NAME, MONTH_NAME))
    day = frame[name]
    if plain_name(name) != "day" or day.dtype.kind == "m":
        return name
    is_of_one_month = start and year is not None and month is not None and month.nunique() == 1
    if month is not None and day.between(1, 31).all() and (is_of_one_month or _starts_again(day, month, 12)):
        if year is None:
            raise StochepiError(
                f"column {name!r} starts again with each {month.name}, so it is not the time; "
                "add a column of dates or of years, or one that counts the days"
            )
        dates = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce")
    elif year is not None and day.between(1, 366).all() and _starts_again(day, year, 10_000):
        dates = pd.to_datetime(pd.DataFrame({"year": year, "month": 1, "day": 1}), errors="coerce")
        dates += (day - 1) * DAY
    else:
        return name
    frame["date"] = dates
    return "date"


def _starts_again(day: pd.Series, period: pd.Series, cycle: int) -> bool:
    steps = np.diff(period.to_numpy(dtype=float)[np.argsort(day.to_numpy(), kind="stable")]) % cycle
    return bool((steps > cycle / 2).any() or (steps.any() and day.duplicated().any()))
