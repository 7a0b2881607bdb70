"""All that one firing does, as a list of steps that `writing` has worked out beforehand.

Channels whose steps are alike form a *family*, with one script. An operand is `base + stride * channel`, or
else stands in a list of the channel's own. So emitted code has a straight run of arithmetic for each family,
and a model of many groups reads little besides its state.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined
from stochepi.compiler.translation.walking import cases
from stochepi.engines.gillespie.bands import BOUNDED, holds, keep_band, move_band
from stochepi.engines.gillespie.dependency_graph import current, fire_unscripted, follow_woken, wake
from stochepi.engines.gillespie.rate_tree import offer_rate
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels import status
from stochepi.kernels.evaluation import value_of
from stochepi.kernels.intervals import WINDOW, Range, arithmetic_range, bound, set_range
from stochepi.kernels.status import fail
from stochepi.kernels.waits.waiting import carry_clocks
from stochepi.kernels.watches import tally_value, watch_value

# A step is an action and four operands. The action's bits above these hold an operation, and then which of
# its operands are known by their bounds.
(
    ACCEPT,
    THIN,
    CARRY,
    SHIFT,
    COMPUTE,
    BOUND,
    BOUND_INSTRUCTION,
    BAND,
    LOOSE_BAND,
    RATE,
    WATCH,
    TALLY,
    TRIGGER,
) = range(13)
OPERATION_SHIFT, BOUNDED_SHIFT = 4, 12
OPERANDS = 4

_ALWAYS_CHECKED = 1 / 64  # of a ceiling: bounds pass over a NaN, which only a value can show


@inlined
def _operand(m: GillespieMachine, place: int, channel: int) -> int:
    listed = m.operand_places[place]
    if listed >= 0:
        return m.listed_operands[m.listed_starts[channel] + listed]
    return m.operand_bases[place] + (m.operand_strides[place] * channel if m.operand_strides[place] else 0)


@inlined
def _bounds(m: GillespieMachine, row: int, is_bounded: int) -> Range:
    if is_bounded:
        return m.values[row + WINDOW * m.plane], m.values[row + (WINDOW + 1) * m.plane]
    return m.values[row], m.values[row]


@inlined
def _stands(m: GillespieMachine, channel: int, row: int, depth: float) -> bool:
    """Thinning: a candidate stands if it fell below the true rate, which the lower bound often shows."""
    low, high = _bounds(m, row, 1)
    stands = _ALWAYS_CHECKED * high < depth < low
    if not stands and depth < high:
        rate = current(m, row)
        if not 0.0 <= rate < inf:
            fail(m, 0, status.BAD_RATE, channel, rate)
            return False
        stands = depth < rate
        m.rejections, m.rejections_left[0] = m.rejections + 1 - stands, m.rejections_left[0] - 1.0 + stands
    m.acceptances += stands
    return stands


@inlined
def _update(m: GillespieMachine, step: int, row: int, a: int, b: int, c: int) -> None:
    action, operation, bounded = step & 15, (step >> OPERATION_SHIFT) & 255, step >> BOUNDED_SHIFT
    if action == SHIFT:
        m.values[row] += a
    elif action == COMPUTE:
        m.values[row] = value_of(m, operation, a, b, c, 0)
    elif action == RATE:
        offer_rate(m, a, row)
    elif action == WATCH:
        watch_value(m, a, 0, m.now, m.values[row])
    elif action == BOUND:
        x, y, z = _bounds(m, a, bounded & 1), _bounds(m, b, bounded & 2), _bounds(m, c, bounded & 4)
        low, high = arithmetic_range(operation, x, y, z)
        set_range(m, row, 0, WINDOW, low, high)
    elif action == BAND:
        if not holds(m, a, _bounds(m, row, 0)):
            move_band(m, a, m.values[row], m.values[row])
            wake(m, row)
    elif action == CARRY:
        carry_clocks(m, 0, a, m.now)
    elif action == BOUND_INSTRUCTION:
        bound(m, a, a + 1, 0, WINDOW, BOUNDED)
    elif action == LOOSE_BAND:
        if keep_band(m, a, row):
            wake(m, row)
    elif action == TALLY:
        tally_value(m, a, 0, m.now, m.values[row])
    else:
        m.alerted |= m.values[row] != m.values[a]


@inlined
def _follow_script(m: GillespieMachine, family: int, channel: int, depth: float) -> None:
    for k in range(m.script_starts[family], m.script_starts[family + 1]):
        step, at = m.script_steps[k], OPERANDS * k
        row, a = _operand(m, at, channel), _operand(m, at + 1, channel)
        if step > THIN:
            _update(m, step, row, a, _operand(m, at + 2, channel), _operand(m, at + 3, channel))
        elif not (_stands(m, channel, row, depth) if step == THIN else depth < m.values[row]):
            return
    if m.picks_in_batches:
        m.batch_fired += 1


@inlined
def fire(m: GillespieMachine, channel: int, depth: float) -> None:
    """Apply one firing at `now`, unless it is rejected. Sets `alerted` if `resume` is needed."""
    if not m.family_count:
        _fire_without_script(m, channel, depth)
        return
    for family in cases(
        channel if m.family_count == m.channel_count else m.families[channel], m.family_count
    ):
        _follow_script(m, family, channel, depth)
    if m.hub_count and (m.queue_head < m.queue_tail or m.sink_count):
        follow_woken(m)


@hot
def _fire_without_script(m: GillespieMachine, channel: int, depth: float) -> None:
    if channel < m.rated_count:
        row = m.rate_rows[channel]
        if not (depth < m.values[row] if row == m.ceiling_rows[channel] else _stands(m, channel, row, depth)):
            return
    m.batch_fired += 1
    fire_unscripted(m, channel)
