"""Edges as the user gave them: in a table, a SciPy sparse matrix or a NetworkX graph."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.language.grammar.vocabulary import MAX_EDGE_ENDS
from stochepi.language.people.edge_columns import ROLES, find_ids, find_roles
from stochepi.language.people.ids import as_objects, extended, numbered
from stochepi.language.people.tables import FILE_OPTIONS, Table, column_of, from_columns, open_table
from stochepi.language.values import Target, shown

EDGE_KEYS = ("directed", "period", "nodes", "ids", *ROLES, *FILE_OPTIONS)


@dataclass(frozen=True, eq=False)
class WrittenEdges:
    """`sources` and `targets` are places in `ids`. The numbers are finite, and otherwise unchecked."""

    ids: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    error: Callable[[int, str], StochepiError]  # names an edge's row
    weight: np.ndarray | None = None
    start: np.ndarray | None = None
    end: np.ndarray | None = None
    is_directed: bool = False  # unless the entry says
    is_matrix: bool = False
    missing: frozenset[str] = frozenset()  # a file's marks for a missing value


def read_written_edges(entry: Mapping[str, Any], target: Target) -> WrittenEdges:
    source = entry["edges"]
    nodes = _nodes(column_of(entry["nodes"], "nodes", target), target) if "nodes" in entry else None
    if hasattr(source, "tocoo"):
        _refuse_keys(entry, ("ids", *ROLES, *FILE_OPTIONS), "a matrix", target)
        return _from_matrix(source, nodes, target)
    if table := open_table(source, entry, target, id_columns=2):
        return _from_table(table, entry, nodes, target)
    if all(hasattr(source, name) for name in ("nodes", "edges", "is_directed")):
        _refuse_keys(entry, ("ids", "nodes"), "a graph", target)
        return _from_graph(source, entry, target)
    raise target.error(
        "edges are a file's name, a DataFrame, a SciPy sparse matrix, a NetworkX graph or a list of rows, "
        f"not {shown(source)}"
    )


def _refuse_keys(entry: Mapping[str, Any], keys: tuple[str, ...], what: str, target: Target) -> None:
    for key in keys:
        if key in entry:
            raise target.error(f"{key} does not apply to {what}; leave it out")


def _require_size(count: int, target: Target) -> None:
    if 2 * count > MAX_EDGE_ENDS:
        raise target.error(f"a network has at most {MAX_EDGE_ENDS // 2:,} edges and people; use fewer")


def _nodes(labels: np.ndarray, target: Target) -> np.ndarray:
    codes, ids = numbered(labels)
    if len(ids) < len(codes):
        k = int(np.argmax(codes != np.arange(len(codes))))
        if codes[k] < 0:
            raise target.error(f"node {k + 1} has an empty label; give it an id")
        both = labels[[codes[k], k]].tolist()
        raise target.error(f"the nodes {both[0]!r} and {both[1]!r} have the same id; relabel one")
    return ids


def _from_table(
    table: Table, entry: Mapping[str, Any], nodes: np.ndarray | None, target: Target
) -> WrittenEdges:
    columns = find_ids(table, entry)
    ends = _interleaved(*map(table.labels, columns))
    _require_size(len(ends) // 2, target)
    codes, ids = numbered(ends)
    if codes.min(initial=0) < 0:
        row, side = divmod(int(np.argmin(codes)), 2)
        raise table.error(
            row, f"column {table.names[columns[side]]!r} has no id; give one, or remove the row"
        )
    if nodes is not None:
        ids, places = extended(nodes, ids)
        codes = places[codes]
    edges = WrittenEdges(ids, codes[0::2], codes[1::2], table.error, missing=table.missing)
    return _with_numbers(edges, table, find_roles(table, entry, columns), target)


def _interleaved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In reading order. A common type of numbers would round long ids."""
    is_alike = first.dtype.kind == second.dtype.kind
    both = np.empty(2 * len(first), np.result_type(first, second) if is_alike else object)
    both[0::2], both[1::2] = first, second
    return both


def _with_numbers(edges: WrittenEdges, table: Table, roles: dict[str, int], target: Target) -> WrittenEdges:
    if "weight" in roles:
        edges = replace(edges, weight=table.numbers(roles["weight"]))
    if "start" in roles:
        start, end = (table.times(roles[role], target) for role in ("start", "end"))
        edges = replace(edges, start=start, end=end)
    return edges


def _from_matrix(matrix: Any, nodes: np.ndarray | None, target: Target) -> WrittenEdges:
    count = matrix.shape[0]
    if matrix.shape != (count, count) or matrix.dtype.kind not in "biuf":
        raise target.error(
            f"this matrix is {' x '.join(map(str, matrix.shape))}, of {matrix.dtype}; "
            "give one of real numbers, with a row and a column for each person"
        )
    _require_size(max(matrix.nnz, count), target)
    if nodes is not None and len(nodes) != count:
        raise target.error(f"nodes has {len(nodes):,} ids; give one for each of the matrix's {count:,} rows")
    ids = as_objects([str(k) for k in range(count)]) if nodes is None else nodes
    entries = (matrix.tocsr() if matrix.dtype == bool else matrix).tocoo(copy=False)  # truths do not add up
    rows, columns = entries.row.astype(np.int32, copy=False), entries.col.astype(np.int32, copy=False)

    def error(k: int, problem: str) -> StochepiError:
        return StochepiError(f"{target.place}, entry [{rows[k]}, {columns[k]}]: {problem}")

    weights = None if (entries.data == 1).all() else entries.data.astype(float, copy=False)
    if weights is not None and not (is_good := np.isfinite(weights)).all():
        raise error(int(np.argmin(is_good)), "the weight is missing or not finite; give a number")
    return WrittenEdges(ids, rows, columns, error, weights, is_matrix=True)


def _from_graph(graph: Any, entry: Mapping[str, Any], target: Target) -> WrittenEdges:
    nodes, rows = list(graph.nodes), list(graph.edges(data=True))
    ids = _nodes(as_objects(nodes), target)
    if entry.get("directed") is True and not graph.is_directed():  # its edges run both ways
        rows += [(other, one, data) for one, other, data in rows if one != other]
    places = {node: k for k, node in enumerate(nodes)}
    sources, targets = (np.array([places[row[side]] for row in rows], np.int32) for side in (0, 1))
    names = list(dict.fromkeys(name for row in rows for name in row[2]))
    columns = [column_of([row[2].get(name) for row in rows], "", target) for name in names]
    table = replace(from_columns(names, columns, target), row_name=lambda k: f"edge {rows[k][:2]!r}")
    edges = WrittenEdges(ids, sources, targets, table.error, is_directed=bool(graph.is_directed()))
    return _with_numbers(edges, table, find_roles(table, entry, ()), target) if rows else edges
