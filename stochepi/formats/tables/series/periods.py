"""The days that each row covers, in a table of weeks, of months, or of spans from one date to another."""

import re
from typing import Any, NamedTuple

import pandas as pd

from stochepi.formats.tables.series.months import MONTH_NAME, month_starts
from stochepi.formats.tables.weeks import day_in_week, plain_name

DAY = pd.Timedelta(days=1)
_BEGINS = re.compile(
    r"start|begin|anfang|d[ée]but|in[ií][cz]io|開始|开始|\b(?:from|von|desde|från|fra|van)\b"
)
_ENDS = re.compile(r"ende?\b|\bend|slut|eind|終了|结束|\b(?:to|until|bis|fine?|fim|hasta|till?|tot)\b")


class Periods(NamedTuple):
    """A row covers the time from its begin up to its end, which is where the next may begin."""

    kind: str  # week, month or span
    begins: pd.Series
    ends: pd.Series


def row_periods(frame: pd.DataFrame, column: Any) -> Periods | None:
    """By a column of dates that has no gaps. None if the rows are moments."""
    dates, pair = frame[column], span_columns(frame)
    if dates.dtype.kind != "M" or dates.empty:
        return None
    if pair and column in pair:
        begins, ends = frame[pair[0]], frame[pair[1]]
        is_last_day = (ends == ends.dt.normalize()).all() and not ends[ends > begins].isin(begins).any()
        return Periods("span", begins, ends + DAY if is_last_day else ends)
    if _are_months(frame, column):
        begins = dates.dt.normalize() - (dates.dt.day - 1) * DAY
        return Periods("month", begins, begins + begins.dt.days_in_month * DAY)
    if (day := day_in_week(frame, column)) is not None:
        return Periods("week", dates - day * DAY, dates + (7 - day) * DAY)
    return None


def span_columns(frame: pd.DataFrame) -> tuple[Any, Any] | None:
    """The columns of each row's first and last day: so named, or else following on from row to row."""
    dated = [name for name, column in frame.items() if column.dtype.kind == "M" and column.notna().all()]
    begins, ends = ([name for name in dated if side.search(_words(name))] for side in (_BEGINS, _ENDS))
    is_named = len(begins) == len(ends) == 1 and begins != ends
    if not is_named and (len(dated) != 2 or "date" in map(plain_name, dated)):
        return None
    first, last = (*begins, *ends) if is_named else sorted(dated, key=lambda name: frame[name].min())
    spans = frame[[first, last]].drop_duplicates().sort_values(first)
    if (spans[last] < spans[first]).any() or (spans[last].diff() <= 0 * DAY).any():
        return None
    gaps = (spans[first] - spans[last].shift()).iloc[1:]
    follow_on = len(gaps) and (gaps == DAY).all() and (spans[last] > spans[first]).all()
    return (first, last) if is_named or follow_on else None


def _words(name: object) -> str:
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold()


def _are_months(frame: pd.DataFrame, column: Any) -> bool:
    dates = frame[column]
    are_firsts = (dates.dt.is_month_start & (dates == dates.dt.normalize())).all()
    if MONTH_NAME.fullmatch(plain_name(column)):
        return bool(are_firsts or dates.dt.is_month_end.all())
    if not are_firsts:
        return False
    first, last = map(pd.Timestamp, frame.attrs.get("months", (None, None)))
    if plain_name(column) == "date" and dates.between(first, last).all():
        return True
    starts = month_starts(frame.drop(columns=column))
    return starts is not None and dates.nunique() > 1 and bool((starts == dates).all())
