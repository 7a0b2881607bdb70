"""Opening and closing the cohorts that carry fixed waits.

Each of the `lines` is a compartment, a winner and the row of its duration, and has one cohort open. An *echo*
is a time at which an earlier jump comes out of a fixed wait, with the number of times still to follow it.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.waits.blocks import OUTGROWN, close_gaps, drop, is_open, new_block
from stochepi.engines.ode.waits.transport import (
    ATOM,
    BEGIN,
    BLOCK_SIZE,
    COHORT,
    COHORT_MOMENTS,
    END,
    IDLE,
    KIND,
    LATEST,
    LONGEST,
    MEMBERS,
    NOBODY,
    OFFSET,
    OPEN,
    RANGE_SIZE,
    SOURCE,
    WAS_BUSY,
    field_of,
    interval_of,
)
from stochepi.kernels import status
from stochepi.kernels.simd.elementary import snapped
from stochepi.kernels.simd.lanes import sqrt
from stochepi.kernels.status import fail
from stochepi.program import operations as op

_ECHOES = 3  # times that a jump is followed through fixed waits, which each make it smoother or leave it be
_STEPS_PER_COHORT = 32
_MOST_COHORTS = 1024  # in one wait's duration, at the coarsest resolution


@inlined
def _varies(m: OdeMachine, row: int) -> bool:
    return m.levels[row] & (op.STATE | op.TIME) != 0


@routine
def _take_echoes(m: OdeMachine) -> int:
    """Those of this instant. Earlier ones are forgotten."""
    count, due = 0, 0
    for k in range(m.echo_count):
        time, echoes = m.echoes[2 * k], m.echoes[2 * k + 1]
        if time == m.now:
            due = max(due, int(echoes))
        elif time > m.now:
            m.echoes[2 * count], m.echoes[2 * count + 1] = time, echoes
            count += 1
    m.echo_count = count
    return due


@routine
def _expect_echoes(m: OdeMachine, time: float, echoes: int) -> None:
    if echoes <= 0:
        return
    if m.echo_count == m.block_room:
        fail(m, 0, status.NO_ROOM, OUTGROWN, 0.0)
        return
    m.echoes[2 * m.echo_count], m.echoes[2 * m.echo_count + 1] = time, echoes
    m.echo_count += 1


@routine
def _open(m: OdeMachine, line: int, echoes: int) -> None:
    clock, winner, wait = m.lines[3 * line], m.lines[3 * line + 1], m.lines[3 * line + 2]
    row, ranges = m.wait_argument_rows[2 * wait], m.argument_ranges
    shared = RANGE_SIZE * m.wait_of_row[row]
    duration = span = m.values[row] if 0.0 < m.values[row] < inf else 0.0
    if _varies(m, row):
        # A duration that shrinks to 0 would never let time pass. Those overdue leave a little late.
        longest = ranges[shared + LONGEST] = max(ranges[shared + LONGEST], duration)
        span = max(duration, longest / 64.0 if longest else m.until / 1000.0)
    width = min(max(_STEPS_PER_COHORT * m.step, min(span, m.until) / _MOST_COHORTS), span)
    is_busy = (echoes > 0 or ranges[shared + WAS_BUSY] != 0.0) and span > 0.0
    end = snapped(m.now + max(width * m.coarseness, 1e-12 * m.now)) if is_busy else inf
    begin = snapped(m.now + duration)
    new_block(m, OPEN if is_busy else IDLE, clock, winner, COHORT_MOMENTS, row, begin, end)
    ranges[RANGE_SIZE * wait + LATEST] = duration
    _expect_echoes(m, begin, echoes - 1)


@inlined
def _summed(m: OdeMachine, block: int, moment: int) -> float:
    total = 0.0
    for member in range(field_of(m, block, MEMBERS)):
        total += m.solution[field_of(m, block, OFFSET) + COHORT_MOMENTS * member + moment]
    return total


@routine
def _level(m: OdeMachine, block: int) -> None:
    for member in range(field_of(m, block, MEMBERS)):
        for moment in range(1, COHORT_MOMENTS):
            m.solution[field_of(m, block, OFFSET) + COHORT_MOMENTS * member + moment] = 0.0


@inlined
def _to_legendre(m: OdeMachine, block: int, length: float) -> None:
    """From plain moments about the first deadline. The length is negative if the deadlines ran backwards."""
    y, sign = m.solution, 1.0 if length > 0.0 else -1.0
    for member in range(field_of(m, block, MEMBERS)):
        at = field_of(m, block, OFFSET) + COHORT_MOMENTS * member
        a, b, c = y[at + 1] / length, y[at + 2] / (length * length), y[at + 3] / (length * length * length)
        y[at + 1] = sign * (2.0 * a - y[at])
        y[at + 2] = y[at] - 6.0 * a + 6.0 * b
        y[at + 3] = sign * (12.0 * a - y[at] - 30.0 * b + 20.0 * c)


@routine
def _seal(m: OdeMachine, block: int, duration: float) -> None:
    blocks, at = m.blocks, BLOCK_SIZE * block
    first, last, mass = blocks[at + BEGIN], snapped(m.now + duration), _summed(m, block, 0)
    mean, length = _summed(m, block, 1) / mass, last - first
    variance = _summed(m, block, 2) / mass - mean * mean
    if _varies(m, field_of(m, block, SOURCE)) and variance > length * length / 4.0:
        half = sqrt(3.0 * variance)  # the deadlines turned back, so the two ends do not span them
        first, last = first + mean - half, first + mean + half
        _level(m, block)
    elif abs(length) > 1e-10 * last:
        _to_legendre(m, block, length)
    first, last = min(first, last), max(first, last)
    if last - first <= 1e-10 * last:
        _level(m, block)
        blocks[at + KIND], blocks[at + BEGIN], blocks[at + END] = ATOM, first, first
    else:
        overdue = max(m.now - first, 0.0)
        blocks[at + KIND], blocks[at + BEGIN], blocks[at + END] = COHORT, max(first, m.now), last + overdue


@inlined
def _was_entered(m: OdeMachine, block: int) -> bool:
    for member in range(field_of(m, block, MEMBERS) if field_of(m, block, KIND) == OPEN else 0):
        if abs(m.solution[field_of(m, block, OFFSET) + COHORT_MOMENTS * member]) > NOBODY:
            return True
    return False


@routine
def close_cohorts(m: OdeMachine, echoes: int) -> None:
    for line in range(m.line_count):
        m.argument_ranges[RANGE_SIZE * m.lines[3 * line + 2] + WAS_BUSY] = 0.0
    for block in range(m.block_count):
        if _was_entered(m, block):
            shared = RANGE_SIZE * m.wait_of_row[field_of(m, block, SOURCE)]
            _seal(m, block, m.argument_ranges[shared + LATEST])
            m.argument_ranges[shared + WAS_BUSY] = 1.0
            _expect_echoes(m, interval_of(m, block)[1], echoes - 1)
        elif is_open(m, block):
            drop(m, block)
    close_gaps(m)


@routine
def renew_cohorts(m: OdeMachine, is_sharp: int) -> None:
    """Close the cohorts if it is time, or if the inflow may jump now, and open the next."""
    echoes = max(_take_echoes(m), _ECHOES if is_sharp else 0)
    is_due = echoes > 0
    for block in range(m.block_count):
        is_due |= is_open(m, block) and interval_of(m, block)[1] <= m.now
    if m.line_count and is_due:
        close_cohorts(m, echoes)
        for line in range(m.line_count):
            _open(m, line, echoes)
