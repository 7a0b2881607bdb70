"""Explicit Runge-Kutta steps, adaptive (Dormand and Prince 1980) or fixed, and the times that none may pass.

The slopes are k_i = f(t + c_i h, y + h sum_j a_ij k_j), and the step adds h sum_i b_i k_i. An adaptive step
stands if its difference from a solution of lower order is within the tolerance, and that sets the next h.
"""

from math import inf, pi

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.engines.ode.crossings import CUT, WHOLE, settle, trace
from stochepi.engines.ode.derivative import (
    copy,
    cursor,
    derive,
    derive_if_sound,
    evaluate,
    in_registers,
    lanes_of,
    size_of,
)
from stochepi.engines.ode.state import OdeMachine
from stochepi.kernels import status
from stochepi.kernels.evaluation import decoded, execute
from stochepi.kernels.intervals import MAY_BEND
from stochepi.kernels.jumps import find_break
from stochepi.kernels.simd.elementary import snapped
from stochepi.kernels.simd.lanes import (
    LANES,
    Cursor,
    Values,
    bits_of,
    filled,
    floor,
    fma,
    from_bits,
    greater,
    lane_bits,
    load,
    store,
)
from stochepi.kernels.status import fail
from stochepi.kernels.watches import triggered

# The lines of `tableau` weigh the stages: for each stage (its time last), the error, and each node.
STAGES, LINE = 7, 8
ERROR_LINE, NODE_LINES = 7, 8

TOLERANCE = 1e-9
_SHORTEST = 1e-14  # of the time; such a step is taken whatever its error, which is how a jump is crossed
_ONE = 1023 << 52  # as bits
_EXPLODED = 1e30
_INCREMENT_TOLERANCE = 1e-7
_STEPS_PER_OUTPUT = 32  # the most that increments may ask for, since a flow may be all rounding error


@routine
def pad(m: OdeMachine) -> None:
    """Steps work on whole lanes. Put those past the solution at rest."""
    for k in range(m.size, (m.size + LANES - 1) // LANES * LANES):
        m.solution[k], m.floors[k] = 0.0, 1.0
        for stage in range(STAGES):
            m.slopes[stage * m.stride + k] = 0.0


@inlined
def _combined(m: OdeMachine, line: int, stages: int, span: float, at: Cursor) -> Values:
    """A weighted sum of the stages' slopes, times the step."""
    total = filled(at, 0.0)
    for stage in range(stages):
        total = fma(load(m.slopes, stage * m.stride, at), span * m.tableau[LINE * line + stage], total)
    return total


@inlined
def _try(m: OdeMachine, stage: int, span: float) -> None:
    for k in range(0, size_of(m), lanes_of(m)):
        at = cursor(m, k)
        change = _combined(m, stage, stage, span, at)
        if stage == (m.fixed_stages or STAGES - 1):
            store(m.nodes, 4 * m.stride, at, change)
        store(m.trial, 0, at, load(m.solution, 0, at) + change)


@hot
def derive_at_start(m: OdeMachine) -> int:
    copy(m, m.trial, m.solution, 0, size_of(m))
    return derive(m, m.now, 0)


@inlined
def _fill_nodes(m: OdeMachine, stages: int, span: float) -> None:
    """The last is there already."""
    for k in range(0, size_of(m), lanes_of(m)):
        at = cursor(m, k)
        store(m.nodes, 0, at, load(m.solution, 0, at))
        for node in range(1, 4):
            store(m.nodes, node * m.stride, at, _combined(m, NODE_LINES + node - 1, stages, span, at))


@routine
def give_up(m: OdeMachine, trouble: int) -> int:
    largest = 0
    for cell in range(m.cells):
        largest = largest if abs(m.trial[cell]) <= abs(m.trial[largest]) else cell
    if m.cells and not abs(m.trial[largest]) < _EXPLODED:
        copy(m, m.trial, m.solution, 0, m.size)
        evaluate(m, m.now)
        fail(m, 0, status.EXPLODED, largest, inf)
    fail(m, 0, trouble, m.failed_item, m.failed_value)
    return WHOLE


@inlined
def _increment_error(m: OdeMachine, span: float) -> float:
    """Of the changes that are added up for each output interval, against their own size."""
    worst, output = 0.0, m.next_output[0]
    for j in range(m.counted_count):
        k = m.counted[j]
        size = abs(m.nodes[4 * m.stride + k]) + abs(m.increments[output * m.counted_count + j])
        worst = max(worst, abs(m.nodes[m.stride + k]) / (_INCREMENT_TOLERANCE * size + 1e-300))
    earlier = m.times[output - 1] if output else m.begin
    if m.times[output] <= m.now:  # due at the start of this step
        earlier, output = m.now, output + 1
    return min(worst, (_STEPS_PER_OUTPUT * span / (m.times[output] - earlier)) ** 5)


@inlined
def _error(m: OdeMachine, span: float) -> float:
    """The largest, in tolerances."""
    largest = filled(cursor(m, 0), 0.0)
    for k in range(0, size_of(m), lanes_of(m)):
        at = cursor(m, k)
        difference = _combined(m, ERROR_LINE, STAGES, span, at)
        store(m.nodes, m.stride, at, difference)
        sizes = greater(abs(load(m.solution, 0, at)), abs(load(m.trial, 0, at)))
        allowed = TOLERANCE * sizes + load(m.floors, 0, at)
        errors = abs(difference) / allowed
        if lane_bits(~((errors < inf) & (allowed < inf))):
            return inf
        largest = greater(largest, errors)
    store(m.nodes, 0, cursor(m, 0), largest)
    worst = 0.0
    for lane in range(min(size_of(m), lanes_of(m))):
        worst = max(worst, m.nodes[lane])
    return max(worst, _increment_error(m, span)) if m.counted_count else worst


@inlined
def _attempt(m: OdeMachine, span: float) -> int:
    for stage in range(1, STAGES):
        _try(m, stage, span)
        time = m.now + span * m.tableau[LINE * stage + STAGES]
        if in_registers(m):
            if not derive_if_sound(m, time, stage):
                return derive(m, time, stage)
        else:
            trouble = derive(m, time, stage)
            if trouble:
                return trouble
    return status.RUNNING


@inlined
def _step_factor(error: float) -> float:
    """error^(-1/5), less at most 2%. The next step must wait for this, and `**` takes twice as long."""
    error = min(max(error, 1e-6), 1e6)
    root = from_bits(_ONE + (_ONE - bits_of(error)) // 5)  # a guess, for one step of Newton's method
    square = root * root
    return root * fma(-0.2 * error * root, square * square, 1.2)


@hot
def advance(m: OdeMachine, end: float, most_steps: int) -> int:
    """Dormand-Prince steps towards `end`. Tells how the last one ended."""
    trouble, growth = derive_at_start(m), 5.0
    if trouble:
        return give_up(m, trouble)
    for _ in range(most_steps):
        shortest = _SHORTEST * max(m.now, min(m.until, 1.0))
        reached = min(m.now + max(m.step, shortest), end)
        span = reached - m.now
        trouble = _attempt(m, span)
        error = inf if trouble else _error(m, span)
        m.steps_taken += 1
        if error == inf and span <= 10.0 * shortest:
            return give_up(m, trouble or status.TOO_ROUGH)
        # Shrinking must not undo growing exactly, or steps at the edge of a domain could cycle for ever.
        proposed = span * min(max(0.9 * _step_factor(error), 0.23), growth)
        if error > 1.0 and span > 1.5 * shortest:
            m.step, growth = proposed, 1.0
            continue
        m.step, growth = max(proposed, m.step) if reached == end else proposed, 5.0
        _fill_nodes(m, STAGES, span)
        outcome = trace(m, reached)
        if settle(m):
            return outcome or CUT
        if outcome != WHOLE or reached == end:
            return outcome
        copy(m, m.slopes, m.slopes, (STAGES - 1) * m.stride, size_of(m))
    return WHOLE


@inlined
def _runs_dry(m: OdeMachine, cell: int, span: float) -> bool:
    """Whether a cell is emptied by rates that go on to the last person, not by too long a step."""
    guarded = False
    for guard in range(m.guard_count):
        guarded |= m.guard_cells[guard] == cell
    if not guarded or m.dry[cell]:
        return guarded
    for k in range(m.size):
        m.nodes[k], m.trial[k] = m.trial[k], m.solution[k]
    m.trial[cell] = 0.0
    trouble = derive(m, m.now, STAGES - 1)
    for k in range(m.size):
        m.trial[k] = m.nodes[k]
    vanishing = m.slopes[(STAGES - 1) * m.stride + cell] - m.slopes[cell]
    return not trouble and vanishing * span <= m.solution[cell] * (1.0 + 1e-12)


@routine
def _goes_negative(m: OdeMachine, span: float) -> int:
    for cell in range(m.cells):
        value = m.trial[cell]
        if value < -1e-12 * m.solution[cell] - 1e-300 and not _runs_dry(m, cell, span):
            derive_at_start(m)
            fail(m, 0, status.STEP_TOO_LONG, cell, value)
            return 1
    return 0


@inlined
def _next_on_grid(m: OdeMachine) -> float:
    time, output = snapped((floor(m.now / m.dt + 1e-9) + 1.0) * m.dt), m.next_output[0]
    if time <= m.now:
        time = snapped(time + m.dt)
    output += m.times[output] <= m.now
    return m.times[output] if abs(m.times[output] - time) <= 1e-9 * m.dt else time


@hot
def advance_fixed(m: OdeMachine, end: float, most_steps: int) -> int:
    """Steps to the multiples of `dt`, towards `end`. Tests are looked at when a step ends."""
    stages = m.fixed_stages
    for _ in range(most_steps):
        m.steps_taken += 1
        reached = _next_on_grid(m)
        reached = end if reached > end - 1e-9 * m.dt else reached
        span, trouble = reached - m.now, derive_at_start(m)
        for stage in range(1, stages + 1):
            if trouble:
                return give_up(m, trouble)
            _try(m, stage, span)
            if _goes_negative(m, span):
                return WHOLE
            if stage < stages:
                trouble = derive(m, m.now + span * m.tableau[LINE * stage + STAGES], stage)
        _fill_nodes(m, stages, span)
        outcome = trace(m, reached)
        settle(m)
        if outcome != WHOLE or reached == end:
            return outcome
        if m.event_count:
            evaluate(m, reached)
            if triggered(m, 0):
                return CUT
    return WHOLE


@inlined
def _angle_at(m: OdeMachine, wave: int, time: float) -> float:
    m.values[m.time_row] = time
    execute(m, m.of_time_first, m.waves[wave], 0)
    return m.values[decoded(m, m.waves[wave])[2]]


@routine
def next_bend(m: OdeMachine, begin: float) -> float:
    """The next corner, middle of a bump, or crest of a wave: a solver might step over any without a sign."""
    m.stalls[0] = 0
    soonest = find_break(m, 0, begin, m.until, m.of_both_first, MAY_BEND)
    if m.status == status.STALLED:  # two branches run too close to tell apart, and so hide nothing
        soonest, m.status = m.failed_value, status.RUNNING
    for wave in range(m.wave_count):
        nudge = 1e-7 * max(begin, 1.0)
        quarters = _angle_at(m, wave, begin) / (0.5 * pi)
        speed = (_angle_at(m, wave, begin + nudge) / (0.5 * pi) - quarters) / nudge
        quarters = quarters if speed > 0.0 else -quarters
        if 0.0 < abs(speed) < inf:
            soonest = min(soonest, begin + (floor(quarters + 1.01) - quarters) / abs(speed))
    return soonest
