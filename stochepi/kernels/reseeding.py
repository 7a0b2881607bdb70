"""Whether an outbreak with no cases can come back.

Bounds on every count and parameter are widened by whatever can still happen, until they stop growing or
let in a case. The answer errs only towards "it can".
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.kernels.events.schedule import is_spent, next_instant
from stochepi.kernels.intervals import SEARCH, bound, range_of, set_range
from stochepi.kernels.machine import Machine, row_number
from stochepi.kernels.waits.clocks import heap_of
from stochepi.program import operations as op

_ALL = op.LIVE | op.STATE | op.TIME


@inlined
def _range(m: Machine, column: int, row: int) -> tuple[float, float]:
    return range_of(m, row, column, SEARCH, _ALL)


@inlined
def _widen(m: Machine, column: int, row: int, low: float, high: float) -> int:
    old_low, old_high = _range(m, column, row)
    if low >= old_low and high <= old_high:
        return 0
    set_range(
        m, row, column, SEARCH, -inf if low < old_low else old_low, inf if high > old_high else old_high
    )
    return 1


@inlined
def _may_fire(m: Machine, column: int, event: int, anywhere: bool) -> bool:
    if anywhere:
        return True
    pending = heap_of(m, column, m.clock_count)
    for k in range(m.lists[pending + 1]):
        if m.arena[m.lists[pending] + 2 * k + 1] == event:
            return True
    if m.trigger_rows[event] < 0:
        return next_instant(m, column, event, m.values[m.time_row + column], 0) < inf
    low, high = _range(m, column, m.trigger_rows[event])
    stays_true = low > 0.0 and m.values[m.was_true_rows[event] + column] > 0.0
    return high > 0.0 and not stays_true and not is_spent(m, column, event)


@routine
def _allow_channel(m: Machine, column: int, channel: int) -> int:
    widened = _widen(m, column, (m.cells + channel) * m.width, inf, inf)
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        if m.change_amounts[change] > 0.0:
            widened += _widen(m, column, m.change_rows[change], 0.0, inf)
    return widened


@inlined
def _allow_event(m: Machine, column: int, event: int) -> int:
    bound(m, m.event_code[4 * event + 2], m.event_code[4 * event + 3], column, SEARCH, _ALL)
    widened = 0
    for action in range(m.action_starts[event], m.action_starts[event + 1]):
        origin, target = m.action_origin_rows[action], m.action_target_rows[action]
        low, high = _range(m, column, m.action_amount_rows[action])
        if m.action_kinds[action] == op.SET:
            widened += _widen(m, column, target, 0.0 if target < m.cells * m.width else low, high)
        elif target >= 0 and high > 0.0 and (origin < 0 or _range(m, column, origin)[1] > 0.0):
            widened += _widen(m, column, target, 0.0, inf)
    return widened


@inlined
def _begin(m: Machine, column: int, anywhere: bool) -> None:
    for k in range(m.kept_count):
        row = m.kept_rows[k]
        value = m.values[row + column]
        if row < m.cells * m.width:
            most = 0.0 if m.is_infected[row_number(m, row)] else inf if anywhere else value
            set_range(m, row, column, SEARCH, 0.0, most)
        elif anywhere:
            set_range(m, row, column, SEARCH, 0.0 if row <= m.time_row else -inf, inf)
        else:
            set_range(m, row, column, SEARCH, value, inf if row == m.time_row else value)
    for total in range(m.total_count):
        for row in (m.total_rows[total], m.slope_rows[total], m.since_rows[total]):
            set_range(m, row, column, SEARCH, -inf, inf)
    for k in range(m.open_count):
        set_range(m, m.open_rows[k], column, SEARCH, 0.0, m.open_limits[k])


@routine
def can_reseed(m: Machine, column: int, anywhere: int) -> int:
    """From the column's state or, if `anywhere`, from any state with no cases."""
    _begin(m, column, anywhere != 0)
    widened = 1
    while widened:
        bound(m, m.static_first, m.outputs_first, column, SEARCH, _ALL)
        widened = 0
        for channel in range(m.rated_count):
            if _range(m, column, m.rate_rows[channel])[1] > 0.0:
                widened += _allow_channel(m, column, channel)
        for clock in range(m.clock_count):
            first, stop = m.branch_starts[m.wait_starts[clock]], m.branch_starts[m.wait_starts[clock + 1]]
            for branch in range(first, stop if _range(m, column, m.clock_rows[clock])[1] > 0.0 else first):
                if _range(m, column, m.branch_chance_rows[branch])[1] > 0.0:
                    widened += _allow_channel(m, column, m.branch_channels[branch])
        for event in range(m.event_count):
            if _may_fire(m, column, event, anywhere != 0):
                widened += _allow_event(m, column, event)
        for cell in range(m.cells):
            if m.is_infected[cell] and _range(m, column, cell * m.width)[1] > 0.0:
                return 1
    return 0
