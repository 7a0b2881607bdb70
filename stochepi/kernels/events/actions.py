"""What an event does: its `set`s and its `move`s.

Moves take from the people who were there before the event, so their order does not matter. If together they
ask for more than a source holds, they share it in proportion to what they ask.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.kernels import status
from stochepi.kernels.evaluation import execute
from stochepi.kernels.machine import Machine, row_number
from stochepi.kernels.random.streams import uniform
from stochepi.kernels.simd.lanes import floor, rint
from stochepi.kernels.status import LARGEST_COUNT, fail
from stochepi.kernels.waits.clocks import ARGUMENTS, CLOCK, COUNT, ORIGIN, SHARE, parked, unpark
from stochepi.kernels.waits.waiting import are_alike, enter, take, wait_arguments
from stochepi.program import operations as op

# What `departures` holds of a source: the people that an earlier `set` takes away, that its moves ask for,
# and that those so far have asked for and were given; and the random offset of their rounding.
_REMOVED, _ASKED, _ASKED_SO_FAR, _GIVEN, _OFFSET, DEPARTURE_FIELDS = range(6)


@inlined
def is_count(m: Machine, value: float) -> bool:
    if not m.whole:
        return -1e-9 <= value < inf
    return -1e-9 <= value <= LARGEST_COUNT and abs(value - rint(value)) <= max(1e-9, 4e-16 * value)


@inlined
def as_count(m: Machine, value: float) -> float:
    return max(rint(value) if m.whole else value, 0.0) + 0.0


@inlined
def _departures_of(m: Machine, row: int) -> int:
    return DEPARTURE_FIELDS * row_number(m, row)


@inlined
def _clock_of(m: Machine, row: int) -> int:
    return m.clock_of_cell[row_number(m, row)] if m.clock_count and row >= 0 else -1


@inlined
def _kept_clock(m: Machine, origin: int, target: int) -> int:
    """The clock that movers join with their time, or -1 if they start afresh."""
    if m.has_people:  # who take everything with them
        return 0 if origin >= 0 and target >= 0 else -1
    left, joined = _clock_of(m, origin), _clock_of(m, target)
    return joined if left >= 0 and joined >= 0 and are_alike(m, left, joined) else -1


@routine
def _log(m: Machine, column: int, origin: int, target: int, people: float, share: float) -> None:
    """The ODE and the agents keep their own clocks, and read from the movers' list what events did."""
    record, arena = parked(m, column), m.arena
    if record < 0:
        return
    arena[record + ORIGIN], arena[record + CLOCK] = origin, target
    arena[record + COUNT], arena[record + SHARE] = people, share
    for k in range(m.wait_starts[target + 1] - m.wait_starts[target] if target >= 0 else 0):
        at = record + ARGUMENTS + 2 * k
        arena[at], arena[at + 1] = wait_arguments(m, column, m.wait_starts[target] + k)


@routine
def _leave(m: Machine, column: int, row: int, people: float, kept_clock: int) -> None:
    clock, held = _clock_of(m, row), m.values[row + column]
    m.values[row + column] = held - people
    if m.has_people and people:
        _log(m, column, row, -1, -people, float(kept_clock))
    elif clock >= 0 and people and not m.whole:
        _log(m, column, clock, kept_clock, people, min(people / held, 1.0))
    elif clock >= 0 and people:
        take(m, column, clock, people, kept_clock)


@routine
def _join(m: Machine, column: int, row: int, people: float, kept_clock: int) -> None:
    """Those who kept their clocks have been on their way since `_leave`."""
    m.values[row + column] += people
    clock = _clock_of(m, row)
    if m.has_people:
        if people:
            _log(m, column, row, -1, people, float(kept_clock))
    elif clock >= 0 and people and not m.whole:
        _log(m, column, -1, clock, people if kept_clock < 0 else 0.0, 0.0)
    elif clock >= 0 and kept_clock < 0:
        enter(m, column, clock, people, m.values[m.time_row + column], 0.0)
    elif clock >= 0 and m.whole:
        unpark(m, column)


@inlined
def _check_amounts(m: Machine, column: int, first: int, stop: int) -> None:
    for action in range(first, stop):
        origin, target = m.action_origin_rows[action], m.action_target_rows[action]
        at = m.action_amount_rows[action] + column
        if target >= m.cells * m.width:
            if not abs(m.values[at]) < inf:
                fail(m, column, status.BAD_ACTION, action, m.values[at])
            continue
        if not is_count(m, m.values[at]):
            fail(m, column, status.BAD_ACTION, action, m.values[at])
        m.values[at] = as_count(m, m.values[at])
        for row in (origin, target):
            for field in range(DEPARTURE_FIELDS if row >= 0 else 0):
                m.departures[_departures_of(m, row) + field] = 0.0


@inlined
def _granted(m: Machine, column: int, origin: int, asked: float) -> float:
    """A move's part of its source. Whole people are shared by systematic rounding, which gives each move its
    proportion on average, and to within one person."""
    departures, at = m.departures, _departures_of(m, origin)
    held = max(m.values[origin + column] - departures[at + _REMOVED], 0.0)
    departures[at + _ASKED_SO_FAR] += asked
    if departures[at + _ASKED] > held:
        due = held * (departures[at + _ASKED_SO_FAR] / departures[at + _ASKED])
        if m.whole and not is_count(m, due):
            if not departures[at + _OFFSET]:
                departures[at + _OFFSET] = uniform(m, column)
            due = floor(due + departures[at + _OFFSET])
        asked = min(as_count(m, due) - departures[at + _GIVEN], asked)
    departures[at + _GIVEN] += asked
    return asked


@inlined
def _depart(m: Machine, column: int, first: int, stop: int) -> None:
    """Take the movers from their sources, and leave in each amount's row how many they are."""
    values, origins, amounts = m.values, m.action_origin_rows, m.action_amount_rows
    for action in range(first, stop):
        target = m.action_target_rows[action]
        if origins[action] >= 0:
            m.departures[_departures_of(m, origins[action]) + _ASKED] += values[amounts[action] + column]
        elif m.action_kinds[first] == m.action_kinds[action] == op.SET and target < m.cells * m.width:
            removed = values[target + column] - values[amounts[action] + column]
            m.departures[_departures_of(m, target) + _REMOVED] = max(removed, 0.0)
    for action in range(first, stop):
        if origins[action] >= 0:
            at = amounts[action] + column
            values[at] = _granted(m, column, origins[action], values[at])
    for action in range(first, stop):
        if origins[action] >= 0:
            people = min(values[amounts[action] + column], max(values[origins[action] + column], 0.0))
            kept_clock = _kept_clock(m, origins[action], m.action_target_rows[action])
            _leave(m, column, origins[action], people, kept_clock)


@inlined
def _set_count(m: Machine, column: int, row: int, count: float) -> None:
    change = count - m.values[row + column]
    if change < 0.0:
        _leave(m, column, row, -change, -1)
    else:
        _join(m, column, row, change, -1)
    m.values[row + column] = count


@routine
def act(m: Machine, column: int, event: int) -> None:
    """Its amounts have been worked out. Sets and arrivals happen as written: a count that is set before the
    moves is changed by them."""
    first, stop = m.action_starts[event], m.action_starts[event + 1]
    _check_amounts(m, column, first, stop)
    if m.status:
        return
    _depart(m, column, first, stop)
    waits_are_stale, sets_come_first = False, m.action_kinds[first] == op.SET
    for action in range(first, stop):
        origin, target = m.action_origin_rows[action], m.action_target_rows[action]
        amount = m.values[m.action_amount_rows[action] + column]
        if target >= m.cells * m.width:
            m.values[target + column], waits_are_stale = amount, True
            continue
        if waits_are_stale and _clock_of(m, target) >= 0:
            execute(m, m.static_first, m.of_state_first, column)
            waits_are_stale = False
        if m.action_kinds[action] == op.SET:
            gone = m.departures[_departures_of(m, target) + _GIVEN] if sets_come_first else 0.0
            _set_count(m, column, target, max(amount - gone, 0.0))
        elif target >= 0:
            _join(m, column, target, amount, _kept_clock(m, origin, target))
