"""Runs the ODE engine: threads take a job's replicates in turn. Those that start alike are solved once."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

import numpy as np

from stochepi.compiler.emission import emitting
from stochepi.engines.assembly import fill
from stochepi.engines.job import Clocks, Failure, Job, Paths, Threads
from stochepi.engines.ode import replicates
from stochepi.engines.ode.derivative import derive
from stochepi.engines.ode.runge_kutta import advance, advance_fixed
from stochepi.engines.ode.solving import Report, finish, solve_accurately
from stochepi.engines.ode.steppers import burst, is_compiled
from stochepi.engines.ode.stretches import set_out
from stochepi.engines.ode.system import System
from stochepi.engines.ode.waits.waiting import Waiting
from stochepi.kernels.replicates import CANCEL, NEXT_POSITION
from stochepi.kernels.reseeding import can_reseed
from stochepi.kernels.waits.clocks import CLOCK, count_records, export_clocks
from stochepi.program.program import Program

_BURSTS_IN_A_TURN = 4
_WORTH_THREADS = 5  # bursts still to come
_MANY = 16  # solutions, which repay looking for emitted code at once
_LARGEST_EMITTED = 128  # components; general code does as well on more


def run(program: Program, job: Job, threads: Threads) -> Paths:
    paths = Paths.blank(program, job)
    team = [_Worker(program, job, paths)]
    firsts = _first_alike(team[0].system, paths)
    is_first = firsts == np.arange(job.count)
    distinct = np.flatnonzero(is_first)
    fill(team[0].m, distinct=distinct, distinct_count=len(distinct))
    _solve_all(team, threads)
    team[0].system.release()
    if len(distinct) < job.count:
        for array in (paths.counts, paths.reals, paths.final, paths.extremes, paths.revivable):
            array[~is_first] = array[firsts[~is_first]] if len(distinct) > 1 else array[:1]
    found = {position: records for worker in team for position, records in worker.clocks.items()}
    if any(map(len, found.values())):
        clocks = [found[position] for position in distinct.tolist()]
        starts = np.cumsum([0, *map(len, clocks)])
        paths.clocks = Clocks(np.concatenate(clocks), starts).take(np.searchsorted(distinct, firsts))
    return paths


def _solve_all(team: list["_Worker"], threads: Threads) -> None:
    """The first worker starts alone. A job that outlasts its first turn may get emitted code, and helpers."""
    first, machines = team[0], [team[0].m]
    count, distinct = first.system.job.count, first.m.distinct_count
    progress: Callable[[float], None] | None = None

    def report() -> None:
        nonlocal progress
        progress = progress or stack.enter_context(emitting(_hot(first.system), machines))
        finished = sum(m.finished for m in machines)
        if finished < distinct:
            progress((finished + len(machines)) / distinct)
        threads.report(finished * count // distinct)

    with ExitStack() as stack:
        if distinct >= _MANY:
            report()
        while first.take_turn(report):
            report()
            if helpers := _helpers_for(first, threads):
                team += [first.helper() for _ in range(helpers)]
                machines += [helper.m for helper in team[1:]]
                _work_together(team, report)
                break
    threads.report(count)


def _hot(system: System) -> list[Any]:
    """What may be emitted. With waits, the time goes on the blocks, which the model does not decide."""
    m = system.m
    if m.clock_count or m.solved_count > _LARGEST_EMITTED or not is_compiled(system.job.method):
        return []
    return [advance_fixed if m.fixed_stages else advance, derive]


def _first_alike(system: System, paths: Paths) -> np.ndarray:
    """For each replicate, the first that starts as it does."""
    m, job = system.m, system.job
    if job.count == 1 or not (m.drawn_count or m.input_count or job.carried):
        return np.zeros(job.count, np.int64)
    replicates.note_starts(m)
    system.check()
    starts = [line.tobytes() for line in paths.final]
    if carried := job.carried:
        for position, records in enumerate(np.split(carried.clocks.records, carried.clocks.starts)[1:-1]):
            done = b"" if carried.events_done is None else carried.events_done[position].tobytes()
            starts[position] += records.tobytes() + done
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(start, position) for position, start in enumerate(starts)])


class _Worker:
    """One thread's machine. `clocks` holds, by position, the delayed events and those still waiting."""

    def __init__(self, program: Program, job: Job, paths: Paths) -> None:
        self.system, self._paths = System(program, job, paths), paths
        self.m = self.system.m
        self._waiting = Waiting(self.system) if self.m.clock_count else None
        self.clocks: dict[int, np.ndarray] = {}
        self.failure: Failure | None = None

    def helper(self) -> "_Worker":
        other, m = _Worker(self.system.program, self.system.job, self._paths), self.m
        fill(other.m, shared=m.shared, distinct=m.distinct, distinct_count=m.distinct_count)
        return other

    def take_turn(self, report: Report) -> bool:
        """Solve a replicate, or several quick ones. Tells whether any may be left."""
        m, system = self.m, self.system
        if self._waiting or not is_compiled(system.job.method):
            if (position := replicates.claim(m)) < 0:
                return False
            self._solve(position, report)
        else:
            outcome = replicates.solve_some(m, burst(system), _BURSTS_IN_A_TURN * burst(system))
            system.check()
            if outcome in (replicates.NONE_LEFT, replicates.PAUSED):
                return outcome == replicates.PAUSED
            if outcome == replicates.UNFINISHED:
                finish(system, report)
        self._keep()
        return True

    def work(self, report: Report) -> None:
        """After a failure nobody starts another replicate, but earlier ones may yet fail too."""
        try:
            while self.take_turn(report):
                report()
        except Failure as failure:
            self.failure, self.m.shared[NEXT_POSITION] = failure, self.m.distinct_count

    def _solve(self, position: int, report: Report) -> None:
        if self._waiting:
            solve_accurately(self.system, position, self._waiting, report)
        else:
            set_out(self.m, position)
            finish(self.system, report)

    def _keep(self) -> None:
        m, position = self.m, int(self.m.position[0])
        replicates.keep(m)
        if replicates.may_be_revived(m):
            m.total_count = len(self.system.program.totals.total_rows)
            m.revivable[position] = can_reseed(m, 0, 0)
            m.total_count = 0
        if m.keeps_events or (self._waiting and self.system.job.keep_clocks):
            fill(m, final_clocks=np.zeros((count_records(m, 0), m.record_size)))
            export_clocks(m, 0, 0)
            events = m.final_clocks[m.final_clocks[:, CLOCK] == m.clock_count]
            self.clocks[position] = np.vstack([events, self._waiting.records()]) if self._waiting else events


def _helpers_for(worker: _Worker, threads: Threads) -> int:
    """None unless the work to come repays them. SciPy's solvers would only queue for the GIL."""
    m = worker.m
    if threads.workers == 1 or not is_compiled(worker.system.job.method):
        return 0
    left = m.distinct_count - m.finished
    is_long = left * m.steps_in_all >= _WORTH_THREADS * burst(worker.system) * m.finished
    return min(threads.workers, left) - 1 if is_long else 0


def _work_together(team: list[_Worker], report: Report) -> None:
    """The first works on this thread, and so hears Ctrl-C. The earliest replicate's failure is raised."""
    with ThreadPoolExecutor(len(team) - 1, "stochepi") as pool:
        try:
            futures = [pool.submit(helper.work, lambda: None) for helper in team[1:]]
            team[0].work(report)
            while wait(futures, timeout=0.1).not_done:
                report()
        finally:
            team[0].m.shared[CANCEL] = 1
    for future in futures:
        future.result()
    if failures := {worker.m.position[0]: worker.failure for worker in team if worker.failure}:
        raise failures[min(failures)]
