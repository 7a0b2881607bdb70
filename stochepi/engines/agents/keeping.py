"""Handing over a replicate's tree; and its people, so that it can go on in another machine.

Only what cannot be worked out again is kept, since the next Program may have other sums and pools.
"""

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.agents import infections as tree
from stochepi.engines.agents.infections import INFECTION_FIELDS, of_infection
from stochepi.engines.agents.persons import PLAIN, agenda, business_of, cell_of, field, has_room, set_cell
from stochepi.engines.agents.pools import enlist
from stochepi.engines.agents.population import add_unseen, blank_record, note_seen, offer_ends
from stochepi.engines.agents.state import AgentMachine
from stochepi.kernels.simd.lanes import atomic_add
from stochepi.kernels.waits.clocks import heap_of, push
from stochepi.program.people.records import DEGREE, FOUND

_TREE, _PEOPLE = range(2)
_TREE_WIDTH, _COUNTS = 5, 6


@routine
def keep_tree(m: AgentMachine) -> None:
    count, at = m.infection_count, 2 * m.position[0]
    first = atomic_add(m.kept_used, _TREE, count)
    m.kept_tree_spans[at], m.kept_tree_spans[at + 1] = first, count
    for k in range(count if has_room(m, first + count, m.kept_tree_room) else 0):
        line, own, parent = _TREE_WIDTH * (first + k), INFECTION_FIELDS * k, of_infection(m, k, tree.PARENT)
        m.kept_tree[line], m.kept_tree[line + 1] = (
            m.infections[own + tree.TIME],
            m.infections[own + tree.PERSON],
        )
        m.kept_tree[line + 2] = of_infection(m, parent, tree.PERSON) if parent >= 0 else -1
        m.kept_tree[line + 3] = m.infections[own + tree.NETWORK]
        m.kept_tree[line + 4] = m.infections[own + tree.GENERATION]


@inlined
def _put(m: AgentMachine, value: float) -> None:
    m.kept_people[m.cursor] = value
    m.cursor += 1


@inlined
def _get(m: AgentMachine) -> float:
    m.cursor += 1
    return m.carried_people[m.cursor - 1]


@routine
def keep_people(m: AgentMachine) -> None:
    heap, kinds = heap_of(m, 0, agenda(m)), m.clique_starts[m.network_count]
    size = _COUNTS + m.cells + 2 * kinds + m.seen_count * (2 + m.person_size - m.first_kept_field)
    size += m.drawn_used + INFECTION_FIELDS * m.infection_count + 2 * m.lists[heap + 1]
    m.cursor, at = atomic_add(m.kept_used, _PEOPLE, size), 2 * m.position[0]
    m.kept_people_spans[at], m.kept_people_spans[at + 1] = m.cursor, size
    if not has_room(m, m.cursor + size, m.kept_people_room):
        return
    for count in (
        m.population,
        m.next_newborn,
        m.seen_count,
        m.drawn_used,
        m.infection_count,
        m.lists[heap + 1],
    ):
        _put(m, count)
    for cell in range(m.cells):
        _put(m, m.unseen[cell])
    for kind in range(kinds):
        _put(m, m.clique_sizes[kind])
        _put(m, m.clique_people[kind])
    for k in range(m.seen_count):
        _put(m, m.seen[k])
        _put(m, cell_of(m, m.seen[k]))
        for offset in range(m.first_kept_field, m.person_size):
            _put(m, m.people[field(m, m.seen[k], offset)])
    for slot in range(m.drawn_used):
        _put(m, m.drawn_contacts[slot])
    for k in range(INFECTION_FIELDS * m.infection_count):
        _put(m, m.infections[k])
    for k in range(2 * m.lists[heap + 1]):
        _put(m, m.arena[m.lists[heap] + k])


@inlined
def _restore_person(m: AgentMachine) -> None:
    person, cell = int(_get(m)), int(_get(m))
    note_seen(m, person)
    blank_record(m, person)
    for offset in range(m.first_kept_field, m.person_size):
        m.people[field(m, person, offset)] = _get(m)
    set_cell(m, person, cell)
    if cell >= 0:
        enlist(m, person, cell)
    for network in range(m.network_count):
        own = field(m, person, m.network_fields[network])
        if m.network_kinds[network] < PLAIN and m.people[own + DEGREE] >= 0.0:
            offer_ends(m, network, person, int(m.people[own + DEGREE] - m.people[own + FOUND]))


@routine
def restore_people(m: AgentMachine) -> None:
    m.cursor = m.carried_people_starts[m.position[0]]
    m.population, m.next_newborn, seen = int(_get(m)), int(_get(m)), int(_get(m))
    m.drawn_used, m.infection_count, appointments = int(_get(m)), int(_get(m)), int(_get(m))
    fits = has_room(m, m.next_newborn, m.people_room) and has_room(m, m.drawn_used, m.drawn_room)
    if not (fits and has_room(m, m.infection_count, m.infections_room)):
        return
    for cell in range(m.cells):
        add_unseen(m, cell, int(_get(m)))
    for kind in range(m.clique_starts[m.network_count]):
        m.clique_sizes[kind], m.clique_people[kind] = int(_get(m)), int(_get(m))
    for _ in range(seen):
        _restore_person(m)
    for slot in range(m.drawn_used):
        m.drawn_contacts[slot] = int(_get(m))
    for k in range(INFECTION_FIELDS * m.infection_count):
        m.infections[k] = _get(m)
    for _ in range(appointments):
        time, entry = _get(m), int(_get(m))
        if business_of(entry) <= m.rule_count:
            push(m, 0, agenda(m), time, entry)
