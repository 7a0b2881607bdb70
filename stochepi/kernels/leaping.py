"""The hybrid method: exact steps for channels that change a scarce count, Poisson leaps for the rest.

A leap has two stages. In each, the plentiful counts stand still while the exact channels run; the rates of
the others are integrated along that path, and their firings drawn at the end. The first stage sees the
plentiful counts as they are, the second as they will be if they go on changing as they did, which makes the
leap second order in mean and variance (after Anderson and Mattingly's weak trapezoidal method).

Leaps do not end at output times, or results would depend on the grid. They end at multiples of a power of
two, as most output times do, and a time inside a stage is filled in from a stream of its own.
"""

from math import inf

from stochepi.kernels import status
from stochepi.kernels.bounds import WINDOW, range_of
from stochepi.kernels.chain import apply_fired
from stochepi.kernels.clocks import heap_of, most_urgent_clock
from stochepi.kernels.compiling import inlined, routine
from stochepi.kernels.counting import binomial, poisson
from stochepi.kernels.elementary import log, next_float
from stochepi.kernels.evaluation import execute
from stochepi.kernels.lanes import bits_of, floor, from_bits, sqrt
from stochepi.kernels.laws import is_fixed
from stochepi.kernels.machine import Machine
from stochepi.kernels.replicates import check_pace, finish, is_cancelled, record, start
from stochepi.kernels.sparse import (
    ENDED,
    EXPOSURE,
    HIGHEST_RATE,
    RATE,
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
from stochepi.kernels.status import LARGEST_COUNT, fail
from stochepi.kernels.streams import mixed, read_stream, seed_stream, two_uniforms, uniform, write_stream
from stochepi.kernels.timing import bound_window
from stochepi.kernels.waiting import (
    enter,
    expire_one,
    next_sharp_end,
    ripen,
    step_clocks,
    take,
    wait_arguments,
)
from stochepi.kernels.watching import PEAK, PEAK_TIME, follow_column, tally_one, triggered
from stochepi.program import operations as op

TOLERANCE = 0.125  # the share by which a leap may change or drain a plentiful count
_RATE_TOLERANCE = 3 * TOLERANCE  # a rate is often a product of counts
_BRIDGE_DEPTH = 6
_DRIFT, _OUTFLOW, _NOISE, _AHEAD, _CELL_FIELDS = range(5)


@inlined
def _work(cell: int, field: int) -> int:
    return _CELL_FIELDS * cell + field


@inlined
def _evaluate(m: Machine) -> None:
    execute(m, m.of_state_first, m.outputs_first, 0)


@inlined
def _longest_by_counts(m: Machine) -> tuple[float, float]:
    """Mark the channels to leap over. Gives the longest leap that the counts allow, and those channels' rate."""
    values, work, leapt = m.values, m.cell_work, 0.0
    for k in range(_CELL_FIELDS * m.cells):
        work[k] = 0.0
    for channel in range(m.rated_count):
        rate, plentiful = values[m.rate_rows[channel]], True
        for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
            cell, amount = m.change_rows[change], m.change_amounts[change]
            plentiful &= values[cell] >= SCARCE * max(-amount, 1.0)
            work[_work(cell, _DRIFT)] += rate * amount
            work[_work(cell, _OUTFLOW)] += rate * max(-amount, 0.0)
            work[_work(cell, _NOISE)] += rate * amount * amount
        m.leaping[channel], m.leap_rates[4 * channel + RATE] = plentiful, rate
        leapt += rate if plentiful else 0.0
    longest = inf
    for cell in range(m.cells):
        if values[cell] > LARGEST_COUNT:
            fail(m, 0, status.TOO_MANY, cell, values[cell])
        if values[cell] >= SCARCE:
            room = TOLERANCE * values[cell]
            speed = max(abs(work[_work(cell, _DRIFT)]), work[_work(cell, _OUTFLOW)])
            longest = min(longest, room / speed, 4.0 * room * room / work[_work(cell, _NOISE)])
    return longest, leapt


@routine
def _cohort_scale(m: Machine) -> float:
    """A time over which no wait that plentiful people are in, or may enter, changes much."""
    shortest = inf
    for clock in range(m.clock_count):
        if m.cohort_people[clock] or m.values[m.clock_rows[clock]] >= SCARCE:
            for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
                law, (mean, b) = m.wait_laws[wait], wait_arguments(m, 0, wait)
                sd = b if law == op.LOGNORMAL else mean / sqrt(b) if law == op.GAMMA else mean / b
                narrow = law != op.EXPONENTIAL and not is_fixed(law, mean, b)
                scale = min(TOLERANCE * mean, max(sd, 0.25 * TOLERANCE * mean) if narrow else inf)
                shortest = min(shortest, scale) if scale > 0.0 else shortest
    return shortest


@inlined
def _is_gentle(low: float, high: float, length: float) -> bool:
    return high - low <= _RATE_TOLERANCE * high < inf or (high - low) * length <= 0.1


@routine
def _looks_smooth(m: Machine, time: float, end: float) -> int:
    """Whether, on the way to where the drift leads, no rate changes much and no trigger turns."""
    values, length, smooth = m.values, end - time, True
    if m.timed:
        bound_window(m, 0, time, end)
        for channel in range(m.rated_count):
            low, high = range_of(m, m.rate_rows[channel], 0, WINDOW, op.TIME)
            smooth &= _is_gentle(low, high, length)
        for total in range(m.total_count):
            low, high = range_of(m, m.integrand_rows[total], 0, WINDOW, op.TIME)
            smooth &= high - low <= 0.25 * TOLERANCE * max(
                -low, high, 1e-3 * abs(values[m.total_rows[total]]) / length
            )
    for cell in range(m.cells):
        m.saved[cell] = values[cell]
        values[cell] += length * m.cell_work[_work(cell, _DRIFT)] if values[cell] >= SCARCE else 0.0
    for channel in range(m.rated_count):
        m.saved[m.cells + channel] = values[m.cells + channel]
        values[m.cells + channel] += length * m.leap_rates[4 * channel + RATE] * m.leaping[channel]
    values[m.time_row] = max(time, next_float(end, -1))
    _evaluate(m)
    smooth &= not triggered(m, 0)
    for channel in range(m.rated_count):
        now, then = m.leap_rates[4 * channel + RATE], values[m.rate_rows[channel]]
        smooth &= then >= 0.0 and _is_gentle(min(now, then), max(now, then), length)
    for row in range(m.time_row):
        values[row] = m.saved[row]
    values[m.time_row] = time
    _evaluate(m)
    return smooth


@routine
def _plan(m: Machine) -> float:
    """The end of the next leap, or 0 where exact steps are the better buy."""
    time = m.values[m.time_row]
    longest, leapt = _longest_by_counts(m)
    stop = m.next_stop[0]
    if m.clock_count:
        scale, stop = _cohort_scale(m), min(stop, next_sharp_end(m, 0))
        longest = min(longest, scale)
        for clock in range(m.clock_count):
            leapt += TOLERANCE * m.cohort_people[clock] / scale
    longest = min(longest, 2.0 * m.leap, max(1.0, time))
    length = from_bits(bits_of(longest) & (0x7FF << 52))
    worthwhile = 10.0 + m.channel_count
    while leapt * length >= worthwhile and stop > time and not m.status:
        end = min((floor(time / length) + 1.0) * length, stop)
        if end > next_float(time, 4) and _looks_smooth(m, time, end):
            m.leap = length
            return end
        length *= 0.5
    m.leap = inf
    return 0.0


@inlined
def _shift_ahead(m: Machine, sign: float) -> None:
    for cell in range(m.cells):
        m.values[cell] += sign * m.cell_work[_work(cell, _AHEAD)]


@inlined
def _open_stage(m: Machine, begin: float, length: float) -> None:
    values, rates = m.values, m.leap_rates
    for channel in range(m.rated_count):
        rate, at, most = values[m.rate_rows[channel]], 4 * channel, inf
        rate = (
            rate if 0.0 <= rate < inf else 0.0
        )  # of an estimated state; the true one is checked in its turn
        for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
            if m.change_amounts[change] < 0.0:
                most = min(most, values[m.change_rows[change]] / -m.change_amounts[change])
        rates[at + RATE], rates[at + SINCE], rates[at + EXPOSURE] = rate, begin, 0.0
        rates[at + HIGHEST_RATE] = 2.0 * TOLERANCE * most / length
        m.rate_tree[m.first_leaf + channel] = 0.0 if m.leaping[channel] else rate
    sum_tree(m)
    for total in range(m.total_count):
        tally_one(m, total, 0, begin)
        m.saved[m.time_row + total] = values[m.total_rows[total]]
    m.now, m.log_length, m.alerted = begin, 0, 0


@inlined
def _has_room(m: Machine, channel: int) -> bool:
    """Whether the true counts allow a firing. Also ends the stage once a scarce count has grown plentiful."""
    room = True
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        cell, amount = m.change_rows[change], m.change_amounts[change]
        after = m.values[cell] - m.cell_work[_work(cell, _AHEAD)] + amount
        room &= after >= 0.0
        m.alerted |= after >= 2.0 * SCARCE > after - amount
    return room


@routine
def _run_exact_channels(m: Machine, end: float) -> None:
    """Up to `end` or an alert; `now` tells which."""
    while not m.alerted and not m.status and m.log_length < m.log_room:
        total, deadline = node_sum(m, 0), m.deadline_tree[1] if m.clock_count else inf
        u, v = two_uniforms(m, 0)
        candidate = m.now - log(u) / abs(total) if total else inf
        if min(candidate, deadline) > end:
            m.now = end
            return
        m.now = max(m.now, min(candidate, deadline))
        channel = expire_one(m, 0, most_urgent_clock(m)) if deadline <= candidate else chosen(m, v * total)[0]
        if channel >= 0 and (_has_room(m, channel) or deadline <= candidate):
            m.log_channels[m.log_length], m.log_times[m.log_length] = channel, m.now
            m.log_length += 1
            fire(m, channel)


@inlined
def _draw_leaps(m: Machine, end: float) -> None:
    """Poisson firings, held to what each source has: a bound that the tolerance keeps out of reach."""
    for cell in range(m.cells):
        m.saved[cell] = m.values[cell]
    for channel in range(m.channel_count):
        firings, at = 0.0, 4 * channel
        if channel < m.rated_count and m.leaping[channel]:
            rates, first, stop = m.leap_rates, m.change_starts[channel], m.change_starts[channel + 1]
            firings = poisson(m, 0, rates[at + EXPOSURE] + rates[at + RATE] * (end - rates[at + SINCE]))
            for change in range(first, stop):
                if m.saved[m.change_rows[change]] + firings * m.change_amounts[change] < 0.0:
                    firings = floor(m.saved[m.change_rows[change]] / -m.change_amounts[change])
            for change in range(first, stop):
                m.saved[m.change_rows[change]] += firings * min(m.change_amounts[change], 0.0)
        m.fired[channel] = firings


@routine
def _fired_by(m: Machine, channel: int, begin: float, end: float, time: float) -> float:
    """How many of a stage's firings fall by `time`. Halving the stage with a stream for each half makes the
    answers for all times those of one path."""
    passed, inside, node = 0.0, m.fired[channel], mixed(bits_of(begin)) ^ channel
    for _ in range(_BRIDGE_DEPTH):
        if not inside or time <= begin:
            return passed
        seed_stream(m, 0, mixed(node))
        early, middle = binomial(m, 0, inside, 0.5), 0.5 * (begin + end)
        if time < middle:
            inside, end, node = early, middle, mixed(node ^ 1)
        else:
            passed, inside, begin, node = passed + early, inside - early, middle, mixed(node ^ 2)
    seed_stream(m, 0, mixed(node))
    return passed + floor(inside * (time - begin) / (end - begin) + uniform(m, 0))


@inlined
def _add(m: Machine, channel: int, firings: float) -> None:
    m.values[m.cells + channel] += firings
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        m.values[m.change_rows[change]] += firings * m.change_amounts[change]


@routine
def _wind_back(m: Machine, begin: float, end: float, time: float) -> None:
    """From a stage's end without its leaps, to its state at `time`. Keeps the former in `saved`."""
    for row in range(m.time_row):
        m.saved[row] = m.values[row]
    for k in range(m.log_length):
        if m.log_times[k] > time:
            _add(m, m.log_channels[k], -1.0)
    stream = read_stream(m, 0)
    for channel in range(m.channel_count):
        _add(m, channel, _fired_by(m, channel, begin, end, time))
    write_stream(m, 0, stream)


@routine
def _finish_inside(m: Machine, begin: float, end: float) -> None:
    """The clocks have run to the stage's end, so they are topped up or thinned to the counts at the horizon."""
    _wind_back(m, begin, end, m.until)
    m.values[m.time_row] = m.until
    _evaluate(m)
    for clock in range(m.clock_count):
        excess = m.lists[heap_of(m, 0, clock) + 1] + m.cohort_people[clock] - m.values[m.clock_rows[clock]]
        take(m, 0, clock, max(excess, 0.0), -1)
        enter(m, 0, clock, max(-excess, 0.0), m.until, 0.0)
    for total in range(m.total_count):
        m.values[m.total_rows[total]] += m.values[m.slope_rows[total]] * (m.until - end)
        m.values[m.since_rows[total]] = m.until
    for k in range(4 * m.watch_count):
        if m.watched[k] > m.until and k % 4 != PEAK:  # what the rest of the stage saw has not happened
            m.watched[k] = m.until if k % 4 == PEAK_TIME else inf
    follow_column(m, 0, m.until)
    finish(m, 0, m.until)


@inlined
def _record_inside(m: Machine, begin: float, end: float) -> None:
    for total in range(m.total_count):
        tally_one(m, total, 0, end)
        m.values[m.slope_rows[total]] = (m.values[m.total_rows[total]] - m.saved[m.time_row + total]) / (
            end - begin
        )
    timed_totals, m.timed_totals = m.timed_totals, 0
    while m.times[m.next_output[0]] < end:
        time = m.times[m.next_output[0]]
        _wind_back(m, begin, end, time)
        record(m, 0, next_float(time, 1))
        for row in range(m.time_row):
            m.values[row] = m.saved[row]
    m.timed_totals = timed_totals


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
def _stage(m: Machine, begin: float, end: float, rates_at: float) -> int:
    """Run a stage with the counts shifted by `_AHEAD`, and tell whether the run goes on. It ends at `now`."""
    values, before = m.values, m.values[m.infected_row] if m.infected_row >= 0 else 0.0
    record(m, 0, next_float(begin, 1))
    if begin >= m.until:
        finish(m, 0, m.until)
        return 0
    if rates_at != begin:
        _shift_ahead(m, 1.0)
        values[m.time_row] = rates_at
        _evaluate(m)
    _open_stage(m, begin, end - begin)
    m.in_leap = 1
    _run_exact_channels(m, end)
    m.in_leap, end = 0, m.now
    _shift_ahead(m, -1.0)
    _draw_leaps(m, end)
    if m.clock_count:
        step_clocks(m, 0, end, end - begin)
    if end > begin:
        _record_inside(m, begin, end)
    if end > m.until:
        _finish_inside(m, begin, end)
        return 0
    for cell in range(m.cells):
        m.cell_work[_work(cell, _AHEAD)] = -values[cell]
    apply_fired(m, 0, 1.0)
    for cell in range(m.cells):
        at = _work(cell, _AHEAD)
        m.cell_work[at] = max(m.cell_work[at] + values[cell], -floor(0.5 * values[cell])) * (
            values[cell] >= SCARCE
        )
    values[m.time_row] = end
    if m.infected_row >= 0 and before >= 0.5 * m.watched[PEAK]:
        _note_peak_inside(m, before, 0.5 * (begin + end))
    return not m.status


@inlined
def _leap(m: Machine, end: float) -> bool:
    begin = m.values[m.time_row]
    middle = 0.5 * (begin + end)
    if not _stage(m, begin, middle, begin):
        return False
    if m.now < middle or m.alerted:
        return True
    _evaluate(m)
    follow_column(m, 0, middle)
    return triggered(m, 0) or _stage(m, middle, end, max(next_float(middle, 1), next_float(end, -1))) != 0


@routine
def _step_exactly(m: Machine) -> int:
    """A batch of exact steps. Cohorts first give up, as individuals, those whose waits end soon."""
    time, m.ripened = m.values[m.time_row], inf
    in_cohorts = 0.0
    for clock in range(m.clock_count):
        in_cohorts += m.cohort_people[clock]
    if in_cohorts:
        soon = time + min(0.25 * _cohort_scale(m), max(1.0, time))
        for clock in range(m.clock_count):
            ripen(m, 0, clock, soon, 1)
        m.ripened = min(soon, next_sharp_end(m, 0))
    prepare_walk(m)
    if walk(m, 100 + 10 * m.channel_count) == ENDED:
        return 0
    if m.now == m.ripened:
        for channel in range(m.rated_count):
            m.fired[channel] = 0.0
        _evaluate(m)
        step_clocks(m, 0, m.now, 0.0)
        apply_fired(m, 0, 1.0)
    return 1


@routine
def run_hybrid(m: Machine) -> None:
    while not is_cancelled(m) and start(m, 0):
        m.leap, turns = inf, 0
        while resume(m):
            end = _plan(m)
            if m.status or not (_leap(m, end) if end else _step_exactly(m) != 0):
                break
            turns += m.channel_count
            if turns > 1000:
                turns = 0
                if is_cancelled(m):
                    return
                if not end:
                    check_pace(m, 0)
