"""Rows of a series that have a word where their time belongs: totals, and cases of unknown date."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from stochepi.errors import StochepiWarning
from stochepi.formats.tables.columns import Column, folded
from stochepi.formats.tables.dates import written_date
from stochepi.formats.tables.series.months import MONTH_NAME, written_month
from stochepi.formats.tables.totals import is_total_word
from stochepi.formats.tables.weeks import ISO_WEEK, WEEK_NAME, YEAR_NAME, plain_name

_DIGIT = re.compile(r"\d")
_COUNTER_NAME = re.compile(f"day|date|{WEEK_NAME.pattern}|{MONTH_NAME.pattern}|{YEAR_NAME.pattern}")
_UNKNOWN = re.compile(
    r"unknown|undated|unspecified|pending|\bnot? |unbekannt|ohne |inconnu|desconoc|desconhec|ignorad"
    r"|sconosciut|onbekend|okän[dt]|saknas|ukendt|ukjent|tuntematon|nieznan|неизвестн|不明|不詳|不详|未知|調査中|미상",
    re.IGNORECASE,
)


def is_time(text: str) -> bool:
    return bool(written_date(text) or ISO_WEEK.fullmatch(text) or written_month(text) is not None)


def set_words_aside(columns: list[Column], missing: frozenset[str], counted: str | None) -> pd.Series:
    """Make missing values of the words that stand for a row's time, and give those words by row."""
    firsts = {column: next(filter(_DIGIT.search, column.specimens), "") for column in columns}
    dated = [column for column in columns if is_time(firsts[column])]
    counters = [column for column in columns if firsts[column].isdecimal() and _is_counter(column.name)]
    if counted is not None:
        dated, counters = [column for column in columns if folded(column.name) == folded(counted)], []
    found = pd.Series(dtype=object)
    for column in dated or counters:
        words = [text for text in column.specimens if not _DIGIT.search(text)]
        if not words or not firsts[column]:
            continue
        texts = column.labels(str, "")
        if counted is not None or _are_no_slips(texts, words, is_sole_date=len(dated) == 1):
            column.mark_missing(missing | {word.casefold() for word in words})
            found = found.combine_first(texts[texts.isin(words)].astype(object))
    return found


def _are_no_slips(texts: pd.Series, words: list[str], *, is_sole_date: bool) -> bool:
    """Among a table's only dates, any word may stand at the top or the bottom. Elsewhere it must be known."""
    is_word = texts.isin(words)
    is_known = texts.isin([word for word in words if _UNKNOWN.search(word) or is_total_word(word)])
    is_outer = is_word.cummin() | is_word[::-1].cummin()[::-1]
    return is_word.equals(is_known | (is_outer & is_sole_date)) and 2 * is_word.sum() <= len(texts)


def without_undated(frame: pd.DataFrame, words: pd.Series, place: str, lines: np.ndarray) -> pd.DataFrame:
    """`words` has what stood for the time in some rows. A total that adds up needs no notice."""
    if words.empty or (words := words[words.index.isin(frame.index)]).empty:
        return frame
    numbers = frame[[name for name in frame.select_dtypes("number") if not _is_counter(name)]]
    is_total = words.map(is_total_word).astype(bool)
    sums = [numbers.drop(index=rows).sum() for rows in (words.index, words.index[is_total])]
    for word, rows in words.groupby(words, sort=False).groups.items():
        own = numbers.loc[rows].sum(min_count=1).dropna()
        adds_up = any(((own == total[own.index]) & (own != 0)).any() for total in sums)
        if not (adds_up and is_total_word(str(word))):
            amounts = ", ".join(f"{value:.10g} {name}" for name, value in own.head(4).items())
            warnings.warn(
                f"{place}, line {lines[rows[0]]}: {word!r} is no time, so {_rows(len(rows))} left out"
                + (f", with {amounts}" if amounts else "")
                + (", which is the sum of the others" if adds_up else "; date them if they should count"),
                StochepiWarning,
                stacklevel=4,
            )
    return _whole_again(frame.drop(index=words.index))


def _is_counter(name: Any) -> bool:
    return bool(_COUNTER_NAME.fullmatch(plain_name(name)))


def _rows(count: int) -> str:
    return "this undated row is" if count == 1 else f"{count} undated rows are"


def _whole_again(frame: pd.DataFrame) -> pd.DataFrame:
    """The gaps in the rows that went had made fractions of weeks and years."""
    numbers = frame.select_dtypes("float")
    return frame.astype({name: int for name in numbers if _is_counter(name) and (frame[name] % 1 == 0).all()})
