"""Making people up as they are needed (the principle of deferred decisions; Knuth 1976).

The unseen are counted by cell. To see one is to draw an id, a cell and traits, each without replacement
where that applies. The law is that of drawing everybody at the start, but an outbreak pays only for those
whom it touches.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.engines.agents.persons import (
    CLIQUES,
    DEAD,
    PLAIN,
    UNSEEN,
    below,
    cell_of,
    field,
    has_room,
    set_cell,
    whole_field,
)
from stochepi.engines.agents.pools import enlist, member, touch
from stochepi.engines.agents.state import AgentMachine
from stochepi.engines.agents.weighing import weigh
from stochepi.kernels import status
from stochepi.kernels.evaluation import execute
from stochepi.kernels.events.actions import is_count
from stochepi.kernels.simd.lanes import rint
from stochepi.kernels.status import fail
from stochepi.program.people.records import DEADLINE, DEGREE, PLACE, START

_FEW = 16  # as a part of their stratum: so few that guessing ids is quicker than going through them


@inlined
def offer_ends(m: AgentMachine, network: int, person: int, count: int) -> None:
    """Put their loose ends among those that others may be joined to."""
    listed = m.free_counts[network]
    if has_room(m, listed + count, m.free_room):
        for k in range(listed, listed + count):
            m.free_ends[network * m.free_room + k] = person
        m.free_counts[network] = listed + count


@inlined
def _draw_degree(m: AgentMachine, network: int, person: int) -> None:
    degree = 1.0 if m.network_kinds[network] == CLIQUES else m.values[m.degree_rows[network]]
    if not is_count(m, degree):
        fail(m, 0, status.BAD_DEGREE, m.network_places[network], degree)
    elif person < m.population:
        m.people[field(m, person, m.network_fields[network] + DEGREE)] = rint(degree)
        offer_ends(m, network, person, int(rint(degree)))


@inlined
def blank_record(m: AgentMachine, person: int) -> None:
    for offset in range(PLACE, m.person_size):
        is_none = offset == PLACE or offset == m.infection_field or offset == m.clock_field + DEADLINE
        m.people[field(m, person, offset)] = -1.0 if is_none else 0.0


@inlined
def _make_up(m: AgentMachine, person: int) -> None:
    blank_record(m, person)
    if m.column_count:  # the newborn take after one of the listed
        like = person if person < m.named_count else below(m, m.named_count)
        for k in range(m.column_count):
            m.values[m.trait_rows[k]] = m.trait_columns[like * m.column_count + k]
    if m.traits_first < m.traits_stop:
        execute(m, m.traits_first, m.traits_stop, 0)
    for k in range(m.trait_count):
        value = m.people[field(m, person, m.trait_fields[k])] = m.values[m.trait_rows[k]]
        if not abs(value) < inf:
            fail(m, 0, status.BAD_TRAIT, m.trait_places[k], value)
    for network in range(m.network_count):
        if m.network_kinds[network] < PLAIN:
            m.people[field(m, person, m.network_fields[network] + START)] = -1.0
            m.people[field(m, person, m.network_fields[network] + DEGREE)] = -1.0
            _draw_degree(m, network, person)


@inlined
def add_unseen(m: AgentMachine, cell: int, people: int) -> None:
    m.unseen[cell] += people
    m.unseen_in_strata[m.cell_strata[cell]] += people
    m.unseen_count += people
    touch(m, cell)


@inlined
def note_seen(m: AgentMachine, person: int) -> None:
    m.seen[m.seen_count] = person
    m.seen_count += 1


@hot
def see(m: AgentMachine, person: int, cell: int) -> None:
    add_unseen(m, cell, -1)
    note_seen(m, person)
    _make_up(m, person)
    enlist(m, person, cell)
    if m.cell_pool_starts[cell] < m.cell_pool_starts[cell + 1]:
        weigh(m, person, cell)


@inlined
def identify(m: AgentMachine, person: int) -> None:
    """See a particular person, in whichever cell."""
    stratum = m.person_strata[person] if m.stratum_count > 2 else 0
    k, total = m.stratum_cell_starts[stratum], m.unseen_in_strata[stratum]
    rank = below(m, total) if m.unseen[m.stratum_cells[k]] < total else 0
    while rank >= m.unseen[m.stratum_cells[k]]:
        k, rank = k + 1, rank - m.unseen[m.stratum_cells[k]]
    see(m, person, m.stratum_cells[k])


@inlined
def _stratum(m: AgentMachine, stratum: int) -> tuple[int, int]:
    """Where it stands in `stratum_members`, and its size; or -1, if it is everybody."""
    if stratum < 0 or m.stratum_count <= 2:
        return -1, m.population
    return m.stratum_starts[stratum], m.stratum_starts[stratum + 1] - m.stratum_starts[stratum]


@inlined
def someone_unseen(m: AgentMachine, stratum: int) -> int:
    """From any stratum, given -1. Where nobody has an id, all numbers are alike, and the next one serves."""
    if not m.named_count:
        return m.seen_count - (m.next_newborn - m.population)
    first, size = _stratum(m, stratum)
    while True:
        person = m.stratum_members[first + below(m, size)] if first >= 0 else below(m, size)
        if cell_of(m, person) == UNSEEN:
            return person


@inlined
def see_someone(m: AgentMachine, cell: int) -> int:
    person = someone_unseen(m, m.cell_strata[cell])
    see(m, person, cell)
    return person


@routine
def see_all(m: AgentMachine, cell: int) -> None:
    first, size = _stratum(m, m.cell_strata[cell])
    left = m.unseen_in_strata[m.cell_strata[cell]]
    for k in range(size if m.named_count and _FEW * m.unseen[cell] > size else 0):
        person = m.stratum_members[first + k] if first >= 0 else k
        if cell_of(m, person) == UNSEEN:
            if below(m, left) < m.unseen[cell]:
                see(m, person, cell)
            left -= 1
    while m.unseen[cell] and not m.status:
        see_someone(m, cell)


@inlined
def anyone_in(m: AgentMachine, cell: int) -> int:
    place = below(m, m.member_counts[cell] + m.unseen[cell])
    return member(m, cell, place) if place < m.member_counts[cell] else see_someone(m, cell)


@routine
def newborn(m: AgentMachine) -> int:
    """Who is in no cell yet; -1 if there is no room."""
    person = m.reusable
    if person >= 0:
        m.reusable = whole_field(m, person, PLACE)
    elif has_room(m, m.next_newborn + 1, m.people_room):
        person, m.next_newborn = m.next_newborn, m.next_newborn + 1
        note_seen(m, person)
    else:
        return -1
    _make_up(m, person)
    set_cell(m, person, DEAD)
    return person


@inlined
def bury(m: AgentMachine, person: int) -> None:
    """A record is used again if nothing can still point to it."""
    set_cell(m, person, DEAD)
    if person >= m.population and m.infection_field < 0 and not m.rule_count:
        m.people[field(m, person, PLACE)], m.reusable = m.reusable, person


@inlined
def forget_everybody(m: AgentMachine) -> None:
    for k in range(m.seen_count):
        set_cell(m, m.seen[k], UNSEEN)
    m.seen_count, m.unseen_count, m.reusable = 0, 0, -1
    for cell in range(m.cells):
        m.unseen[cell] = 0
    for stratum in range(m.stratum_count):
        m.unseen_in_strata[stratum] = 0


@routine
def count_heads(m: AgentMachine) -> int:
    """Make everybody unseen, and tell whether they are those whom the model names."""
    for cell in range(m.cells):
        add_unseen(m, cell, int(m.values[cell]))
    m.population = m.next_newborn = m.unseen_count
    if m.population < m.named_count and not m.is_listed:
        fail(m, 0, status.BAD_HEADCOUNT, 0, float(m.population))
    for stratum in range(m.stratum_count if m.is_listed else 0):
        if m.unseen_in_strata[stratum] != m.stratum_starts[stratum + 1] - m.stratum_starts[stratum]:
            fail(m, 0, status.BAD_HEADCOUNT, stratum, float(m.unseen_in_strata[stratum]))
    return not m.status and has_room(m, m.population, m.people_room)


@inlined
def see_unbounded(m: AgentMachine, cell: int) -> None:
    """Nobody can stay unseen where there is no telling what they weigh."""
    for pool in range(m.cell_pool_starts[cell], m.cell_pool_starts[cell + 1]):
        if not m.unseen_weights[pool] < inf:
            see_all(m, cell)
