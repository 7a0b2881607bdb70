"""The layered layout of a directed graph (Sugiyama, Tagawa and Toda 1981), from left to right.

1. Each node gets a column, by the longest path to it. Labels take the columns between, and a long edge gets a
   point in each column that it passes.
2. To lessen crossings, each column in turn is sorted by barycentre: the mean place of a box's neighbours.
3. Within a column, the levels y minimise sum((y_i - mean level of i's neighbours)²), subject to
   y_(i+1) - y_i >= (height_i + height_(i+1)) / 2 + gap. That is an isotonic regression.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, pairwise

import numpy as np
from scipy.optimize import isotonic_regression

_GAP_ACROSS, _GAP_DOWN = 38.0, 12.0
_SHUFFLES, _SWEEPS, _SETTLINGS = 12, 4, 60


@dataclass(eq=False)
class Box:
    """A node, an edge's label, or a point that a long edge passes. `x` and `y` are its centre."""

    width: float = 0.0
    height: float = 0.0
    column: int = 0
    x: float = 0.0
    y: float = 0.0
    span: float = 0.0  # the width of its column
    before: list[Box] = field(default_factory=list)
    after: list[Box] = field(default_factory=list)


Edge = tuple[Box, Box, Box]  # origin, label, target


def arrange(nodes: Sequence[Box], edges: Sequence[Edge]) -> list[list[Box]]:
    """Place every box, and return for each edge the boxes that it passes, from its origin to its target."""
    _assign_columns(nodes, edges)
    routes = [_route(*edge) for edge in edges]
    boxes = dict.fromkeys([*nodes, *(box for route in routes for box in route)])
    columns = [[b for b in boxes if b.column == k] for k in range(max(box.column for box in boxes) + 1)]
    _place(_untangled([column for column in columns if column]))
    return routes


def _assign_columns(nodes: Sequence[Box], edges: Sequence[Edge]) -> None:
    """By longest path. An edge that closes a cycle, going by the order of the nodes, points backwards."""
    targets = {node: [target for origin, _, target in edges if origin is node] for node in nodes}
    seen: set[Box] = set()
    finished: list[Box] = []

    def visit(node: Box) -> None:
        if node not in seen:
            seen.add(node)
            for target in targets[node]:
                visit(target)
            finished.append(node)

    for node in nodes:
        visit(node)
    rank = {node: position for position, node in enumerate(reversed(finished))}
    pairs = [sorted((origin, target), key=rank.__getitem__) for origin, _, target in edges]
    for left, right in sorted(pairs, key=lambda pair: rank[pair[0]]):
        right.column = max(right.column, left.column + 2)
    for node in set(nodes) - {right for _, right in pairs}:  # a source stands next to what it feeds
        node.column = min((right.column - 2 for left, right in pairs if left is node), default=0)


def _route(origin: Box, label: Box, target: Box) -> list[Box]:
    left, right = sorted((origin, target), key=lambda box: box.column)
    label.column = left.column + 1
    boxes = [left, label, *(Box(height=6, column=k) for k in range(left.column + 2, right.column)), right]
    for earlier, later in pairwise(boxes):
        earlier.after.append(later)
        later.before.append(earlier)
    return boxes if left is origin else boxes[::-1]


def _untangled(columns: list[list[Box]]) -> list[list[Box]]:
    """The order with the fewest crossings that sorting by neighbours finds, from several starts."""
    generator = np.random.default_rng(0)
    best, fewest = columns, np.inf
    for attempt in range(_SHUFFLES):
        for column in columns:
            places = (generator.permutation if attempt else range)(len(column))
            for box, place in zip(column, places, strict=True):
                box.y = float(place)
        for sweep in range(2 * _SWEEPS):
            for column in columns[:: -1 if sweep % 2 else 1]:
                _sort_by_neighbours(column, "after" if sweep % 2 else "before")
            if (crossings := _crossings(columns)) < fewest:
                best, fewest = [sorted(column, key=lambda box: box.y) for column in columns], crossings
            if not fewest:
                return best
    return best


def _sort_by_neighbours(column: list[Box], side: str) -> None:
    def pull(box: Box) -> tuple[float, float]:
        neighbours = getattr(box, side) or [box]
        return sum(other.y for other in neighbours) / len(neighbours), box.y

    for place, box in enumerate(sorted(column, key=pull)):
        box.y = place


def _crossings(columns: list[list[Box]]) -> int:
    links = ([(box.y, later.y) for box in column for later in box.after] for column in columns)
    return sum((a - c) * (b - d) < 0 for each in links for (a, b), (c, d) in combinations(each, 2))


def _place(columns: list[list[Box]]) -> None:
    edge = 0.0
    for column in columns:
        width = max(box.width for box in column)
        for box in column:
            box.x, box.y, box.span = edge + width / 2, 0.0, width
        edge += width + _GAP_ACROSS
    for settling in range(_SETTLINGS):
        for column in columns[:: -1 if settling % 2 else 1]:
            _settle(column)


def _settle(column: list[Box]) -> None:
    """Each box goes as near to the level of its neighbours as it can, keeping its order and distance."""
    heights = np.array([box.height + _GAP_DOWN for box in column])
    packed = np.cumsum(heights) - heights / 2
    wanted = np.array([np.mean([other.y for other in box.before + box.after or [box]]) for box in column])
    for box, y in zip(column, isotonic_regression(wanted - packed).x + packed, strict=True):
        box.y = float(y)
