"""When events are due."""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.kernels import status
from stochepi.kernels.evaluation import execute, refresh
from stochepi.kernels.events.actions import act
from stochepi.kernels.jumps import next_jump
from stochepi.kernels.machine import Machine
from stochepi.kernels.simd.elementary import snapped
from stochepi.kernels.simd.lanes import floor
from stochepi.kernels.status import fail
from stochepi.kernels.waits.clocks import earliest, push, remove
from stochepi.kernels.watches import follow_column

MOST_REPEATS = 1e9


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
def next_scheduled(m: Machine, column: int, time: float) -> float:
    soonest = inf
    for event in range(m.event_count):
        soonest = min(soonest, next_instant(m, column, event, time, 0))
    return soonest


@routine
def summon(m: Machine, column: int, event: int, time: float) -> None:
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
                summon(m, column, event, time)
            m.values[memory] = holds
        first = event if m.event_marks[event] else first
    return first


@routine
def _follow_schedules(m: Machine, column: int, time: float, has_fired: int) -> None:
    """An event may move another's `at` or `every` to this very instant, which then counts once."""
    for k in range(m.movable_count):
        event = m.movable_events[k]
        is_due = next_instant(m, column, event, time, 1) == time
        if is_due and has_fired and not m.was_due[k]:
            summon(m, column, event, time)
        m.was_due[k] = is_due or (has_fired and m.was_due[k])


@routine
def arrive(m: Machine, column: int) -> None:
    """Do all that is due at the column's time, leave its values current, and find its next stop."""
    time = m.values[m.time_row + column]
    refresh(m, column)
    follow_column(m, column, time)
    for event in range(m.event_count if time >= m.next_timed[column] else 0):
        if next_instant(m, column, event, time, 1) == time:
            summon(m, column, event, time)
    while m.event_count and earliest(m, column, m.clock_count) <= time:
        m.event_marks[remove(m, column, m.clock_count, 0)] += 1
    fire_marked(m, column, 0)


@routine
def fire_marked(m: Machine, column: int, firings: int) -> None:
    """The rest of `arrive`, after so many firings at this instant."""
    time = m.values[m.time_row + column]
    while m.event_count and not m.status:
        event = _first_due(m, column, time)
        if event < 0:
            break
        m.event_marks[event] -= 1
        firings += 1
        if firings > 1000 + 10 * m.event_count:
            fail(m, column, status.ENDLESS_EVENTS, event, 0.0)
        if firings == 1:
            _follow_schedules(m, column, time, 0)
        execute(m, m.event_code[4 * event + 2], m.event_code[4 * event + 3], column)
        act(m, column, event)
        refresh(m, column)
        _follow_schedules(m, column, time, 1)
    if firings:
        follow_column(m, column, time)
    if m.timed and (time >= m.next_jump[column] or (firings and m.jump_count < 0)):
        m.next_jump[column] = next_jump(m, column, time)
    if firings or not time < m.next_timed[column]:
        m.next_timed[column] = next_scheduled(m, column, time)
    pending = earliest(m, column, m.clock_count) if m.event_count else inf
    m.next_stop[column] = min(m.next_timed[column], m.next_jump[column], pending)
