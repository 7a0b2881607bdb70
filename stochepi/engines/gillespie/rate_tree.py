"""A tree of sums, from which a channel is picked in proportion to its rate (Gibson and Bruck 2000).

In a deep tree each level waits for the last, and each pick for the event before. So candidates are picked
in batches, side by side, from the tree as it stood. One whose rate has fallen since may be rejected, and
what has risen is listed as an *excess*, which races the batch. That is exact, by thinning and superposition.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels.random.streams import uniform
from stochepi.kernels.simd.lanes import (
    LANES,
    Cursor,
    filled,
    greater,
    lesser,
    load,
    store,
    stretch,
    transposed,
    where,
)

FAN = LANES  # a cache line; the children of node i are FAN * (i + 1) onwards
LONGEST_BATCH, MOST_CHANGES = 256, 2048
_MOST_EXCESS = 0.125  # of the total


@inlined
def _children(m: GillespieMachine) -> int:
    return min(FAN, m.rated_count)


@inlined
def node_sum(m: GillespieMachine, first: int) -> float:
    tree = m.rate_tree
    if _children(m) <= 1:
        return tree[first]
    low = (tree[first] + tree[first + 1]) + (tree[first + 2] + tree[first + 3])
    if _children(m) <= 4:
        return low
    return low + ((tree[first + 4] + tree[first + 5]) + (tree[first + 6] + tree[first + 7]))


@inlined
def set_leaf(m: GillespieMachine, channel: int, rate: float) -> None:
    node = m.first_leaf + channel
    m.rate_tree[node] = rate
    for _ in range(m.tree_height):
        family, node = node & -FAN, node // FAN - 1
        m.rate_tree[node] = node_sum(m, family)


@inlined
def sum_tree(m: GillespieMachine) -> None:
    for node in range(m.first_leaf - 1, -1, -1):
        if FAN * (node + 1) < m.first_leaf + m.rated_count:
            m.rate_tree[node] = node_sum(m, FAN * (node + 1))


@inlined
def _child(m: GillespieMachine, first: int, target: float) -> tuple[int, float]:
    """The node whose part of its family's total holds `target`, and how far into it."""
    node, below, total = first, 0.0, 0.0
    for k in range(FAN - 1):
        if k < _children(m) - 1:
            total = total + m.rate_tree[first + k] if k else m.rate_tree[first]
            node, below = node + (total <= target), where(total <= target, total, below)
    return node, target - below


@inlined
def chosen(m: GillespieMachine, target: float) -> tuple[int, float]:
    """The channel whose part of the total holds `target`, and how far into it; -1 if rounding overshoots."""
    node, target = _child(m, 0, target)
    for _ in range(m.tree_height):
        if not m.rate_tree[node] > 0.0:
            return -1, 0.0
        node, target = _child(m, FAN * (node + 1), target)
    return node - m.first_leaf if m.rate_tree[node] > 0.0 else -1, target


@inlined
def usable_rate(m: GillespieMachine, row: int) -> float:
    """One that cannot be right counts as 0, until `resume` has looked at it."""
    rate = m.values[row]
    if not 0.0 <= rate < inf:
        m.alerted, rate = 1, 0.0
    return rate


@inlined
def drop_batch(m: GillespieMachine) -> None:
    """After the tree has been filled afresh."""
    m.batch_length = m.batch_used = m.batch_fired = m.change_count = 0
    m.excess = 0.0


@inlined
def _descend(m: GillespieMachine, at: Cursor) -> None:
    """One level, for several picks at once."""
    first, target = lesser(FAN * (load(m.picks, 0, at) + 1), m.last_family), load(m.depths, 0, at)
    a, b, c, d, e, f, g, _ = transposed(m.rate_tree, first)
    node, below, total = first, filled(at, 0.0), filled(at, 0.0)
    for member in (a, b, c, d, e, f, g):
        total += member
        node, below = where(total <= target, node + 1, node), where(total <= target, total, below)
    store(m.picks, 0, at, node)
    store(m.depths, 0, at, target - below)


@hot
def _settle_changes(m: GillespieMachine) -> None:
    """Level by level, so that no sum waits for another."""
    nodes = m.changed_nodes
    for k in range(m.change_count):
        m.rate_tree[nodes[k]] = m.changed_rates[k]
    first, count = m.first_leaf, m.rated_count
    for _ in range(m.tree_height):
        first, count = first // FAN - 1, (count + FAN - 1) // FAN
        is_whole = count <= m.change_count  # it is less work to sum the whole level
        for k in range(min(count, m.change_count)):
            node = nodes[k] = where(is_whole, first + k, nodes[k] // FAN - 1)
            m.rate_tree[node] = node_sum(m, FAN * (node + 1))
    m.change_count, m.excess = 0, 0.0


@hot
def _pick_batch(m: GillespieMachine) -> None:
    """Twice as many as the last batch fired, since few are wasted only while many channels are alike."""
    _settle_changes(m)
    length, total = min(2 * m.batch_fired + 1, LONGEST_BATCH), node_sum(m, 0)
    m.batch_length, m.batch_used, m.batch_fired = length, 0, 0
    for k in range(length):
        m.picks[k], m.depths[k] = -1, uniform(m, 0) * total
    for _ in range(m.tree_height + 1):
        for k in range(0, length, LANES):
            _descend(m, stretch(k))


@inlined
def offer_rate(m: GillespieMachine, channel: int, row: int) -> None:
    """Tell the tree of a new rate or ceiling. Until a batch ends, a leaf only rises, by its excess."""
    rate = usable_rate(m, row)
    if not m.picks_in_batches:
        set_leaf(m, channel, rate)
        return
    if m.change_count == MOST_CHANGES:
        m.batch_used = m.batch_length
        _settle_changes(m)
    k, leaf = m.change_count, m.first_leaf + channel
    covered = greater(m.rate_tree[leaf], rate)
    m.excess += covered - m.rate_tree[leaf]
    m.changed_nodes[k], m.changed_rates[k], m.excess_so_far[k] = leaf, rate, m.excess
    m.rate_tree[leaf], m.change_count = covered, k + 1


@inlined
def candidate_rate(m: GillespieMachine) -> float:
    if not m.picks_in_batches:
        return node_sum(m, 0)
    if m.batch_used == m.batch_length or m.excess > _MOST_EXCESS * m.batch_total:
        _pick_batch(m)
        m.batch_total = node_sum(m, 0)
    return m.batch_total + m.excess


@inlined
def next_candidate(m: GillespieMachine, target: float) -> tuple[int, float]:
    """For a target below `candidate_rate`: a channel or -1, and a depth that must be below its rate."""
    if not m.picks_in_batches:
        return chosen(m, target)
    if target < m.excess:
        k = 0
        while m.excess_so_far[k] <= target:
            k += 1
        return m.changed_nodes[k] - m.first_leaf, m.changed_rates[k] - (m.excess_so_far[k] - target)
    k, m.batch_used = m.batch_used, m.batch_used + 1
    channel = m.picks[k] - m.first_leaf
    return channel if channel < m.rated_count else -1, m.depths[k]
