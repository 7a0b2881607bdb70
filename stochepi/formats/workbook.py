"""The rows of a sheet in an Excel workbook."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from stochepi.errors import StochepiError, import_extra, listing, suggestion
from stochepi.formats.cells import Row, cell_text, check_size, collect_rows
from stochepi.formats.text import MOST_BYTES

# openpyxl has no error of its own for a damaged file; SyntaxError covers the XML parsers.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, SyntaxError, TypeError, ValueError)


def sheet_rows(content: bytes, place: str, sheet: str | None, decimal: str | None) -> list[Row]:
    """The rows of the named sheet, or of the only one that holds data."""
    openpyxl = import_extra("openpyxl", "excel")
    try:
        _check_unpacked_size(content, place)
        with (
            warnings.catch_warnings(action="ignore", category=UserWarning),  # about styles, which we ignore
            closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as formulas,
        ):
            name = _choose_sheet(values, sheet, place)
            return collect_rows(_lines(values[name], formulas[name], place, decimal), place)
    except _DAMAGE as error:
        raise StochepiError(
            f"{place} is not a readable Excel workbook ({error}); save it again as .xlsx or CSV"
        ) from error


def _check_unpacked_size(content: bytes, place: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise StochepiError(
                f"{place} is too large: it unpacks to more than {MOST_BYTES:,} bytes; save the sheet as CSV"
            )


def _choose_sheet(book: Any, wanted: str | None, place: str) -> str:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    if wanted is not None:
        names = [sheet.title for sheet in book.worksheets]
        for name in names:
            if name.strip().casefold() == str(wanted).strip().casefold():
                return name
        raise StochepiError(f"{place} has no sheet {wanted!r}; {suggestion(wanted, names)}")
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    tables = [sheet.title for sheet in visible if _holds_table(sheet)]
    names = tables or [sheet.title for sheet in visible if any(map(any, _top(sheet)))] or [visible[0].title]
    if len(names) > 1:
        raise StochepiError(
            f"{place} has several sheets with data ({listing(names)}); choose one, as in sheet={names[0]!r}"
        )
    return names[0]


def _top(sheet: Any) -> list[list[object]]:
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return [[value for value in row if value is not None] for row in rows]


def _holds_table(sheet: Any) -> bool:
    """A cover or a sheet of notes has no rows of figures."""
    return (
        sum(any(not isinstance(value, str) or value.isdecimal() for value in row) for row in _top(sheet)) > 1
    )


def _lines(values: Any, formulas: Any, place: str, decimal: str | None) -> Iterator[tuple[int, list[str]]]:
    formulas.reset_dimensions()
    visited = 0
    for line, (cells, sources) in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        visited += len(cells)
        check_size(line, visited // line, place)
        for cell, source in zip(cells, sources, strict=True):
            if cell.value is None and source.data_type == "f" and cell.data_type == "n":
                raise StochepiError(
                    f"{place}, cell {source.coordinate}: the formula has no saved result; "
                    "open the workbook in a spreadsheet and save it"
                )
        texts = [cell_text(cell.value, decimal) for cell in cells]
        yield line, texts if any(texts) else []
