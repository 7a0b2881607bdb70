"""Moving people: when a channel fires, and when a wait ends."""

from stochepi.compiler.routines import hot, inlined
from stochepi.compiler.translation.walking import cases
from stochepi.engines.agents.infections import any_member, blame, infection_of, note_infection
from stochepi.engines.agents.networks.sums import tell_contacts
from stochepi.engines.agents.persons import (
    DEAD,
    appoint,
    cell_of,
    evaluate,
    fetch_contacts,
    fetch_person,
    field,
    whole_field,
)
from stochepi.engines.agents.pools import enlist, unlist
from stochepi.engines.agents.population import anyone_in, bury, newborn
from stochepi.engines.agents.state import AgentMachine
from stochepi.engines.agents.tracing import trace
from stochepi.engines.agents.weighing import weigh
from stochepi.engines.gillespie.dependency_graph import add_firings, wake
from stochepi.engines.gillespie.next_reaction import draw_for_wait
from stochepi.kernels.random.pairing import FIRING, draw_for
from stochepi.kernels.waits.waiting import are_alike, branch_taken, race
from stochepi.program.people.records import DEADLINE, WINNER


@hot
def start_clock(m: AgentMachine, person: int, clock: int) -> None:
    for own in cases(clock, m.clock_count):
        evaluate(m, m.clock_formulas[own], person, DEAD)
        deadline, winner = race(m, 0, own, m.now)
        at = field(m, person, m.clock_field)
        m.people[at + DEADLINE], m.people[at + WINNER] = max(deadline, m.now), winner
        if not m.status:
            appoint(m, max(deadline, m.now), person, 0)


@inlined
def _carry_clock(m: AgentMachine, person: int, origin: int, target: int) -> None:
    """It runs on between the groups of a compartment."""
    left, joined = (
        m.clock_of_cell[origin] if origin >= 0 else -1,
        m.clock_of_cell[target] if target >= 0 else -1,
    )
    deadline = field(m, person, m.clock_field + DEADLINE)
    if joined < 0:
        m.people[deadline] = -1.0
    elif left < 0 or m.people[deadline] < 0.0 or not are_alike(m, left, joined):
        start_clock(m, person, joined)


@hot
def place_in(m: AgentMachine, person: int, target: int, parent: int) -> None:
    """They have left their cell's list. `parent` is the infection to blame, should this be one."""
    origin = cell_of(m, person)
    if target >= 0:
        enlist(m, person, target)
        if m.cell_pool_starts[target] < m.cell_pool_starts[target + 1]:
            weigh(m, person, target)
    else:
        bury(m, person)
    if m.clock_count:
        _carry_clock(m, person, origin, target)
    if m.infection_field >= 0 and _infects(m, origin, target):
        note_infection(m, person, parent, m.blamed_network)
    if not m.status:
        tell_contacts(m, person, origin, target, True)


@inlined
def _infects(m: AgentMachine, origin: int, target: int) -> bool:
    return target >= 0 and m.is_infected[target] != 0 and not (origin >= 0 and m.is_infected[origin])


@inlined
def _parent(m: AgentMachine, channel: int, actor: int, rate_row: int) -> int:
    infects, source, m.blamed_network = False, m.actor_cells[channel], -1
    for k in range(m.mover_starts[channel], m.mover_starts[channel + 1]):
        infects |= _infects(m, m.mover_origins[k], m.mover_targets[k])
    if infects and source >= 0 and m.is_infected[source]:
        return infection_of(m, actor if actor >= 0 else any_member(m, source))
    return infection_of(m, blame(m, rate_row, actor)) if infects else -1


@inlined
def _needs_actor(m: AgentMachine, channel: int) -> bool:
    source, first = m.actor_cells[channel], m.mover_starts[channel]
    if source < 0 or not m.values[source]:
        return False
    moves = first < m.mover_starts[channel + 1] and m.mover_origins[first] == source
    return moves or m.alarm_starts[channel] < m.alarm_starts[channel + 1]


@hot
def fire(m: AgentMachine, channel: int, actor: int, rate_row: int) -> None:
    """An actor of -1 is anybody. `rate_row` is that of the route, or -1."""
    if m.is_paired:
        draw_for(m, 0, channel, FIRING, m.values[m.cells + channel])
    if actor < 0 and _needs_actor(m, channel):
        actor = anyone_in(m, m.actor_cells[channel])
    parent = _parent(m, channel, actor, rate_row) if m.infection_field >= 0 else -1
    maker, has_moved = actor, False
    for k in range(m.mover_starts[channel], m.mover_starts[channel + 1]):
        origin = m.mover_origins[k]
        for _ in range(m.mover_counts[k]):
            is_actor = origin == m.actor_cells[channel] and not has_moved
            person = newborn(m) if origin < 0 else actor if is_actor else anyone_in(m, origin)
            if m.status:
                return
            if origin >= 0:
                fetch_person(m, person)
                fetch_contacts(m, person)
                unlist(m, person, origin)
            place_in(m, person, m.mover_targets[k], parent)
            maker = person if maker < 0 or (origin >= 0 and not has_moved) else maker
            has_moved |= origin >= 0
    for k in range(m.alarm_starts[channel], m.alarm_starts[channel + 1]):
        if maker >= 0 and not m.status:
            trace(m, m.alarm_rules[k], maker)
    add_firings(m, 0, channel, 1.0)
    if not m.is_small:
        wake(m, m.cells + channel)
        for change in range(m.change_starts[channel], m.change_starts[channel + 1]):
            wake(m, m.change_rows[change])


@inlined
def end_wait(m: AgentMachine, person: int) -> None:
    """Unless the appointment has lapsed."""
    deadline, cell = field(m, person, m.clock_field + DEADLINE), cell_of(m, person)
    if m.people[deadline] != m.now:
        return
    m.people[deadline], clock = -1.0, m.clock_of_cell[cell]
    wait = m.wait_starts[clock] + whole_field(m, person, m.clock_field + WINNER)
    evaluate(m, m.branch_formulas[wait], person, DEAD)
    if m.is_paired:
        draw_for_wait(m, clock)
    fire(m, branch_taken(m, 0, wait), person, -1)
    if cell_of(m, person) == cell and m.people[deadline] < 0.0:
        start_clock(m, person, clock)
