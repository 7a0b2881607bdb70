"""A Machine equipped to integrate a Program."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from stochepi.engines.assembly import attach, carve, failure_of, fill, give_arena, machine_for
from stochepi.engines.job import Failure, Job, Paths
from stochepi.engines.ode.crossings import UNSEEN_FLOOR
from stochepi.engines.ode.runge_kutta import STAGES
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.tableaus import DORMAND_PRINCE, FIXED_STEP
from stochepi.kernels.simd.lanes import LANES
from stochepi.program import operations as op
from stochepi.program.program import Program, joined, rows_of
from stochepi.program.structure import change_channels, reads

_SUM_FLOOR = 1e-12  # the absolute tolerance of transitions' counts and of totals
_SWITCHING = np.isin(np.arange(op.DRAW + 1), (*op.JUMPING, op.RAMP))
_tables: WeakKeyDictionary[Program, dict[str | None, dict[str, Any]]] = WeakKeyDictionary()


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
        m = self.m = machine_for(OdeMachine, program, job)
        self.locks = ExitStack()  # held until the present solution ends
        attach(m, paths)
        by_method = _tables.setdefault(program, {})
        if job.method not in by_method:
            by_method[job.method] = _tables_for(program, job.method)
        fill(m, **by_method[job.method])
        self._add_counted()
        self._add_workspace()
        has_delays = bool((program.events.delay_rows >= 0).any())
        m.keeps_events = has_delays and job.keep_clocks
        if has_delays or m.clock_count:
            give_arena(m, (1 << 22) + 16 * m.record_size * m.clock_count)

    def _add_counted(self) -> None:
        m, job = self.m, self.job
        if isinstance(job, RelativeJob) and len(job.counted_rows):
            order = np.argsort(m.solved_rows)
            m.counted = order[np.searchsorted(m.solved_rows[order], job.counted_rows)]
            fill(m, counted_count=len(m.counted), kept_increments=job.increments)
        else:
            m.counted = np.zeros(0)

    def _add_workspace(self) -> None:
        m, cells, counted = self.m, self.program.cells, self.m.counted_count
        sides, watches = m.switch_count + m.guard_count, m.watch_count
        sizes = {"flows": m.channel_count, "rate_slack": m.rated_count, "dry_work": 3 * cells}
        sizes |= {"sides": sides, "samples": 5 * (watches + sides), "first_floors": m.solved_count}
        sizes |= {"counted_before": counted, "kept_before": m.kept_count, "peaks_before": 2 * watches}
        carve(m, float, sizes | {"increments": (m.time_count + 1) * counted})  # one is after all outputs
        m.first_floors[:cells], m.first_floors[cells:] = UNSEEN_FLOOR, _SUM_FLOOR
        fill(m, dry=np.zeros(cells), size=m.solved_count)
        self.make_room(m.solved_count)

    def make_room(self, size: int) -> None:
        """For a solution of this size, in place of the present one."""
        # An odd number of lanes, or all stages would compete for the same few cache sets.
        stride = self.m.stride = LANES * (-(-size // LANES) | 1)
        lines = {"solution": 1, "trial": 1, "floors": 1, "slopes": STAGES, "nodes": 5}
        carve(self.m, float, {name: count * stride for name, count in lines.items()})

    def check(self) -> None:
        """Raise a kernel's failure."""
        if self.m.status:
            raise failure_of(self.m, self.job)

    def failure(self, trouble: int, item: int = 0, value: float = 0.0) -> Failure:
        fill(self.m, status=trouble, failed_item=item, failed_value=value)
        return failure_of(self.m, self.job)


def _tables_for(program: Program, method: str | None) -> dict[str, Any]:
    """The fields that no job changes."""
    rows = joined([np.arange(program.time_row), program.totals.total_rows])
    operations, of_time = program.code[:, 0], np.arange(*program.of_time)
    switches = joined([np.arange(*program.of_state), np.arange(*program.of_both)])
    switches = switches[_SWITCHING[operations[switches]] & (method not in FIXED_STEP)]
    waves = of_time[(operations[of_time] == op.SIN) | (operations[of_time] == op.COS)]
    guards = _guarded_cells(program)
    followed = joined([rows_of(program.layout.watches), program.code[switches, 1], guards])
    is_needed = _needed_for(program, followed)
    dynamic = np.arange(program.of_state.first, program.outputs.first)
    sampled, sampling = np.flatnonzero(is_needed[rows]), dynamic[is_needed[program.code[dynamic, 1]]]
    counts = [block for block in program.layout.reals.values() if block.kind == "transition"]
    rising = joined([np.arange(block.columns.start, block.columns.stop) for block in counts])
    tableau, stages = FIXED_STEP.get(method or "", (DORMAND_PRINCE, 0))
    return {
        # Totals are integrated with the rest, so the tally that other engines keep is turned off.
        "total_count": 0,
        "timed_totals": 0,
        "total_integrand_rows": program.totals.integrand_rows,
        "solved_rows": rows,
        "solved_count": len(rows),
        "tableau": tableau,
        "fixed_stages": stages,
        "guard_cells": guards,
        "guard_count": len(guards),
        "rising": rising,
        "rising_count": len(rising),
        "switches": switches,
        "switch_count": len(switches),
        "waves": waves,
        "wave_count": len(waves),
        "sampled": sampled,
        "sampled_count": len(sampled),
        "sampling": sampling,
        "sampling_count": len(sampling),
    }


def _guarded_cells(program: Program) -> np.ndarray:
    channels = program.channels
    if not channels.guarded.any():
        return np.zeros(0, int)
    guarded = np.isin(change_channels(program), np.flatnonzero(channels.guarded))
    return np.unique(channels.change_rows[guarded & (channels.change_amounts < 0)])


def _needed_for(program: Program, rows: np.ndarray) -> np.ndarray:
    """For each row, whether it is one of these or goes into one as the state and the time change."""
    readers, operands = reads(program, program.of_state.first, program.outputs.first)
    results, is_needed = program.code[readers, 1], np.zeros(len(program.levels), bool)
    while len(rows):
        is_needed[rows] = True
        rows = operands[is_needed[results] & ~is_needed[operands]]
    return is_needed
