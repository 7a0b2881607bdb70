"""Tables of numbers with no row labels, which are read by position."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from stochepi.errors import listing
from stochepi.language.tabular.label_columns import has_labels
from stochepi.language.values import Target, label_text

if TYPE_CHECKING:
    import pandas as pd


def with_labels(frame: pd.DataFrame, target: Target, bands: Sequence[str]) -> pd.DataFrame | None:
    """The table with labels on its rows and columns, or None if its first column may be labels already.
    `bands` are those of its weights."""
    first = frame.iloc[:, 0]
    is_whole, found = (first % 1 == 0).all(), target.found(0, map(label_text, first)) >= 0
    if found.all() or (is_whole and found.any()) or (frame.shape[1] == 1 and _is_counter(first)):
        return None
    is_matrix = len(target.shape) == 2
    frame = _without_counters(frame, target, bands)
    own = [target.groups[group] for group in target.dimensions]
    rows, columns = own[0], own[1] if is_matrix else ("values",)
    names = list(map(str, frame.columns))
    is_square = is_matrix and own[0] == own[1] and len(frame) == len(names)
    if is_matrix and _has_header(frame) and has_labels(names, target, 1):
        rows, columns = tuple(names) if is_square else rows, tuple(names)
    elif is_whole and len({re.sub(r"\d+", "", name) for name in names}) > 1:
        return None  # such as from, to, flow
    elif (numbers := [int(n) for name in names for n in re.findall(r"\d{1,9}$", name)]) != sorted(numbers):
        raise target.error(f"the columns {listing(names)} are out of order; sort them, or label the rows")
    elif is_square and len(bands) == len(frame):
        rows = columns = tuple(bands)
    if frame.shape == (len(rows), len(columns)):
        return frame.set_axis(list(rows)).set_axis(list(columns), axis=1)
    if is_whole and not (is_square and len(frame) > 3):
        return None
    raise target.error(
        f"the table has {' x '.join(map(str, frame.shape))} numbers and no row labels, but "
        f"{listing(target.dimensions)} needs {' x '.join(map(str, target.shape))}; add a column of labels"
        + (", or give weights: a file with the people in each of its age bands" if is_square else "")
    )


def _without_counters(frame: pd.DataFrame, target: Target, bands: Sequence[str]) -> pd.DataFrame:
    """Programs number the rows and columns that have no names. They go where that makes the size fit."""
    shapes = [(len(bands), len(bands)), (*target.shape, 1)[:2]]
    down = _is_counter(frame.iloc[:, 0]) and (not _has_header(frame) or not frame.columns[0])
    across = not _has_header(frame) and frame.shape[1] > 1 and _is_counter(frame.iloc[0])
    for rows, columns in ((0, 0), (0, int(down)), (int(across), 0)):
        if (rest := frame.iloc[rows:, columns:]).shape in shapes:
            return rest
    return frame


def _has_header(frame: pd.DataFrame) -> bool:
    return isinstance(frame.columns[0], str)


def _is_counter(numbers: pd.Series) -> bool:
    return any(np.array_equal(numbers, start + np.arange(len(numbers))) for start in (0, 1))
