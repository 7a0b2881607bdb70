"""Tau-leaping (Gillespie 2001) for plentiful counts, with exact steps for channels that change a scarce one.

A leap has two stages. In each, the plentiful counts stand still at their expected mid-stage values while the
exact channels run; the rates of the others are integrated along that path, and their firings drawn at the
end. The second stage expects the first one's chance deviation to come again, which makes the leap second
order in variance as well as in mean (the weak trapezoidal method of Anderson and Mattingly 2011, as Anderson
and Koyama 2012 carried it over to leaps).

Leaps do not end at output times, or results would depend on the grid. They end at multiples of a power of
two, as most output times do, and `dense_output` fills in the others.
"""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.gillespie.dependency_graph import follow_sink, propagate
from stochepi.engines.gillespie.next_reaction import (
    approach,
    count_step,
    draw_for_wait,
    is_racing,
    nearest_channel,
    reach,
)
from stochepi.engines.gillespie.rate_tree import chosen, node_sum, set_leaf, sum_tree, usable_rate
from stochepi.engines.gillespie.replicates import events_so_far
from stochepi.engines.gillespie.sparse_method import resume
from stochepi.engines.hybrid.cohorts import next_sharp_end
from stochepi.engines.hybrid.dense_output import excess, finish_inside, note_before, record_inside
from stochepi.engines.hybrid.paired_leaps import paired_poisson
from stochepi.engines.hybrid.peaks import is_exact, note_peaks_inside, note_watches
from stochepi.engines.hybrid.scratch import (
    AHEAD,
    EXPOSURE,
    HIGHEST_RATE,
    LEAD,
    LOWEST_RATE,
    OUTGROWN,
    RATE,
    RATE_FIELDS,
    SCARCE,
    SINCE,
    work,
)
from stochepi.engines.hybrid.state import HybridMachine
from stochepi.engines.hybrid.tau_selection import RATE_TOLERANCE, TOLERANCE, evaluate, plan_leap
from stochepi.engines.hybrid.thresholds import unforeseen_firings
from stochepi.kernels.random.discrete import poisson
from stochepi.kernels.random.streams import two_uniforms, uniform
from stochepi.kernels.replicates import apply_fired, finish, is_cancelled, record
from stochepi.kernels.simd.elementary import log, next_float
from stochepi.kernels.simd.lanes import floor
from stochepi.kernels.waits.clocks import most_urgent_clock, people_on, unpark
from stochepi.kernels.waits.waiting import (
    SINGLY,
    enter_clocks,
    expire_one,
    leave_clocks,
    release_due,
    step_clocks,
)
from stochepi.kernels.watches import follow_column, tally_one, triggered

_OPENING_ACCOUNT, _FULL_ACCOUNT = 1.5, 8.0  # in leaps


@inlined
def _shift_ahead(m: HybridMachine, time: float) -> None:
    """Go to the estimated state at a stage's middle, noting how far that moves each rate (as a share of
    its new value) and each integrand."""
    values = m.values
    for channel in range(m.rated_count):
        m.tilts[channel] = values[m.rate_rows[channel]]
    for total in range(m.total_count):
        m.tilts[m.channel_count + total] = values[m.integrand_rows[total]]
    for row in range(m.shifted_count):
        at, is_scarce = work(row, AHEAD), row < m.cells and values[row] < SCARCE
        m.cell_work[at] = 0.0 if is_scarce else max(m.cell_work[at], -floor(0.5 * values[row]))
        values[row] += m.cell_work[at]
    values[m.time_row] = time
    evaluate(m)
    for channel in range(m.rated_count):
        rate = values[m.rate_rows[channel]]
        m.tilts[channel] = max(1.0 - m.tilts[channel] / rate, -1.0) if 0.0 < rate < inf else 0.0
    for total in range(m.total_count):
        m.tilts[m.channel_count + total] = values[m.integrand_rows[total]] - m.tilts[m.channel_count + total]


@inlined
def _open_stage(m: HybridMachine, begin: float, end: float) -> None:
    values, rates = m.values, m.leap_rates
    for channel in range(m.rated_count):
        rate, at, most = values[m.rate_rows[channel]], RATE_FIELDS * channel, inf
        if not 0.0 <= rate < inf:  # of an estimated state; the true one is checked in its turn
            rate = 0.0
        for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
            if m.change_amounts[change] < 0.0:
                most = min(most, values[m.change_rows[change]] / -m.change_amounts[change])
        rates[at + RATE], rates[at + SINCE], rates[at + EXPOSURE] = rate, begin, 0.0
        # Leapt firings are spread over their stage, so it ends if scarce counts move their rate far.
        slack = max(RATE_TOLERANCE * rate, unforeseen_firings(m, channel) / (end - begin))
        rates[at + LOWEST_RATE] = rate - slack
        rates[at + HIGHEST_RATE] = min(rate + slack, 2.0 * TOLERANCE * most / (end - begin))
        m.rate_tree[m.first_leaf + channel] = 0.0 if m.leaping[channel] else rate
    sum_tree(m)
    for total in range(m.total_count):
        tally_one(m, total, 0, begin)
    m.now, m.log_length, m.alerted = begin, 0, 0
    for clock in range(m.clock_count):
        if not m.leaping[m.branch_channels[m.branch_starts[m.wait_starts[clock]]]]:
            release_due(m, 0, clock, end, SINGLY)


@inlined
def _has_room(m: HybridMachine, channel: int) -> bool:
    """Whether the true counts allow a firing. Also ends the stage once a scarce count has grown plentiful."""
    room = True
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        cell, amount = m.change_rows[change], m.change_amounts[change]
        after = m.values[cell] - m.cell_work[work(cell, AHEAD)] + amount
        room &= after >= 0.0
        m.alerted |= after >= m.cell_work[work(cell, OUTGROWN)]
    return room


@routine
def _fire(m: HybridMachine, channel: int) -> None:
    """An exact step inside a stage. Leapt rates are integrated, and estimated counts make no peak."""
    propagate(m, channel)
    for k in range(m.sink_count):
        sink, m.queued[m.sinks[k]] = m.sinks[k] - m.outputs_first, 0
        watch, rates, at = sink - m.rated_count, m.leap_rates, RATE_FIELDS * sink
        if watch < 0 and m.leaping[sink]:
            rates[at + EXPOSURE] += rates[at + RATE] * (m.now - rates[at + SINCE])
            rates[at + RATE], rates[at + SINCE] = usable_rate(m, m.rate_rows[sink]), m.now
            m.alerted |= not rates[at + LOWEST_RATE] <= rates[at + RATE] <= rates[at + HIGHEST_RATE]
        elif watch < 0:
            set_leaf(m, sink, usable_rate(m, m.rate_rows[sink]))
        elif watch >= m.watch_count or is_exact(m, watch):
            follow_sink(m, sink)


@routine
def _run_exact_channels(m: HybridMachine, begin: float, end: float) -> None:
    """Up to `end` or an alert; `now` tells which."""
    output = m.next_output[0]
    while not m.status and m.log_length < m.log_room:
        total, deadline = node_sum(m, 0), m.deadline_tree[1] if m.clock_count else inf
        if m.alerted and deadline > m.now:
            return
        races, nearest, v = is_racing(m), -1, 0.0
        if races:
            nearest, wait = nearest_channel(m)
        else:
            u, v = two_uniforms(m, 0)
            wait = -log(u) / abs(total) if total else inf
        candidate = m.now + wait
        time = max(m.now, min(candidate, deadline, end))
        if time > min(m.times[output], m.until):
            output = note_before(m, output, time, begin, end)
        if races:
            approach(m, wait if time == candidate else time - m.now)
        m.now = time
        if min(candidate, deadline) > end:
            return
        if deadline <= candidate:
            if races:
                draw_for_wait(m, most_urgent_clock(m))
            channel = expire_one(m, 0, most_urgent_clock(m))
        else:
            channel = reach(m, nearest)[0] if races else chosen(m, v * total)[0]
        if channel >= 0 and (_has_room(m, channel) or deadline <= candidate):
            m.log_channels[m.log_length], m.log_times[m.log_length] = channel, m.now
            m.log_length += 1
            _fire(m, channel)
        if races:
            count_step(m)


@inlined
def _draw_leaps(m: HybridMachine, elapsed: float, length: float) -> None:
    """Poisson firings, held to what each source has: a bound that the tolerance keeps out of reach.
    A stage that was cut short had its middle earlier than its rates supposed."""
    for cell in range(m.cells):
        m.saved[cell] = m.values[cell]
    for channel in range(m.channel_count):
        firings, tilt, at = 0.0, 0.0, RATE_FIELDS * channel
        if channel < m.rated_count and m.leaping[channel]:
            rates, first, stop = m.leap_rates, m.change_starts[channel], m.change_starts[channel + 1]
            mean = rates[at + EXPOSURE] + rates[at + RATE] * (m.now - rates[at + SINCE])
            mean *= 1.0 - m.tilts[channel] * (1.0 - elapsed / length)
            firings = paired_poisson(m, channel, mean) if m.is_paired else poisson(m, 0, mean)
            tilt = m.tilts[channel] * elapsed / length
            for change in range(first, stop):
                if m.saved[m.change_rows[change]] + firings * m.change_amounts[change] < 0.0:
                    firings = floor(m.saved[m.change_rows[change]] / -m.change_amounts[change])
            for change in range(first, stop):
                m.saved[m.change_rows[change]] += firings * min(m.change_amounts[change], 0.0)
        m.fired[channel], m.tilts[channel] = firings, tilt


@inlined
def _firings_on_clocks(m: HybridMachine, channel: int) -> float:
    """How many firings the clocks that a channel takes from have people for; inf if it takes from none."""
    most = inf
    for carry in range(m.carry_starts[channel], m.carry_starts[channel + 1]):
        if m.carry_origins[carry] >= 0:
            most = min(most, floor(people_on(m, 0, m.carry_origins[carry]) / m.carry_amounts[carry]))
    return most


@routine
def _step_clocks_evenly(m: HybridMachine, elapsed: float) -> None:
    """Rates pick half their people from those who waited at the stage's start, and half at its end. All from
    the start would spare the newcomers, and so lengthen the mean stay."""
    for channel in range(m.rated_count):
        picks = m.fired[channel] if m.fired[channel] and _firings_on_clocks(m, channel) < inf else 0.0
        m.saved[channel] = floor(0.5 * picks + uniform(m, 0)) if picks else 0.0
        m.fired[channel] -= m.saved[channel]
    step_clocks(m, 0, m.now, elapsed)
    for channel in range(m.rated_count):
        if m.saved[channel]:
            late = min(m.saved[channel], _firings_on_clocks(m, channel))
            leave_clocks(m, 0, channel, late)
            unpark(m, 0)
            enter_clocks(m, 0, channel, late, m.now, elapsed)
            m.fired[channel] += late


@inlined
def _close_stage(m: HybridMachine, begin: float, end: float) -> None:
    """Go back to the true counts at `now`, and put what was leapt over in `fired`."""
    for row in range(m.shifted_count):
        m.values[row] -= m.cell_work[work(row, AHEAD)]
    m.inner_steps += m.log_length
    for total in range(m.total_count):
        tally_one(m, total, 0, m.now)
        m.values[m.total_rows[total]] -= excess(m.tilts[m.channel_count + total], m.now - begin, end - begin)
    _draw_leaps(m, m.now - begin, end - begin)
    if m.clock_count and m.now > begin:
        _step_clocks_evenly(m, m.now - begin)


@routine
def _stage(m: HybridMachine, begin: float, end: float) -> int:
    """Run a stage with the counts shifted by AHEAD, and tell whether the run goes on. It ends at `now`, with
    AHEAD ready for a second stage."""
    values = m.values
    record(m, 0, next_float(begin, 1))
    if begin >= m.until:
        finish(m, 0, m.until)
        return 0
    note_watches(m)
    _shift_ahead(m, 0.5 * (begin + end))
    _open_stage(m, begin, end)
    _run_exact_channels(m, begin, end)
    _close_stage(m, begin, end)
    if m.times[m.next_output[0]] < m.now:
        record_inside(m, begin, m.now)
    if m.now > m.until:
        finish_inside(m, begin, m.now)
        return 0
    for row in range(m.shifted_count):
        m.cell_work[work(row, AHEAD)] = -values[row] - m.cell_work[work(row, LEAD)]
    apply_fired(m, 0, 1)
    for row in range(m.shifted_count):
        m.cell_work[work(row, AHEAD)] += values[row]
    values[m.time_row] = m.now
    note_peaks_inside(m, 0.5 * (begin + m.now))
    return not m.status


@routine
def end_waits(m: HybridMachine) -> None:
    """Let go of the cohorts that are due at `now`."""
    for channel in range(m.rated_count):
        m.fired[channel] = 0.0
    evaluate(m)
    step_clocks(m, 0, m.now, 0.0)
    apply_fired(m, 0, 1)


@inlined
def _leap(m: HybridMachine, end: float) -> bool:
    begin = m.values[m.time_row]
    middle = 0.5 * (begin + end)
    for row in range(m.shifted_count):
        m.cell_work[work(row, AHEAD)] = m.cell_work[work(row, LEAD)]
    if not _stage(m, begin, middle):
        return False
    if m.now < middle or m.alerted:
        return True
    evaluate(m)
    follow_column(m, 0, middle)
    if not (triggered(m, 0) or _stage(m, middle, end)):
        return False
    if m.clock_count and next_sharp_end(m, 0) <= m.now:
        evaluate(m)
        follow_column(m, 0, m.now)
        end_waits(m)
    return True


@routine
def leap_on(m: HybridMachine) -> int:
    """Leap for as long as that pays, and tell whether the run goes on. Scarce counts can cut every leap
    short, which no plan foresees, so an account is kept of the exact steps that the last few have saved."""
    m.leap, account, work_done = inf, _OPENING_ACCOUNT * m.leap_cost, 0
    while resume(m):
        end = plan_leap(m) if account >= 0.0 else 0.0
        if m.status or not end:
            return not m.status
        events, m.inner_steps = events_so_far(m, 0), 0
        step_cost = m.inner_cost if is_racing(m) else 1.0  # a race is never run in lanes
        if not _leap(m, end):
            return 0
        account += step_cost * (events_so_far(m, 0) - events) - m.inner_cost * m.inner_steps - m.leap_cost
        if account >= _FULL_ACCOUNT * m.leap_cost:
            account, m.exact_steps = _FULL_ACCOUNT * m.leap_cost, 0
        work_done += m.channel_count
        if work_done > 1000:
            work_done = 0
            if is_cancelled(m):
                return 0
    return 0
