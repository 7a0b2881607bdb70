"""Finding the columns that hold a table's labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from stochepi.language.ages.bands import band_of
from stochepi.language.values import Target, label_text

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE = 2000  # rows that tell what a column holds


def label_columns(frame: pd.DataFrame, target: Target, count: int, values: Any = None) -> list[Any]:
    """For each of the first `count` dimensions: the column named like it, else the next from the left, else
    one of text. The first of these that holds any of its labels is taken. `values` is no candidate."""
    free = [name for name in frame.columns if name != values]
    chosen: dict[int, Any] = {}
    for axis, group in enumerate(target.dimensions[:count]):
        named = _named(free, group) if target.dimensions.count(group) == 1 else []
        if named and (named[0] in frame.columns[:count] or has_labels(frame[named[0]], target, axis)):
            chosen[axis] = free.pop(free.index(named[0]))
    for axis in range(count):
        if axis not in chosen and free:
            likely = [free[0], *(name for name in free if is_text(frame[name]))]
            best = next((name for name in likely if has_labels(frame[name], target, axis)), free[0])
            chosen[axis] = free.pop(free.index(best))
    return [chosen[axis] for axis in sorted(chosen)]


def group_column(frame: pd.DataFrame, group: str, *, starts_with_numbers: bool) -> Any:
    """Where a group's own labels are: the first column, unless that is no key and another is plainly them."""
    first, texts = frame.iloc[:, 0], [name for name in frame.columns[1:] if is_text(frame[name])]
    if named := _named(frame.columns, group):
        is_a_key = first.is_unique and not (
            starts_with_numbers and (frame.shape[1] == 2 or are_bands(frame[named[0]]))
        )
        return first.name if is_a_key else named[0]
    if starts_with_numbers and len(texts) == 1:
        other = frame[texts[0]]
        if are_bands(other) or (other.is_unique and not first.is_unique and frame.shape[1] == 2):
            return texts[0]
    return first.name


def has_labels(cells: Iterable[object], target: Target, axis: int) -> bool:
    """Whether any is one of the group's labels, or they are age bands like it."""
    texts = _sample(cells)
    own = target.groups[target.dimensions[axis]]
    return bool((target.found(axis, texts) >= 0).any()) or (are_bands(own) and are_bands(texts))


def are_bands(cells: Iterable[object]) -> bool:
    """Most of them, since totals and notes may be among them. Bare numbers could be anything."""
    bands = [band_of(text) for text in _sample(cells)]
    return 2 * sum(map(bool, bands)) > len(bands) and any(band and band.form != "year" for band in bands)


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind == "O"


def _sample(cells: Any) -> list[str]:
    return list(dict.fromkeys(map(label_text, getattr(cells, "iloc", cells)[:_SAMPLE])))


def _named(names: Iterable[Any], group: str) -> list[Any]:
    return [name for name in names if str(name).casefold().replace(" ", "_") == group.casefold()]
