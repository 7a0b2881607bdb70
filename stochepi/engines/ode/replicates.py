"""From one replicate's solution to the next, for as long as none needs Python."""

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.stretches import carry_on, conclude, set_out
from stochepi.kernels.replicates import NEXT_POSITION, set_up
from stochepi.kernels.simd.lanes import atomic_add

# Why `solve_some` returned. The last two leave a replicate in the machine.
NONE_LEFT, PAUSED, UNFINISHED, UNKEPT = range(4)


@inlined
def _keep_state(m: OdeMachine) -> None:
    for k in range(m.kept_count):
        m.final[m.position[0] * m.kept_count + k] = m.values[m.kept_rows[k]]


@routine
def note_starts(m: OdeMachine) -> None:
    """Write how each replicate starts to `final`."""
    for position in range(m.replicate_count):
        m.position[0] = position
        set_up(m, 0)
        if m.status:
            return
        _keep_state(m)


@routine
def claim(m: OdeMachine) -> int:
    """The next position that no thread has taken, or -1."""
    k = atomic_add(m.shared, NEXT_POSITION, 1)
    return m.distinct[k] if k < m.distinct_count else -1


@routine
def keep(m: OdeMachine) -> None:
    """Add a finished solution to the results, as one that cannot be revived."""
    position, increments = m.position[0], m.time_count * m.counted_count
    _keep_state(m)
    for k in range(4 * m.watch_count):
        m.extremes[4 * m.watch_count * position + k] = m.watched[k]
    for k in range(increments):
        m.kept_increments[position * increments + k] = m.increments[k]
    for line in range(position * m.time_count + 1, (position + 1) * m.time_count):
        for k in range(m.rising_count):  # so that no incidence is negative by a rounding error
            at = line * m.real_count + m.rising[k]
            m.reals[at] = max(m.reals[at], m.reals[at - m.real_count])
    m.revivable[position] = 0
    m.finished += 1
    m.steps_in_all += m.steps_taken + m.time_count


@routine
def may_be_revived(m: OdeMachine) -> int:
    return int(m.may_reseed != 0 and m.values[m.infected_row] < 1.0)


@routine
def solve_some(m: OdeMachine, steps: int, in_all: int) -> int:
    """Replicates with no waits, for about so many steps in all. Each gets `steps` before it is UNFINISHED."""
    most = m.steps_in_all + in_all
    while m.steps_in_all < most:
        position = claim(m)
        if position < 0:
            return NONE_LEFT
        set_out(m, position)
        carry_on(m, steps)
        if m.status or m.now < m.until:
            return UNFINISHED
        conclude(m)
        if m.status or m.keeps_events or may_be_revived(m):
            return UNKEPT
        keep(m)
    return PAUSED
