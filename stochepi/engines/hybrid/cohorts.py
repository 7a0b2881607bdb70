"""What the cohorts of waiting people are about to do, for planning a leap."""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.hybrid.state import HybridMachine
from stochepi.kernels.random.laws import cumulative_hazard, is_fixed
from stochepi.kernels.simd.elementary import chance_within, snapped
from stochepi.kernels.waits.clocks import ARGUMENTS, CHECKED, COUNT, ENTERED, SPREAD, cohorts_of
from stochepi.kernels.waits.waiting import earliest_fixed


@inlined
def _chance_due(m: HybridMachine, clock: int, cohort: int, k: int, end: float) -> float:
    """That one of a cohort's waits ends by `end`, were it the only one. A sharp end does not count."""
    law, entered, spread = (
        m.wait_laws[m.wait_starts[clock] + k],
        m.arena[cohort + ENTERED],
        m.arena[cohort + SPREAD],
    )
    a, b = m.arena[cohort + ARGUMENTS + 2 * k], m.arena[cohort + ARGUMENTS + 2 * k + 1]
    checked, age = m.arena[cohort + CHECKED] - entered, end - entered
    if not is_fixed(law, a, b):
        return chance_within(
            max(cumulative_hazard(m, law, a, b, age) - cumulative_hazard(m, law, a, b, checked), 0.0)
        )
    begin = max(checked, a - 0.5 * spread)
    return min((age - begin) / max(a + 0.5 * spread - begin, 0.0), 1.0) if spread and age > begin else 0.0


@routine
def expect_cohorts(m: HybridMachine, column: int, clock: int, end: float) -> None:
    """Put in `fired` about how many people of a clock's cohorts will take each branch by `end`."""
    cohorts, size = cohorts_of(m, column, clock), m.record_size
    for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
        people = 0.0
        for cohort in range(m.lists[cohorts], m.lists[cohorts] + m.lists[cohorts + 1] * size, size):
            people += m.arena[cohort + COUNT] * _chance_due(
                m, clock, cohort, wait - m.wait_starts[clock], end
            )
        for branch in range(m.branch_starts[wait], m.branch_starts[wait + 1]):
            chance = m.values[m.branch_chance_rows[branch] + column]
            m.fired[m.branch_channels[branch] * m.width + column] = people * chance if chance > 0.0 else 0.0


@routine
def next_sharp_end(m: HybridMachine, column: int) -> float:
    """When the fixed wait of some cohort that entered at one instant next ends."""
    soonest, size = inf, m.record_size
    for clock in range(m.clock_count):
        cohorts = cohorts_of(m, column, clock)
        for cohort in range(m.lists[cohorts], m.lists[cohorts] + m.lists[cohorts + 1] * size, size):
            if not m.arena[cohort + SPREAD]:
                soonest = min(
                    soonest, snapped(m.arena[cohort + ENTERED] + earliest_fixed(m, clock, cohort)[0])
                )
    return soonest
