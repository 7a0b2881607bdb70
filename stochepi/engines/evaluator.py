"""A Program's expressions at states of one's choosing, without running anything."""

import numpy as np

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.assembly import failure_of, fill, machine_for
from stochepi.engines.job import Job
from stochepi.kernels.evaluation import execute, execute_block
from stochepi.kernels.machine import Floats, Int, Machine, Rows, row_number
from stochepi.kernels.replicates import set_up
from stochepi.kernels.simd.lanes import LANES
from stochepi.program.program import Program

_WORTH_LANES = 64  # lines, which repay setting up a wide machine


class _EvaluatingMachine(Machine):
    starts: Floats  # (replicate, row)
    row_count: Int
    given_count: Int
    given_rows: Rows
    given: Floats  # (replicate, line, given row)
    wanted_count: Int
    wanted_rows: Rows
    found: Floats


@inlined
def _evaluate_side_by_side(m: _EvaluatingMachine, first: int, columns: int) -> None:
    for column in range(columns):
        for k in range(m.given_count):
            m.values[m.given_rows[k] + column] = m.given[(first + column) * m.given_count + k]
    if m.width == 1:
        execute(m, m.static_first, m.outputs_stop, 0)
    else:
        execute_block(m, m.static_first, m.outputs_stop, columns)
    for column in range(columns):
        for k in range(m.wanted_count):
            m.found[(first + column) * m.wanted_count + k] = m.values[m.wanted_rows[k] + column]


@routine
def _evaluate_lines(m: _EvaluatingMachine, replicates: int, lines: int) -> None:
    for replicate in range(replicates):
        for k in range(m.kept_count):
            value = m.starts[replicate * m.row_count + row_number(m, m.kept_rows[k])]
            for column in range(min(m.width, lines)):
                m.values[m.kept_rows[k] + column] = value
        for first in range(0, lines, m.width):
            _evaluate_side_by_side(m, replicate * lines + first, min(m.width, lines - first))


class Evaluator:
    """`starts` holds every row of the job's first `replicates` at their start, before any event, and `start`
    those of the very first."""

    def __init__(self, program: Program, job: Job | None = None, replicates: int = 1) -> None:
        self.program, self._job = program, job or Job(np.zeros(0), 0.0)
        m = self._machine = machine_for(_EvaluatingMachine, program, self._job)
        self.starts, self._lines = np.empty((replicates, len(program.levels))), 0
        for position in range(replicates):
            m.position[0] = position
            set_up(m, 0)
            if m.status:
                raise failure_of(m, self._job)
            execute(m, program.static.first, program.outputs.stop, 0)
            self.starts[position] = m.values[: len(program.levels)]
        self.start = self.starts[0]

    def at(self, rows: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The `wanted` rows, with each line of `values` put into `rows` (counts, live parameters, the time).
        Other state is as in `start`; or as in `starts`, if `values` has a first axis for the replicates.
        Rates, triggers, waits and recorded names can all be wanted."""
        replicates, lines = (1, *values.shape)[-3:-1]
        assert replicates <= len(self.starts) and values.shape[-1] == len(rows)
        self._lines += lines * (lines >= LANES)
        if self._lines >= _WORTH_LANES and self._machine.width == 1 and len(self.start) < 100_000:
            self._machine = machine_for(_EvaluatingMachine, self.program, self._job, 4 * LANES)
        m, found = self._machine, np.empty((*values.shape[:-1], len(wanted)))
        fill(m, starts=self.starts, row_count=len(self.start), given_rows=rows, given_count=len(rows))
        fill(m, given=values, wanted_rows=wanted, wanted_count=len(wanted), found=found)
        _evaluate_lines(m, replicates, lines)
        return found

    def rates(self, counts: np.ndarray) -> np.ndarray:
        """(state, rated channel) from (state, cell), with any first axis as in `at`."""
        return self.at(np.arange(self.program.cells), counts, self.program.channels.rate_rows)
