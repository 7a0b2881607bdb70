"""From edges as written to an EdgeList: checked, between numbered people, each once, and in order."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.language.people.edge_sources import WrittenEdges
from stochepi.language.people.ids import extended, nearest_id
from stochepi.language.people.population import EdgeList, Population
from stochepi.language.values import Target, finite_number, frozen, number_text


class _Edges(NamedTuple):
    pairs: np.ndarray  # source * 2**32 + target, which sorts far quicker than two columns
    weights: np.ndarray | None
    starts: np.ndarray | None
    ends: np.ndarray | None

    def only(self, chosen: np.ndarray) -> _Edges:
        return _Edges._make(None if column is None else column[chosen] for column in self)


def edge_list(
    written: WrittenEdges, entry: Mapping[str, Any], population: Population, target: Target
) -> tuple[np.ndarray, EdgeList]:
    """The population's ids with any new ones, and the edges."""
    is_directed = entry.get("directed", written.is_directed)
    if not isinstance(is_directed, bool | np.bool_):
        raise target.error("directed is true or false, without quotes")
    period = _period(entry, written, target)
    _check_numbers(written, period)
    ids, sources, targets = _persons(written, population, target)
    is_kept = _is_kept(written, target)
    if is_directed:
        edges = _ordered(_edges(sources, targets, written, is_kept))
    else:
        forwards = _ordered(_edges(sources, targets, written, is_kept & (sources < targets)))
        backwards = _ordered(_edges(targets, sources, written, is_kept & (sources > targets)))
        is_symmetric = _are_alike(forwards, backwards)
        if written.is_matrix and "directed" not in entry and not is_symmetric:
            _require_triangular(written, is_kept, target)
        edges = forwards if is_symmetric else _joined(forwards, backwards)
    return ids, _finished(edges, bool(is_directed), period, target)


def _period(entry: Mapping[str, Any], written: WrittenEdges, target: Target) -> float | None:
    if "period" not in entry:
        return None
    period = finite_number(entry["period"], f"{target.place}: period")
    if period <= 0:
        raise target.error(f"period is {period:g}; give a number above 0")
    if written.start is None and len(written.sources):
        raise target.error("only contacts with a start and an end can repeat; add those, or leave out period")
    return period


def _check_numbers(written: WrittenEdges, period: float | None) -> None:
    weight, start, end = written.weight, written.start, written.end
    if weight is not None and (weight < 0).any():
        row = int(np.argmax(weight < 0))
        raise written.error(row, f"the weight is {number_text(weight[row])}; give 0 or more")
    if start is None or end is None:
        return
    faults = [(end <= start, "its end must come after its start")]
    if period is not None:
        faults.append(((start < 0) | (end > period), f"it must lie between 0 and the period, {period:g}"))
    for is_faulty, remedy in faults:
        if is_faulty.any():
            row = int(np.argmax(is_faulty))
            span = f"from {number_text(start[row])} to {number_text(end[row])}"
            raise written.error(row, f"the contact lasts {span}; {remedy}")


def _persons(
    written: WrittenEdges, population: Population, target: Target
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if written.missing and not population.is_listed:
        _refuse_doubtful_ids(written, target)
    if not len(population.ids):
        return frozen(written.ids), written.sources, written.targets
    ids, persons = extended(population.ids, written.ids)
    if population.is_listed and len(ids) > len(population.ids):
        stranger = ids[len(population.ids)]
        remedy = "give the ids of the matrix's rows as nodes = [...]" if written.is_matrix else "add it there"
        problem = f"is not in people ({nearest_id(stranger, population.ids)}); correct it, or {remedy}"
        raise _id_error(written, stranger, problem, target)
    return frozen(ids), persons[written.sources], persons[written.targets]


def _refuse_doubtful_ids(written: WrittenEdges, target: Target) -> None:
    """A program that meets a missing id writes NA, and may write the rest of its column as 17.0."""
    remedy = "correct it, or list everybody in people if it is an id of its own"
    texts = written.ids.tolist()
    for text in texts:
        if text.casefold() in written.missing:
            raise _id_error(written, text, f"marks a missing value; {remedy}", target)
    wholes = {text.removesuffix(".0") for text in texts if text.endswith(".0")}
    for text in filter(wholes.__contains__, texts):
        raise _id_error(written, f"{text}.0", f"and {text!r} would be two people; {remedy}", target)


def _id_error(written: WrittenEdges, text: str, problem: str, target: Target) -> StochepiError:
    place = np.argmax(written.ids == text)
    rows = np.flatnonzero((written.sources == place) | (written.targets == place))
    problem = f"{text!r} {problem}"
    return written.error(rows[0], problem) if len(rows) else target.error(f"node {problem}")


def _is_kept(written: WrittenEdges, target: Target) -> np.ndarray:
    is_loop = written.sources == written.targets
    has_weight = True if written.weight is None else written.weight > 0
    if (loops := np.flatnonzero(is_loop & has_weight)).size:
        person = written.ids[written.sources[loops[0]]]
        notice = f"{person!r} is their own contact; {len(loops):,} such self-loop(s) are left out"
        warnings.warn(str(written.error(loops[0], notice)), StochepiWarning, stacklevel=2)
    return ~is_loop & has_weight


def _edges(sources: np.ndarray, targets: np.ndarray, written: WrittenEdges, chosen: np.ndarray) -> _Edges:
    rows = np.flatnonzero(chosen)
    pairs = sources[rows].astype(np.int64)
    pairs <<= 32
    pairs |= targets[rows]
    weights, starts, ends = (
        c if c is None else c[rows] for c in (written.weight, written.start, written.end)
    )
    return _Edges(pairs, weights, starts, ends)


def _ordered(edges: _Edges, *, is_two_runs: bool = False) -> _Edges:
    """By pair, then by time. Untimed repeats are added up."""
    if edges.starts is not None:
        keys = (edges.weights, edges.ends, edges.starts, edges.pairs)
        return edges.only(np.lexsort([key for key in keys if key is not None]))
    if (edges.pairs[1:] > edges.pairs[:-1]).all():
        return edges
    if edges.weights is None:
        edges.pairs.sort()
    else:
        edges = edges.only(np.argsort(edges.pairs, kind="stable" if is_two_runs else None))  # merges runs
    is_first = np.append(True, edges.pairs[1:] != edges.pairs[:-1])
    if is_first.all():
        return edges
    with np.errstate(over="ignore"):
        weights = np.bincount(np.cumsum(is_first) - 1, edges.weights).astype(float, copy=False)
    return _Edges(edges.pairs[is_first], weights, None, None)


def _weights(edges: _Edges) -> np.ndarray:
    return np.broadcast_to(1.0, edges.pairs.shape) if edges.weights is None else edges.weights


def _are_alike(one: _Edges, other: _Edges) -> bool:
    exact = ((one.pairs, other.pairs), (one.starts, other.starts), (one.ends, other.ends))
    if not all(a is None or b is None or np.array_equal(a, b) for a, b in exact):
        return False
    mine, theirs = _weights(one), _weights(other)
    return np.array_equal(mine, theirs) or np.allclose(mine, theirs, rtol=1e-9, atol=0)


def _joined(one: _Edges, other: _Edges) -> _Edges:
    if not len(one.pairs) or not len(other.pairs):
        return one if len(one.pairs) else other
    if one.weights is not None or other.weights is not None:
        one, other = (edges._replace(weights=_weights(edges)) for edges in (one, other))
    columns = (None if a is None else np.concatenate([a, b]) for a, b in zip(one, other, strict=True))
    return _ordered(_Edges._make(columns), is_two_runs=True)


def _require_triangular(written: WrittenEdges, is_kept: np.ndarray, target: Target) -> None:
    is_above = (written.sources < written.targets)[is_kept]
    if is_above.any() and not is_above.all():
        raise target.error(
            "this matrix is not symmetric; give directed = true if entry [i, j] is an edge from i to j, "
            "or directed = false to add [i, j] and [j, i] into one edge"
        )


def _finished(edges: _Edges, is_directed: bool, period: float | None, target: Target) -> EdgeList:
    sources, targets = frozen((edges.pairs >> 32).astype(np.int32)), frozen(edges.pairs.astype(np.int32))
    if not len(sources):
        return EdgeList(sources, targets, is_directed=is_directed)
    if edges.weights is not None and not np.isfinite(edges.weights).all():
        raise target.error("the weights of a repeated edge add up to over 1.8e308; scale them down")
    weights = None if edges.weights is None or (edges.weights == 1).all() else frozen(edges.weights)
    starts, ends = (None if times is None else frozen(times) for times in (edges.starts, edges.ends))
    return EdgeList(sources, targets, weights, starts, ends, is_directed, period)
