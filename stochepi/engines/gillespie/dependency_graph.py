"""Updating only what has changed (Gibson and Bruck 2000), in a machine of one column.

A changed row wakes the instructions that read it, and those wake theirs while values differ. At the ends of
this graph are *sinks*: the rates, then the watches, totals and triggers.
"""

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.gillespie.bands import BOUNDED, HUB, LOOSE, keep_band
from stochepi.engines.gillespie.rate_tree import offer_rate
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.kernels.evaluation import computed, decoded
from stochepi.kernels.intervals import WINDOW, bound, range_of
from stochepi.kernels.simd.lanes import prefetch
from stochepi.kernels.waits.waiting import carry_clocks
from stochepi.kernels.watches import tally_one, watch_one
from stochepi.program import operations as op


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


@routine
def wake(m: GillespieMachine, row: int) -> None:
    _wake(m, row)


@inlined
def _update(m: GillespieMachine, instruction: int, with_bounds: bool) -> None:
    row = m.code[op.WIDTH * instruction + 1]
    if with_bounds and m.levels[row] & (op.TIME | LOOSE):
        before = range_of(m, row, 0, WINDOW, BOUNDED)
        bound(m, instruction, instruction + 1, 0, WINDOW, BOUNDED)
        is_hub = m.levels[row] & HUB
        changed = (
            keep_band(m, m.hub_of_row[row], row) if is_hub else before != range_of(m, row, 0, WINDOW, BOUNDED)
        )
    elif with_bounds and m.family_count:
        return  # scripts keep the values
    else:
        value = computed(m, instruction, 0)[1]
        changed, m.values[row] = value != m.values[row], value
    if changed:
        _wake(m, row)


@inlined
def _update_woken(m: GillespieMachine, with_bounds: bool) -> None:
    while m.queue_head < m.queue_tail:
        instruction = m.queue[m.queue_head & m.queue_mask]
        m.queue_head += 1
        m.queued[instruction] = 0
        _update(m, instruction, with_bounds)


@routine
def current(m: GillespieMachine, row: int) -> float:
    """The value now of a row that is known by its bounds, from just the instructions that lead to it."""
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
def _shift(m: GillespieMachine, channel: int) -> None:
    if m.clock_count and m.carry_starts[channel] < m.carry_starts[channel + 1]:
        carry_clocks(m, 0, channel, m.now)
    m.values[m.cells + channel] += 1.0
    _wake(m, m.cells + channel)
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        m.values[m.change_rows[change]] += m.change_amounts[change]
        _wake(m, m.change_rows[change])


@inlined
def propagate(m: GillespieMachine, channel: int) -> None:
    """Apply one firing at `now`, update every value that depends on it, and list the `sinks` reached."""
    m.sink_count = 0
    _shift(m, channel)
    _update_woken(m, False)


@routine
def follow_woken(m: GillespieMachine) -> None:
    """Update all that has been woken, by bounds where it is known by them. Sets `alerted` if need be."""
    _update_woken(m, True)
    for k in range(m.sink_count):
        sink, m.queued[m.sinks[k]] = m.sinks[k] - m.outputs_first, 0
        if sink < m.rated_count:
            offer_rate(m, sink, m.ceiling_rows[sink])
        elif not m.family_count:
            follow_sink(m, sink)
    m.sink_count = 0


@routine
def fire_unscripted(m: GillespieMachine, channel: int) -> None:
    _shift(m, channel)
    follow_woken(m)


@inlined
def add_firings(m: GillespieMachine, column: int, channel: int, firings: float) -> None:
    """Change the counts, and nothing that depends on them."""
    m.values[(m.cells + channel) * m.width + column] += firings
    for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
        m.values[m.change_rows[change] + column] += firings * m.change_amounts[change]
