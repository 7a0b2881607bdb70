"""The right-hand side of a Program's differential equations, on a one-column machine.

Each cell follows dx/dt = sum_j v_j a_j(x, t), for the channels' changes v and rates a. A rate that would draw
on an empty cell is slowed to that cell's inflow. The solution is the cells, the channels' counts and the
totals, and then the blocks of `waits.transport`.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.waits.transport import admit, derive_blocks, pay_out
from stochepi.kernels import status
from stochepi.kernels.evaluation import execute_inline
from stochepi.kernels.machine import Floats
from stochepi.kernels.simd.lanes import LANES, Cursor, fma, is_known, load, store, stretch

_MOST_THROTTLINGS = 200
_MOST_IN_REGISTERS = 12


@inlined
def in_registers(m: OdeMachine) -> bool:
    """Emitted code takes a small solution number by number, which spares it the way through memory."""
    return is_known(m.solved_count) and m.solved_count <= _MOST_IN_REGISTERS and not m.clock_count


@inlined
def lanes_of(m: OdeMachine) -> int:
    return 1 if in_registers(m) else LANES


@inlined
def cursor(m: OdeMachine, component: int) -> Cursor:
    return component if in_registers(m) else stretch(component)


@inlined
def size_of(m: OdeMachine) -> int:
    return m.solved_count if in_registers(m) else m.size


@inlined
def copy(m: OdeMachine, target: Floats, source: Floats, first: int, count: int) -> None:
    """In whole lanes, for which the solution's arrays have room."""
    for k in range(0, count, lanes_of(m)):
        store(target, 0, cursor(m, k), load(source, first, cursor(m, k)))


@inlined
def _evaluate(m: OdeMachine, time: float) -> None:
    values = m.values
    for row in range(m.time_row):
        values[row] = 0.0 if m.trial[row] < 0.0 else m.trial[row]
    for k in range(m.time_row, m.solved_count):
        values[m.solved_rows[k]] = m.trial[k]
    values[m.time_row] = min(time, m.limit)
    execute_inline(m, m.of_state_first, m.outputs_first, 0)


@hot
def evaluate(m: OdeMachine, time: float) -> None:
    """Bring the machine's values to `trial` and this time. A step sees nothing of a jump at its `limit`."""
    _evaluate(m, time)


@routine
def show(m: OdeMachine) -> None:
    """Bring the machine's values to the solution, and to the far side of any jump at its time."""
    m.limit = inf
    copy(m, m.trial, m.solution, 0, m.solved_count)
    evaluate(m, m.now)


@inlined
def _throttled(m: OdeMachine, channel: int) -> float:
    share = 1.0
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        if m.change_amounts[change] < 0.0 and m.dry[m.change_rows[change]]:
            share = min(share, m.dry_work[3 * m.change_rows[change]])
    return share * max(m.values[m.rate_rows[channel]], 0.0)


@routine
def _throttle(m: OdeMachine) -> None:
    """Slow the exits of the dry cells to their inflow. `dry_work`: share allowed, inflow, outflow."""
    work = m.dry_work
    for guard in range(m.guard_count):
        work[3 * m.guard_cells[guard]] = 1.0
    for _ in range(_MOST_THROTTLINGS + m.guard_count):
        for cell in range(m.cells):
            work[3 * cell + 1] = work[3 * cell + 2] = 0.0
        for channel in range(m.channel_count):
            if channel < m.rated_count:
                m.flows[channel] = _throttled(m, channel)
            for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
                amount = m.change_amounts[change]
                work[3 * m.change_rows[change] + (1 if amount > 0.0 else 2)] += abs(amount) * m.flows[channel]
        settled = True
        for guard in range(m.guard_count):
            at = 3 * m.guard_cells[guard]
            if m.dry[m.guard_cells[guard]] and work[at + 2] > 0.0:
                share = min(1.0, work[at] * max(work[at + 1], 0.0) / work[at + 2])
                settled &= abs(share - work[at]) <= 1e-14 * work[at] + 1e-30
                work[at] = share
        if settled:
            return


@inlined
def _is_sound(m: OdeMachine, channel: int) -> bool:
    return -m.rate_slack[channel] <= m.values[m.rate_rows[channel]] < inf


@inlined
def take_rates(m: OdeMachine) -> bool:
    """Copy the rates to the flows. Tells whether all are sound."""
    are_sound = True
    for channel in range(m.rated_count):
        are_sound &= _is_sound(m, channel)
        m.flows[channel] = max(m.values[m.rate_rows[channel]], 0.0)
    return are_sound


@inlined
def _throttle_if_dry(m: OdeMachine) -> None:
    any_dry = 0
    for guard in range(m.guard_count):
        any_dry |= m.dry[m.guard_cells[guard]]
    if any_dry:
        _throttle(m)


@inlined
def _write_slopes(m: OdeMachine, out: int) -> bool:
    """Of the cells, channels and totals. Tells whether the totals' are finite."""
    slopes, are_finite = m.slopes, True
    for cell in range(m.cells):
        slope = 0.0
        for effect in range(m.effect_starts[cell], m.effect_starts[cell + 1]):
            slope = fma(m.flows[m.effect_channels[effect]], m.effect_amounts[effect], slope)
        slopes[out + cell] = slope
    for channel in range(m.channel_count):
        slopes[out + m.cells + channel] = m.flows[channel]
    for guard in range(m.guard_count):
        cell = m.guard_cells[guard]
        if m.dry[cell] and m.dry_work[3 * cell] < 1.0:
            slopes[out + cell] = 0.0  # exactly, not to within rounding
    for k in range(m.time_row, m.solved_count):
        slope = slopes[out + k] = m.values[m.total_integrand_rows[k - m.time_row]]
        are_finite &= abs(slope) < inf
    return are_finite


@routine
def _blame(m: OdeMachine) -> int:
    """The first rate, or else total, that is unsound."""
    for channel in range(m.rated_count):
        if not _is_sound(m, channel):
            m.failed_item, m.failed_value = channel, m.values[m.rate_rows[channel]]
            return status.BAD_RATE
    for k in range(m.time_row, m.solved_count):
        m.failed_item, m.failed_value = m.solved_rows[k], m.values[m.total_integrand_rows[k - m.time_row]]
        if not abs(m.failed_value) < inf:
            break
    return status.BAD_TOTAL


@hot
def derive(m: OdeMachine, time: float, stage: int) -> int:
    """Write the slopes at `trial` as those of a stage. Gives a status, which does not yet stop the run."""
    _evaluate(m, time)
    if not take_rates(m):
        return _blame(m)
    if m.clock_count and pay_out(m, time):
        return status.BAD_CHANCES
    _throttle_if_dry(m)
    if m.clock_count:
        trouble = admit(m)
        if trouble:
            return trouble
        derive_blocks(m, time, stage * m.stride)
    return status.RUNNING if _write_slopes(m, stage * m.stride) else _blame(m)


@inlined
def derive_if_sound(m: OdeMachine, time: float, stage: int) -> bool:
    """`derive` for a model with no waits, in straight code that tells only whether all went well."""
    _evaluate(m, time)
    are_sound = take_rates(m)
    _throttle_if_dry(m)
    return are_sound & _write_slopes(m, stage * m.stride)
