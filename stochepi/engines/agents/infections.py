"""Who infected whom. Infectors are drawn from a stream of their own, so keeping the tree changes no run."""

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.agents.networks.sums import cursor_now, is_on, term
from stochepi.engines.agents.persons import (
    INWARDS,
    TIMED,
    UNSEEN,
    cell_of,
    contact_at,
    evaluate,
    field,
    has_room,
    slots_of,
    weight_at,
    whole_field,
)
from stochepi.engines.agents.pools import member, place_at
from stochepi.engines.agents.state import AgentMachine
from stochepi.engines.gillespie.dependency_graph import current
from stochepi.kernels.random.pools import POOL
from stochepi.kernels.random.streams import uniform
from stochepi.kernels.simd.elementary import any_log
from stochepi.program.people import attribution as signs

# An infection's record. The last three are the numbers of other records, or -1.
TIME, PERSON, NETWORK, GENERATION, PARENT, LAST_CHILD, ELDER_SIBLING, INFECTION_FIELDS = range(8)
BLAME_STREAM = 1 + POOL
_MOST_TRIES = 1000


@inlined
def infection_of(m: AgentMachine, person: int) -> int:
    """Their latest."""
    return whole_field(m, person, m.infection_field) if person >= 0 else -1


@inlined
def of_infection(m: AgentMachine, infection: int, what: int) -> int:
    return int(m.infections[INFECTION_FIELDS * infection + what])


@routine
def note_infection(m: AgentMachine, person: int, parent: int, network: int) -> None:
    if not has_room(m, m.infection_count + 1, m.infections_room):
        return
    at, records = INFECTION_FIELDS * m.infection_count, m.infections
    records[at + TIME], records[at + PERSON], records[at + PARENT] = m.now, person, parent
    records[at + NETWORK] = records[at + LAST_CHILD] = records[at + ELDER_SIBLING] = -1.0
    records[at + GENERATION] = 0.0
    if parent >= 0:
        records[at + NETWORK], records[at + GENERATION] = network, of_infection(m, parent, GENERATION) + 1
        records[at + ELDER_SIBLING] = of_infection(m, parent, LAST_CHILD)
        records[INFECTION_FIELDS * parent + LAST_CHILD] = m.infection_count
    m.people[field(m, person, m.infection_field)] = m.infection_count
    m.infection_count += 1


@inlined
def any_member(m: AgentMachine, cell: int) -> int:
    """Of an infected cell, in which everybody has been seen."""
    count = m.member_counts[cell]
    return member(m, cell, int(uniform(m, BLAME_STREAM) * count)) if count else -1


@inlined
def _effect(m: AgentMachine, option: int, kind: int) -> float:
    """Of the infection, by way of one term or factor."""
    value, baseline = current(m, m.option_rows[option]), m.option_baselines[option]
    if kind == signs.ANY_FACTOR:
        return any_log(max(abs(value / baseline), 1e-300))
    return m.option_weights[option] * (value - baseline)


@inlined
def _any_option(m: AgentMachine, row: int, kind: int, first: int) -> int:
    stop, net = first, 0.0
    while m.option_rows[stop] >= 0:
        stop, net = stop + 1, net + _effect(m, stop, kind)
    chosen, total, direction = -1, 0.0, -1.0 if net < 0.0 and kind != signs.ANY_TERM else 1.0
    for option in range(first, stop):
        share = max(direction * _effect(m, option, kind), 0.0)
        total += share
        if share and (chosen < 0 or uniform(m, BLAME_STREAM) * total < share):
            chosen = m.option_ways[option]
    return chosen if kind != signs.ANY_TERM or uniform(m, BLAME_STREAM) * current(m, row) < total else -1


@inlined
def _any_contact(m: AgentMachine, k: int, person: int) -> int:
    """Those who add to a sum have had their contacts found, so they are in this person's list."""
    network, chosen, total = m.sum_networks[k], -1, 0.0
    first, stop = slots_of(m, network, INWARDS, person)
    is_timed = m.network_kinds[network] == TIMED and first < stop
    cursor, m.blamed_network = cursor_now(m, network, first, stop) if is_timed else 0, network
    for slot in range(first, stop):
        other = contact_at(m, network, slot)
        if is_timed and not is_on(m, slot, first, stop, cursor):
            continue
        if other != person and cell_of(m, other) != UNSEEN:
            share = term(m, k, other, cell_of(m, other)) * weight_at(m, network, slot)
            total += share
            if share and (chosen < 0 or uniform(m, BLAME_STREAM) * total < share):
                chosen = other
    return chosen if chosen >= 0 and m.is_infected[cell_of(m, chosen)] else -1


@inlined
def _weighted_member(m: AgentMachine, pool: int) -> int:
    for _ in range(_MOST_TRIES if m.weighty_counts[pool] else 0):
        place = place_at(m, pool, uniform(m, BLAME_STREAM) * m.pool_totals[pool])[0]
        if place >= 0:
            return member(m, m.pool_cells[pool], place)
    return -1


@routine
def blame(m: AgentMachine, row: int, actor: int) -> int:
    """An infector, by their share of the rate in this row; or -1."""
    sign = 2 * row
    while sign >= 0:
        kind, item, row = m.sign_kinds[sign], m.sign_items[sign], sign // 2
        if kind == signs.MEMBER:
            return any_member(m, item)
        if kind == signs.WEIGHTED_MEMBER:
            return _weighted_member(m, item)
        if kind == signs.CONTACT:
            return _any_contact(m, item, actor)
        if kind == signs.ACTOR:
            evaluate(m, m.pool_formulas[item], actor, m.pool_cells[item])
            sign = 2 * m.weight_rows[item] + sign % 2
        elif kind == signs.BRANCH:
            sign = m.option_ways[item + (1 if current(m, m.option_rows[item]) else 2)]
        elif kind == signs.EQUAL:
            sign = m.option_ways[item + int(current(m, m.option_rows[item]) != current(m, row))]
        elif kind == signs.FOLLOW or kind == signs.NOBODY:
            sign = item if kind == signs.FOLLOW else -1
        else:
            sign = _any_option(m, row, kind, item)
    return -1
