"""Dense output: the state at times inside a stage, for outputs and for a horizon that cuts the stage in two.

Exact firings are in a log. Leapt ones are shared out in time from streams of their own, so that asking for
an output changes nothing.
"""

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.gillespie.dependency_graph import add_firings
from stochepi.engines.hybrid.state import HybridMachine
from stochepi.engines.hybrid.tau_selection import evaluate
from stochepi.kernels.random.discrete import binomial
from stochepi.kernels.random.streams import mixed, read_stream, seed_stream, write_stream
from stochepi.kernels.replicates import finish, keep_clocks, record
from stochepi.kernels.simd.elementary import next_float
from stochepi.kernels.simd.lanes import bits_of
from stochepi.kernels.waits.clocks import people_on, restore_clocks
from stochepi.kernels.waits.waiting import enter, step_clocks, take
from stochepi.kernels.watches import follow_column

_MOST_HALVINGS = 60


@inlined
def excess(tilt: float, elapsed: float, length: float) -> float:
    """What holding a rate at its mid-stage value has added too much, if it started lower by `tilt`."""
    return tilt * elapsed * (1.0 - elapsed / length)


@inlined
def _note_totals(m: HybridMachine, output: int, time: float, begin: float, end: float) -> None:
    values = m.values
    for total in range(m.total_count):
        grown = values[m.slope_rows[total]] * (time - values[m.since_rows[total]])
        grown -= excess(m.tilts[m.channel_count + total], time - begin, end - begin)
        m.noted_totals[output * m.total_count + total] = values[m.total_rows[total]] + grown


@routine
def note_before(m: HybridMachine, output: int, time: float, begin: float, end: float) -> int:
    """As a stage goes from `now` to `time`, keep what could not be wound back to the outputs and the horizon
    on the way. Gives the next output."""
    while m.times[output] < time:
        _note_totals(m, output, m.times[output], begin, end)
        output += 1
    if m.now <= m.until < time:
        _note_totals(m, m.time_count, m.until, begin, end)
        for k in range(4 * m.watch_count):
            m.noted_watches[k] = m.watched[k]
        if m.clock_count and m.final_clock_room >= 0:
            keep_clocks(m, 0)
    return output


@routine
def _fired_by(m: HybridMachine, channel: int, begin: float, end: float, time: float) -> float:
    """How many of a stage's firings fall by `time`. Halving the stage with a stream for each half makes the
    answers for all times those of one path. Their density rises from 1 - tilt to 1 + tilt."""
    passed, inside, node, tilt = 0.0, m.fired[channel], mixed(bits_of(begin)) ^ channel, m.tilts[channel]
    for _ in range(_MOST_HALVINGS):
        if not inside or time <= begin:
            break
        seed_stream(m, 0, mixed(node))
        early, middle = binomial(m, 0, inside, 0.5 - 0.25 * tilt), 0.5 * (begin + end)
        if time < middle:
            inside, end, node, tilt = early, middle, mixed(node ^ 1), tilt / (2.0 - tilt)
        else:
            passed, inside, begin = passed + early, inside - early, middle
            node, tilt = mixed(node ^ 2), tilt / (2.0 + tilt)
    return passed


@routine
def _wind_back(m: HybridMachine, begin: float, end: float, output: int, time: float) -> None:
    """From a stage's end without its leaps, to its state at an output's time."""
    for k in range(m.log_length):
        if m.log_times[k] > time:
            add_firings(m, 0, m.log_channels[k], -1.0)
    stream = read_stream(m, 0)
    for channel in range(m.channel_count):
        add_firings(m, 0, channel, _fired_by(m, channel, begin, end, time))
    write_stream(m, 0, stream)
    for total in range(m.total_count):
        m.values[m.total_rows[total]] = m.noted_totals[output * m.total_count + total]
        m.values[m.since_rows[total]] = time


@routine
def record_inside(m: HybridMachine, begin: float, end: float) -> None:
    values = m.values
    for row in range(m.time_row):
        m.saved[row] = values[row]
    for total in range(m.total_count):
        m.saved[m.time_row + total] = values[m.total_rows[total]]
    while m.times[m.next_output[0]] < end:
        time = m.times[m.next_output[0]]
        _wind_back(m, begin, end, m.next_output[0], time)
        record(m, 0, next_float(time, 1))
        for row in range(m.time_row):
            values[row] = m.saved[row]
    for total in range(m.total_count):
        values[m.total_rows[total]], values[m.since_rows[total]] = m.saved[m.time_row + total], end


@inlined
def _wind_clocks_back(m: HybridMachine, begin: float, end: float) -> None:
    """Step the clocks afresh, to the horizon. Chance leaves them a little off the counts, which stand."""
    restore_clocks(m, 0)
    stream = read_stream(m, 0)
    for channel in range(m.rated_count):
        m.fired[channel] = _fired_by(m, channel, begin, end, m.until)
    write_stream(m, 0, stream)
    step_clocks(m, 0, m.until, m.until - begin)
    for clock in range(m.clock_count):
        surplus = people_on(m, 0, clock) - m.values[m.clock_rows[clock]]
        take(m, 0, clock, max(surplus, 0.0), -1)
        enter(m, 0, clock, max(-surplus, 0.0), m.until, 0.0)


@routine
def finish_inside(m: HybridMachine, begin: float, end: float) -> None:
    _wind_back(m, begin, end, m.time_count, m.until)
    m.values[m.time_row] = m.until
    evaluate(m)
    if m.clock_count and m.final_clock_room >= 0 and not m.status:
        _wind_clocks_back(m, begin, end)
    for k in range(4 * m.watch_count):
        m.watched[k] = m.noted_watches[k]
    follow_column(m, 0, m.until)
    finish(m, 0, m.until)
