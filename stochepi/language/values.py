"""Numbers, lists, arrays, labelled data and files, aligned with a model's groups."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.language.ages.merging import Merger
from stochepi.language.declarations import Cells, Edges, Groups, Quantity
from stochepi.language.grammar.parser import parse_expression
from stochepi.language.grammar.syntax import Addition, Expression, Number, Source
from stochepi.language.grammar.vocabulary import MAX_CELLS
from stochepi.language.time_units import days_in

_WHOLE_FLOAT = re.compile(r"\d{1,15}[.,]0+|\d[.,]\d+e[+-]\d\d", re.IGNORECASE)


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def is_finite(number: Any) -> bool:
    try:
        return math.isfinite(number)
    except OverflowError:  # an integer past the range of floats
        return False


def finite_number(value: Any, place: str) -> float:
    if not is_number(value):
        unquoted = " without quotes" if isinstance(value, str) else ""
        raise StochepiError(f"{place}: expected a number{unquoted}, found {shown(value)}")
    if not is_finite(value):
        raise StochepiError(f"{place}: the value is missing or not finite; give a number")
    return float(value)


def shown(value: object) -> str:
    return repr(value)[:60] if isinstance(value, str | bool | float | None) else f"a {type(value).__name__}"


def number_text(value: float) -> str:
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e16 else repr(float(value))


def as_expression(value: Any, place: str) -> Expression:
    if isinstance(value, str):
        return parse_expression(value, place)
    if not is_number(value):
        raise StochepiError(f"{place}: expected a number or an expression in quotes, found {shown(value)}")
    number = finite_number(value, place)
    text = number_text(number)
    return Expression(Number(number, span=(0, len(text))), Source(text, place))


def written_number(expression: Expression) -> float | None:
    """The value of an expression that is just a number, with or without a minus sign."""
    match expression.root:
        case Number(value):
            return value
        case Addition((Number(value),), (True,)):
            return -value
    return None


def plain_expression(expression: Expression) -> str | float:
    if not isinstance(expression.root, Number):
        return expression.source.text
    value = expression.root.value
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def plain_numbers(numbers: np.ndarray) -> np.ndarray:
    whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53))
    return (numbers.astype(np.int64) if whole else numbers).astype(object)


def is_zero(quantity: Quantity) -> bool:
    numbers_are_zero = isinstance(quantity.value, Expression) or not quantity.value.numbers.any()
    return numbers_are_zero and all(expression.root == Number(0) for expression in quantity.expressions)


def label_text(label: object) -> str:
    return number_text(label) if isinstance(label, float) else str(label).strip()


def _plain_label(text: str) -> str:
    """Programs write the label 2 as 2.0000 or 2.0e+00."""
    return number_text(float(text.replace(",", "."))) if _WHOLE_FLOAT.fullmatch(text) else text


def frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


@dataclass(frozen=True)
class Target:
    """The entry that a value is for: what it must be aligned with, and how to word a mismatch."""

    place: str
    dimensions: tuple[str, ...]
    groups: Groups
    folder: Path
    may_omit: bool = False  # only compartments may leave labels out
    start: Any = None  # the calendar date of time 0
    unit: str | None = None  # of time
    # The people in each of a group's finer bands, to average them by; False adds the bands up.
    weights: Callable[[str, tuple[str, ...]], np.ndarray] | Literal[False] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.groups[group]) for group in self.dimensions)

    def error(self, problem: str) -> StochepiError:
        return StochepiError(f"{self.place}: {problem}")

    def times_of(self, dates: np.ndarray) -> np.ndarray:
        if self.start is None:
            raise self.error("this holds dates; give the date of time 0 as start under [run]")
        return (dates - np.datetime64(self.start)) / np.timedelta64(1, "D") / days_in(self.unit)

    def zeros(self, dtype: type = float) -> np.ndarray:
        if math.prod(self.shape) > MAX_CELLS:
            raise self.error(
                f"{math.prod(self.shape):,} values are past the limit of {MAX_CELLS:,}; "
                "use fewer groups, or give a matrix as edges"
            )
        return np.zeros(self.shape, dtype)

    def positions(self, axis: int, labels: Iterable[object]) -> np.ndarray:
        """Where each label stands in its group, which must have them all."""
        texts = [label_text(label) for label in labels]
        found = self.found(axis, texts)
        if (found < 0).any():
            unknown = dict.fromkeys(texts[k] for k in np.flatnonzero(found < 0))
            raise self.error(self.unknown_labels(axis, list(unknown)))
        return found

    def found(self, axis: int, texts: Iterable[str]) -> np.ndarray:
        """Each label's position, or -1. Letter case matters only where it tells labels apart."""
        known = self.groups[self.dimensions[axis]]
        folded = Counter(label.casefold() for label in known)
        index = {label.casefold(): k for k, label in enumerate(known) if folded[label.casefold()] == 1}
        exact = {label: k for k, label in enumerate(known)}
        found = [
            exact[text] if text in exact else index.get(text.casefold(), exact.get(_plain_label(text), -1))
            for text in texts
        ]
        return np.array(found, dtype=np.int64)

    def unknown_labels(self, axis: int, unknown: Sequence[str]) -> str:
        group = self.dimensions[axis]
        return (
            f"group {group!r} has no label {listing(unknown)}; {suggestion(unknown[0], self.groups[group])}"
        )

    def labels_at(self, keys: Iterable[int]) -> list[str]:
        cells = (zip(self.dimensions, np.unravel_index(key, self.shape), strict=True) for key in keys)
        return [", ".join(self.groups[group][k] for group, k in cell) for cell in cells]


def read_value(value: Any, target: Target) -> Expression | Cells | Edges:
    """Any way of writing a value, but for files, which `sources` opens first."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str) or is_number(value):
        return as_expression(value, target.place)
    if hasattr(value, "tocoo"):
        return _from_sparse(value, target)
    if hasattr(value, "to_series") and getattr(value, "coords", None) and value.ndim:  # labelled xarray
        value = value.to_series()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise target.error("some values are masked; give every one a number")
    if hasattr(value, "to_numpy") and hasattr(value, "index") and target.dimensions:
        return _from_pandas(value, target)
    if isinstance(value, Mapping) and target.dimensions:
        return _from_labels(value, target)
    if isinstance(value, list | tuple | range) or hasattr(value, "__array__"):
        return _cells(_nested(value, target), target)
    raise target.error(f"expected a number, an expression in quotes or a list, found {shown(value)}")


def aligned(
    columns: Sequence[Iterable[object]], numbers: Any, target: Target, *, sparse: bool
) -> Cells | Edges:
    """Long-form data: a column of labels for each dimension, and the numbers beside them."""
    _require_columns(columns, target)
    keys = np.ravel_multi_index([target.positions(k, c) for k, c in enumerate(columns)], target.shape)
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], np.asarray(numbers)[order]
    if (repeated := np.unique(keys[1:][keys[1:] == keys[:-1]])).size:
        raise target.error(f"more than one value for {listing(target.labels_at(repeated[:9]))}; keep one")
    if sparse:
        return Edges(frozen(keys), frozen(_floats(values, keys, target)))
    return _filled(keys, values, target)


def aligned_or_merged(columns: Sequence[Any], numbers: Any, target: Target, *, sparse: bool) -> Cells | Edges:
    """As `aligned`, for pandas columns whose labels may be finer age bands than the model's."""
    _require_columns(columns, target)
    merger = Merger([list(dict.fromkeys(map(label_text, column.unique()))) for column in columns], target)
    if not merger.is_needed:
        return aligned(columns, numbers, target, sparse=sparse)
    fine = aligned(columns, numbers, merger.fine, sparse=True)
    assert isinstance(fine, Edges)
    if not sparse:
        _require_all(fine.keys, merger.fine)
    keys, merged = merger.merged(fine)
    return Edges(frozen(keys), frozen(merged)) if sparse else _filled(keys, merged, target)


def _require_columns(columns: Sequence[Any], target: Target) -> None:
    if len(columns) != len(target.dimensions):
        raise target.error(
            f"expected labels for {listing(target.dimensions)} and a value in each row, "
            f"found {len(columns)} column(s) of labels"
        )


def _require_all(keys: np.ndarray, target: Target) -> None:
    if len(keys) < (size := math.prod(target.shape)) and not target.may_omit:
        missing = target.labels_at(np.setdiff1d(np.arange(min(size, len(keys) + 1000)), keys)[:1000])
        raise target.error(f"no value for {listing(missing)}; only compartments may leave labels out")


def _filled(keys: np.ndarray, values: np.ndarray, target: Target) -> Cells:
    full = target.zeros(float if values.dtype.kind in "iuf" else object)
    _require_all(keys, target)
    full.flat[keys] = values
    return _cells(full, target)


def _floats(values: np.ndarray, keys: np.ndarray | None, target: Target) -> np.ndarray:
    if values.dtype.kind in "iuf":
        good = np.isfinite(values).ravel()
    else:
        good = np.array([is_number(v) and is_finite(v) for v in values.flat], dtype=bool)
    if not good.all():
        first = int(np.argmin(good))
        key = first if keys is None else keys[first]
        where = repr(target.labels_at([key])[0]) if target.dimensions else f"item {first + 1}"
        found = values.ravel()[first : first + 1].tolist()[0]
        raise target.error(f"the value for {where} is {shown(found)}; give a finite number")
    return values.astype(float)


def _nested(value: Any, target: Target) -> np.ndarray:
    if (isinstance(value, range) and value[MAX_CELLS:]) or getattr(value, "size", 0) > MAX_CELLS:
        raise target.error(f"more than {MAX_CELLS:,} values; use fewer, or give a matrix as edges")
    try:
        array = np.array(value, dtype=None if hasattr(value, "__array__") else object)
    except ValueError:
        raise target.error("the rows of this list differ in length; give every group a value") from None
    if not target.dimensions:
        if array.ndim != 1 or not array.size:
            raise target.error(
                'this list needs groups in its key, as in "C[age, age]", and must not be empty'
            )
    elif array.shape != target.shape:
        raise target.error(
            f"expected {' x '.join(map(str, target.shape))} values for {listing(target.dimensions)}, "
            f"found {' x '.join(map(str, array.shape))}"
        )
    return array


def _cells(array: np.ndarray, target: Target) -> Cells:
    if array.size > MAX_CELLS:
        raise target.error(
            f"{array.size:,} values are past the limit of {MAX_CELLS:,}; give a matrix as edges"
        )
    expressions = []
    if array.dtype.kind in "OU":
        array = array.astype(object)
        for position, item in enumerate(array.flat):
            if isinstance(item, str):
                expressions.append((position, parse_expression(item, target.place)))
                array.flat[position] = 0
    return Cells(frozen(_floats(array, None, target)), tuple(expressions))


def _from_labels(value: Mapping[Any, Any], target: Target) -> Cells | Edges:
    """`{elder = 10}`, nested for more dimensions, or keyed by tuples."""
    rows: list[tuple[tuple[Any, ...], Any]] = [((), value)]
    for axis, group in enumerate(target.dimensions):
        deeper = []
        for labels, inner in rows:
            if len(labels) > axis:
                deeper.append((labels, inner))
                continue
            if isinstance(inner, list | tuple | np.ndarray) and len(inner) == target.shape[axis]:
                inner = dict(zip(target.groups[group], inner, strict=True))
            if not isinstance(inner, Mapping):
                raise target.error(f"under {listing(labels)}, expected a value for each label of {group!r}")
            deeper += [(labels + (k if isinstance(k, tuple) else (k,)), v) for k, v in inner.items()]
        rows = deeper
    if any(len(labels) != len(target.dimensions) for labels, _ in rows):
        raise target.error(f"each key needs one label for each of {listing(target.dimensions)}")
    numbers = np.fromiter((number for _, number in rows), dtype=object, count=len(rows))
    columns = [[labels[axis] for labels, _ in rows] for axis in range(len(target.dimensions))]
    return aligned(columns, numbers, target, sparse=False)


def _from_pandas(value: Any, target: Target) -> Cells | Edges:
    if value.ndim == 2 and value.shape[1] == 1 and value.index.nlevels == len(target.dimensions):
        value = value.iloc[:, 0]
    axes = [value.index]
    if value.ndim == 2:
        rows, columns = np.indices(value.shape).reshape(2, -1)
        axes = [value.index[rows], value.columns[columns]]
    levels = [axis.get_level_values(k) for axis in axes for k in range(axis.nlevels)]
    names = [level.name for level in levels]
    if len(set(names)) == len(names) and set(names) == set(target.dimensions):
        levels = [levels[names.index(group)] for group in target.dimensions]
    return aligned_or_merged(levels, value.to_numpy().ravel(), target, sparse=False)


def _from_sparse(value: Any, target: Target) -> Edges:
    if value.shape != target.shape:
        raise target.error(f"expected a matrix of shape {target.shape}, found {value.shape}")
    matrix = value.tocoo(copy=True)
    matrix.sum_duplicates()
    keys = np.ravel_multi_index(matrix.coords, target.shape)
    order = np.argsort(keys)
    numbers = matrix.data[order].astype(float) if matrix.dtype == bool else matrix.data[order]
    return Edges(frozen(keys[order]), frozen(_floats(numbers, keys[order], target)))
