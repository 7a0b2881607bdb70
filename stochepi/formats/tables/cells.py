"""Gathering trimmed cells into rows, and finding the separator of delimited text."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, time
from itertools import islice

import numpy as np

from stochepi.errors import StochepiError
from stochepi.formats.tables.dates import written_date
from stochepi.formats.tables.numerals import is_number, reads_either_way
from stochepi.formats.tables.rows import Rows
from stochepi.formats.tables.splitting import Block, csv_reader, record_blocks, text_blocks
from stochepi.formats.tables.texts import MARGIN, Texts, shaped

MOST_CELLS = 20_000_000
MOST_ROWS = 5_000_000
MOST_COLUMNS = 16_384

PADDING = " \t\n\r\f\v\u00a0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"
FORMULA = re.compile(r"[\s']*[-=+@]")  # what a spreadsheet would run, and what already looks guarded

_NO_SEPARATOR = "\x1f"  # never in decoded text, so each line is one cell
_WIDE_DIGIT = re.compile("[０-９]")
_IS_PADDING = np.isin(np.arange(256), list(PADDING.encode("ascii", "ignore")))
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)


def collect_rows(lines: Iterable[tuple[int, list[str]]], place: str) -> Rows:
    """Trim the cells of numbered lines, and leave out the blank ones."""
    return _gathered(record_blocks(lines), place)


def _gathered(blocks: Iterable[Block], place: str) -> Rows:
    buffers, spans, records = [MARGIN], [(np.zeros(1, int), np.zeros(1, int))], []
    offset, rows, widest = len(MARGIN), 0, 0
    for written, counts, lines, is_lone in blocks:
        cells = _trimmed(written)
        widths, used = _up_to_last_filled(cells.starts < cells.stops, counts)
        kept = (widths > 0) | is_lone
        buffers.append(cells.buffer)
        spans.append((cells.starts[used] + offset, cells.stops[used] + offset))
        records.append((widths, lines, kept))
        offset, rows, widest = offset + len(cells.buffer), rows + int(kept.sum()), widths.max(initial=widest)
        check_size(rows, widest, place)
    cells = Texts(b"".join(buffers), *map(np.concatenate, zip(*spans, strict=True)))
    widths, lines, kept = map(np.concatenate, zip(*records, strict=True))
    starts, after_blank = 1 + widths.cumsum() - widths, np.append(False, widths == 0)[:-1]
    return Rows(cells, b"".join(map(shaped, buffers)), starts, widths, lines, after_blank).only(kept)


def _trimmed(cells: Texts) -> Texts:
    """Only a cell that has padding at an end, or is not ASCII, is looked at. It is written anew."""
    characters, stops = np.frombuffer(cells.buffer, np.uint8), cells.stops.copy()
    starts = np.minimum(cells.starts + (characters[cells.starts] == ord(" ")), stops)  # as in 1, 2, 3
    untidy = (_IS_PADDING.take(characters[starts]) | _IS_PADDING.take(characters[stops - 1])) & (
        starts < stops
    )
    if not cells.buffer.isascii():
        untidy[np.searchsorted(stops, np.flatnonzero(characters >= 0xC0))] = True
    distinct, codes = cells.only(np.flatnonzero(untidy)).distinct()
    tidy = Texts.of([cell.strip(PADDING) if cell.isascii() else _plain(cell) for cell in distinct])
    starts[untidy], stops[untidy] = len(characters) + tidy.starts[codes], len(characters) + tidy.stops[codes]
    return Texts(cells.buffer + tidy.buffer, starts, stops)


def _up_to_last_filled(filled: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
    """How many cells each record has without the empty ones at its end, and which cells those are."""
    if filled.all():
        return counts, slice(None)
    ends, positions = counts.cumsum(), np.arange(len(filled))
    filled_ends = np.maximum.accumulate(np.append(0, (positions + 1) * filled))[ends]
    return (filled_ends - (ends - counts)).clip(0), positions < filled_ends.repeat(counts)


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


def split_text(text: str, place: str, separator: str | None, decimal: str | None) -> tuple[Rows, str]:
    """The rows of delimited text, and its separator: given, declared in Excel's way, or found."""
    line_ends = text.count("\n")
    check_size(line_ends, 1, place)
    if declared := _DECLARED.match(text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    head = list(islice(io.StringIO(text[: 2**18]), 200))
    separator = separator or _find_separator([line for line in head if line.strip()], place, decimal)
    check_size(1, 1 if separator == " " else text.count(separator) // (line_ends + 1), place)
    rows = _gathered(text_blocks(text, separator, place), place)
    spaced = frozenset(k for k, line in enumerate(head, start=1) if separator + " " in line)
    return replace(rows, spaced_lines=spaced), separator


def _is_value(text: str) -> bool:
    return is_number(text) or written_date(text) is not None


def _trial(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return [[cell.strip(PADDING) for cell in record] for record in csv_reader(lines, separator)]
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
    width, most = Counter(map(len, records)).most_common(1)[0]
    starts = [record[0] for record in records if len(record) == width and any(map(_is_value, record))]
    if len(set(starts)) == 1 < len(starts) and not _is_value(starts[0]):  # Region 1, Region 2, ...
        return False
    numeric = len(starts)
    return width > 1 and numeric > 0 and (most == len(records) or most > numeric > len(records) / 2)
