"""Tau selection: how far to leap, and over which channels (after Cao, Gillespie and Petzold 2006).

Channels that change a scarce count are *critical*, and run exactly. For every other count x, with drift mu,
outflow o and variance v in a unit of time, and e = TOLERANCE, the leap is at most

    min(e x / |mu|, e x / o, (2 e x)^2 / v).

It is rounded down to a power of two, then halved until waits, timed rates and `thresholds` allow it.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.gillespie.next_reaction import is_racing
from stochepi.engines.hybrid.cohorts import expect_cohorts, next_sharp_end
from stochepi.engines.hybrid.scratch import (
    CELL_FIELDS,
    DRIFT,
    EXPOSURE,
    LEAD,
    NOISE,
    OUTFLOW,
    OUTGROWN,
    RATE,
    RATE_FIELDS,
    SCARCE,
    SINCE,
    STEPPED,
    expected_firings,
    work,
)
from stochepi.engines.hybrid.state import HybridMachine
from stochepi.engines.hybrid.thresholds import READ, thresholds_allow
from stochepi.kernels import status
from stochepi.kernels.evaluation import execute
from stochepi.kernels.intervals import WINDOW, range_of
from stochepi.kernels.jumps import bound_window
from stochepi.kernels.random.laws import is_fixed, mean_and_spread
from stochepi.kernels.simd.elementary import next_float
from stochepi.kernels.simd.lanes import bits_of, floor, from_bits, rint
from stochepi.kernels.status import LARGEST_COUNT, fail
from stochepi.kernels.waits.waiting import wait_arguments
from stochepi.kernels.watches import triggered
from stochepi.program import operations as op

TOLERANCE = 0.125  # the share by which a leap may change or drain a plentiful count
RATE_TOLERANCE = 3 * TOLERANCE  # a rate is often a product of counts
_FINE_TOLERANCE = 0.01  # for what does not average out over a leap
_PROBE = 0.3819660112501051  # a share of a leap with which no period keeps step
_FEW_LATECOMERS = 2.0


@inlined
def evaluate(m: HybridMachine) -> None:
    execute(m, m.of_state_first, m.outputs_first, 0)


@inlined
def _fewest(m: HybridMachine, channel: int) -> float:
    """The smallest count that a channel changes."""
    fewest = inf
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        fewest = min(fewest, m.values[m.change_rows[change]])
    return fewest


@inlined
def _longest_by_counts(m: HybridMachine) -> tuple[float, float]:
    """Mark the channels to leap over. Gives the longest leap that the counts allow, and the exact steps
    that it would save in a unit of time."""
    values, cells, leapt, exact = m.values, m.cell_work, 0.0, 0.0
    for k in range(CELL_FIELDS * m.shifted_count):
        cells[k] = 0.0
    for channel in range(m.rated_count):
        rate, plentiful = values[m.rate_rows[channel]], True
        for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
            cell, amount = m.change_rows[change], m.change_amounts[change]
            plentiful &= values[cell] >= SCARCE * max(-amount, 1.0)
            cells[work(cell, DRIFT)] += rate * amount
            cells[work(cell, OUTFLOW)] += rate * max(-amount, 0.0)
            cells[work(cell, NOISE)] += rate * amount * amount
        m.leaping[channel], m.leap_rates[RATE_FIELDS * channel + RATE] = plentiful, rate
        leapt, exact = (leapt + rate, exact) if plentiful else (leapt, exact + rate)
    longest = m.log_room / exact
    for cell in range(m.cells):
        if values[cell] > LARGEST_COUNT:
            fail(m, 0, status.TOO_MANY, cell, values[cell])
        cells[work(cell, OUTGROWN)] = inf if values[cell] >= SCARCE else 2.0 * SCARCE
        cells[work(cell, STEPPED)] = values[cell] < SCARCE
        if values[cell] >= SCARCE:
            room = TOLERANCE * values[cell]
            speed = max(abs(cells[work(cell, DRIFT)]), cells[work(cell, OUTFLOW)])
            longest = min(longest, room / speed, 4.0 * room * room / cells[work(cell, NOISE)])
    for channel in range(m.rated_count if m.shifted_count > m.cells else 0):
        if m.leaping[channel] and m.levels[m.cells + channel] & READ:
            room = TOLERANCE * max(values[m.cells + channel], SCARCE)
            longest = min(longest, room / abs(values[m.rate_rows[channel]]))
    return longest, m.inner_cost * leapt if is_racing(m) else leapt - (m.inner_cost - 1.0) * exact


@routine
def cohort_scale(m: HybridMachine) -> float:
    """A time over which no wait that plentiful people are in, or may enter, changes much."""
    shortest = inf
    for clock in range(m.clock_count):
        if m.cohort_people[clock] or m.values[m.clock_rows[clock]] >= SCARCE:
            for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
                law, (a, b) = m.wait_laws[wait], wait_arguments(m, 0, wait)
                mean, sd = (a, inf) if is_fixed(law, a, b) else mean_and_spread(law, a, b)
                scale = min(TOLERANCE * mean, max(sd, 0.25 * TOLERANCE * mean))
                shortest = min(shortest, scale) if scale > 0.0 else shortest
    return shortest


@inlined
def _leapt_exits(m: HybridMachine, cell: int, length: float) -> float:
    people = 0.0
    for effect in range(m.effect_starts[cell], m.effect_starts[cell + 1]):
        channel = m.effect_channels[effect]
        if channel < m.rated_count and m.leaping[channel]:
            people += expected_firings(m, channel, length) * max(-m.effect_amounts[effect], 0.0)
    return people


@routine
def _cohorts_allow(m: HybridMachine, end: float) -> int:
    """Put the waits that are expected to end in `fired`, and mark the clocks to leap over. One that feeds a
    scarce count gives up its people singly; if they are too many for that, or leapt rates compete for them,
    few may take that branch."""
    allowed = True
    for clock in range(m.clock_count):
        expect_cohorts(m, 0, clock, end)
        first, stop = m.branch_starts[m.wait_starts[clock]], m.branch_starts[m.wait_starts[clock + 1]]
        due, to_scarce = 0.0, 0.0
        for branch in range(first, stop):
            channel = m.branch_channels[branch]
            due += m.fired[channel]
            to_scarce += m.fired[channel] if _fewest(m, channel) < SCARCE else 0.0
        competing = _leapt_exits(m, m.clock_rows[clock], end - m.values[m.time_row])
        singly = to_scarce > 0.0 and due <= 0.5 * m.log_room and competing <= max(0.05 * due, _FINE_TOLERANCE)
        allowed &= singly or not to_scarce > _FEW_LATECOMERS
        for branch in range(first, stop):
            m.leaping[m.branch_channels[branch]] = not singly
    return allowed


@inlined
def _is_gentle(low: float, high: float, length: float, fewest: float) -> bool:
    """Whether a rate varies little enough to be held still. The fate of a few people may be settled early in
    a leap, so that for them its errors do not cancel."""
    change = high - low
    if change <= _FINE_TOLERANCE * high < inf or change * length <= _FINE_TOLERANCE:
        return True
    if change * length <= _FINE_TOLERANCE * fewest * fewest:
        return change <= RATE_TOLERANCE * high or change * length <= 0.1
    return fewest >= 0.2 * SCARCE and change <= RATE_TOLERANCE * high < inf


@inlined
def _sample_rates(m: HybridMachine, time: float, field: int) -> None:
    m.values[m.time_row] = time
    execute(m, m.of_time_first, m.outputs_first, 0)
    for channel in range(m.rated_count):
        m.leap_rates[RATE_FIELDS * channel + field] = m.values[m.rate_rows[channel]]


@routine
def _rates_follow_time(m: HybridMachine, time: float, end: float) -> int:
    """Whether time alone takes every rate gently along a straight line. Empty cells are given one person,
    because the rates that they would switch on must be followed too."""
    values, length, smooth = m.values, end - time, True
    for cell in range(m.cells):
        m.saved[cell], values[cell] = values[cell], max(values[cell], 1.0)
    execute(m, m.of_state_first, m.of_time_first, 0)
    bound_window(m, 0, time, end)
    _sample_rates(m, time, SINCE)  # both fields are idle between leaps
    _sample_rates(m, max(time, next_float(end, -1)), EXPOSURE)
    values[m.time_row] = time + _PROBE * length
    execute(m, m.of_time_first, m.outputs_first, 0)
    for channel in range(m.rated_count):
        if m.levels[m.rate_rows[channel]] & op.TIME:
            low, high = range_of(m, m.rate_rows[channel], 0, WINDOW, op.TIME)
            first, last = (
                m.leap_rates[RATE_FIELDS * channel + SINCE],
                m.leap_rates[RATE_FIELDS * channel + EXPOSURE],
            )
            bend = abs(values[m.rate_rows[channel]] - first - _PROBE * (last - first))
            unseen = high - low - 2.0 * abs(last - first)
            smooth &= _is_gentle(low, high, length, _fewest(m, channel))
            smooth &= max(bend, unseen) <= _FINE_TOLERANCE * max(high, 1.0 / length)
    for cell in range(m.cells):
        values[cell] = m.saved[cell]
    values[m.time_row] = time
    evaluate(m)
    return smooth


@routine
def _totals_follow_time(m: HybridMachine, time: float, end: float) -> int:
    smooth = True
    bound_window(m, 0, time, end)
    for total in range(m.total_count):
        low, high = range_of(m, m.integrand_rows[total], 0, WINDOW, op.TIME)
        size = max(-low, high, 1e-3 * abs(m.values[m.total_rows[total]]) / (end - time))
        smooth &= high - low <= 0.25 * TOLERANCE * size
    return smooth


@routine
def _looks_smooth(m: HybridMachine, time: float, end: float) -> int:
    """Whether, on the way to where the drift leads, no rate changes much and no trigger turns."""
    values, length = m.values, end - time
    for row in range(m.time_row):
        m.saved[row] = values[row]
    for channel in range(m.channel_count):
        firings = expected_firings(m, channel, length)
        values[m.cells + channel] += firings * m.leaping[channel]
        for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
            cell = m.change_rows[change]
            values[cell] += 0.0 if m.cell_work[work(cell, STEPPED)] else firings * m.change_amounts[change]
    values[m.time_row] = max(time, next_float(end, -1))
    evaluate(m)
    smooth = not triggered(m, 0)
    for channel in range(m.rated_count):
        m.leap_rates[RATE_FIELDS * channel + EXPOSURE] = values[m.rate_rows[channel]]
    for row in range(m.time_row):
        values[row] = m.saved[row]
    values[m.time_row] = time
    evaluate(m)
    for channel in range(m.rated_count):
        now, then = m.leap_rates[RATE_FIELDS * channel + RATE], m.leap_rates[RATE_FIELDS * channel + EXPOSURE]
        smooth &= then >= 0.0 and _is_gentle(min(now, then), max(now, then), length, _fewest(m, channel))
    return smooth


@inlined
def _can_reach(m: HybridMachine, time: float, end: float) -> bool:
    return (
        end > next_float(time, 4)
        and (not m.clock_count or _cohorts_allow(m, end) != 0)
        and (not m.timed_totals or _totals_follow_time(m, time, end) != 0)
        and (not m.timed_rates or _rates_follow_time(m, time, end) != 0)
        and (not m.following_count or thresholds_allow(m, time, end) != 0)
        and _looks_smooth(m, time, end) != 0
    )


@inlined
def _find_leads(m: HybridMachine, length: float) -> None:
    for channel in range(m.channel_count):
        firings = 0.25 * expected_firings(m, channel, length) * m.leaping[channel]
        for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
            m.cell_work[work(m.change_rows[change], LEAD)] += firings * m.change_amounts[change]
        if m.shifted_count > m.cells:
            m.cell_work[work(m.cells + channel, LEAD)] = firings
    for row in range(m.shifted_count):
        m.cell_work[work(row, LEAD)] = rint(m.cell_work[work(row, LEAD)])


@routine
def plan_leap(m: HybridMachine) -> float:
    """The end of the next leap, or 0 where exact steps are the better buy."""
    time = m.values[m.time_row]
    longest, saving = _longest_by_counts(m)
    stop = m.next_stop[0]
    if m.clock_count:
        scale, stop = cohort_scale(m), min(stop, next_sharp_end(m, 0))
        longest = min(longest, scale)
        for clock in range(m.clock_count):
            saving += TOLERANCE * m.cohort_people[clock] / scale
    longest = min(longest, 2.0 * m.leap, max(1.0, time))
    length = from_bits(bits_of(longest) & (0x7FF << 52))
    while saving * length >= m.leap_cost and stop > time and not m.status:
        end = min((floor(time / length) + 1.0) * length, stop)
        if _can_reach(m, time, end):
            m.leap = length
            _find_leads(m, end - time)
            return end
        length *= 0.5
    return 0.0
