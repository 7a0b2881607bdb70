"""The direct method for large models and for waiting times, in a machine of one column.

An event costs what it touches: its channel is picked from a `rate_tree`, and `scripts` update what depends
on it. The earliest deadline of those who wait races the next rated event.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.engines.gillespie.bands import set_bands
from stochepi.engines.gillespie.dependency_graph import add_firings
from stochepi.engines.gillespie.next_reaction import (
    approach,
    count_step,
    draw_for_wait,
    is_racing,
    nearest_channel,
    reach,
)
from stochepi.engines.gillespie.rate_tree import candidate_rate, drop_batch, next_candidate, sum_tree
from stochepi.engines.gillespie.replicates import check_runaway, start_exact
from stochepi.engines.gillespie.scripts.playing import fire
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.engines.gillespie.thinning import most_rejections, next_pause, open_window
from stochepi.kernels.evaluation import execute, refresh
from stochepi.kernels.events.schedule import arrive
from stochepi.kernels.jumps import next_moving_jump
from stochepi.kernels.random.pools import log_and_uniform
from stochepi.kernels.replicates import DECIDED, attend, check_rates, finish, is_cancelled, record
from stochepi.kernels.waits.clocks import most_urgent_clock
from stochepi.kernels.waits.waiting import carry_clocks, expire_one
from stochepi.kernels.watches import average_slopes, may_be_decided

ENDED, PAUSED, SPENT = range(3)

_STEPS_BETWEEN_CHECKS = 1 << 12
_MOST_AT_ONE_INSTANT = 1 << 20  # between checks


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
    m.rejections_left[0], m.sink_count = most_rejections(m), 0
    if m.timed:
        open_window(m, 0)
    if m.hub_count:
        set_bands(m)
    for channel in range(m.rated_count):
        m.rate_tree[m.first_leaf + channel] = max(m.values[m.ceiling_rows[channel]], 0.0)
    sum_tree(m)
    drop_batch(m)


@routine
def _end_wait_among_others(m: GillespieMachine, channel: int) -> None:
    """Waits that end together are one change of state, which no peak or trigger may see half done."""
    carry_clocks(m, 0, channel, m.now)
    add_firings(m, 0, channel, 1.0)
    m.alerted = 1


@inlined
def _end_wait(m: GillespieMachine, pause: float) -> int:
    """Gives the channel that is still to fire, or -1."""
    channel = expire_one(m, 0, most_urgent_clock(m) if m.clock_count > 1 else 0)
    if m.alerted or min(m.deadline_tree[1], pause) == m.now:
        _end_wait_among_others(m, channel)
        return -1
    return channel


@inlined
def _needs_a_look(m: GillespieMachine) -> int:
    is_thinned = m.timed or m.hub_count
    return (
        m.refreshes_fully or m.alerted or may_be_decided(m, 0) or (is_thinned and m.rejections_left[0] <= 0.0)
    )


@hot
def walk(m: GillespieMachine, steps: int, pause: float) -> int:
    """Take exact steps until the run has ENDED, is PAUSED at the time given, or they are SPENT.
    While it is `alerted`, an instant is unfinished."""
    values, races = m.values, is_racing(m)
    while steps > 0 or (m.alerted and steps > -_MOST_AT_ONE_INSTANT):
        steps -= 1
        nearest, target = -1, 0.0
        if races:
            nearest, wait = nearest_channel(m)
        else:
            total = candidate_rate(m)
            log_u, v = log_and_uniform(m)
            wait, target = -log_u / abs(total), v * total
        candidate = values[m.time_row] + wait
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
        if races:
            approach(m, wait if time == candidate else time - values[m.time_row])
        values[m.time_row] = m.now = time
        if m.timed_waits:
            execute(m, m.of_time_first, m.outputs_first, 0)
        channel, depth = -1, 0.0
        if m.clock_count and deadline == time:
            if races:
                draw_for_wait(m, most_urgent_clock(m))
            channel = _end_wait(m, pause)
        elif time < stop:
            channel, depth = reach(m, nearest) if races else next_candidate(m, target)
        elif time == pause:
            return PAUSED
        else:
            m.alerted = 1
        if channel >= 0:
            fire(m, channel, depth)
        if races:
            count_step(m)
            steps = steps if m.racing_steps > 0 else min(steps, 0)
        if m.status:
            return ENDED
        if _needs_a_look(m):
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
    steps = 0 if m.refreshes_fully else min(4 * m.channel_count, 1 << 19)  # a check reads every channel
    while not is_cancelled(m) and start_exact(m, 0):
        if resume(m):
            prepare_walk(m)
            while walk(m, _STEPS_BETWEEN_CHECKS + steps, inf) == SPENT and not is_cancelled(m):
                check_runaway(m, 0)
