"""What the hybrid method notes of each count, channel and watch while it plans and takes a leap."""

from stochepi.compiler.routines import inlined
from stochepi.engines.hybrid.state import HybridMachine

SCARCE = 50.0  # a count below this changes by exact steps only

# The fields of `leap_rates`, for a channel: its rate, since when, and its integral up to then. A stage ends
# early if the rate leaves its limits.
RATE, SINCE, EXPOSURE, LOWEST_RATE, HIGHEST_RATE, RATE_FIELDS = range(6)
# Of `watch_work`: a watch's value and its gains at the stage's start, and how high it is exact.
BEFORE, GAINED, EXACT_BELOW, WATCH_FIELDS = range(4)
# Of `cell_work`. LEAD is the expected change in a quarter of the leap, and AHEAD how far a stage
# has shifted the count. A stage ends early if it grows to OUTGROWN. Only exact steps change a STEPPED count.
DRIFT, OUTFLOW, NOISE, LEAD, AHEAD, OUTGROWN, STEPPED, CELL_FIELDS = range(8)


@inlined
def work(row: int, field: int) -> int:
    return CELL_FIELDS * row + field


@inlined
def expected_firings(m: HybridMachine, channel: int, length: float) -> float:
    return (
        length * m.leap_rates[RATE_FIELDS * channel + RATE] if channel < m.rated_count else m.fired[channel]
    )
