"""A Machine equipped to integrate a Program."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from stochepi.engines.assembly import attach, failure_of, fill, machine_for
from stochepi.engines.job import Failure, Job, Paths
from stochepi.engines.ode.crossings import UNSEEN_FLOOR
from stochepi.engines.ode.derivative import evaluate
from stochepi.engines.ode.runge_kutta import STAGES
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.tableaus import DORMAND_PRINCE, FIXED_STEP
from stochepi.kernels import status
from stochepi.program import operations as op
from stochepi.program.program import Program, joined
from stochepi.program.structure import change_channels

_SUM_FLOOR = 1e-12  # the absolute tolerance of transitions' counts and of totals
_SWITCHING = np.isin(np.arange(op.DRAW + 1), (*op.JUMPING, op.RAMP))


@dataclass(frozen=True, kw_only=True)
class RelativeJob(Job):
    """Asks that small values be relatively right, as the logarithms in a likelihood need.

    `increments` (replicate, time, row) gets the growth of the `counted_rows` in each output interval. A
    replicate that starts like an earlier one is not solved, and gets none.
    """

    counted_rows: np.ndarray  # of transitions and totals
    increments: np.ndarray


class System:
    def __init__(self, program: Program, job: Job, paths: Paths) -> None:
        self.program, self.job = program, job
        self.m = machine_for(OdeMachine, program, job)
        self.rows = joined([np.arange(program.time_row), program.totals.total_rows])
        self.locks = ExitStack()  # held until the present solution ends
        attach(self.m, paths)
        self._add_equations()
        self._add_switches()
        counted = job.counted_rows if isinstance(job, RelativeJob) else np.zeros(0, int)
        order = np.argsort(self.rows) if len(counted) else counted
        self.counted = order[np.searchsorted(self.rows[order], counted)]  # their places in the solution
        self.increments = np.zeros((len(job.times) + 1, len(counted)))  # the last is after all outputs
        fill(self.m, counted=self.counted, counted_count=len(counted), increments=self.increments)

    def _add_equations(self) -> None:
        m, program = self.m, self.program
        channels = program.channels
        # Totals are integrated with the rest, so the tally that other engines keep is turned off.
        fill(m, total_count=0, timed_totals=0, total_integrand_rows=program.totals.integrand_rows)
        fill(m, solved_rows=self.rows, solved_count=len(self.rows))
        fill(m, flows=np.zeros(program.channel_count), rate_slack=np.zeros(len(channels.rate_rows)))
        m.tableau = FIXED_STEP[self.job.method][0] if self.job.method in FIXED_STEP else DORMAND_PRINCE
        guards = np.zeros(0, int)
        if channels.guarded.any():
            guarded = np.isin(change_channels(program), np.flatnonzero(channels.guarded))
            guards = np.unique(channels.change_rows[guarded & (channels.change_amounts < 0)])
        fill(m, guard_cells=guards, guard_count=len(guards))
        fill(m, limit=np.zeros(1), dry=np.zeros(program.cells), dry_work=np.zeros(3 * program.cells))
        self.floors = np.full(len(self.rows), _SUM_FLOOR)
        self.floors[: program.cells] = UNSEEN_FLOOR

    def _add_switches(self) -> None:
        m, program = self.m, self.program
        operations, of_time = program.code[:, 0], np.arange(*program.of_time)
        switches = joined([np.arange(*program.of_state), np.arange(*program.of_both)])
        switches = switches[_SWITCHING[operations[switches]] & (self.job.method not in FIXED_STEP)]
        waves = of_time[(operations[of_time] == op.SIN) | (operations[of_time] == op.COS)]
        fill(m, switches=switches, switch_count=len(switches), waves=waves, wave_count=len(waves))
        sides = len(switches) + m.guard_count
        fill(m, sides=np.zeros(sides), samples=np.zeros(5 * (m.watch_count + sides)))

    def spare_rows(self, count: int) -> int:
        """The first of some new rows, beyond all that the Program knows."""
        first = len(self.m.values)
        self.m.values = np.append(self.m.values, np.zeros(count))
        return first

    def hold(self, solution: np.ndarray, floors: np.ndarray) -> None:
        """Make this the solution, which may be of another size than the last."""
        m, size = self.m, len(solution)
        fill(m, solution=solution, floors=floors, size=size)
        if len(vars(m).get("trial", ())) < size or not size:
            fill(m, trial=np.zeros(2 * size), slopes=np.zeros(2 * STAGES * size), nodes=np.zeros(10 * size))

    def show(self) -> None:
        """Bring the machine's values to the solution, and to the far side of any jump at its time."""
        m = self.m
        m.limit[0] = np.inf
        m.trial[: len(self.rows)] = m.solution[: len(self.rows)]
        evaluate(m, m.now)

    def check(self, trouble: int = status.RUNNING) -> None:
        """Raise a kernel's failure, or the trouble that it has reported."""
        if trouble:
            self.m.status = trouble
        if self.m.status:
            raise failure_of(self.m, self.job)

    def failure(self, trouble: int, item: int = 0, value: float = 0.0) -> Failure:
        fill(self.m, status=trouble, failed_item=item, failed_value=value)
        return failure_of(self.m, self.job)
