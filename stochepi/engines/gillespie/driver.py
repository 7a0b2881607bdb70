"""Runs the exact engine: by `direct_method` for small models, else by `sparse_method`.

The model alone picks between them, since they use random numbers differently.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from stochepi.engines.assembly import aligned, carve, fill, machine_for, prototype
from stochepi.engines.gillespie import direct_method, rate_tree, sparse_method, speculation
from stochepi.engines.gillespie.bands import BAND_FIELDS
from stochepi.engines.gillespie.dependencies import Dependencies
from stochepi.engines.gillespie.scripts.writing import ceiling_rows, script_tables
from stochepi.engines.gillespie.state import GillespieMachine
from stochepi.engines.job import Job, Paths, Threads
from stochepi.engines.threads import block_width, drive
from stochepi.kernels.random.pools import POOL, POOLS_SIZE
from stochepi.program.program import Program
from stochepi.program.structure import reads

G = TypeVar("G", bound=GillespieMachine)
_MOST_DENSE_WORK = 1200  # vector operations for each event
_FEWEST_FOR_BATCHES = 512  # rated channels
_sparse_tables: WeakKeyDictionary[Program, dict[str, Any]] = WeakKeyDictionary()


def run(program: Program, job: Job, threads: Threads) -> Paths:
    if is_dense(program):
        width = dense_width(program, job, threads)
        kernel = direct_method.run_block if width > 1 else direct_method.run_column
        build, hot = partial(dense_machine, program, job, width), dense_turn(width)
    else:
        width, kernel = 1, sparse_method.run_sparse
        build, hot = partial(sparse_machine, GillespieMachine, program, job), sparse_method.walk
    return drive(kernel, program, job, threads, lambda: [build()], at_once=width, hot=[hot])


def dense_turn(width: int) -> Any:
    return direct_method.turn_block if width > 1 else direct_method.turn_column


def dense_width(program: Program, job: Job, threads: Threads) -> int:
    return block_width(program, job, threads, widest=direct_method.WIDEST, cache_bytes=32_000)


def dense_work(program: Program, counted: np.ndarray | None = None) -> int:
    """For one event; of the instructions, only those whose rows are `counted`, if that mask is given."""
    readers = reads(program, program.of_state.first, program.of_both.stop)[0]
    readers = readers if counted is None else readers[counted[program.code[readers, 1]]]
    return int(np.count_nonzero(np.bincount(readers))) + len(readers) // 2 + 4 * program.channel_count


def is_dense(program: Program) -> bool:
    if len(program.waits.clock_rows) or 4 * program.channel_count > _MOST_DENSE_WORK:
        return False
    return not refreshes_fully(program) and dense_work(program) <= _MOST_DENSE_WORK


def refreshes_fully(program: Program) -> bool:
    m = prototype(program)
    drifts = m.timed_totals or program.is_timed(m.watch_rows) or any(program.totals.is_read)
    return bool(drifts or (m.has_moving_jumps and m.timed_sinks))


def _exact_machine(owner: type[G], program: Program, job: Job, width: int) -> G:
    m = machine_for(owner, program, job, width)
    m.ceiling_rows = ceiling_rows(m.levels, m)
    rows = dict.fromkeys(("window_end", "window_span", "rejections_left", "limit", "candidate", "target"), 1)
    carve(m, float, {name: count * width for name, count in (rows | {"last_check": 2, "draws": 3}).items()})
    return m


def dense_machine(program: Program, job: Job, width: int) -> GillespieMachine:
    """A lone replicate still gets columns, for its own future."""
    return _exact_machine(GillespieMachine, program, job, width if width > 1 else speculation.WIDTH)


def sparse_machine(
    owner: type[G],
    program: Program,
    job: Job,
    graph_tables: Callable[[Program], dict[str, Any]] | None = None,
) -> G:
    if program not in _sparse_tables:
        _sparse_tables[program] = (graph_tables or _graph_tables)(program) | _tree_tables(
            len(program.channels.rate_rows)
        )
    m, instructions = _exact_machine(owner, program, job, 1), program.of_both.stop
    fill(m, **_sparse_tables[program])
    sinks = m.rated_count + m.watch_count + m.total_count + m.event_count
    room = 1 << instructions.bit_length()
    fill(m, queue=np.zeros(room), queue_mask=room - 1, queued=np.zeros(instructions + sinks))
    fill(m, sinks=np.zeros(sinks), stamps=np.zeros(instructions))
    batch, changes = rate_tree.LONGEST_BATCH, rate_tree.MOST_CHANGES
    sizes = {"rate_tree": m.last_family + rate_tree.FAN, "bands": BAND_FIELDS * m.hub_count}
    sizes |= {"distances": m.rated_count, "turns": m.channel_count}
    carve(m, float, sizes | {"depths": batch, "changed_rates": changes, "excess_so_far": changes})
    carve(m, np.int64, {"picks": batch, "changed_nodes": changes})
    if m.has_pools:
        fill(m, pools=aligned(POOLS_SIZE), stream_count=1 + POOL, streams=np.ones(4 * (1 + POOL)))
    if m.clock_count:
        m.deadline_leaves = 1 << (m.clock_count - 1).bit_length()
        m.deadline_tree = aligned(2 * m.deadline_leaves)
    return m


def _tree_tables(channels: int) -> dict[str, int]:
    first_leaf, height, fan = 0, 0, rate_tree.FAN
    while fan ** (height + 1) < channels:
        height += 1
        first_leaf += fan**height
    last_family = first_leaf + -(-channels // fan) * fan  # an empty one
    return {"first_leaf": first_leaf, "tree_height": height, "last_family": last_family}


def _graph_tables(program: Program) -> dict[str, Any]:
    """A dense model needs the graph alone, for the steps that `hybrid` takes inside its leaps."""
    m, is_fresh = prototype(program), refreshes_fully(program)
    in_batches = m.rated_count >= _FEWEST_FOR_BATCHES and not is_fresh
    graph = Dependencies(program, has_bands=not is_fresh)
    walks = not is_dense(program)
    scripts = script_tables(graph, m, in_batches=in_batches) if walks else None
    if scripts is None:
        graph = Dependencies(program, has_bands=False)
    waits = np.append(program.waits.wait_argument_rows, program.waits.branch_chance_rows)
    traits = {
        "refreshes_fully": is_fresh,
        "has_pools": walks,
        "timed_waits": program.is_timed(waits),
        "picks_in_batches": in_batches,
    }
    return graph.tables() | (scripts or {}) | traits | {"ceiling_rows": ceiling_rows(graph.levels, m)}
