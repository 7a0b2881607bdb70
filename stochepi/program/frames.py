"""Index spaces: the combinations of groups over which an expression is laid out."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.language.declarations import Declarations, Edges, Quantity
from stochepi.language.grammar.syntax import (
    COMPARISONS,
    Addition,
    Expression,
    Index,
    Knots,
    Label,
    Name,
    Node,
    Order,
    Product,
    free_indices,
    step_of,
    variable_of,
)
from stochepi.language.grammar.vocabulary import MAX_CELLS
from stochepi.program.program import spans


@dataclass(frozen=True)
class Frame:
    """A table with a column for each index, and a line for each combination."""

    size: int = 1
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    extents: dict[str, int] = field(default_factory=dict)
    groups: dict[str, str] = field(default_factory=dict)  # may also have indices that have been left out

    def keys(self, indices: Sequence[str]) -> np.ndarray:
        keys = np.zeros(self.size, np.int64)
        for index in indices:
            keys = keys * self.extents[index] + self.columns[index]
        return keys

    def take(self, lines: np.ndarray, indices: Iterable[str] | None = None) -> Frame:
        kept = list(self.columns if indices is None else indices)
        return Frame(
            len(lines),
            {i: self.columns[i][lines] for i in kept},
            {i: self.extents[i] for i in kept},
            self.groups,
        )

    def distinct(self, indices: Sequence[str]) -> tuple[Frame, np.ndarray]:
        """The distinct combinations of some indices, in order, and which of them each line has."""
        if not indices:
            return Frame(), np.zeros(self.size, np.int64)
        _, first, inverse = np.unique(self.keys(indices), return_index=True, return_inverse=True)
        return self.take(first, indices), inverse


class Frames:
    """Makes the frames of one model. A product with a sparse matrix exists on its listed pairs only."""

    def __init__(self, parts: Declarations) -> None:
        self.parts = parts
        self._positions: dict[str, dict[str, int]] = {}
        self.supports: dict[str, np.ndarray] = {}
        for name in parts.order:
            quantity = parts.quantities[name]
            if isinstance(quantity.value, Edges):
                self.supports[name] = quantity.value.keys
            elif quantity.kind in ("parameter", "definition") and self._sparse_names(quantity):
                self.supports[name] = self.of_quantity(quantity).keys(axis_names(quantity))

    def shape(self, dimensions: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self.parts.groups[group]) for group in dimensions)

    def of_quantity(self, quantity: Quantity) -> Frame:
        ranges = list(zip(axis_names(quantity), quantity.dimensions, strict=True))
        place = self.parts.place(quantity.kind, quantity.name)
        may_be_sparse = quantity.kind in ("parameter", "definition") and isinstance(
            quantity.value, Expression
        )
        return self.extend(Frame(), ranges, quantity.expressions[0].root if may_be_sparse else None, place)[0]

    def extend(
        self, frame: Frame, ranges: Sequence[tuple[str, str]], body: Node | None, place: str
    ) -> tuple[Frame, np.ndarray]:
        """Add indices where `body` can be non-zero. Also gives the lines of `frame` behind them, in order."""
        extents = {index: len(self.parts.groups[group]) for index, group in ranges}
        if not extents:
            return frame, np.arange(frame.size)
        if math.prod([*extents.values(), *frame.extents.values(), frame.size]) > 2**62:
            raise _too_many(place, math.prod(extents.values()) * frame.size)
        outer = frame.take(np.arange(frame.size), [i for i in frame.columns if i not in extents])
        outer = Frame(
            outer.size, {"": np.arange(frame.size), **outer.columns}, {"": frame.size, **outer.extents}
        )
        names = self._cover(body, set(extents))
        pieces = [self._join(outer, name, place) for name in names] or [outer]
        pieces = [_crossed(piece, extents, place) for piece in pieces]
        columns = {i: np.concatenate([piece.columns[i] for piece in pieces]) for i in pieces[0].columns}
        whole = Frame(
            sum(piece.size for piece in pieces), columns, pieces[0].extents, frame.groups | dict(ranges)
        )
        lines = (
            np.unique(whole.keys(["", *extents]), return_index=True)[1] if names else np.arange(whole.size)
        )
        return whole.take(lines, [i for i in whole.columns if i]), whole.columns[""][lines]

    def dense_size(self, ranges: Sequence[tuple[str, str]], body: Node | None, place: str) -> int:
        """The lines that `extend` would make of nothing, without making them; 0 if they are sparse."""
        size = 0 if self.is_sparse(body, ranges) else math.prod(self.shape(group for _, group in ranges))
        if size > MAX_CELLS:
            raise _too_many(place, size)
        return size

    def is_sparse(self, body: Node | None, ranges: Sequence[tuple[str, str]]) -> bool:
        return bool(self._cover(body, {index for index, _ in ranges}))

    def cells(self, name: Name | Knots, dimensions: Sequence[str], frame: Frame) -> np.ndarray:
        """The flat position, within its declaration, that a name picks on each line; -1 off the end."""
        keys, exists = np.zeros(frame.size, np.int64), True
        for index, group in zip(name.indices, dimensions, strict=True):
            position, extent = self._positions_of(index, group, frame), len(self.parts.groups[group])
            keys = keys * extent + position
            exists &= (position >= 0) & (position < extent) if step_of(index) else True
        return keys if exists is True else np.where(exists, keys, -1)

    def existing(self, frame: Frame, names: Iterable[Name | None]) -> np.ndarray:
        """The lines on which no shifted index of these names runs off the end."""
        exists = np.ones(frame.size, bool)
        for name in (name for name in names if name and any(map(step_of, name.indices))):
            exists &= self.cells(name, self.parts.quantities[name.name].dimensions, frame) >= 0
        return np.flatnonzero(exists)

    def compared(self, order: Order, frame: Frame) -> np.ndarray:
        group = frame.groups[free_indices(order)[0]]
        left, right = (self._positions_of(index, group, frame) for index in order.indices)
        return COMPARISONS[order.sign](left, right).astype(float)

    def _positions_of(self, index: Index, group: str, frame: Frame) -> Any:
        if isinstance(index, Label):
            return self._position(group, index)
        return frame.columns[variable_of(index)] + step_of(index)

    def _position(self, group: str, label: Label) -> int:
        if group not in self._positions:
            self._positions[group] = {text: k for k, text in enumerate(self.parts.groups[group])}
        return self._positions[group][label.text]

    def _sparse_names(self, quantity: Quantity) -> list[Name]:
        is_formula = isinstance(quantity.value, Expression) and quantity.dimensions
        return self._cover(quantity.expressions[0].root, set(quantity.indices)) if is_formula else []

    def _cover(self, node: Node | None, over: set[str]) -> list[Name]:
        """Sparse names, indexed `over` some of these, outside whose listed cells the node is zero."""
        match node:
            case Name(name, indices) if name in self.supports and over & set(indices):
                return [] if any(map(step_of, indices)) else [node]
            case Product(factors, divides):
                covers = (
                    self._cover(f, over) for f, divided in zip(factors, divides, strict=True) if not divided
                )
                return next(filter(None, covers), [])
            case Addition(terms):
                each = [self._cover(term, over) for term in terms]
                return [name for cover in each for name in cover] if all(each) else []
        return []

    def _join(self, frame: Frame, name: Name, place: str) -> Frame:
        """Pair each line with the listed cells of a sparse name that agree with it."""
        dimensions = self.parts.quantities[name.name].dimensions
        shape = self.shape(dimensions)
        axes = np.unravel_index(self.supports[name.name], shape)
        agree = np.ones(len(axes[0]), bool)
        columns: dict[str, np.ndarray] = {}
        extents = {}
        for index, axis, group, extent in zip(name.indices, axes, dimensions, shape, strict=True):
            if isinstance(index, Label):
                agree &= axis == self._position(group, index)
            elif isinstance(index, str):
                agree &= axis == columns.setdefault(index, axis)
                extents[index] = extent
        listed = Frame(len(agree), columns, extents).take(np.flatnonzero(agree))
        shared = [index for index in columns if index in frame.columns]
        order = np.argsort(listed.keys(shared), kind="stable")
        have, wanted = listed.keys(shared)[order], frame.keys(shared)
        starts = np.searchsorted(have, wanted)
        lengths = np.searchsorted(have, wanted, side="right") - starts
        if lengths.sum() > MAX_CELLS:
            raise _too_many(place, int(lengths.sum()))
        left = frame.take(np.repeat(np.arange(frame.size), lengths))
        right = listed.take(order[spans(starts, lengths)])
        return Frame(left.size, left.columns | right.columns, left.extents | right.extents)


def axis_names(quantity: Quantity) -> list[str]:
    """A distinct index for each axis; a group that stands twice in the key names neither."""
    indices = quantity.indices
    return [index if indices.count(index) == 1 else f"{index} {k}" for k, index in enumerate(indices)]


def _crossed(frame: Frame, extents: dict[str, int], place: str) -> Frame:
    missing = {index: extent for index, extent in extents.items() if index not in frame.columns}
    if (size := frame.size * math.prod(missing.values())) > MAX_CELLS:
        raise _too_many(place, size)
    for index, extent in missing.items():
        wider = frame.take(np.repeat(np.arange(frame.size), extent))
        column = np.tile(np.arange(extent), frame.size)
        frame = Frame(wider.size, wider.columns | {index: column}, wider.extents | {index: extent})
    return frame


def _too_many(place: str, size: int) -> StochepiError:
    return StochepiError(
        f"{place}: {size:,} combinations of groups are past the limit of {MAX_CELLS:,}; "
        "use fewer groups, or multiply by a sparse matrix ({ edges = ... })"
    )
