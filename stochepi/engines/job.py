"""What an engine is asked, and what it answers. All arrays follow the Program's layout."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stochepi.kernels.waits.clocks import ARGUMENTS
from stochepi.program.program import Program, rows_of, spans

_LONG_STRETCH = 50  # lines, which are quicker sliced than indexed
TREE_COLUMNS = ("time", "person", "infector", "network", "generation")  # with -1 for none


@dataclass(frozen=True)
class Clocks:
    """Who is still waiting, and the delayed events: the lines `starts[k]:starts[k + 1]` are replicate k's."""

    records: np.ndarray
    starts: np.ndarray

    @staticmethod
    def gather(records: np.ndarray, firsts: np.ndarray, lengths: np.ndarray) -> Clocks:
        starts = np.append(0, np.cumsum(lengths))
        if starts[-1] <= _LONG_STRETCH * len(lengths):
            return Clocks(records[spans(firsts, lengths)], starts)
        stretches = zip(firsts.tolist(), (firsts + lengths).tolist(), strict=True)
        return Clocks(np.concatenate([records[first:stop] for first, stop in stretches]), starts)

    def take(self, replicates: np.ndarray) -> Clocks:
        if not len(self.records):
            return Clocks(self.records, np.zeros(len(replicates) + 1, np.int64))
        return Clocks.gather(self.records, self.starts[replicates], np.diff(self.starts)[replicates])


@dataclass(frozen=True)
class Carried:
    """The state that each replicate continues from: values for some rows, the time among them."""

    rows: np.ndarray
    values: np.ndarray
    clocks: Clocks
    events_done: np.ndarray | None = None  # (replicate, event): it has had its turn; None if all have
    people: Clocks | None = None  # see `Paths`


@dataclass(frozen=True)
class Job:
    times: np.ndarray  # ascending, from `begin` to `until`; may be empty
    until: float
    count: int = 1
    begin: float = 0.0
    seed: int = 0
    first: int = 0  # the number of the first replicate
    period: int | None = None  # numbers start again after this many replicates
    leg: int = 0  # a continued run takes fresh streams
    dt: float | None = None
    method: str | None = None
    inputs: np.ndarray | None = None  # (replicate, column of `layout.inputs`)
    carried: Carried | None = None
    stop_at: float = 0.0  # end a run at this many new infections, or once it has died out
    keep_clocks: bool = True
    keep_people: bool = False
    keep_tree: bool = False
    is_paired: bool = False  # keep in step with the same replicates of like models

    def number(self, position: int) -> int:
        return self.first + position % (self.period or self.count)


@dataclass(frozen=True)
class Threads:
    workers: int = 1
    report: Callable[[int], None] = field(default=lambda finished: None)
    keep: Callable[..., None] = field(default=lambda kernel, teams, hot: None)  # sees them before a run

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Threads, (self.workers,)  # a progress bar stays with the call that showed it


@dataclass
class Paths:
    counts: np.ndarray  # (replicate, time, column of `layout.counts`)
    reals: np.ndarray
    final: np.ndarray  # (replicate, column of `layout.state` then `layout.drawn`)
    extremes: np.ndarray  # (replicate, column of `layout.watches`, 4): see `kernels.watches`
    revivable: np.ndarray  # nobody is infected at the end, but imports or events could change that
    clocks: Clocks
    tree: Clocks | None = None  # a line for each infection: see `TREE_COLUMNS`
    people: Clocks | None = None  # all that the agents need to go on, in no promised layout

    @staticmethod
    def shapes(program: Program, count: int, time_count: int) -> dict[str, tuple[int, ...]]:
        layout = program.layout
        return {
            "counts": (count, time_count, len(rows_of(layout.counts))),
            "reals": (count, time_count, len(rows_of(layout.reals))),
            "final": (count, len(rows_of(layout.state, layout.drawn))),
            "extremes": (count, len(rows_of(layout.watches)), 4),
            "revivable": (count,),
        }

    @staticmethod
    def blank(program: Program, job: Job) -> Paths:
        arrays = {
            name: np.empty(shape, np.int64 if name in ("counts", "revivable") else float)
            for name, shape in Paths.shapes(program, job.count, len(job.times)).items()
        }
        nobody = Clocks(np.zeros((0, record_size(program))), np.zeros(job.count + 1, np.int64))
        return Paths(**arrays, clocks=nobody, tree=None, people=None)


def record_size(program: Program) -> int:
    """Of a line of `Clocks`: its fields, and two arguments for each racing wait."""
    return ARGUMENTS + 2 * int(np.diff(program.waits.wait_starts).max(initial=0))


@dataclass
class Failure(Exception):
    """A run could not go on. `status` is one of `kernels.status`, for the runner to put in words."""

    status: int
    item: int
    value: float
    replicate: int
    values: np.ndarray  # every row of the failing replicate
