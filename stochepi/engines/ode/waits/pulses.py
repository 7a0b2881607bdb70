"""People who start a bounded wait at one instant.

Their density jumps at the wait's ends, which transport would blur. So they are cut into cohorts, whose first
and last deadlines are exact, and each of which is paid out as a cubic.
"""

from math import exp, inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.waits.blocks import block_for
from stochepi.engines.ode.waits.transport import (
    ATOM,
    COHORT,
    COHORT_MOMENTS,
    DURATION,
    MESH,
    MESH_CELLS,
    NOBODY,
    PROFILED_A,
    RANGE_SIZE,
    WORK_SIZE,
    add_to_profiles,
    line_of,
    next_corner,
    race_hazard,
)
from stochepi.kernels.random.laws import is_bounded
from stochepi.kernels.simd.elementary import snapped

_FIRST_PIECE = 2.0**-8  # of the first cell, where a density may be infinite
_NARROWEST = 5e-5  # of its age: a narrower cohort is an atom


@inlined
def has_bounded_wait(m: OdeMachine, clock: int) -> bool:
    found = False
    for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
        found |= is_bounded(m.wait_laws[wait])
    return found


@routine
def _add_cohorts(m: OdeMachine, clock: int, begin: float, end: float, people: float) -> None:
    """Of those who leave between two ages. The profiles serve as scratch."""
    first, stop = m.wait_starts[clock], m.wait_starts[clock + 1]
    for k in range((stop - first) * COHORT_MOMENTS):
        m.profiles[m.profile_starts[first + k // COHORT_MOMENTS] + k % COHORT_MOMENTS] = 0.0
    add_to_profiles(m, clock, 0, begin, end - begin, begin, end, people)
    kind, columns, earliest, latest = COHORT, COHORT_MOMENTS, snapped(m.now + begin), snapped(m.now + end)
    if end - begin < _NARROWEST * end or earliest == latest:
        kind, columns, earliest = ATOM, 1, latest
    for wait in range(first, stop):
        if m.profiles[m.profile_starts[wait]] > NOBODY:
            block = block_for(m, kind, clock, wait - first, columns, 0, earliest, latest)
            for moment in range(columns if block >= 0 else 0):
                m.solution[line_of(m, block, clock) + moment] += m.profiles[m.profile_starts[wait] + moment]


@routine
def spread_over_cohorts(m: OdeMachine, clock: int, people: float) -> None:
    """Those whose race a random wait wins, for the `given` arguments, which have just been profiled."""
    work = WORK_SIZE * clock
    edge = int(m.clock_work[work + MESH]) + 1
    last, shortest = edge + int(m.clock_work[work + MESH_CELLS]), _FIRST_PIECE * m.edges[edge]
    begin, waiting, duration, m.is_given = 0.0, 1.0, m.clock_work[work + DURATION], 1
    while waiting > NOBODY and begin < duration and not m.status:
        while edge < last and m.edges[edge] <= begin:
            edge += 1
        end = min(next_corner(m, clock, begin), m.edges[edge] if edge < last else inf)
        end = min(min(end, duration), max(2.0 * begin, shortest))
        later = exp(-race_hazard(m, clock, -1, end))
        if later < waiting:
            _add_cohorts(m, clock, begin, end, people * (waiting - later))
        begin, waiting = end, min(later, waiting)
    m.is_given, m.argument_ranges[RANGE_SIZE * m.wait_starts[clock] + PROFILED_A] = 0, -1.0
