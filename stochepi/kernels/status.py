"""Why a kernel stopped. It leaves the failing column as it was, and Python words the error."""

from stochepi.compiler.routines import inlined
from stochepi.kernels.machine import Machine

(
    RUNNING,
    CANCELLED,
    NO_ROOM,  # in the arena
    BAD_RATE,  # the item is a channel
    UNBOUNDED_RATE,
    BAD_START,  # a row
    BAD_TOTAL,  # a row
    TOO_MANY,  # a row
    BAD_TRIGGER,  # an event
    BAD_TIMING,  # an event
    ENDLESS_EVENTS,  # an event
    BAD_ACTION,  # an action
    BAD_WAIT,  # a wait
    BAD_CHANCES,  # a wait
    RUNAWAY,
    STALLED,
    EXPLODED,  # a row
    STEP_TOO_LONG,  # a row
    TOO_ROUGH,
    WAITS_NEED_ADAPTIVE,  # a wait
    WAITS_UNRESOLVED,  # a wait
    LOST_IN_TROUGH,
    BAD_TRAIT,  # one of `People.places`
    BAD_DEGREE,  # the same
    BAD_CONTACT,  # the same
    BAD_TRACING,  # the same
    BAD_HEADCOUNT,  # a stratum
    BAD_TERM,  # a channel
) = range(28)

LARGEST_COUNT = 2.0**53  # floats hold every whole number up to here


@inlined
def fail(m: Machine, column: int, status: int, item: int, value: float) -> None:
    if m.status == RUNNING:
        m.status, m.failed_column, m.failed_item, m.failed_value = status, column, item, value
