"""Runs the hybrid engine, and prices its leaps against exact steps."""

from typing import Any

import numpy as np

from stochepi.engines.assembly import aligned, fill, pair_channels
from stochepi.engines.gillespie import driver as gillespie
from stochepi.engines.gillespie.sparse_method import walk
from stochepi.engines.hybrid import alternation, thresholds
from stochepi.engines.hybrid.paired_leaps import BLOCK_FIELDS
from stochepi.engines.hybrid.scratch import CELL_FIELDS, RATE_FIELDS, WATCH_FIELDS
from stochepi.engines.hybrid.state import HybridMachine
from stochepi.engines.job import Job, Paths, Threads
from stochepi.engines.threads import drive
from stochepi.kernels.machine import Machine
from stochepi.program.program import INFECTED, INFECTED_BY_GROUP, Program, grouped, joined, rows_of, spans
from stochepi.program.sharpness import sharpness_for
from stochepi.program.structure import effects

_FEW_ENTRANTS = 16.0


def run(program: Program, job: Job, threads: Threads) -> Paths:
    is_dense = gillespie.is_dense(program)
    tables = _threshold_tables(program) | _gain_tables(program)
    tables |= _costs(program, is_dense, tables)
    # One exact firing must never make a cohort: the exact steps would not see it.
    tables["largest_heap_entry"] = max(_FEW_ENTRANTS, program.channels.change_amounts.max(initial=0) + 1)
    width = gillespie.dense_width(program, job, threads)
    columns = min(width, -(-job.count // threads.workers))

    def team() -> list[Machine]:
        m = gillespie.sparse_machine(HybridMachine, program, job)
        fill(
            m,
            **tables | {"levels": m.levels | tables["levels"]},
            lent_columns=columns,
            lent=aligned(2 * columns, np.int64),
        )
        _add_workspace(m)
        if job.is_paired:
            pair_channels(m, program)
            fill(m, blocks=aligned(BLOCK_FIELDS * m.rated_count * columns), spells=aligned(columns))
        if not is_dense:
            return [m]
        exact = gillespie.dense_machine(program, job, width)
        fill(exact, replicate_count=0, claimed_stop=1)  # it is handed its replicates, and claims none
        return [m, exact]

    if not is_dense:
        return drive(alternation.run_with_sparse, program, job, threads, team, at_once=1, hot=[walk])
    kernel = alternation.run_with_block if width > 1 else alternation.run_with_column
    return drive(kernel, program, job, threads, team, at_once=columns, hot=[gillespie.dense_turn(width)])


def _add_workspace(m: HybridMachine) -> None:
    room, rows = 1000 + 20 * m.channel_count, len(m.levels) * bool(m.following_count)
    fill(m, log_room=room, log_channels=np.zeros(room), log_times=aligned(room))
    fill(m, leaping=np.zeros(m.channel_count), leap_rates=aligned(RATE_FIELDS * m.rated_count))
    fill(m, cell_work=aligned(CELL_FIELDS * m.shifted_count), saved=aligned(m.time_row + m.total_count))
    fill(m, tilts=aligned(m.channel_count + m.total_count), noted_watches=aligned(4 * m.watch_count))
    fill(m, estimated=np.zeros(rows), wanted=np.zeros(rows), sharpness=np.zeros(m.outputs_first))
    m.watch_work = aligned(WATCH_FIELDS * m.watch_count)
    m.noted_totals = aligned((m.time_count + 1) * m.total_count)


def _costs(program: Program, is_dense: bool, tables: dict[str, Any]) -> dict[str, float]:
    """From measured nanoseconds. They follow from the model alone, so that a replicate never depends on how
    many run beside it, nor on the peaks that are asked for; a step is priced as one among many."""
    bounded = tables["feeding_count"] + tables["following_count"]
    work = gillespie.dense_work(program, (tables["levels"] & thresholds.READ) != 0)
    leap = 150.0 + 150.0 * program.channel_count + 10.0 * bounded
    thinning = 1.7 if program.is_timed(program.channels.rate_rows) else 1.0
    sparse = thinning * (65.0 + 1.2 * min(program.channel_count, 50))
    exact = min(thinning * (2.0 + 0.09 * work), sparse) if is_dense else sparse
    return {"leap_cost": leap / exact, "inner_cost": sparse / exact}


def _threshold_tables(program: Program) -> dict[str, Any]:
    """For `engines.hybrid.thresholds`."""
    waits = program.waits
    affected = {
        thresholds.RATE: program.channels.rate_rows,
        thresholds.TRIGGER: program.events.trigger_rows,
        thresholds.INTEGRAND: program.totals.integrand_rows,
        thresholds.WAIT: np.append(waits.wait_argument_rows, waits.branch_chance_rows),
    }
    rows = joined(list(affected.values()))
    kinds = np.repeat(list(affected), [len(own) for own in affected.values()])
    items = joined([np.arange(len(own)) for own in affected.values()])
    found = sharpness_for(program, rows[rows >= 0])
    kept = (rows >= 0) & found.follows[rows]
    levels = program.levels | thresholds.FEEDS * found.feeds | thresholds.FOLLOWS * found.follows
    levels |= thresholds.SHARP * found.is_sharp | thresholds.READ * found.is_read * (program.levels != 0)
    _, (cells, channels) = program.stoichiometry()
    levels[program.cells + channels[found.feeds[cells]]] |= thresholds.FEEDS
    running = np.arange(program.of_state.first, program.of_both.stop)
    feeding, following = (running[mask[program.code[running, 1]]] for mask in (found.feeds, found.follows))
    reads_firings = found.is_read[program.cells : program.time_row].any()
    return {
        "levels": levels,
        "feeding": feeding,
        "feeding_count": len(feeding),
        "following": following,
        "following_count": len(following),
        "operand_starts": found.operand_starts,
        "operand_rows": found.operand_rows,
        "affected_rows": rows[kept],
        "affected_kinds": kinds[kept],
        "affected_items": items[kept],
        "affected_count": kept.sum(),
        "shifted_count": program.time_row if reads_firings else program.cells,
    }


def _gain_tables(program: Program) -> dict[str, Any]:
    """For `engines.hybrid.peaks`: what each channel adds to the watches that are sums of counts."""
    rows, infected = rows_of(program.layout.watches), np.flatnonzero(program.is_infected)
    watches, cells = [np.flatnonzero(rows < program.cells)], [rows[rows < program.cells]]
    for name in (INFECTED, INFECTED_BY_GROUP):
        if (block := program.layout.watches.get(name)) and (block.rows >= program.cells).all():
            watches.append(block.offset + np.arange(len(infected)) % len(block.rows))
            cells.append(infected)
    watch, cell, table = joined(watches), joined(cells), effects(program)
    keys = np.full(len(rows), program.cells)
    np.minimum.at(keys, watch, cell)
    lengths = np.diff(table["effect_starts"])[cell]
    terms, count = spans(table["effect_starts"][cell], lengths), max(program.channel_count, 1)
    pairs, inverse = np.unique(
        np.repeat(watch, lengths) * count + table["effect_channels"][terms], return_inverse=True
    )
    gains = np.bincount(inverse, table["effect_amounts"][terms], len(pairs))
    pairs, gains = pairs[gains != 0], gains[gains != 0]
    starts = grouped(pairs // count, len(rows))[1]
    return {"gain_starts": starts, "gain_channels": pairs % count, "gain_amounts": gains, "gain_keys": keys}
