"""Where waiting people are kept: growable lists in the machine's arena.

Each clock has a heap of *individuals*, (deadline, which wait won), and a list of *cohorts*: people who
entered together and whose times have not been drawn yet. One more heap holds delayed events, and one more
list those who are moving between clocks. Outside its own list, anyone is a *record*: a cohort's fields with
the clock in front, and a count of 0 for an individual.
"""

from math import inf

from stochepi.compiler.routines import folded, inlined, routine
from stochepi.kernels import status
from stochepi.kernels.machine import Floats, Machine
from stochepi.kernels.simd.lanes import bits_of, where
from stochepi.kernels.status import fail

# A record. People entered evenly over SPREAD around ENTERED, and are known to wait past CHECKED.
CLOCK, COUNT, ENTERED, SPREAD, CHECKED, ARGUMENTS = range(6)
DEADLINE, WINNER = ENTERED, SPREAD
ORIGIN, SHARE = ENTERED, SPREAD  # in the ODE's log of moves: see `actions`

_ARITY = 4  # of the heaps


@inlined
def heap_of(m: Machine, column: int, clock: int) -> int:
    """Where a list's start, length and room stand in `lists`. The clock after the last is that of events."""
    return 3 * (column * m.list_count + 2 * clock)


@inlined
def cohorts_of(m: Machine, column: int, clock: int) -> int:
    """The clock after the last is that of movers."""
    return heap_of(m, column, clock) + 3


@routine
def _grow(m: Machine, column: int, header: int, size: int) -> int:
    start, length, room = m.lists[header], m.lists[header + 1], max(2 * m.lists[header + 2], 4)
    if m.arena_used + room * size > m.arena_size:
        fail(m, column, status.NO_ROOM, 0, 0.0)
        return 0
    for k in range(length * size):
        m.arena[m.arena_used + k] = m.arena[start + k]
    m.lists[header], m.lists[header + 2] = m.arena_used, room
    m.arena_used += room * size
    return 1


@inlined
def appended(m: Machine, column: int, header: int, size: int) -> int:
    """Where a new last item stands in the arena, or -1 if there is no room."""
    length = m.lists[header + 1]
    if length == m.lists[header + 2] and not _grow(m, column, header, size):
        return -1
    m.lists[header + 1] = length + 1
    return m.lists[header] + length * size


@inlined
def earliest(m: Machine, column: int, clock: int) -> float:
    heap = heap_of(m, column, clock)
    return m.arena[m.lists[heap]] if m.lists[heap + 1] else inf


@inlined
def people_on(m: Machine, column: int, clock: int) -> float:
    return m.lists[heap_of(m, column, clock) + 1] + m.cohort_people[clock * m.width + column]


@inlined
def _move(m: Machine, start: int, place: int, hole: int) -> int:
    """Within the heap that starts here. Gives the hole that is left."""
    m.arena[start + 2 * hole] = m.arena[start + 2 * place]
    m.arena[start + 2 * hole + 1] = m.arena[start + 2 * place + 1]
    return place


@inlined
def _rise(m: Machine, start: int, hole: int, deadline: float, winner: float) -> None:
    while hole and m.arena[start + 2 * ((hole - 1) // _ARITY)] > deadline:
        hole = _move(m, start, (hole - 1) // _ARITY, hole)
    m.arena[start + 2 * hole], m.arena[start + 2 * hole + 1] = deadline, winner


@inlined
def _key(m: Machine, start: int, place: int) -> tuple[int, int]:
    """Times are never negative, so their bits sort as they do, and are quicker to compare."""
    return bits_of(m.arena[start + 2 * place]), place


@inlined
def _sooner(one: tuple[int, int], other: tuple[int, int]) -> tuple[int, int]:
    return min(one[0], other[0]), where(other[0] < one[0], other[1], one[1])


@inlined
def _sink(m: Machine, start: int, hole: int, length: int) -> int:
    """Take a hole to the bottom, with no branch on any deadline (Floyd 1964)."""
    while _ARITY * hole + 1 < length:
        child, last = _ARITY * hole + 1, length - 1
        left = _sooner(_key(m, start, child), _key(m, start, min(child + 1, last)))
        right = _sooner(_key(m, start, min(child + 2, last)), _key(m, start, min(child + 3, last)))
        hole = _move(m, start, _sooner(left, right)[1], hole)
    return hole


@inlined
def _publish(m: Machine, column: int, clock: int) -> None:
    """Keep the earliest deadline of all clocks at the root of `deadline_tree`."""
    if m.deadline_leaves and clock < m.clock_count:
        tree, node = m.deadline_tree, m.deadline_leaves + clock
        tree[node] = earliest(m, column, clock)
        while node > 1:
            node //= 2
            tree[node] = min(tree[2 * node], tree[2 * node + 1])


@inlined
def most_urgent_clock(m: Machine) -> int:
    node = 1
    while node < m.deadline_leaves:
        node = 2 * node + (m.deadline_tree[2 * node + 1] < m.deadline_tree[2 * node])
    return node - m.deadline_leaves


@folded
def push(m: Machine, column: int, clock: int, deadline: float, winner: int) -> None:
    heap = heap_of(m, column, clock)
    if appended(m, column, heap, 2) >= 0:
        _rise(m, m.lists[heap], m.lists[heap + 1] - 1, deadline + 0.0, float(winner))
        _publish(m, column, clock)


@folded
def remove(m: Machine, column: int, clock: int, place: int) -> int:
    """Take an individual off a heap (place 0 is the earliest), and give which wait had won."""
    heap = heap_of(m, column, clock)
    start, last = m.lists[heap], m.lists[heap + 1] - 1
    winner = int(m.arena[start + 2 * place + 1])
    m.lists[heap + 1] = last
    if place < last:
        _rise(
            m, start, _sink(m, start, place, last), m.arena[start + 2 * last], m.arena[start + 2 * last + 1]
        )
    _publish(m, column, clock)
    return winner


@routine
def clear_clocks(m: Machine, column: int) -> None:
    for clock in range(m.clock_count + 1):
        m.lists[heap_of(m, column, clock) + 1] = m.lists[cohorts_of(m, column, clock) + 1] = 0
        m.cohort_people[clock * m.width + column] = 0.0
    for node in range(2 * m.deadline_leaves):
        m.deadline_tree[node] = inf


@inlined
def _same_cohort(m: Machine, a: int, b: int) -> bool:
    same = True
    for field in range(ENTERED, m.record_size):
        same = same and m.arena[a + field] == m.arena[b + field]
    return same


@routine
def unpark(m: Machine, column: int) -> None:
    """Put the movers into their clocks. A cohort joins any part of itself that is there already."""
    arena, size, movers = m.arena, m.record_size, cohorts_of(m, column, m.clock_count)
    for record in range(m.lists[movers], m.lists[movers] + m.lists[movers + 1] * size, size):
        clock = int(arena[record + CLOCK])
        if arena[record + COUNT] == 0.0:
            push(m, column, clock, arena[record + DEADLINE], int(arena[record + WINNER]))
            continue
        cohorts = cohorts_of(m, column, clock)
        m.cohort_people[clock * m.width + column] += arena[record + COUNT]
        home = m.lists[cohorts] + (m.lists[cohorts + 1] - 1) * size
        while home >= m.lists[cohorts] and not _same_cohort(m, home, record):
            home -= size
        if home >= m.lists[cohorts]:
            arena[home + COUNT] += arena[record + COUNT]
        else:
            home = appended(m, column, cohorts, size)
            for field in range(size if home >= 0 else 0):
                arena[home + field] = arena[record + field]
    m.lists[movers + 1] = 0


@inlined
def parked(m: Machine, column: int) -> int:
    """A blank record among the movers, or -1."""
    record = appended(m, column, cohorts_of(m, column, m.clock_count), m.record_size)
    for field in range(m.record_size if record >= 0 else 0):
        m.arena[record + field] = 0.0
    return record


@inlined
def _read_records(m: Machine, column: int, records: Floats, first: int, stop: int) -> None:
    for line in range(first, stop):
        at = line * m.record_size
        if not records[at + COUNT] and m.clock_count and (records[at + CHECKED] or records[at + ARGUMENTS]):
            continue  # not an individual, but a cohort that has been emptied since its last step
        record = parked(m, column)
        for field in range(m.record_size if record >= 0 else 0):
            m.arena[record + field] = records[at + field]
    unpark(m, column)


@routine
def import_clocks(m: Machine, column: int) -> None:
    starts, position = m.carried_clock_starts, m.position[column]
    _read_records(m, column, m.carried_clocks, starts[position], starts[position + 1])


@routine
def restore_clocks(m: Machine, column: int) -> None:
    """Go back to what was last kept for the column's replicate."""
    spans, at = m.final_clock_spans, 2 * m.position[column]
    clear_clocks(m, column)
    _read_records(m, column, m.final_clocks, spans[at], spans[at] + spans[at + 1])


@routine
def count_records(m: Machine, column: int) -> int:
    count = 0
    for clock in range(m.clock_count + 1):
        count += m.lists[heap_of(m, column, clock) + 1] + m.lists[cohorts_of(m, column, clock) + 1]
    return count


@routine
def export_clocks(m: Machine, column: int, first: int) -> None:
    """Write the column's records to `final_clocks`, which starts out as zeros."""
    out, size = m.final_clocks, m.record_size
    at = first * size
    for clock in range(m.clock_count + 1):
        heap, cohorts = heap_of(m, column, clock), cohorts_of(m, column, clock)
        for item in range(m.lists[heap], m.lists[heap] + 2 * m.lists[heap + 1], 2):
            out[at + CLOCK], out[at + DEADLINE], out[at + WINNER] = clock, m.arena[item], m.arena[item + 1]
            at += size
        for cohort in range(m.lists[cohorts], m.lists[cohorts] + size * m.lists[cohorts + 1], size):
            for field in range(size):
                out[at + field] = m.arena[cohort + field]
            at += size
