"""People entering clocks, being picked from them, and coming to the end of their waits."""

from math import inf

from stochepi.compiler.routines import folded, inlined, routine
from stochepi.kernels import status
from stochepi.kernels.machine import Machine
from stochepi.kernels.random.discrete import binomial, hypergeometric
from stochepi.kernels.random.laws import cumulative_hazard, draw, is_fixed, is_possible_wait
from stochepi.kernels.random.pairing import BRANCHING, ENDING, ENTERING, LEAVING, draw_for
from stochepi.kernels.random.pools import pooled_draw
from stochepi.kernels.random.streams import read_stream, uniform, write_stream
from stochepi.kernels.simd.elementary import chance_within, snapped
from stochepi.kernels.simd.lanes import where
from stochepi.kernels.status import fail
from stochepi.kernels.waits.clocks import (
    ARGUMENTS,
    CHECKED,
    CLOCK,
    COUNT,
    DEADLINE,
    ENTERED,
    SPREAD,
    WINNER,
    cohorts_of,
    earliest,
    heap_of,
    parked,
    push,
    remove,
    unpark,
)

_FEW_PICKS = 24.0  # up to here, picking people one at a time is quicker
_CHANCE_TOLERANCE = 1e-9
# How a cohort gives up those who are due: all counted, or all but those at a fixed wait's sharp end,
# counted or as individuals.
COUNTED, GRADUALLY, SINGLY = range(3)


@inlined
def wait_arguments(m: Machine, column: int, wait: int) -> tuple[float, float]:
    rows = m.wait_argument_rows
    return m.values[rows[2 * wait] + column], m.values[rows[2 * wait + 1] + column]


@inlined
def _check_waits(m: Machine, column: int, clock: int) -> None:
    for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
        a, b = wait_arguments(m, column, wait)
        if not is_possible_wait(m.wait_laws[wait], a, b):
            fail(m, column, status.BAD_WAIT, wait, a)


@inlined
def _soonest(m: Machine, column: int, clock: int, entered: float) -> tuple[float, int]:
    deadline, winner = inf, 0
    for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
        law, (a, b) = m.wait_laws[wait], wait_arguments(m, column, wait)
        if is_fixed(law, a, b):
            own = snapped(entered + a)
        else:
            is_pooled = m.has_pools and not (m.is_paired and m.racing_steps > 0)
            own = entered + (pooled_draw(m, law, a, b) if is_pooled else draw(m, column, law, a, b))
        deadline, winner = min(deadline, own), where(own < deadline, wait - m.wait_starts[clock], winner)
    return deadline, winner


@inlined
def race(m: Machine, column: int, clock: int, entered: float) -> tuple[float, int]:
    """When the first of a clock's waits ends for one person, and which it is."""
    _check_waits(m, column, clock)
    return (inf, 0) if m.status else _soonest(m, column, clock, entered)


@inlined
def _enter_one(m: Machine, column: int, clock: int, entered: float, earliest_end: float) -> None:
    deadline, winner = _soonest(m, column, clock, entered)
    push(m, column, clock, max(deadline, earliest_end), winner)


@inlined
def are_alike(m: Machine, one: int, other: int) -> bool:
    """Whether people keep their time when they move between these clocks."""
    racing = m.wait_starts[one + 1] - m.wait_starts[one]
    return (
        m.clock_families[one] == m.clock_families[other]
        and racing == m.wait_starts[other + 1] - m.wait_starts[other]
    )


@routine
def enter(m: Machine, column: int, clock: int, people: float, end: float, spread: float) -> None:
    """Start the clocks of people who entered evenly over the `spread` before `end`."""
    first, stop = m.wait_starts[clock], m.wait_starts[clock + 1]
    if people:
        _check_waits(m, column, clock)
    if m.status:
        return
    if people > m.largest_heap_entry:
        record = parked(m, column)
        if record >= 0:
            arena, middle = m.arena, end - 0.5 * spread
            arena[record + CLOCK], arena[record + COUNT], arena[record + SPREAD] = clock, people, spread
            arena[record + ENTERED] = arena[record + CHECKED] = middle
            for wait in range(first, stop):
                at = record + ARGUMENTS + 2 * (wait - first)
                arena[at], arena[at + 1] = wait_arguments(m, column, wait)
            unpark(m, column)
        return
    while people > 0.0 and not m.status:
        _enter_one(m, column, clock, end - spread * uniform(m, column) if spread else end, end)
        people -= 1.0


@inlined
def _take_from_cohort(m: Machine, column: int, cohort: int, people: float, target: int) -> None:
    m.arena[cohort + COUNT] -= people
    record = parked(m, column) if people and target >= 0 else -1
    if record >= 0:
        for field in range(m.record_size):
            m.arena[record + field] = m.arena[cohort + field]
        m.arena[record + CLOCK], m.arena[record + COUNT] = target, people


@routine
def take(m: Machine, column: int, clock: int, people: float, target: int) -> None:
    """Pick people uniformly. With a target clock they join the movers, and keep their time."""
    if m.status:
        return
    heap, cohorts = heap_of(m, column, clock), cohorts_of(m, column, clock)
    in_cohorts = m.cohort_people[clock * m.width + column]
    individuals = hypergeometric(m, column, float(m.lists[heap + 1]), in_cohorts, people)
    for _ in range(int(individuals)):
        place = int(uniform(m, column) * m.lists[heap + 1])
        deadline = m.arena[m.lists[heap] + 2 * place]
        winner = remove(m, column, clock, place)
        record = parked(m, column) if target >= 0 else -1
        if record >= 0:
            m.arena[record + CLOCK], m.arena[record + DEADLINE], m.arena[record + WINNER] = (
                target,
                deadline,
                winner,
            )
    people = min(people - individuals, in_cohorts)
    m.cohort_people[clock * m.width + column] -= people
    first = m.lists[cohorts]
    while people > _FEW_PICKS:
        in_cohorts -= m.arena[first + COUNT]
        picked = hypergeometric(m, column, m.arena[first + COUNT], in_cohorts, people)
        _take_from_cohort(m, column, first, picked, target)
        first, people = first + m.record_size, people - picked
    for _ in range(int(people)):
        cohort, rank = first, uniform(m, column) * in_cohorts
        while rank >= m.arena[cohort + COUNT]:
            cohort, rank = cohort + m.record_size, rank - m.arena[cohort + COUNT]
        _take_from_cohort(m, column, cohort, 1.0, target)
        in_cohorts -= 1.0


@inlined
def leave_clocks(m: Machine, column: int, channel: int, firings: float) -> None:
    for carry in range(m.carry_starts[channel], m.carry_starts[channel + 1]):
        if m.carry_origins[carry] >= 0:
            take(m, column, m.carry_origins[carry], firings * m.carry_amounts[carry], m.carry_targets[carry])


@inlined
def enter_clocks(m: Machine, column: int, channel: int, firings: float, end: float, spread: float) -> None:
    for carry in range(m.carry_starts[channel], m.carry_starts[channel + 1]):
        if m.carry_origins[carry] < 0:
            enter(m, column, m.carry_targets[carry], firings * m.carry_amounts[carry], end, spread)


@folded
def carry_clocks(m: Machine, column: int, channel: int, time: float) -> None:
    """All that one firing of a channel does to clocks."""
    first, stop = m.carry_starts[channel], m.carry_starts[channel + 1]
    leave_clocks(m, column, channel, 1.0)
    if first < stop and m.carry_origins[first] >= 0 and m.carry_targets[first] >= 0:  # movers come first
        unpark(m, column)
    for carry in range(first, stop):
        clock, people = m.carry_targets[carry], m.carry_amounts[carry]
        if m.carry_origins[carry] < 0 and people == 1.0:
            _check_waits(m, column, clock)
            if not m.status:
                _enter_one(m, column, clock, time, time)
        elif m.carry_origins[carry] < 0:
            enter(m, column, clock, people, time, 0.0)


@inlined
def _chance_sum(m: Machine, column: int, wait: int) -> float:
    total, least = 0.0, 0.0
    for branch in range(m.branch_starts[wait], m.branch_starts[wait + 1]):
        chance = m.values[m.branch_chance_rows[branch] + column]
        total, least = total + chance, min(least, chance)
    if not (abs(total - 1.0) <= _CHANCE_TOLERANCE and least >= -_CHANCE_TOLERANCE):
        fail(m, column, status.BAD_CHANCES, wait, total)
    return total


@folded
def expire_one(m: Machine, column: int, clock: int) -> int:
    """End the wait of a clock's earliest individual, and give the channel that they take."""
    return branch_taken(m, column, m.wait_starts[clock] + remove(m, column, clock, 0))


@inlined
def branch_taken(m: Machine, column: int, wait: int) -> int:
    branch, last = m.branch_starts[wait], m.branch_starts[wait + 1] - 1
    if branch < last:
        rank = uniform(m, column) * _chance_sum(m, column, wait)
        while branch < last and rank >= m.values[m.branch_chance_rows[branch] + column]:
            branch, rank = branch + 1, rank - m.values[m.branch_chance_rows[branch] + column]
    return m.branch_channels[branch]


@inlined
def earliest_fixed(m: Machine, clock: int, cohort: int) -> tuple[float, int]:
    duration, winner = inf, -1
    for k in range(m.wait_starts[clock + 1] - m.wait_starts[clock]):
        a, b = m.arena[cohort + ARGUMENTS + 2 * k], m.arena[cohort + ARGUMENTS + 2 * k + 1]
        if is_fixed(m.wait_laws[m.wait_starts[clock] + k], a, b) and a < duration:
            duration, winner = a, k
    return duration, winner


@inlined
def _release(
    m: Machine, column: int, cohort: int, winner: int, people: float, begin: float, end: float, singly: bool
) -> None:
    """People of a cohort whose waits end between two times: counted as due, or made individuals."""
    clock = int(m.arena[cohort + CLOCK])
    m.arena[cohort + COUNT] -= people
    m.cohort_people[clock * m.width + column] -= people
    if not singly:
        m.due_people[m.wait_starts[clock] + winner] += people
        return
    while people > 0.0 and not m.status:
        push(m, column, clock, max(begin + (end - begin) * uniform(m, column), m.now), winner)
        people -= 1.0


@inlined
def _release_random(m: Machine, column: int, clock: int, cohort: int, end: float, singly: bool) -> None:
    """Racing waits share those who leave by their hazards over the interval."""
    arena, first, count = m.arena, m.wait_starts[clock], m.wait_starts[clock + 1] - m.wait_starts[clock]
    begin, entered, total = arena[cohort + CHECKED], arena[cohort + ENTERED], 0.0
    for k in range(count - 1, -1, -1):
        law, a, b = (
            m.wait_laws[first + k],
            arena[cohort + ARGUMENTS + 2 * k],
            arena[cohort + ARGUMENTS + 2 * k + 1],
        )
        own = 0.0
        if not is_fixed(law, a, b):
            own = cumulative_hazard(m, law, a, b, end - entered) - cumulative_hazard(
                m, law, a, b, begin - entered
            )
        total += max(own, 0.0)
        m.hazards[k] = own / total if own > 0.0 else 0.0
    leaving = binomial(m, column, arena[cohort + COUNT], chance_within(total)) if total else 0.0
    for k in range(count if leaving else 0):
        people = binomial(m, column, leaving, m.hazards[k])
        _release(m, column, cohort, k, people, begin, end, singly)
        leaving -= people


@routine
def release_due(m: Machine, column: int, clock: int, end: float, how: int) -> None:
    """Draw who in a clock's cohorts is due by `end`."""
    arena, size, cohorts = m.arena, m.record_size, cohorts_of(m, column, clock)
    first = kept = m.lists[cohorts]
    for cohort in range(first, first + m.lists[cohorts + 1] * size, size):
        duration, winner = earliest_fixed(m, clock, cohort)
        due, spread, checked = (
            snapped(arena[cohort + ENTERED] + duration),
            arena[cohort + SPREAD],
            arena[cohort + CHECKED],
        )
        if min(end, due) > checked:
            _release_random(m, column, clock, cohort, min(end, due), how == SINGLY)
        begin, last = max(checked, due - 0.5 * spread), due + 0.5 * spread
        if spread and end > begin:
            people = binomial(
                m, column, arena[cohort + COUNT], (end - begin) / (last - begin) if end < last else 1.0
            )
            _release(m, column, cohort, winner, people, begin, min(end, last), how == SINGLY)
        elif not spread and how == COUNTED and end + 1e-9 * m.dt >= due:
            _release(m, column, cohort, winner, arena[cohort + COUNT], end, end, False)
        arena[cohort + CHECKED] = max(checked, end)
        if arena[cohort + COUNT]:
            for field in range(size if kept < cohort else 0):
                arena[kept + field] = arena[cohort + field]
            kept += size
    m.lists[cohorts + 1] = (kept - first) // size


@inlined
def _share_among_branches(m: Machine, column: int, wait: int) -> None:
    people, m.due_people[wait] = m.due_people[wait], 0.0
    rest, last = _chance_sum(m, column, wait) if people else 1.0, m.branch_starts[wait + 1] - 1
    for branch in range(m.branch_starts[wait], last + 1):
        chance = m.values[m.branch_chance_rows[branch] + column]
        taking = people if branch == last or chance >= rest else binomial(m, column, people, chance / rest)
        m.fired[m.branch_channels[branch] * m.width + column] = taking
        people, rest = people - taking, rest - chance


@inlined
def _pair(m: Machine, column: int, channel: int, use: int, end: float) -> None:
    if m.pairs_steps:
        draw_for(m, column, channel, use, end)


@routine
def step_clocks(m: Machine, column: int, end: float, spread: float) -> None:
    """Follow the rated channels' `fired`, and fill in that of the waits that end by `end`."""
    stream = read_stream(m, column)
    for channel in range(m.rated_count):
        firings = m.fired[channel * m.width + column]
        if firings and m.carry_starts[channel] < m.carry_starts[channel + 1]:
            _pair(m, column, channel, LEAVING, end)
            leave_clocks(m, column, channel, firings)
    unpark(m, column)
    for clock in range(m.clock_count):
        if m.cohort_people[clock * m.width + column]:
            _pair(m, column, m.branch_channels[m.branch_starts[m.wait_starts[clock]]], ENDING, end)
        release_due(m, column, clock, end, GRADUALLY if spread else COUNTED)
        while earliest(m, column, clock) <= end + 1e-9 * m.dt:
            m.due_people[m.wait_starts[clock] + remove(m, column, clock, 0)] += 1.0
        for wait in range(m.wait_starts[clock], m.wait_starts[clock + 1]):
            if m.due_people[wait] and m.branch_starts[wait] + 1 < m.branch_starts[wait + 1]:
                _pair(m, column, m.branch_channels[m.branch_starts[wait]], BRANCHING, end)
            _share_among_branches(m, column, wait)
    for channel in range(m.channel_count):
        firings = m.fired[channel * m.width + column]
        if firings and m.carry_starts[channel] < m.carry_starts[channel + 1]:
            _pair(m, column, channel, ENTERING, end)
            enter_clocks(m, column, channel, firings, end, spread)
    if m.pairs_steps:
        write_stream(m, column, stream)
