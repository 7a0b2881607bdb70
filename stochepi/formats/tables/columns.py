"""Giving each column of text its type: numbers, dates or labels."""

import re
import warnings
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NoReturn

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.formats.tables import numerals
from stochepi.formats.tables.dates import WrittenDate, written_date

_BAND = re.compile(r"\d+ ?\+|\d+ ?(?:[-–]|to) ?\d+|(?:[<>≤≥]=?|under|over) ?\d+|\d+ (?:and|or) \w+", re.I)
_AGE_NAME = re.compile(r"(?<![a-z])(?:age|alter)", re.IGNORECASE)
_CLOCK_NAMES = frozenset(["t", "time", "day", "week", "month", "year"])
_DATE_NAMES = frozenset(["date", "datum", "fecha"])
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")


class Column:
    """One column's cells. Each distinct text is examined once."""

    def __init__(
        self, name: str | int, cells: list[str], lines: Sequence[int], place: str, missing: Collection[str]
    ) -> None:
        self.name, self.cells, self.lines, self.place = name, cells, lines, place
        self.texts = [text for text in dict.fromkeys(cells) if text.casefold() not in missing]

    def refuse(self, text: str, problem: str) -> NoReturn:
        line = self.lines[self.cells.index(text)]
        raise StochepiError(f"{self.place}, line {line}, column {self.name!r}: {text[:60]!r} {problem}")

    def kind(self, *, leftmost: bool) -> str:
        """'number', 'date' or 'label'. A stray among numbers or dates is refused."""
        name = str(self.name).casefold()
        if not self.texts:
            return "label" if leftmost and any(self.cells) else "number"
        if name in _DATE_NAMES and all(map(_COMPACT_DATE.fullmatch, self.texts)):
            return "date"
        others = [text for text in self.texts if not numerals.is_number(text)]
        coded = name not in _CLOCK_NAMES and any(map(numerals.is_code, self.texts))
        if coded and all(text.isalnum() for text in self.texts):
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
        undated = [text for text in self.texts if written_date(text) is None]
        if not undated:
            return "date"
        self._refuse_strays(undated, "a date")
        return "label"

    def _refuse_strays(self, strays: list[str], expected: str) -> None:
        if len(strays) == len(self.texts):
            return
        stray, present = set(strays), set(self.texts)
        if 2 * sum(cell in stray for cell in self.cells) <= sum(cell in present for cell in self.cells):
            self.refuse(
                strays[0],
                f"is not {expected}, unlike the rest of the column; correct it, or give "
                f"missing=[{strays[0][:60]!r}] if it marks a missing value, or labels=[{self.name!r}] "
                "to keep the column as text"
                + ("" if isinstance(self.name, str) else ", or header_row if this line is the header"),
            )

    def numbers(self, decimal: str) -> np.ndarray:
        if (wrong := numerals.misfit(self.texts, decimal)) is not None:
            self.refuse(
                wrong,
                f"is not a number if the decimal mark is {decimal!r}; write all numbers in one way, "
                "and give decimal='.' or decimal=',' to match",
            )
        values = {text: numerals.to_number(text, decimal) for text in self.texts}
        if str(self.name).casefold() in _DATE_NAMES and values and min(values.values()) >= 10_000:
            warnings.warn(
                f"{self.place}, column {self.name!r}: {self.texts[0]} looks like a serial number, which "
                "programs count from different days, so it stays a number; format the column as dates",
                StochepiWarning,
                stacklevel=5,
            )
        return np.array([values.get(cell, np.nan) for cell in self.cells])

    def decimal_mark(self, in_table: Collection[str], separator: str | None) -> str:
        """The decimal mark, by the column's own evidence, then the table's, then the separator's."""
        if own := numerals.decimal_marks(self.texts):
            return min(own, key=lambda mark: self.texts.index(own[mark]))
        doubtful = next(filter(numerals.reads_either_way, self.texts), None)
        if doubtful is None:
            return "."
        if len(in_table) == 1:
            return next(iter(in_table))
        counts = any(text.isdecimal() and len(text) > 1 for text in self.texts)  # as in 984, 1.010
        usual = separator == "," or (separator != ";" and "." in doubtful and not counts)
        if in_table or not usual:
            self.refuse(
                doubtful,
                f"could mean {re.sub('[.,]', '', doubtful)} or {doubtful.replace(',', '.')} (a fraction); "
                "name the file's decimal mark with decimal='.' or decimal=','",
            )
        return "."

    def dates(self, dayfirst: bool | None) -> np.ndarray:
        spelt = {text: written_date(_COMPACT_DATE.sub(r"\1-\2-\3", text)) for text in self.texts}
        written = {text: date for text, date in spelt.items() if date}
        dayfirst = self._is_dayfirst(written) if dayfirst is None else dayfirst
        moments = {text: self._moment(text, date, dayfirst) for text, date in written.items()}
        return np.array([moments.get(cell) for cell in self.cells], dtype="datetime64[us]")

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


def label_values(cells: Sequence[str | None]) -> pd.Series:
    """Text in pandas' own type for it, with NaN for None."""
    return pd.Series(
        [np.nan if cell is None else cell for cell in cells], dtype=None if any(cells) else object
    )
