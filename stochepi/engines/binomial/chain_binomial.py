"""The chain-binomial, or Euler-multinomial, step (Bretó, He, Ionides and King 2009).

Of n people with hazards h_1 to h_k, Binomial(n, 1 - exp(-h dt)) leave, where h is the hazards' sum, and
exit j takes the share h_j / h. Each turn takes one step in every column, and each column keeps its own time.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.engines.binomial.lockstep import arrive_together, can_arrive_together, evaluate
from stochepi.engines.binomial.row_sampler import binomial_column, binomial_row
from stochepi.engines.binomial.state import BinomialMachine
from stochepi.kernels.evaluation import execute_inline, over
from stochepi.kernels.events.schedule import arrive
from stochepi.kernels.intervals import WINDOW, range_of
from stochepi.kernels.jumps import bound_window, next_moving_jump
from stochepi.kernels.random.pairing import occasion_word
from stochepi.kernels.replicates import (
    CARRY_ON,
    DECIDED,
    admit,
    apply_fired,
    attend,
    check_rates,
    columns_in_use,
    conclude,
    finish,
    inspect,
    is_cancelled,
    record_inline,
    start,
)
from stochepi.kernels.simd.elementary import chance_within, snapped
from stochepi.kernels.simd.lanes import (
    Cursor,
    Values,
    cursor_at,
    filled,
    floor,
    fma,
    lane_bits,
    lane_count,
    lesser,
    load,
    lowest_bit,
    store,
    stretch,
    where,
)
from stochepi.kernels.waits.waiting import step_clocks
from stochepi.program import operations as op

GRID_TOLERANCE = 1e-9  # of a step: times this close are the same time
# A Poisson is a binomial whose chance is lost to rounding beside 1. Far past any count, its mean serves.
_RARE, _LARGEST_MEAN = 2.0**-60, 2.0**70


@inlined
def _step_end(m: BinomialMachine, at: Cursor, time: Values, total: Values) -> Values:
    grid = snapped((floor(fma(time, 1.0 / m.dt, GRID_TOLERANCE)) + 1.0) * m.dt)
    # With every rate at zero for good, nothing can happen before the next event.
    idle = (total == 0.0) & (not (m.timed or m.clock_count))
    return lesser(where(idle, inf, grid), load(m.next_stop, 0, at))


@routine
def _idle_until(m: BinomialMachine, column: int, time: float) -> float:
    """A later end for a step that starts with every rate at zero, in a model with waits or timed rates: the
    last grid time before the time has doubled, if nothing can happen by then."""
    idle = not m.timed_sinks
    for clock in range(m.clock_count):
        idle &= m.values[m.clock_rows[clock] + column] == 0.0
    end = min(snapped(floor(2.0 * time / m.dt) * m.dt), m.next_stop[column])
    if idle and m.timed_rates:
        bound_window(m, column, time, end)
        for channel in range(m.rated_count):
            idle &= range_of(m, m.rate_rows[channel], column, WINDOW, op.TIME) == (0.0, 0.0)
    return end if idle else time


@hot
def _end(m: BinomialMachine, column: int) -> None:
    """Finish a column that is up to date, and whose next step would pass the horizon."""
    time = m.values[m.time_row + column]
    if time < m.until - GRID_TOLERANCE * m.dt:
        finish(m, column, m.until)
    else:
        record_inline(m, column, inf)
        # Never back in time, or a continued run would meet this step's events again.
        m.values[m.time_row + column] = max(time, m.until)
        conclude(m, column)
    m.active[column] = 0.0


@routine
def _serve(m: BinomialMachine, column: int) -> None:
    """Leave the column ready for its next step, or empty."""
    while m.active[column] and not m.status:
        time = m.values[m.time_row + column]
        total, troubled = inspect(m, m.rate_rows, column, time)
        if time >= m.next_stop[column]:
            arrive(m, column)
            continue
        outcome = attend(m, column) if troubled else CARRY_ON
        if outcome == DECIDED:
            m.active[column] = 0.0
        elif outcome == CARRY_ON and (not troubled or check_rates(m, column)):
            end = _step_end(m, column, time, total)
            if total == 0.0:
                end = max(end, _idle_until(m, column, time))
            if m.has_moving_jumps:
                end = min(end, next_moving_jump(m, column, time, end))
            if end - GRID_TOLERANCE * m.dt <= m.until:
                record_inline(m, column, end - GRID_TOLERANCE * m.dt)
                m.step_end[column], m.limit[column] = end, m.times[m.next_output[column]]
                return
            _end(m, column)


@inlined
def _plan(m: BinomialMachine, at: Cursor, first: int) -> None:
    time, active = load(m.values, m.time_row, at), load(m.active, 0, at) > 0.0
    total, troubled = inspect(m, m.rate_rows, at, time)
    end = _step_end(m, at, time, total)
    store(m.step_end, 0, at, end)
    passed = end - GRID_TOLERANCE * m.dt
    troubled |= (time >= load(m.next_stop, 0, at)) | (m.has_moving_jumps != 0) | (total == 0.0)
    lanes = lane_bits(active & (troubled | (passed > lesser(load(m.limit, 0, at), m.until))))
    trouble, ending = lane_bits(troubled), lane_bits(passed > m.until)
    while lanes:
        lane = lowest_bit(lanes)
        lanes, column = lanes & (lanes - 1), first + lane
        if (trouble >> lane) & 1:
            _serve(m, column)
        elif (ending >> lane) & 1:
            _end(m, column)
        else:
            record_inline(m, column, m.step_end[column] - GRID_TOLERANCE * m.dt)
            m.limit[column] = m.times[m.next_output[column]]
    time = load(m.values, m.time_row, at)
    end = where(load(m.active, 0, at) > 0.0, load(m.step_end, 0, at), time)
    store(m.step_end, 0, at, end)
    store(m.step_length, 0, at, end - time)
    if m.is_paired:
        store(m.step_words, 0, at, occasion_word(m, at, end))


@inlined
def _find_scarcest(m: BinomialMachine, at: Cursor, channel: int) -> None:
    fewest, scarcest = filled(at, inf), filled(at, 0.0)
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        if m.change_amounts[change] < 0.0:
            firings = floor(load(m.values, m.change_rows[change], at) / -m.change_amounts[change])
            scarcest = where(firings < fewest, float(m.change_rows[change]), scarcest)
            fewest = lesser(fewest, firings)
    store(m.scarcest, channel * m.width, at, scarcest)


@inlined
def _portions(m: BinomialMachine, at: Cursor, people: Values, needed: float) -> Values:
    """How many firings there are people for."""
    if needed == 1.0:
        return people
    # By way of memory, or the compiler would divide in either case.
    store(m.draws, 2 * m.width, at, floor(people / needed))
    return load(m.draws, 2 * m.width, at)


@inlined
def _hazard(m: BinomialMachine, at: Cursor, row: int, exit_: int, people: Values) -> Values:
    channel, needed = m.exit_channels[exit_], m.exit_needs[exit_]
    hazard = over(load(m.values, m.rate_rows[channel], at), _portions(m, at, people, needed))
    return (
        where(load(m.scarcest, channel * m.width, at) == float(row), hazard, 0.0)
        if m.exit_joint[exit_]
        else hazard
    )


@inlined
def _find_chances(m: BinomialMachine, at: Cursor, source: int) -> Values:
    """The multinomial as a chain of binomials: each exit's chance among those whom earlier exits left.
    Gives the first exit's, and leaves the others' in `chances`."""
    row, first, stop = m.source_rows[source], m.exit_starts[source], m.exit_starts[source + 1]
    people, step = load(m.values, row, at), load(m.step_length, 0, at)
    total = first_hazard = _hazard(m, at, row, first, people)
    for exit_ in range(first + 1, stop):
        hazard = _hazard(m, at, row, exit_, people)
        store(m.chances, exit_ * m.width, at, hazard)
        total += hazard
    leaving = where(step > 0.0, chance_within(total * step), 0.0)
    if stop - first == 1:
        return leaving
    per_hazard, later = over(leaving, total), filled(at, 0.0)
    for exit_ in range(stop - 1, first, -1):
        own = load(m.chances, exit_ * m.width, at) * per_hazard
        later += own
        store(m.chances, exit_ * m.width, at, over(own, later + (1.0 - leaving)))
    return first_hazard * per_hazard


@inlined
def _offer(m: BinomialMachine, at: Cursor, exit_: int, people: Values, chance: Values) -> None:
    store(m.draws, 0, at, _portions(m, at, people, m.exit_needs[exit_]))
    store(m.draws, m.width, at, chance)


@inlined
def _sample(m: BinomialMachine, like: Cursor, columns: int, channel: int) -> None:
    if lane_count(like) > 1:
        binomial_row(m, columns, channel)
    else:
        binomial_column(m, channel)


@inlined
def _take(m: BinomialMachine, at: Cursor, source: int, exit_: int) -> None:
    """Fire what has been drawn for an exit, and offer those who are left to the next."""
    row, fired, firings = (
        m.source_rows[source],
        m.exit_channels[exit_] * m.width,
        load(m.draws, 2 * m.width, at),
    )
    store(m.fired, fired, at, firings + load(m.fired, fired, at) if m.exit_joint[exit_] else firings)
    has_next = exit_ + 1 < m.exit_starts[source + 1]
    if has_next or m.joint_count:
        people = load(m.values, row, at) if exit_ == m.exit_starts[source] else load(m.remaining, row, at)
        left = fma(firings, -m.exit_needs[exit_], people)
        store(m.remaining, row, at, left)
        if has_next:
            _offer(m, at, exit_ + 1, left, load(m.chances, (exit_ + 1) * m.width, at))


@inlined
def _draw_exits(m: BinomialMachine, like: Cursor, columns: int, source: int) -> None:
    for first in range(0, columns, lane_count(like)):
        at = cursor_at(like, first)
        people = load(m.values, m.source_rows[source], at)
        _offer(m, at, m.exit_starts[source], people, _find_chances(m, at, source))
    for exit_ in range(m.exit_starts[source], m.exit_starts[source + 1]):
        _sample(m, like, columns, m.exit_channels[exit_])
        for first in range(0, columns, lane_count(like)):
            _take(m, cursor_at(like, first), source, exit_)


@inlined
def _draw_sourceless(m: BinomialMachine, like: Cursor, columns: int, channel: int) -> None:
    lanes, fired = lane_count(like), channel * m.width
    for first in range(0, columns, lanes):
        at = cursor_at(like, first)
        mean = load(m.values, m.rate_rows[channel], at) * load(m.step_length, 0, at)
        store(m.fired, fired, at, mean)
        store(m.draws, 0, at, where((mean > 0.0) & (mean < _LARGEST_MEAN), mean * (1 / _RARE), 0.0))
        store(m.draws, m.width, at, _RARE)
    _sample(m, like, columns, channel)
    for first in range(0, columns, lanes):
        at = cursor_at(like, first)
        mean = load(m.fired, fired, at)
        store(m.fired, fired, at, where(mean >= _LARGEST_MEAN, mean, load(m.draws, 2 * m.width, at)))


@inlined
def _cap(m: BinomialMachine, at: Cursor, channel: int) -> None:
    """Hold a channel to what its other sources have left."""
    first, stop = m.change_starts[channel], m.change_starts[channel + 1]
    firings, scarcest = load(m.fired, channel * m.width, at), load(m.scarcest, channel * m.width, at)
    for change in range(first, stop):
        row, amount = m.change_rows[change], m.change_amounts[change]
        if amount < 0.0:
            firings = lesser(
                firings, where(scarcest == float(row), inf, floor(load(m.remaining, row, at) / -amount))
            )
    for change in range(first, stop):
        row, amount = m.change_rows[change], m.change_amounts[change]
        if amount < 0.0:
            store(
                m.remaining,
                row,
                at,
                load(m.remaining, row, at) + where(scarcest == float(row), 0.0, firings * amount),
            )
    store(m.fired, channel * m.width, at, firings)


@inlined
def _draw(m: BinomialMachine, like: Cursor, columns: int) -> None:
    """Fill `fired` for the rated channels. `remaining` holds who is still left in each source."""
    lanes = lane_count(like)
    for k in range(m.joint_count):
        for first in range(0, columns, lanes):
            _find_scarcest(m, cursor_at(like, first), m.joint_channels[k])
            store(m.fired, m.joint_channels[k] * m.width, cursor_at(like, first), 0.0)
    for source in range(m.source_count):
        _draw_exits(m, like, columns, source)
    for k in range(m.joint_count):
        for first in range(0, columns, lanes):
            _cap(m, cursor_at(like, first), m.joint_channels[k])
    for k in range(m.sourceless_count):
        _draw_sourceless(m, like, columns, m.sourceless_channels[k])


@inlined
def _step(m: BinomialMachine, like: Cursor, columns: int) -> None:
    _draw(m, like, columns)
    for column in range(columns if m.clock_count else 0):
        if m.active[column]:
            step_clocks(m, column, m.step_end[column], 0.0)
    if m.status:
        return
    apply_fired(m, like, columns)
    for first in range(0, columns, lane_count(like)):
        store(m.values, m.time_row, cursor_at(like, first), load(m.step_end, 0, cursor_at(like, first)))


@hot
def _refill(m: BinomialMachine, columns: int, together: int) -> None:
    for column in range(columns):
        if not m.active[column]:
            m.limit[column] = -inf
            if not (admit(m, column) if together else start(m, column)):
                return


@inlined
def _run(m: BinomialMachine, like: Cursor) -> None:
    lanes, turns, finished = lane_count(like), 0, -1
    together = lanes > 1 and can_arrive_together(m)
    while True:
        if finished != m.finished:
            finished = m.finished
            _refill(m, m.width, int(together))
        columns = (columns_in_use(m, m.width) + lanes - 1) & -lanes if lanes > 1 else int(m.active[0])
        if m.status or not columns:
            return
        if lanes == 1:
            execute_inline(m, m.of_state_first, m.outputs_first, 0)
        elif not (together and arrive_together(m, columns)):
            evaluate(m, 0, columns)
        for first in range(0, 0 if m.status else columns, lanes):
            _plan(m, cursor_at(like, first), first)
        turns += m.channel_count + 1
        if m.status or (turns > 1000 and is_cancelled(m)):
            return
        turns = turns if turns <= 1000 else 0
        if finished == m.finished or columns_in_use(m, columns):
            _step(m, like, columns if lanes > 1 else 1)


@routine
def run_block(m: BinomialMachine) -> None:
    _run(m, stretch(0))


@routine
def run_column(m: BinomialMachine) -> None:
    """The same, bit for bit, for a model too large, or replicates too few, to fill the lanes."""
    _run(m, lane_count(0) - 1)


HOT = (evaluate, _refill, _end)  # the draws gain nothing from knowing the model
