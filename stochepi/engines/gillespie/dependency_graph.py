"""The direct method with a dependency graph and a tree of sums (Gibson and Bruck 2000).

It serves large models and waiting times, in a machine of one column. An event wakes only the instructions
that read what it changed, and those wake theirs while values differ. At the ends of this graph are *sinks*:
rates, which sit in the tree, then watches, triggers and totals. The earliest deadline of those who wait
races the next rated event.
"""

from math import inf

from stochepi.engines.gillespie.replicates import check_runaway, start_exact
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.engines.gillespie.thinning import next_pause, open_window
from stochepi.kernels import status
from stochepi.kernels.compiling import inlined, routine
from stochepi.kernels.evaluation import computed, decoded, execute, refresh
from stochepi.kernels.events.schedule import arrive
from stochepi.kernels.intervals import WINDOW, bound, range_of
from stochepi.kernels.jumps import next_moving_jump
from stochepi.kernels.random.streams import two_uniforms
from stochepi.kernels.replicates import (
    DECIDED,
    attend,
    check_rates,
    finish,
    is_cancelled,
    record,
)
from stochepi.kernels.simd.elementary import log
from stochepi.kernels.simd.lanes import prefetch
from stochepi.kernels.status import fail
from stochepi.kernels.waits.clocks import most_urgent_clock
from stochepi.kernels.waits.waiting import carry_clocks, expire_one
from stochepi.kernels.watches import average_slopes, may_be_decided, tally_one, watch_one
from stochepi.program import operations as op

FAN = 8  # a cache line; the children of node i are FAN * (i + 1) onwards
ENDED, PAUSED, SPENT = range(3)

_STEPS_BETWEEN_CHECKS = 1 << 12
_MOST_AT_ONE_INSTANT = 1 << 20  # between checks


@inlined
def node_sum(m: GillespieMachine, first: int) -> float:
    tree = m.rate_tree
    low = (tree[first] + tree[first + 1]) + (tree[first + 2] + tree[first + 3])
    return low + ((tree[first + 4] + tree[first + 5]) + (tree[first + 6] + tree[first + 7]))


@inlined
def set_leaf(m: GillespieMachine, channel: int, rate: float) -> None:
    node = m.first_leaf + channel
    m.rate_tree[node] = rate
    while node >= FAN:
        first = node & -FAN
        node = first // FAN - 1
        m.rate_tree[node] = node_sum(m, first)


@inlined
def sum_tree(m: GillespieMachine) -> None:
    for node in range(m.first_leaf - 1, -1, -1):
        if FAN * (node + 1) < m.first_leaf + m.rated_count:
            m.rate_tree[node] = node_sum(m, FAN * (node + 1))


@inlined
def chosen(m: GillespieMachine, target: float) -> tuple[int, float]:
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
def _fetch_ahead(m: GillespieMachine, instruction: int) -> None:
    """In a large model, cache misses are most of the cost; this lets those of one event overlap."""
    operation, result, _, first_term, _ = decoded(m, instruction)
    prefetch(m.reader_starts, result)
    prefetch(m.values, result)
    if operation == op.DOT:
        prefetch(m.term_rows, first_term)
        prefetch(m.term_weights, first_term)


@inlined
def _wake(m: GillespieMachine, row: int) -> None:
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
def _update(m: GillespieMachine, instruction: int, with_bounds: bool) -> None:
    if instruction >= m.of_both_first and with_bounds:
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
def _current(m: GillespieMachine, row: int) -> float:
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
def usable_rate(m: GillespieMachine, row: int) -> float:
    """One that cannot be right counts as 0, until `resume` has looked at it."""
    rate = m.values[row]
    if not 0.0 <= rate < inf:
        m.alerted, rate = 1, 0.0
    return rate


@inlined
def follow_sink(m: GillespieMachine, sink: int) -> None:
    """One that is not a rate."""
    watch, total = sink - m.rated_count, sink - m.rated_count - m.watch_count
    if watch < m.watch_count:
        watch_one(m, watch, 0, m.now)
    elif total < m.total_count:
        tally_one(m, total, 0, m.now)
    else:
        m.alerted = 1


@inlined
def propagate(m: GillespieMachine, channel: int, with_bounds: bool) -> None:
    """Apply one firing at `now`, update what depends on it, and list the `sinks` that it reached."""
    m.sink_count = 0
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
        _update(m, instruction, with_bounds)


@routine
def _fire(m: GillespieMachine, channel: int) -> None:
    """Sets `alerted` if `resume` is needed."""
    propagate(m, channel, True)
    for k in range(m.sink_count):
        sink, m.queued[m.sinks[k]] = m.sinks[k] - m.outputs_first, 0
        if sink < m.rated_count:
            set_leaf(m, sink, usable_rate(m, m.ceiling_rows[sink]))
        else:
            follow_sink(m, sink)


@inlined
def add_firings(m: GillespieMachine, channel: int, firings: float) -> None:
    """Change the counts, and nothing that depends on them."""
    m.values[(m.cells + channel) * m.width] += firings
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        m.values[m.change_rows[change]] += firings * m.change_amounts[change]


@routine
def resume(m: GillespieMachine) -> int:
    """Take a fresh look at everything, do what is due, and tell whether the run goes on."""
    m.now, m.alerted = m.values[m.time_row], 0
    arrive(m, 0)
    if m.refreshes_fully:
        refresh(m, 0)
    return not m.status and attend(m, 0) != DECIDED and check_rates(m, 0)


@routine
def prepare_walk(m: GillespieMachine) -> None:
    if m.timed:
        open_window(m, 0)
    for channel in range(m.rated_count):
        m.rate_tree[m.first_leaf + channel] = max(m.values[m.ceiling_rows[channel]], 0.0)
    sum_tree(m)


@inlined
def _accepts(m: GillespieMachine, channel: int, depth: float) -> bool:
    """Thinning: a candidate stands if it fell below the true rate."""
    if channel < 0 or m.ceiling_rows[channel] == m.rate_rows[channel]:
        return channel >= 0
    rate = _current(m, m.rate_rows[channel])
    if not 0.0 <= rate < inf:
        fail(m, 0, status.BAD_RATE, channel, rate)
    m.rejections_left[0] -= depth >= rate
    return depth < rate and not m.status


@inlined
def _end_wait(m: GillespieMachine, pause: float) -> None:
    """Waits that end together are one change of state, which no peak or trigger may see half done."""
    channel = expire_one(m, 0, most_urgent_clock(m))
    if m.alerted or min(m.deadline_tree[1], pause) == m.now:
        carry_clocks(m, 0, channel, m.now)
        add_firings(m, channel, 1.0)
        m.alerted = 1
    else:
        _fire(m, channel)


@routine
def walk(m: GillespieMachine, steps: int, pause: float) -> int:
    """Take exact steps until the run has ENDED, is PAUSED at the time given, or they are SPENT.
    While it is `alerted`, an instant is unfinished."""
    values = m.values
    while steps > 0 or (m.alerted and steps > -_MOST_AT_ONE_INSTANT):
        steps -= 1
        total = node_sum(m, 0)
        u, v = two_uniforms(m, 0)
        candidate = values[m.time_row] - log(u) / abs(total)
        deadline = m.deadline_tree[1] if m.clock_count else inf
        stop = min(m.next_stop[0], m.window_end[0], pause)
        if m.refreshes_fully and m.has_moving_jumps:
            stop = min(stop, next_moving_jump(m, 0, values[m.time_row], min(candidate, deadline, stop)))
        time = min(candidate, deadline, stop)
        if time >= next_pause(m, 0):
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
            _end_wait(m, pause)
        elif time == pause:
            return PAUSED
        elif time == stop:
            m.alerted = 1
        else:
            channel, depth = chosen(m, v * total)
            if _accepts(m, channel, depth):
                _fire(m, channel)
        if m.status:
            return ENDED
        if (
            m.alerted
            or m.refreshes_fully
            or may_be_decided(m, 0)
            or (m.timed and m.rejections_left[0] <= 0.0)
        ):
            if m.clock_count and min(m.deadline_tree[1], pause) == time:
                m.alerted = 1
                continue  # first let everyone leave whose wait ends at this instant
            if not resume(m):
                return ENDED
            if m.clock_count and m.largest_heap_entry < inf:
                return SPENT  # an event may have made a cohort, which `pause` does not allow for
            prepare_walk(m)
    return SPENT


@routine
def run_sparse(m: GillespieMachine) -> None:
    while not is_cancelled(m) and start_exact(m, 0):
        if resume(m):
            prepare_walk(m)
            while walk(m, _STEPS_BETWEEN_CHECKS, inf) == SPENT and not is_cancelled(m):
                check_runaway(m, 0)
