"""One exact path at the speed of many, by speculative execution.

One event hardly moves the rates of a large population. So the next events are predicted from today's rates,
the states that they lead to are evaluated in the spare columns, and the path moves on as far as the true
rates confirm the predictions. The result is that of taking the events one by one, bit for bit.
"""

from math import inf

from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels.compiling import inlined, routine
from stochepi.kernels.evaluation import execute, execute_block
from stochepi.kernels.random.streams import State, advanced, read_stream, write_stream
from stochepi.kernels.simd.elementary import log
from stochepi.kernels.simd.lanes import (
    LANES,
    Cursor,
    Values,
    filled,
    lane_bits,
    lesser,
    load,
    lowest_bit,
    store,
    stretch,
    where,
)
from stochepi.kernels.watches import END, PEAK, tally_value, triggered, watch_value, watched_row

WIDTH = 64  # of the machine. The path is column 0, and column k its state after k more events.
_FEWEST_CONFIRMED = 8  # below this, single steps are quicker


@inlined
def _draw(m: GillespieMachine, stream: State) -> State:
    draws = m.draws
    draws[WIDTH - 1] = 1.0  # the last state has no event of its own
    for k in range(WIDTH - 1):
        stream, draws[k] = advanced(stream)
        stream, draws[WIDTH + k] = advanced(stream)
    for first in range(0, WIDTH, LANES):
        store(draws, 0, stretch(first), log(load(draws, 0, stretch(first))))
    return stream


@inlined
def _choice(m: GillespieMachine, at: Cursor, rates_at: Cursor) -> tuple[Values, Values, Values]:
    """The channel that each lane's number picks from some rates, their total, and the least of them."""
    total = least = filled(rates_at, 0.0)
    for channel in range(m.rated_count):
        rate = load(m.values, m.rate_rows[channel], rates_at)
        total, least = total + rate, lesser(least, rate)
    target, passed, chosen = load(m.draws, WIDTH, at) * total, filled(rates_at, 0.0), filled(at, 0.0)
    for channel in range(m.rated_count):
        passed += load(m.values, m.rate_rows[channel], rates_at)
        chosen = where(passed <= target, chosen + 1.0, chosen)
    return chosen, total, least


@inlined
def _add_up(m: GillespieMachine, row: int) -> None:
    """Fill a row onwards from column 0, with the changes in the third row of `draws`. Pairs are added first,
    which halves the chain; whole numbers add up the same in any order."""
    values, changes, count = m.values, m.draws, m.values[row]
    for k in range(0, WIDTH, 2):
        values[row + k], values[row + k + 1] = count, count + changes[2 * WIDTH + k]
        count += changes[2 * WIDTH + k] + changes[2 * WIDTH + k + 1]


@inlined
def _lay_out_states(m: GillespieMachine) -> None:
    for first in range(0, WIDTH, LANES):
        store(m.target, 0, stretch(first), _choice(m, stretch(first), 0)[0])
    for cell in range(m.cells):
        for first in range(0, WIDTH, LANES):
            change, predicted = filled(stretch(first), 0.0), load(m.target, 0, stretch(first))
            for effect in range(m.effect_starts[cell], m.effect_starts[cell + 1]):
                change = where(predicted == m.effect_labels[effect], m.effect_amounts[effect], change)
            store(m.draws, 2 * WIDTH, stretch(first), change)
        _add_up(m, cell * WIDTH)
    for channel in range(m.rated_count):
        for first in range(0, WIDTH, LANES):
            fires = load(m.target, 0, stretch(first)) == float(channel)
            store(m.draws, 2 * WIDTH, stretch(first), where(fires, 1.0, 0.0))
        _add_up(m, (m.cells + channel) * WIDTH)


@inlined
def _confirm(m: GillespieMachine) -> int:
    """How many of the predicted events stand. Puts the time of each state in the time's row."""
    doubtful = 1 << (WIDTH - 1)
    for first in range(0, WIDTH, LANES):
        at = stretch(first)
        chosen, total, least = _choice(m, at, at)
        wrong = (chosen != load(m.target, 0, at)) | ~(total < inf) | (least < 0.0) | triggered(m, at)
        doubtful |= lane_bits(wrong) << first
        store(m.candidate, 0, at, load(m.draws, 0, at) / abs(total))
    values, time, limit = m.values, m.values[m.time_row], m.limit[0]
    for k in range(lowest_bit(doubtful)):
        time -= m.candidate[k]
        if not time < limit:
            return k
        values[m.time_row + k + 1] = time
    return lowest_bit(doubtful)


@inlined
def _follow(m: GillespieMachine, states: int) -> None:
    values = m.values
    for watch in range(m.watch_count):
        row, news = m.watch_rows[watch], 0
        peak, ended = m.watched[watched_row(m, watch, PEAK)], m.watched[watched_row(m, watch, END)]
        for first in range(0, WIDTH, LANES):
            value = load(values, row, stretch(first))
            news |= lane_bits((value > peak) | ((value >= 1.0) ^ (ended == inf)))
        for k in range(states if news else 0):
            watch_value(m, watch, 0, values[m.time_row + k], values[row + k])
    for total in range(m.total_count):
        for k in range(states):
            tally_value(m, total, 0, values[m.time_row + k], values[m.integrand_rows[total] + k])


@routine
def speculate(m: GillespieMachine, most: int) -> int:
    """Move column 0 on by up to `most` events, while nothing needs serving, and tell how many.
    Nothing may depend on the time."""
    values, taken = m.values, 0
    execute(m, m.of_state_first, m.of_time_first, 0)
    for row in range(m.time_row, m.plane - WIDTH + 1, WIDTH):
        for first in range(0, WIDTH, LANES):
            store(values, row, stretch(first), values[row])
    stream, confirmed = read_stream(m, 0), WIDTH
    while confirmed >= _FEWEST_CONFIRMED and taken < most:
        later = _draw(m, stream)
        _lay_out_states(m)
        execute_block(m, m.of_state_first, m.of_time_first, WIDTH)
        confirmed = min(_confirm(m), most - taken)
        _follow(m, confirmed)
        for row in range(0, m.time_row + 1, WIDTH):
            values[row] = values[row + confirmed]
        for channel in range(m.rated_count):
            values[m.rate_rows[channel]] = values[m.rate_rows[channel] + confirmed]
        for _ in range(2 * confirmed if confirmed < WIDTH - 1 else 0):
            stream = advanced(stream)[0]
        stream, taken = (stream if confirmed < WIDTH - 1 else later), taken + confirmed
    write_stream(m, 0, stream)
    return taken
