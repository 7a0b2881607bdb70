"""One solution of the ODE, in stretches between events, jumps, bends and the ends of waits.

A stretch is `aim`, then steps of any solver, then `end_stretch`. Work is counted in compiled steps.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.ode.crossings import CUT, PLATEAU, WHOLE, WOKEN, settle
from stochepi.engines.ode.derivative import show
from stochepi.engines.ode.runge_kutta import advance, advance_fixed, derive_at_start, give_up, next_bend, pad
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.waits.blocks import next_deadline
from stochepi.engines.ode.waits.instants import enter, expire, follow_events, go_on_waiting
from stochepi.engines.ode.waits.troughs import has_drifted, start_troughs
from stochepi.kernels.events.schedule import arrive
from stochepi.kernels.replicates import is_cancelled, record, start
from stochepi.kernels.simd.elementary import next_float
from stochepi.kernels.watches import PEAK, PEAK_TIME

_STOP_COST = 50
_FIRST_STEP = 1e-4
_STEPS_WITH_WAITS = 40  # in a stretch: so few that the tolerances can follow a count into a trough
_MOST_INSTANT_WAITS = 100
_MOST_CLOSE_BENDS = 20


@routine
def _take_values(m: OdeMachine) -> None:
    if m.clock_count:
        follow_events(m)
    else:
        for k in range(m.solved_count):
            m.solution[k] = m.values[m.solved_rows[k]]


@routine
def _arrive(m: OdeMachine) -> int:
    """Tells whether an event has changed anything."""
    watched, peaks = m.watched, m.peaks_before
    for k in range(m.kept_count if m.event_count else 0):
        m.kept_before[k] = m.values[m.kept_rows[k]]
    for watch in range(m.watch_count):
        peaks[2 * watch], peaks[2 * watch + 1] = watched[4 * watch + PEAK], watched[4 * watch + PEAK_TIME]
    arrive(m, 0)
    for watch in range(m.watch_count):
        if watched[4 * watch + PEAK] - PLATEAU * abs(watched[4 * watch + PEAK]) <= peaks[2 * watch]:
            watched[4 * watch + PEAK], watched[4 * watch + PEAK_TIME] = peaks[2 * watch], peaks[2 * watch + 1]
    if m.status or not m.event_count:
        return 0
    _take_values(m)
    for k in range(m.kept_count):
        if m.kept_before[k] != m.values[m.kept_rows[k]]:
            return 1
    return 0


@routine
def _settle_instant(m: OdeMachine) -> None:
    for _ in range(_MOST_INSTANT_WAITS if m.clock_count else 0):
        if m.status or not expire(m):  # those whose wait is 0
            break
        _arrive(m)
    settle(m)


@inlined
def _find_bend(m: OdeMachine) -> None:
    """Branches that run together seem to bend all the time; after many reports, look further on."""
    scale = max(m.now, min(m.until, 1.0))
    skip = 1e-12 * scale * float(1 << min(max(m.close_bends - _MOST_CLOSE_BENDS, 0), 40))
    m.bend = next_bend(m, m.now + skip)
    m.close_bends = m.close_bends + 1 if m.bend - m.now <= 2.0 * skip + 1e-6 * scale else 0


@inlined
def _note_counted(m: OdeMachine) -> None:
    for j in range(m.counted_count):
        m.counted_before[j] = m.solution[m.counted[j]]


@routine
def _go_on(m: OdeMachine, has_changed: int, is_sharp: int) -> None:
    if m.clock_count and not m.status:
        go_on_waiting(m, is_sharp)
        for j in range(m.counted_count):  # waits that end at one instant add to the counts between steps
            jump = m.solution[m.counted[j]] - m.counted_before[j]
            m.increments[m.next_output[0] * m.counted_count + j] += jump
    may_bend = m.of_both_first > m.of_time_first and not m.dt
    if may_bend and (has_changed or m.now >= m.bend) and not m.status:
        _find_bend(m)


@routine
def _stop(m: OdeMachine, is_sharp: int) -> None:
    m.steps_taken += _STOP_COST
    show(m)
    _note_counted(m)
    has_jumped = expire(m) if m.clock_count else 0
    if m.status:
        return
    has_changed = _arrive(m)
    _settle_instant(m)
    _go_on(m, has_changed, is_sharp | has_jumped | has_changed)


@routine
def _check_equations(m: OdeMachine) -> None:
    m.limit = inf
    trouble = derive_at_start(m)
    if trouble:
        give_up(m, trouble)


@inlined
def _reset(m: OdeMachine) -> None:
    m.now, m.bend = m.begin, inf
    m.steps_taken = m.legs = m.close_bends = m.next_check = 0
    for cell in range(m.cells):
        m.dry[cell] = 0
    for channel in range(m.rated_count):
        m.rate_slack[channel] = 0.0
    for k in range((m.time_count + 1) * m.counted_count):
        m.increments[k] = 0.0
    for k in range(m.solved_count):
        m.floors[k] = m.first_floors[k]
    if not m.clock_count:
        m.step = _FIRST_STEP
        pad(m)


@routine
def set_out(m: OdeMachine, position: int) -> None:
    """Start a replicate. With waits, its counts and blocks must have been laid out."""
    _reset(m)
    for clock in range(0 if m.carried_count else m.clock_count):
        enter(m, clock, m.solution[m.clock_rows[clock]])
    m.claimed, m.claimed_stop = position, position + 1
    if not start(m, 0):
        return
    _take_values(m)
    _note_counted(m)
    _settle_instant(m)
    if m.clock_count:
        start_troughs(m)
    _go_on(m, 1, 1)
    if not m.carried_count and not m.status:
        _check_equations(m)  # the first state has no rounding to excuse
    population = 0.0
    for cell in range(m.cells):
        population += m.solution[cell]
    for channel in range(m.rated_count):
        m.rate_slack[channel] = 1e-12 * population


@inlined
def _next_sharp_stop(m: OdeMachine) -> float:
    return min(m.until, m.next_stop[0], m.bend)


@routine
def aim(m: OdeMachine) -> float:
    """The end of the next stretch, which may be now."""
    end = min(_next_sharp_stop(m), next_deadline(m)) if m.clock_count else _next_sharp_stop(m)
    m.limit = next_float(end, -1)
    return end


@routine
def end_stretch(m: OdeMachine, end: float, outcome: int) -> None:
    """Do what is due, after steps towards `end` of which the last ended with this outcome."""
    if is_cancelled(m):
        return
    m.legs += int(m.now >= end)
    if outcome == WOKEN:
        go_on_waiting(m, 1)
    elif outcome == CUT or m.now >= end:
        _stop(m, int(outcome == CUT or m.now >= _next_sharp_stop(m)))
    elif m.clock_count and has_drifted(m):
        _stop(m, 0)


@routine
def carry_on(m: OdeMachine, steps: int) -> None:
    """Compiled steps, from stretch to stretch, until the end or until about so many have been taken."""
    most, in_a_stretch = m.steps_taken + steps, min(steps, _STEPS_WITH_WAITS) if m.clock_count else steps
    while m.now < m.until and m.steps_taken < most and not m.status:
        end, outcome = aim(m), WHOLE
        if end > m.now:
            outcome = advance_fixed(m, end, in_a_stretch) if m.fixed_stages else advance(m, end, in_a_stretch)
        end_stretch(m, end, outcome)


@routine
def conclude(m: OdeMachine) -> None:
    """Record the last outputs, leaving the machine's values at the end."""
    _check_equations(m)
    if not m.status:
        record(m, 0, inf)
