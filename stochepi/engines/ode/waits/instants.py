"""What happens to those who wait at a stop: entries, deadlines and events. `transport` has the rest."""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.ode.derivative import show
from stochepi.engines.ode.runge_kutta import pad
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.waits.blocks import block_for, close_gaps, drop, is_open
from stochepi.engines.ode.waits.cohorts import renew_cohorts
from stochepi.engines.ode.waits.pulses import has_bounded_wait, spread_over_cohorts
from stochepi.engines.ode.waits.transport import (
    ATOM,
    BEGIN,
    CLOSED_DENSITY,
    COHORT,
    COHORT_MOMENTS,
    COLUMNS,
    DENSITY,
    DENSITY_MOMENTS,
    DURATION,
    FIRST,
    KIND,
    MEMBERS,
    MESH,
    MESH_CELLS,
    OFFSET,
    OPEN,
    RANK,
    SHARE,
    SOURCE,
    WINNER,
    WORK_SIZE,
    end_waits,
    field_of,
    interval_of,
    line_of,
    note_arguments_of,
    profile,
)
from stochepi.engines.ode.waits.troughs import follow_troughs
from stochepi.kernels.random.laws import is_fixed
from stochepi.kernels.simd.elementary import snapped
from stochepi.kernels.status import fail
from stochepi.kernels.waits import clocks
from stochepi.program import operations as op

_NEVER = 1e100


@inlined
def _has_failed(m: OdeMachine, trouble: int) -> bool:
    if trouble:
        fail(m, 0, trouble, m.failed_item, m.failed_value)
    return trouble != 0


@routine
def _profile_given(m: OdeMachine, clock: int) -> int:
    m.is_given = 1
    trouble = profile(m, clock)
    note_arguments_of(m, clock)
    m.is_given = 0
    return trouble


@inlined
def _is_given_fixed(m: OdeMachine, wait: int) -> bool:
    return is_fixed(m.wait_laws[wait], m.given[2 * wait], m.given[2 * wait + 1])


@routine
def _spread_over_densities(m: OdeMachine, clock: int, people: float, rank: int, deadline: float) -> None:
    """If there is a deadline, those who are left then go by the wait of this rank."""
    first, at = m.wait_starts[clock], WORK_SIZE * clock
    mesh, columns = int(m.clock_work[at + MESH]), DENSITY_MOMENTS * int(m.clock_work[at + MESH_CELLS])
    kind, begin = (CLOSED_DENSITY, float(rank)) if deadline < inf else (DENSITY, 0.0)
    for wait in range(first, m.wait_starts[clock + 1]):
        if m.wait_laws[wait] == op.FIXED or (deadline < inf and _is_given_fixed(m, wait)):
            continue
        block = block_for(m, kind, clock, wait - first, columns, mesh, begin, deadline)
        for column in range(columns if block >= 0 else 0):
            m.solution[line_of(m, block, clock) + column] += (
                people * m.profiles[m.profile_starts[wait] + column]
            )


@routine
def _enter_given(m: OdeMachine, clock: int, people: float) -> None:
    if people <= 0.0 or m.status or _has_failed(m, _profile_given(m, clock)):
        return
    work, at = m.clock_work, WORK_SIZE * clock
    rank, deadline = int(work[at + RANK]), snapped(m.now + work[at + DURATION])
    if work[at + SHARE] == 1.0 or has_bounded_wait(m, clock):
        atom = block_for(m, ATOM, clock, rank, 1, 0, deadline, deadline) if work[at + SHARE] else -1
        if atom >= 0:
            m.solution[line_of(m, atom, clock)] += people * work[at + SHARE]
        if work[at + SHARE] < 1.0:
            spread_over_cohorts(m, clock, people)
        return
    if deadline < inf:
        # A density cut off at the fixed wait would ring. These get their own densities, emptied then.
        for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
            if _is_given_fixed(m, wait):
                m.given[2 * wait], m.given[2 * wait + 1] = _NEVER, 0.0
        if _has_failed(m, _profile_given(m, clock)):
            return
    _spread_over_densities(m, clock, people, rank, deadline)


@routine
def enter(m: OdeMachine, clock: int, people: float) -> None:
    """Start the clocks of people who all enter now."""
    for k in range(2 * m.wait_starts[clock], 2 * m.wait_starts[clock + 1]):
        m.given[k] = m.values[m.wait_argument_rows[k]]
    _enter_given(m, clock, people)


@routine
def _empty(m: OdeMachine, block: int) -> None:
    """Add all who are in an atom or a closed density to the flows."""
    first = field_of(m, block, FIRST)
    winner = field_of(m, block, BEGIN if field_of(m, block, KIND) == CLOSED_DENSITY else WINNER)
    for clock in range(first, first + field_of(m, block, MEMBERS)):
        people = 0.0
        for column in range(0, field_of(m, block, COLUMNS), DENSITY_MOMENTS):
            people += m.solution[line_of(m, block, clock) + column]
        if people and _has_failed(m, end_waits(m, m.wait_starts[clock] + winner, people)):
            return


@routine
def _fire(m: OdeMachine) -> None:
    """Let the flows happen at once."""
    for carry in range(m.carry_starts[m.channel_count]):
        if m.flows[m.carry_channels[carry]] > 0.0 and m.carry_origins[carry] < 0:
            enter(m, m.carry_targets[carry], m.flows[m.carry_channels[carry]] * m.carry_amounts[carry])
    if m.status:
        return
    for cell in range(m.cells):
        change = 0.0
        for effect in range(m.effect_starts[cell], m.effect_starts[cell + 1]):
            change += m.flows[m.effect_channels[effect]] * m.effect_amounts[effect]
        count = m.solution[cell] + change
        m.solution[cell] = 0.0 if abs(count) <= -1e-13 * change else count  # rounding, when all have gone
    for channel in range(m.channel_count):
        m.solution[m.cells + channel] += m.flows[channel]
    show(m)


@routine
def expire(m: OdeMachine) -> int:
    """End the waits that are due at this instant. Tells whether a count has jumped."""
    is_due, largest = False, 0.0
    for channel in range(m.channel_count):
        m.flows[channel] = 0.0
    for block in range(m.block_count):
        if interval_of(m, block)[1] <= m.now and not is_open(m, block) and not m.status:
            if field_of(m, block, KIND) != COHORT:
                is_due = True
                _empty(m, block)
            drop(m, block)
    close_gaps(m)
    if not is_due or m.status:
        return 0
    for channel in range(m.channel_count):
        largest = max(largest, m.flows[channel])
    _fire(m)
    return int(largest > 100.0 * m.block_floor and not m.status)


@routine
def _take(m: OdeMachine, clock: int, share: float, target: int) -> None:
    """Take a share off a clock. Those bound for a target in the same compartment wait in `nodes`."""
    for block in range(m.block_count):
        if field_of(m, block, FIRST) == m.family_firsts[clock]:
            for column in range(field_of(m, block, COLUMNS)):
                people = share * m.solution[line_of(m, block, clock) + column]
                m.solution[line_of(m, block, clock) + column] -= people
                if target >= 0:
                    m.nodes[line_of(m, block, target) + column] += people


@inlined
def _follow_moves(m: OdeMachine) -> None:
    """Empty the log that `kernels.events.actions` keeps in the machine's last list."""
    log, is_under_way = 3 * (m.list_count - 1), False
    for move in range(m.lists[log + 1]):
        at = m.lists[log] + move * m.record_size
        origin, target = int(m.arena[at + clocks.ORIGIN]), int(m.arena[at + clocks.CLOCK])
        if origin >= 0:
            for k in range(m.solved_count, m.solved_count if is_under_way else m.size):
                m.nodes[k] = 0.0
            _take(m, origin, m.arena[at + clocks.SHARE], target)
            is_under_way = True
            continue
        for k in range(m.solved_count, m.size if is_under_way else m.solved_count):
            m.solution[k] += m.nodes[k]
        is_under_way = False
        if m.arena[at + clocks.COUNT] > 0.0:
            for k in range(2 * (m.wait_starts[target + 1] - m.wait_starts[target])):
                m.given[2 * m.wait_starts[target] + k] = m.arena[at + clocks.ARGUMENTS + k]
            _enter_given(m, target, m.arena[at + clocks.COUNT])
    m.lists[log + 1] = 0


@routine
def follow_events(m: OdeMachine) -> None:
    """Take the counts that events have changed, and do to the clocks what they did to the people."""
    _follow_moves(m)
    for k in range(m.solved_count):
        if m.values[m.solved_rows[k]] != max(m.solution[k], 0.0):
            m.solution[k] = m.values[m.solved_rows[k]]


@inlined
def _give_usual_floors(m: OdeMachine) -> None:
    """An open cohort's moments are people times powers of a time."""
    for k in range(m.solved_count, m.size):
        m.floors[k] = m.block_floor
    for block in range(m.block_count):
        if field_of(m, block, KIND) == OPEN:
            time = max(m.values[field_of(m, block, SOURCE)] / 4.0, interval_of(m, block)[1] - m.now, 1e-30)
            for member in range(field_of(m, block, MEMBERS)):
                at = field_of(m, block, OFFSET) + COHORT_MOMENTS * member
                for moment in range(1, COHORT_MOMENTS):
                    m.floors[at + moment] = m.floors[at + moment - 1] * min(time, 1e30)


@routine
def go_on_waiting(m: OdeMachine, is_sharp: int) -> None:
    """Make the blocks ready for more steps."""
    for clock in range(m.clock_count):
        if m.dry[m.clock_rows[clock]]:
            _take(m, clock, 1.0, -1)
    renew_cohorts(m, is_sharp)
    _give_usual_floors(m)
    follow_troughs(m)
    pad(m)
    m.layouts += 1
