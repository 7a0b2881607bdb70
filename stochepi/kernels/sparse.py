"""The exact method for large models and for waiting times, in a machine of one column.

An event wakes only the instructions that read what it changed, and those wake theirs while values differ.
At the ends of this graph are *sinks*: rates, which sit in a tree of sums, then watches, triggers and totals.
"""

from math import inf

from stochepi.kernels import status
from stochepi.kernels.bounds import WINDOW, bound, range_of
from stochepi.kernels.clocks import most_urgent_clock
from stochepi.kernels.compiling import inlined, routine
from stochepi.kernels.elementary import log
from stochepi.kernels.evaluation import computed, decoded, execute, refresh
from stochepi.kernels.events import arrive
from stochepi.kernels.lanes import prefetch
from stochepi.kernels.machine import Machine
from stochepi.kernels.replicates import (
    DECIDED,
    attend,
    check_pace,
    check_rates,
    finish,
    is_cancelled,
    next_attention,
    record,
    start,
)
from stochepi.kernels.status import fail
from stochepi.kernels.streams import two_uniforms
from stochepi.kernels.timing import next_roaming_jump, open_window
from stochepi.kernels.waiting import carry_clocks, expire_one
from stochepi.kernels.watching import average_slopes, may_be_decided, tally_one, watch_one
from stochepi.program import operations as op

FAN = 8  # a cache line; the children of node i are FAN * (i + 1) onwards
# What `leap_rates` holds of a channel that is being leapt over: see `leaping`.
RATE, SINCE, EXPOSURE, LOWEST_RATE, HIGHEST_RATE, RATE_FIELDS = range(6)
SCARCE = 50.0
# What `watch_work` holds of a watch: its value and its gains at the stage's start, and how high it is exact.
BEFORE, GAINED, EXACT_BELOW, WATCH_FIELDS = range(4)
ENDED, PAUSED, SPENT = range(3)

_STEPS_BETWEEN_CHECKS = 1 << 12
_MOST_AT_ONE_INSTANT = 1 << 20  # between checks


@inlined
def node_sum(m: Machine, first: int) -> float:
    tree = m.rate_tree
    low = (tree[first] + tree[first + 1]) + (tree[first + 2] + tree[first + 3])
    return low + ((tree[first + 4] + tree[first + 5]) + (tree[first + 6] + tree[first + 7]))


@inlined
def _set_leaf(m: Machine, channel: int, rate: float) -> None:
    node = m.first_leaf + channel
    m.rate_tree[node] = rate
    while node >= FAN:
        first = node & -FAN
        node = first // FAN - 1
        m.rate_tree[node] = node_sum(m, first)


@inlined
def sum_tree(m: Machine) -> None:
    for node in range(m.first_leaf - 1, -1, -1):
        if FAN * (node + 1) < m.first_leaf + m.rated_count:
            m.rate_tree[node] = node_sum(m, FAN * (node + 1))


@inlined
def chosen(m: Machine, target: float) -> tuple[int, float]:
    """The channel whose part of the total holds `target`, and how far into it; -1 if rounding overshoots."""
    first = 0
    while True:
        node, below, total = first, 0.0, 0.0
        for k in range(first, first + FAN - 1):
            total += m.rate_tree[k]
            node, below = (k + 1, total) if total <= target else (node, below)
        target -= below
        if not m.rate_tree[node] > 0.0:
            return -1, 0.0
        if node >= m.first_leaf:
            return node - m.first_leaf, target
        first = FAN * (node + 1)


@inlined
def _fetch_ahead(m: Machine, instruction: int) -> None:
    """In a large model, cache misses are most of the cost; this lets those of one event overlap."""
    operation, result, _, first_term, _ = decoded(m, instruction)
    prefetch(m.reader_starts, result)
    prefetch(m.values, result)
    if operation == op.DOT:
        prefetch(m.term_rows, first_term)
        prefetch(m.term_weights, first_term)


@inlined
def _wake(m: Machine, row: int) -> None:
    for k in range(m.reader_starts[row], m.reader_starts[row + 1]):
        reader = m.readers[k]
        if not m.queued[reader]:
            m.queued[reader] = 1
            if reader < m.outputs_first:
                _fetch_ahead(m, reader)
                m.queue[m.queue_tail & m.queue_mask] = reader
                m.queue_tail += 1
            else:
                prefetch(m.rate_tree, m.first_leaf + reader - m.outputs_first)
                m.sinks[m.sink_count] = reader
                m.sink_count += 1


@inlined
def _update(m: Machine, instruction: int) -> None:
    if instruction >= m.of_both_first and not m.in_leap:
        row = m.code[op.WIDTH * instruction + 1]
        before = range_of(m, row, 0, WINDOW, op.TIME)
        bound(m, instruction, instruction + 1, 0, WINDOW, op.TIME)
        changed = before != range_of(m, row, 0, WINDOW, op.TIME)
    else:
        row, value = computed(m, instruction, 0)
        changed, m.values[row] = value != m.values[row], value
    if changed:
        _wake(m, row)


@routine
def _current(m: Machine, row: int) -> float:
    """A timed row's value now, from just the instructions that lead to it."""
    if m.producers[row] < 0:
        return m.values[row]
    m.stamp += 1
    stack, depth = m.queue, 1  # idle between events, and long enough for any path
    stack[0] = m.producers[row]
    while depth:
        instruction, ready = stack[depth - 1], True
        for k in range(m.need_starts[instruction], m.need_starts[instruction + 1]):
            if ready and m.stamps[m.needs[k]] != m.stamp:
                stack[depth], depth, ready = m.needs[k], depth + 1, False
        if ready:
            result, value = computed(m, instruction, 0)
            m.values[result], m.stamps[instruction], depth = value, m.stamp, depth - 1
    return m.values[row]


@inlined
def _rate_changed(m: Machine, channel: int) -> None:
    rate = m.values[m.rate_rows[channel] if m.in_leap else m.ceiling_rows[channel]]
    if not 0.0 <= rate < inf:
        m.alerted, rate = 1, 0.0
    if m.in_leap and m.leaping[channel]:
        rates, at = m.leap_rates, RATE_FIELDS * channel
        rates[at + EXPOSURE] += rates[at + RATE] * (m.now - rates[at + SINCE])
        rates[at + RATE], rates[at + SINCE] = rate, m.now
        m.alerted |= not rates[at + LOWEST_RATE] <= rate <= rates[at + HIGHEST_RATE]
    else:
        _set_leaf(m, channel, rate)


@inlined
def _sink_changed(m: Machine, sink: int) -> None:
    watch, total = sink - m.rated_count, sink - m.rated_count - m.watch_count
    if sink < m.rated_count:
        _rate_changed(m, sink)
    elif watch < m.watch_count:
        # During a leap, plentiful counts are estimates.
        if not m.in_leap or m.values[m.watch_rows[watch]] < m.watch_work[WATCH_FIELDS * watch + EXACT_BELOW]:
            watch_one(m, watch, 0, m.now)
    elif total < m.total_count:
        tally_one(m, total, 0, m.now)
    else:
        m.alerted = 1


@routine
def fire(m: Machine, channel: int) -> None:
    """Apply one firing at `now`, and update what depends on it. Sets `alerted` if `resume` is needed."""
    if m.clock_count and m.carry_starts[channel] < m.carry_starts[channel + 1]:
        carry_clocks(m, 0, channel, m.now)
    m.values[m.cells + channel] += 1.0
    _wake(m, m.cells + channel)
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        m.values[m.change_rows[change]] += m.change_amounts[change]
        _wake(m, m.change_rows[change])
    while m.queue_head < m.queue_tail:
        instruction = m.queue[m.queue_head & m.queue_mask]
        m.queue_head += 1
        m.queued[instruction] = 0
        _update(m, instruction)
    for k in range(m.sink_count):
        m.queued[m.sinks[k]] = 0
        _sink_changed(m, m.sinks[k] - m.outputs_first)
    m.sink_count = 0


@inlined
def add_firings(m: Machine, channel: int, firings: float) -> None:
    """Change the counts, and nothing that depends on them."""
    m.values[(m.cells + channel) * m.width] += firings
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        m.values[m.change_rows[change]] += firings * m.change_amounts[change]


@routine
def resume(m: Machine) -> int:
    """Take a fresh look at everything, do what is due, and tell whether the run goes on."""
    m.now, m.alerted = m.values[m.time_row], 0
    arrive(m, 0)
    if m.restless:
        refresh(m, 0)
    return not m.status and attend(m, 0) != DECIDED and check_rates(m, 0)


@routine
def prepare_walk(m: Machine) -> None:
    if m.timed:
        open_window(m, 0)
    for channel in range(m.rated_count):
        m.rate_tree[m.first_leaf + channel] = max(m.values[m.ceiling_rows[channel]], 0.0)
    sum_tree(m)


@inlined
def _accepts(m: Machine, channel: int, depth: float) -> bool:
    """Thinning: a candidate stands if it fell below the true rate."""
    if channel < 0 or m.ceiling_rows[channel] == m.rate_rows[channel]:
        return channel >= 0
    rate = _current(m, m.rate_rows[channel])
    if not 0.0 <= rate < inf:
        fail(m, 0, status.BAD_RATE, channel, rate)
    m.patience[0] -= depth >= rate
    return depth < rate and not m.status


@inlined
def _end_wait(m: Machine) -> None:
    """Waits that end together are one change of state, which no peak or trigger may see half done."""
    channel = expire_one(m, 0, most_urgent_clock(m))
    if m.alerted or min(m.deadline_tree[1], m.ripened) == m.now:
        carry_clocks(m, 0, channel, m.now)
        add_firings(m, channel, 1.0)
        m.alerted = 1
    else:
        fire(m, channel)


@routine
def walk(m: Machine, steps: int) -> int:
    """Take exact steps until the run has ENDED, is PAUSED at a cohort's `ripened` time, or they are SPENT.
    While it is `alerted`, an instant is unfinished."""
    values = m.values
    while steps > 0 or (m.alerted and steps > -_MOST_AT_ONE_INSTANT):
        steps -= 1
        total = node_sum(m, 0)
        u, v = two_uniforms(m, 0)
        candidate = values[m.time_row] - log(u) / abs(total)
        deadline = m.deadline_tree[1] if m.clock_count else inf
        stop = min(m.next_stop[0], m.window_end[0], m.ripened)
        if m.restless and m.roaming:
            stop = min(stop, next_roaming_jump(m, 0, values[m.time_row], min(candidate, deadline, stop)))
        time = min(candidate, deadline, stop)
        if time >= next_attention(m, 0):
            record(m, 0, time)
            if time > m.until:
                finish(m, 0, m.until)
                return ENDED
        if m.timed_totals and not m.alerted:
            average_slopes(m, 0, time)
        values[m.time_row] = m.now = time
        if m.timed_waits:
            execute(m, m.of_time_first, m.outputs_first, 0)
        if deadline == time:
            _end_wait(m)
        elif time == m.ripened:
            return PAUSED
        elif time == stop:
            m.alerted = 1
        else:
            channel, depth = chosen(m, v * total)
            if _accepts(m, channel, depth):
                fire(m, channel)
        if m.status:
            return ENDED
        if m.alerted or m.restless or may_be_decided(m, 0) or (m.timed and m.patience[0] <= 0.0):
            if m.clock_count and min(m.deadline_tree[1], m.ripened) == time:
                m.alerted = 1
                continue  # first let everyone leave whose wait ends at this instant
            if not resume(m):
                return ENDED
            if m.clock_count and m.largest_heap_entry < inf:
                return SPENT  # an event may have made a cohort, which `ripened` does not allow for
            prepare_walk(m)
    return SPENT


@routine
def run_sparse(m: Machine) -> None:
    m.ripened = inf
    while not is_cancelled(m) and start(m, 0):
        if resume(m):
            prepare_walk(m)
            while walk(m, _STEPS_BETWEEN_CHECKS) == SPENT and not is_cancelled(m):
                check_pace(m, 0)
