"""Each person's `contacts(x, network)`, kept current as their contacts move, and as timed contacts switch.

Whoever's x changes *pushes* the change to their contacts. A sum that nearly everybody adds to is *pulled*
instead, when its owner *wakes*: when any other sum of theirs first changes.

A timed contact is two *switches*, on and off, in a list ordered by time. A person's cursor counts those that
have been applied, over all periods, and moves only while they add something.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.compiler.translation.walking import cases
from stochepi.engines.agents.networks.drawn import complete
from stochepi.engines.agents.persons import (
    INWARDS,
    OUTWARDS,
    PLAIN,
    TIMED,
    UNSEEN,
    appoint,
    cell_of,
    contact_at,
    evaluated,
    field,
    slots_of,
    weight_at,
    whole_field,
)
from stochepi.engines.agents.population import identify
from stochepi.engines.agents.state import AgentMachine
from stochepi.engines.agents.weighing import make_room_to_weigh
from stochepi.kernels import status
from stochepi.kernels.simd.lanes import floor, prefetch, where
from stochepi.kernels.status import fail
from stochepi.program.people.records import CONTRIBUTORS, CURSOR, SWITCH, VALUE

_LEAST = 1e-300  # for a sum that rounding has cancelled while someone still adds to it


@inlined
def term(m: AgentMachine, k: int, person: int, cell: int) -> float:
    """What they add to their contacts' sum while in this cell."""
    if not m.adds_to_sum[k * (m.cells + 1) + cell + 1]:
        return 0.0
    value = evaluated(m, m.sum_formulas[k], m.sum_term_rows[k], person, cell)
    if not 0.0 <= value < inf:
        fail(m, 0, status.BAD_CONTACT, m.sum_places[k], value)
    return value


@routine
def _wake(m: AgentMachine, person: int) -> None:
    m.people[field(m, person, m.awake_field)] = 1.0
    for k in range(m.sum_count):
        network, total, contributors = m.sum_networks[k], 0.0, 0.0
        if m.is_pulled[k] and complete(m, network, person):
            first, stop = slots_of(m, network, INWARDS, person)
            for slot in range(first, stop):
                other = contact_at(m, network, slot)
                if cell_of(m, other) == UNSEEN:
                    identify(m, other)
                value = term(m, k, other, cell_of(m, other)) if other != person else 0.0
                total, contributors = (
                    total + value * weight_at(m, network, slot),
                    contributors + (value > 0.0),
                )
            at = field(m, person, m.sum_fields[k])
            m.people[at + VALUE], m.people[at + CONTRIBUTORS] = total, contributors


@inlined
def _add(m: AgentMachine, k: int, person: int, change: float, joining: float) -> int:
    """`joining` is 1 for a new contributor, and -1 for one who stops. Tells whether to weigh them again."""
    if m.is_pulled[k]:
        if cell_of(m, person) == UNSEEN or not m.people[field(m, person, m.awake_field)]:
            return 0
    else:
        if m.network_kinds[m.sum_networks[k]] >= PLAIN and cell_of(m, person) == UNSEEN:
            identify(m, person)
        if m.awake_field >= 0 and not m.people[field(m, person, m.awake_field)]:
            _wake(m, person)
    at, cell = field(m, person, m.sum_fields[k]), cell_of(m, person)
    contributors = m.people[at + CONTRIBUTORS] = m.people[at + CONTRIBUTORS] + joining
    m.people[at + VALUE] = where(contributors > 0.0, max(m.people[at + VALUE] + change, _LEAST), 0.0)
    return m.reads_sum[k * (m.cells + 1) + cell + 1] | int((m.awake_field >= 0) & (cell >= 0))


@inlined
def _add_timed(m: AgentMachine, k: int, slot: int, change: float, joining: float) -> None:
    make_room_to_weigh(m, 1)
    person = m.to_weigh[m.weigh_count] = m.given_contacts[slot]
    m.weigh_count += _add(m, k, person, change * m.given_weights[slot], joining)


@inlined
def _push(m: AgentMachine, k: int, person: int, before: float, after: float) -> None:
    network, joining = m.sum_networks[k], float(after > 0.0) - float(before > 0.0)
    if not (m.is_pulled[k] or complete(m, network, person)):
        return
    first, stop = slots_of(m, network, OUTWARDS, person)
    for slot in range(first, stop):
        prefetch(m.people, field(m, contact_at(m, network, slot), m.sum_fields[k]))
    make_room_to_weigh(m, stop - first)
    count = m.weigh_count
    for slot in range(first, stop):
        other = m.to_weigh[count] = contact_at(m, network, slot)
        if other != person:
            count += _add(m, k, other, (after - before) * weight_at(m, network, slot), joining)
    m.weigh_count = count


@inlined
def _switch_time(m: AgentMachine, network: int, first: int, stop: int, cursor: int) -> float:
    if cursor >= stop - first and not m.periods[network]:
        return inf
    return cursor // (stop - first) * m.periods[network] + m.switch_times[first + cursor % (stop - first)]


@routine
def cursor_now(m: AgentMachine, network: int, first: int, stop: int) -> int:
    period, length = m.periods[network], stop - first
    cycle = int(floor(m.now / period)) if period else 0
    low, high = max(cycle - 1, 0) * length, (cycle + 2 if period else 1) * length
    while low < high:
        middle = (low + high) // 2
        has_passed = _switch_time(m, network, first, stop, middle) <= m.now
        low, high = (middle + 1, high) if has_passed else (low, middle)
    return low


@inlined
def is_on(m: AgentMachine, slot: int, first: int, stop: int, cursor: int) -> bool:
    return slot < first + cursor % (stop - first) <= m.switch_closes[slot]


@inlined
def _await_switch(m: AgentMachine, k: int, person: int, cursor: int, time: float) -> None:
    at = field(m, person, m.sum_fields[k])
    if m.people[at + SWITCH] != time and time < inf:
        appoint(m, time, person, 1 + m.rule_count + k)
    m.people[at + CURSOR], m.people[at + SWITCH] = cursor, time


@routine
def _push_timed(m: AgentMachine, k: int, person: int, before: float, after: float) -> None:
    network, joining = m.sum_networks[k], float(after > 0.0) - float(before > 0.0)
    first, stop = slots_of(m, network, OUTWARDS, person)
    if first == stop:
        return
    cursor = (
        whole_field(m, person, m.sum_fields[k] + CURSOR) if before else cursor_now(m, network, first, stop)
    )
    for slot in range(first, first + cursor % (stop - first)):
        if is_on(m, slot, first, stop, cursor):
            _add_timed(m, k, slot, after - before, joining)
    _await_switch(m, k, person, cursor, _switch_time(m, network, first, stop, cursor) if after else inf)


@hot
def switch(m: AgentMachine, k: int, person: int) -> None:
    """Keep an appointment to start or end some contacts, unless it has lapsed."""
    if m.people[field(m, person, m.sum_fields[k] + SWITCH)] != m.now:
        return
    network, value = m.sum_networks[k], term(m, k, person, cell_of(m, person))
    first, stop = slots_of(m, network, OUTWARDS, person)
    cursor = whole_field(m, person, m.sum_fields[k] + CURSOR)
    while _switch_time(m, network, first, stop, cursor) <= m.now:
        slot, cursor = first + cursor % (stop - first), cursor + 1
        _add_timed(m, k, slot, value, where(m.given_weights[slot] > 0.0, 1.0, -1.0))
    _await_switch(m, k, person, cursor, _switch_time(m, network, first, stop, cursor))


@hot
def _tell(m: AgentMachine, number: int, person: int, origin: int, target: int) -> None:
    for k in cases(number, m.sum_count):
        before, after = term(m, k, person, origin), term(m, k, person, target)
        if before != after and m.network_kinds[m.sum_networks[k]] == TIMED:
            _push_timed(m, k, person, before, after)
        elif before != after:
            _push(m, k, person, before, after)


@inlined
def tell_contacts(m: AgentMachine, person: int, origin: int, target: int, pulled_too: bool) -> None:
    """Pulled sums come first, since whoever wakes afterwards counts the person as they are now."""
    for pulled in (1, 0):
        for k in range(m.sum_count):
            at = k * (m.cells + 1) + 1
            is_due = m.is_pulled[k] == pulled and (pulled_too or not pulled)
            if is_due and m.adds_to_sum[at + origin] | m.adds_to_sum[at + target]:
                _tell(m, k, person, origin, target)


@routine
def add_up_sums(m: AgentMachine) -> None:
    """From nothing: at the start, or when a parameter in them has changed."""
    count = m.seen_count if m.sum_count else 0
    for k in range(count):
        for offset in range(m.sum_fields[0], m.first_kept_field):
            m.people[field(m, m.seen[k], offset)] = 0.0
    for k in range(count):
        person = m.seen[k]
        if m.is_all_awake and not m.people[field(m, person, m.awake_field)]:
            _wake(m, person)
        tell_contacts(m, person, -1, cell_of(m, person), False)
