"""The one reader for the tables that users bring."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, suggestion
from stochepi.files import PathLike
from stochepi.formats.tables.cells import (
    PADDING,
    cell_text,
    check_size,
    collect_rows,
    split_text,
    unguarded,
)
from stochepi.formats.tables.columns import Column, folded
from stochepi.formats.tables.columns import find_column as find_column
from stochepi.formats.tables.layout import TOTAL, Layout, find_layout
from stochepi.formats.tables.numerals import MISSING_MARKS, decimal_marks
from stochepi.formats.tables.rows import Rows
from stochepi.formats.tables.series.months import add_month_dates
from stochepi.formats.tables.series.selection import (
    REMEMBERED,
    Bound,
    Selection,
    rows_where,
    selected,
)
from stochepi.formats.tables.series.undated import set_words_aside, without_undated
from stochepi.formats.tables.series.wide import dates_as_rows, is_wide
from stochepi.formats.tables.totals import check_stated, without_totals
from stochepi.formats.tables.weeks import WEEK_SYSTEMS, add_week_dates
from stochepi.formats.tables.workbook import sheet_rows
from stochepi.formats.text import decode, read_bytes

_ZIP_SIGNATURE = b"PK\x03\x04"
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook; save it as .xlsx or CSV",
    rb"PAR1\x15": "a Parquet file; read it with pandas.read_parquet and pass the DataFrame",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML, not a table; download it again as CSV",
}


class Options(NamedTuple):
    labels: int | Sequence[str | int]
    header_row: int | None
    sheet: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    missing: frozenset[str]
    dayfirst: bool | None
    weeks: str | None
    where: Mapping[str, Any] | None = None
    counted: str | None = None  # the column that `count` names

    @property
    def fixed(self) -> set[str]:
        """The columns for which `where` has one value, folded."""
        return {folded(name) for name, value in (self.where or {}).items() if pd.api.types.is_scalar(value)}


class _Typed(NamedTuple):
    frame: pd.DataFrame
    layout: Layout
    verbatim: list[Any]  # the columns that `labels` keeps as text
    words: pd.Series  # by row: what stood in place of a time


def read_table(
    source: PathLike | pd.DataFrame,
    *,
    labels: int | Sequence[str | int] = 0,
    header_row: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    dayfirst: bool | None = None,
    weeks: str | None = None,
    totals: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    cumulative: str | Sequence[str] | None = None,
    first: Bound = None,
    last: Bound = None,
    count: str | None = None,
    time: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, text or xlsx file, or clean a DataFrame, into columns of numbers, dates and labels.

    Everything is found from the file. Where it is ambiguous, the message names the option that settles it.

    Args:
        source: The path of a file, or a DataFrame, which is left as it is.
        labels: The columns to keep as text: how many from the left, or their names.
        header_row: The line of the header, counted from 1, or 0 if there is none.
        sheet: The name of a workbook's sheet.
        encoding: The code page of a file that has no byte-order mark, such as "cp1250".
        separator: The character between cells; " " stands for any run of spaces and tabs.
        decimal: "." or ",". The other is then a thousands mark.
        missing: Further marks for a missing value, such as "<5" or -999.
        dayfirst: Whether 01/02/2024 is in February.
        weeks: "iso" or "mmwr": how a year and a week give the added `date`, the week's first day.
        totals: The labels of rows to leave out as totals, or [] to keep every row.
        where: The rows to keep, as in {"state": "Ohio"}: a value, or a list of them, for each column.
        cumulative: The columns of running totals, which become what each row adds.
        first, last: The first and last date, or time, to keep. Differences are taken before that.
        count: The column of dates in a list of cases. The result has `date` and `count` for each day.
        time: The column that `cumulative`, `first` and `last` go by, if several might be the time.

    Returns:
        A new DataFrame. `attrs["header_row"]` is the line of its header. With no header that is 0, and
        the columns are the integers 0, 1, ...

    Example:
        >>> import pandas as pd
        >>> import stochepi as se
        >>> raw = pd.DataFrame({"day": ["1", "2", "3"], "cases": ["<5", "12", "30"]})
        >>> se.read_table(raw, missing="<5")["cases"].tolist()
        [nan, 12.0, 30.0]
    """
    marks = MISSING_MARKS | extra_marks(missing)
    options = Options(
        labels, header_row, sheet, encoding, separator, decimal, marks, dayfirst, weeks, where, count
    )
    check_options(options)
    place = "the DataFrame" if isinstance(source, pd.DataFrame) else str(source)
    table, selection = _read(source, place, options), Selection(cumulative, first, last, count)
    header_line = table.layout.header.line if table.layout.header else 0
    frame = _chosen_rows(table, totals, place, options)
    lines = table.layout.body.lines[frame.index]
    if (where is not None or selection.is_given) and is_wide(frame):
        chosen = [name for name in frame.columns if folded(name) in map(folded, where or ())]
        frame = dates_as_rows(frame, chosen, place, header_line, dayfirst)
        lines = np.full(len(frame), header_line)
    elif labels and not isinstance(labels, Sequence):  # so that the labels are the first columns
        frame = frame.drop(columns=[name for name in frame.columns if folded(name) in options.fixed])
    frame = frame.reset_index(drop=True)
    if isinstance(source, pd.DataFrame):
        frame.attrs = {key: source.attrs[key] for key in REMEMBERED if key in source.attrs}
    add_week_dates(frame, weeks, place, lines)
    add_month_dates(frame, table.verbatim)
    frame = selected(frame, selection, time, place)
    frame.attrs["header_row"] = header_line
    return frame


def _read(source: PathLike | pd.DataFrame, place: str, options: Options) -> _Typed:
    if isinstance(source, pd.DataFrame):
        return _read_frame(source, place, options)
    if not isinstance(source, str | os.PathLike):
        raise StochepiError(f"a table must be a file's path or a DataFrame, not {type(source).__name__}")
    rows, separator = file_rows(source, place, options)
    return _typed(_layout(rows, place, options), place, options._replace(separator=separator), {})


def _chosen_rows(table: _Typed, totals: object, place: str, options: Options) -> pd.DataFrame:
    """`where` comes first, since a total may be the very row that it asks for."""
    stated = _stated(totals, table.frame, place)
    frame = rows_where(table.frame, options.where or {}, place)
    if options.counted is None:
        frame = without_undated(frame, table.words, place, table.layout.body.lines)
    return _without_totals(frame, place, stated)


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Move an index that holds names, labels or dates into the columns. Row numbers are left behind."""
    index = frame.index
    if index.nlevels == 1 and (
        index.name in frame.columns or (index.name is None and index.dtype.kind in "iu")
    ):
        return frame
    unnamed = "date" if index.dtype.kind == "M" else ""
    names = [unnamed if name is None else name for name in index.names]
    return frame.reset_index(names=names, allow_duplicates=True)


def extra_marks(missing: str | float | Iterable[str | float]) -> set[str]:
    marks = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    texts = {str(mark).strip().casefold() for mark in marks}
    return texts | {text + zero for text in texts if text.lstrip("-").isdecimal() for zero in (".0", ",0")}


def check_options(options: Options) -> None:
    def is_count(value: object) -> bool:
        return isinstance(value, int | np.integer) and not isinstance(value, bool) and int(value) >= 0

    separator = options.separator
    one_character = isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    for name, valid, expected in (
        ("labels", is_count(options.labels) or isinstance(options.labels, list | tuple), "a count or a list"),
        ("header_row", options.header_row is None or is_count(options.header_row), "a line number, or 0"),
        ("separator", separator is None or one_character, "one character, such as ';'"),
        ("decimal", options.decimal in (None, ".", ","), "'.' or ','"),
        ("dayfirst", options.dayfirst in (None, True, False), "True or False"),
        ("where", isinstance(options.where, Mapping | None), 'a mapping such as {"state": "Ohio"}'),
        ("weeks", options.weeks in (None, *WEEK_SYSTEMS), "'iso' or 'mmwr'"),
    ):
        if not valid:
            raise StochepiError(f"{name} must be {expected}, not {getattr(options, name)!r}")


def file_rows(
    path: PathLike, place: str, options: Options, edit: Callable[[str], str] = str
) -> tuple[Rows, str | None]:
    """A file's rows, and its separator if it is text, which passes through `edit` first."""
    content = read_bytes(path)
    for signature, remedy in _OTHER_FORMATS.items():
        if re.match(signature, content):
            raise StochepiError(f"{place} is {remedy}")
    if content.startswith(_ZIP_SIGNATURE):
        return sheet_rows(content, place, options.sheet, options.decimal, options.labels), None
    if options.sheet is not None:
        raise StochepiError(f"{place} is not an xlsx workbook, so it has no sheets; leave out sheet")
    text = edit(decode(content, place, encoding=options.encoding))
    return split_text(text, place, options.separator, options.decimal)


def _read_frame(source: pd.DataFrame, place: str, options: Options) -> _Typed:
    """Read a DataFrame like the file that it would make, except that typed columns keep their values."""
    if source.columns.nlevels > 1:
        raise StochepiError(f"{place} has several levels of column names; flatten them to one")
    source = with_index_as_columns(source)
    check_size(len(source), len(source.columns), place)
    headerless = list(source.columns) == list(range(source.shape[1]))
    values = source.astype(object).where(source.notna(), None).to_numpy().tolist()
    lines = [
        (k, [cell_text(value, options.decimal) for value in row]) for k, row in enumerate(values, start=2)
    ]
    if not headerless:
        lines.insert(0, (1, [str(name) for name in source.columns]))
        options = options._replace(header_row=options.header_row or 1)
    layout = _layout(collect_rows(lines, place), place, options)
    kept = source.iloc[layout.body.lines - 2]
    typed = {
        str(name).strip(PADDING): _plain_values(column)
        for name, column in kept.items()
        if column.dtype.kind in "bmM" or (column.dtype.kind in "iuf" and options.missing == MISSING_MARKS)
    }
    return _typed(layout, place, options._replace(separator=None), {} if headerless else typed)


def _plain_values(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        return column.dt.tz_localize(None).to_numpy(dtype="datetime64[us]")
    if column.dtype.kind == "m":
        return column.to_numpy(copy=True)
    if column.dtype.kind == "f" or column.hasnans:
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return np.array(column.tolist(), dtype=bool if column.dtype.kind == "b" else None)


def _layout(rows: Rows, place: str, options: Options) -> Layout:
    labels = 0 if isinstance(options.labels, Sequence) else options.labels
    return find_layout(rows, place, header_row=options.header_row, labels=labels, missing=options.missing)


def _typed(layout: Layout, place: str, options: Options, typed: dict[str, np.ndarray]) -> _Typed:
    """Type the columns, but for those that came `typed`. `options.separator` is None unless from text."""
    as_typed = unguarded if options.separator else str
    columns = _columns(layout, place, options)
    verbatim = _label_columns(columns, options, place)
    columns = _needed(columns, options)
    untyped = [column for column in columns if column not in verbatim and column.name not in typed]
    words = set_words_aside(untyped, options.missing, options.counted)
    kinds = dict.fromkeys(verbatim, "verbatim")
    for column in columns:
        if column not in kinds:
            kinds[column] = "typed" if column.name in typed else column.kind(leftmost=column is columns[0])
    numeric = [column for column in columns if kinds[column] == "number"]
    marks = {mark for column in numeric for mark in decimal_marks(column.specimens)}
    values: dict[str | int, np.ndarray | pd.Series] = {}
    for column in columns:
        match kinds[column]:
            case "typed":
                values[column.name] = typed[str(column.name)]
            case "number":
                values[column.name] = column.numbers(
                    options.decimal or column.decimal_mark(marks, options.separator)
                )
            case "date":
                values[column.name] = column.dates(options.dayfirst)
            case kind:
                empty = "" if kind == "verbatim" else None
                values[column.name] = column.labels(as_typed, empty)
    return _Typed(pd.DataFrame(values), layout, [column.name for column in verbatim], words)


def _needed(columns: list[Column], options: Options) -> list[Column]:
    """Cases are counted whatever stands in their other columns."""
    names, wanted = [folded(column.name) for column in columns], (options.counted, *(options.where or ()))
    if options.counted is None or not set(map(folded, wanted)) <= set(names):
        return columns
    return [column for column, name in zip(columns, names, strict=True) if name in map(folded, wanted)]


def _columns(layout: Layout, place: str, options: Options) -> list[Column]:
    header, body = layout
    names: Sequence[str | int] = range(body.widths.max(initial=0))
    if header:
        names = [unguarded(name) if options.separator else name for name in header.cells]
    columns = [Column(name, body, k, place, options.missing) for k, name in enumerate(names)]
    columns = [column for column in columns if column.name != "" or column.is_filled()]
    for name, count in Counter(column.name for column in columns).items():
        if header and count > 1:
            raise StochepiError(
                f"{place}, line {header.line}: {count} columns are called {name!r}; give each a name of its "
                "own, or give header_row if this line is not the header (0 if there is none)"
            )
    return columns


def _label_columns(columns: list[Column], options: Options, place: str) -> list[Column]:
    if not isinstance(labels := options.labels, Sequence):
        return [column for column in columns if folded(column.name) not in options.fixed][:labels]
    known = {folded(column.name) for column in columns}
    for name in labels:
        if folded(name) not in known:
            choices = [str(column.name) for column in columns]
            raise StochepiError(
                f"{place} has no column {name!r} to keep as labels; {suggestion(name, choices)}"
            )
    return [column for column in columns if folded(column.name) in map(folded, labels)]


def _stated(totals: object, frame: pd.DataFrame, place: str) -> list[str] | None:
    if totals is None:
        return None
    labels = [totals] if isinstance(totals, str) else totals
    if not isinstance(labels, list | tuple) or not all(isinstance(label, str) for label in labels):
        raise StochepiError(f"totals must be a list of labels in quotes, or [] for none, not {totals!r}")
    check_stated(labels, frame, place)
    return list(labels)


def _text_columns(frame: pd.DataFrame) -> list[Any]:
    return [name for name, column in frame.items() if column.dtype.kind == "O"]


def _without_totals(frame: pd.DataFrame, place: str, stated: list[str] | None) -> pd.DataFrame:
    """Only a table with a row for each label is searched: in a long one, a total may be what is wanted."""
    if stated is not None:
        return without_totals(frame, dict.fromkeys(_text_columns(frame)), place, stated=stated)
    if _ends_in_total(frame):
        frame = frame.iloc[:-1]
    if len(frame) < 3 or any(kind.kind == "M" for kind in frame.dtypes):
        return frame
    labels = frame.iloc[:, 0]
    is_labelled = labels.dtype.kind == "O" and labels.is_unique and labels.fillna("").ne("").all()
    return without_totals(frame, {labels.name: None}, place) if is_labelled else frame


def without_group_totals(
    frame: pd.DataFrame, groups: dict[Any, Collection[str] | None], place: str, totals: object
) -> pd.DataFrame:
    """For a model, from a table read with all its rows. `groups` has the columns of labels, each with its
    group's labels, or with None if it is to give them."""
    asked = [name for name, known in groups.items() if known is None]
    if asked:
        groups = dict.fromkeys(_text_columns(frame))
    if (
        totals is None
        and _ends_in_total(frame)
        and frame.iloc[-1, 0] not in (groups.get(frame.columns[0]) or ())
    ):
        frame = frame.iloc[:-1]
    return without_totals(frame, groups, place, stated=_stated(totals, frame, place), asked=asked)


def _ends_in_total(frame: pd.DataFrame) -> bool:
    """A last row that is called a total, and is one in every column, needs no notice."""
    if len(frame) < 3 or not TOTAL.fullmatch(str(frame.iloc[-1, 0])):
        return False
    numbers = frame.select_dtypes("number")
    stated = numbers.iloc[-1].dropna()
    return len(stated) > 0 and np.allclose(numbers.iloc[:-1].sum()[stated.index], stated, rtol=1e-3, atol=0)
