"""Giving a date to the rows of a table that counts in years and weeks."""

import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.formats.dates import week_start

WEEK_SYSTEMS = ("iso", "mmwr")

_PREFIX = "(?:iso|mmwr|epi|calendar|report|reporting|kalender|melde)?"
_YEAR_NAME = re.compile(_PREFIX + "(?:year|yr|jahr|année|annee|año|ano)")
_WEEK_NAME = re.compile(_PREFIX + "(?:year)?(?:week|wk|woche|kw|semaine|semana)(?:no|num|number)?")
_YEAR_WEEK = re.compile(r"(\d{4})(?:[-_/ ]?(K?W)|[-_/ ])(\d\d?)|(\d{4})(\d\d)", re.IGNORECASE)
_SYSTEM_SIGNS = {
    "iso": re.compile(r"^iso(?:week|year)|woche$|^kw$|^semaine$"),
    "mmwr": re.compile(r"^mmwr|^ilitotal$|^regiontype$"),  # the last two mark exports of CDC FluView
}

YearWeek = tuple[int, int]


def add_week_dates(frame: pd.DataFrame, system: str | None, place: str, lines: Sequence[int]) -> None:
    """Add `date`, the first day of each row's week, if the table has years and weeks but no dates."""
    names = [re.sub(r"[\W_]", "", str(name).casefold()) for name in frame.columns]
    if "date" in names or any(dtype.kind == "M" for dtype in frame.dtypes):
        return
    weeks, notation = _year_weeks(frame, names)
    distinct = [week for week in dict.fromkeys(weeks) if week]
    if not distinct:
        return
    settled = system or _named_system(names) or _only_possible(distinct) or notation
    starts = {week: week_start(*week, settled or "iso") for week in distinct}
    if wrong := next((week for week, start in starts.items() if start is None), None):
        raise StochepiError(
            f"{place}, line {lines[weeks.index(wrong)]}: the year {wrong[0]} has no week {wrong[1]} in "
            f"{(settled or 'iso').upper()} weeks; correct it, or choose with weeks='iso' or weeks='mmwr'"
        )
    if settled is None:
        _warn_of_assumption(distinct[0], place)
    frame["date"] = np.array([starts[week] if week else None for week in weeks], dtype="datetime64[us]")


def _warn_of_assumption(first: YearWeek, place: str) -> None:
    warnings.warn(
        f"{place} does not say how its weeks are numbered, so they are dated as ISO weeks: week {first[1]} "
        f"of {first[0]} starts on Monday {week_start(*first, 'iso')}. As an MMWR (US CDC) week it would "
        f"start on Sunday {week_start(*first, 'mmwr')}. Settle it with weeks='iso' or weeks='mmwr' in "
        "read_table, or name the column iso_week or mmwr_week",
        StochepiWarning,
        stacklevel=4,
    )


def _year_weeks(frame: pd.DataFrame, names: list[str]) -> tuple[list[YearWeek | None], str | None]:
    """Each row's year and week, and the system that their notation implies."""
    year, week = (
        next((frame.iloc[:, k] for k, name in enumerate(names) if pattern.fullmatch(name)), None)
        for pattern in (_YEAR_NAME, _WEEK_NAME)
    )
    if week is None:
        return [], None
    texts = _texts(week)
    if year is not None and all(len(text) <= 4 for text in texts):
        texts = [y and w and f"{y}-{w.lstrip('KWkw ')}" for y, w in zip(_texts(year), texts, strict=True)]
    matches = {text: _YEAR_WEEK.fullmatch(text) for text in set(texts) if text}
    if not all(matches.values()):  # such as a season and the weeks since its start
        return [], None
    found = {text: (int(m[1] or m[4]), int(m[3] or m[5])) for text, m in matches.items() if m}
    iso_notation = any(match and match[2] for match in matches.values())
    return [found.get(text) for text in texts], "iso" if iso_notation else None


def _texts(column: pd.Series) -> list[str]:
    return ["" if pd.isna(value) else str(value).removesuffix(".0") for value in column.tolist()]


def _named_system(names: Iterable[str]) -> str | None:
    named = {system for name in names for system, sign in _SYSTEM_SIGNS.items() if sign.search(name)}
    return named.pop() if len(named) == 1 else None


def _only_possible(weeks: list[YearWeek]) -> str | None:
    """The systems have a week 53 in different years."""
    possible = [system for system in WEEK_SYSTEMS if all(week_start(*week, system) for week in weeks)]
    return possible[0] if len(possible) == 1 else None
