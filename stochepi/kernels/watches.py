"""What is followed between outputs: peaks, arrivals and ends, totals, and signs of trouble."""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.kernels.evaluation import execute
from stochepi.kernels.intervals import SEARCH, bound, range_of, set_range
from stochepi.kernels.machine import Machine, row_number
from stochepi.kernels.simd.elementary import next_float
from stochepi.kernels.simd.lanes import (
    Cursor,
    Values,
    filled,
    fma,
    greater,
    lane_bits,
    lesser,
    load,
    store,
    where,
)
from stochepi.program import operations as op

# Of each watch. ARRIVAL is when it first reached 1, and END when it last fell below; infinity for not yet.
PEAK, PEAK_TIME, ARRIVAL, END = range(4)

_GAUSS_NODE = 0.6**0.5
_QUADRATURE_TOLERANCE = 1e-7


@inlined
def watched_row(m: Machine, watch: int, what: int) -> int:
    return (4 * watch + what) * m.width


@inlined
def watch_one(m: Machine, watch: int, at: Cursor, time: Values) -> None:
    watch_value(m, watch, at, time, load(m.values, m.watch_rows[watch], at))


@inlined
def watch_value(m: Machine, watch: int, at: Cursor, time: Values, value: Values) -> None:
    watched = m.watched
    peak, peak_time = watched_row(m, watch, PEAK), watched_row(m, watch, PEAK_TIME)
    highest = load(watched, peak, at)
    store(watched, peak_time, at, where(value > highest, time, load(watched, peak_time, at)))
    store(watched, peak, at, greater(highest, value))
    arrival, end, present = watched_row(m, watch, ARRIVAL), watched_row(m, watch, END), value >= 1.0
    ended = load(watched, end, at)
    if lane_bits(present ^ (ended == inf)):
        store(watched, arrival, at, lesser(load(watched, arrival, at), where(present, time, inf)))
        store(watched, end, at, where(present, inf, lesser(ended, time)))


@inlined
def tally_one(m: Machine, total: int, at: Cursor, time: Values) -> None:
    tally_value(m, total, at, time, load(m.values, m.integrand_rows[total], at))


@inlined
def tally_value(m: Machine, total: int, at: Cursor, time: Values, integrand: Values) -> None:
    """Bring a total up to `time` along its old slope, and take its integrand as the new one."""
    values, row, slope, since = m.values, m.total_rows[total], m.slope_rows[total], m.since_rows[total]
    elapsed = time - load(values, since, at)
    grown = fma(load(values, slope, at), elapsed, load(values, row, at))
    store(values, row, at, where(elapsed > 0.0, grown, load(values, row, at)))
    store(values, since, at, time)
    store(values, slope, at, integrand)


@inlined
def follow(m: Machine, at: Cursor, time: Values) -> None:
    for watch in range(m.watch_count):
        watch_one(m, watch, at, time)
    for total in range(m.total_count):
        tally_one(m, total, at, time)


@routine
def follow_column(m: Machine, column: int, time: float) -> None:
    follow(m, column, time)


@inlined
def triggered(m: Machine, at: Cursor) -> Values:
    """Whether any test has turned since it was last looked at."""
    turned = filled(at, False)
    for event in range(m.event_count):
        if m.trigger_rows[event] >= 0:
            turned |= load(m.values, m.trigger_rows[event], at) != load(m.values, m.was_true_rows[event], at)
    return turned


@inlined
def may_be_decided(m: Machine, at: Cursor) -> Values:
    """Whether a run that is to stop early has reached its threshold, or newly lost its last case."""
    if m.infections_row < 0 or not m.stop_at:
        return filled(at, False)
    ended = load(m.watched, watched_row(m, 0, END), at)
    return (load(m.values, m.infections_row, at) >= m.stop_at) | (
        (ended < inf) & (ended != load(m.reversible_end, 0, at))
    )


@inlined
def _integrand_at(m: Machine, column: int, total: int, time: float) -> float:
    m.values[m.time_row + column] = time
    execute(m, m.of_time_first, m.outputs_first, column)
    return m.values[m.integrand_rows[total] + column]


@routine
def _gauss(m: Machine, column: int, total: int, begin: float, end: float) -> float:
    middle, half = 0.5 * (begin + end), 0.5 * (end - begin)
    sides = _integrand_at(m, column, total, middle - _GAUSS_NODE * half)
    sides += _integrand_at(m, column, total, middle + _GAUSS_NODE * half)
    return half * (5.0 * sides + 8.0 * _integrand_at(m, column, total, middle)) / 9.0


@routine
def _integral(m: Machine, column: int, total: int, begin: float, end: float) -> float:
    """Adaptive quadrature, in pieces over which the bounds rule out a hidden bump."""
    area, span, shortest = 0.0, end - begin, 1e-6 * (end - begin)
    while begin < end:
        stop = min(max(begin + span, next_float(begin, 1)), end)
        set_range(m, m.time_row, column, SEARCH, begin, max(begin, next_float(stop, -1)))
        bound(m, m.of_time_first, m.outputs_first, column, SEARCH, op.TIME)
        low, high = range_of(m, m.integrand_rows[total], column, SEARCH, op.TIME)
        size, middle = max(-low, high) * (stop - begin), 0.5 * (begin + stop)
        if (high - low) * (stop - begin) <= 0.01 * size:
            piece = low * (stop - begin) if low == high else _gauss(m, column, total, begin, stop)
        else:
            piece = _gauss(m, column, total, begin, middle) + _gauss(m, column, total, middle, stop)
            error = abs(piece - _gauss(m, column, total, begin, stop))
            unseen = (
                size > 20.0 * abs(piece)
                and size > _QUADRATURE_TOLERANCE * abs(area)
                and span > 1e3 * shortest
            )
            if (error > _QUADRATURE_TOLERANCE * size and span > shortest) or unseen:
                span *= 0.5
                continue
        area, begin, span = area + piece, stop, 2.0 * span
    return area


@routine
def average_slopes(m: Machine, column: int, end: float) -> None:
    """Make each timed total's slope its integrand's mean up to `end`, the state being as it is."""
    values = m.values
    time = values[m.time_row + column]
    for total in range(m.total_count):
        since = values[m.since_rows[total] + column]
        if end > since and m.levels[row_number(m, m.integrand_rows[total])] & op.TIME:
            values[m.slope_rows[total] + column] = _integral(m, column, total, since, end) / (end - since)
    values[m.time_row + column] = time
    execute(m, m.of_time_first, m.outputs_first, column)
