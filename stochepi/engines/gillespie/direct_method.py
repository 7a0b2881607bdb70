"""Gillespie's direct method (1977), for small models: one event in every column at each turn.

With total rate a, the next event comes after -log(u) / a, and is channel j with the chance a_j / a. Every
rate is worked out afresh, and the event is chosen and applied by masks. Under `thinning`, one number both
accepts and chooses. A column that meets an output time, an event or its end is served alone, then refilled.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.compiler.target import ONLY_AVX2
from stochepi.compiler.translation.walking import in_registers
from stochepi.engines.gillespie.choosing import MOST_MASKED, changed, choice, weigh
from stochepi.engines.gillespie.dependency_graph import add_firings
from stochepi.engines.gillespie.replicates import check_runaway, start_exact
from stochepi.engines.gillespie.speculation import AHEAD, speculate
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.engines.gillespie.thinning import next_pause, open_window
from stochepi.kernels.evaluation import columns_at_once, execute_at, refresh
from stochepi.kernels.events.schedule import arrive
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
    column_of,
    is_known,
    lane_bits,
    lane_count,
    load,
    lowest_bit,
    onward,
    store,
    stretch,
    where,
)

_MOST_IN_REGISTERS, _TURNS_IN_REGISTERS = 12, 128  # counts; and turns before the next stretch's
WIDEST = 56  # columns, which are bits of one integer
_TURNS_BETWEEN_SPECULATIONS = 256  # after a poor one
_TURNS_BETWEEN_CHECKS = 1 << 12


@inlined
def draw_next(m: GillespieMachine, at: Cursor) -> None:
    """A turn ahead, so that no event waits for a logarithm."""
    u, v = two_uniforms(m, at)
    store(m.draws, 0, at, log(u))
    store(m.draws, m.width, at, v)


@inlined
def _draw_all(m: GillespieMachine, first: Cursor, columns: int) -> None:
    """`draw_next` in two loops."""
    for k in range(0, columns, LANES):
        u, v = two_uniforms(m, onward(first, k))
        store(m.draws, 0, onward(first, k), u)
        store(m.draws, m.width, onward(first, k), v)
    for k in range(0, columns, LANES):
        store(m.draws, 0, onward(first, k), log(load(m.draws, 0, onward(first, k))))


@inlined
def sit_out(m: GillespieMachine, column: int) -> None:
    """The column's state or time has changed, so its candidate is void."""
    if m.timed_rates and m.active[column] and check_rates(m, column):
        open_window(m, column)
    m.candidate[column], m.target[column] = m.values[m.time_row + column], inf
    m.limit[column] = next_pause(m, column)
    draw_next(m, column)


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
def _in_stages(like: Cursor) -> bool:
    """With AVX2, a stretch's turn fits neither the registers nor the processor's view ahead, so each step
    would wait for the last. Short loops over all the stretches let them overlap."""
    return ONLY_AVX2 and lane_count(like) > 1


@inlined
def _propose(m: GillespieMachine, at: Cursor) -> tuple[int, int]:
    """Gives the lanes that need serving, and those of them that are troubled, as bits."""
    wait, v = load(m.draws, 0, at), load(m.draws, m.width, at)
    time, active = load(m.values, m.time_row, at), load(m.active, 0, at) > 0.0
    total, troubled = inspect(m, m.ceiling_rows, at, time)
    if m.timed_rates:
        troubled |= load(m.rejections_left, 0, at) <= 0.0
    candidate = time - wait / abs(total)
    store(m.candidate, 0, at, where(active, candidate, time))
    store(m.target, 0, at, where(active, v * total, inf))
    if not _in_stages(at):
        draw_next(m, at)
    return lane_bits(active & (troubled | ~(candidate < load(m.limit, 0, at)))), lane_bits(troubled)


@inlined
def _serve_all(m: GillespieMachine, columns: int, trouble: int) -> None:
    """Most need only an output, which is written here. A routine would cost the loop its registers."""
    rest = 0
    while columns:
        column = lowest_bit(columns)
        columns, candidate = columns & (columns - 1), m.candidate[column]
        stop = min(m.until, m.next_stop[column], m.window_end[column])
        if candidate < stop and not (trouble >> column) & 1:
            record_inline(m, column, candidate)
            m.limit[column] = next_pause(m, column)
        else:
            rest |= 1 << column
    if rest:
        _serve_each(m, rest, trouble)


@routine
def _serve_each(m: GillespieMachine, columns: int, trouble: int) -> None:
    while columns:
        _serve(m, lowest_bit(columns), (trouble >> lowest_bit(columns)) & 1)
        columns &= columns - 1


@inlined
def _choose(m: GillespieMachine, at: Cursor) -> None:
    """Turn `target` into its channel."""
    target = load(m.target, 0, at)
    chosen, total, least = choice(m, at, target)
    store(m.target, 0, at, chosen)
    if m.timed_rates:
        store(m.rejections_left, 0, at, load(m.rejections_left, 0, at) - where(total <= target, 1.0, 0.0))
        lanes = lane_bits((~(total < inf) | (least < 0.0)) & (target < inf))
        if lanes:
            check_rates(m, column_of(at) + lowest_bit(lanes))
            store(m.target, 0, at, inf)


@inlined
def _apply(m: GillespieMachine, first: Cursor, columns: int) -> None:
    """Row by row, so that each count is stored once."""
    for channel in range(m.rated_count):
        for k in range(0, columns, lane_count(first)):
            row, at = (m.cells + channel) * m.width, onward(first, k)
            count = load(m.values, row, at)
            store(m.values, row, at, where(load(m.target, 0, at) == float(channel), count + 1.0, count))
    for cell in range(m.cells):
        for k in range(0, columns, lane_count(first)):
            row, at = cell * m.width, onward(first, k)
            store(m.values, row, at, changed(m, cell, load(m.values, row, at), load(m.target, 0, at)))


@inlined
def _fire(m: GillespieMachine, first: Cursor, columns: int, by_masks: bool) -> None:
    for k in range(0, columns, lane_count(first)):
        store(m.values, m.time_row, onward(first, k), load(m.candidate, 0, onward(first, k)))
    if m.timed:
        execute_at(m, m.of_time_first, m.outputs_first, first, columns)
    for k in range(0, columns, lane_count(first)):
        _choose(m, onward(first, k))
    if by_masks:
        _apply(m, first, columns)


@routine
def _apply_singly(m: GillespieMachine, columns: int) -> None:
    for column in range(columns):
        if m.target[column] < m.rated_count:
            add_firings(m, column, int(m.target[column]), 1.0)


@inlined
def _fits_registers(m: GillespieMachine) -> bool:
    return is_known(m.cells) and m.cells + m.channel_count <= _MOST_IN_REGISTERS


@inlined
def _turn(m: GillespieMachine, first: Cursor, columns: int) -> None:
    """All columns propose before any is served, so that few branches wait for a division."""
    to_serve, trouble, at_once = 0, 0, columns_at_once(m, first, columns)
    if _in_stages(first):
        for group in range(0, columns, at_once):
            weigh(m, onward(first, group), at_once)
    for group in range(0, columns, at_once):
        if not _in_stages(first):
            weigh(m, onward(first, group), at_once)
        for k in range(0, at_once, lane_count(first)):
            at = onward(first, group + k)
            lanes, troubled = _propose(m, at)
            to_serve, trouble = to_serve | (lanes << column_of(at)), trouble | (troubled << column_of(at))
    if _in_stages(first):
        _draw_all(m, first, columns)
    if to_serve:
        _serve_all(m, to_serve, trouble)
    if m.status:
        return
    is_scalar = lane_count(first) == 1
    by_masks = _fits_registers(m) if is_scalar else m.cells + m.channel_count <= MOST_MASKED
    for group in range(0, columns, at_once):
        _fire(m, onward(first, group), at_once, by_masks)
    if not by_masks:
        _apply_singly(m, columns)


@inlined
def _take_turns(m: GillespieMachine, at: Cursor, turns: int) -> None:
    with in_registers(True):
        while turns and not m.status:
            _turn(m, at, lane_count(at))
            turns -= 1


@hot
def turn_block(m: GillespieMachine, most: int) -> int:
    """Take up to this many turns, stopping soon after a replicate ends, and tell how many."""
    turns, finished, columns = 0, m.finished, columns_in_use(m, m.width)
    while turns < most and m.finished == finished and not m.status:
        if _fits_registers(m) and not _in_stages(stretch(0)):
            spell = min(most - turns, _TURNS_IN_REGISTERS)
            for first in range(0, columns, LANES):
                _take_turns(m, stretch(first), spell)
        else:
            spell = 1
            _turn(m, stretch(0), (columns + LANES - 1) & -LANES)
        turns += spell
    return turns


@hot
def turn_column(m: GillespieMachine, most: int) -> int:
    """The same, bit for bit, where there are too few replicates to fill the lanes."""
    turns, finished = 0, m.finished
    while turns < most and m.finished == finished and not m.status:
        taken = speculate(m, most - turns - 1) if m.infections_row < 0 else 0
        turns += taken
        stop = min(turns + (1 if taken >= AHEAD else _TURNS_BETWEEN_SPECULATIONS), most)
        with in_registers(_fits_registers(m)):
            while turns < stop and m.finished == finished and not m.status:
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
