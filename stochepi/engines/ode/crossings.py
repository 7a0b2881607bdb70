"""Dense output and event location: the crossings, peaks and outputs inside a step, whichever solver took it.

A step is a quartic in its fraction x. `nodes` holds its start, and the change by each quarter.

A running total loses its small increments to rounding. So the `counted_count` components in `counted` also
have their changes added up for each output interval, in `increments`.
"""

from math import inf

from stochepi.compiler.routines import folded, hot, inlined, routine
from stochepi.engines.ode.derivative import copy, cursor, evaluate, lanes_of, size_of, take_rates
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.waits.transport import note_arguments, wakes_a_cohort
from stochepi.kernels.evaluation import computed, decoded
from stochepi.kernels.replicates import record
from stochepi.kernels.simd.elementary import next_float
from stochepi.kernels.simd.lanes import Cursor, Values, floor, load, rint, store
from stochepi.kernels.watches import ARRIVAL, END, PEAK, PEAK_TIME
from stochepi.program import operations as op

# How a step ended. It is CUT where something switches; after a WOKEN step the solution has not moved.
WHOLE, CUT, WOKEN = range(3)

Weights = tuple[float, float, float, float]
Quartic = tuple[float, float, float, float, float]

_RAMP_EDGE = 0.00618  # neither 0 nor a round share, at which a solution might come to rest
_MOST_VERIFIED = 64  # watches; looking at the true peak of each costs an evaluation of them all
_BISECTIONS = 54
PLATEAU = 1e-13  # a smaller relative rise is rounding, which must not move the time of a peak

# Absolute tolerances of cells. Nothing that rises from 0 is relatively right at first, but an outbreak can
# grow back from any trough, so a cell that has been seen is followed far down.
UNSEEN_FLOOR, _SEEN, _FLOOR, _INFECTED_FLOOR = 1e-14, 1e-6, 1e-20, 1e-100
_SEEN_SHARE, _MOST_SHARES = 1e-12, 2.0  # a population that starts no larger is taken to be in shares


@inlined
def _node_weights(x: float) -> Weights:
    s = 4.0 * x
    a, b = -s * (s - 2.0) * (s - 3.0) * (s - 4.0) / 6.0, s * (s - 1.0) * (s - 3.0) * (s - 4.0) / 4.0
    c, d = -s * (s - 1.0) * (s - 2.0) * (s - 4.0) / 6.0, s * (s - 1.0) * (s - 2.0) * (s - 3.0) / 24.0
    return a, b, c, d


@inlined
def _change(m: OdeMachine, weights: Weights, at: Cursor) -> Values:
    nodes, stride = m.nodes, m.stride
    change = weights[0] * load(nodes, stride, at) + weights[1] * load(nodes, 2 * stride, at)
    return change + weights[2] * load(nodes, 3 * stride, at) + weights[3] * load(nodes, 4 * stride, at)


@folded
def interpolate(m: OdeMachine, x: float, count: int) -> None:
    """Put the first `count` components at x into `trial`."""
    weights = _node_weights(x)
    for k in range(0, count, lanes_of(m)):
        at = cursor(m, k)
        store(m.trial, 0, at, load(m.nodes, 0, at) + _change(m, weights, at))


@inlined
def _time_at(m: OdeMachine, x: float, end: float) -> float:
    return end if x == 1.0 else m.now + x * (end - m.now)


@hot
def _visit(m: OdeMachine, x: float, end: float) -> None:
    interpolate(m, x, m.solved_count)
    evaluate(m, _time_at(m, x, end))


@inlined
def _evaluate_sampled(m: OdeMachine, time: float) -> None:
    """As `evaluate`, but only as far as the watches and switches need."""
    for j in range(m.sampled_count):
        k = m.sampled[j]
        m.values[m.solved_rows[k]] = 0.0 if k < m.time_row and m.trial[k] < 0.0 else m.trial[k]
    m.values[m.time_row] = min(time, m.limit)
    for j in range(m.sampling_count):
        row, value = computed(m, m.sampling[j], 0)
        m.values[row] = value


@routine
def _glance(m: OdeMachine, x: float, end: float) -> None:
    weights = _node_weights(x)
    for j in range(m.sampled_count):
        k = m.sampled[j]
        m.trial[k] = m.nodes[k] + _change(m, weights, k)
    _evaluate_sampled(m, _time_at(m, x, end))


@inlined
def _glance_at_node(m: OdeMachine, node: int, end: float) -> None:
    for j in range(m.sampled_count):
        k = m.sampled[j]
        m.trial[k] = m.nodes[k] + (m.nodes[node * m.stride + k] if node else 0.0)
    _evaluate_sampled(m, _time_at(m, 0.25 * node, end))


@routine
def has_bad_rates(m: OdeMachine, end: float) -> int:
    _visit(m, 1.0, end)
    return int(not take_rates(m))


@inlined
def _side(m: OdeMachine, switch: int) -> float:
    """Changes exactly when the switch does. After the instructions come the guarded cells."""
    if switch >= m.switch_count:
        cell = m.guard_cells[switch - m.switch_count]
        return 1.0 if m.trial[cell] < 0.0 and not m.dry[cell] else 0.0
    operation, result, a, b, _ = decoded(m, m.switches[switch])
    if operation == op.RAMP:
        return 0.0 if m.values[result] < _RAMP_EDGE else 1.0 if m.values[result] > 1.0 - _RAMP_EDGE else 0.5
    if operation == op.EQUAL:
        return 1.0 if m.values[a] > m.values[b] else -1.0 if m.values[a] < m.values[b] else 0.0
    side = floor(m.values[a] / m.values[b]) if operation == op.MOD else m.values[result]
    return side if side == side else inf


@inlined
def _margin(m: OdeMachine, switch: int) -> float:
    """A smooth value whose crossing of some level turns the switch."""
    if switch >= m.switch_count:
        return m.trial[m.guard_cells[switch - m.switch_count]]
    operation, _, a, b, _ = decoded(m, m.switches[switch])
    return m.values[a] - m.values[b] if _compares(operation) else m.values[a]


@inlined
def _compares(operation: int) -> bool:
    return operation == op.LESS or operation == op.LESS_EQUAL or operation == op.EQUAL or operation == op.RAMP


@hot
def _has_turned(m: OdeMachine) -> int:
    for switch in range(m.switch_count + m.guard_count):
        if _side(m, switch) != m.sides[switch]:
            return 1
    return 0


@folded
def _sample(m: OdeMachine, reach: float, end: float) -> float:
    """Sample the watches and margins at five points up to x = `reach`. Gives the first that has turned."""
    turned = inf
    for node in range(5):
        if reach == 1.0:
            _glance_at_node(m, node, end)
        else:
            _glance(m, 0.25 * node * reach, end)
        for watch in range(m.watch_count):
            m.samples[5 * watch + node] = m.values[m.watch_rows[watch]]
        for switch in range(m.switch_count + m.guard_count):
            m.samples[5 * (m.watch_count + switch) + node] = _margin(m, switch)
            if node == 0:
                m.sides[switch] = _side(m, switch)
        if m.switch_count + m.guard_count and node and turned == inf and _has_turned(m):
            turned = 0.25 * node * reach
    return turned


@inlined
def _quartic(m: OdeMachine, sampled: int) -> Quartic:
    """Coefficients in s = 4x."""
    y, at = m.samples, 5 * sampled
    a, b, c, d = y[at + 1] - y[at], y[at + 2] - y[at + 1], y[at + 3] - y[at + 2], y[at + 4] - y[at + 3]
    second, third, fourth = b - a, (c - b) - (b - a), (d - a) - 3.0 * (c - b)
    return (
        y[at],
        a - second / 2.0 + third / 3.0 - fourth / 4.0,
        (second - third) / 2.0 + 11.0 * fourth / 24.0,
        third / 6.0 - fourth / 4.0,
        fourth / 24.0,
    )


@inlined
def _is_monotone(m: OdeMachine, sampled: int) -> bool:
    """A quick test that most steps pass: the first difference outweighs all that the others can add."""
    y, at = m.samples, 5 * sampled
    a, b, c, d = y[at + 1] - y[at], y[at + 2] - y[at + 1], y[at + 3] - y[at + 2], y[at + 4] - y[at + 3]
    second, third, fourth = b - a, (c - b) - (b - a), (d - a) - 3.0 * (c - b)
    return abs(a) >= 3.5 * abs(second) + 4.5 * abs(third) + 2.5 * abs(fourth)


@inlined
def _height(q: Quartic, s: float) -> float:
    return q[0] + s * (q[1] + s * (q[2] + s * (q[3] + s * q[4])))


@inlined
def _crossing(q: Quartic, level: float, low: float, high: float, rising: bool) -> float:
    for _ in range(44):
        middle = 0.5 * (low + high)
        low, high = (low, middle) if (_height(q, middle) >= level) == rising else (middle, high)
    return high if rising else low


@inlined
def _turning_point(q: Quartic, quarter: int) -> float:
    """Where the quartic turns within a quarter, or -1."""
    slope = (q[1], 2.0 * q[2], 3.0 * q[3], 4.0 * q[4], 0.0)
    rising = _height(slope, quarter + 1.0) >= 0.0
    if (_height(slope, float(quarter)) >= 0.0) == rising:
        return -1.0
    return _crossing(slope, 0.0, float(quarter), quarter + 1.0, rising)


@routine
def _brief_turn(m: OdeMachine, turned: float, end: float) -> float:
    """Look where a margin turns back, in case it crosses and returns between two samples."""
    for switch in range(m.switch_count + m.guard_count):
        if _is_monotone(m, m.watch_count + switch):
            continue
        q = _quartic(m, m.watch_count + switch)
        at_zero = switch >= m.switch_count or _compares(decoded(m, m.switches[switch])[0])
        for quarter in range(4):
            s = _turning_point(q, quarter)
            if 0.0 < 0.25 * s < turned and not (at_zero and _height(q, s) * q[0] > 0.0):
                _glance(m, 0.25 * s, end)
                turned = 0.25 * s if _has_turned(m) else turned
    return turned


@inlined
def _see(m: OdeMachine, watch: int, since: float, s: float, value: float, quarter_span: float) -> None:
    """Follow a watch from one point to the next, between which it is monotone."""
    watched, at = m.watched, 4 * watch
    if value - PLATEAU * abs(value) > watched[at + PEAK]:
        watched[at + PEAK], watched[at + PEAK_TIME] = value, m.now + s * quarter_span
    if (value >= 1.0) != (watched[at + END] == inf):
        time = m.now + _crossing(_quartic(m, watch), 1.0, since, s, value >= 1.0) * quarter_span
        watched[at + END] = inf if value >= 1.0 else time
        if value >= 1.0:
            watched[at + ARRIVAL] = min(watched[at + ARRIVAL], time)


@routine
def _watch_closely(m: OdeMachine, watch: int, reach: float, end: float) -> None:
    q, quarter_span = _quartic(m, watch), 0.25 * reach * (end - m.now)
    for quarter in range(4):
        since, s = float(quarter), _turning_point(q, quarter)
        if s >= 0.0:
            value = _height(q, s)
            if m.watch_count <= _MOST_VERIFIED:  # the quartic overshoots at a corner
                _glance(m, 0.25 * s * reach, end)
                value = m.values[m.watch_rows[watch]]
            _see(m, watch, since, s, value, quarter_span)
            since = s
        _see(m, watch, since, quarter + 1.0, m.samples[5 * watch + quarter + 1], quarter_span)


@inlined
def _watch(m: OdeMachine, reach: float, end: float) -> None:
    for watch in range(m.watch_count):
        first, last = m.samples[5 * watch], m.samples[5 * watch + 4]
        is_present = m.watched[4 * watch + END] == inf
        crosses = (first >= 1.0) != is_present or (last >= 1.0) != is_present
        is_new_fall = last < first and first - PLATEAU * abs(first) > m.watched[4 * watch + PEAK]
        if crosses or is_new_fall or not _is_monotone(m, watch):
            _watch_closely(m, watch, reach, end)
        elif last - PLATEAU * abs(last) > m.watched[4 * watch + PEAK]:
            m.watched[4 * watch + PEAK] = last
            m.watched[4 * watch + PEAK_TIME] = m.now + reach * (end - m.now)


@routine
def _add_increments(m: OdeMachine, since: float, x: float) -> None:
    """Count the change between two points of the step towards the next output."""
    a, b, c, d = _node_weights(x)
    a0, b0, c0, d0 = _node_weights(since)
    weights, first = (a - a0, b - b0, c - c0, d - d0), m.next_output[0] * m.counted_count
    for j in range(m.counted_count):
        m.increments[first + j] += _change(m, weights, m.counted[j])


@inlined
def _write_outputs(m: OdeMachine, before: float, reach: float, end: float) -> None:
    since = 0.0
    while m.times[m.next_output[0]] < before:
        time = m.times[m.next_output[0]]
        x = (time - m.now) / (end - m.now)
        if m.counted_count:
            _add_increments(m, since, x)
        since = x
        _visit(m, x, end)
        record(m, 0, next_float(time, 1))
    if m.counted_count:
        _add_increments(m, since, reach)
    while m.clock_count and m.check_times[m.next_check] < before:
        interpolate(m, (m.check_times[m.next_check] - m.now) / (end - m.now), m.cells)
        for cell in range(m.cells):
            m.check_states[m.next_check * m.cells + cell] = m.trial[cell]
        m.next_check += 1


@inlined
def _meet_equalities(m: OdeMachine) -> None:
    """A count or total that has just passed a value that it is tested to equal is given that value."""
    for switch in range(m.switch_count):
        operation, _, a, b, _ = decoded(m, m.switches[switch])
        if operation == op.EQUAL and _side(m, switch) * m.sides[switch] < 0.0:
            for k in range(m.solved_count):
                row = m.solved_rows[k]
                if ((row == a) | (row == b)) and abs(m.values[a] - m.values[b]) <= 1e-9 * (
                    1.0 + abs(m.values[a])
                ):
                    m.solution[k] = m.values[a + b - row]
                    break


@inlined
def _is_clocked(m: OdeMachine, cell: int) -> bool:
    low, high = 0, m.clock_count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if m.clock_rows[middle] < cell else (low, middle)
    return low < m.clock_count and m.clock_rows[low] == cell


@folded
def settle(m: OdeMachine) -> int:
    """Tighten tolerances, clear rounding below 0, and mark the dry cells. Tells whether any mark changed."""
    changed, seen = 0, _SEEN_SHARE if 0.0 < m.first_population[0] <= _MOST_SHARES else _SEEN
    for cell in range(m.cells):
        if m.floors[cell] == UNSEEN_FLOOR and m.solution[cell] > (seen if m.now > m.begin else 0.0):
            m.floors[cell] = _INFECTED_FLOOR if m.is_infected[cell] or m.infected_row < 0 else _FLOOR
        if m.solution[cell] < 0.0 and not _is_clocked(m, cell):  # which must stay the sum of its blocks
            m.solution[cell] = 0.0
    for guard in range(m.guard_count):
        cell = m.guard_cells[guard]
        m.solution[cell] = max(m.solution[cell], 0.0)
        changed |= m.dry[cell] != (m.solution[cell] == 0.0)
        m.dry[cell] = m.solution[cell] == 0.0
    return changed


@inlined
def _pass(m: OdeMachine, low: float, high: float, reached: float, end: float) -> None:
    """Note all that comes before `reached`. If a switch turns there, it does so between the two x."""
    _watch(m, low, end)
    _write_outputs(m, reached, high, end)
    if m.clock_count:
        _visit(m, low, end)
        note_arguments(m)


@routine
def _locate(m: OdeMachine, turned: float, end: float) -> int:
    """Find where a switch first turns, which it has by x = `turned`, and move there."""
    low, high = 0.25 * floor(4.0 * turned - 1e-9), turned
    for _ in range(_BISECTIONS):
        middle = 0.5 * (max(low, 0.0) + high)
        _glance(m, middle, end)
        low, high = (low, middle) if _has_turned(m) else (middle, high)
    low, reached = max(low, 0.0), _time_at(m, high, end)
    decimal = rint(reached * 1e9) / 1e9  # a crossing at 10 belongs to the output at 10
    reached = decimal if abs(decimal - reached) <= 1e-14 * reached and m.now < decimal <= end else reached
    _sample(m, low, end)
    _pass(m, low, high, reached, end)
    interpolate(m, high, size_of(m))
    copy(m, m.solution, m.trial, 0, size_of(m))
    evaluate(m, reached)
    _meet_equalities(m)
    m.now = reached
    return CUT


@folded
def trace(m: OdeMachine, end: float) -> int:
    """Follow the step in `nodes`, from `now` to `end` or to where something switches, and move there."""
    if m.clock_count and wakes_a_cohort(m):
        return WOKEN
    for channel in range(m.rated_count):
        m.rate_slack[channel] = max(m.rate_slack[channel], 1e-7 * m.flows[channel])
    turned = _sample(m, 1.0, end)
    if m.switch_count + m.guard_count:
        turned = _brief_turn(m, turned, end)
        if turned < inf:
            return _locate(m, turned, end)
    _pass(m, 1.0, 1.0, end, end)
    for k in range(0, size_of(m), lanes_of(m)):
        at = cursor(m, k)
        store(m.solution, 0, at, load(m.nodes, 0, at) + load(m.nodes, 4 * m.stride, at))
    m.now = end
    return WHOLE
