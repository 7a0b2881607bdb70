"""Loads a Program and a Job into a Machine."""

from dataclasses import fields
from functools import lru_cache
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from stochepi.engines.job import Failure, Job, Paths, record_size
from stochepi.kernels.events.actions import DEPARTURE_FIELDS
from stochepi.kernels.intervals import MAY_JUMP, PLANES
from stochepi.kernels.jumps import find_break
from stochepi.kernels.machine import Machine
from stochepi.kernels.random.laws import HAZARD_MEMO_ENTRIES
from stochepi.kernels.replicates import SHARED_SIZE
from stochepi.kernels.reseeding import can_reseed
from stochepi.program import operations as op
from stochepi.program.draw_keys import channel_keys
from stochepi.program.program import Program, rows_of, spans
from stochepi.program.structure import carries, effects, movable_events

_MOST_LISTED_JUMPS = 2000
_FLOAT_COLUMNS = ("active", "next_timed", "next_jump", "next_stop", "reversible_end", "first_population")
M = TypeVar("M", bound=Machine)
_prototypes: WeakKeyDictionary[Program, dict[int, Machine]] = WeakKeyDictionary()


def aligned(size: int, dtype: type = float) -> np.ndarray:
    """Zeros that start and end on a cache line, so that no load straddles two and no thread shares one."""
    padded: np.ndarray = np.zeros(size + 16, dtype)
    first = -padded.ctypes.data % 64 // 8
    return padded[first : first + size]


def fill(m: Machine, **values: Any) -> None:
    for name, value in values.items():
        setattr(m, name, value)


def machine_for(owner: type[M], program: Program, job: Job, width: int = 1) -> M:
    """A machine ready for `set_up` and `arrive`. To run replicates it also needs `attach`."""
    m = jobless_machine(owner, program, width)
    add_job(m, job)
    return m


def jobless_machine(owner: type[M], program: Program, width: int = 1) -> M:
    m = owner(like=prototype(program, width))
    _add_workspace(m, program)
    return m


def prototype(program: Program, width: int = 1) -> Machine:
    """A machine with all that the Program alone decides, to be read or copied."""
    by_width = _prototypes.setdefault(program, {})
    if width not in by_width:
        by_width[width] = (
            _widened(prototype(program), program, width) if width > 1 else _load_program(program)
        )
    return by_width[width]


def pair_channels(m: Machine, program: Program) -> None:
    """Give each channel random numbers of its own."""
    fill(m, is_paired=True, channel_keys=channel_keys(program), replicate_words=aligned(m.width, np.int64))


def may_reseed(program: Program) -> bool:
    """Whether imports or events could ever bring a case to a population with none."""
    return bool(prototype(program).may_reseed)


def attach(m: Machine, paths: Paths) -> None:
    fill(m, counts=paths.counts, reals=paths.reals, final=paths.final)
    fill(m, extremes=paths.extremes, revivable=paths.revivable)


def give_arena(m: Machine, size: int) -> None:
    m.arena, m.arena_size = np.empty(size), size


def grid_of(m: Machine) -> np.ndarray:
    """The machine's values as (row, column)."""
    return m.values[: len(m.levels) * m.width].reshape(-1, m.width)


def failure_of(m: Machine, job: Job) -> Failure:
    replicate = job.number(int(m.position[m.failed_column]))
    return Failure(m.status, m.failed_item, m.failed_value, replicate, grid_of(m)[:, m.failed_column].copy())


def listed_jumps(program: Program, job: Job) -> np.ndarray | None:
    """The jumps up to the first past the horizon, if all replicates share them and they are not too many."""
    timed = program.code[slice(*program.of_time)]
    jumping = timed[np.isin(timed[:, 0], op.JUMPING)]
    if not len(jumping):
        return np.zeros(0)
    if np.any(program.levels[_timing_rows(program, jumping)] & op.LIVE):
        return None
    m, jumps = machine_for(Machine, program, job), [job.begin]
    while jumps[-1] <= job.until and len(jumps) <= _MOST_LISTED_JUMPS:
        jumps.append(find_break(m, 0, jumps[-1], 3 * job.until + 2, m.of_both_first, MAY_JUMP))
    return np.array(jumps[1:]) if jumps[-1] > job.until and not m.status else None


def _timing_rows(program: Program, jumping: np.ndarray) -> np.ndarray:
    """The rows that decide when some instructions jump. The values of `steps` are not among them."""
    is_series = jumping[:, 0] == op.STEPS
    _, _, arguments, firsts, stops = jumping[is_series].T
    knots = program.term_rows[spans(firsts, (stops - firsts) // 2)]
    return np.concatenate([jumping[~is_series, 1], arguments, knots])


def _set_width(m: Machine, program: Program, width: int) -> None:
    # The odd margin keeps a row's five planes out of each other's cache sets.
    fill(m, width=width, inverse_width=-(-(1 << 32) // width), plane=len(program.levels) * width + 24)
    fill(m, stream_count=width, code=_scaled_code(program, width) if width > 1 else program.code)


def _widened(narrow: Machine, program: Program, width: int) -> Machine:
    m = Machine(like=narrow)
    _set_width(m, program, width)
    for name, field in m.fields().items():
        if field.holds_rows and (not field.is_array or len(vars(narrow).get(name, ()))):
            setattr(m, name, getattr(narrow, name))
    return m


def _load_program(program: Program) -> Machine:
    m, layout, channels = Machine(), program.layout, program.channels
    _set_width(m, program, 1)
    fill(m, cells=program.cells, channel_count=program.channel_count, rated_count=len(channels.rate_rows))
    fill(
        m, time_row=program.time_row, infected_row=program.infected_row, infections_row=program.infections_row
    )
    fill(m, levels=program.levels, is_infected=program.is_infected)
    fill(m, term_rows=program.term_rows, term_weights=program.term_weights, **effects(program))
    movable = movable_events(program)
    fill(m, draw_keys=program.draw_keys, movable_events=movable, movable_count=len(movable))
    for segment in ("setup", "static", "of_state", "of_time", "of_both", "outputs"):
        setattr(m, f"{segment}_first", getattr(program, segment).first)
    m.outputs_stop = program.outputs.stop
    for table in (channels, program.waits, program.events, program.totals):
        names = (field.name for field in fields(table) if field.name not in ("gains", "guarded", "is_read"))
        fill(m, **{name: getattr(table, name) for name in names})
    tables = {"watch": [layout.watches], "input": [layout.inputs], "drawn": [layout.drawn]}
    tables |= {"count": [layout.counts], "real": [layout.reals], "kept": [layout.state, layout.drawn]}
    for name, blocks in tables.items():
        fill(m, **{f"{name}_rows": rows_of(*blocks), f"{name}_count": len(rows_of(*blocks))})
    fill(m, total_count=len(m.total_rows), event_count=len(m.trigger_rows), clock_count=len(m.clock_rows))
    fill(m, record_size=record_size(program), list_count=2 * m.clock_count + 2, largest_heap_entry=np.inf)
    if m.clock_count:
        fill(m, **carries(program))
    if people := program.people:
        fill(
            m,
            has_people=True,
            **{name: people.tables[name] for name in ("open_count", "open_rows", "open_limits")},
        )
    _add_traits(m, program)
    return m


def _scaled_code(program: Program, width: int) -> np.ndarray:
    code = program.code * np.array([1, width, width, width, width])
    termed, drawn = np.isin(code[:, 0], op.WITH_TERMS), code[:, 0] == op.DRAW
    code[termed, 3:] = program.code[termed, 3:]
    code[drawn, 4] = program.code[drawn, 4]
    return code


def _add_traits(m: Machine, program: Program) -> None:
    is_timed, rates, totals = program.is_timed, program.channels.rate_rows, program.totals
    waits, watches = program.waits, rows_of(program.layout.watches)
    m.whole = program.whole
    m.timed_rates, m.timed_totals = is_timed(rates), is_timed(totals.integrand_rows)
    timed_waits = is_timed(waits.wait_argument_rows) or is_timed(waits.branch_chance_rows)
    m.timed_sinks = is_timed(program.events.trigger_rows) or m.timed_totals or is_timed(watches)
    m.timed = m.timed_rates or m.timed_sinks or timed_waits
    m.has_moving_jumps = bool(np.isin(program.code[slice(*program.of_both), 0], op.JUMPING).any())
    if program.infected_row >= 0:
        probe = Machine(like=m)
        _add_workspace(probe, program)
        m.may_reseed = can_reseed(probe, 0, 1)


def carve(m: Machine, dtype: type, sizes: dict[str, int]) -> None:
    """Many zeroed arrays from one allocation, each on cache lines of its own."""
    whole, first = aligned(sum(sizes.values()) + 16 * len(sizes), dtype), 0
    for name, size in sizes.items():
        setattr(m, name, whole[first : first + size])
        first += -(-size // 8) * 8 + 8


def _add_workspace(m: Machine, program: Program) -> None:
    width, waits = m.width, len(program.waits.wait_laws)
    m.values = aligned(PLANES * m.plane)
    grid_of(m)[:] = program.template[:, None]
    rows = dict.fromkeys(_FLOAT_COLUMNS, 1) | {"watched": 4 * m.watch_count}
    rows |= {"fired": m.channel_count, "cohort_people": m.clock_count + 1}
    sizes = {name: count * width for name, count in rows.items()}
    carve(m, float, sizes | {"departures": DEPARTURE_FIELDS * m.cells * bool(m.event_count)})
    rows = {"streams": 4, "position": 1, "next_output": 1, "stalls": 1, "lists": 3 * m.list_count}
    sizes = {name: count * width for name, count in rows.items()}
    sizes |= {"event_marks": m.event_count, "was_due": m.movable_count}
    carve(m, np.int64, sizes)
    m.streams[:] = 1  # a column that never starts still draws, and from all zeros would never accept
    if waits:
        fill(
            m,
            due_people=aligned(waits),
            hazards=aligned(m.record_size),
            hazard_memo=aligned(5 * HAZARD_MEMO_ENTRIES),
        )
    give_arena(m, 1 << 16 if m.event_count else 0)


@lru_cache(maxsize=16)
def _key(seed: int) -> np.ndarray:
    return np.random.SeedSequence(seed).generate_state(4, np.uint64).view(np.int64)


def add_job(m: Machine, job: Job) -> None:
    m.key = _key(job.seed)
    fill(
        m,
        leg=job.leg,
        first_replicate=job.first,
        replicate_count=job.count,
        replicate_period=job.period or job.count,
    )
    fill(m, begin=job.begin, until=job.until, dt=job.dt or 0.0, stop_at=job.stop_at)
    fill(m, time_count=len(job.times), times=np.append(job.times, np.inf))
    fill(m, shared=aligned(SHARED_SIZE, np.int64), batch=1, jump_count=-1, final_clock_room=-1)
    if m.input_count:
        assert job.inputs is not None and job.inputs.shape == (job.count, m.input_count)
        m.inputs = job.inputs
    if carried := job.carried:
        assert carried.values.shape == (job.count, len(carried.rows))
        fill(m, carried_count=len(carried.rows), carried_rows=carried.rows, carried=carried.values)
        fill(m, carried_clock_starts=carried.clocks.starts, carried_clocks=carried.clocks.records)
        if carried.events_done is not None:
            fill(m, events_done=carried.events_done, is_rescheduled=True)
