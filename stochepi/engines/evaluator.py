"""A Program's expressions at states of one's choosing, without running anything."""

import numpy as np

from stochepi.engines.assembly import failure_of, grid_of, machine_for
from stochepi.engines.job import Job
from stochepi.kernels.evaluation import execute, execute_block
from stochepi.kernels.machine import Machine
from stochepi.kernels.replicates import set_up
from stochepi.kernels.simd.lanes import LANES
from stochepi.program.program import Program, rows_of

_WORTH_LANES = 64  # lines, which repay setting up a wide machine


class Evaluator:
    """`start` holds every row of the job's first replicate at its start, before any event."""

    def __init__(self, program: Program, job: Job | None = None) -> None:
        self.program, self._job = program, job or Job(np.zeros(0), 0.0)
        m = self._machine = machine_for(Machine, program, self._job)
        set_up(m, 0)
        if m.status:
            raise failure_of(m, self._job)
        execute(m, m.static_first, m.outputs_stop, 0)
        self.start = grid_of(m)[:, 0].copy()
        self._state_rows, self._lines = rows_of(program.layout.state), 0

    def at(self, rows: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The `wanted` rows, with each line of `values` put into `rows` (counts, live parameters, the time).
        Other state is as in `start`. Rates, triggers, waits and recorded names can all be wanted."""
        self._lines += len(values) * (len(values) >= LANES)
        if self._lines >= _WORTH_LANES and self._machine.width == 1 and len(self.start) < 100_000:
            self._machine = machine_for(Machine, self.program, self._job, 4 * LANES)
        m, grid = self._machine, grid_of(self._machine)
        grid[self._state_rows] = self.start[self._state_rows, None]
        results = np.empty((len(values), len(wanted)))
        for first in range(0, len(values), m.width):
            lines = values[first : first + m.width]
            grid[rows, : len(lines)] = lines.T
            if m.width == 1:
                execute(m, m.static_first, m.outputs_stop, 0)
            else:
                execute_block(m, m.static_first, m.outputs_stop, len(lines))
            results[first : first + m.width] = grid[wanted, : len(lines)].T
        return results

    def rates(self, counts: np.ndarray) -> np.ndarray:
        """(state, rated channel) from (state, cell)."""
        return self.at(np.arange(self.program.cells), counts, self.program.channels.rate_rows)
