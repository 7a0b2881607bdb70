"""The hybrid engine: the sparse exact path, with leaps over whatever is plentiful."""

import numpy as np

from stochepi.engines.assembly import aligned, fill
from stochepi.engines.driver import drive
from stochepi.engines.gillespie import sparse_equipment
from stochepi.engines.job import Job, Paths, Threads
from stochepi.kernels import leaping
from stochepi.kernels.leap_planning import CELL_FIELDS
from stochepi.kernels.machine import Machine
from stochepi.kernels.sparse import RATE_FIELDS
from stochepi.program.program import Program

_FEW_ENTRANTS = 16.0


def run(program: Program, job: Job, threads: Threads) -> Paths:
    equip_sparse = sparse_equipment(program)
    # One exact firing must never make a cohort: the exact steps would not see it.
    few = max(_FEW_ENTRANTS, program.channels.change_amounts.max(initial=0) + 1)

    def equip(m: Machine) -> None:
        equip_sparse(m)
        room = 1000 + 20 * m.channel_count
        fill(m, largest_heap_entry=few, log_room=room, log_channels=np.zeros(room), log_times=aligned(room))
        fill(m, leaping=np.zeros(m.channel_count), leap_rates=aligned(RATE_FIELDS * m.rated_count))
        fill(m, cell_work=aligned(CELL_FIELDS * m.cells), saved=aligned(m.time_row + m.total_count))
        fill(m, tilts=aligned(m.channel_count + m.total_count), noted_watches=aligned(4 * m.watch_count))
        m.noted_totals = aligned((m.time_count + 1) * m.total_count)

    return drive(leaping.run_hybrid, program, job, threads, 1, equip, at_once=1)
