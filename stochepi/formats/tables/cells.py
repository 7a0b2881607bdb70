"""Rows of text cells, and splitting delimited text into them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, time
from itertools import chain, islice
from typing import Any, NamedTuple

from stochepi.errors import StochepiError
from stochepi.formats.tables.dates import written_date
from stochepi.formats.tables.numerals import is_number, reads_either_way

MOST_CELLS = 20_000_000
MOST_ROWS = 5_000_000
MOST_COLUMNS = 16_384

PADDING = " \t\n\r\f\v\u00a0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"
FORMULA = re.compile(r"[\s']*[-=+@]")  # what a spreadsheet would run, and what already looks guarded

_NO_SEPARATOR = "\x1f"  # never in decoded text, so each line is one cell
_WIDE_DIGIT = re.compile("[０-９]")
_END = "\x1e"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)


class Row(NamedTuple):
    """Trimmed cells, up to the last that is filled."""

    line: int
    cells: list[str]
    after_blank: bool
    spaced: bool = False  # a space followed a separator, as it follows a comma in a sentence


def collect_rows(lines: Iterable[tuple[int, list[str]]], place: str) -> list[Row]:
    """Trim the cells of numbered lines, and leave out the blank ones."""
    rows: list[Row] = []
    after_blank, widest = False, 0
    for line, written in lines:
        cells = [cell.strip(PADDING) if cell.isascii() else _plain(cell) for cell in written]
        while cells and not cells[-1]:
            cells.pop()
        if cells or written == [""]:  # a lone "" is a missing value in a table of one column
            rows.append(Row(line, cells, after_blank))
        after_blank = not cells
        widest = max(widest, len(cells))
        check_size(len(rows), widest, place)
    return rows


def _plain(cell: str) -> str:
    """Compose accents, and narrow the full-width digits of East Asian keyboards in a number or a date."""
    narrow = unicodedata.normalize("NFKC", cell).strip(PADDING) if _WIDE_DIGIT.search(cell) else ""
    return narrow if _is_value(narrow) else unicodedata.normalize("NFC", cell).strip(PADDING)


def check_size(rows: int, columns: int, place: str) -> None:
    if rows > MOST_ROWS or columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise StochepiError(
            f"{place} is too large: the limits are {MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns and "
            f"{MOST_CELLS:,} cells; keep only the part that is needed"
        )


def cell_text(value: object, decimal: str | None) -> str:
    """Write a typed value so that it can be read back in one way only."""
    if isinstance(value, float):
        text = repr(float(value)).removesuffix(".0")
        return (text + "0" if reads_either_way(text) else text).replace(".", decimal or ".")
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return "" if value is None else str(value)


def unguarded(text: str) -> str:
    """Take off the apostrophe that keeps a label from being run as a formula."""
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def split_text(text: str, place: str, separator: str | None, decimal: str | None) -> tuple[list[Row], str]:
    """The rows of delimited text, and its separator: given, declared in Excel's way, or found."""
    check_size(text.count("\n"), 1, place)
    if declared := _DECLARED.match(text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    head = list(islice(io.StringIO(text[: 2**18]), 200))
    separator = separator or _find_separator([line for line in head if line.strip()], place, decimal)
    check_size(1, 1 if separator == " " else text.count(separator) // (text.count("\n") + 1), place)
    rows = collect_rows(_records(text, separator, place), place)
    for k, row in enumerate(rows[:200]):
        if row.line <= len(head) and separator + " " in head[row.line - 1]:
            rows[k] = row._replace(spaced=True)
    return rows, separator


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").lstrip(" ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _records(text: str, separator: str, place: str) -> Iterator[tuple[int, list[str]]]:
    # An open quotation mark swallows the rest of the file, which shows when it swallows _END too.
    reader = _reader(chain(io.StringIO(re.sub(r"(?m)^ +$", "", text)), [_END]), separator)
    line = 1
    try:
        for record in reader:
            if record and record[-1].endswith(_END):
                if record == [_END] and reader.line_num == line:
                    return
                break
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise StochepiError(
            f"{place}, line {line}: a cell is longer than {csv.field_size_limit():,} characters; "
            'look for a quotation mark (") that is never closed'
        ) from error
    raise StochepiError(f'{place}, line {line}: a quotation mark (") is never closed; close or remove it')


def _is_value(text: str) -> bool:
    return is_number(text) or written_date(text) is not None


def _trial(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return [[cell.strip(PADDING) for cell in record] for record in _reader(lines, separator)]
    except csv.Error:
        return []


def _find_separator(lines: list[str], place: str, decimal: str | None) -> str:
    """Choose the separator that lays bare the most numbers and dates, or else splits the most lines."""
    scores = {}
    for separator in ("\t", ";", "|", ",", _NO_SEPARATOR):  # a tie goes to the earlier
        records = _trial(lines, separator)
        split = [record for record in records if len(record) > 1]
        values = sum(_is_value(cell) for record in records for cell in record[:50])
        if split or separator == _NO_SEPARATOR:
            scores[separator] = (values, len(split) if values or 2 * len(split) > len(records) else -1)
    scores[_NO_SEPARATOR] = (scores[_NO_SEPARATOR][0], 0)
    best = max(scores, key=scores.__getitem__)
    if best == _NO_SEPARATOR and _is_aligned(lines):
        return " "
    if best == "," and (example := _lone_number(lines)):
        if decimal:
            return _NO_SEPARATOR
        raise StochepiError(
            f"{place}: the header has one column, but {example!r} could be one number or two; give "
            "decimal=',' or decimal='.' for one column, or separator=',' for two"
        )
    return best


def _lone_number(lines: list[str]) -> str | None:
    """A line such as 1,5 in what may be a single column of numbers under a header."""
    texts = [line.strip(PADDING) for line in lines]
    with_comma = [text for text in texts if "," in text]
    if "," not in texts[0] and all(map(is_number, with_comma)):
        return next(iter(with_comma), None)
    return None


def _is_aligned(lines: list[str]) -> bool:
    """Whether spaces part the lines into columns, rather than standing inside labels or dates."""
    lines = [line.removeprefix("# ") for line in lines]
    records = [list(filter(None, record)) for record in _trial(lines, " ")]
    if not records or 2 * sum(_is_value(line.strip(PADDING)) for line in lines) >= len(lines):
        return False
    width, count = Counter(map(len, records)).most_common(1)[0]
    starts = [record[0] for record in records if len(record) == width and any(map(_is_value, record))]
    if len(set(starts)) == 1 < len(starts) and not _is_value(starts[0]):  # Region 1, Region 2, ...
        return False
    numeric = len(starts)
    return width > 1 and numeric > 0 and (count == len(records) or count > numeric > len(records) / 2)
