"""Giving a date to the rows of a table that counts in years and weeks."""

import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, StochepiWarning, listing
from stochepi.formats.tables.dates import week_start

WEEK_SYSTEMS = ("iso", "mmwr")

_PREFIX = "(?:iso|mmwr|epi|calendar|report|reporting|kalender|melde)?"
_YEAR = "(?:year|yr|jahr|année|annee|año|ano|anno|jaar|år|vuosi|rok|год|年|년)"
_WEEK = (
    "(?:weeks?|wk|wochen?|kw|semaine|semana|settimana|vecka|vecko|uge|uke|viikko|tydzień|týden|неделя"
    "|週|周|주)"
)
YEAR_NAME = re.compile(_PREFIX + _YEAR)
WEEK_NAME = re.compile(f"{_PREFIX}{_YEAR}?{_WEEK}(?:no|nr|num|number|nummer|epidemiol[oó]gica)?")
_BEGINS = "(?:start|starting|beginning|begin|beginn|anfang|commencing|of|début|debut|inicio)"
_ENDS = "(?:end|ending|ended|ende|fin)"
_FIRST_DAY_NAME, _LAST_DAY_NAME = (
    re.compile(f"{_PREFIX}(?:{_WEEK}{side}|{side}(?:of|de)?{_WEEK})(?:date|day)?")
    for side in (_BEGINS, _ENDS)
)
ISO_WEEK = re.compile(r"\d{4}-?W\d\d")
_ADDED = "weeks"  # in `attrs`: the first and last of the dates that were added
_YEAR_WEEK = re.compile(r"(\d{4})(?:[-_/ ]?(K?W)|[-_/ ])(\d\d?)|(\d{4})(\d\d)", re.IGNORECASE)
_SYSTEM_SIGNS = {
    "iso": re.compile(r"^iso(?:week|year)|woche$|^kw$|^semaine$|^veck[ao]|^u[gk]e(?:n|$)|^viikko"),
    "mmwr": re.compile(r"^mmwr|^ilitotal$|^regiontype$"),  # the last two mark exports of CDC FluView
}

YearWeek = tuple[int, int]


def add_week_dates(
    frame: pd.DataFrame, system: str | None, place: str, lines: Sequence[int] | np.ndarray
) -> None:
    """Add `date`, the first day of each row's week, if the table has years and weeks but no dates."""
    names = [plain_name(name) for name in frame.columns]
    is_dated = "date" in names or any(dtype.kind == "M" for dtype in frame.dtypes)
    if is_dated and system is None:
        return
    weeks, codes, notation = _year_weeks(frame, names)
    distinct = [week for week in dict.fromkeys(weeks) if week]
    if system and not distinct:
        raise StochepiError(
            f"{place} has no years and weeks for weeks={system!r} among {listing(frame.columns)}; name the "
            "columns year and week, write weeks as 2024-W02, or leave out weeks"
        )
    if is_dated or not distinct:
        return
    settled = system or _named_system(names) or _only_possible(distinct) or notation
    starts = {week: week_start(*week, settled or "iso") for week in distinct}
    if wrong := next((week for week, start in starts.items() if start is None), None):
        line = lines[int(np.argmax(codes == weeks.index(wrong)))]
        raise StochepiError(
            f"{place}, line {line}: the year {wrong[0]} has no week {wrong[1]} in "
            f"{(settled or 'iso').upper()} weeks; correct it, or choose with weeks='iso' or weeks='mmwr'"
        )
    if settled is None:
        _warn_of_assumption(distinct[0], place)
    frame["date"] = np.array([starts[week] if week else None for week in weeks], "datetime64[us]")[codes]
    frame.attrs[_ADDED] = [str(frame["date"].min()), str(frame["date"].max())]


def plain_name(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name).casefold())


def day_in_week(frame: pd.DataFrame, column: str) -> int | None:
    """If each row stands for a week, the day of it (0 to 6) that a column of dates gives.

    The table's `attrs` remember weeks whose columns have been dropped.
    """
    dates, names = frame[column], [plain_name(name) for name in frame.columns]
    if dates.dt.day_of_week.nunique() > 1 or (dates != dates.dt.normalize()).any():
        return None
    name, (weeks, codes, _) = plain_name(column), _year_weeks(frame, names)
    if _LAST_DAY_NAME.fullmatch(name):
        return 6
    if _FIRST_DAY_NAME.fullmatch(name):
        return 0
    if (day := _day_in_numbered_week(dates, [weeks[k] for k in codes], names)) is not None:
        return day
    if WEEK_NAME.fullmatch(name) and dates.iloc[0].weekday() == 0:
        return 0
    first, last = map(pd.Timestamp, frame.attrs.get(_ADDED, (None, None)))
    is_added = column == "date" and dates.between(first, last).all()
    return 0 if is_added and dates.iloc[0].weekday() == first.weekday() else None


def _day_in_numbered_week(dates: pd.Series, weeks: list[YearWeek | None], names: list[str]) -> int | None:
    named, found = _named_system(names), []
    for system in WEEK_SYSTEMS if weeks else ():
        starts = pd.to_datetime([week and week_start(*week, system) for week in weeks])
        days = set((pd.DatetimeIndex(dates) - starts).days)
        if len(days) == 1 and (day := days.pop()) in range(7):
            found.append((day != 0, system != named, day != 6, int(day)))
    return min(found)[-1] if found else None


def _warn_of_assumption(first: YearWeek, place: str) -> None:
    warnings.warn(
        f"{place} does not say how its weeks are numbered, so they are dated as ISO weeks: week {first[1]} "
        f"of {first[0]} starts on Monday {week_start(*first, 'iso')}. As an MMWR (US CDC) week it would "
        f"start on Sunday {week_start(*first, 'mmwr')}. Settle it with weeks='iso' or weeks='mmwr' in "
        "read_table, or name the column iso_week or mmwr_week",
        StochepiWarning,
        stacklevel=4,
    )


def _year_weeks(
    frame: pd.DataFrame, names: list[str]
) -> tuple[list[YearWeek | None], np.ndarray, str | None]:
    """The years and weeks, the position of each row's among them, and the system that their notation
    implies."""
    year, week = (
        next((frame.iloc[:, k] for k, name in enumerate(names) if pattern.fullmatch(name)), None)
        for pattern in (YEAR_NAME, WEEK_NAME)
    )
    if week is None:
        week = next((column for _, column in frame.items() if is_iso_notation(column)), None)
    if week is None:
        return [], np.zeros(0, int), None
    texts, codes = _texts(week)
    if year is not None and all(len(text) <= 4 for text in texts):
        years, year_codes = _texts(year)
        codes, pairs = pd.factorize(year_codes * len(texts) + codes)
        both = ((years[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs.tolist())
        texts = [y and w and f"{y}-{w.lstrip('KWkw ')}" for y, w in both]
    matches = {text: _YEAR_WEEK.fullmatch(text) for text in set(texts) if text}
    if not all(matches.values()):  # such as a season and the weeks since its start
        return [], np.zeros(0, int), None
    found = {text: (int(m[1] or m[4]), int(m[3] or m[5])) for text, m in matches.items() if m}
    iso_notation = any(match and match[2] for match in matches.values())
    return [found.get(text) for text in texts], codes, "iso" if iso_notation else None


def is_iso_notation(column: pd.Series) -> bool:
    if column.dtype.kind != "O" or column.empty or not ISO_WEEK.fullmatch(str(column.iloc[0])):
        return False
    return all(map(ISO_WEEK.fullmatch, set(map(str, column.tolist()))))


def _texts(column: pd.Series) -> tuple[list[str], np.ndarray]:
    """The distinct values as texts, and the position of each row's."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return ["" if pd.isna(value) else str(value).removesuffix(".0") for value in values.tolist()], codes


def _named_system(names: Iterable[str]) -> str | None:
    named = {system for name in names for system, sign in _SYSTEM_SIGNS.items() if sign.search(name)}
    return named.pop() if len(named) == 1 else None


def _only_possible(weeks: list[YearWeek]) -> str | None:
    """The systems have a week 53 in different years."""
    possible = [system for system in WEEK_SYSTEMS if all(week_start(*week, system) for week in weeks)]
    return possible[0] if len(possible) == 1 else None
