"""Finding the table among a file's rows: titles above, a header, the body, and notes below."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochepi.errors import StochepiError
from stochepi.formats.tables.dates import written_date
from stochepi.formats.tables.numerals import is_number
from stochepi.formats.tables.rows import Row, Rows
from stochepi.formats.tables.texts import Texts

MOST_TITLE_ROWS = 100

TOTAL = re.compile(r"(?:grand )?totals?:?|sum|summe|gesamt|insgesamt|totale|all", re.IGNORECASE)
_NOTE = re.compile(
    r"#(?!N/A)|[*©†※]|//|```|\(\d+ rows?\b|[^\W\d][^:]{0,40}(?::\s|:$|：)|(?:notes?|sources?) ", re.I
)
_PLAIN_NOTE = re.compile(r"# |©|.*:$|(?:notes?|sources?|quelle|stand|exported|updated)\b", re.IGNORECASE)
_UNIT = re.compile(r"\(\D.*\)|\[\D.*\]|-+|=+|")


class Layout(NamedTuple):
    header: Row | None
    body: Rows


def find_layout(
    rows: Rows, place: str, *, header_row: int | None, labels: int, missing: Collection[str]
) -> Layout:
    """Part the header from the body, and leave out whatever stands around them."""
    if header_row:
        rows = rows.only(rows.lines >= header_row)
        if not rows or rows[0].line != header_row or not rows[0].cells:
            raise StochepiError(f"{place} has nothing on line {header_row}; check header_row")
    if not rows.widths.any():
        raise StochepiError(f"{place} is empty; check that it is the right file and was saved")
    rows = _without_margin(rows)
    shape = _Shape(rows.after(1) if header_row else rows, labels, missing)
    if header_row:
        shape.width = max(shape.width, len(rows[0].cells))
    rows = rows.only((rows.widths > 0) | (shape.width == 1))
    start, headed = (0, True) if header_row else _find_start(rows, shape, place, header_row is None)
    header = rows[start] if headed else None
    if header and header.cells[:1] == ["#"] and len(header.cells) > shape.width:  # as numpy.savetxt writes
        header = header._replace(cells=header.cells[1:]) if len(header.cells) == shape.width + 1 else None
    body = _without_footer(rows.after(start + headed), shape)
    body = _without_asides(body, header, shape)
    if header and body and shape.kinds and shape.width > 1 and all(map(_UNIT.fullmatch, body[0].cells)):
        body = body.after(1)
    return Layout(header and _checked_header(header, body, place), body)


def _without_margin(rows: Rows) -> Rows:
    """Drop empty columns to the left of a table, though a title may stand in them."""
    wide = [row for row in rows.head(2 * MOST_TITLE_ROWS) if sum(map(bool, row.cells)) > 1]
    margin = min((next(k for k, cell in enumerate(row.cells) if cell) for row in wide), default=0)
    if not margin:
        return rows
    longer = rows.only(rows.widths > margin)
    is_used = any(longer.column(k).word_count() for k in range(margin))
    return rows if is_used else rows.without_first(margin)


class _Shape:
    """What a typical row looks like: its width, and which columns hold numbers or dates."""

    def __init__(self, rows: Rows, labels: int, missing: Collection[str]) -> None:
        self.missing = missing
        sample = [row.cells for row in rows.head(2 * MOST_TITLE_ROWS) if row.cells]
        valued = [cells for cells in sample if any(self.kind(cell) in ("number", "date") for cell in cells)]
        plain = [cells for cells in valued if not _NOTE.match(cells[0])]
        self.notes_stand_out = bool(plain) or not valued  # else the labels themselves look like notes
        sample = plain or valued or sample
        widths = Counter(map(len, sample))
        self.width = max(widths, key=lambda width: (widths[width], width), default=1)
        if self.width == 1 and any(len(cells) > 1 for cells in plain):  # most values are missing
            self.width = max(widths)
        self.all_kinds = self._column_kinds(sample)
        self.kinds = {k: kind for k, kind in self.all_kinds.items() if k >= labels} or self.all_kinds

    def _column_kinds(self, sample: list[list[str]]) -> dict[int, str]:
        kinds = {}
        for k in range(min(self.width, 50)):
            counts = Counter(self.kind(cells[k]) for cells in sample if k < len(cells))
            best = max(("number", "date"), key=counts.__getitem__)
            if counts[best] >= max(counts["text"], 1):
                kinds[k] = best
        return kinds

    def kind(self, cell: str) -> str:
        if cell.casefold() in self.missing:
            return "missing"
        return "number" if is_number(cell) else "date" if written_date(cell) else "text"

    def tally(self, row: Row) -> tuple[int, int]:
        """How many of the columns of numbers and dates hold one in this row, and how many something else."""
        found = [(self.kind(row.cells[k]), kind) for k, kind in self.kinds.items() if k < len(row.cells)]
        fitting = sum(seen == kind for seen, kind in found)
        return fitting, sum(seen != "missing" for seen, _ in found) - fitting

    def is_data(self, row: Row) -> bool:
        fitting, other = self.tally(row)
        return fitting > 0 and other == 0 and not self.is_note(row)

    def is_note(self, row: Row) -> bool:
        if not (self.notes_stand_out and row.cells and _NOTE.match(row.cells[0])):
            return False
        fitting, _ = self.tally(row)  # a label may start with * or hold a colon too
        return not fitting or row.spaced or bool(_PLAIN_NOTE.match(row.cells[0]))

    def is_wide(self, row: Row) -> bool:
        """Whether the row is full enough to be a header."""
        return len(row.cells) >= min(self.width, 2) and 2 * sum(map(bool, row.cells)) >= self.width


def _find_start(rows: Rows, shape: _Shape, place: str, look_for_header: bool) -> tuple[int, bool]:
    """The position of the table's first row, and whether that is a header."""
    top = rows.head(MOST_TITLE_ROWS + 2)
    first = next((k for k, row in enumerate(top) if shape.is_data(row)), None)
    wide = [k for k, row in enumerate(top[:first]) if shape.is_wide(row)]
    if first is None:
        if shape.kinds and len(rows) > len(top) and not wide:
            raise StochepiError(
                f"{place}: no table starts in the first {MOST_TITLE_ROWS} rows; give header_row"
            )
        return next((k for k in wide if not shape.is_note(top[k])), 0), look_for_header
    if not look_for_header:
        return next((k for k in wide if not shape.is_note(top[k])), first), False
    for k in (*wide, first):
        if _labels_both_ways(rows.after(k), shape):
            return k, True
    candidates = [k for k in wide if _may_be_header(top[k], shape)]
    if len(candidates) > 1:
        candidates = [k for k in candidates if not all(map(_UNIT.fullmatch, top[k].cells))] or candidates
    complete = candidates and len(top[candidates[-1]].cells) >= shape.width and not top[first].after_blank
    if not complete and _is_numeric_header(rows.after(first), shape):
        return first, True
    if candidates:
        return _choose_header(top, candidates, top[first], shape, place), True
    return next((k for k in wide if not shape.is_note(top[k])), first), False


def _may_be_header(row: Row, shape: _Shape) -> bool:
    fitting, other = shape.tally(row)
    if fitting:  # some names are numbers, as in: age, 0, 1-4, 5+
        return shape.kind(row.cells[0]) != "number" and shape.kind(row.cells[0]) != "date"
    return other > 0 or any(cell in ("x", "X") for cell in row.cells)


def _choose_header(rows: list[Row], candidates: list[int], data: Row, shape: _Shape, place: str) -> int:
    """Rule out titles that happen to hold a separator. What is left must be one row."""
    last = candidates[-1]
    block = max((k for k in range(last + 1) if rows[k].after_blank), default=0)
    widest = max(min(len(rows[k].cells), shape.width) for k in candidates)
    for is_likely in (
        lambda k: len(rows[k].cells) >= widest,
        lambda k: not shape.is_note(rows[k]),
        lambda k: rows[k].spaced == data.spaced,
        lambda k: k >= block,
        lambda k: not (shape.width == 1 and rows[k].cells[0].count(" ") > 1),
    ):
        candidates = list(filter(is_likely, candidates)) or candidates
    if all(shape.tally(rows[k])[0] for k in candidates[1:]):
        return candidates[0]  # the others are data with a stray cell, which is reported by name
    if all(shape.tally(rows[k])[0] for k in candidates[:-1]) and 0 in shape.all_kinds:
        return candidates[-1]
    one, other = (rows[k] for k in candidates[-2:])
    raise StochepiError(
        f"{place}: the header could be line {one.line} ({_shown(one)}) or line {other.line} "
        f"({_shown(other)}); choose with header_row={one.line} or header_row={other.line}. "
        f"If line {other.line} is data, correct its text where a number belongs"
    )


def _shown(row: Row) -> str:
    return repr(", ".join(row.cells)[:60])


def _labels_both_ways(rows: Rows, shape: _Shape) -> bool:
    """Whether the first row repeats the first column, as in a matrix."""
    across = rows[0].cells
    if len(across) >= shape.width:
        across = [] if shape.kind(across[0]) == "number" else across[1:]
    down = [row.cells[0] for row in rows.after(1).head(len(across)) if row.cells]
    return len(set(across)) == len(across) > 1 and sorted(across) == sorted(down)


def _is_numeric_header(rows: Rows, shape: _Shape) -> bool:
    """Whether a first row of numbers is a header all the same: of a matrix, or a column a year."""
    corner, *names = rows[0].cells
    if len(rows) < 2 or not names or shape.kind(corner) in ("number", "date"):
        return False
    if not corner:
        return True
    years = [int(name) for name in names if re.fullmatch(r"(19|20)\d\d", name)]
    if len(years) == len(names) > 1 and all(0 < later - year <= 10 for year, later in pairwise(years)):
        return True
    return 0 in shape.all_kinds and shape.kind(corner) == "text" and len(names) > 1


def _without_footer(body: Rows, shape: _Shape) -> Rows:
    """Cut at the first note after the last row of data. Rows before it stay, to be read or refused."""
    end = len(body) if shape.kinds else 0
    while end and not shape.is_data(body[end - 1]):
        end -= 1
    if not end:  # no numbers to go by
        notes = (k for k in np.flatnonzero(body.after_blank).tolist() if shape.is_note(body[k]))
        return body.only(slice(next(notes, None)))
    cut = next((k for k in range(end, len(body)) if _starts_footer(body[k], shape)), None)
    return body.only(slice(cut))


def _starts_footer(row: Row, shape: _Shape) -> bool:
    if not row.cells or shape.kind(row.cells[0]) != "text":
        return False
    if shape.is_note(row) or (0 in shape.kinds and TOTAL.fullmatch(row.cells[0])):
        return True
    if shape.tally(row)[0]:
        return False
    sentence = row.cells[0].count(" ") > (2 if len(row.cells) == 1 or row.after_blank else 5)
    alone = len(row.cells) == 1 < shape.width
    return sentence or (alone and row.after_blank) or (shape.width > 1 and 0 in shape.kinds)


def _without_asides(body: Rows, header: Row | None, shape: _Shape) -> Rows:
    """Only a row that starts as a comment or the header does is looked at."""
    firsts, name = body.column(0).word(0), header.cells[0] if header and header.cells else ""
    suspects = (firsts == Texts.of([name]).word(0)) | (firsts & 0xFF == ord("#"))
    kept = np.ones(len(body), bool)
    for k in np.flatnonzero(suspects).tolist():
        kept[k] = not _is_aside(body[k], header, shape)
    return body.only(kept)


def _is_aside(row: Row, header: Row | None, shape: _Shape) -> bool:
    """A comment, or the header again where two exports were joined."""
    if row.cells and row.cells[0].startswith("# ") and shape.notes_stand_out:
        return True
    return bool(header and shape.kinds and row.cells == header.cells and not shape.is_data(row))


def _checked_header(header: Row, body: Rows, place: str) -> Row:
    """Refuse rows that overrun the header, which is what an unquoted 1,234 does."""
    if [row.cells[0] for row in body.head(len(header.cells) + 1) if len(row.cells) > 1] == header.cells:
        header = header._replace(cells=["", *header.cells])  # R writes a matrix with no corner cell
    for row in body.only(body.widths > len(header.cells)):
        raise StochepiError(
            f"{place}, line {row.line}: {_shown(row)} has {len(row.cells)} cells, but the header on line "
            f"{header.line} names {len(header.cells)}; name every column, put quotation marks round a "
            "cell that holds the separator, or give separator or header_row"
        )
    return header
