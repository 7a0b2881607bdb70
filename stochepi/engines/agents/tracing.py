"""Reaching a person's contacts, infector and infectees, and making appointments to move them."""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.agents.infections import (
    ELDER_SIBLING,
    LAST_CHILD,
    PARENT,
    PERSON,
    infection_of,
    of_infection,
)
from stochepi.engines.agents.networks.drawn import complete
from stochepi.engines.agents.persons import (
    DEAD,
    OUTWARDS,
    TIMED,
    UNSEEN,
    appoint,
    cell_of,
    contact_at,
    evaluate,
    field,
    slots_of,
)
from stochepi.engines.agents.population import identify
from stochepi.engines.agents.state import AgentMachine
from stochepi.engines.agents.weighing import allow_all_traits
from stochepi.kernels import status
from stochepi.kernels.intervals import SEARCH, bound, range_of
from stochepi.kernels.random.laws import draw, is_fixed
from stochepi.kernels.random.streams import uniform
from stochepi.kernels.simd.elementary import snapped
from stochepi.kernels.status import fail
from stochepi.program import operations as op
from stochepi.program.people.tracing import INFECTEES, INFECTOR


@inlined
def _chance(m: AgentMachine, rule: int, person: int) -> float:
    evaluate(m, m.chance_formulas[rule], person, DEAD)
    chance = m.values[m.chance_rows[rule]]
    if not 0.0 <= chance <= 1.0:
        fail(m, 0, status.BAD_TRACING, m.rule_places[rule], chance)
    return chance


@routine
def _reach(m: AgentMachine, rule: int, person: int) -> None:
    """Once, however many ways lead to them."""
    if cell_of(m, person) == UNSEEN:
        identify(m, person)
    if cell_of(m, person) == DEAD or m.people[field(m, person, m.stamp_field)] == m.stamp:
        return
    m.people[field(m, person, m.stamp_field)] = m.stamp
    if uniform(m, 0) < _chance(m, rule, person):
        evaluate(m, m.delay_formulas[rule], person, DEAD)
        law, rows = m.delay_laws[rule], m.delay_argument_rows
        a, b = m.values[rows[2 * rule]], m.values[rows[2 * rule + 1]]
        delay = draw(m, 0, law, a, b)
        if not 0.0 <= delay < inf:
            fail(m, 0, status.BAD_TRACING, m.rule_places[rule], a if a < 0.0 else delay)
            return
        due = snapped(m.now + delay) if delay and is_fixed(law, a, b) else m.now + delay
        appoint(m, max(due, m.now), person, 1 + rule)


@inlined
def _reach_contacts(m: AgentMachine, rule: int, network: int, person: int) -> None:
    """Of timed contacts, those that have begun."""
    first, stop = slots_of(m, network, OUTWARDS, person) if complete(m, network, person) else (0, 0)
    for slot in range(first, stop):
        if m.network_kinds[network] != TIMED or m.switch_times[slot] <= m.now:
            _reach(m, rule, contact_at(m, network, slot))


@inlined
def _is_off(m: AgentMachine, rule: int, anybody: int) -> bool:
    """Whether its chance is 0 now, whatever a person's traits."""
    formula = m.chance_formulas[rule]
    evaluate(m, formula, anybody, DEAD)
    if m.values[m.chance_rows[rule]]:
        return False
    allow_all_traits(m)
    bound(m, m.formula_starts[formula], m.formula_starts[formula + 1], 0, SEARCH, op.PERSON)
    return range_of(m, m.chance_rows[rule], 0, SEARCH, op.PERSON) == (0.0, 0.0)


@routine
def trace(m: AgentMachine, rule: int, person: int) -> None:
    if _is_off(m, rule, person):  # it then draws nothing, so the run is as it would be without it
        return
    m.stamp += 1
    m.people[field(m, person, m.stamp_field)] = m.stamp
    for k in range(m.reach_starts[rule], m.reach_starts[rule + 1]):
        way = m.reach_ways[k]
        if way >= 0:
            _reach_contacts(m, rule, way, person)
        elif infection_of(m, person) >= 0:
            other = of_infection(m, infection_of(m, person), PARENT if way == INFECTOR else LAST_CHILD)
            while other >= 0:
                _reach(m, rule, of_infection(m, other, PERSON))
                other = of_infection(m, other, ELDER_SIBLING) if way == INFECTEES else -1
