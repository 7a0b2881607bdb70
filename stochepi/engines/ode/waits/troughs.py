"""Following compartments far below their peaks, in a model with waiting times.

Such a model has absolute tolerances. And a compartment with a wait is the sum of all that entered less all
that left, so it keeps the rounding error of its peak. An outbreak would grow back from these errors, so in a
trough the tolerances follow the count, and the count is taken from the blocks.

`trough_depth` is the least share of its peak from which a count has grown back, or at which it was lost.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.ode.crossings import UNSEEN_FLOOR
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.waits.transport import (
    COHORT,
    COLUMNS,
    DENSITY_MOMENTS,
    FIRST,
    KIND,
    MEMBERS,
    field_of,
    interval_of,
    line_of,
)
from stochepi.kernels import status
from stochepi.kernels.status import fail

# Of each cell. A peak counts once it is above _LEAST_PEAK; _PEOPLE is the count with no terms cancelling.
_PEAK, _LEAST_PEAK, _USUAL_FLOOR, _FOLLOWED, _DEPTH, _IS_DEEP, _PEOPLE, TROUGH_SIZE = range(8)

_DEEP = 1e-4  # of a compartment's peak
_REAL = 1e6  # absolute tolerances; a lower peak may be nothing but error
_TOLERANCE, _LEAST = 1e-8, 1e-100
_LOST, _BACK = 1e-96, 1e-9  # fewer people are all error; so many are a new outbreak
_DRIFT = 100.0  # the factor by which a count in a trough may change before its tolerance must follow
_REBOUND = 10.0


@routine
def start_troughs(m: OdeMachine) -> None:
    work = m.troughs
    for cell in range(m.cells):
        at, floor = TROUGH_SIZE * cell, m.floors[cell] if m.floors[cell] > UNSEEN_FLOOR else 0.0
        work[at + _PEAK], work[at + _FOLLOWED], work[at + _DEPTH] = 0.0, 0.0, 1.0
        work[at + _USUAL_FLOOR] = floor
        # What is there at the start is real however faint: a run may resume in a trough.
        least = 0.0 if m.solution[cell] > 0.0 else _REAL * floor
        work[at + _LEAST_PEAK] = least if floor else inf  # the others have relative tolerances as it is
    m.trough_depth, m.is_lost = 1.0, 0


@inlined
def _see(m: OdeMachine, cell: int, count: float) -> bool:
    """Tells whether the count is deep in a trough."""
    work, at = m.troughs, TROUGH_SIZE * cell
    peak = work[at + _PEAK] = max(work[at + _PEAK], count)
    return peak > work[at + _LEAST_PEAK] and count < max(_DEEP * peak, _REAL * work[at + _USUAL_FLOOR])


@routine
def has_drifted(m: OdeMachine) -> int:
    """Whether a count has left its tolerance behind."""
    drifted = False
    for cell in range(m.cells):
        count, followed = abs(m.solution[cell]), m.troughs[TROUGH_SIZE * cell + _FOLLOWED]
        if _see(m, cell, count) or followed > 0.0:
            drifted |= count + _LEAST > _DRIFT * followed or followed > _DRIFT * (count + _LEAST)
    return int(drifted)


@inlined
def _unpaid(left: float, moment: int) -> float:
    """The people in the last share of a cohort's interval, for each unit of a Legendre moment."""
    x, both = 1.0 - 2.0 * left, left * (1.0 - left)
    if moment < 2:
        return 3.0 * both if moment else left
    return 5.0 * both * x if moment == 2 else 1.75 * both * (5.0 * x * x - 1.0)


@routine
def _recount(m: OdeMachine) -> None:
    """Take the deep counts of those who wait from the blocks."""
    for clock in range(m.clock_count):
        cell = m.clock_rows[clock]
        if m.troughs[TROUGH_SIZE * cell + _IS_DEEP]:
            m.solution[cell] = m.troughs[TROUGH_SIZE * cell + _PEOPLE] = 0.0
    for block in range(m.block_count):
        first, columns = field_of(m, block, FIRST), field_of(m, block, COLUMNS)
        begin, end = interval_of(m, block)
        is_paying = field_of(m, block, KIND) == COHORT and begin < m.now
        for clock in range(first, first + field_of(m, block, MEMBERS)):
            cell, column = m.clock_rows[clock], 0
            while column < columns and m.troughs[TROUGH_SIZE * cell + _IS_DEEP]:
                weight = _unpaid((end - m.now) / (end - begin), column) if is_paying else 1.0
                people = weight * m.solution[line_of(m, block, clock) + column]
                m.solution[cell] += people
                m.troughs[TROUGH_SIZE * cell + _PEOPLE] += abs(people)
                column += 1 if is_paying else DENSITY_MOMENTS


@inlined
def _floor_of(m: OdeMachine, cell: int) -> float:
    people = m.troughs[TROUGH_SIZE * cell + _PEOPLE]
    return _TOLERANCE * people + _LEAST if m.troughs[TROUGH_SIZE * cell + _IS_DEEP] and people > 0.0 else inf


@routine
def _tighten(m: OdeMachine) -> None:
    for cell in range(m.cells):
        m.floors[cell] = min(m.floors[cell], _floor_of(m, cell))
    for block in range(m.block_count):
        first = field_of(m, block, FIRST)
        for clock in range(first, first + field_of(m, block, MEMBERS)):
            share, at = _floor_of(m, m.clock_rows[clock]) / m.block_floor, line_of(m, block, clock)
            for column in range(field_of(m, block, COLUMNS) if share < 1.0 else 0):
                m.floors[at + column] *= share


@inlined
def _note_depth(m: OdeMachine, cell: int) -> None:
    work, at = m.troughs, TROUGH_SIZE * cell
    if work[at + _PEAK] > work[at + _LEAST_PEAK] and abs(m.solution[cell]) > _LOST:
        share = m.solution[cell] / (work[at + _PEAK] + _LEAST)
        depth = work[at + _DEPTH] = min(work[at + _DEPTH], share)
        if share > _REBOUND * depth:  # as any negative count is
            m.trough_depth = min(m.trough_depth, depth)


@routine
def follow_troughs(m: OdeMachine) -> None:
    """Call this whenever the blocks have been given their usual tolerance, `block_floor`."""
    work, is_needed, cases = m.troughs, False, 0.0
    for cell in range(m.cells):
        at, is_deep = TROUGH_SIZE * cell, _see(m, cell, m.solution[cell])
        m.floors[cell] = work[at + _USUAL_FLOOR] if work[at + _USUAL_FLOOR] else m.floors[cell]
        work[at + _IS_DEEP], work[at + _PEOPLE] = 1.0 if is_deep else 0.0, abs(m.solution[cell])
        is_needed |= is_deep or work[at + _FOLLOWED] != 0.0
    if not is_needed:
        return
    _recount(m)
    _tighten(m)
    for cell in range(m.cells):
        at = TROUGH_SIZE * cell
        work[at + _FOLLOWED] = abs(m.solution[cell]) + _LEAST if work[at + _IS_DEEP] else 0.0
        if m.is_infected[cell] or m.infected_row < 0:
            _note_depth(m, cell)
            cases += work[at + _PEOPLE]
    if 0.0 < cases < _LOST:
        m.is_lost = 1
    if m.is_lost and cases > _BACK and not m.may_reseed:
        fail(m, 0, status.LOST_IN_TROUGH, 0, 0.0)
