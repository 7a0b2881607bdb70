"""Runs the chain-binomial engine."""

from typing import Any

import numpy as np

from stochepi.engines.assembly import aligned, carve, fill, machine_for, pair_channels, prototype
from stochepi.engines.binomial import chain_binomial
from stochepi.engines.binomial.state import BinomialMachine
from stochepi.engines.job import Job, Paths, Threads
from stochepi.engines.threads import block_width, drive
from stochepi.kernels.simd.lanes import LANES
from stochepi.program import operations as op
from stochepi.program.program import Program, grouped, joined, rows_of
from stochepi.program.structure import change_channels, movable_events, reads

_BRIEF_WORK = 2e7  # rows times steps: some tens of milliseconds, as in one interval of a particle filter
_MOST_EMITTED = 200  # instructions and counts; a larger model's time goes into its draws
_FEW_ENTRANTS = 8.0  # drawing each one's time costs less than following them as a cohort


def run(program: Program, job: Job, threads: Threads) -> Paths:
    tables, width = _exits(program), _width(program, job, threads)
    if width > 1:
        tables |= _time_tables(program) | _event_traits(program)

    def team() -> list[BinomialMachine]:
        m = machine_for(BinomialMachine, program, job, width)
        fill(
            m,
            **tables,
            largest_heap_entry=_FEW_ENTRANTS,
            timed_totals=0,
            source_count=len(tables["source_rows"]),
        )
        fill(m, joint_count=len(m.joint_channels), sourceless_count=len(m.sourceless_channels))
        rows = {"limit": 1, "step_end": 1, "step_length": 1, "arriving": 1, "draws": 4, "remaining": m.cells}
        rows |= {"chances": len(m.exit_channels), "scarcest": m.rated_count * bool(m.joint_count)}
        carve(m, float, {name: count * width for name, count in rows.items()})
        m.retries = aligned(2 * width + LANES, np.int64)
        if job.is_paired:
            pair_channels(m, program)
            fill(m, pairs_steps=True, step_words=aligned(width, np.int64))
        return [m]

    kernel = chain_binomial.run_block if width > 1 else chain_binomial.run_column
    is_plain = not (len(program.waits.clock_rows) or len(program.layout.events) or prototype(program).timed)
    work = max(job.count, LANES) * ((job.until - job.begin) / (job.dt or 1) + 1) * len(program.levels)
    is_brief = is_plain and work < _BRIEF_WORK
    hot = chain_binomial.HOT if width > 1 and len(program.code) + program.time_row <= _MOST_EMITTED else ()
    return drive(
        kernel,
        program,
        job,
        threads,
        team,
        at_once=width,
        hot=hot,
        is_brief=is_brief,
    )


def _width(program: Program, job: Job, threads: Threads) -> int:
    """Series take many rows, but little of the cache: a step reads a few of their points."""
    code, rows = program.code, len(program.levels)
    series = code[(code[:, 0] == op.INTERP) | (code[:, 0] == op.STEPS)]
    busy = max(rows - int((series[:, 4] - series[:, 3]).sum()), rows / 4)
    return block_width(program, job, threads, widest=512, cache_bytes=int(700_000 * rows / busy))


def _exits(program: Program) -> dict[str, Any]:
    """The rated channels, by the sources that they reduce. A *joint* channel has several."""
    channels, rated = program.channels, len(program.channels.rate_rows)
    owners = change_channels(program)
    taking = (channels.change_amounts < 0) & (owners < rated)
    source_rows, sources = np.unique(channels.change_rows[taking], return_inverse=True)
    order, starts = grouped(sources, len(source_rows))
    source_counts = np.bincount(owners[taking], minlength=rated)
    return {
        "source_rows": source_rows,
        "exit_starts": starts,
        "exit_channels": owners[taking][order],
        "exit_needs": -channels.change_amounts[taking][order],
        "exit_joint": source_counts[owners[taking][order]] > 1,
        "joint_channels": np.flatnonzero(source_counts > 1),
        "sourceless_channels": np.flatnonzero(source_counts == 0),
    }


def _time_tables(program: Program) -> dict[str, Any]:
    """The code of the time, split into what all replicates have in common and what is each one's own."""
    timed = np.arange(*program.of_time)
    if not len(timed):
        return {}
    is_own = (program.levels[program.code[timed, 1]] & op.LIVE) != 0
    common, waits, events = timed[~is_own], program.waits, program.events
    readers, rows = reads(program, program.of_time.first, program.of_both.stop)
    read = [rows[np.isin(readers, common, invert=True)], rows_of(program.layout.watches)]
    read += [program.channels.rate_rows, program.totals.integrand_rows]
    read += [waits.wait_argument_rows, waits.branch_chance_rows, events.trigger_rows]
    common_rows = np.intersect1d(program.code[common, 1], joined(read))
    return {
        "common_rows": common_rows,
        "common_count": len(common_rows),
        "own_instructions": timed[is_own],
        "own_count": is_own.sum(),
    }


def _event_traits(program: Program) -> dict[str, Any]:
    events, totals = program.events, program.totals
    is_scheduled, is_delayed = events.trigger_rows < 0, events.delay_rows >= 0
    differs = len(movable_events(program)) or np.any(is_scheduled & (is_delayed | (events.spent_rows >= 0)))
    lookers = len(program.layout.watches) + len(totals.total_rows) + len(program.waits.clock_rows)
    return {
        # A total that is read would be rounded differently for each time that its neighbours are served.
        "shares_schedule": not (differs or totals.is_read.any()),
        "looks_between_events": bool(lookers or not is_scheduled.all()),
        "has_delays": is_delayed.any(),
    }
