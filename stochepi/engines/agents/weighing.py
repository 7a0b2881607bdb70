"""A person's weight in each pool of their cell, or an upper bound on it.

A weight that reads the state or the time is bounded by interval arithmetic, for as long as what it reads
stays in a *band*. The weight of the unseen is bounded over all the traits that they may have.
"""

from math import inf

from stochepi.compiler.routines import hot, inlined, routine
from stochepi.compiler.translation.walking import cases
from stochepi.engines.agents.persons import cell_of, evaluated, field, indicate, whole_field
from stochepi.engines.agents.pools import set_weight
from stochepi.engines.agents.state import AgentMachine
from stochepi.kernels import status
from stochepi.kernels.evaluation import decoded
from stochepi.kernels.intervals import SEARCH, WINDOW, Range, bound, range_of, set_range
from stochepi.kernels.random.laws import practical_range
from stochepi.kernels.status import fail
from stochepi.program import operations as op
from stochepi.program.people.records import PLACE

TO_WEIGH_EACH = 8  # places in the list, for each person there is room for
_VARYING = op.PERSON | op.STATE | op.TIME
_ANY = _VARYING | op.LIVE


@inlined
def is_banded(m: AgentMachine, pool: int) -> bool:
    return m.banded_count > 0 and m.pool_band_starts[pool] < m.pool_band_starts[pool + 1]


@inlined
def exact_weight(m: AgentMachine, pool: int, person: int, cell: int) -> float:
    weight = evaluated(m, m.pool_formulas[pool], m.weight_rows[pool], person, cell)
    if not 0.0 <= weight < inf:
        _refuse(m, pool, weight)
        return 0.0
    return weight


@routine
def _refuse(m: AgentMachine, pool: int, weight: float) -> None:
    if m.pool_places[pool] >= 0:
        fail(m, 0, status.BAD_CONTACT, m.pool_places[pool], weight)
    fail(m, 0, status.BAD_TERM, m.pool_channels[pool], weight)


@routine
def _most_weight(m: AgentMachine, pool: int) -> float:
    """Given the ranges of the fields that it reads."""
    formula, cell = m.pool_formulas[pool], m.pool_cells[pool]
    for k in range(m.pool_band_starts[pool], m.pool_band_starts[pool + 1]):
        band = m.pool_band_numbers[k]
        set_range(m, m.banded_rows[band], 0, SEARCH, m.bands[2 * band], m.bands[2 * band + 1])
    for plane in (SEARCH, SEARCH + 1):
        indicate(m, cell, plane, 1.0)
    bound(m, m.formula_starts[formula], m.formula_starts[formula + 1], 0, SEARCH, _VARYING)
    most = range_of(m, m.weight_rows[pool], 0, SEARCH, _VARYING)[1]
    for plane in (SEARCH, SEARCH + 1):
        indicate(m, cell, plane, 0.0)
    return most


@routine
def _bounded_weight(m: AgentMachine, pool: int, person: int) -> float:
    formula = m.pool_formulas[pool]
    for k in range(m.load_starts[formula], m.load_starts[formula + 1]):
        value = m.people[field(m, person, m.load_fields[k])]
        set_range(m, m.load_rows[k], 0, SEARCH, value, value)
    most = _most_weight(m, pool)
    if most < 0.0:
        _refuse(m, pool, most)
    elif not most < inf:
        m.unbounded_pool, m.alerted = pool, 1
    return most if 0.0 <= most < inf else 0.0


@inlined
def _weigh(m: AgentMachine, person: int, cell: int) -> None:
    place = whole_field(m, person, PLACE)
    if place < 0 or not m.is_weighing:
        return
    for own in cases(cell, m.cells):
        for pool in range(m.cell_pool_starts[own], m.cell_pool_starts[own + 1]):
            weight = (
                _bounded_weight(m, pool, person) if is_banded(m, pool) else exact_weight(m, pool, person, own)
            )
            set_weight(m, pool, own, place, weight)


@hot
def weigh(m: AgentMachine, person: int, cell: int) -> None:
    _weigh(m, person, cell)


@hot
def weigh_listed(m: AgentMachine) -> None:
    """Those whose sums have changed wait until all have: a ratio of two, half done, may be infinite."""
    for k in range(m.weigh_count):
        person = m.to_weigh[k]
        if cell_of(m, person) >= 0:
            _weigh(m, person, cell_of(m, person))
    m.weigh_count = 0


@inlined
def make_room_to_weigh(m: AgentMachine, count: int) -> None:
    if m.weigh_count + count > TO_WEIGH_EACH * m.people_room:
        weigh_listed(m)


@inlined
def allow_all_traits(m: AgentMachine) -> None:
    for k in range(m.trait_count):
        set_range(m, m.trait_rows[k], 0, SEARCH, m.trait_ranges[2 * k], m.trait_ranges[2 * k + 1])


@inlined
def most_unseen_weight(m: AgentMachine, pool: int) -> float:
    """Infinity if there is no telling."""
    formula = m.pool_formulas[pool]
    for k in range(m.load_starts[formula], m.load_starts[formula + 1]):
        set_range(m, m.load_rows[k], 0, SEARCH, 0.0, 0.0)  # as all sums are, but those that are pulled
    for k in range(m.sum_count):
        if m.is_pulled[k]:
            set_range(m, m.sum_rows[k], 0, SEARCH, 0.0, inf)
    allow_all_traits(m)
    most = _most_weight(m, pool)
    return most if most >= 0.0 else inf


@routine
def bound_traits(m: AgentMachine) -> None:
    """And the degrees. The ranges of columns are given."""
    for row in range(m.row_count if m.traits_first < m.traits_stop else 0):
        is_indicator = m.first_indicator >= 0 and 0 <= row - m.first_indicator < m.cells
        value = 0.0 if is_indicator else m.values[row]
        set_range(m, row, 0, SEARCH, value, value)
    allow_all_traits(m)
    for instruction in range(m.traits_first, m.traits_stop):
        operation, result, a, b, law = decoded(m, instruction)
        bound(m, instruction, instruction + 1, 0, SEARCH, _ANY)
        if operation == op.DRAW:
            low, high = practical_range(law, _range(m, a), _range(m, b))
            set_range(m, result, 0, SEARCH, low, high)
    for k in range(m.trait_count):
        m.trait_ranges[2 * k], m.trait_ranges[2 * k + 1] = _range(m, m.trait_rows[k])
    for network in range(m.network_count):
        m.most_degrees[network] = _range(m, m.degree_rows[network])[1] if m.degree_rows[network] >= 0 else 1.0


@inlined
def _range(m: AgentMachine, row: int) -> Range:
    return range_of(m, row, 0, SEARCH, _ANY)


@inlined
def bands_hold(m: AgentMachine) -> bool:
    hold = True
    for band in range(m.banded_count):
        low, high = range_of(m, m.banded_rows[band], 0, WINDOW, op.TIME)
        hold &= (m.bands[2 * band] <= low) & (high <= m.bands[2 * band + 1])
    return hold


@inlined
def set_bands(m: AgentMachine, only_widen: bool) -> None:
    for band in range(m.banded_count):
        low, high = range_of(m, m.banded_rows[band], 0, WINDOW, op.TIME)
        if m.band_slack:
            low, high = low - 0.5 * m.band_slack * abs(low), high + m.band_slack * abs(high)
        m.bands[2 * band] = min(low, m.bands[2 * band]) if only_widen else low
        m.bands[2 * band + 1] = max(high, m.bands[2 * band + 1]) if only_widen else high


@inlined
def have_parameters_changed(m: AgentMachine) -> bool:
    changed = False
    for k in range(m.parameter_count):
        changed |= m.parameters_used[k] != m.values[m.parameter_rows[k]]
        m.parameters_used[k] = m.values[m.parameter_rows[k]]
    return changed
