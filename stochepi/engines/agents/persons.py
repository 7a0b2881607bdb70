"""A person's record, their contacts, their appointments, and formulas worked out for them."""

from stochepi.compiler.routines import inlined
from stochepi.engines.agents.state import AgentMachine
from stochepi.kernels import status
from stochepi.kernels.evaluation import execute
from stochepi.kernels.random.streams import uniform
from stochepi.kernels.replicates import is_cancelled
from stochepi.kernels.simd.lanes import prefetch
from stochepi.kernels.status import fail
from stochepi.kernels.waits.clocks import earliest, heap_of, push, remove
from stochepi.program.people.records import CELL, FOUND, START

UNSEEN, DEAD = -2, -1  # in place of a cell; a record of zeros is of someone unseen
DEGREES, CLIQUES, PLAIN, WEIGHTED, TIMED = range(5)  # kinds of network; the first two are drawn
OUTWARDS, INWARDS = range(2)
_PERSON_BITS, _PERSON_MASK = 31, 2**31 - 1
_FORESEEN = 5  # appointments: the next, and those of which one follows it
_MANY_CONTACTS = 1000  # so many that Ctrl-C must be heard between one person's and the next


@inlined
def field(m: AgentMachine, person: int, offset: int) -> int:
    return person * m.person_size + offset


@inlined
def whole_field(m: AgentMachine, person: int, offset: int) -> int:
    return int(m.people[field(m, person, offset)])


@inlined
def cell_of(m: AgentMachine, person: int) -> int:
    return whole_field(m, person, CELL) + UNSEEN


@inlined
def set_cell(m: AgentMachine, person: int, cell: int) -> None:
    m.people[field(m, person, CELL)] = cell - UNSEEN


@inlined
def below(m: AgentMachine, count: int) -> int:
    return int(uniform(m, 0) * count)


@inlined
def has_room(m: AgentMachine, needed: int, room: int) -> bool:
    if needed > room:
        fail(m, 0, status.NO_ROOM, 0, 0.0)
    return needed <= room


@inlined
def evaluate(m: AgentMachine, formula: int, person: int, cell: int) -> None:
    """As if they were in this cell."""
    for k in range(m.load_starts[formula], m.load_starts[formula + 1]):
        m.values[m.load_rows[k]] = m.people[field(m, person, m.load_fields[k])]
    if m.formula_starts[formula] < m.formula_starts[formula + 1]:
        indicate(m, cell, 0, 1.0)
        execute(m, m.formula_starts[formula], m.formula_starts[formula + 1], 0)
        indicate(m, cell, 0, 0.0)


@inlined
def evaluated(m: AgentMachine, formula: int, row: int, person: int, cell: int) -> float:
    if 0 <= row - m.first_indicator < m.cells and m.first_indicator >= 0:
        return float(row - m.first_indicator == cell)
    evaluate(m, formula, person, cell)
    return m.values[row]


@inlined
def indicate(m: AgentMachine, cell: int, plane: int, value: float) -> None:
    if m.first_indicator >= 0 and cell >= 0:
        m.values[plane * m.plane + m.first_indicator + cell] = value


@inlined
def slots_of(m: AgentMachine, network: int, direction: int, person: int) -> tuple[int, int]:
    """Where their contacts stand, as far as they have been found. In a clique they are among them."""
    first, stop = _slots_of(m, network, direction, person)
    return first, first if stop - first > _MANY_CONTACTS and is_cancelled(m) else stop


@inlined
def _slots_of(m: AgentMachine, network: int, direction: int, person: int) -> tuple[int, int]:
    if m.network_kinds[network] < PLAIN:
        start = whole_field(m, person, m.network_fields[network] + START)
        return start, start + whole_field(m, person, m.network_fields[network] + FOUND)
    if person >= m.named_count:
        return 0, 0
    at = 2 * (m.span_bases[2 * network + direction] + person)
    return m.given_spans[at], m.given_spans[at + 1]


@inlined
def fetch_person(m: AgentMachine, person: int) -> None:
    """In a large population, waiting for memory is most of the cost. These two start it early."""
    prefetch(m.people, field(m, person, CELL))
    prefetch(m.people, field(m, person, m.person_size - 1))
    for network in range(m.network_count):
        if m.network_kinds[network] >= PLAIN:
            prefetch(m.given_spans, 2 * (m.span_bases[2 * network] + person))


@inlined
def fetch_contacts(m: AgentMachine, person: int) -> None:
    for network in range(m.network_count):
        first, stop = _slots_of(m, network, OUTWARDS, person)
        for slot in (first, stop - 1):
            if m.network_kinds[network] >= PLAIN:
                prefetch(m.given_contacts, slot)
            else:
                prefetch(m.drawn_contacts, slot)


@inlined
def contact_at(m: AgentMachine, network: int, slot: int) -> int:
    return m.drawn_contacts[slot] if m.network_kinds[network] < PLAIN else m.given_contacts[slot]


@inlined
def weight_at(m: AgentMachine, network: int, slot: int) -> float:
    return m.given_weights[slot] if m.network_kinds[network] >= WEIGHTED else 1.0


@inlined
def agenda(m: AgentMachine) -> int:
    """The heap of appointments. Their business is 0 for the end of a wait, then comes each tracing rule, and
    then each sum over timed contacts."""
    return m.clock_count + 1


@inlined
def appoint(m: AgentMachine, time: float, person: int, business: int) -> None:
    push(m, 0, agenda(m), time, (business << _PERSON_BITS) + person)


@inlined
def next_appointment(m: AgentMachine) -> float:
    return earliest(m, 0, agenda(m))


@inlined
def business_of(entry: int) -> int:
    return entry >> _PERSON_BITS


@inlined
def take_appointment(m: AgentMachine) -> tuple[int, int]:
    entry, heap = remove(m, 0, agenda(m), 0), heap_of(m, 0, agenda(m))
    if m.lists[heap + 1] > _FORESEEN:
        fetch_contacts(m, int(m.arena[m.lists[heap] + 1]) & _PERSON_MASK)
        for place in range(1, _FORESEEN):
            fetch_person(m, int(m.arena[m.lists[heap] + 2 * place + 1]) & _PERSON_MASK)
    return entry & _PERSON_MASK, business_of(entry)
