"""The steps of the direct method that real columns and predicted ones share."""

from stochepi.compiler.routines import inlined
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels.evaluation import execute_at
from stochepi.kernels.intervals import bound_at
from stochepi.kernels.simd.lanes import Cursor, Values, filled, lesser, load, where

MOST_MASKED = 40  # counts, beyond which an event changes its own few, not all of them under masks


@inlined
def weigh(m: GillespieMachine, at: Cursor, columns: int) -> None:
    """Bring the rates, or their ceilings, and the triggers and watches up to date with the state."""
    execute_at(m, m.of_state_first, m.of_time_first, at, columns)
    if m.timed_sinks:
        execute_at(m, m.of_both_first, m.outputs_first, at, columns)
    if m.timed_rates:
        bound_at(m, m.of_both_first, m.outputs_first, at, columns)


@inlined
def choice(m: GillespieMachine, at: Cursor, target: Values) -> tuple[Values, Values, Values]:
    """The channel on whose rate the target falls, which is past the last if thinning rejects it. Also the
    rates' total, and the least of them and 0."""
    total = least = filled(at, 0.0)
    chosen = filled(target, 0.0)
    for channel in range(m.rated_count):
        rate = load(m.values, m.rate_rows[channel], at)
        total, least = total + rate if channel else rate, lesser(least, rate)
        chosen = where(total <= target, chosen + 1.0, chosen)
    return chosen, total, least


@inlined
def changed(m: GillespieMachine, cell: int, count: Values, chosen: Values) -> Values:
    for effect in range(m.effect_starts[cell], m.effect_starts[cell + 1]):
        count = where(chosen == float(m.effect_channels[effect]), count + m.effect_amounts[effect], count)
    return count
