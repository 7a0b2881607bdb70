"""What the bounds tell about time: where expressions jump, and windows for thinning."""

from math import inf

from stochepi.kernels import status
from stochepi.kernels.bounds import MAY_JUMP, SEARCH, WINDOW, bound, range_of, set_range
from stochepi.kernels.compiling import inlined, routine
from stochepi.kernels.elementary import next_float
from stochepi.kernels.machine import Machine
from stochepi.kernels.status import fail
from stochepi.program import operations as op

_MOST_PROBES = 1_000_000
_MOST_STALLS = 1000
_PATIENCE = 64.0  # rejected candidates, after which a window is opened afresh


@routine
def find_break(m: Machine, column: int, begin: float, end: float, stop: int, roughness: int) -> float:
    """The first float in (begin, end] at which code from `of_time` to `stop` may be this rough, or inf."""
    low, step = begin, max(1.0, begin)
    for _ in range(_MOST_PROBES):
        if low >= end:
            return inf
        high = min(max(low + step, next_float(low, 1)), end)
        set_range(m, m.time_row, column, SEARCH, low, high)
        if bound(m, m.of_time_first, stop, column, SEARCH, op.TIME) < roughness:
            low, step = high, 1.5 * (high - low)
        elif high > next_float(low, 1):
            step = 0.5 * (high - low)
        else:
            # Bounds that never tighten, as in `t - t > 0`, report a break at every float.
            m.stalls[column] = m.stalls[column] + 1 if high - begin <= 1e-12 * max(high, 1.0) else 0
            if m.stalls[column] > _MOST_STALLS:
                break
            return high
    fail(m, column, status.STALLED, 0, low)
    return inf


@inlined
def farthest_look(m: Machine) -> float:
    """No window or leap that begins by the horizon reaches past this, so none depends on the horizon."""
    return 3.0 * m.until + 2.0


@routine
def next_jump(m: Machine, column: int, time: float) -> float:
    """The first jump after `time` that does not depend on the state."""
    if m.jump_count < 0:
        return find_break(m, column, time, farthest_look(m), m.of_both_first, MAY_JUMP)
    low, high = 0, m.jump_count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if m.jumps[middle] <= time else (low, middle)
    return m.jumps[low] if low < m.jump_count else inf


@inlined
def next_roaming_jump(m: Machine, column: int, begin: float, end: float) -> float:
    """The first jump up to `end`, should the state stay as it is."""
    return find_break(m, column, begin, min(end, farthest_look(m)), m.outputs_first, MAY_JUMP)


@inlined
def bound_window(m: Machine, column: int, begin: float, end: float) -> None:
    set_range(m, m.time_row, column, WINDOW, begin, max(begin, next_float(end, -1)))
    bound(m, m.of_time_first, m.outputs_first, column, WINDOW, op.TIME)


@routine
def open_window(m: Machine, column: int) -> None:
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
        if (most - 1.1 * least) * (end - time) <= 8.0:
            break
        if end <= next_float(time, 1):
            fail(m, column, status.UNBOUNDED_RATE, worst, most)
            break
        span = 0.5 * (end - time)
    m.window_span[column], m.window_end[column], m.patience[column] = span, end, _PATIENCE
