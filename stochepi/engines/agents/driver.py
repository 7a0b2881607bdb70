"""Runs the engine of individuals. Its arrays are far larger than a run touches, which costs nothing."""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from stochepi.engines.agents.exact_steps import run_agents, take_steps
from stochepi.engines.agents.infections import BLAME_STREAM, INFECTION_FIELDS
from stochepi.engines.agents.networks.given import network_tables
from stochepi.engines.agents.state import AgentMachine
from stochepi.engines.agents.weighing import TO_WEIGH_EACH
from stochepi.engines.assembly import aligned, carve, failure_of, fill, give_arena, pair_channels, prototype
from stochepi.engines.gillespie.dependencies import Dependencies
from stochepi.engines.gillespie.driver import dense_work, refreshes_fully, sparse_machine
from stochepi.engines.gillespie.next_reaction import MOST_RACING
from stochepi.engines.gillespie.scripts.writing import ceiling_rows
from stochepi.engines.job import TREE_COLUMNS, Clocks, Job, Paths, Threads
from stochepi.engines.threads import drive
from stochepi.errors import StochepiError
from stochepi.kernels.evaluation import execute
from stochepi.kernels.random.streams import seed_stream
from stochepi.kernels.replicates import set_up
from stochepi.language.people.population import Network
from stochepi.memory import available_memory, require_memory
from stochepi.program.program import Program, grouped

MOST_PEOPLE = 1_000_000_000
_MOST_SMALL_WORK = 150  # operations for each event
_SPARE = 1 << 14  # people, for births in a small population
_FIRST_AGENDA = 1 << 22  # numbers; tracing may make many appointments for one person
_DEGREES_SAMPLED = 64
_given_tables: WeakKeyDictionary[Network, tuple[list[Network], dict[str, Any]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class _Size:
    """What the first replicate leads one to expect."""

    people: int
    ends: int  # in the largest network that is drawn
    bytes: float  # for one thread, should an outbreak reach everybody


def run(program: Program, job: Job, threads: Threads) -> Paths:
    size, used = _expected_size(program, job), list[AgentMachine]()
    _require_memory(size, 1)
    fitting = max(int(0.5 * available_memory() / size.bytes), 1) if size.bytes > 1e8 else threads.workers
    threads = replace(threads, workers=min(threads.workers, fitting))

    def add_room(machines: list[AgentMachine], growth: int) -> None:
        used[:] = machines
        _require_memory(size, growth * len(machines))
        kept = _kept_arrays(job, size, growth)
        for m in machines:
            fill(m, **kept)
            _add_room(m, size, growth)

    def team() -> list[AgentMachine]:
        return [_machine(program, job)]

    paths = drive(run_agents, program, job, threads, team, at_once=1, hot=[take_steps], add_room=add_room)
    if job.keep_tree:
        paths.tree = Clocks.gather(used[0].kept_tree, *used[0].kept_tree_spans.T)
    if job.keep_people:
        paths.people = Clocks.gather(used[0].kept_people, *used[0].kept_people_spans.T)
    return paths


def _require_memory(size: _Size, times: int) -> None:
    what = f"following {size.people:,} people" + " and those who join them" * (times > 1)
    require_memory(
        times * size.bytes, what, "use fewer people or contacts, or an engine that only counts them"
    )


def _expected_size(program: Program, job: Job) -> _Size:
    m = _machine(program, job)
    set_up(m, 0)
    if m.status:
        raise failure_of(m, job)
    people, degree = int(m.values[: program.cells].sum()), 1.0
    if people > MOST_PEOPLE:
        raise StochepiError(
            f"engine 'agents' follows at most {MOST_PEOPLE:,} people, not {people:,}; use fewer, or 'hybrid'"
        )
    if len(rows := m.degree_rows[m.degree_rows >= 0]):
        execute(m, m.static_first, m.of_state_first, 0)
        m.values[m.trait_rows[: m.column_count]] = m.trait_columns.mean(axis=0) if m.column_count else ()
        degrees = np.empty((_DEGREES_SAMPLED, len(rows)))
        seed_stream(m, 0, 0)
        for line in degrees:
            execute(m, m.traits_first, m.traits_stop, 0)
            line[:] = m.values[rows]
        usual = np.sort(degrees, axis=0)[:-1]  # the greatest may be far out in a heavy tail
        degree = float(np.nan_to_num(usual.mean(axis=0).max()).clip(1, 1e9))
    drawn, pools = np.count_nonzero(m.network_fields >= 0), np.diff(m.cell_pool_starts).max()
    each = 8 * m.person_size + 8 * degree * drawn + 36 * pools + 32 * (1 + bool(m.clock_count))
    return _Size(people, int(people * degree), (people + _SPARE) * (each + 100 * (m.infection_field >= 0)))


def _add_room(m: AgentMachine, size: _Size, growth: int) -> None:
    people = min((2 * size.people + _SPARE) * growth, 2**31 - 1)
    ends = min((2 * size.ends + _SPARE) * growth, 2**31 - 1)
    pools = int(np.diff(m.cell_pool_starts).max())
    members, trees = 4 * people + 32 * m.cells, 6 * people * pools + 64 * m.pool_count
    fill(
        m,
        people_room=people,
        people=aligned(people * m.person_size),
        to_weigh=np.empty(TO_WEIGH_EACH * people * bool(m.sum_count), np.int32),
        seen=np.empty(people, np.int32),
    )
    fill(m, in_transit=np.empty(people if m.event_count else 0, np.int32))
    fill(
        m, members_room=members, members=np.empty(members, np.int32), trees_room=trees, trees=np.empty(trees)
    )
    is_drawn = bool(np.any(m.network_fields >= 0))
    fill(m, free_room=ends, free_ends=np.empty(is_drawn * ends * m.network_count, np.int32))
    fill(m, drawn_room=min(ends * m.network_count, 2**31 - 1))
    fill(m, drawn_contacts=np.zeros(is_drawn * m.drawn_room, np.int32), infections_room=people)
    fill(m, infections=np.empty((m.infection_field >= 0) * people * INFECTION_FIELDS))
    give_arena(m, max(m.arena_size, 4 * people, _FIRST_AGENDA * growth * bool(m.rule_count)))


def _kept_arrays(job: Job, size: _Size, growth: int) -> dict[str, Any]:
    kept: dict[str, Any] = {"kept_used": aligned(2, np.int64)}
    for name, is_wanted, width in (
        ("tree", job.keep_tree, len(TREE_COLUMNS)),
        ("people", job.keep_people, 1),
    ):
        lines = (size.people + _SPARE) * job.count if name == "tree" else size.bytes * job.count / 4
        room = int(min(lines, available_memory() / (128 * width)) * growth) if is_wanted else 0
        if growth > 1:  # room for the copy that is handed over, too
            require_memory(16 * width * room, f"keeping the {name} of {job.count:,} runs", "ask for fewer")
        kept |= {f"kept_{name}": np.empty((room, width)), f"kept_{name}_room": room if is_wanted else -1}
        kept[f"kept_{name}_spans"] = np.zeros((job.count * is_wanted, 2), np.int64)
    if job.carried and job.carried.people:
        kept |= {
            "carried_people": job.carried.people.records,
            "carried_people_starts": job.carried.people.starts,
        }
    return kept


def _machine(program: Program, job: Job) -> AgentMachine:
    m = sparse_machine(AgentMachine, program, job, _tables)
    cells, pools, networks = m.cells, m.pool_count, m.network_count
    fill(m, deadline_leaves=0, list_count=m.list_count + 2, stream_count=BLAME_STREAM + 1)
    fill(m, streams=np.ones(4 * m.stream_count), is_touched=np.zeros(cells), touched_cells=np.zeros(cells))
    fill(m, clique_sizes=m.clique_sizes.copy(), trait_ranges=m.trait_ranges.copy())
    sizes = dict.fromkeys(("member_starts", "member_counts", "member_rooms", "first_leaves", "unseen"), cells)
    sizes |= {"tree_starts": pools, "weighty_counts": pools, "unseen_in_strata": m.stratum_count}
    sizes |= {
        "free_counts": networks,
        "shuffled_counts": networks,
        "clique_people": len(m.clique_sizes),
        "lists": 3 * m.list_count,
    }
    carve(m, np.int64, sizes)
    sizes = dict.fromkeys(("pool_totals", "pool_peaks", "unseen_weights"), pools)
    sizes |= {"bands": 2 * m.banded_count, "parameters_used": m.parameter_count, "most_degrees": networks}
    carve(m, float, sizes)
    if job.is_paired and m.rated_count <= MOST_RACING:
        pair_channels(m, program)
        m.has_pools = False
    return m


def _tables(program: Program) -> dict[str, Any]:
    assert program.people
    m, graph, own = prototype(program), Dependencies(program, has_bands=False), program.people.tables
    population, waits = program.people.population, program.waits
    cell_order, cell_starts = grouped(own["cell_strata"], own["stratum_count"])
    order, starts = grouped(own["person_strata"], own["stratum_count"])
    ranges = np.zeros((own["trait_count"], 2))
    for k, column in enumerate(own["trait_columns"].T):
        ranges[k] = column.min(), column.max()
    return (
        graph.tables()
        | own
        | _given(list(population.networks.values()), len(population.ids))
        | {
            "ceiling_rows": ceiling_rows(graph.levels, m),
            "refreshes_fully": refreshes_fully(program),
            "has_pools": True,
            "timed": m.timed or program.is_timed(np.array(own["banded_rows"], int)),
            "timed_waits": program.is_timed(np.append(waits.wait_argument_rows, waits.branch_chance_rows)),
            "is_small": dense_work(program) + own["pool_count"] <= _MOST_SMALL_WORK,
            "row_count": len(program.levels),
            "named_count": len(population.ids),
            "is_listed": population.is_listed,
            "stratum_cells": cell_order,
            "stratum_cell_starts": cell_starts,
            "stratum_members": order.astype(np.int32),
            "stratum_starts": starts,
            "trait_ranges": ranges,
        }
    )


def _given(networks: list[Network], people: int) -> dict[str, Any]:
    """A model's variants share its networks, so a sweep lists the contacts once."""
    if not networks:
        return network_tables(networks, people)
    if networks[0] not in _given_tables or _given_tables[networks[0]][0] != networks[1:]:
        _given_tables[networks[0]] = networks[1:], network_tables(networks, people)
    return _given_tables[networks[0]][1]
