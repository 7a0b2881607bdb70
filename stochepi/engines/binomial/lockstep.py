"""Work that is shared between the columns that stand at the same time, as most do in fixed steps.

What depends on the time alone is worked out once, and scheduled events fire in lanes. Each column gets the
bits that `arrive` would give it, and one with anything else to attend to is left to `arrive`.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.engines.binomial.state import BinomialMachine
from stochepi.kernels.evaluation import decoded, execute, execute_block
from stochepi.kernels.events.actions import act
from stochepi.kernels.events.schedule import fire_marked, next_instant, next_scheduled
from stochepi.kernels.jumps import next_jump
from stochepi.kernels.random.laws import draw, is_noise, noise
from stochepi.kernels.simd.lanes import (
    LANES,
    Cursor,
    Values,
    lane_bits,
    load,
    lowest_bit,
    store,
    stretch,
    where,
)
from stochepi.kernels.waits.clocks import earliest
from stochepi.kernels.watches import follow, triggered
from stochepi.program import operations as op


@inlined
def _keep_time(m: BinomialMachine, columns: int) -> bool:
    """Whether all replicates stand at the first column's time."""
    apart = 0
    for first in range(0, columns, LANES):
        at = stretch(first)
        apart |= lane_bits(
            (load(m.active, 0, at) > 0.0) & (load(m.values, m.time_row, at) != m.values[m.time_row])
        )
    return apart == 0


@routine
def _evaluate_time_apart(m: BinomialMachine, first: int, stop: int, columns: int) -> None:
    execute_block(m, first, stop, columns)


@inlined
def _evaluate_time_once(m: BinomialMachine, columns: int) -> None:
    execute(m, m.of_time_first, m.of_both_first, 0)
    for k in range(m.common_count):
        value = m.values[m.common_rows[k]]
        for column in range(0, columns, LANES):
            store(m.values, m.common_rows[k], stretch(column), value)
    for k in range(m.own_count):
        execute_block(m, m.own_instructions[k], m.own_instructions[k] + 1, columns)


@hot
def evaluate(m: BinomialMachine, has_new_parameters: int, columns: int) -> None:
    """Bring all columns up to date."""
    if has_new_parameters:
        execute_block(m, m.static_first, m.of_state_first, columns)
    execute_block(m, m.of_state_first, m.of_time_first, columns)
    if m.common_count and _keep_time(m, columns):
        _evaluate_time_once(m, columns)
    else:
        _evaluate_time_apart(m, m.of_time_first, m.of_both_first, columns)
    execute_block(m, m.of_both_first, m.outputs_first, columns)


@inlined
def can_arrive_together(m: BinomialMachine) -> bool:
    return m.shares_schedule != 0 and not m.is_rescheduled and (m.jump_count >= 0 or not m.timed)


@inlined
def _is_arriving(m: BinomialMachine, at: Cursor) -> Values:
    return load(m.arriving, 0, at) > 0.0


@inlined
def _is_due(m: BinomialMachine, at: Cursor) -> Values:
    return (load(m.active, 0, at) > 0.0) & (load(m.values, m.time_row, at) >= load(m.next_stop, 0, at))


@inlined
def _first_due(m: BinomialMachine, columns: int) -> int:
    for first in range(0, columns, LANES):
        lanes = lane_bits(_is_due(m, stretch(first)))
        if lanes:
            return first + lowest_bit(lanes)
    return -1


@inlined
def _gather(m: BinomialMachine, columns: int, time: float, on_schedule: bool) -> None:
    """Mark the columns that have nothing to do at this time but to follow the schedule."""
    for first in range(0, columns, LANES):
        at = stretch(first)
        unlike = (load(m.values, m.time_row, at) != time) | (
            (time >= load(m.next_timed, 0, at)) ^ on_schedule
        )
        store(m.arriving, 0, at, where(_is_due(m, at) & ~unlike & ~triggered(m, at), 1.0, 0.0))
        follow(m, at, load(m.values, m.time_row, at))
    for column in range(columns if m.has_delays else 0):
        if earliest(m, column, m.clock_count) < inf:
            m.arriving[column] = 0.0


@routine
def _draw_row(m: BinomialMachine, instruction: int, columns: int) -> None:
    _, result, a, b, law = decoded(m, instruction)
    for first in range(0, columns, LANES):
        at = stretch(first)
        x, y, wanted = load(m.values, a, at), load(m.values, b, at), _is_arriving(m, at)
        together = wanted & is_noise(law, x, y)
        if lane_bits(together):
            store(m.values, result, at, noise(m, at, law, x, y, together))
        lanes = lane_bits(wanted & ~together)
        while lanes:
            lanes, column = lanes & (lanes - 1), first + lowest_bit(lanes)
            m.values[result + column] = draw(m, column, law, m.values[a + column], m.values[b + column])


@inlined
def _set_parameters(m: BinomialMachine, at: Cursor, event: int) -> int:
    """Gives the lanes that are left to `act`: all if the event changes a count, or those with a bad value."""
    first, stop, wanted = m.action_starts[event], m.action_starts[event + 1], _is_arriving(m, at)
    plain = wanted
    for action in range(first, stop):
        if m.action_target_rows[action] < m.cells * m.width:
            return lane_bits(wanted)
        plain &= abs(load(m.values, m.action_amount_rows[action], at)) < inf
    for action in range(first, stop):
        target, amount = m.action_target_rows[action], load(m.values, m.action_amount_rows[action], at)
        store(m.values, target, at, where(plain, amount, load(m.values, target, at)))
    return lane_bits(wanted & ~plain)


@routine
def _fire(m: BinomialMachine, event: int, columns: int) -> None:
    for instruction in range(m.event_code[4 * event + 2], m.event_code[4 * event + 3]):
        if m.code[op.WIDTH * instruction] == op.DRAW:
            _draw_row(m, instruction, columns)
        else:
            execute_block(m, instruction, instruction + 1, columns)
    for first in range(0, columns, LANES):
        lanes = _set_parameters(m, stretch(first), event)
        while lanes:
            act(m, first + lowest_bit(lanes), event)
            lanes &= lanes - 1


@routine
def _part_with_triggered(m: BinomialMachine, fired: int, columns: int, time: float) -> None:
    """Where an event has turned a test, the column goes on alone, with the scheduled events that remain."""
    for first in range(0, columns, LANES):
        lanes = lane_bits(_is_arriving(m, stretch(first)) & triggered(m, stretch(first)))
        while lanes and not m.status:
            lanes, column = lanes & (lanes - 1), first + lowest_bit(lanes)
            m.arriving[column] = 0.0
            for event in range(fired + 1, m.event_count):
                m.event_marks[event] += next_instant(m, column, event, time, 1) == time
            fire_marked(m, column, 1)


@inlined
def _set_stops(m: BinomialMachine, leader: int, columns: int, time: float) -> None:
    timed, jump = next_scheduled(m, leader, time), next_jump(m, leader, time) if m.timed else inf
    for first in range(0, columns, LANES):
        at = stretch(first)
        arrived = _is_arriving(m, at)
        store(m.next_timed, 0, at, where(arrived, timed, load(m.next_timed, 0, at)))
        store(m.next_jump, 0, at, where(arrived, jump, load(m.next_jump, 0, at)))
        store(m.next_stop, 0, at, where(arrived, min(timed, jump), load(m.next_stop, 0, at)))


@routine
def arrive_together(m: BinomialMachine, columns: int) -> int:
    """Serve the first column that is due, and all like it. Tells whether there was one, in which case all
    columns are left up to date."""
    leader = _first_due(m, columns)
    if leader < 0:
        return 0
    time = m.values[m.time_row + leader]
    on_schedule = time >= m.next_timed[leader]
    if m.looks_between_events:
        evaluate(m, 1, columns)
    _gather(m, columns, time, on_schedule)
    for event in range(m.event_count if on_schedule else 0):
        if not m.status and next_instant(m, leader, event, time, 1) == time:
            _fire(m, event, columns)
            if m.looks_between_events and not m.status:
                evaluate(m, 1, columns)
                _part_with_triggered(m, event, columns, time)
    if not (m.looks_between_events or m.status):
        evaluate(m, 1, columns)
    _set_stops(m, leader, columns, time)
    return 1
