"""What the hybrid method notes of each count while it plans and takes a leap."""

from stochepi.kernels.compiling import inlined
from stochepi.kernels.machine import Machine
from stochepi.kernels.sparse import RATE, RATE_FIELDS

# The fields of `cell_work`. LEAD is the expected change in a quarter of the leap, and AHEAD how far a stage
# has shifted the count. A stage ends early if it grows to OUTGROWN. Only exact steps change a STEPPED count.
DRIFT, OUTFLOW, NOISE, LEAD, AHEAD, OUTGROWN, STEPPED, CELL_FIELDS = range(8)


@inlined
def work(row: int, field: int) -> int:
    return CELL_FIELDS * row + field


@inlined
def expected_firings(m: Machine, channel: int, length: float) -> float:
    return (
        length * m.leap_rates[RATE_FIELDS * channel + RATE] if channel < m.rated_count else m.fired[channel]
    )
