"""Runs the exact engine: by `direct_method` for small models, else by `dependency_graph`.

The model alone picks between them, since they use random numbers differently.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from stochepi.engines.assembly import aligned, carve, fill, machine_for, prototype
from stochepi.engines.gillespie import dependency_graph, direct_method, speculation
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.engines.job import Job, Paths, Threads
from stochepi.engines.threads import block_width, drive
from stochepi.kernels.intervals import WINDOW
from stochepi.program import operations as op
from stochepi.program.program import Program, grouped, joined, rows_of
from stochepi.program.structure import reads

G = TypeVar("G", bound=GillespieMachine)
_MOST_DENSE_WORK = 1200  # vector operations for each event


def run(program: Program, job: Job, threads: Threads) -> Paths:
    if not is_dense(program):
        build = sparse_builder(GillespieMachine, program, job)
        return drive(dependency_graph.run_sparse, program, job, threads, lambda: [build()], at_once=1)
    width = dense_width(program, job, threads)
    kernel = direct_method.run_block if width > 1 else direct_method.run_column
    team = lambda: [dense_machine(program, job, width)]  # noqa: E731
    return drive(kernel, program, job, threads, team, at_once=width, hot=[dense_turn(width)])


def dense_turn(width: int) -> Any:
    return direct_method.turn_block if width > 1 else direct_method.turn_column


def dense_width(program: Program, job: Job, threads: Threads) -> int:
    return min(block_width(program, job, threads, widest=80, cache_bytes=32_000), direct_method.WIDEST)


def dense_work(program: Program, counted: np.ndarray | None = None) -> int:
    """For one event; of the instructions, only those whose rows are `counted`, if that mask is given."""
    readers = reads(program, program.of_state.first, program.of_both.stop)[0]
    readers = readers if counted is None else readers[counted[program.code[readers, 1]]]
    return len(np.unique(readers)) + len(readers) // 2 + 4 * program.channel_count


def is_dense(program: Program) -> bool:
    is_plain = not len(program.waits.clock_rows) and not _refreshes_fully(program)
    return is_plain and dense_work(program) <= _MOST_DENSE_WORK


def _refreshes_fully(program: Program) -> bool:
    m = prototype(program)
    drifts = m.timed_totals or program.is_timed(m.watch_rows) or any(program.totals.is_read)
    return bool(drifts or (m.has_moving_jumps and m.timed_sinks))


def _exact_machine(owner: type[G], program: Program, job: Job, width: int) -> G:
    m, rates = machine_for(owner, program, job, width), program.channels.rate_rows
    m.ceiling_rows = rates
    m.ceiling_rows[(program.levels[rates] & op.TIME) != 0] += (WINDOW + 1) * m.plane
    rows = dict.fromkeys(("window_end", "window_span", "rejections_left", "limit", "candidate", "target"), 1)
    carve(m, float, {name: count * width for name, count in (rows | {"last_check": 2, "draws": 3}).items()})
    return m


def dense_machine(program: Program, job: Job, width: int) -> GillespieMachine:
    """A lone replicate still gets columns, for its own future."""
    m = _exact_machine(GillespieMachine, program, job, width if width > 1 else speculation.WIDTH)
    m.ahead = speculation.AHEAD
    return m


def sparse_builder(owner: type[G], program: Program, job: Job) -> Callable[[], G]:
    """Its machines share their tables."""
    rates, triggers = program.channels.rate_rows, program.events.trigger_rows
    sinks = joined(
        [rates, rows_of(program.layout.watches), program.totals.integrand_rows, triggers[triggers >= 0]]
    )
    graph = {name: table.astype(np.int32) for name, table in _dependencies(program, sinks).items()}
    first_leaf, leaves = 0, dependency_graph.FAN
    while leaves < len(rates):
        first_leaf, leaves = first_leaf + leaves, leaves * dependency_graph.FAN
    instructions, clocks = program.of_both.stop, len(program.waits.clock_rows)

    timed_waits = program.is_timed(
        np.append(program.waits.wait_argument_rows, program.waits.branch_chance_rows)
    )

    def build() -> G:
        m, room = _exact_machine(owner, program, job, 1), 1 << instructions.bit_length()
        fill(m, **graph, timed_waits=timed_waits, refreshes_fully=_refreshes_fully(program))
        fill(m, first_leaf=first_leaf, rate_tree=aligned(first_leaf + len(rates) + dependency_graph.FAN))
        fill(m, queue=np.zeros(room), queue_mask=room - 1, queued=np.zeros(instructions + len(sinks)))
        fill(m, sinks=np.zeros(len(sinks)), stamps=np.zeros(instructions))
        if clocks:
            m.deadline_leaves = 1 << (clocks - 1).bit_length()
            m.deadline_tree = aligned(2 * m.deadline_leaves)
        return m

    return build


def _dependencies(program: Program, sink_rows: np.ndarray) -> dict[str, np.ndarray]:
    """The graph of the sparse path. Sinks are numbered on from the last instruction that it runs."""
    first, timed, stop = program.of_state.first, program.of_time.first, program.of_both.stop
    readers, rows = reads(program, first, stop)
    producers = np.full(len(program.levels), -1)
    producers[program.code[timed:stop, 1]] = np.arange(timed, stop)
    needed = producers[rows] >= 0
    by_reader, need_starts = grouped(readers[needed], stop)
    needs = producers[rows[needed]][by_reader]
    readers, rows = np.append(readers, stop + np.arange(len(sink_rows))), np.append(rows, sink_rows)
    wakes = (program.levels[rows] & op.STATE) != 0
    by_row, reader_starts = grouped(rows[wakes], len(program.levels))
    return {
        "reader_starts": reader_starts,
        "readers": readers[wakes][by_row],
        "producers": producers,
        "need_starts": need_starts,
        "needs": needs,
    }
