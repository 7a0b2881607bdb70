"""Gillespie's direct method for small models: one event in every column at each turn.

Every rate is worked out afresh, and the event is chosen and applied by masks. Rates that depend on time are
thinned: candidates come at the rates' bounds over a window, and one number both accepts and chooses.
A column that meets an output time, an event or its end is served on its own, then refilled.
"""

from math import inf

from stochepi.kernels.bounds import WINDOW, bound, bound_block
from stochepi.kernels.compiling import inlined, routine
from stochepi.kernels.elementary import log
from stochepi.kernels.evaluation import execute_all, refresh
from stochepi.kernels.events import arrive
from stochepi.kernels.lanes import (
    Cursor,
    cursor_at,
    filled,
    lane_bits,
    lane_count,
    lesser,
    load,
    lowest_bit,
    store,
    stretch,
    where,
)
from stochepi.kernels.machine import Machine
from stochepi.kernels.replicates import (
    CARRY_ON,
    DECIDED,
    attend,
    check_pace,
    check_rates,
    columns_in_use,
    finish,
    inspect,
    is_cancelled,
    next_attention,
    record,
    record_inline,
    start,
)
from stochepi.kernels.streams import two_uniforms
from stochepi.kernels.timing import open_window
from stochepi.program import operations as op

_TURNS_BETWEEN_CHECKS = 1 << 12


@inlined
def _sit_out(m: Machine, column: int) -> None:
    """The column's state or time has changed, so its candidate is void."""
    if m.timed_rates and m.active[column] and check_rates(m, column):
        open_window(m, column)
    m.candidate[column], m.target[column] = m.values[m.time_row + column], inf
    m.limit[column] = next_attention(m, column)


@routine
def _serve(m: Machine, column: int, troubled: int) -> None:
    if troubled:
        outcome = attend(m, column)
        if outcome == DECIDED:
            start(m, column)
        elif outcome == CARRY_ON and m.timed_rates:
            refresh(m, column)
        elif outcome == CARRY_ON and check_rates(m, column):
            troubled = 0
    stop = min(m.next_stop[column], m.window_end[column])
    if not troubled:
        soonest = min(m.candidate[column], stop)
        record(m, column, soonest)
        if soonest > m.until:
            finish(m, column, m.until)
            start(m, column)
        elif m.candidate[column] >= stop:
            m.values[m.time_row + column] = stop
            arrive(m, column)
        else:
            m.limit[column] = next_attention(m, column)
            return
    _sit_out(m, column)


@inlined
def _propose(m: Machine, at: Cursor, first: int) -> None:
    time, active = load(m.values, m.time_row, at), load(m.active, 0, at) > 0.0
    total, troubled = inspect(m, at, time)
    if m.timed_rates:
        troubled |= load(m.patience, 0, at) <= 0.0
    u, v = two_uniforms(m, at)
    candidate = time - log(u) / abs(total)
    store(m.candidate, 0, at, where(active, candidate, time))
    store(m.target, 0, at, where(active, v * total, inf))
    lanes, trouble = lane_bits(active & (troubled | ~(candidate < load(m.limit, 0, at)))), lane_bits(troubled)
    m.retries[first], m.retries[m.width + first] = lanes, trouble


@inlined
def _serve_stretch(m: Machine, first: int) -> None:
    lanes, trouble = m.retries[first], m.retries[m.width + first]
    while lanes:
        lane = lowest_bit(lanes)
        lanes, column, troubled = lanes & (lanes - 1), first + lane, (trouble >> lane) & 1
        candidate = m.candidate[column]
        if not troubled and candidate < min(m.until, m.next_stop[column], m.window_end[column]):
            record_inline(m, column, candidate)
            m.limit[column] = next_attention(m, column)
        else:
            _serve(m, column, troubled)


@inlined
def _apply(m: Machine, at: Cursor, first: int) -> None:
    values, target = m.values, load(m.target, 0, at)
    total, least, passed = filled(at, 0.0), filled(at, 0.0), filled(at, False)
    if m.timed_rates:
        for channel in range(m.rated_count):
            rate = load(values, m.rate_rows[channel], at)
            total, least = total + rate, lesser(least, rate)
        lanes = lane_bits((~(total < inf) | (least < 0.0)) & (target < inf))
        if lanes:
            check_rates(m, first + lowest_bit(lanes))
            return
        store(m.patience, 0, at, load(m.patience, 0, at) - where(target >= total, 1.0, 0.0))
        total = filled(at, 0.0)
    # Choose first: a rate may be a count's own row, which applying would change.
    for channel in range(m.rated_count):
        total += load(values, m.rate_rows[channel], at)
        store(m.fired, channel * m.width, at, where((target < total) & ~passed, 1.0, 0.0))
        passed = target < total
    for channel in range(m.rated_count):
        firing, count = load(m.fired, channel * m.width, at), (m.cells + channel) * m.width
        store(values, count, at, load(values, count, at) + firing)
        for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
            row = m.change_rows[change]
            store(values, row, at, load(values, row, at) + firing * m.change_amounts[change])


@inlined
def _turn(m: Machine, like: Cursor, columns: int) -> None:
    lanes = lane_count(like)
    execute_all(m, m.of_state_first, m.of_time_first, columns, lanes > 1)
    if m.timed_sinks:
        execute_all(m, m.of_both_first, m.outputs_first, columns, lanes > 1)
    if m.timed_rates and lanes > 1:
        bound_block(m, m.of_both_first, m.outputs_first, columns)
    elif m.timed_rates:
        bound(m, m.of_both_first, m.outputs_first, 0, WINDOW, op.TIME)
    for first in range(0, columns, lanes):
        _propose(m, cursor_at(like, first), first)
    for first in range(0, columns, lanes):
        _serve_stretch(m, first)
    if m.status:
        return
    for first in range(0, columns, lanes):
        store(m.values, m.time_row, cursor_at(like, first), load(m.candidate, 0, cursor_at(like, first)))
    if m.timed:
        execute_all(m, m.of_time_first, m.outputs_first, columns, lanes > 1)
    for first in range(0, columns, lanes):
        _apply(m, cursor_at(like, first), first)


@inlined
def _run(m: Machine, like: Cursor, columns: int) -> None:
    for column in range(columns):
        start(m, column)
        _sit_out(m, column)
    turns = 0
    while not m.status and columns_in_use(m, columns):
        _turn(m, like, columns_in_use(m, columns) if lane_count(like) > 1 else 1)
        turns += 1
        if turns % _TURNS_BETWEEN_CHECKS == 0 and not is_cancelled(m):
            for column in range(columns):
                if m.active[column]:
                    check_pace(m, column)


@routine
def run_block(m: Machine) -> None:
    _run(m, stretch(0), m.width)


@routine
def run_column(m: Machine) -> None:
    """The same, bit for bit, where there are too few replicates to fill the lanes."""
    _run(m, lane_count(0) - 1, 1)
