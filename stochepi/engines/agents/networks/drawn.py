"""Random networks, drawn only as far as the outbreak looks.

The configuration model (Bollobás 1980) joins the ends of edges in uniformly random pairs, which may be
found in any order. A pair that comes up twice counts once, and an end joined to its own person, or left over,
is dropped. Cliques are a uniformly random partition.

The ends of the unseen are not known. So each of them stands for the greatest degree that they can have, and
one who is picked is seen, and accepted in proportion to their real degree.
"""

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.compiler.translation.walking import cases
from stochepi.engines.agents.persons import CLIQUES, PLAIN, below, field, has_room, whole_field
from stochepi.engines.agents.population import identify, see_all, someone_unseen
from stochepi.engines.agents.state import AgentMachine
from stochepi.kernels.random.streams import uniform
from stochepi.kernels.simd.lanes import floor, prefetch
from stochepi.program.people.records import DEGREE, FOUND, LATEST, START

_LOOK_AHEAD = 12  # ends


@inlined
def _take_end(m: AgentMachine, network: int) -> int:
    """Whose it is, or -1 for the one that stands for being left over. It may be stale: that of someone whose
    contacts are complete.
    The list is kept shuffled and is used from its end, so the people to come can be fetched early."""
    ends = network * m.free_room
    while not m.status:
        listed, most = m.free_counts[network], m.most_degrees[network]
        for k in range(m.shuffled_counts[network], listed):
            other = ends + below(m, k + 1)
            m.free_ends[ends + k], m.free_ends[other] = m.free_ends[other], m.free_ends[ends + k]
        m.shuffled_counts[network] = listed
        extra = float(m.network_kinds[network] != CLIQUES)
        total = listed + extra + (m.unseen_count * most if m.unseen_count else 0.0)
        rank = uniform(m, 0) * total
        if rank < extra or not total:
            break
        if not rank < listed + extra:
            identify(m, someone_unseen(m, -1))
            if not uniform(m, 0) * most < m.free_counts[network] - listed:
                continue
        last = m.free_counts[network] = m.free_counts[network] - 1
        m.shuffled_counts[network] = min(listed, last)
        prefetch(
            m.people, field(m, m.free_ends[ends + max(last - _LOOK_AHEAD, 0)], m.network_fields[network])
        )
        return m.free_ends[ends + last]
    return -1


@inlined
def _reserve(m: AgentMachine, count: int) -> int:
    if not has_room(m, m.drawn_used + count, m.drawn_room):
        return -1
    m.drawn_used += count
    return m.drawn_used - count


@inlined
def _link(m: AgentMachine, own: int, other: int) -> None:
    """`own` is the first of a person's fields for the network."""
    if m.people[own + START] < 0.0:
        m.people[own + START] = _reserve(m, int(m.people[own + DEGREE]))
    if m.people[own + START] >= 0.0:
        m.drawn_contacts[int(m.people[own + START] + m.people[own + FOUND])] = other
        m.people[own + FOUND], m.people[own + LATEST] = m.people[own + FOUND] + 1.0, other


@routine
def _is_odd(m: AgentMachine, network: int, person: int, loose: int) -> int:
    """The number of ends that are still loose. That takes seeing everybody, but is asked about once in as
    many pairings as there are ends."""
    for cell in range(m.cells):
        see_all(m, cell)
    for k in range(m.seen_count):
        theirs = field(m, m.seen[k], m.network_fields[network])
        if m.seen[k] != person and m.people[theirs + DEGREE] >= 0.0:
            loose += int(m.people[theirs + DEGREE] - m.people[theirs + FOUND])
    return loose & 1


@inlined
def _pair_ends(m: AgentMachine, network: int, person: int) -> None:
    own = field(m, person, m.network_fields[network])
    loose = listed = int(m.people[own + DEGREE] - m.people[own + FOUND])
    while loose > 0:
        other = _take_end(m, network)
        if other < 0:
            loose -= _is_odd(m, network, person, loose) if not m.status else loose
            continue
        theirs = field(m, other, m.network_fields[network])
        if other == person:  # the list still has the ends that have been used, and the one in hand
            loose, listed = loose - 2 * (below(m, listed) < loose - 1), listed - 1
        elif m.people[theirs + DEGREE] >= 0.0:
            loose -= 1
            if m.people[theirs + FOUND] and m.people[theirs + LATEST] == person:
                m.people[theirs + DEGREE] -= 1.0
            else:
                _link(m, own, other)
                _link(m, theirs, person)
    m.people[own + DEGREE] = -1.0


@inlined
def _gather_clique(m: AgentMachine, network: int, person: int) -> None:
    kind, left = m.clique_starts[network], 0
    for k in range(kind, m.clique_starts[network + 1]):
        left += m.clique_people[k]
    rank = below(m, left)
    while rank >= m.clique_people[kind]:
        kind, rank = kind + 1, rank - m.clique_people[kind]
    size = m.clique_sizes[kind]
    m.clique_people[kind] -= size
    slot = start = _reserve(m, size)
    while person >= 0 and start >= 0:
        own = field(m, person, m.network_fields[network])
        if m.people[own + DEGREE] >= 0.0:
            m.people[own + START], m.people[own + FOUND], m.people[own + DEGREE] = start, size, -1.0
            m.drawn_contacts[slot], slot = person, slot + 1
        person = _take_end(m, network) if slot < start + size else -1


@hot
def _find_contacts(m: AgentMachine, network: int, person: int) -> None:
    for own in cases(network, m.network_count):
        if m.network_kinds[own] == CLIQUES:
            _gather_clique(m, own, person)
        elif m.network_kinds[own] < PLAIN:
            _pair_ends(m, own, person)


@inlined
def complete(m: AgentMachine, network: int, person: int) -> bool:
    """Find all of a person's contacts, and tell whether the run can go on."""
    if m.network_kinds[network] < PLAIN and whole_field(m, person, m.network_fields[network] + DEGREE) >= 0:
        _find_contacts(m, network, person)
    return not m.status


@routine
def count_cliques(m: AgentMachine, network: int) -> None:
    """Each size has its share, rounded down. The rest have random sizes, and the last is cut short."""
    first, last, mean = m.clique_starts[network], m.clique_starts[network + 1] - 1, 0.0
    for kind in range(first, last):
        mean += m.clique_shares[kind] * m.clique_sizes[kind]
    left = m.population
    for kind in range(first, last):
        cliques = int(floor(m.population * m.clique_shares[kind] / mean + 1e-9))
        m.clique_people[kind] = min(cliques, left // m.clique_sizes[kind]) * m.clique_sizes[kind]
        left -= m.clique_people[kind]
    while left:
        kind, rank = first, uniform(m, 0)
        while kind < last - 1 and rank >= m.clique_shares[kind]:
            kind, rank = kind + 1, rank - m.clique_shares[kind]
        if m.clique_sizes[kind] > left:
            break
        m.clique_people[kind] += m.clique_sizes[kind]
        left -= m.clique_sizes[kind]
    m.clique_sizes[last] = m.clique_people[last] = left
