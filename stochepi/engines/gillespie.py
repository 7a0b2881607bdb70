"""The exact engine. The model alone picks one of two paths, since they use random numbers differently."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stochepi.engines.assembly import aligned, fill, prototype, use_ceilings
from stochepi.engines.driver import block_width, drive
from stochepi.engines.job import Job, Paths, Threads
from stochepi.kernels import dense, guessing, sparse
from stochepi.kernels.machine import Machine
from stochepi.program.program import Program, joined, rows_of
from stochepi.program.structure import dependencies, reads

_MOST_DENSE_WORK = 1200  # vector operations for each event


def run(program: Program, job: Job, threads: Threads) -> Paths:
    if not is_dense(program):
        return drive(sparse.run_sparse, program, job, threads, 1, sparse_equipment(program), at_once=1)
    width, equip = dense_width(program, job, threads), partial(use_ceilings, program=program)
    if width == 1:
        return drive(dense.run_column, program, job, threads, guessing.WIDTH, equip, at_once=1)
    return drive(dense.run_block, program, job, threads, width, equip, at_once=width)


def dense_width(program: Program, job: Job, threads: Threads) -> int:
    return block_width(program, job, threads, widest=80, cache_bytes=32_000)


def dense_work(program: Program, counted: np.ndarray | None = None) -> int:
    """For one event; of the instructions, only those whose rows are `counted`, if that mask is given."""
    readers = reads(program, program.of_state.first, program.of_both.stop)[0]
    readers = readers if counted is None else readers[counted[program.code[readers, 1]]]
    return len(np.unique(readers)) + len(readers) // 2 + 4 * program.channel_count


def is_dense(program: Program) -> bool:
    is_plain = not len(program.waits.clock_rows) and not prototype(program).restless
    return is_plain and dense_work(program) <= _MOST_DENSE_WORK


def sparse_equipment(program: Program) -> Callable[[Machine], None]:
    rates, triggers = program.channels.rate_rows, program.events.trigger_rows
    sinks = joined(
        [rates, rows_of(program.layout.watches), program.totals.integrand_rows, triggers[triggers >= 0]]
    )
    graph = {name: table.astype(np.int32) for name, table in dependencies(program, sinks).items()}
    first_leaf, leaves = 0, sparse.FAN
    while leaves < len(rates):
        first_leaf, leaves = first_leaf + leaves, leaves * sparse.FAN
    instructions, clocks = program.of_both.stop, len(program.waits.clock_rows)

    def equip(m: Machine) -> None:
        use_ceilings(m, program)
        fill(m, **graph, first_leaf=first_leaf, rate_tree=aligned(first_leaf + len(rates) + sparse.FAN))
        fill(
            m, queue=np.zeros(1 << instructions.bit_length()), queue_mask=(1 << instructions.bit_length()) - 1
        )
        fill(
            m,
            queued=np.zeros(instructions + len(sinks)),
            sinks=np.zeros(len(sinks)),
            stamps=np.zeros(instructions),
        )
        if clocks:
            m.deadline_leaves = 1 << (clocks - 1).bit_length()
            m.deadline_tree = aligned(2 * m.deadline_leaves)

    return equip
