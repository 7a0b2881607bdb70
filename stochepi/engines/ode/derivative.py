"""The right-hand side of a Program's differential equations, on a one-column machine.

Each cell follows dx/dt = sum_j v_j a_j(x, t), for the channels' changes v and rates a. A rate that would draw
on an empty cell is slowed to that cell's inflow. The solution is the cells, the channels' counts and the
totals, and then the blocks of `waits.transport`.
"""

from math import inf

from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.waits.transport import admit, derive_blocks, pay_out
from stochepi.kernels import status
from stochepi.kernels.compiling import hot, inlined, routine
from stochepi.kernels.evaluation import execute_inline
from stochepi.kernels.machine import Floats
from stochepi.kernels.simd.lanes import LANES, load, store, stretch

_MOST_THROTTLINGS = 200


@inlined
def size_of(m: OdeMachine) -> int:
    """Without waits the Program fixes it."""
    return m.size if m.clock_count else m.solved_count


@inlined
def copy(target: Floats, to: int, source: Floats, first: int, count: int) -> None:
    """In whole lanes, for which the solution's arrays have room."""
    for k in range(0, count, LANES):
        store(target, to, stretch(k), load(source, first, stretch(k)))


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
    copy(m.trial, 0, m.solution, 0, m.solved_count)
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
def take_rates(m: OdeMachine) -> int:
    """Copy the rates to the flows. Gives a status, which does not yet stop the run."""
    for channel in range(m.rated_count):
        rate = m.values[m.rate_rows[channel]]
        if not -m.rate_slack[channel] <= rate < inf:
            m.failed_item, m.failed_value = channel, rate
            return status.BAD_RATE
        m.flows[channel] = max(rate, 0.0)
    return status.RUNNING


@hot
def derive(m: OdeMachine, time: float, stage: int) -> int:
    """Write the slopes at `trial` as those of a stage. Gives a status, which does not yet stop the run."""
    _evaluate(m, time)
    if take_rates(m):
        return status.BAD_RATE
    slopes, out, any_dry = m.slopes, stage * m.stride, 0
    if m.clock_count and pay_out(m, time):
        return status.BAD_CHANCES
    for guard in range(m.guard_count):
        any_dry |= m.dry[m.guard_cells[guard]]
    if any_dry:
        _throttle(m)
    if m.clock_count:
        trouble = admit(m)
        if trouble:
            return trouble
        derive_blocks(m, time, out)
    for cell in range(m.cells):
        slope = 0.0
        for effect in range(m.effect_starts[cell], m.effect_starts[cell + 1]):
            slope += m.flows[m.effect_channels[effect]] * m.effect_amounts[effect]
        slopes[out + cell] = slope
    for channel in range(m.channel_count):
        slopes[out + m.cells + channel] = m.flows[channel]
    for guard in range(m.guard_count if any_dry else 0):
        cell = m.guard_cells[guard]
        if m.dry[cell] and m.dry_work[3 * cell] < 1.0:
            slopes[out + cell] = 0.0  # exactly, not to within rounding
    first_total = m.cells + m.channel_count
    for k in range(first_total, m.solved_count):
        slope = slopes[out + k] = m.values[m.total_integrand_rows[k - first_total]]
        if not abs(slope) < inf:
            m.failed_item, m.failed_value = m.solved_rows[k], slope
            return status.BAD_TOTAL
    return status.RUNNING
