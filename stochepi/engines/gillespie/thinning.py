"""Rates that change with time, by thinning (Lewis and Shedler 1979).

Over a window of time, interval arithmetic gives each rate a ceiling. Candidates come at the ceilings' rate,
and each stands with the chance rate / ceiling, which is exact in law.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels import status
from stochepi.kernels.intervals import WINDOW, range_of
from stochepi.kernels.jumps import bound_window
from stochepi.kernels.replicates import next_attention
from stochepi.kernels.simd.elementary import next_float
from stochepi.kernels.status import fail
from stochepi.program import operations as op


@inlined
def _bearable_waste(m: GillespieMachine) -> float:
    """In candidates: about what it costs to open a window."""
    return max(8.0, 0.5 * m.rated_count)


@inlined
def most_rejections(m: GillespieMachine) -> float:
    """After these, bounds are found afresh."""
    return 8.0 * _bearable_waste(m)


@routine
def open_window(m: GillespieMachine, column: int) -> None:
    """Bound the rates from now on, for as long as the bounds waste few candidates."""
    time = m.values[m.time_row + column]
    span = min(2.0 * m.window_span[column], max(1.0, time))
    while True:
        end = min(max(time + span, next_float(time, 1)), m.next_stop[column])
        bound_window(m, column, time, end)
        least, most, worst = 0.0, 0.0, 0
        for channel in range(m.rated_count):
            low, high = range_of(m, m.rate_rows[channel], column, WINDOW, op.TIME)
            least, most = least + max(low, 0.0), most + max(high, 0.0)
            worst = channel if high == inf else worst
        if (most - 1.1 * least) * (end - time) <= _bearable_waste(m):
            break
        if end <= next_float(time, 1):
            fail(m, column, status.UNBOUNDED_RATE, worst, most)
            break
        span = 0.5 * (end - time)
    m.window_span[column], m.window_end[column], m.rejections_left[column] = span, end, most_rejections(m)


@inlined
def next_pause(m: GillespieMachine, column: int) -> float:
    return min(next_attention(m, column), m.window_end[column])
