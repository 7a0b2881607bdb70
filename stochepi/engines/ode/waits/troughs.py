"""Following compartments far below their peaks, in a model with waiting times.

Such a model has absolute tolerances. And a compartment with a wait is the sum of all that entered less all
that left, so it keeps the rounding error of its peak. An outbreak would grow back from these errors, so in a
trough the tolerances follow the count, and the count is taken from the blocks.
"""

import numpy as np

from stochepi.engines.ode.crossings import UNSEEN_FLOOR
from stochepi.engines.ode.system import System
from stochepi.engines.ode.waits import transport
from stochepi.engines.ode.waits.transport import BEGIN, COLUMNS, END, FIRST, KIND, MEMBERS, OFFSET
from stochepi.kernels import status

_DEEP = 1e-4  # of a compartment's peak
_REAL = 1e6  # absolute tolerances; a lower peak may be nothing but error
_TOLERANCE, _LEAST = 1e-8, 1e-100
_LOST, _BACK = 1e-96, 1e-9  # fewer people are all error; so many are a new outbreak
_DRIFT = 100  # the factor by which a count in a trough may change before its tolerance must follow
_REBOUND = 10


class Troughs:
    """`depth` is the least share of its peak from which a count has grown back, or at which it was lost."""

    def __init__(self, system: System) -> None:
        self._system, self._m, program = system, system.m, system.program
        self._peaks, self._floors = np.zeros(program.cells), np.zeros(0)
        self._followed, self._depths = np.zeros(program.cells), np.ones(program.cells)
        self._may_spread = (program.is_infected != 0) | (program.infected_row < 0)
        self.depth, self._is_lost = 1.0, False

    def is_due(self) -> bool:
        counts = np.abs(self._m.solution[: len(self._peaks)])
        np.maximum(self._peaks, counts, out=self._peaks)
        is_deep, followed = self._is_deep(counts), self._followed
        if not is_deep.any() and not followed.any():
            return False
        counts = np.where(is_deep | (followed > 0), counts + _LEAST, 0)
        return bool(((counts > _DRIFT * followed) | (followed > _DRIFT * counts)).any())

    def _is_deep(self, counts: np.ndarray) -> np.ndarray:
        is_real = self._peaks > self._real
        return is_real & (counts < np.maximum(_DEEP * self._peaks, _REAL * self._floors))

    def follow(self, block_floor: float) -> None:
        """Call this whenever the blocks have been given their usual tolerance, `block_floor`."""
        m, cells, clock_rows = self._m, len(self._peaks), self._system.program.waits.clock_rows
        counts = m.solution[:cells]
        if not len(self._floors):
            self._start()
        np.copyto(m.floors[:cells], self._floors, where=self._floors > 0)
        np.maximum(self._peaks, counts, out=self._peaks)
        is_deep = self._is_deep(counts)
        if not is_deep.any() and not self._followed.any():
            return
        sizes = np.abs(counts)
        if is_deep.any():
            rows, people = self._waiting()
            recounted = clock_rows[is_deep[clock_rows]]
            counts[recounted] = np.bincount(rows, people, cells)[recounted]
            sizes[recounted] = np.bincount(rows, np.abs(people), cells)[recounted]
            floors = np.where(is_deep & (sizes > 0), _TOLERANCE * sizes + _LEAST, np.inf)
            np.minimum(m.floors[:cells], floors, out=m.floors[:cells])
            m.floors[m.solved_count :] *= np.minimum(floors / block_floor, 1)[rows]
        self._followed = np.where(is_deep, np.abs(counts) + _LEAST, 0)
        self._note_depths(counts)
        self._refuse_return_from_nothing(sizes[self._may_spread].sum())

    def _start(self) -> None:
        m, cells = self._m, len(self._peaks)
        self._floors = np.where(m.floors[:cells] > UNSEEN_FLOOR, m.floors[:cells], 0)
        # What is there at the start is real however faint: a run may resume in a trough.
        self._real = np.where(m.solution[:cells] > 0, 0, _REAL * self._floors)
        self._real[self._floors == 0] = np.inf  # these have relative tolerances as it is

    def _note_depths(self, counts: np.ndarray) -> None:
        is_known = self._may_spread & (self._peaks > self._real) & (np.abs(counts) > _LOST)
        shares = counts / (self._peaks + _LEAST)
        np.minimum(self._depths, shares, out=self._depths, where=is_known)
        is_back = is_known & (shares > _REBOUND * self._depths)  # as any negative count is
        self.depth = self._depths.min(initial=self.depth, where=is_back)

    def _refuse_return_from_nothing(self, cases: float) -> None:
        self._is_lost |= 0 < cases < _LOST
        if self._is_lost and cases > _BACK and not self._m.may_reseed:
            raise self._system.failure(status.LOST_IN_TROUGH)

    def _waiting(self) -> tuple[np.ndarray, np.ndarray]:
        """For each number in the blocks, its cell and the people whom it adds to that."""
        m = self._m
        table = m.blocks.reshape(-1, transport.BLOCK_SIZE)[: m.block_count]
        offsets, firsts, members, columns = table[:, [OFFSET, FIRST, MEMBERS, COLUMNS]].T.astype(int)
        block = np.repeat(np.arange(len(table)), members * columns)
        member, column = np.divmod(np.arange(m.solved_count, m.size) - offsets[block], columns[block])
        weights = 1.0 * (column % transport.DENSITY_MOMENTS == 0)
        for paying in np.flatnonzero((table[:, KIND] == transport.COHORT) & (table[:, BEGIN] < m.now)):
            begin, end = table[paying, BEGIN], table[paying, END]
            own = slice(offsets[paying] - m.solved_count, None)
            weights[own][: members[paying] * columns[paying]].reshape(members[paying], -1)[:] = _unpaid(
                (end - m.now) / (end - begin)
            )
        rows = self._system.program.waits.clock_rows[firsts[block] + member]
        return rows, weights * m.solution[m.solved_count :]


def _unpaid(left: float) -> tuple[float, float, float, float]:
    """The people in the last share of a cohort's interval, for each unit of its Legendre moments."""
    x, both = 1 - 2 * left, left * (1 - left)
    return left, 3 * both, 5 * both * x, 1.75 * both * (5 * x * x - 1)
