"""A Population to tables: each person's list of contacts in the networks that are given."""

from typing import Any, NamedTuple

import numpy as np

from stochepi.engines.agents.persons import CLIQUES, DEGREES, INWARDS, OUTWARDS, PLAIN, TIMED, WEIGHTED
from stochepi.errors import StochepiError
from stochepi.language.people.population import Cliques, Degrees, EdgeList, GivenCliques, Network
from stochepi.program.program import grouped, joined

_MOST_SLOTS = 2**31 - 1


class _Lists(NamedTuple):
    spans: np.ndarray  # (person, 2)
    contacts: np.ndarray
    weights: np.ndarray = np.zeros(0)  # below 0 where a timed contact ends
    times: np.ndarray = np.zeros(0)
    closes: np.ndarray = np.zeros(0, np.int32)  # of a start: where its end stands; of an end: 0


def network_tables(networks: list[Network], people: int) -> dict[str, Any]:
    structures = [network.structure for network in networks]
    kinds = [_kind(structure) for structure in structures]
    drawn = [s if isinstance(s, Cliques) else None for s in structures]
    tables: dict[str, Any] = {
        "network_kinds": kinds,
        "periods": [getattr(structure, "period", None) or 0.0 for structure in structures],
        "clique_starts": np.cumsum([0, *(len(own.sizes) + 1 if own else 0 for own in drawn)]),
        "clique_sizes": [size for own in drawn if own for size in (*own.sizes, 0)],
        "clique_shares": [share for own in drawn if own for share in (*own.shares, 0)],
    }
    lists, bases = list[_Lists](), np.zeros((len(networks), 2), np.int64)
    # The timed come first and then the weighted, so that the arrays which only they need can be short.
    for k in sorted(range(len(networks)), key=lambda k: -kinds[k]):
        own = _lists_of(structures[k], people)
        bases[k] = len(lists) * people, (len(lists) + max(len(own) - 1, 0)) * people
        lists += own
    offsets = np.cumsum([0, *(len(own.contacts) for own in lists)])
    if offsets[-1] > _MOST_SLOTS:
        raise StochepiError(f"the networks have over {_MOST_SLOTS:,} ends of contacts in all; give fewer")
    return tables | {
        "span_bases": bases,
        "given_spans": joined(
            [own.spans + first for own, first in zip(lists, offsets, strict=False)], np.int32
        ),
        "given_contacts": lists[0].contacts
        if len(lists) == 1
        else joined([own.contacts for own in lists], np.int32),
        "given_weights": joined([own.weights for own in lists], float),
        "switch_times": joined([own.times for own in lists], float),
        "switch_closes": joined(
            [(own.closes + first) * (own.closes > 0) for own, first in zip(lists, offsets, strict=False)],
            np.int32,
        ),
    }


def _kind(structure: Cliques | GivenCliques | Degrees | EdgeList) -> int:
    if isinstance(structure, EdgeList):
        return TIMED if structure.starts is not None else PLAIN if structure.weights is None else WEIGHTED
    return CLIQUES if isinstance(structure, Cliques) else DEGREES if isinstance(structure, Degrees) else PLAIN


def _lists_of(structure: Cliques | GivenCliques | Degrees | EdgeList, people: int) -> list[_Lists]:
    """Outwards and, if they differ, inwards."""
    if isinstance(structure, GivenCliques):
        cliques = structure.members + 1
        order, starts = grouped(cliques, cliques.max(initial=0) + 1)
        return [_Lists(np.column_stack([starts[cliques], starts[cliques + (cliques > 0)]]), order)]
    if not isinstance(structure, EdgeList):
        return []
    ends, listed = [structure.sources, structure.targets], _untimed if structure.starts is None else _timed
    if structure.is_directed:
        return [listed(structure, ends[k], ends[1 - k], people) for k in (OUTWARDS, INWARDS)]
    return [listed(structure, np.concatenate(ends), np.concatenate(ends[::-1]), people)]


def _spans(starts: np.ndarray) -> np.ndarray:
    return np.column_stack([starts[:-1], starts[1:]])


def _untimed(edges: EdgeList, owners: np.ndarray, others: np.ndarray, people: int) -> _Lists:
    from scipy.sparse import coo_array

    weights = np.ones(len(owners), bool) if edges.weights is None else np.resize(edges.weights, len(owners))
    rows = coo_array((weights, (owners, others)), shape=(people, people)).tocsr()
    return _Lists(_spans(rows.indptr), rows.indices, rows.data[: 0 if edges.weights is None else None])


def _timed(edges: EdgeList, owners: np.ndarray, others: np.ndarray, people: int) -> _Lists:
    count = len(owners)
    assert edges.starts is not None and edges.ends is not None
    weights = np.ones(count) if edges.weights is None else np.resize(edges.weights, count)
    starts, ends = np.resize(edges.starts, count), np.resize(edges.ends, count)
    times = np.append(starts, ends)
    order = np.lexsort((times, np.tile(owners, 2)))
    slots = np.argsort(order)
    closes = np.append(slots[count:], np.zeros(count, int))
    spans = _spans(2 * grouped(owners, people)[1])
    return _Lists(
        spans, np.tile(others, 2)[order], np.append(weights, -weights)[order], times[order], closes[order]
    )
