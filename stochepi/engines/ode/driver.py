"""Runs the ODE engine: a job's replicates, one after another. Those that start alike are solved once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochepi.engines.assembly import fill, give_arena
from stochepi.engines.job import Clocks, Job, Paths, Threads
from stochepi.engines.ode.solving import solve
from stochepi.engines.ode.system import System
from stochepi.engines.ode.waits.waiting import Waiting
from stochepi.kernels import status
from stochepi.kernels.replicates import set_up
from stochepi.kernels.reseeding import can_reseed
from stochepi.kernels.waits.clocks import CLOCK, count_records, export_clocks
from stochepi.kernels.watches import PEAK
from stochepi.program.program import Program

# How well each resolution must agree with the last, as a share of each compartment's largest count.
# Solutions with corners converge slowly, and the finest resolutions are dear.
_AGREEMENTS = (0.0, 1e-5, 1e-5, 1e-4, 1e-4, 1e-4, 1e-4)
_CHECKS = (
    np.arange(200) + 0.5**0.5
) / 200  # when they are compared: never at a round time, where things jump


def run(program: Program, job: Job, threads: Threads) -> Paths:
    paths = Paths.blank(program, job)
    system = System(program, job, paths)
    waiting = Waiting(system) if len(program.waits.clock_rows) else None
    if np.any(program.events.delay_rows >= 0) or waiting:
        give_arena(system.m, (1 << 22) + 16 * system.m.record_size * system.m.clock_count)
    firsts = _first_alike(system)
    solved, clocks = np.unique(firsts), []
    for done, position in enumerate(solved):
        _solve_accurately(system, int(position), waiting, lambda done=done: threads.report(done))  # type: ignore[misc]
        _keep(system, position, paths)
        clocks.append(_clocks(system, waiting))
        threads.report((done + 1) * job.count // len(solved))
    copies = np.flatnonzero(firsts != np.arange(job.count))
    for array in (paths.counts, paths.reals, paths.final, paths.extremes, paths.revivable):
        array[copies] = array[firsts[copies]] if len(solved) > 1 else array[:1]
    starts = np.cumsum([0, *map(len, clocks)])
    if starts[-1]:
        paths.clocks = Clocks(np.concatenate(clocks), starts).take(np.searchsorted(solved, firsts))
    return paths


def _first_alike(system: System) -> np.ndarray:
    """For each replicate, the first that starts as it does."""
    m, job = system.m, system.job
    firsts = np.zeros(job.count, np.int64)
    if job.count == 1 or not (m.drawn_count or m.input_count or job.carried):
        return firsts
    seen: dict[bytes, int] = {}
    for position in range(job.count):
        m.position[0] = position
        set_up(m, 0)
        system.check()
        start = m.values[m.kept_rows].tobytes()
        if job.carried:
            start += job.carried.clocks.records[
                slice(*job.carried.clocks.starts[position : position + 2])
            ].tobytes()
            start += b"" if job.carried.events_done is None else job.carried.events_done[position].tobytes()
        firsts[position] = seen.setdefault(start, position)
    return firsts


def _solve_accurately(
    system: System, position: int, waiting: Waiting | None, report: Callable[[], None]
) -> None:
    """With waits, resolve them twice as finely until that no longer matters."""
    m, job, cells = system.m, system.job, system.program.cells
    if not waiting:
        m.check_times = np.array([np.inf])
        solve(system, position, None, report)
        return
    m.check_times = np.append(job.begin + (job.until - job.begin) * _CHECKS, np.inf)
    coarser, error = None, np.inf
    for resolution, agreement in enumerate(_AGREEMENTS):
        m.check_states = np.zeros((len(_CHECKS) + 1, cells))
        waiting.resolve(resolution)
        solve(system, position, waiting, report)
        while waiting.lengthen_tails():
            solve(system, position, waiting, report)
        m.check_states[-1] = m.solution[:cells]
        finer = _in_brief(system)
        if coarser is not None:
            error = np.max(np.abs(finer.values - coarser.values) / finer.sizes)
        if error <= agreement:
            return
        coarser = finer
    raise system.failure(status.WAITS_UNRESOLVED, 0, error)


class _Brief(NamedTuple):
    values: np.ndarray
    sizes: np.ndarray  # what an error in each is measured against


def _in_brief(system: System) -> _Brief:
    """The cells at the check times, and the peaks."""
    m, program = system.m, system.program
    amounts, (cells, channels) = program.stoichiometry()
    traffic = np.bincount(cells, np.abs(amounts * m.solution[program.cells + channels]), program.cells)
    # A compartment may be full only between two check times.
    sizes = np.maximum(m.check_states.max(axis=0), 1e-4 * traffic)
    peaks = m.watched[PEAK::4]
    sizes = np.append(np.tile(sizes, len(m.check_states)), np.abs(peaks))
    return _Brief(np.append(m.check_states, peaks), np.maximum(sizes, 1e-6 * sizes.max() + 1e-300))


def _keep(system: System, position: int, paths: Paths) -> None:
    m, program = system.m, system.program
    paths.final[position] = m.values[m.kept_rows]
    paths.extremes[position] = m.watched.reshape(-1, 4)
    for block in program.layout.reals.values():
        if block.kind == "transition":  # so that no incidence is negative by a rounding error
            counts = paths.reals[position, :, block.columns]
            np.maximum.accumulate(counts, axis=0, out=counts)
    paths.revivable[position] = 0
    if m.may_reseed and m.values[program.infected_row] < 1:
        m.total_count = len(program.totals.total_rows)
        paths.revivable[position] = can_reseed(m, 0, 0)
        m.total_count = 0


def _clocks(system: System, waiting: Waiting | None) -> np.ndarray:
    """The delayed events, and those who are still waiting."""
    m = system.m
    if not system.job.keep_clocks or not (m.event_count or waiting):
        return np.zeros((0, m.record_size))
    fill(m, final_clocks=np.zeros((count_records(m, 0), m.record_size)))
    export_clocks(m, 0, 0)
    events = m.final_clocks[m.final_clocks[:, CLOCK] == m.clock_count]
    return np.concatenate([events, waiting.records()]) if waiting else events
