"""Many short jobs on one set of machines, as a particle filter has for the rows of its data.

Building machines and starting a thread would cost more than such a job. So the first job's machines are
kept, and a job that follows a quick one runs in the caller's thread. Whatever goes wrong, or takes long, is
simply run afresh: replicates are reproducible, so that costs only time.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from stochepi.compiler.emission import emitting
from stochepi.engines.assembly import fill, listed_jumps
from stochepi.engines.job import Carried, Clocks, Job, Paths, Threads
from stochepi.engines.threads import run_threads
from stochepi.kernels.machine import Machine
from stochepi.kernels.replicates import CANCEL, CLOCK_RECORDS
from stochepi.program.program import Program, rows_of

# In seconds: how long Ctrl-C may go unheard, a job that is far from that, and one too short to share out.
_PATIENCE, _QUICK, _TOO_SHORT_TO_SHARE = 0.2, 0.05, 1e-3


class Reruns:
    """The jobs have one output time and one seed, and end by `horizon`.
    A job's Paths are overwritten by the next one's."""

    def __init__(
        self, run: Callable[[Job, Threads], Paths], program: Program, threads: Threads, horizon: float
    ) -> None:
        self._run, self._program, self._threads, self._horizon = run, program, threads, horizon
        self._crew: _Crew | None = None
        self._jumps: dict[tuple[float, float], np.ndarray | None] = {}
        self._seconds, self._deadline = 0.0, math.inf
        self._watchdog: threading.Thread | None = None
        self._lock, self._is_running = threading.Lock(), False

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Reruns, (self._run, self._program, self._threads, self._horizon)  # machines hold addresses

    @contextmanager
    def running(self) -> Iterator[Callable[[Job], Paths]]:
        """Gives the function that runs a job, while a thread stands by to cancel one that takes long."""
        with self._lock:
            self._is_running = True
            if not (self._watchdog and self._watchdog.is_alive()):
                self._watchdog = threading.Thread(target=self._watch, name="stochepi watchdog", daemon=True)
                self._watchdog.start()
        try:
            with ExitStack() as self._stack:
                self._progress: Callable[[float], None] | None = None
                yield self._paths
        finally:
            self._is_running, self._deadline = False, math.inf

    def _watch(self) -> None:
        """It stays for as long as it finds work going on, since a start costs as much as a small filter."""
        while True:
            time.sleep(_PATIENCE / 2)
            with self._lock:
                if not self._is_running:
                    self._watchdog = None
                    return
            if time.perf_counter() > self._deadline and (crew := self._crew):
                crew.shared[CANCEL] = 1

    def _paths(self, job: Job) -> Paths:
        if (crew := self._crew) and job.count <= crew.room:
            crew.prepare(job, self._jumps_of(job))
            self._take_turn(crew)
            if paths := crew.paths():
                return paths
        self._crew, self._progress, built = None, None, []
        keeping = replace(self._threads, keep=lambda *parts: built.append(_Crew(*parts)))
        paths = self._run(job, keeping)
        self._crew = built[-1].adopt(self._program, paths)
        return paths

    def _take_turn(self, crew: "_Crew") -> None:
        progress = self._progress = self._progress or self._stack.enter_context(
            emitting(crew.hot, [team[-1] for team in crew.teams])
        )
        progress(0.0)
        begun = time.perf_counter()
        if self._seconds < (_QUICK if len(crew.teams) == 1 else _TOO_SHORT_TO_SHARE):
            self._deadline = begun + _PATIENCE
            crew.kernel(crew.teams[0][0], *(m.address for m in crew.teams[0][1:]))
        else:
            run_threads(crew.kernel, crew.teams, self._threads, lambda finished: progress(0.0))
        self._seconds, self._deadline = time.perf_counter() - begun, math.inf

    def _jumps_of(self, job: Job) -> np.ndarray | None:
        """One list for all jobs, unless it would be too long."""
        for begin, until in ((0.0, self._horizon), (job.begin, job.until)):
            if (begin, until) not in self._jumps:
                self._jumps[begin, until] = listed_jumps(
                    self._program, replace(job, begin=begin, until=until)
                )
            if (jumps := self._jumps[begin, until]) is not None:
                return jumps
        return None


class _Crew:
    """A kernel and its machines, which remembers their variables as they were before the first job."""

    def __init__(self, kernel: Any, teams: list[Sequence[Machine]], hot: Sequence[Any]) -> None:
        self.kernel, self.teams, self.hot = kernel, teams, hot
        self._machines = [m for team in teams for m in team]
        self._variables = [(slots := _variable_slots(m), m.table[slots]) for m in self._machines]
        self.shared, self.room = self._machines[0].shared, self._machines[0].replicate_count

    def adopt(self, program: Program, paths: Paths) -> "_Crew":
        """After the first job: give the machines arrays that later jobs are copied into."""
        rows, first = rows_of(program.layout.state, program.layout.drawn), self._machines[0]
        self._whole = self._paths = replace(paths)
        self._carried, self._rows = np.empty(self.room * len(rows)), rows
        self._inputs, self._kept_count = np.empty((self.room, first.input_count)), len(rows)
        self._times, self._has_clocks = np.full(2, np.inf), first.final_clock_room >= 0
        self._jumps = first.jumps if first.jump_count >= 0 else None
        for m in self._machines:
            fill(m, inputs=self._inputs, times=self._times, carried=self._carried, carried_rows=rows)
            m.carried_clock_starts = np.zeros(self.room + 1, np.int64)
        return self

    def prepare(self, job: Job, jumps: np.ndarray | None) -> None:
        if self._has_clocks:
            self._machines[0].final_clocks[: self.shared[CLOCK_RECORDS]] = 0.0
        if job.count != len(self._paths.final):
            self._resize(job.count)
        if jumps is not self._jumps:
            self._set_jumps(jumps)
        self.shared[:], self._times[0] = 0, job.times[0]
        if carried := job.carried:
            self._carry(carried)
        if job.inputs is not None and (not carried or len(carried.rows) < self._kept_count):
            self._inputs[: job.count] = job.inputs
        for m, (slots, values) in zip(self._machines, self._variables, strict=True):
            m.table[slots] = values
            m.begin, m.until, m.leg, m.first_replicate = job.begin, job.until, job.leg, job.first
            m.carried_count = len(carried.rows) if carried else 0
            if carried and self._has_clocks:
                fill(m, carried_clock_starts=carried.clocks.starts, carried_clocks=carried.clocks.records)

    def _carry(self, carried: Carried) -> None:
        self._carried[: carried.values.size] = carried.values.ravel()
        if carried.rows is not self._rows:
            self._rows = carried.rows
            for m in self._machines:
                m.carried_rows = carried.rows

    def _resize(self, count: int) -> None:
        arrays = {
            name: array[:count] for name, array in vars(self._whole).items() if isinstance(array, np.ndarray)
        }
        nobody = Clocks(self._whole.clocks.records[:0], np.zeros(count + 1, np.int64))
        self._paths = Paths(**arrays, clocks=nobody, tree=None, people=None)
        for team in self.teams:
            team[0].replicate_count = count  # the others are handed their replicates

    def _set_jumps(self, jumps: np.ndarray | None) -> None:
        self._jumps = jumps
        for m in self._machines:
            fill(
                m,
                jumps=np.zeros(0) if jumps is None else jumps,
                jump_count=-1 if jumps is None else len(jumps),
            )

    def paths(self) -> Paths | None:
        """None unless every replicate has finished."""
        first, paths = self._machines[0], self._paths
        if sum(-math.inf if m.status else m.finished for m in self._machines) != len(paths.final):
            return None
        if self._has_clocks:
            paths.clocks = Clocks.gather(first.final_clocks, *first.final_clock_spans[: len(paths.final)].T)
        return paths


def _variable_slots(m: Machine) -> np.ndarray:
    """All but the arena's: its lists keep the room that they were given."""
    return np.array(
        [own.slot for name, own in m.fields().items() if own.is_variable and name != "arena_used"]
    )
