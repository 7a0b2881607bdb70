"""One exact path at the speed of many, by speculative execution.

One event hardly moves the rates of a large population. So the next events are predicted from today's rates,
the states that they lead to are evaluated in the spare columns, and the path moves on as far as the true
rates confirm the predictions. The result is that of taking the events one by one, bit for bit. Under
thinning, a rejection is predicted like any other event.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.engines.gillespie.choosing import MOST_MASKED, choice, weigh
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels.evaluation import columns_at_once, execute, execute_block
from stochepi.kernels.intervals import WINDOW, bound
from stochepi.kernels.random.streams import advanced, fraction_of, next_word, read_stream, write_stream
from stochepi.kernels.replicates import total_rate
from stochepi.kernels.simd.elementary import log
from stochepi.kernels.simd.lanes import (
    LANES,
    bits_of,
    filled,
    fma,
    from_bits,
    lane_bits,
    last_lane,
    load,
    lowest_bit,
    running_sum,
    store,
    stretch,
    where,
)
from stochepi.kernels.watches import END, PEAK, PEAK_TIME, tally_value, triggered, watch_value, watched_row
from stochepi.program import operations as op

AHEAD = 64  # events. The path is column 0, and column k its state after k more.
WIDTH = AHEAD + LANES  # of the machine
_FEWEST_CONFIRMED = 5.0  # on average; below this, single steps are quicker


@routine
def _spread(m: GillespieMachine) -> None:
    """Bring column 0 up to date, and give all columns what no event changes."""
    execute(m, m.of_state_first, m.outputs_first, 0)
    bound(m, m.of_both_first, m.outputs_first, 0, WINDOW, op.TIME)
    for plane in range(WINDOW + 2 if m.timed_rates else 1):
        for row in range(plane * m.plane + m.time_row, (plane + 1) * m.plane - WIDTH + 1, WIDTH):
            for first in range(0, AHEAD, LANES):
                store(m.values, row, stretch(first), m.values[row])


@routine
def _draw(m: GillespieMachine, first: int) -> None:
    """The numbers of each event from this one on, as `draw_next` would leave them."""
    stream = read_stream(m, 1)
    for k in range(first, AHEAD + 1):
        stream, one = next_word(stream)
        stream, other = next_word(stream)
        m.draws[k], m.draws[WIDTH + k] = from_bits(one), from_bits(other)
    write_stream(m, 1, stream)
    for k in range(first, AHEAD + 1, LANES):
        store(m.draws, 0, stretch(k), log(fraction_of(bits_of(load(m.draws, 0, stretch(k))))))
        store(m.draws, WIDTH, stretch(k), fraction_of(bits_of(load(m.draws, WIDTH, stretch(k)))))


@inlined
def _lay_out(m: GillespieMachine, ahead: int) -> None:
    """The states that the predicted events lead to, from the first stretch's. Only firings need running sums,
    since the counts follow from them."""
    values = m.values
    for channel in range(m.rated_count):
        row = (m.cells + channel) * WIDTH
        count = load(values, row, stretch(0))
        for first in range(0, ahead, LANES):
            fires = where(load(m.draws, 2 * WIDTH, stretch(first)) == float(channel), 1.0, 0.0)
            fired = running_sum(fires)
            store(values, row, stretch(first), count + (fired - fires))
            count += last_lane(fired)
        store(values, row, stretch(ahead), count)
    for cell in range(m.cells):
        before = values[cell * WIDTH]
        for first in range(0, ahead + LANES, LANES):
            count = before
            for effect in range(m.effect_starts[cell], m.effect_starts[cell + 1]):
                row = (m.cells + m.effect_channels[effect]) * WIDTH
                count = fma(load(values, row, stretch(first)) - values[row], m.effect_amounts[effect], count)
            store(values, cell * WIDTH, stretch(first), count)


@routine
def _lay_out_singly(m: GillespieMachine, first: int) -> None:
    """The same for one stretch, where counts are so many that each event had better change its own few."""
    values, at = m.values, stretch(first)
    places = running_sum(filled(at, 1.0))
    for row in range(0, m.time_row, WIDTH):
        store(values, row + LANES, at, load(values, row, at))
    for k in range(LANES):
        channel, is_later = int(m.draws[2 * WIDTH + first + k]), places > k + 1.0
        if channel < m.rated_count:
            for change in range(m.change_starts[channel] - 1, m.change_starts[channel + 1]):
                is_own = change < m.change_starts[channel]
                row = (m.cells + channel) * WIDTH if is_own else m.change_rows[change]
                amount = 1.0 if is_own else m.change_amounts[change]
                store(values, row, at, load(values, row, at) + where(is_later, amount, 0.0))
                store(values, row + LANES, at, load(values, row + LANES, at) + amount)


@inlined
def _predict(m: GillespieMachine, ahead: int) -> int:
    """Lay out so many states, with the time that each lasts. Gives the troubled ones, as bits."""
    ceiling, doubtful = total_rate(m, m.ceiling_rows, WIDTH - 1)[0], 0
    for first in range(0, ahead, LANES):
        target = load(m.draws, WIDTH, stretch(first)) * ceiling
        store(m.draws, 2 * WIDTH, stretch(first), choice(m, WIDTH - 1, target)[0])
        if m.cells + m.channel_count > MOST_MASKED:
            _lay_out_singly(m, first)
    if m.cells + m.channel_count <= MOST_MASKED:
        _lay_out(m, ahead)
    at_once = columns_at_once(m, stretch(0), ahead)
    for group in range(0, ahead, at_once):
        weigh(m, stretch(group), at_once)
        for k in range(0, at_once, LANES):
            at = stretch(group + k)
            total, troubled = total_rate(m, m.ceiling_rows, at)
            store(m.candidate, 0, at, load(m.draws, 0, at) / abs(total))
            store(m.target, 0, at, load(m.draws, WIDTH, at) * total)
            doubtful |= lane_bits(troubled | triggered(m, at)) << group + k
    return doubtful


@inlined
def _keep_time(m: GillespieMachine, most: int) -> int:
    """Give each event its time, and tell how many come before anything needs serving."""
    time, rejections_left = m.values[m.time_row], m.rejections_left[0]
    for k in range(most):
        time -= m.candidate[k]
        m.candidate[k] = time
        if not time < m.limit[0] or (m.timed_rates and rejections_left <= 0.0):
            return k
        if m.timed_rates:
            rejections_left -= m.draws[2 * WIDTH + k] == m.rated_count
    return most


@inlined
def _confirm(m: GillespieMachine, events: int) -> int:
    """How many of the predicted events stand."""
    mistaken = 0
    if m.timed_rates:
        for first in range(0, events, LANES):
            store(m.values, m.time_row, stretch(first), load(m.candidate, 0, stretch(first)))
        execute_block(m, m.of_time_first, m.outputs_first, events)
    for first in range(0, events, LANES):
        at = stretch(first)
        chosen, total, least = choice(m, at, load(m.target, 0, at))
        mistaken |= (
            lane_bits((chosen != load(m.draws, 2 * WIDTH, at)) | ~(total < inf) | (least < 0.0)) << first
        )
    return min(events, lowest_bit(mistaken))


@inlined
def _time_of(m: GillespieMachine, state: int, began: float) -> float:
    return m.candidate[state - 1] if state else began


@inlined
def _follow(m: GillespieMachine, states: int, began: float) -> None:
    values = m.values
    for watch in range(m.watch_count):
        row, peak, rises, turns = m.watch_rows[watch], m.watched[watched_row(m, watch, PEAK)], 0, 0
        is_present = m.watched[watched_row(m, watch, END)] == inf
        for first in range(0, states, LANES):
            value = load(values, row, stretch(first))
            rises, turns = rises | lane_bits(value > peak), turns | lane_bits((value >= 1.0) ^ is_present)
        if turns:
            _watch_each(m, watch, states, began)
        elif rises:
            _find_peak(m, watch, states, began)
    for total in range(m.total_count):
        for k in range(states):
            tally_value(m, total, 0, _time_of(m, k, began), values[m.integrand_rows[total] + k])
    for k in range(states if m.timed_rates else 0):
        m.rejections_left[0] -= m.draws[2 * WIDTH + k] == m.rated_count


@routine
def _watch_each(m: GillespieMachine, watch: int, states: int, began: float) -> None:
    for k in range(states):
        watch_value(m, watch, 0, _time_of(m, k, began), m.values[m.watch_rows[watch] + k])


@routine
def _find_peak(m: GillespieMachine, watch: int, states: int, began: float) -> None:
    peak, state = m.watched[watched_row(m, watch, PEAK)], -1
    for k in range(states):
        value = m.values[m.watch_rows[watch] + k]
        peak, state = max(peak, value), where(value > peak, k, state)
    if state >= 0:
        m.watched[watched_row(m, watch, PEAK)] = peak
        m.watched[watched_row(m, watch, PEAK_TIME)] = _time_of(m, state, began)


@routine
def _move_on(m: GillespieMachine, events: int, latest: int, began: float) -> None:
    """Make the state after so many events the path's, and predict from the rates in the `latest` column."""
    values = m.values
    for row in range(0, m.time_row, WIDTH):
        store(values, row, stretch(0), values[row + events])
    for channel in range(m.rated_count):
        values[m.rate_rows[channel] + WIDTH - 1] = values[m.rate_rows[channel] + latest]
        values[m.ceiling_rows[channel] + WIDTH - 1] = values[m.ceiling_rows[channel] + latest]
    values[m.time_row] = _time_of(m, events, began)
    stream = read_stream(m, 1 if events == AHEAD else 0)
    for _ in range(2 * events if events < AHEAD else 0):
        stream = advanced(stream)[0]
    write_stream(m, 0, stream)
    for k in range(AHEAD + 1 - events if events else 0):
        m.draws[k], m.draws[WIDTH + k] = m.draws[k + events], m.draws[WIDTH + k + events]


@hot
def speculate(m: GillespieMachine, most: int) -> int:
    """Move column 0 on by up to `most` events, while nothing needs serving, and tell how many. Column 1's
    stream runs ahead of the path's, and the last column holds the rates that predictions are made from."""
    _spread(m)
    _move_on(m, 0, 0, m.values[m.time_row])
    write_stream(m, 1, read_stream(m, 0))
    taken, confirmed, usual = 0, AHEAD, 2.0 * _FEWEST_CONFIRMED
    while confirmed and usual >= _FEWEST_CONFIRMED and taken < most:
        _draw(m, AHEAD + 1 - confirmed)
        began, ahead = m.values[m.time_row], min((int(1.5 * usual) + LANES) & -LANES, AHEAD)
        confirmed = _confirm(m, _keep_time(m, min(lowest_bit(_predict(m, ahead)), ahead, most - taken)))
        _follow(m, confirmed, began)
        _move_on(m, confirmed, min(confirmed, ahead - 1), began)
        taken, usual = taken + confirmed, 0.7 * usual + 0.3 * confirmed
    return taken
