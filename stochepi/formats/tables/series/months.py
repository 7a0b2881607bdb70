"""Giving a date to the rows of a table that counts in months."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from stochepi.formats.tables.dates import month_number
from stochepi.formats.tables.weeks import WEEK_NAME, YEAR_NAME, plain_name

_MONTH = "(?:month|monat|mois|mes|mês|mese|maand|månad|måned|kuukausi|miesiąc|měsíc|месяц|月|월)"
MONTH_NAME = re.compile(f"(?:{YEAR_NAME.pattern}|calendar|report|reporting|berichts|melde)?{_MONTH}")
_FINER_NAME = re.compile("t|time|day|tag|jour|d[ií]a|giorno|dag|päivä|dzień|den|день|日|일")
_YEAR, _NAMED = r"(?P<year>[12]\d{3})", r"(?P<month>[^\W\d_]{3,10})\.?"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}(?:[-/]|[- ]?[Mm])(?P<month>\d\d?)",
        rf"{_YEAR} ?[年년] ?(?P<month>\d\d?) ?[月월]",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_NAMED}(?:[-/ ]|, | de ){_YEAR}",
        rf"{_YEAR}[-/ ]{_NAMED}",
    )
]
# Elsewhere, 202101 may be a week or a count, and Jan-21 a day.
_UNDER_ITS_NAME = [re.compile(rf"{_YEAR}(?P<month>\d\d)"), re.compile(rf"{_NAMED}-(?P<year>\d\d)")]


def written_month(text: str, *, is_named: bool = False) -> np.datetime64 | None:
    """`is_named` says that the column is called a month."""
    forms = [*_FORMS, *_UNDER_ITS_NAME] if is_named else _FORMS
    if not (match := next(filter(None, (form.fullmatch(text) for form in forms)), None)):
        return None
    year = int(match["year"])
    month = int(match["month"]) if match["month"].isdecimal() else month_number(match["month"])
    if year < 100:
        year += 1900 if year >= 69 else 2000
    return np.datetime64(f"{year}-{month:02}") if month and month <= 12 else None


def add_month_dates(frame: pd.DataFrame, verbatim: Collection[Any]) -> None:
    """Add `date`, the first day of each row's month, if nothing in the table tells the time more finely."""
    names = [plain_name(name) for name in frame.columns if frame[name].dtype.kind != "O"]
    if any(dtype.kind == "M" for dtype in frame.dtypes) or any(map(_is_finer, names)):
        return
    called_date = [name for name in frame.columns if plain_name(name) == "date"]
    starts = month_starts(frame[[name for name in called_date or frame.columns if name not in verbatim]])
    if starts is not None:
        frame[called_date[0] if called_date else "date"] = starts
        frame.attrs["months"] = [str(starts.min()), str(starts.max())]


def _is_finer(name: str) -> bool:
    return bool(_FINER_NAME.fullmatch(name) or WEEK_NAME.fullmatch(name))


def month_starts(frame: pd.DataFrame) -> pd.Series | None:
    """The first day of each row's month, from a column such as 2021-03, or from a year and a month."""
    for name, column in frame.items():
        if not WEEK_NAME.fullmatch(plain_name(name)) and (starts := _written(column)) is not None:
            return starts
    year, month = (numbers_named(frame, pattern) for pattern in (YEAR_NAME, MONTH_NAME))
    if year is None or month is None or not (month.isin(range(1, 13)) & year.isin(range(1000, 3000))).all():
        return None
    months = ((year.astype(int) - 1970) * 12 + month.astype(int) - 1).to_numpy()
    return pd.Series(months.astype("datetime64[M]").astype("datetime64[us]"), frame.index)


def _written(column: pd.Series) -> pd.Series | None:
    is_named = bool(MONTH_NAME.fullmatch(plain_name(column.name)))
    if column.dtype.kind != "O" and not is_named:
        return None
    first = next((value for value in column.head(100) if pd.notna(value)), "")
    if written_month(str(first).removesuffix(".0"), is_named=is_named) is None:
        return None
    codes, values = pd.factorize(column)
    texts = [str(value).removesuffix(".0") for value in values]
    months = [written_month(text, is_named=is_named) for text in texts]
    if any(month is None for month in months) or (all(map(_is_season, texts)) and not is_named):
        return None
    return pd.Series(np.array([*months, None], "datetime64[us]")[codes], column.index)


def _is_season(text: str) -> bool:
    """Such as 2010-11."""
    return text[:4].isdecimal() and text[5:] == f"{int(text[2:4]) + 1:02}"


def numbers_named(frame: pd.DataFrame, pattern: re.Pattern[str]) -> Any:
    """The column of years or of months, with the names of months as numbers, or None."""
    for name, column in frame.items():
        if pattern.fullmatch(plain_name(name)) and len(column) and column.notna().all():
            is_text = column.dtype.kind not in "iuf"
            numbers = column.map({text: _month(str(text)) for text in column.unique()}) if is_text else column
            return numbers if numbers.notna().all() else None
    return None


def _month(text: str) -> int | None:
    digits = text.rstrip("月월")
    return int(digits) if digits.isdecimal() and len(digits) < 3 else month_number(text)
