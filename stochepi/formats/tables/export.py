"""Writing tables that are safe to open in a spreadsheet."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, import_extra
from stochepi.files import PathLike, written_whole
from stochepi.formats.tables.cells import FORMULA, cell_text
from stochepi.formats.tables.reading import with_index_as_columns

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_CELLS_AT_ONCE = 500_000
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_CELL_LENGTH = 1_048_576, 16_384, 32_767
_SIGNED_NUMBER = re.compile(r"[-+](?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n]')  # a spreadsheet may split at any of these, by its locale
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table, whole or not at all, as .csv, .tsv, .txt (tabs), .xlsx or .parquet.

    Text that a spreadsheet would run as a formula stays text. The index is written unless it only
    numbers the rows.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (*_SEPARATORS, ".xlsx", ".parquet"):
        raise StochepiError(f"cannot write {path}: end a table's name in .csv, .tsv, .txt, .xlsx or .parquet")
    frame = _flat(frame)
    with written_whole(path) as draft:
        if suffix == ".xlsx":
            _write_workbook(frame, draft, str(path))
        elif suffix == ".parquet":
            _write_parquet(frame, draft, str(path))
        else:
            with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
                file.writelines(_delimited(frame, _SEPARATORS[suffix]))


def to_csv_text(frame: pd.DataFrame) -> str:
    """The text that `write_table` would put in a CSV file."""
    return "".join(_delimited(_flat(frame), ","))


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """One row of names, all text, over columns that include the index."""
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns
    ]
    return with_index_as_columns(frame.set_axis(names, axis="columns"))


def _delimited(frame: pd.DataFrame, separator: str) -> Iterator[str]:
    yield separator.join(_guarded(str(name)) for name in frame.columns) + "\n"
    width = frame.shape[1]
    empty = '""' if width == 1 else ""  # readers skip a blank line
    step = max(1, _CELLS_AT_ONCE // max(width, 1))
    for start in range(0, len(frame), step):
        columns = [_texts(column, empty) for _, column in frame.iloc[start : start + step].items()]
        yield "\n".join(map(separator.join, zip(*columns, strict=True))) + "\n"


def _texts(column: pd.Series, empty: str) -> list[str]:
    """Format each distinct value once: times, counts and labels repeat a great deal."""
    if column.dtype == object:  # may be unhashable, or hold both 1 and True
        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        values = np.array([None if absent else _text(value) for value, absent in pairs], dtype=object)
        column = pd.Series(values, dtype=object)
    codes, distinct = pd.factorize(column)
    if column.dtype.kind in "iufb":
        texts = list(map(str, distinct.tolist()))
    else:
        texts = [_guarded(_text(value)) or empty for value in distinct]
    return np.array([*texts, empty], dtype=object)[codes].tolist()  # a missing value has the code -1


def _text(value: object) -> str:
    return str(value) if isinstance(value, str | float) else cell_text(value, None)


def _guarded(text: str) -> str:
    if FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) and text != "-inf":
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write_parquet(frame: pd.DataFrame, draft: Path, place: str) -> None:
    pyarrow = import_extra("pyarrow", "parquet")
    try:
        frame.to_parquet(draft, engine="pyarrow", index=False)
    except (pyarrow.ArrowException, ValueError) as error:
        raise StochepiError(f"cannot write {place} as Parquet ({error}); write it as .csv") from error


def _write_workbook(frame: pd.DataFrame, draft: Path, place: str) -> None:
    openpyxl = import_extra("openpyxl", "excel")
    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise StochepiError(
            f"cannot write {place}: the table has {len(frame):,} rows and {frame.shape[1]:,} columns, and a "
            f"sheet holds {_SHEET_ROWS - 1:,} and {_SHEET_COLUMNS:,}; write it as .csv or .parquet"
        )
    columns = [
        [_sheet_value(value, place) for value in (str(name), *column.tolist())]
        for name, column in frame.items()
    ]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def text_cell(text: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # openpyxl would take a leading = for a formula
        cell.quotePrefix = bool(FORMULA.match(text))  # and so would Excel, once the cell is edited
        return cell

    for row in zip(*columns, strict=True):
        sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
    book.save(draft)


def _sheet_value(value: Any, place: str) -> object:
    if pd.isna(value) is True:
        return None
    if isinstance(value, pd.Timestamp):
        return value.tz_localize(None).to_pydatetime()
    if isinstance(value, int | float | np.number) and abs(value) != np.inf:
        return value
    text = str(value)
    if len(text) > _SHEET_CELL_LENGTH or _NOT_IN_XML.search(text):
        raise StochepiError(
            f"cannot write {place}: a sheet cannot hold the text {text[:40]!r}; write it as .csv"
        )
    return text
