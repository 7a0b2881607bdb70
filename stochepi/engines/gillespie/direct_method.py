"""Gillespie's direct method (1977), for small models: one event in every column at each turn.

With total rate a, the next event comes after -log(u) / a, and is channel j with the chance a_j / a. Every
rate is worked out afresh, and the event is chosen and applied by masks. Under `thinning`, one number both
accepts and chooses. A column that meets an output time, an event or its end is served alone, then refilled.
"""

from math import inf

from stochepi.engines.gillespie.dependency_graph import add_firings
from stochepi.engines.gillespie.replicates import check_runaway, start_exact
from stochepi.engines.gillespie.speculation import WIDTH, speculate
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.engines.gillespie.thinning import next_pause, open_window
from stochepi.kernels.compiling import inlined, routine
from stochepi.kernels.evaluation import execute_all, refresh
from stochepi.kernels.events.schedule import arrive
from stochepi.kernels.intervals import WINDOW, bound, bound_block
from stochepi.kernels.random.streams import two_uniforms
from stochepi.kernels.replicates import (
    CARRY_ON,
    DECIDED,
    attend,
    check_rates,
    columns_in_use,
    finish,
    inspect,
    is_cancelled,
    record,
    record_inline,
)
from stochepi.kernels.simd.elementary import log
from stochepi.kernels.simd.lanes import (
    LANES,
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
from stochepi.program import operations as op

_TURNS_BETWEEN_SPECULATIONS = 128  # after a poor one
_TURNS_BETWEEN_CHECKS = 1 << 12


@inlined
def sit_out(m: GillespieMachine, column: int) -> None:
    """The column's state or time has changed, so its candidate is void."""
    if m.timed_rates and m.active[column] and check_rates(m, column):
        open_window(m, column)
    m.candidate[column], m.target[column] = m.values[m.time_row + column], inf
    m.limit[column] = next_pause(m, column)


@routine
def _serve(m: GillespieMachine, column: int, troubled: int) -> None:
    if troubled:
        outcome = attend(m, column)
        if outcome == DECIDED:
            start_exact(m, column)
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
            start_exact(m, column)
        elif m.candidate[column] >= stop:
            m.values[m.time_row + column] = stop
            arrive(m, column)
        else:
            m.limit[column] = next_pause(m, column)
            return
    sit_out(m, column)


@inlined
def _draw(m: GillespieMachine, like: Cursor, columns: int) -> None:
    """In loops of their own, whose constants fit the registers, and where no branch waits for a logarithm."""
    for first in range(0, columns, lane_count(like)):
        u, v = two_uniforms(m, cursor_at(like, first))
        store(m.draws, 0, cursor_at(like, first), u)
        store(m.draws, m.width, cursor_at(like, first), v)
    for first in range(0, columns, lane_count(like)):
        store(m.draws, 0, cursor_at(like, first), log(load(m.draws, 0, cursor_at(like, first))))


@inlined
def _propose(m: GillespieMachine, at: Cursor, first: int) -> None:
    time, active = load(m.values, m.time_row, at), load(m.active, 0, at) > 0.0
    total, troubled = inspect(m, m.ceiling_rows, at, time)
    if m.timed_rates:
        troubled |= load(m.rejections_left, 0, at) <= 0.0
    candidate = time - load(m.draws, 0, at) / abs(total)
    store(m.candidate, 0, at, where(active, candidate, time))
    store(m.target, 0, at, where(active, load(m.draws, m.width, at) * total, inf))
    lanes, trouble = lane_bits(active & (troubled | ~(candidate < load(m.limit, 0, at)))), lane_bits(troubled)
    m.to_serve[first], m.to_serve[m.width + first] = lanes, trouble


@inlined
def _serve_stretch(m: GillespieMachine, first: int) -> None:
    lanes, trouble = m.to_serve[first], m.to_serve[m.width + first]
    while lanes:
        lane = lowest_bit(lanes)
        lanes, column, troubled = lanes & (lanes - 1), first + lane, (trouble >> lane) & 1
        candidate = m.candidate[column]
        if not troubled and candidate < min(m.until, m.next_stop[column], m.window_end[column]):
            record_inline(m, column, candidate)
            m.limit[column] = next_pause(m, column)
        else:
            _serve(m, column, troubled)


@inlined
def _choose(m: GillespieMachine, at: Cursor, first: int) -> None:
    """Turn `target` into the channel that it falls on; past the last, if thinning rejects it."""
    target = load(m.target, 0, at)
    total = least = chosen = filled(at, 0.0)
    for channel in range(m.rated_count):
        total += load(m.values, m.rate_rows[channel], at)
        chosen = where(total <= target, chosen + 1.0, chosen)
    store(m.target, 0, at, chosen)
    if m.timed_rates:
        for channel in range(m.rated_count):
            least = lesser(least, load(m.values, m.rate_rows[channel], at))
        store(m.rejections_left, 0, at, load(m.rejections_left, 0, at) - where(total <= target, 1.0, 0.0))
        lanes = lane_bits((~(total < inf) | (least < 0.0)) & (target < inf))
        if lanes:
            check_rates(m, first + lowest_bit(lanes))


@inlined
def _apply(m: GillespieMachine, columns: int) -> None:
    """Row by row, so that each count is stored once."""
    values, target = m.values, m.target
    for channel in range(m.rated_count):
        row = (m.cells + channel) * m.width
        for first in range(0, columns, LANES):
            at = stretch(first)
            count = load(values, row, at)
            store(values, row, at, where(load(target, 0, at) == float(channel), count + 1.0, count))
    for cell in range(m.cells):
        row, begin, stop = cell * m.width, m.effect_starts[cell], m.effect_starts[cell + 1]
        for first in range(0, columns, LANES):
            count, chosen = load(values, row, stretch(first)), load(target, 0, stretch(first))
            for effect in range(begin, stop):
                is_chosen = chosen == m.effect_labels[effect]
                count = where(is_chosen, count + m.effect_amounts[effect], count)
            store(values, row, stretch(first), count)


@inlined
def _turn(m: GillespieMachine, like: Cursor, columns: int) -> None:
    lanes = lane_count(like)
    execute_all(m, m.of_state_first, m.of_time_first, columns, lanes > 1)
    if m.timed_sinks:
        execute_all(m, m.of_both_first, m.outputs_first, columns, lanes > 1)
    if m.timed_rates and lanes > 1:
        bound_block(m, m.of_both_first, m.outputs_first, columns)
    elif m.timed_rates:
        bound(m, m.of_both_first, m.outputs_first, 0, WINDOW, op.TIME)
    _draw(m, like, columns)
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
        _choose(m, cursor_at(like, first), first)
    if m.status:
        return
    if lanes > 1:
        _apply(m, columns)
    elif m.target[0] < m.rated_count:
        add_firings(m, int(m.target[0]), 1.0)


@routine
def turn_block(m: GillespieMachine, most: int) -> int:
    """Take up to this many turns, stopping early when a replicate ends, and tell how many."""
    turns, finished, columns = 0, m.finished, columns_in_use(m, m.width)
    while turns < most and m.finished == finished and not m.status:
        _turn(m, stretch(0), columns)
        turns += 1
    return turns


@routine
def turn_column(m: GillespieMachine, most: int) -> int:
    """The same, bit for bit, where there are too few replicates to fill the lanes."""
    turns, next_try, finished = 0, 0, m.finished
    while turns < most and m.finished == finished and not m.status:
        if turns >= next_try and not (m.timed or m.stop_at):
            taken = speculate(m, most - turns - 1)
            turns += taken
            next_try = turns + (1 if taken >= WIDTH else _TURNS_BETWEEN_SPECULATIONS)
        _turn(m, 0, 1)
        turns += 1
    return turns


@inlined
def _fill(m: GillespieMachine, columns: int) -> None:
    for column in range(columns):
        start_exact(m, column)
        sit_out(m, column)


@inlined
def _checked(m: GillespieMachine, turns: int) -> int:
    """Look up from the work every so many turns. Gives the turns since the last look."""
    if turns < _TURNS_BETWEEN_CHECKS:
        return turns
    for column in range(0 if is_cancelled(m) else m.width):
        if m.active[column]:
            check_runaway(m, column)
    return 0


@routine
def run_block(m: GillespieMachine) -> None:
    _fill(m, m.width)
    turns = 0
    while not m.status and columns_in_use(m, m.width):
        turns = _checked(m, turns + turn_block(m, _TURNS_BETWEEN_CHECKS - turns))


@routine
def run_column(m: GillespieMachine) -> None:
    _fill(m, 1)
    turns = 0
    while not m.status and m.active[0]:
        turns = _checked(m, turns + turn_column(m, _TURNS_BETWEEN_CHECKS - turns))
