"""What an exact run adds to the life of a replicate."""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels import status
from stochepi.kernels.replicates import start
from stochepi.kernels.status import fail


@inlined
def events_so_far(m: GillespieMachine, column: int) -> float:
    events = 0.0
    for channel in range(m.channel_count):
        events += m.values[(m.cells + channel) * m.width + column]
    return events


@routine
def check_runaway(m: GillespieMachine, column: int) -> None:
    """Give up on an exact run that has had far more events than people, and is speeding up out of reach or
    is hopelessly slow."""
    earlier_events, earlier = m.last_check[column], m.last_check[m.width + column]
    events, time = events_so_far(m, column), m.values[m.time_row + column]
    m.last_check[column], m.last_check[m.width + column] = events, time
    if events > max(1e6, 100.0 * m.first_population[column]) and earlier_events:
        rate = (events - earlier_events) / (time - earlier)
        to_come = rate * (m.until - time) if rate < inf else inf
        if (
            (to_come > 1e11 and rate * time > 4.0 * events)
            or (to_come > 1e16 and not m.stop_at)
            or rate == inf
        ):
            fail(m, column, status.RUNAWAY, 0, rate)


@inlined
def start_exact(m: GillespieMachine, column: int) -> int:
    m.window_end[column], m.window_span[column], m.last_check[column] = inf, 0.5, 0.0
    m.widest_band = -1.0
    return start(m, column)
