"""Turning a table with a column for each date into one with a row for each."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from stochepi.errors import StochepiError
from stochepi.formats.tables.cells import collect_rows
from stochepi.formats.tables.columns import Column, find_column
from stochepi.formats.tables.series.undated import is_time


def is_wide(frame: pd.DataFrame) -> bool:
    has_times = any(dtype.kind == "M" for dtype in frame.dtypes) or any(
        find_column(frame, name) in frame.select_dtypes("number") for name in ("time", "day")
    )
    return not has_times and sum(is_time(str(name)) for name in frame.columns) > 1


def dates_as_rows(
    frame: pd.DataFrame, chosen: Iterable[Any], place: str, line: int, dayfirst: bool | None
) -> pd.DataFrame:
    """Each row becomes a column. `chosen` are the columns by which the rows were picked."""
    times = [name for name in frame.columns if is_time(str(name))]
    if text := [name for name in times if frame[name].dtype.kind not in "iuf"]:
        raise StochepiError(f"{place}: column {text[0]!r} holds text; give missing if that marks a gap")
    names = _series_names(frame.drop(columns=times), list(chosen), place)
    turned = pd.DataFrame(frame[times].to_numpy().T, columns=names)
    header = Column("date", collect_rows([(line, [name]) for name in times], place), 0, place, ())
    if header.kind(leftmost=True) == "date":
        turned.insert(0, "date", header.dates(dayfirst))
    else:
        turned.insert(0, "period", times)
    return turned


def _series_names(labels: pd.DataFrame, chosen: list[Any], place: str) -> list[str]:
    """The first label that tells the rows apart, or else all that differ. A row with none of these, such as
    a country beside its provinces, is named by what was chosen."""
    worded = [name for name, column in labels.items() if column.dtype.kind == "O"] or list(labels)[:1]
    texts = labels.astype(str).where(labels.notna(), "")
    varying = [name for name in worded if texts[name].nunique() > 1]
    telling = [name for name in varying if texts[name].is_unique][:1] or varying
    names = [
        " ".join(filter(None, row[telling])) or next(filter(None, row[[*chosen, *worded]]), "value")
        for _, row in texts.iterrows()
    ]
    if len(repeated := pd.Index(names)[pd.Index(["date", "period", *names]).duplicated()[2:]]):
        raise StochepiError(
            f"{place}: the label {repeated[0]!r} cannot name one series alone; give where to choose the "
            "rows, or labels to name a column of codes that tells them apart"
        )
    return names
