"""The life of a replicate in a column, the same in every engine: start, record, attend, finish."""

from math import inf, nan

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.kernels import status
from stochepi.kernels.evaluation import computed, execute_inline, refresh
from stochepi.kernels.events.actions import as_count, is_count
from stochepi.kernels.events.schedule import arrive, next_instant, summon
from stochepi.kernels.machine import Machine, Rows, row_number
from stochepi.kernels.random.pairing import note_replicate
from stochepi.kernels.random.pools import empty_pools
from stochepi.kernels.random.streams import seed_stream
from stochepi.kernels.reseeding import can_reseed
from stochepi.kernels.simd.lanes import (
    Cursor,
    Values,
    atomic_add,
    cursor_at,
    filled,
    fma,
    lane_count,
    lesser,
    load,
    prefetch,
    store,
)
from stochepi.kernels.status import LARGEST_COUNT, fail
from stochepi.kernels.waits.clocks import clear_clocks, count_records, export_clocks, import_clocks
from stochepi.kernels.waits.waiting import enter
from stochepi.kernels.watches import (
    ARRIVAL,
    END,
    PEAK,
    PEAK_TIME,
    average_slopes,
    follow,
    may_be_decided,
    tally_one,
    triggered,
    watched_row,
)
from stochepi.program import operations as op

# What threads share, a cache line apart.
NEXT_POSITION, CANCEL, CLOCK_RECORDS, SHARED_SIZE = range(0, 32, 8)
CARRY_ON, CHANGED, DECIDED = range(3)


@inlined
def _claim(m: Machine) -> int:
    if m.claimed == m.claimed_stop:
        m.claimed = atomic_add(m.shared, NEXT_POSITION, m.batch)
        m.claimed_stop = m.claimed + m.batch
    if m.claimed >= m.replicate_count or m.status:
        return -1
    m.claimed += 1
    return m.claimed - 1


@inlined
def _work_out_start(m: Machine, column: int) -> None:
    """Each random value has a stream of its own, the same on every engine and in every variant of a model."""
    draws = 0
    for instruction in range(m.setup_first, m.static_first):
        if m.code[op.WIDTH * instruction] == op.DRAW:
            seed_stream(m, column, m.draw_keys[draws] + m.leg)
            draws += 1
        row, value = computed(m, instruction, column)
        m.values[row + column] = value


@hot
def set_up(m: Machine, column: int) -> None:
    """Give a column the starting parameters and counts of the replicate at its `position`."""
    values, position = m.values, m.position[column]
    if m.carried_count < m.kept_count:
        for k in range(m.kept_count - m.drawn_count):
            values[m.kept_rows[k] + column] = 0.0
        values[m.time_row + column] = m.begin
        for k in range(m.input_count):
            values[m.input_rows[k] + column] = m.inputs[position * m.input_count + k]
        _work_out_start(m, column)
    for k in range(m.carried_count):
        values[m.carried_rows[k] + column] = m.carried[position * m.carried_count + k]
    for k in range(m.drawn_count):
        value = values[m.drawn_rows[k] + column]
        if not abs(value) < inf:
            fail(m, column, status.BAD_START, row_number(m, m.drawn_rows[k]), value)
    for cell in range(m.cells):
        value = values[cell * m.width + column]
        if not is_count(m, value):
            fail(m, column, status.BAD_START, cell, value)
        values[cell * m.width + column] = as_count(m, value)
    for total in range(m.total_count):
        values[m.since_rows[total] + column], values[m.slope_rows[total] + column] = (
            values[m.time_row + column],
            0.0,
        )


@inlined
def _reset(m: Machine, column: int, time: float) -> None:
    for watch in range(m.watch_count):
        m.watched[watched_row(m, watch, PEAK) + column] = -inf
        m.watched[watched_row(m, watch, PEAK_TIME) + column] = time
        m.watched[watched_row(m, watch, ARRIVAL) + column] = inf
        m.watched[watched_row(m, watch, END) + column] = time
    m.next_output[column] = m.stalls[column] = 0
    m.next_timed[column] = nan if m.carried_count else time  # what was due at a resumed time has been done
    m.next_jump[column], m.next_stop[column] = time if m.timed else inf, time
    m.reversible_end[column], m.first_population[column] = -1.0, 0.0
    for cell in range(m.cells):
        m.first_population[column] += m.values[cell * m.width + column]


@hot
def admit(m: Machine, column: int) -> int:
    """Fill a column with the next replicate, if there is one. It has yet to `arrive`."""
    position = _claim(m)
    m.active[column] = position >= 0
    if position < 0:
        return 0
    m.position[column] = position
    set_up(m, column)
    seed_stream(m, column, 1 + m.leg)
    if m.is_paired:
        note_replicate(m, column)
    if m.has_pools:
        empty_pools(m)
    time = m.values[m.time_row + column]
    _reset(m, column, time)
    if m.clock_count or m.event_count:
        clear_clocks(m, column)
        if m.carried_count:
            import_clocks(m, column)
        elif m.clock_count and not m.has_people:
            refresh(m, column)
            for clock in range(m.clock_count):
                enter(m, column, clock, m.values[m.clock_rows[clock] + column], time, 0.0)
    return 1


@inlined
def summon_rescheduled(m: Machine, column: int) -> None:
    if m.is_rescheduled:
        position, time = m.position[column], m.values[m.time_row + column]
        refresh(m, column)
        for event in range(m.event_count):
            is_done = m.events_done[position * m.event_count + event]
            if not is_done and next_instant(m, column, event, time, 1) == time:
                summon(m, column, event, time)


@routine
def start(m: Machine, column: int) -> int:
    """Fill a column with the next replicate, if there is one, and do what is due at its start."""
    if not admit(m, column):
        return 0
    summon_rescheduled(m, column)
    arrive(m, column)
    return m.status == status.RUNNING


@hot
def _evaluate_outputs(m: Machine, column: int, at_time: float) -> None:
    if m.timed_totals:
        average_slopes(m, column, at_time)
    time, m.values[m.time_row + column] = m.values[m.time_row + column], at_time
    execute_inline(m, m.outputs_first, m.outputs_stop, column)
    m.values[m.time_row + column] = time


@inlined
def record_inline(m: Machine, column: int, before: float) -> None:
    values, output = m.values, m.next_output[column]
    while m.times[output] < before:
        line = m.position[column] * m.time_count + output
        for k in range(m.count_count):
            m.counts[line * m.count_count + k] = int(values[m.count_rows[k] + column])
        prefetch(m.counts, (line + 2) * m.count_count - 1)
        if m.outputs_stop > m.outputs_first:
            _evaluate_outputs(m, column, m.times[output])
        for k in range(m.real_count):
            time_itself = m.real_rows[k] == m.time_row
            m.reals[line * m.real_count + k] = (
                m.times[output] if time_itself else values[m.real_rows[k] + column]
            )
        output += 1
    m.next_output[column] = output


@routine
def record(m: Machine, column: int, before: float) -> None:
    """Write the column's state for every output time before this one."""
    record_inline(m, column, before)


@inlined
def next_attention(m: Machine, column: int) -> float:
    return min(m.times[m.next_output[column]], m.until, m.next_stop[column])


@routine
def check_rates(m: Machine, column: int) -> int:
    total = 0.0
    for channel in range(m.rated_count):
        rate = m.values[m.rate_rows[channel] + column]
        total += rate
        if not (rate >= 0.0 and total < inf):
            fail(m, column, status.BAD_RATE, channel, rate)
    return m.status == status.RUNNING


@routine
def keep_clocks(m: Machine, column: int) -> None:
    """Add the column's records to `final_clocks`, as its replicate's."""
    position, records = m.position[column], count_records(m, column)
    first = atomic_add(m.shared, CLOCK_RECORDS, records) if records else 0
    if first + records > m.final_clock_room:
        fail(m, column, status.NO_ROOM, 0, 0.0)
        return
    export_clocks(m, column, first)
    m.final_clock_spans[2 * position], m.final_clock_spans[2 * position + 1] = first, records


@inlined
def _export(m: Machine, column: int) -> None:
    position = m.position[column]
    for k in range(m.kept_count):
        m.final[position * m.kept_count + k] = m.values[m.kept_rows[k] + column]
    for k in range(4 * m.watch_count):
        m.extremes[position * 4 * m.watch_count + k] = m.watched[k * m.width + column]
    gone = m.infected_row >= 0 and m.values[m.infected_row + column] < 1.0
    m.revivable[position] = can_reseed(m, column, 0) if gone and m.may_reseed else 0
    if m.final_clock_room >= 0:
        keep_clocks(m, column)


@routine
def finish(m: Machine, column: int, time: float) -> None:
    """End the column's replicate at a time up to which nothing more happens."""
    record_inline(m, column, inf)
    if m.timed_totals:
        average_slopes(m, column, time)
    m.values[m.time_row + column] = time
    if m.timed:
        refresh(m, column)
        check_rates(m, column)
    conclude(m, column)


@hot
def conclude(m: Machine, column: int) -> None:
    """The rest of `finish`, for a column that is recorded, up to date and at its last time."""
    time = m.values[m.time_row + column]
    for total in range(m.total_count):
        tally_one(m, total, column, time)
        value = m.values[m.total_rows[total] + column]
        if not abs(value) < inf:
            fail(m, column, status.BAD_TOTAL, row_number(m, m.total_rows[total]), value)
    for row in range(m.cells + m.channel_count):
        value = m.values[row * m.width + column]
        if not value <= LARGEST_COUNT:
            fail(m, column, status.TOO_MANY, row, value)
    _export(m, column)
    m.finished += 1


@inlined
def total_rate(m: Machine, rate_rows: Rows, at: Cursor) -> tuple[Values, Values]:
    """Or the bound on it, and whether some rate cannot be right."""
    total = least = filled(at, 0.0)
    for channel in range(m.rated_count):
        rate = load(m.values, rate_rows[channel], at)
        total, least = total + rate if channel else rate, lesser(least, rate)
    return total, ~(total < inf) | (least < 0.0)


@inlined
def inspect(m: Machine, rate_rows: Rows, at: Cursor, time: Values) -> tuple[Values, Values]:
    """Follow a state that has just been evaluated. Gives its `total_rate`, and whether it needs `attend`."""
    total, troubled = total_rate(m, rate_rows, at)
    follow(m, at, time)
    return total, troubled | triggered(m, at) | may_be_decided(m, at)


@routine
def attend(m: Machine, column: int) -> int:
    """Fire what has been triggered, and end a run that is decided."""
    if triggered(m, column):
        arrive(m, column)
        return CHANGED
    if may_be_decided(m, column):
        if m.values[m.infections_row + column] >= m.stop_at or not (
            m.may_reseed and can_reseed(m, column, 0)
        ):
            finish(m, column, m.values[m.time_row + column])
            return DECIDED
        m.reversible_end[column] = m.watched[watched_row(m, 0, END) + column]
    return CARRY_ON


@inlined
def is_cancelled(m: Machine) -> bool:
    if atomic_add(m.shared, CANCEL, 0):
        fail(m, 0, status.CANCELLED, 0, 0.0)
    return m.status != status.RUNNING


@inlined
def columns_in_use(m: Machine, columns: int) -> int:
    while columns and not m.active[columns - 1]:
        columns -= 1
    return columns


@inlined
def apply_fired(m: Machine, like: Cursor, columns: int) -> None:
    """Row by row, so that each count is stored once."""
    values, fired, width, lanes = m.values, m.fired, m.width, lane_count(like)
    for channel in range(m.channel_count):
        row = (m.cells + channel) * width
        for first in range(0, columns, lanes):
            at = cursor_at(like, first)
            store(values, row, at, load(values, row, at) + load(fired, channel * width, at))
    for cell in range(m.cells):
        begin, stop = m.effect_starts[cell], m.effect_starts[cell + 1]
        for first in range(0, columns, lanes):
            at = cursor_at(like, first)
            count = load(values, cell * width, at)
            for effect in range(begin, stop):
                count = fma(
                    load(fired, m.effect_channels[effect] * width, at), m.effect_amounts[effect], count
                )
            store(values, cell * width, at, count)
