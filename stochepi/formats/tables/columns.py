"""Giving each column of text its type: numbers, dates or labels."""

import re
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, StochepiWarning, suggestion
from stochepi.formats.tables import numerals
from stochepi.formats.tables.cells import PADDING
from stochepi.formats.tables.dates import WrittenDate, written_date
from stochepi.formats.tables.rows import Rows
from stochepi.formats.tables.texts import Texts, first_places, numbered, shapes_of

_BAND = re.compile(r"\d+ ?\+|\d+ ?(?:[-–]|to) ?\d+|(?:[<>≤≥]=?|under|over) ?\d+|\d+ (?:and|or) \w+", re.I)
_AGE_NAME = re.compile(r"(?<![a-z])(?:age|alter)", re.IGNORECASE)
_CLOCK_NAMES = frozenset(["t", "time", "day", "week", "month", "year"])
_DATE_NAMES = frozenset(["date", "datum", "fecha"])
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_ISO_DATE = re.compile(r"[1-9]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?", re.ASCII)


class Column:
    """One column's cells. Of those that are not missing, `specimens` has the first of each shape, which
    answers for the rest wherever only the form matters."""

    def __init__(self, name: str | int, body: Rows, k: int, place: str, missing: Collection[str]) -> None:
        self.name, self.lines, self.place = name, body.lines, place
        self._cells, self._shaped = body.column(k), body.shapes
        self.mark_missing(missing)

    def mark_missing(self, missing: Collection[str]) -> None:
        self._present = self._cells
        shapes, self._shapes = Texts(self._shaped, self._cells.starts, self._cells.stops).distinct()
        self._is_present = ~_are_missing(self._cells, shapes, self._shapes, missing)
        if not self._is_present.all():
            self._present = self._cells.only(self._is_present)
            self._shapes = numbered(self._shapes[self._is_present])
        self.specimens = self._present.only(first_places(self._shapes)).tolist()

    def is_filled(self) -> bool:
        return self._cells.word_count() > 0

    def refuse(self, text: str, problem: str) -> NoReturn:
        line = self.lines[self._cells.tolist().index(text)]
        raise StochepiError(f"{self.place}, line {line}, column {self.name!r}: {text[:60]!r} {problem}")

    def kind(self, *, leftmost: bool) -> str:
        """'number', 'date' or 'label'. A stray among numbers or dates is refused."""
        name = str(self.name).casefold()
        if not self.specimens:
            return "label" if leftmost and self.is_filled() else "number"
        if name in _DATE_NAMES and self._is_compact():
            return "date"
        others = [text for text in self.specimens if not numerals.is_number(text)]
        coded = name not in _CLOCK_NAMES and any(map(numerals.is_code, self.specimens))
        if coded and all(text.isalnum() for text in self.specimens):
            return "label"
        if not others:
            return "number"
        if (
            (leftmost or _AGE_NAME.search(name))
            and name not in _CLOCK_NAMES
            and any(map(_BAND.fullmatch, others))
        ):
            return "label"
        self._refuse_strays(others, "a number")
        undated = [text for text in self.specimens if written_date(text) is None]
        if not undated:
            return "date"
        self._refuse_strays(undated, "a date")
        return "label"

    def _is_compact(self) -> bool:
        is_decimal = all(map(str.isdecimal, self.specimens))
        return is_decimal and all(map(_COMPACT_DATE.fullmatch, self._present.distinct()[0]))

    def _refuse_strays(self, strays: list[str], expected: str) -> None:
        if len(strays) == len(self.specimens):
            return
        stray = set(strays)
        is_stray = np.array([text in stray for text in self.specimens])[self._shapes]
        if 2 * is_stray.sum() <= len(is_stray):
            self.refuse(
                strays[0],
                f"is not {expected}, unlike the rest of the column; correct it, or give "
                f"missing=[{strays[0][:60]!r}] if it marks a missing value, or labels=[{self.name!r}] "
                "to keep the column as text"
                + ("" if isinstance(self.name, str) else ", or header_row if this line is the header"),
            )

    def numbers(self, decimal: str) -> np.ndarray:
        if (wrong := numerals.misfit(self.specimens, decimal)) is not None:
            self.refuse(
                wrong,
                f"is not a number if the decimal mark is {decimal!r}; write all numbers in one way, "
                "and give decimal='.' or decimal=',' to match",
            )
        values = numerals.to_numbers(self._present, self.specimens, self._shapes, decimal)
        if str(self.name).casefold() in _DATE_NAMES and len(values) and values.min() >= 10_000:
            warnings.warn(
                f"{self.place}, column {self.name!r}: {self.specimens[0]} looks like a serial number, which "
                "programs count from different days, so it stays a number; format the column as dates",
                StochepiWarning,
                stacklevel=5,
            )
        return self._by_row(values, np.nan)

    def _by_row(self, values: np.ndarray, missing: float | np.datetime64) -> np.ndarray:
        """The values of the cells that are present, with `missing` for the others."""
        if self._is_present.all():
            return values
        padded = np.full(len(self._cells), missing)
        padded[self._is_present] = values
        return padded

    def decimal_mark(self, in_table: Collection[str], separator: str | None) -> str:
        """The decimal mark, by the column's own evidence, then the table's, then the separator's."""
        if own := numerals.decimal_marks(self.specimens):
            return min(own, key=lambda mark: self.specimens.index(own[mark]))
        doubtful = next(filter(numerals.reads_either_way, self.specimens), None)
        if doubtful is None:
            return "."
        if len(in_table) == 1:
            return next(iter(in_table))
        counts = any(text.isdecimal() and len(text) > 1 for text in self.specimens)  # as in 984, 1.010
        usual = separator == "," or (separator != ";" and "." in doubtful and not counts)
        if in_table or not usual:
            self.refuse(
                doubtful,
                f"could mean {re.sub('[.,]', '', doubtful)} or {doubtful.replace(',', '.')} (a fraction); "
                "name the file's decimal mark with decimal='.' or decimal=','",
            )
        return "."

    def dates(self, dayfirst: bool | None) -> np.ndarray:
        distinct, codes = self._present.distinct()
        return self._by_row(self._moments(distinct, dayfirst)[codes], np.datetime64("NaT", "us"))

    def _moments(self, distinct: list[str], dayfirst: bool | None) -> np.ndarray:
        if all(map(_ISO_DATE.fullmatch, self.specimens)):
            with suppress(ValueError):  # the date at fault is named below
                return np.array(distinct, dtype="datetime64[us]")
        spelt = {text: written_date(_COMPACT_DATE.sub(r"\1-\2-\3", text)) for text in distinct}
        written = {text: date for text, date in spelt.items() if date}
        dayfirst = self._is_dayfirst(written) if dayfirst is None else dayfirst
        moments = {text: self._moment(text, date, dayfirst) for text, date in written.items()}
        return np.array([moments.get(text) for text in distinct], dtype="datetime64[us]")

    def _is_dayfirst(self, written: dict[str, WrittenDate]) -> bool:
        unordered = {text: date for text, date in written.items() if date.unordered}
        for date in unordered.values():
            if max(date.day, date.month) > 12:
                return date.day > 12
        for text, date in unordered.items():
            if not date.dotted and date.day != date.month:  # nobody writes month.day.year
                self.refuse(
                    text, "could have the day or the month first; give dayfirst=True or dayfirst=False"
                )
        return True

    def _moment(self, text: str, date: WrittenDate, dayfirst: bool) -> datetime:
        try:
            return date.moment(dayfirst=dayfirst)
        except (ValueError, OverflowError):
            order = (
                f" with the {'day' if dayfirst else 'month'} first (see dayfirst)" if date.unordered else ""
            )
            self.refuse(text, f"is not a date{order}; correct it, or give labels=[{self.name!r}] for text")

    def labels(self, as_typed: Callable[[str], str], empty: str | None) -> pd.Series:
        """Text in pandas' own type for it. `empty` stands for an empty cell, and None for NaN."""
        distinct, codes = self._cells.distinct()
        blank = np.nan if empty is None else empty
        texts = pd.Series(
            [as_typed(text) or blank for text in distinct], dtype=None if any(distinct) else object
        )
        return texts.take(codes).reset_index(drop=True)


def find_column(frame: pd.DataFrame, name: str) -> str | None:
    """The column called `name`, or the one that differs from it only in case, padding or _ for a space."""
    if name in frame.columns:
        return name
    matches = [column for column in frame.columns if folded(column) == folded(name)]
    if len(matches) > 1:
        raise StochepiError(
            f"{name!r} could be the column {matches[0]!r} or {matches[1]!r}; write it exactly, or rename one"
        )
    return matches[0] if matches else None


def column_named(frame: pd.DataFrame, name: Any, option: str, place: str) -> Any:
    """The column that an option names."""
    found = find_column(frame, str(name))
    if found is None:
        verb = "have" if place == "the data" else "has"
        hint = suggestion(name, map(str, frame.columns))
        raise StochepiError(f"{option}: {place} {verb} no column {name!r}; {hint}")
    return found


def folded(name: object) -> str:
    return " ".join(str(name).strip(PADDING).casefold().replace("_", " ").split())


@lru_cache(maxsize=8)
def _shapes_of_marks(marks: frozenset[str]) -> frozenset[str]:
    return frozenset(shapes_of(list(marks))[0])


def _are_missing(cells: Texts, shapes: list[str], codes: np.ndarray, marks: Collection[str]) -> np.ndarray:
    """Only a cell with the shape of a mark, such as -999, is looked at."""
    marked = _shapes_of_marks(frozenset(marks))
    if marked.isdisjoint(map(str.casefold, shapes)):
        return np.zeros(len(cells), bool)
    found = np.array([shape.casefold() in marked for shape in shapes], bool)[codes]
    distinct, positions = cells.only(found).distinct()
    found[found] = np.array([text.casefold() in marks for text in distinct], bool)[positions]
    return found
