"""The direct method, person by person.

The next candidate's channel is picked by its rate, as on `gillespie`; then one of its routes, and then a
person by their weight. The earliest appointment races it. Paired runs find the channel by `next_reaction`.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.engines.agents.events import follow_events
from stochepi.engines.agents.infections import BLAME_STREAM, note_infection
from stochepi.engines.agents.keeping import keep_people, keep_tree, restore_people
from stochepi.engines.agents.moves import end_wait, fire, start_clock
from stochepi.engines.agents.networks.drawn import count_cliques
from stochepi.engines.agents.networks.sums import add_up_sums, switch
from stochepi.engines.agents.persons import CLIQUES, agenda, cell_of, next_appointment, take_appointment
from stochepi.engines.agents.pools import (
    add_up,
    empty_cells,
    leaf_of,
    member,
    place_at,
    publish_all,
    publish_touched,
)
from stochepi.engines.agents.population import (
    count_heads,
    forget_everybody,
    see,
    see_all,
    see_someone,
    see_unbounded,
)
from stochepi.engines.agents.state import AgentMachine
from stochepi.engines.agents.weighing import (
    bands_hold,
    bound_traits,
    exact_weight,
    have_parameters_changed,
    is_banded,
    most_unseen_weight,
    set_bands,
    weigh,
    weigh_listed,
)
from stochepi.engines.gillespie.choosing import weigh as update_rates
from stochepi.engines.gillespie.dependency_graph import current, follow_woken
from stochepi.engines.gillespie.next_reaction import approach, nearest_channel, reach, start_race
from stochepi.engines.gillespie.rate_tree import chosen, node_sum, sum_tree, usable_rate
from stochepi.engines.gillespie.replicates import check_runaway
from stochepi.engines.gillespie.thinning import most_rejections, next_pause, open_window
from stochepi.kernels import status
from stochepi.kernels.evaluation import execute, refresh
from stochepi.kernels.events.schedule import arrive
from stochepi.kernels.jumps import next_moving_jump
from stochepi.kernels.random.pools import log_and_uniform
from stochepi.kernels.random.streams import mixed, read_stream, uniform, write_stream
from stochepi.kernels.replicates import (
    DECIDED,
    admit,
    attend,
    check_rates,
    finish,
    is_cancelled,
    record,
    summon_rescheduled,
)
from stochepi.kernels.status import fail
from stochepi.kernels.waits.clocks import heap_of
from stochepi.kernels.watches import average_slopes, follow, may_be_decided, triggered

_STEPS_BETWEEN_CHECKS = 1 << 12
_MOST_NARROWINGS, _LEAST_SLACK = 200, 1e-9
_BEARABLE_WASTE = 64  # candidates, beyond one for each person who would be weighed again


@inlined
def _populate(m: AgentMachine) -> None:
    if not count_heads(m):
        return
    for network in range(m.network_count):
        if m.network_kinds[network] == CLIQUES:
            count_cliques(m, network)
    for k in range(m.placed_count):
        see(m, m.placed_people[k], m.placed_cells[k])
    for cell in range(m.cells):
        if m.is_seen[cell]:
            see_all(m, cell)
        for place in range(m.member_counts[cell]):
            if m.clock_count and m.clock_of_cell[cell] >= 0:
                start_clock(m, member(m, cell, place), m.clock_of_cell[cell])
            if m.infection_field >= 0 and m.is_infected[cell]:
                note_infection(m, member(m, cell, place), -1, -1)


@routine
def _start(m: AgentMachine) -> int:
    m.window_end[0], m.window_span[0], m.last_check[0] = inf, 0.5, 0.0
    if not admit(m, 0) or m.status:
        return 0
    refresh(m, 0)
    a, b, c, d = read_stream(m, 0)
    write_stream(m, BLAME_STREAM, (mixed(a), mixed(b), mixed(c), mixed(d)))
    if m.is_paired:
        start_race(m)
    else:
        log_and_uniform(m)  # seeds the steps' own streams first, so that like models stay in step
    forget_everybody(m)
    empty_cells(m)
    m.now, m.band_slack, m.unbounded_pool, m.weigh_count = m.values[m.time_row], 1.0, -1, 0
    m.is_weighing = m.wasted = m.drawn_used = m.infection_count = m.lists[heap_of(m, 0, agenda(m)) + 1] = 0
    for network in range(m.network_count):
        m.free_counts[network] = m.shuffled_counts[network] = 0
    bound_traits(m)
    if m.carried_count:
        restore_people(m)
    else:
        _populate(m)
    for cell in range(m.cells):
        if m.is_seen[cell] and not m.status:
            see_all(m, cell)
    summon_rescheduled(m, 0)
    have_parameters_changed(m)
    if not m.status:
        add_up_sums(m)
    return not m.status


@inlined
def _weigh_everybody(m: AgentMachine) -> None:
    m.is_weighing, m.unbounded_pool = 1, -1
    for pool in range(m.pool_count):
        m.unseen_weights[pool] = 0.0 if m.is_seen[m.pool_cells[pool]] else most_unseen_weight(m, pool)
    for cell in range(m.cells):
        for place in range(
            m.member_counts[cell] if m.cell_pool_starts[cell] < m.cell_pool_starts[cell + 1] else 0
        ):
            weigh(m, member(m, cell, place), cell)
        see_unbounded(m, cell)
    for pool in range(m.pool_count):
        add_up(m, pool)
    publish_all(m)
    refresh(m, 0)


@inlined
def _find_bounds(m: AgentMachine) -> None:
    """Open a window, with weights that hold in it. Bands widen when left, and narrow when wasteful."""
    for _ in range(_MOST_NARROWINGS):
        is_loose = m.unbounded_pool >= 0 or m.wasted > _BEARABLE_WASTE + m.seen_count
        if is_loose:
            m.band_slack, m.wasted = 0.5 * m.band_slack if m.band_slack > _LEAST_SLACK else 0.0, 0
            m.window_span[0] *= 0.25
        if m.timed:
            open_window(m, 0)
        if m.status or (m.is_weighing and not is_loose and bands_hold(m)):
            return
        if not is_loose and m.is_weighing:
            m.band_slack = min(max(2.0 * m.band_slack, _LEAST_SLACK), 1.0)
        set_bands(m, m.is_weighing != 0 and not is_loose)
        _weigh_everybody(m)
        m.window_span[0] *= 0.5  # so that the next window lies within this one
    fail(m, 0, status.UNBOUNDED_RATE, m.pool_channels[max(m.unbounded_pool, 0)], inf)


@inlined
def _fill_rate_tree(m: AgentMachine) -> None:
    for channel in range(m.rated_count):
        m.rate_tree[m.first_leaf + channel] = usable_rate(m, m.ceiling_rows[channel])
    sum_tree(m)


@routine
def _look(m: AgentMachine) -> int:
    """At everything afresh: do what is due, and tell whether the run goes on."""
    arrive(m, 0)
    is_outdated = have_parameters_changed(m)
    m.is_weighing &= not is_outdated
    if m.event_count and not m.status:
        follow_events(m)
    if is_outdated and not m.status:
        add_up_sums(m)
    weigh_listed(m)
    publish_all(m)
    refresh(m, 0)
    if m.status or attend(m, 0) == DECIDED:
        return 0
    if m.is_weighing and not check_rates(m, 0):
        return 0
    _find_bounds(m)
    _fill_rate_tree(m)
    m.alerted, m.rejections_left[0] = 0, most_rejections(m)
    return check_rates(m, 0)


@inlined
def _pick_from(m: AgentMachine, pool: int) -> int:
    """A person by their weight, or -1 if the candidate is rejected."""
    cell, total = m.pool_cells[pool], m.pool_totals[pool]
    target = uniform(m, 0) * m.values[m.pool_rows[pool]]
    if target < total:
        place = place_at(m, pool, target)[0]
        if place < 0 or not is_banded(m, pool):
            return member(m, cell, place) if place >= 0 else -1
        person, most = member(m, cell, place), m.trees[leaf_of(m, pool, cell, place)]
        m.wasted += 1
    elif m.unseen[cell]:
        person, most = see_someone(m, cell), m.unseen_weights[pool]
    else:
        return -1
    for k in range(m.pool_band_starts[pool], m.pool_band_starts[pool + 1]):
        current(m, m.banded_rows[m.pool_band_numbers[k]])
    if m.status or uniform(m, 0) * most >= exact_weight(m, pool, person, cell):
        m.alerted |= m.wasted > _BEARABLE_WASTE + m.seen_count
        return -1
    m.wasted = max(m.wasted - 2, 0)
    return person


@inlined
def _route_at(m: AgentMachine, channel: int, depth: float) -> int:
    first, stop = m.route_starts[channel], m.route_starts[channel + 1]
    taken, total = first, 0.0
    for route in range(first if stop > first + 1 else stop, stop):
        rate = m.values[m.route_rows[route]]
        if rate < 0.0:
            fail(m, 0, status.BAD_TERM, channel, rate)
        taken, total = route if total <= depth and rate > 0.0 else taken, total + rate
    return taken


@inlined
def _try_candidate(m: AgentMachine, channel: int, depth: float) -> None:
    if channel < 0:
        return
    if m.timed_rates and m.ceiling_rows[channel] != m.rate_rows[channel]:
        rate = current(m, m.rate_rows[channel])
        if not 0.0 <= rate < inf:
            fail(m, 0, status.BAD_RATE, channel, rate)
        if not depth < rate:
            m.rejections_left[0] -= 1.0
            m.alerted |= m.rejections_left[0] <= 0.0
            return
    route = _route_at(m, channel, depth)
    actor = _pick_from(m, m.route_pools[route]) if m.pool_count and m.route_pools[route] >= 0 else -1
    if (actor >= 0 or m.route_pools[route] < 0) and not m.status:
        fire(m, channel, actor, m.route_rows[route])


@inlined
def _keep_appointment(m: AgentMachine) -> None:
    person, business = take_appointment(m)
    if business > m.rule_count:
        switch(m, business - m.rule_count - 1, person)
    elif business and cell_of(m, person) >= 0:
        channel = m.traced_channels[(business - 1) * m.cells + cell_of(m, person)]
        if channel >= 0:
            fire(m, channel, person, -1)
    elif m.clock_count and not business:
        end_wait(m, person)


@inlined
def _settle(m: AgentMachine) -> None:
    """Bring the rates and all that is followed up to date."""
    if m.sum_count and m.weigh_count:
        weigh_listed(m)
    if m.is_small:
        publish_all(m)
        update_rates(m, 0, 1)
        _fill_rate_tree(m)
        follow(m, 0, m.now)
        m.alerted |= triggered(m, 0)
    else:
        publish_touched(m)
        follow_woken(m)
    m.alerted |= m.refreshes_fully | may_be_decided(m, 0) | (not bands_hold(m))


@hot
def take_steps(m: AgentMachine, steps: int) -> int:
    """Tell whether the run goes on. An instant is settled as a whole, so nothing sees it half done."""
    values = m.values
    for _ in range(steps):
        nearest, target = -1, 0.0
        if m.is_paired:
            nearest, wait = nearest_channel(m)
        else:
            total = node_sum(m, 0)
            log_u, v = log_and_uniform(m)
            wait, target = -log_u / abs(total), v * total
        candidate, due = m.now + wait, next_appointment(m)
        stop = min(m.next_stop[0], m.window_end[0])
        if m.refreshes_fully and m.has_moving_jumps and due > m.now:
            stop = min(stop, next_moving_jump(m, 0, m.now, min(candidate, due, stop)))
        time = min(candidate, due, stop)
        if time >= next_pause(m, 0):
            record(m, 0, time)
            if time > m.until:
                finish(m, 0, m.until)
                return 0
        if m.timed_totals and time > m.now:
            average_slopes(m, 0, time)
        if m.is_paired:
            approach(m, wait if time == candidate else time - m.now)
        values[m.time_row] = m.now = time
        if m.timed_waits:
            execute(m, m.of_time_first, m.outputs_first, 0)
        m.alerted |= time == stop
        if due == time:
            _keep_appointment(m)
        elif time < stop:
            channel, depth = reach(m, nearest) if m.is_paired else chosen(m, target)
            _try_candidate(m, channel, depth)
        if m.status:
            return 0
        if next_appointment(m) > time:
            _settle(m)
            if m.alerted and not _look(m):
                return 0
    return 1


@routine
def run_agents(m: AgentMachine) -> None:
    steps = _STEPS_BETWEEN_CHECKS + min(4 * m.channel_count, 1 << 19)  # a check reads every channel
    while not is_cancelled(m) and _start(m):
        goes_on = _look(m)
        while goes_on and take_steps(m, steps) and not is_cancelled(m):
            check_runaway(m, 0)
        if m.kept_tree_room >= 0 and not m.status:
            keep_tree(m)
        is_wanted = not m.stop_at or m.values[m.infections_row] >= m.stop_at
        if m.kept_people_room >= 0 and is_wanted and not m.status:
            keep_people(m)
