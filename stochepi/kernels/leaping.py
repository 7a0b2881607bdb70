"""The hybrid method: exact steps for channels that change a scarce count, Poisson leaps for the rest.

A leap has two stages. In each, the plentiful counts stand still at their expected mid-stage values while the
exact channels run; the rates of the others are integrated along that path, and their firings drawn at the
end. The second stage expects the first one's chance deviation to come again, which makes the leap second
order in variance as well as in mean (after Anderson and Mattingly's weak trapezoidal method).

Leaps do not end at output times, or results would depend on the grid. They end at multiples of a power of
two, as most output times do, and `bridging` fills in the others.
"""

from math import inf

from stochepi.kernels.bridging import excess, finish_inside, note_before, record_inside
from stochepi.kernels.chain import apply_fired
from stochepi.kernels.clocks import most_urgent_clock
from stochepi.kernels.compiling import inlined, routine
from stochepi.kernels.counting import poisson
from stochepi.kernels.elementary import log, next_float
from stochepi.kernels.lanes import floor, sqrt
from stochepi.kernels.leap_planning import (
    AHEAD,
    LEAD,
    OUTGROWN,
    RATE_TOLERANCE,
    TOLERANCE,
    cohort_scale,
    evaluate,
    leap_cost,
    plan_leap,
    work,
)
from stochepi.kernels.machine import Machine
from stochepi.kernels.replicates import check_pace, finish, is_cancelled, record, start
from stochepi.kernels.sparse import (
    ENDED,
    EXPOSURE,
    HIGHEST_RATE,
    LOWEST_RATE,
    RATE,
    RATE_FIELDS,
    SCARCE,
    SINCE,
    chosen,
    fire,
    node_sum,
    prepare_walk,
    resume,
    sum_tree,
    walk,
)
from stochepi.kernels.streams import two_uniforms, uniform
from stochepi.kernels.waiting import SINGLY, expire_one, next_sharp_end, ripen, step_clocks
from stochepi.kernels.watching import PEAK, PEAK_TIME, follow_column, tally_one, triggered


@inlined
def _shift_ahead(m: Machine, time: float) -> None:
    """Go to the estimated state at a stage's middle, noting how far that moves each rate (as a share of
    its new value) and each integrand."""
    values = m.values
    for channel in range(m.rated_count):
        m.tilts[channel] = values[m.rate_rows[channel]]
    for total in range(m.total_count):
        m.tilts[m.channel_count + total] = values[m.integrand_rows[total]]
    for cell in range(m.cells):
        at = work(cell, AHEAD)
        m.cell_work[at] = max(m.cell_work[at], -floor(0.5 * values[cell])) if values[cell] >= SCARCE else 0.0
        values[cell] += m.cell_work[at]
    values[m.time_row] = time
    evaluate(m)
    for channel in range(m.rated_count):
        rate = values[m.rate_rows[channel]]
        m.tilts[channel] = max(1.0 - m.tilts[channel] / rate, -1.0) if 0.0 < rate < inf else 0.0
    for total in range(m.total_count):
        m.tilts[m.channel_count + total] = values[m.integrand_rows[total]] - m.tilts[m.channel_count + total]


@inlined
def _open_stage(m: Machine, begin: float, end: float) -> None:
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
        slack = max(RATE_TOLERANCE * rate, 0.5 * leap_cost(m) / (end - begin))
        rates[at + LOWEST_RATE] = rate - slack
        rates[at + HIGHEST_RATE] = min(rate + slack, 2.0 * TOLERANCE * most / (end - begin))
        m.rate_tree[m.first_leaf + channel] = 0.0 if m.leaping[channel] else rate
    sum_tree(m)
    for total in range(m.total_count):
        tally_one(m, total, 0, begin)
    m.now, m.log_length, m.alerted = begin, 0, 0
    for clock in range(m.clock_count):
        if not m.leaping[m.branch_channels[m.branch_starts[m.wait_starts[clock]]]]:
            ripen(m, 0, clock, end, SINGLY)


@inlined
def _has_room(m: Machine, channel: int) -> bool:
    """Whether the true counts allow a firing. Also ends the stage once a scarce count has grown plentiful."""
    room = True
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        cell, amount = m.change_rows[change], m.change_amounts[change]
        after = m.values[cell] - m.cell_work[work(cell, AHEAD)] + amount
        room &= after >= 0.0
        m.alerted |= after >= m.cell_work[work(cell, OUTGROWN)]
    return room


@routine
def _run_exact_channels(m: Machine, begin: float, end: float) -> None:
    """Up to `end` or an alert; `now` tells which."""
    output = m.next_output[0]
    while not m.status and m.log_length < m.log_room:
        total, deadline = node_sum(m, 0), m.deadline_tree[1] if m.clock_count else inf
        if m.alerted and deadline > m.now:
            return
        u, v = two_uniforms(m, 0)
        candidate = m.now - log(u) / abs(total) if total else inf
        time = max(m.now, min(candidate, deadline, end))
        if time > min(m.times[output], m.until):
            output = note_before(m, output, time, begin, end)
        m.now = time
        if min(candidate, deadline) > end:
            return
        channel = expire_one(m, 0, most_urgent_clock(m)) if deadline <= candidate else chosen(m, v * total)[0]
        if channel >= 0 and (_has_room(m, channel) or deadline <= candidate):
            m.log_channels[m.log_length], m.log_times[m.log_length] = channel, m.now
            m.log_length += 1
            fire(m, channel)


@inlined
def _draw_leaps(m: Machine, elapsed: float, length: float) -> None:
    """Poisson firings, held to what each source has: a bound that the tolerance keeps out of reach.
    A stage that was cut short had its middle earlier than its rates supposed."""
    for cell in range(m.cells):
        m.saved[cell] = m.values[cell]
    for channel in range(m.channel_count):
        firings, tilt, at = 0.0, 0.0, RATE_FIELDS * channel
        if channel < m.rated_count and m.leaping[channel]:
            rates, first, stop = m.leap_rates, m.change_starts[channel], m.change_starts[channel + 1]
            mean = rates[at + EXPOSURE] + rates[at + RATE] * (m.now - rates[at + SINCE])
            firings = poisson(m, 0, mean * (1.0 - m.tilts[channel] * (1.0 - elapsed / length)))
            tilt = m.tilts[channel] * elapsed / length
            for change in range(first, stop):
                if m.saved[m.change_rows[change]] + firings * m.change_amounts[change] < 0.0:
                    firings = floor(m.saved[m.change_rows[change]] / -m.change_amounts[change])
            for change in range(first, stop):
                m.saved[m.change_rows[change]] += firings * min(m.change_amounts[change], 0.0)
        m.fired[channel], m.tilts[channel] = firings, tilt


@inlined
def _close_stage(m: Machine, begin: float, end: float) -> None:
    """Go back to the true counts at `now`, and put what was leapt over in `fired`."""
    for cell in range(m.cells):
        m.values[cell] -= m.cell_work[work(cell, AHEAD)]
    for total in range(m.total_count):
        tally_one(m, total, 0, m.now)
        m.values[m.total_rows[total]] -= excess(m.tilts[m.channel_count + total], m.now - begin, end - begin)
    _draw_leaps(m, m.now - begin, end - begin)
    if m.clock_count and m.now > begin:
        step_clocks(m, 0, m.now, m.now - begin)


@inlined
def _note_peak_inside(m: Machine, before: float, time: float) -> None:
    """The infected peak between the ends of stages too: draw the top of a Brownian bridge between them."""
    after, variance = 0.0, 0.0
    for cell in range(m.cells):
        after += m.values[cell] * m.is_infected[cell]
    for channel in range(m.channel_count):
        gain = 0.0
        for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
            gain += m.change_amounts[change] * m.is_infected[m.change_rows[change]]
        variance += gain * gain * m.fired[channel]
    top = floor(0.5 * (before + after + sqrt((after - before) ** 2 - 2.0 * variance * log(uniform(m, 0)))))
    if top > max(m.watched[PEAK], after):
        m.watched[PEAK], m.watched[PEAK_TIME] = top, time


@routine
def _stage(m: Machine, begin: float, end: float) -> int:
    """Run a stage with the counts shifted by AHEAD, and tell whether the run goes on. It ends at `now`, with
    AHEAD ready for a second stage."""
    values, before = m.values, m.values[m.infected_row] if m.infected_row >= 0 else 0.0
    record(m, 0, next_float(begin, 1))
    if begin >= m.until:
        finish(m, 0, m.until)
        return 0
    _shift_ahead(m, 0.5 * (begin + end))
    _open_stage(m, begin, end)
    m.in_leap = 1
    _run_exact_channels(m, begin, end)
    m.in_leap = 0
    _close_stage(m, begin, end)
    if m.times[m.next_output[0]] < m.now:
        record_inside(m, begin, m.now)
    if m.now > m.until:
        finish_inside(m, begin, m.now)
        return 0
    for cell in range(m.cells):
        m.cell_work[work(cell, AHEAD)] = -values[cell] - m.cell_work[work(cell, LEAD)]
    apply_fired(m, 0, 1)
    for cell in range(m.cells):
        m.cell_work[work(cell, AHEAD)] += values[cell]
    values[m.time_row] = m.now
    if m.infected_row >= 0 and before >= 0.5 * m.watched[PEAK]:
        _note_peak_inside(m, before, 0.5 * (begin + m.now))
    return not m.status


@routine
def _end_waits(m: Machine) -> None:
    """Let go of the cohorts that are due at `now`."""
    for channel in range(m.rated_count):
        m.fired[channel] = 0.0
    evaluate(m)
    step_clocks(m, 0, m.now, 0.0)
    apply_fired(m, 0, 1)


@inlined
def _leap(m: Machine, end: float) -> bool:
    begin = m.values[m.time_row]
    middle = 0.5 * (begin + end)
    for cell in range(m.cells):
        m.cell_work[work(cell, AHEAD)] = m.cell_work[work(cell, LEAD)]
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
        _end_waits(m)
    return True


@routine
def _step_exactly(m: Machine) -> int:
    """A batch of exact steps. Cohorts first give up, as individuals, those whose waits end soon."""
    time, m.ripened = m.values[m.time_row], inf
    steps, in_cohorts = 100 + 10 * m.channel_count, 0.0
    for clock in range(m.clock_count):
        in_cohorts += m.cohort_people[clock]
    if in_cohorts:
        span = cohort_scale(m) * min(0.25, steps / (TOLERANCE * in_cohorts))
        soon = max(time + min(span, max(1.0, time)), next_float(time, 1))
        for clock in range(m.clock_count):
            ripen(m, 0, clock, soon, SINGLY)
        m.ripened = min(soon, next_sharp_end(m, 0))
    prepare_walk(m)
    if walk(m, steps) == ENDED:
        return 0
    if m.now == m.ripened:
        _end_waits(m)
    return 1


@routine
def run_hybrid(m: Machine) -> None:
    while not is_cancelled(m) and start(m, 0):
        m.leap, turns = inf, 0
        while resume(m):
            end = plan_leap(m)
            if m.status or not (_leap(m, end) if end else _step_exactly(m) != 0):
                break
            turns += m.channel_count
            if turns > 1000:
                turns = 0
                if is_cancelled(m):
                    return
                if not end:
                    check_pace(m, 0)
