"""The rows of a sheet in an Excel workbook."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from stochepi.errors import StochepiError, StochepiWarning, import_extra, listing, suggestion
from stochepi.formats.tables.cells import cell_text, check_size, collect_rows
from stochepi.formats.tables.merged_cells import MergedCells
from stochepi.formats.tables.rows import Rows
from stochepi.formats.text import MOST_BYTES
from stochepi.warning_filters import caught_warnings

# openpyxl has no error of its own for a damaged file; SyntaxError covers the XML parsers.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, SyntaxError, TypeError, ValueError)
# openpyxl takes fullCalcOnLoad to be set where a file leaves it out, so the XML is asked.
_UNCALCULATED = re.compile(
    rb"""<(?:\w+:)?calcPr\b[^<>]*\b(?:fullCalcOnLoad=["'](?:1|true)|calc(?:OnSave|Completed)=["'](?:0|false))"""
)
_RECALCULATE = "open the workbook in a spreadsheet, recalculate it and save it"


def sheet_rows(
    content: bytes, place: str, sheet: str | None, decimal: str | None, labels: int | Sequence[str | int]
) -> Rows:
    """The rows of the named sheet, or of the only one that holds data."""
    openpyxl = import_extra("openpyxl", "excel")
    try:
        _check_unpacked_size(content, place)
        with (
            caught_warnings(action="ignore", category=UserWarning),  # about styles, which we ignore
            closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as formulas,
        ):
            name = _choose_sheet(values, formulas, sheet, place)
            with values[name]._get_source() as source:  # a read-only sheet does not tell what is merged
                merged = MergedCells(source.read(), labels)
            results = _Results(place)
            lines = merged.filled(_lines(values[name], formulas[name], results, place))
            rows = collect_rows(((line, _texts(cells, decimal)) for line, cells in lines), place)
        if _awaits_calculation(content):
            results.check_zeros()
    except _DAMAGE as error:
        raise StochepiError(
            f"{place} is not a readable Excel workbook ({error}); save it again as .xlsx or CSV"
        ) from error
    merged.mention_numbers(place)
    return rows


def _texts(cells: list[Any], decimal: str | None) -> list[str]:
    texts = [cell_text(cell, decimal) for cell in cells]
    return texts if any(texts) else []


def _awaits_calculation(content: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        books = (name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name))
        return any(_UNCALCULATED.search(archive.read(name)) for name in books)


class _Results:
    """The saved results of formulas. Programs that cannot calculate save none, or 0 for each."""

    def __init__(self, place: str) -> None:
        self._place = place
        self._first: dict[int, str] = {}  # each column's first formula
        self._calculated: set[int] = set()

    def note(self, cell: Any, source: Any) -> None:
        if cell.value is None and cell.data_type == "n":
            raise StochepiError(
                f"{self._place}, cell {source.coordinate}: the formula has no saved result; {_RECALCULATE}"
            )
        self._first.setdefault(source.column, source.coordinate)
        if cell.value and cell.value != "0":
            self._calculated.add(source.column)

    def check_zeros(self) -> None:
        zeros = [cell for column, cell in self._first.items() if column not in self._calculated]
        if zeros and not self._calculated:
            raise StochepiError(
                f"{self._place}, cell {zeros[0]}: the formulas were never calculated, and hold 0 in place of "
                f"their results; {_RECALCULATE}"
            )
        if zeros:
            warnings.warn(
                f"{self._place}, cell {zeros[0]}: every formula in this column holds 0, and may never have "
                f"been calculated; {_RECALCULATE}",
                StochepiWarning,
                stacklevel=5,
            )


def _check_unpacked_size(content: bytes, place: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise StochepiError(
                f"{place} is too large: it unpacks to more than {MOST_BYTES:,} bytes; save the sheet as CSV"
            )


def _choose_sheet(book: Any, formulas: Any, wanted: str | None, place: str) -> str:
    for sheet in (*book.worksheets, *formulas.worksheets):
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    if wanted is not None:
        names = [sheet.title for sheet in book.worksheets]
        for name in names:
            if name.strip().casefold() == str(wanted).strip().casefold():
                return name
        raise StochepiError(f"{place} has no sheet {wanted!r}; {suggestion(wanted, names)}")
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    tables = [sheet.title for sheet in visible if _holds_table(sheet, formulas[sheet.title])]
    names = tables or [sheet.title for sheet in visible if any(map(any, _top(sheet)))] or [visible[0].title]
    if len(names) > 1:
        raise StochepiError(
            f"{place} has several sheets with data ({listing(names)}); choose one, as in sheet={names[0]!r}"
        )
    return names[0]


def _top(sheet: Any) -> list[list[object]]:
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return [[value for value in row if value is not None] for row in rows]


def _holds_table(sheet: Any, formulas: Any) -> bool:
    """A cover or a sheet of notes has no rows of figures. A formula with no result may be one."""
    rows = zip(_top(sheet), _top(formulas), strict=True)
    return (
        sum(
            len(row) < len(written) or any(not isinstance(v, str) or v.isdecimal() for v in row)
            for row, written in rows
        )
        > 1
    )


def _lines(values: Any, formulas: Any, results: _Results, place: str) -> Iterator[tuple[int, list[Any]]]:
    visited = 0
    for line, (cells, sources) in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        visited += len(cells)
        check_size(line, visited // line, place)
        for cell, source in zip(cells, sources, strict=True):
            if source.data_type == "f":
                results.note(cell, source)
        yield line, [cell.value for cell in cells]
