"""Each cell's list of members, and for each of its pools a tree of sums over their weights.

The leaves follow the list, and the children of node i are FAN * (i + 1) onwards. A change is added to the
nodes above it, so rounding builds up: a tree is added up afresh once its total is far below what it has been.
"""

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.agents.persons import field, has_room, set_cell, whole_field
from stochepi.engines.agents.state import AgentMachine
from stochepi.engines.gillespie.dependency_graph import wake
from stochepi.kernels.simd.lanes import prefetch, where
from stochepi.program.people.records import PLACE

_FAN, _FAN_BITS = 8, 3
_FIRST_ROOM = 16
_LEAST_SHARE_OF_PEAK = 1e-7


@inlined
def member(m: AgentMachine, cell: int, place: int) -> int:
    return m.members[m.member_starts[cell] + place]


@inlined
def leaf_of(m: AgentMachine, pool: int, cell: int, place: int) -> int:
    return m.tree_starts[pool] + m.first_leaves[cell] + place


@inlined
def touch(m: AgentMachine, cell: int) -> None:
    """Its pools' totals may have changed."""
    if not m.is_small and not m.is_touched[cell]:
        m.is_touched[cell], m.touched_cells[m.touched_count] = 1, cell
        m.touched_count += 1


@inlined
def set_weight(m: AgentMachine, pool: int, cell: int, place: int, weight: float) -> None:
    tree, node = m.tree_starts[pool], m.first_leaves[cell] + place
    before, m.trees[tree + node] = m.trees[tree + node], weight
    if weight != before:
        while node >= _FAN:
            node = (node >> _FAN_BITS) - 1
            m.trees[tree + node] += weight - before
        m.pool_totals[pool] += weight - before
        m.weighty_counts[pool] += int(weight > 0.0) - int(before > 0.0)
        touch(m, cell)


@routine
def add_up(m: AgentMachine, pool: int) -> None:
    cell, tree, total, weighty = m.pool_cells[pool], m.tree_starts[pool], 0.0, 0
    first_leaf = m.first_leaves[cell]
    for node in range(first_leaf):
        m.trees[tree + node] = 0.0
    for node in range(first_leaf + m.member_counts[cell] - 1, -1, -1):
        value = m.trees[tree + node]
        weighty += (node >= first_leaf) & (value > 0.0)
        if node >= _FAN:
            m.trees[tree + (node >> _FAN_BITS) - 1] += value
        else:
            total += value
    m.pool_totals[pool], m.pool_peaks[pool], m.weighty_counts[pool] = total, total, weighty


@routine
def _grow(m: AgentMachine, cell: int) -> int:
    count, room, first_leaf, level = (
        m.member_counts[cell],
        max(2 * m.member_rooms[cell], _FIRST_ROOM),
        0,
        _FAN,
    )
    while level < room:
        first_leaf, level = first_leaf + level, level * _FAN
    first, stop = m.cell_pool_starts[cell], m.cell_pool_starts[cell + 1]
    needed = m.trees_used + (stop - first) * (first_leaf + room)
    if not (has_room(m, m.members_used + room, m.members_room) and has_room(m, needed, m.trees_room)):
        return 0
    for place in range(count):
        m.members[m.members_used + place] = member(m, cell, place)
    for pool in range(first, stop):
        leaves = leaf_of(m, pool, cell, 0)
        for place in range(room):
            m.trees[m.trees_used + first_leaf + place] = m.trees[leaves + place] if place < count else 0.0
        m.tree_starts[pool] = m.trees_used
        m.trees_used += first_leaf + room
    m.member_starts[cell], m.member_rooms[cell], m.first_leaves[cell] = m.members_used, room, first_leaf
    m.members_used += room
    for pool in range(first, stop):
        add_up(m, pool)
    return 1


@inlined
def enlist(m: AgentMachine, person: int, cell: int) -> None:
    """With no weight yet. If there is no room, their place stays at -1."""
    place = m.member_counts[cell]
    set_cell(m, person, cell)
    if place < m.member_rooms[cell] or _grow(m, cell):
        m.members[m.member_starts[cell] + place], m.member_counts[cell] = person, place + 1
        m.people[field(m, person, PLACE)] = place


@inlined
def unlist(m: AgentMachine, person: int, cell: int) -> None:
    """The last member takes their place."""
    place, last = whole_field(m, person, PLACE), m.member_counts[cell] - 1
    if place < 0:
        return
    for pool in range(m.cell_pool_starts[cell], m.cell_pool_starts[cell + 1]):
        weight = m.trees[leaf_of(m, pool, cell, last)]
        set_weight(m, pool, cell, last, 0.0)
        set_weight(m, pool, cell, place, weight if place < last else 0.0)
    other = m.members[m.member_starts[cell] + place] = member(m, cell, last)
    m.people[field(m, other, PLACE)], m.member_counts[cell] = place, last
    m.people[field(m, person, PLACE)] = -1.0


@inlined
def place_at(m: AgentMachine, pool: int, target: float) -> tuple[int, float]:
    """The place whose part of the total holds `target`, and how far into it; -1 if rounding overshoots."""
    tree, first_leaf, node = m.tree_starts[pool], m.first_leaves[m.pool_cells[pool]], -1
    while node < first_leaf:
        first = node = _FAN * (node + 1)
        passed = total = 0.0
        if first >= first_leaf:
            prefetch(m.members, m.member_starts[m.pool_cells[pool]] + first - first_leaf)
        for k in range(_FAN - 1):
            total += m.trees[tree + first + k]
            node, passed = where(total <= target, first + k + 1, node), where(total <= target, total, passed)
        if not m.trees[tree + node] > 0.0:
            return -1, 0.0
        target -= passed
    return node - first_leaf, target


@inlined
def _publish(m: AgentMachine, pool: int) -> None:
    if not m.weighty_counts[pool]:
        m.pool_totals[pool] = 0.0
    elif m.pool_totals[pool] < _LEAST_SHARE_OF_PEAK * m.pool_peaks[pool]:
        add_up(m, pool)
    total, unseen = m.pool_totals[pool], m.unseen[m.pool_cells[pool]]
    m.pool_peaks[pool] = max(m.pool_peaks[pool], total)
    m.values[m.pool_rows[pool]] = total + (unseen * m.unseen_weights[pool] if unseen else 0.0)


@inlined
def publish_all(m: AgentMachine) -> None:
    """Put the pools' totals where rates read them."""
    for pool in range(m.pool_count):
        _publish(m, pool)


@routine
def publish_touched(m: AgentMachine) -> None:
    for k in range(m.touched_count):
        cell = m.touched_cells[k]
        m.is_touched[cell] = 0
        for pool in range(m.cell_pool_starts[cell], m.cell_pool_starts[cell + 1]):
            _publish(m, pool)
            wake(m, m.pool_rows[pool])
    m.touched_count = 0


@inlined
def empty_cells(m: AgentMachine) -> None:
    m.members_used = m.trees_used = m.touched_count = 0
    for cell in range(m.cells):
        m.member_counts[cell] = m.member_rooms[cell] = m.first_leaves[cell] = m.is_touched[cell] = 0
    for pool in range(m.pool_count):
        m.pool_totals[pool] = m.pool_peaks[pool] = m.unseen_weights[pool] = 0.0
        m.weighty_counts[pool] = 0
