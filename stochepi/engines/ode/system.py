"""A Machine equipped to integrate a Program."""

from contextlib import ExitStack
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from stochepi.engines.assembly import add_job, attach, carve, failure_of, fill, give_arena, jobless_machine
from stochepi.engines.job import Failure, Job, Paths
from stochepi.engines.ode.crossings import UNSEEN_FLOOR
from stochepi.engines.ode.runge_kutta import STAGES
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.tableaus import DORMAND_PRINCE, FIXED_STEP
from stochepi.kernels.simd.lanes import LANES
from stochepi.program import operations as op
from stochepi.program.program import Program, joined
from stochepi.program.structure import change_channels, reads, spread

_SUM_FLOOR = 1e-12  # the absolute tolerance of transitions' counts and of totals
_SWITCHING = np.isin(np.arange(op.DRAW + 1), (*op.JUMPING, op.RAMP))
_LARGEST_SPARED = 10_000  # rows
_spares: WeakKeyDictionary[Program, dict[str | None, OdeMachine]] = WeakKeyDictionary()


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
        spare = _spares.setdefault(program, {}).pop(job.method, None)
        self._jobless = spare or _equipped(program, job.method)
        m = self.m = OdeMachine(like=self._jobless)
        self.locks = ExitStack()  # held until the present solution ends
        add_job(m, job)
        attach(m, paths)
        self._add_counted()
        has_delays = bool((program.events.delay_rows >= 0).any())
        m.keeps_events = has_delays and job.keep_clocks
        if has_delays or m.clock_count:
            give_arena(m, (1 << 22) + 16 * m.record_size * m.clock_count)

    def _add_counted(self) -> None:
        m, job = self.m, self.job
        if isinstance(job, RelativeJob) and (count := len(job.counted_rows)):
            order = np.argsort(m.solved_rows)
            m.counted = order[np.searchsorted(m.solved_rows[order], job.counted_rows)]
            fill(m, counted_count=count, counted_before=np.zeros(count), kept_increments=job.increments)
            m.increments = np.zeros((len(job.times) + 1, count))  # the last is after all outputs

    def release(self) -> None:
        """After a job that went well, leave the workspace to the next. A fit has hundreds of small jobs."""
        if len(self.program.levels) <= _LARGEST_SPARED:
            self.m.lists[:] = 0  # they point into this job's arena
            _spares[self.program][self.job.method] = self._jobless

    def check(self) -> None:
        """Raise a kernel's failure."""
        if self.m.status:
            raise failure_of(self.m, self.job)

    def failure(self, trouble: int, item: int = 0, value: float = 0.0) -> Failure:
        fill(self.m, status=trouble, failed_item=item, failed_value=value)
        return failure_of(self.m, self.job)


def make_room(m: OdeMachine, size: int) -> None:
    """For a solution of this size, in place of the present one."""
    # An odd number of lanes, or all stages would compete for the same few cache sets.
    stride = m.stride = LANES * (-(-size // LANES) | 1)
    lines = {"solution": 1, "trial": 1, "floors": 1, "slopes": STAGES, "nodes": 5}
    carve(m, float, {name: count * stride for name, count in lines.items()})


def _equipped(program: Program, method: str | None) -> OdeMachine:
    """With all that no job changes."""
    m, cells = jobless_machine(OdeMachine, program), program.cells
    _add_equations(m, program, method)
    _add_switches(m, program, method)
    _add_sampling(m, program)
    sides, watches = m.switch_count + m.guard_count, m.watch_count
    sizes = {"flows": m.channel_count, "rate_slack": m.rated_count, "dry_work": 3 * cells}
    sizes |= {"sides": sides, "samples": 5 * (watches + sides), "first_floors": m.solved_count}
    carve(m, float, sizes | {"kept_before": m.kept_count, "peaks_before": 2 * watches})
    m.first_floors[:cells], m.first_floors[cells:] = UNSEEN_FLOOR, _SUM_FLOOR
    fill(m, dry=np.zeros(cells), size=m.solved_count, counted=np.zeros(0))
    make_room(m, m.solved_count)
    return m


def _add_equations(m: OdeMachine, program: Program, method: str | None) -> None:
    # Totals are integrated with the rest, so the tally that other engines keep is turned off.
    fill(m, total_count=0, timed_totals=0, total_integrand_rows=program.totals.integrand_rows)
    rows = joined([np.arange(program.time_row), program.totals.total_rows])
    m.tableau, m.fixed_stages = FIXED_STEP.get(method or "", (DORMAND_PRINCE, 0))
    counts = [block.columns for block in program.layout.reals.values() if block.kind == "transition"]
    rising = joined([np.arange(columns.start, columns.stop) for columns in counts])
    fill(m, solved_rows=rows, solved_count=len(rows), rising=rising, rising_count=len(rising))


def _add_switches(m: OdeMachine, program: Program, method: str | None) -> None:
    operations, of_time = program.code[:, 0], np.arange(*program.of_time)
    switches = joined([np.arange(*program.of_state), np.arange(*program.of_both)])
    switches = switches[_SWITCHING[operations[switches]] & (method not in FIXED_STEP)]
    waves = of_time[(operations[of_time] == op.SIN) | (operations[of_time] == op.COS)]
    fill(m, switches=switches, switch_count=len(switches), waves=waves, wave_count=len(waves))
    guards = _guarded_cells(program)
    fill(m, guard_cells=guards, guard_count=len(guards))


def _add_sampling(m: OdeMachine, program: Program) -> None:
    is_needed = _needed_for(program, joined([m.watch_rows, program.code[m.switches, 1], m.guard_cells]))
    dynamic = np.arange(program.of_state.first, program.outputs.first)
    sampled, sampling = np.flatnonzero(is_needed[m.solved_rows]), dynamic[is_needed[program.code[dynamic, 1]]]
    fill(m, sampled=sampled, sampled_count=len(sampled), sampling=sampling, sampling_count=len(sampling))


def _guarded_cells(program: Program) -> np.ndarray:
    channels = program.channels
    if not channels.guarded.any():
        return np.zeros(0, int)
    guarded = np.isin(change_channels(program), np.flatnonzero(channels.guarded))
    return np.unique(channels.change_rows[guarded & (channels.change_amounts < 0)])


def _needed_for(program: Program, rows: np.ndarray) -> np.ndarray:
    """For each row, whether it is one of these or goes into one as the state and the time change."""
    readers, operands = reads(program, program.of_state.first, program.outputs.first)
    is_needed = np.zeros(len(program.levels), bool)
    is_needed[rows] = True
    return spread(is_needed, program.code[readers, 1], operands)
