"""Waiting times as a transport equation, in the manner of McKendrick (1926), but over the time left to wait.

With u(t, s) the density of those who will leave in s more, inflow i, the wait's density f and hazard h of
leaving by a rate,

    du/dt - du/ds = i(t) f(s) - h(t) u,    and the wait's own outflow is u(t, 0).

The solution ends in *blocks*, each a matrix with a line for every clock of one compartment, for those whose
race is won by one wait. Rates pick people uniformly, so they act on all columns alike.

- A *density* holds random waits: u, in Legendre moments on each cell of a mesh (upwind discontinuous
  Galerkin; Reed and Hill 1973). Entrants are spread over it by their law's *profile*, the moments of f.
- A *cohort* holds fixed waits: those who entered in one interval, spread over their deadlines, and paid out
  as these pass. While it is open it collects the plain moments of its entrants' deadlines. Those who start a
  bounded wait at one instant are cohorts too (see `pulses`).
- An *atom* holds people who share one deadline.
"""

import math
from math import inf, pi

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.ode.state import OdeMachine
from stochepi.kernels import status
from stochepi.kernels.machine import Floats
from stochepi.kernels.random.laws import (
    cumulative_hazard,
    is_bounded,
    is_fixed,
    is_possible_wait,
    log_beta_front,
)
from stochepi.kernels.simd.lanes import LANES, fma, load, store, stretch
from stochepi.program import operations as op

DENSITY, CLOSED_DENSITY, OPEN, IDLE, COHORT, ATOM = range(6)  # closed: no more entrants; idle: none so far
# A block. A density's SOURCE is where its mesh starts in `edges`; an open cohort's, the row of its duration.
KIND, OFFSET, COLUMNS, FIRST, MEMBERS, WINNER, SOURCE, BEGIN, END, BLOCK_SIZE = range(10)
# A clock's work. SHARE of the entrants stay for a fixed DURATION, and then leave by the wait of this RANK.
ENTRY, LOSS, PASSED, SHARE, DURATION, RANK, MESH, MESH_CELLS, WORK_SIZE = range(9)
# Of a wait's arguments: the extremes met so far, the latest duration, and those that its profile is for.
# Of a fixed wait: the longest duration so far, and whether its last cohort had entrants.
LEAST_A, MOST_A, LEAST_B, MOST_B, LATEST, PROFILED_A, PROFILED_B, LONGEST, WAS_BUSY, RANGE_SIZE = range(10)

DENSITY_MOMENTS, COHORT_MOMENTS, QUADRATURE_NODES = 6, 4, 8
_MOMENTS = tuple(range(DENSITY_MOMENTS))  # a loop over a tuple is unrolled
NOBODY = 1e-100
_HALVINGS = 16  # of the first cell, where a density may be infinite
_CHANCE_TOLERANCE = 1e-9
_NEVER_THEN = -1e3  # the logarithm of a density outside its law's ends


@inlined
def _arguments(m: OdeMachine, wait: int) -> tuple[float, float]:
    if m.is_given:
        return m.given[2 * wait], m.given[2 * wait + 1]
    return m.values[m.wait_argument_rows[2 * wait]], m.values[m.wait_argument_rows[2 * wait + 1]]


@inlined
def _log_density(law: int, a: float, b: float, age: float) -> float:
    if law == op.EXPONENTIAL:
        return -age / a - math.log(a)
    if law == op.BETA:
        return log_beta_front(a, b, age) - math.log(age * (1.0 - age)) if age < 1.0 else _NEVER_THEN
    if is_bounded(law):
        return (
            -math.log(b - a if law == op.UNIFORM else age * math.log(b / a)) if a < age < b else _NEVER_THEN
        )
    if law == op.GAMMA:
        return b * math.log(age * b / a) - age * b / a - math.lgamma(b) - math.log(age)
    if law == op.WEIBULL:
        power = b * (math.log(age / a) + math.lgamma(1.0 + 1.0 / b))
        return math.log(b / age) + power - math.exp(power)
    variance = math.log1p((b / a) ** 2)
    square = (math.log(age / a) + 0.5 * variance) ** 2 / variance
    return -0.5 * (square + math.log(2 * pi * variance)) - math.log(age)


@routine
def race_hazard(m: OdeMachine, clock: int, leaving_out: int, age: float) -> float:
    total = 0.0
    for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
        a, b = _arguments(m, wait)
        if wait != leaving_out and not is_fixed(m.wait_laws[wait], a, b):
            total += cumulative_hazard(m, m.wait_laws[wait], a, b, age)
    return total


@routine
def add_to_profiles(
    m: OdeMachine, clock: int, cell: int, left: float, width: float, begin: float, end: float, mass: float
) -> None:
    """Share out the `mass` that leaves between two ages by the densities, keeping its sum exact."""
    first, stop = m.wait_starts[clock], m.wait_starts[clock + 1]
    total, weights = 0.0, 2 * QUADRATURE_NODES  # scratch, after the nodes and their weights
    for k in range((stop - first) * QUADRATURE_NODES):
        wait, node = first + k // QUADRATURE_NODES, k % QUADRATURE_NODES
        a, b = _arguments(m, wait)
        age, weight = begin + (end - begin) * m.quadrature[node], 0.0
        if not is_fixed(m.wait_laws[wait], a, b):
            density = math.exp(_log_density(m.wait_laws[wait], a, b, age) - race_hazard(m, clock, wait, age))
            weight = (density + 1e-300) * m.quadrature[QUADRATURE_NODES + node]
        m.quadrature[weights + k], total = weight, total + weight
    for k in range((stop - first) * QUADRATURE_NODES):
        at = m.profile_starts[first + k // QUADRATURE_NODES] + DENSITY_MOMENTS * cell
        x = 2.0 * (begin + (end - begin) * m.quadrature[k % QUADRATURE_NODES] - left) / width - 1.0
        term, earlier = mass * (m.quadrature[weights + k] / total), 0.0
        for j in range(DENSITY_MOMENTS):
            m.profiles[at + j] += term
            term, earlier = ((2 * j + 1) * x * term - j * earlier) / (j + 1), term


@routine
def next_corner(m: OdeMachine, clock: int, age: float) -> float:
    """Where a density next jumps. A beta's may be infinite at 1, which is approached by halves."""
    corner = inf
    for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
        a, b = _arguments(m, wait)
        if m.wait_laws[wait] == op.BETA:
            a, b = 0.5 * (1.0 + age) if age < 1.0 - 2.0**-_HALVINGS else 1.0, 1.0
        if is_bounded(m.wait_laws[wait]) and age < b:
            corner = min(corner, a if age < a else b)
    return corner


@inlined
def _spread(m: OdeMachine, clock: int, duration: float) -> float:
    """Fill in the profiles, and give the share that outlasts the random waits for this duration."""
    mesh, cells = (
        int(m.clock_work[WORK_SIZE * clock + MESH]),
        int(m.clock_work[WORK_SIZE * clock + MESH_CELLS]),
    )
    for k in range(m.profile_starts[m.wait_starts[clock]], m.profile_starts[m.wait_starts[clock + 1]]):
        m.profiles[k] = 0.0
    share = math.exp(-race_hazard(m, clock, -1, duration)) if duration < inf else 0.0
    begin, waiting = 0.0, 1.0
    for piece in range(-_HALVINGS, cells if cells else -_HALVINGS):
        cell = max(piece, 0)
        left, right = m.edges[mesh + cell], m.edges[mesh + cell + 1]
        end, is_left = min(right * 2.0 ** min(piece, 0), duration), True
        while is_left:
            stop = min(end, next_corner(m, clock, begin))
            is_left = stop < end
            later = math.exp(-race_hazard(m, clock, -1, stop)) if piece < cells - 1 or is_left else share
            if later < waiting:
                add_to_profiles(m, clock, cell, left, right - left, begin, stop, waiting - later)
            begin, waiting = stop, min(later, waiting)
    return share


@routine
def profile(m: OdeMachine, clock: int) -> int:
    """Work out where a clock's entrants go, for the arguments as they are. Gives a status."""
    changed, duration, rank = False, inf, 0
    for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
        a, b = _arguments(m, wait)
        if not is_possible_wait(m.wait_laws[wait], a, b):
            m.failed_item, m.failed_value = wait, a
            return status.BAD_WAIT
        if is_fixed(m.wait_laws[wait], a, b) and a < duration:
            duration, rank = a, wait - m.wait_starts[clock]
    for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
        a, b = _arguments(m, wait)
        at = RANGE_SIZE * wait
        changed |= a != m.argument_ranges[at + PROFILED_A] or b != m.argument_ranges[at + PROFILED_B]
        m.argument_ranges[at + PROFILED_A], m.argument_ranges[at + PROFILED_B] = a, b
    if changed:
        work, at = m.clock_work, WORK_SIZE * clock
        work[at + SHARE], work[at + DURATION], work[at + RANK] = _spread(m, clock, duration), duration, rank
    return status.RUNNING


@routine
def note_arguments_of(m: OdeMachine, clock: int) -> None:
    ranges = m.argument_ranges
    for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
        a, b = _arguments(m, wait)
        at = RANGE_SIZE * wait
        if is_possible_wait(m.wait_laws[wait], a, b) and not is_fixed(m.wait_laws[wait], a, b):
            ranges[at + LEAST_A], ranges[at + MOST_A] = (
                min(ranges[at + LEAST_A], a),
                max(ranges[at + MOST_A], a),
            )
            ranges[at + LEAST_B], ranges[at + MOST_B] = (
                min(ranges[at + LEAST_B], b),
                max(ranges[at + MOST_B], b),
            )


@routine
def note_arguments(m: OdeMachine) -> None:
    for clock in range(m.clock_count):
        note_arguments_of(m, clock)
    for wait in range(m.wait_starts[m.clock_count]):
        m.argument_ranges[RANGE_SIZE * wait + LATEST] = _arguments(m, wait)[0]


@inlined
def field_of(m: OdeMachine, block: int, field: int) -> int:
    return int(m.blocks[BLOCK_SIZE * block + field])


@inlined
def line_of(m: OdeMachine, block: int, clock: int) -> int:
    """Where a clock's numbers in a block start."""
    return field_of(m, block, OFFSET) + (clock - field_of(m, block, FIRST)) * field_of(m, block, COLUMNS)


@inlined
def interval_of(m: OdeMachine, block: int) -> tuple[float, float]:
    return m.blocks[BLOCK_SIZE * block + BEGIN], m.blocks[BLOCK_SIZE * block + END]


@inlined
def _at_left(m: OdeMachine, at: int) -> float:
    """The density at the near edge of a density's cell, times its width."""
    density = 0.0
    for j in _MOMENTS:
        density = fma((-1.0 if j & 1 else 1.0) * (2 * j + 1), m.trial[at + j], density)
    return density


@inlined
def _paid(m: OdeMachine, block: int, at: int, time: float) -> float:
    kind, y = field_of(m, block, KIND), m.trial
    if kind <= CLOSED_DENSITY:
        return _at_left(m, at) * (1.0 / m.edges[field_of(m, block, SOURCE) + 1])
    begin, end = interval_of(m, block)
    x = 2.0 * (time - begin) / (end - begin) - 1.0
    density = (
        y[at] + 3.0 * x * y[at + 1] + (7.5 * x * x - 2.5) * y[at + 2] + x * (17.5 * x * x - 10.5) * y[at + 3]
    )
    return density / (end - begin)


@routine
def end_waits(m: OdeMachine, wait: int, people: float) -> int:
    """Add to the flows of a wait's branches. Gives a status."""
    total, least = 0.0, 0.0
    for branch in range(m.branch_starts[wait], m.branch_starts[wait + 1]):
        chance = m.values[m.branch_chance_rows[branch]]
        total, least = total + chance, min(least, chance)
        m.flows[m.branch_channels[branch]] += people * chance
    if abs(total - 1.0) <= _CHANCE_TOLERANCE and least >= -_CHANCE_TOLERANCE:
        return status.RUNNING
    m.failed_item, m.failed_value = wait, total
    return status.BAD_CHANCES


@routine
def pay_out(m: OdeMachine, time: float) -> int:
    """The flows of the waits that are ending. Gives a status."""
    for channel in range(m.rated_count, m.channel_count):
        m.flows[channel] = 0.0
    for block in range(m.block_count):
        kind, first, winner = field_of(m, block, KIND), field_of(m, block, FIRST), field_of(m, block, WINNER)
        if kind <= CLOSED_DENSITY or (kind == COHORT and m.blocks[BLOCK_SIZE * block + BEGIN] <= m.now):
            for member in range(field_of(m, block, MEMBERS)):
                wait = m.wait_starts[first + member] + winner
                people = _paid(m, block, line_of(m, block, first + member), time)
                if people and wait < m.wait_starts[first + member + 1] and end_waits(m, wait, people):
                    return status.BAD_CHANCES
    return status.RUNNING


@inlined
def _tally_traffic(m: OdeMachine) -> None:
    """Each clock's entrants, and the rate per person at which rates take people off it."""
    work = m.clock_work
    for clock in range(m.clock_count):
        work[WORK_SIZE * clock + ENTRY] = work[WORK_SIZE * clock + LOSS] = 0.0
    for carry in range(m.carry_starts[m.channel_count]):
        origin, target = m.carry_origins[carry], m.carry_targets[carry]
        people = m.flows[m.carry_channels[carry]] * m.carry_amounts[carry]
        if origin >= 0 and _holds_people(m, origin):
            work[WORK_SIZE * origin + LOSS] += people / m.trial[m.clock_rows[origin]]
            continue
        if origin >= 0:  # whoever passes through an empty source has just arrived
            work[WORK_SIZE * origin + ENTRY] -= people
        if target >= 0:
            work[WORK_SIZE * target + ENTRY] += people


@inlined
def _holds_people(m: OdeMachine, clock: int) -> bool:
    return m.trial[m.clock_rows[clock]] != 0.0


@routine
def admit(m: OdeMachine) -> int:
    """Find each clock's entrants, and pass on those whose wait is 0. Gives a status."""
    work = m.clock_work
    for clock in range(m.clock_count):
        work[WORK_SIZE * clock + PASSED] = 0.0
    for _ in range(1000):
        _tally_traffic(m)
        settled = True
        for clock in range(m.clock_count):
            at = WORK_SIZE * clock
            if not work[at + ENTRY]:
                continue
            if profile(m, clock):
                return status.BAD_WAIT
            people = work[at + ENTRY] - work[at + PASSED]
            if work[at + DURATION] == 0.0 and abs(people) > 1e-14 * abs(work[at + ENTRY]):
                settled, work[at + PASSED] = False, work[at + ENTRY]
                if end_waits(m, m.wait_starts[clock] + int(work[at + RANK]), people):
                    return status.BAD_CHANCES
        if settled:
            return status.RUNNING
    return status.TOO_ROUGH


@inlined
def _add_to_slopes(m: OdeMachine, to: int, factor: float, source: Floats, first: int, count: int) -> None:
    in_lanes = count - count % LANES
    for k in range(0, in_lanes, LANES):
        at = stretch(k)
        store(m.slopes, to, at, fma(factor, load(source, first, at), load(m.slopes, to, at)))
    for k in range(in_lanes, count):
        m.slopes[to + k] = fma(factor, source[first + k], m.slopes[to + k])


@inlined
def _run_density(m: OdeMachine, block: int, at: int, out: int) -> None:
    mesh, arriving = field_of(m, block, SOURCE), 0.0
    for cell in range(field_of(m, block, COLUMNS) // DENSITY_MOMENTS - 1, -1, -1):
        here, per_width = at + DENSITY_MOMENTS * cell, 1.0 / (m.edges[mesh + cell + 1] - m.edges[mesh + cell])
        leaving, inner, other = _at_left(m, here) * per_width, 0.0, 0.0
        for j in _MOMENTS:
            edges = arriving + leaving if j & 1 else arriving - leaving
            m.slopes[out + here + j] += fma(-2.0 * per_width, inner, edges)
            inner, other = fma(2.0 * j + 1.0, m.trial[here + j], other), inner
        arriving = leaving


@inlined
def _feed(m: OdeMachine, block: int, clock: int, at: int, time: float) -> None:
    kind, winner, work = field_of(m, block, KIND), field_of(m, block, WINNER), WORK_SIZE * clock
    wait, people = m.wait_starts[clock] + winner, m.clock_work[work + ENTRY]
    if not people or wait >= m.wait_starts[clock + 1]:
        return
    if kind == DENSITY:
        _add_to_slopes(m, at, people, m.profiles, m.profile_starts[wait], field_of(m, block, COLUMNS))
    elif OPEN <= kind <= IDLE and m.wait_argument_rows[2 * wait] == field_of(m, block, SOURCE):
        duration = m.clock_work[work + DURATION]
        if m.clock_work[work + RANK] == winner and 0.0 < duration < inf:
            term, lateness = (
                people * m.clock_work[work + SHARE],
                time + duration - m.blocks[BLOCK_SIZE * block + BEGIN],
            )
            for j in range(COHORT_MOMENTS if kind == OPEN else 1):
                m.slopes[at + j] += term
                term *= lateness


@routine
def derive_blocks(m: OdeMachine, time: float, out: int) -> None:
    """Write the blocks' slopes, from `out` on, once the flows and the entrants are known."""
    for k in range(m.solved_count, m.size):
        m.slopes[out + k] = 0.0
    for block in range(m.block_count):
        first, columns = field_of(m, block, FIRST), field_of(m, block, COLUMNS)
        for clock in range(first, first + field_of(m, block, MEMBERS)):
            at, loss = line_of(m, block, clock), m.clock_work[WORK_SIZE * clock + LOSS]
            _add_to_slopes(m, out + at, -loss, m.trial, at, columns if loss else 0)
            for move in range(m.move_starts[clock], m.move_starts[clock + 1] if loss else 0):
                carry = m.move_carries[move]
                rate = (
                    m.flows[m.carry_channels[carry]] * m.carry_amounts[carry] / m.trial[m.clock_rows[clock]]
                )
                _add_to_slopes(m, out + line_of(m, block, m.carry_targets[carry]), rate, m.trial, at, columns)
            if field_of(m, block, KIND) <= CLOSED_DENSITY:
                _run_density(m, block, at, out)
            _feed(m, block, clock, out + at, time)


@routine
def wakes_a_cohort(m: OdeMachine) -> int:
    """Whether anybody entered an idle cohort in the last step."""
    for block in range(m.block_count):
        for member in range(field_of(m, block, MEMBERS) if field_of(m, block, KIND) == IDLE else 0):
            at = field_of(m, block, OFFSET) + member * COHORT_MOMENTS
            if abs(m.nodes[4 * m.stride + at]) > NOBODY:
                return 1
    return 0
