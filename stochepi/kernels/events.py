"""Events: when they are due, and what they do."""

from math import inf

from stochepi.kernels import status
from stochepi.kernels.clocks import earliest, push, remove, unpark
from stochepi.kernels.compiling import inlined, routine, row_number
from stochepi.kernels.elementary import snapped
from stochepi.kernels.evaluation import execute, refresh
from stochepi.kernels.lanes import floor, rint
from stochepi.kernels.machine import Machine
from stochepi.kernels.status import LARGEST_COUNT, fail
from stochepi.kernels.timing import next_jump
from stochepi.kernels.waiting import enter, take
from stochepi.kernels.watching import follow_column
from stochepi.program import operations as op

MOST_REPEATS = 1e9


@inlined
def is_count(m: Machine, value: float) -> bool:
    if not m.whole:
        return -1e-9 <= value < inf
    return -1e-9 <= value <= LARGEST_COUNT and abs(value - rint(value)) <= max(1e-9, 4e-16 * value)


@inlined
def as_count(m: Machine, value: float) -> float:
    return max(rint(value) if m.whole else value, 0.0) + 0.0


@inlined
def is_spent(m: Machine, column: int, event: int) -> bool:
    return m.spent_rows[event] >= 0 and m.values[m.spent_rows[event] + column] != 0.0


@routine
def next_instant(m: Machine, column: int, event: int, time: float, inclusive: int) -> float:
    """An event's first `at` or `every` after this time, or from it on."""
    soonest = inf
    if is_spent(m, column, event):
        return soonest
    for k in range(m.at_starts[event], m.at_starts[event + 1]):
        instant = snapped(m.values[m.at_rows[k] + column])
        if not instant >= 0.0:
            fail(m, column, status.BAD_TIMING, event, instant)
        if instant > time or (inclusive and instant == time):
            soonest = min(soonest, instant)
    if m.every_rows[event] >= 0:
        period = m.values[m.every_rows[event] + column]
        if not (period > 0.0 and (m.stop_at or period * MOST_REPEATS >= m.until)):
            fail(m, column, status.BAD_TIMING, event, period)
            return inf
        repeat = max(floor(time / period), 1.0)
        while snapped(repeat * period) < time or (snapped(repeat * period) == time and not inclusive):
            repeat += 1.0
        soonest = snapped(repeat * period)
    return soonest


@inlined
def _clock_of(m: Machine, row: int) -> int:
    return m.clock_of_cell[row_number(m, row)] if m.clock_count and row >= 0 else -1


@inlined
def _wait_count(m: Machine, clock: int) -> int:
    return m.wait_starts[clock + 1] - m.wait_starts[clock]


@routine
def _move(m: Machine, column: int, origin: int, target: int, people: float) -> None:
    if origin >= 0:
        people = min(people, max(m.values[origin + column], 0.0))
        m.values[origin + column] -= people
    if target >= 0:
        m.values[target + column] += people
    left, joined = _clock_of(m, origin), _clock_of(m, target)
    keeps_clock = left >= 0 and joined >= 0 and m.clock_families[left] == m.clock_families[joined]
    keeps_clock = keeps_clock and _wait_count(m, left) == _wait_count(m, joined)
    if left >= 0:
        take(m, column, left, people, joined if keeps_clock else -1)
        unpark(m, column)
    if joined >= 0 and not keeps_clock:
        enter(m, column, joined, people, m.values[m.time_row + column], 0.0)


@inlined
def _fire(m: Machine, column: int, event: int) -> None:
    values = m.values
    execute(m, m.event_code[4 * event + 2], m.event_code[4 * event + 3], column)
    for action in range(m.action_starts[event], m.action_starts[event + 1]):
        target, amount = m.action_target_rows[action], values[m.action_amount_rows[action] + column]
        if m.action_kinds[action] == op.SET and target >= m.cells * m.width:
            if not abs(amount) < inf:
                fail(m, column, status.BAD_ACTION, action, amount)
            values[target + column] = amount
        elif not is_count(m, amount):
            fail(m, column, status.BAD_ACTION, action, amount)
        elif m.action_kinds[action] == op.MOVE:
            _move(m, column, m.action_origin_rows[action], target, as_count(m, amount))
        else:
            change = as_count(m, amount) - values[target + column]
            _move(m, column, target if change < 0.0 else -1, -1 if change < 0.0 else target, abs(change))
            values[target + column] = as_count(m, amount)


@routine
def _summon(m: Machine, column: int, event: int, time: float) -> None:
    """An event's moment has come: it is due now, or after its delay."""
    if is_spent(m, column, event):
        return
    if m.spent_rows[event] >= 0:
        m.values[m.spent_rows[event] + column] = 1.0
    due = time
    if m.delay_rows[event] >= 0:
        execute(m, m.event_code[4 * event], m.event_code[4 * event + 1], column)
        delay = m.values[m.delay_rows[event] + column]
        if not delay >= 0.0:
            fail(m, column, status.BAD_TIMING, event, delay)
        due = snapped(time + delay) if delay else time
    if due > time:
        push(m, column, m.clock_count, due, event)
    else:
        m.event_marks[event] += 1


@inlined
def _first_due(m: Machine, column: int, time: float) -> int:
    """Look at every test, and give the first event written that is due, or -1."""
    first = -1
    for event in range(m.event_count - 1, -1, -1):
        if m.trigger_rows[event] >= 0:
            holds, memory = m.values[m.trigger_rows[event] + column], m.was_true_rows[event] + column
            if holds != holds:
                fail(m, column, status.BAD_TRIGGER, event, holds)
            if holds > m.values[memory]:
                _summon(m, column, event, time)
            m.values[memory] = holds
        first = event if m.event_marks[event] else first
    return first


@routine
def arrive(m: Machine, column: int) -> None:
    """Do all that is due at the column's time, leave its values current, and find its next stop."""
    time = m.values[m.time_row + column]
    refresh(m, column)
    follow_column(m, column, time)
    on_schedule = time >= m.next_timed[column]
    for event in range(m.event_count if on_schedule else 0):
        if next_instant(m, column, event, time, 1) == time:
            _summon(m, column, event, time)
    while m.event_count and earliest(m, column, m.clock_count) <= time:
        m.event_marks[remove(m, column, m.clock_count, 0)] += 1
    firings = 0
    while m.event_count and not m.status:
        event = _first_due(m, column, time)
        if event < 0:
            break
        m.event_marks[event] -= 1
        firings += 1
        if firings > 1000 + 10 * m.event_count:
            fail(m, column, status.ENDLESS_EVENTS, event, 0.0)
        _fire(m, column, event)
        refresh(m, column)
    if firings:
        follow_column(m, column, time)
    if m.timed and (time >= m.next_jump[column] or (firings and m.jump_count < 0)):
        m.next_jump[column] = next_jump(m, column, time)
    if on_schedule or firings or m.next_timed[column] != m.next_timed[column]:
        m.next_timed[column] = inf
        for event in range(m.event_count):
            m.next_timed[column] = min(m.next_timed[column], next_instant(m, column, event, time, 0))
    pending = earliest(m, column, m.clock_count) if m.event_count else inf
    m.next_stop[column] = min(m.next_timed[column], m.next_jump[column], pending)
