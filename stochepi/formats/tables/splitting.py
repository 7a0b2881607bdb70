"""Splitting delimited text into records, a block at a time."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from stochepi.errors import StochepiError
from stochepi.formats.tables.texts import MARGIN, Texts, encoded

_BLOCK_CELLS, _BLOCK_CHARACTERS = 2**16, 2**18  # so that a block stays in the cache
_END = "\x1e"
_QUOTE, _LINE_END = b'"\n'


class Block(NamedTuple):
    """Some records, with their cells untrimmed and end to end."""

    cells: Texts
    counts: np.ndarray  # of cells in each record
    lines: np.ndarray
    is_lone: np.ndarray  # whether the record is just "", a missing value in a table of one column


def text_blocks(text: str, separator: str, place: str) -> Iterator[Block]:
    """Cut the text at its separators for as long as that is all there is to do, and parse the rest."""
    start, line = 0, 1
    for piece in _pieces(text) if separator in "\t\x1f,;|:" else ():
        if (block := _cut(piece, separator, line)) is None:
            break
        yield block
        start, line = start + len(piece), line + len(block.lines)
    yield from record_blocks(_records(text[start:], separator, place, line))


def record_blocks(records: Iterable[tuple[int, list[str]]]) -> Iterator[Block]:
    """At least one block, from numbered records."""
    records = iter(records)
    while True:
        cells: list[str] = []
        counts, lines = [], []
        for line, record in records:
            cells += record
            counts.append(len(record))
            lines.append(line)
            if len(cells) >= _BLOCK_CELLS:
                break
        texts, sizes = Texts.of(cells), np.array(counts, int)
        is_lone = sizes == 1
        is_lone[is_lone] = (texts.starts == texts.stops)[sizes.cumsum()[is_lone] - 1]
        yield Block(texts, sizes, np.array(lines, int), is_lone)
        if len(cells) < _BLOCK_CELLS:
            return


def csv_reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").lstrip(" ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _pieces(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        yield text[start:stop]
        start = stop


def _cut(text: str, separator: str, first_line: int) -> Block | None:
    """None if a cell is too long, or a quotation mark does anything but enclose a cell on one line."""
    buffer = encoded(text.removesuffix("\n")) + MARGIN
    characters = np.frombuffer(buffer, np.uint8)[: 1 - len(MARGIN)]
    ends_cell, is_quote = characters == ord(separator), characters == _QUOTE
    if quotes := np.count_nonzero(is_quote):
        ends_cell &= ~np.logical_xor.accumulate(is_quote)
    stops = np.flatnonzero(ends_cell | (characters == _LINE_END))
    starts, lasts = np.append(0, stops[:-1] + 1), np.flatnonzero(characters[stops] == _LINE_END)
    counts, is_lone = np.diff(lasts, prepend=-1), np.zeros(len(lasts), bool)
    if quotes:
        enclosed = is_quote[starts] & is_quote[stops - 1] & (stops - starts > 1)
        if 2 * np.count_nonzero(enclosed) != quotes:
            return None
        starts, stops = starts + enclosed, stops - enclosed
        is_lone = (counts == 1) & (enclosed & (starts == stops))[lasts]
    if (stops - starts).max() >= csv.field_size_limit():
        return None
    return Block(Texts(buffer, starts, stops), counts, first_line + np.arange(len(lasts)), is_lone)


def _records(text: str, separator: str, place: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    # An open quotation mark swallows the rest of the file, which shows when it swallows _END too.
    reader = csv_reader(chain(io.StringIO(re.sub(r"(?m)^ +$", "", text)), [_END]), separator)
    line = first_line
    try:
        for record in reader:
            if record and record[-1].endswith(_END):
                if record == [_END] and first_line + reader.line_num - 1 == line:
                    return
                break
            yield line, record
            line = first_line + reader.line_num
    except csv.Error as error:
        raise StochepiError(
            f"{place}, line {line}: a cell is longer than {csv.field_size_limit():,} characters; "
            'look for a quotation mark (") that is never closed'
        ) from error
    raise StochepiError(f'{place}, line {line}: a quotation mark (") is never closed; close or remove it')
