"""When expressions next jump or bend in time, found to the last bit by bisecting on their bounds."""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.kernels import status
from stochepi.kernels.intervals import MAY_JUMP, SEARCH, WINDOW, bound, set_range
from stochepi.kernels.machine import Machine
from stochepi.kernels.simd.elementary import next_float
from stochepi.kernels.status import fail
from stochepi.program import operations as op

_MOST_PROBES = 1_000_000
_MOST_STALLS = 1000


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
def next_moving_jump(m: Machine, column: int, begin: float, end: float) -> float:
    """The first jump up to `end`, should the state stay as it is."""
    return find_break(m, column, begin, min(end, farthest_look(m)), m.outputs_first, MAY_JUMP)


@inlined
def bound_window(m: Machine, column: int, begin: float, end: float) -> None:
    set_range(m, m.time_row, column, WINDOW, begin, max(begin, next_float(end, -1)))
    bound(m, m.of_time_first, m.outputs_first, column, WINDOW, op.TIME)
