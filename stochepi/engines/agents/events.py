"""Doing to people what events have done to the counts."""

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.agents.moves import place_in
from stochepi.engines.agents.persons import DEAD, below
from stochepi.engines.agents.pools import member, unlist
from stochepi.engines.agents.population import add_unseen, anyone_in, newborn, see_unbounded
from stochepi.engines.agents.state import AgentMachine
from stochepi.kernels.random.discrete import hypergeometric
from stochepi.kernels.waits.clocks import CLOCK, COUNT, ORIGIN, SHARE, cohorts_of


@inlined
def _depart(m: AgentMachine, record: int, arrival: int, travelling: int) -> int:
    """Put those who are to arrive elsewhere in transit, and give how many are there now. The unseen stay so
    where they can: their number is left in the record, with their cell."""
    cell, people = int(m.arena[record + ORIGIN]), -m.arena[record + COUNT]
    target, unseen = int(m.arena[arrival + ORIGIN]) if arrival >= 0 else DEAD, 0.0
    may_hide = target >= 0 and not m.is_seen[target] and m.cell_strata[target] == m.cell_strata[cell]
    if may_hide:
        unseen = hypergeometric(m, 0, float(m.unseen[cell]), float(m.member_counts[cell]), people)
        add_unseen(m, cell, -int(unseen))
        m.arena[arrival + COUNT] -= unseen
    m.arena[record + CLOCK], m.arena[record + SHARE] = target, unseen
    for _ in range(int(people - unseen)):
        person = member(m, cell, below(m, m.member_counts[cell])) if may_hide else anyone_in(m, cell)
        if m.status:
            break
        unlist(m, person, cell)
        if target < 0:
            m.in_transit[m.people_room - 1 - m.leaving_count] = person
            m.leaving_count += 1
        else:
            m.in_transit[travelling], travelling = person, travelling + 1
    return travelling


@routine
def follow_events(m: AgentMachine) -> None:
    """The events' log has an event's departures before its
    arrivals, and in the same order. Those that belong together have a SHARE of 0."""
    log, size = cohorts_of(m, 0, m.clock_count), m.record_size
    record = arrival = m.lists[log]
    stop, m.lists[log + 1] = record + m.lists[log + 1] * size, 0
    travelling = arrived = 0
    while record < stop and not m.status:
        first, m.leaving_count = record, 0
        while record < stop and m.arena[record + COUNT] < 0.0 and not m.status:
            is_move = m.arena[record + SHARE] == 0.0
            arrival = max(arrival, record)
            while is_move and not (m.arena[arrival + COUNT] > 0.0 and m.arena[arrival + SHARE] == 0.0):
                arrival += size
            travelling = _depart(m, record, arrival if is_move else -1, travelling)
            record, arrival = record + size, arrival + size * is_move
        _land(m, first, record)
        if record < stop:
            for _ in range(int(m.arena[record + COUNT])):
                is_move = m.arena[record + SHARE] == 0.0
                person, arrived = m.in_transit[arrived] if is_move else newborn(m), arrived + is_move
                if m.status:
                    return
                place_in(m, person, int(m.arena[record + ORIGIN]), -1)
            record += size
        if arrived == travelling:
            travelling = arrived = 0


@inlined
def _land(m: AgentMachine, first: int, stop: int) -> None:
    """The unseen and the dead of some departures. Anybody's move may look at the unseen, so they go first."""
    for record in range(first, stop, m.record_size):
        if m.arena[record + SHARE] > 0.0:
            add_unseen(m, int(m.arena[record + CLOCK]), int(m.arena[record + SHARE]))
    for record in range(first, stop, m.record_size):
        if m.arena[record + SHARE] > 0.0:
            see_unbounded(m, int(m.arena[record + CLOCK]))
    for k in range(m.leaving_count):
        place_in(m, m.in_transit[m.people_room - 1 - k], DEAD, -1)
