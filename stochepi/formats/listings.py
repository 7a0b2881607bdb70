"""Files that list people or edges. Ids may be any text, so a row's look tells less than in other tables."""

import re
from collections.abc import Collection, Iterable
from functools import cache, partial

import numpy as np

from stochepi.errors import StochepiError
from stochepi.files import PathLike
from stochepi.formats.tables.cells import unguarded
from stochepi.formats.tables.columns import Column
from stochepi.formats.tables.dates import written_date
from stochepi.formats.tables.layout import find_layout
from stochepi.formats.tables.numerals import MISSING_MARKS, is_number
from stochepi.formats.tables.reading import Options, check_options, extra_marks, file_rows
from stochepi.formats.tables.rows import Row, Rows

_SAMPLE = 200  # rows
_HEADING = re.compile(
    r"(?:source|target|from|to|src|dst|ego|alter|person|node|vertex|id|name)[ _]?(?:id|[12abij])?"
    r"|\w+[ _]id|[ijuv]|weight|start|end",
    re.IGNORECASE,
)
_ASIDE = re.compile(r"[*©†(`]|//|.*:$|(?:grand )?totals?$", re.IGNORECASE)
_SPREADSHEET_ERRORS = frozenset(["#div/0!", "#name?", "#null!", "#num!", "#ref!", "#value!"])
_WORDS = re.compile(r"[^\s,;|]+")


class Listing:
    """A file's columns, each read when it is asked for."""

    def __init__(self, header: Row | None, body: Rows, place: str, options: Options) -> None:
        self.place, self.lines, self.has_header = place, body.lines, header is not None
        self._body, self._options = body, options
        self.missing = (options.missing - {"x"}) | _SPREADSHEET_ERRORS  # a letter may well be an id
        self._as_typed = unguarded if options.separator else str
        numbers = map(str, range(1, body.widths.max(initial=0) + 1))
        self.names = tuple(map(self._as_typed, header.cells) if header else numbers)
        self.labels = cache(self._labels)
        for name in filter(None, self.names):
            if header and self.names.count(name) > 1:
                raise StochepiError(
                    f"{place}, line {header.line}: several columns are called {name!r}; rename one"
                )

    def _labels(self, k: int) -> np.ndarray:
        distinct, codes = self._body.column(k).distinct()
        return np.array([self._as_typed(text) for text in distinct], dtype=object)[codes]

    def values(self, k: int) -> np.ndarray:
        """Numbers or dates if the column holds them, or else its texts."""
        options = self._options
        column = Column(self.names[k], self._body, k, self.place, options.missing)
        if column.specimens and all(map(is_number, column.specimens)):
            return column.numbers(options.decimal or column.decimal_mark((), options.separator))
        if column.specimens and all(map(written_date, column.specimens)):
            return column.dates(options.dayfirst)
        for stray in column.specimens if any(map(_is_value, column.specimens)) else ():
            if not _is_value(stray):
                column.refuse(stray, "is no number or date, unlike others in the column; correct it")
        return self.labels(k)


def read_listing(
    path: PathLike,
    id_columns: int,
    *,
    header_row: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    dayfirst: bool | None = None,
) -> Listing:
    """A table whose rows start with `id_columns` ids. The options are those of `read_table`."""
    place, marks = str(path), MISSING_MARKS | extra_marks(missing)
    options = Options(id_columns, header_row, sheet, encoding, separator, decimal, marks, dayfirst, None)
    check_options(options)
    uncommented = partial(_uncommented, id_columns=id_columns, header_row=header_row, place=place)
    rows, found = file_rows(path, place, options, uncommented)
    if id_columns > 1 and found and not separator and _is_spaced(rows.head(_SAMPLE), found):
        rows, found = file_rows(path, place, options._replace(separator=" "), uncommented)
    header, body = _parted(rows.only(rows.widths > 0), place, id_columns, header_row, marks)
    if header and _starts_with_row_numbers(header, body, id_columns):
        header, body = header._replace(cells=header.cells[1:]), body.without_first(1)
    return Listing(header, body, place, options._replace(separator=found))


def _is_value(text: str) -> bool:
    return is_number(text) or written_date(text) is not None


def _uncommented(text: str, id_columns: int, header_row: int | None, place: str) -> str:
    """Comments become empty lines. One that names the columns becomes the header."""
    if id_columns > 1 and re.search(r" \{(?:'|\}$)", text[:10_000], re.MULTILINE):
        raise StochepiError(
            f"{place} holds Python's dicts; save it with networkx.write_weighted_edgelist, or with data=False"
        )
    if "#" not in text and "%" not in text:
        return text
    lines = text.split("\n", max(_SAMPLE, header_row or 0))
    hashed = sum(bool(re.match(r"#\w", line)) for line in lines)
    ids_have_marks = id_columns == 1 or 2 * hashed > len(lines) or re.search(r"[,;|\t]#\d", text)
    comment = re.compile(
        r"^[ \t]*[#%]+(?: .*)?$" if ids_have_marks else r"^[ \t]*[#%](?![,;|]|N/A|[A-Z/0]+[!?]).*",
        re.MULTILINE,
    )
    k = header_row - 1 if header_row else _commented_header(lines) if header_row is None else None
    if k is not None and k < len(lines):
        lines[k] = re.sub(r"^[#%]+[ \t]*(?=\w)", "", lines[k])
    text = comment.sub("", "\n".join(lines))
    return re.sub(r"[ \t]+# [^\"\n]*$", "", text, flags=re.MULTILINE) if id_columns > 1 else text


def _commented_header(lines: list[str]) -> int | None:
    """The last comment above the data, if it has a word for each column."""
    first = next((k for k, line in enumerate(lines) if line.strip() and line[0] not in "#%"), 0)
    if not first:
        return None
    words, cells = _WORDS.findall(lines[first - 1].lstrip("#%")), _WORDS.findall(lines[first])
    if (
        len(words) != len(cells)
        or not all(map(str.isidentifier, words))
        or any(map(_HEADING.fullmatch, cells))
    ):
        return None
    is_telling = all(map(_HEADING.fullmatch, words[:2])) or (len(cells) > 2 and any(map(_is_value, cells)))
    return first - 1 if is_telling or (_HEADING.fullmatch(words[0]) and "," in lines[first - 1]) else None


def _is_spaced(sample: list[Row], separator: str) -> bool:
    """Whether spaces part the cells, though other tables would be read otherwise: `a b`, or `1 2 0,5`."""

    def is_spaced(cells: list[str]) -> bool:
        words = cells[0].split() if cells else []
        has_fraction = separator == "," and len(words) > 2 and is_number(words[2]) and words[-1].isdecimal()
        return has_fraction or (len(cells) == 1 and len(words) > 1)

    return 2 * sum(is_spaced(row.cells) for row in sample) > len(sample)


def _parted(
    rows: Rows, place: str, id_columns: int, header_row: int | None, missing: Collection[str]
) -> tuple[Row | None, Rows]:
    """The header and the body. What `find_layout` takes for titles or notes may be rows with unusual ids."""
    header, body = find_layout(rows, place, header_row=header_row, labels=id_columns, missing=missing)
    if not body:
        body = rows.only(rows.lines > header.line) if header else rows
    first = header or body[0]
    margin = len(rows.only(rows.lines == first.line)[0].cells) - len(first.cells)
    rows = rows.without_first(max(margin, 0))
    is_entry = partial(_is_entry, sample=body.head(_SAMPLE) or [first], id_columns=id_columns)
    is_kept = np.isin(rows.lines, body.lines, kind="table")
    for k in np.flatnonzero(rows.lines > body.lines.max(initial=first.line)).tolist():
        is_kept[k] = is_entry(rows[k])
    is_kept[-1] &= rows[len(rows) - 1].cells[0].casefold() not in ("total", "```")
    if header_row:
        return header, rows.only(is_kept)
    top = int(np.searchsorted(rows.lines, first.line))
    while top and not header and not rows[top].after_blank and is_entry(rows[top - 1]):
        top -= 1
    is_kept[top : int(np.searchsorted(rows.lines, first.line)) + 1] = True
    rows = rows.only(is_kept)
    if header_row == 0 or not _is_header(rows, id_columns, place):
        return None, rows
    return header or rows[0], rows.after(1)


def _is_entry(row: Row, sample: list[Row], id_columns: int) -> bool:
    if len(row.cells) < min(len(other.cells) for other in sample) or _ASIDE.match(row.cells[0]):
        return False
    is_wider = len(row.cells) > max(len(other.cells) for other in sample)
    spaces = max(cell.count(" ") for other in sample for cell in other.cells[:id_columns])
    is_full = len(row.cells) > 1 and not row.after_blank and not row.spaced
    return not is_wider and all(cell.count(" ") <= spaces + is_full for cell in row.cells[:id_columns])


def _is_header(rows: Rows, id_columns: int, place: str) -> bool:
    """Whether the first row names the columns. Where that is in doubt, the user must say."""
    cells, below = rows[0].cells, rows.after(1)
    if cells[:3] == ["", "0", "1"]:  # pandas numbers the columns that have no names
        return True
    if any(map(_is_value, cells)):
        return id_columns == 1 and bool(_HEADING.fullmatch(cells[0]))
    sample = [row.cells for row in below.head(_SAMPLE)]
    ids = [cell for row in sample for cell in row[:id_columns]]
    is_usual = any(map(_HEADING.fullmatch, cells))
    if any(all(map(_is_value, column)) for column in list(zip(*sample, strict=False))[id_columns:]):
        return True
    if ids and all(map(_is_value, ids)) and (is_usual or len(cells) > 1):
        return True
    known = {text for k in range(id_columns) for text in below.column(k).distinct()[0]}
    forms = {re.sub(r"\d+", "0", text) for text in ids}
    is_like_ids = any(cell in known or re.sub(r"\d+", "0", cell) in forms for cell in cells[:id_columns])
    if is_usual != is_like_ids:
        return is_usual
    if not is_usual and (len(cells) > 1 == id_columns or (forms and all("0" in form for form in forms))):
        return True
    raise StochepiError(
        f"{place}: is line {rows[0].line} ({', '.join(cells)[:60]!r}) a header, or does it name people? "
        f"Give header_row = {rows[0].line} if it is a header, or header_row = 0 if there is none"
    )


def _starts_with_row_numbers(header: Row, body: Rows, id_columns: int) -> bool:
    """As pandas and R write them. In a table of people with no other id, they are the ids."""
    if header.cells[0] or len(header.cells) <= id_columns:
        return False
    firsts = [row.cells[0] for row in body.head(_SAMPLE)]
    is_counting = all(map(str.isdecimal, firsts)) and len(set(firsts)) == len(firsts)
    return is_counting and (id_columns > 1 or bool(_HEADING.fullmatch(header.cells[1])))
