"""Following compartments far below their peaks, in a model with waiting times.

Such a model has absolute tolerances. And a compartment with a wait is the sum of all that entered less all
that left, so it keeps the rounding error of its peak. Both are put right at each stop.
"""

import numpy as np
from numpy.polynomial import legendre

from stochepi.engines.ode.system import System
from stochepi.kernels import delays
from stochepi.kernels.tracing import UNSEEN_FLOOR

_DEEP = 1e-4  # of a compartment's peak
_REAL = 1e6  # absolute tolerances; a lower peak may be nothing but error
_TOLERANCE, _LEAST = 1e-7, 1e-100
_STEPS = 30


class Troughs:
    def __init__(self, system: System) -> None:
        self._system, self._m = system, system.m
        self._peaks, self._floors = np.zeros(system.program.cells), np.zeros(0)
        self._next = system.job.begin

    def next_look(self) -> float:
        """The next output time, unless that is too few steps away for a count to fall far."""
        return self._next

    def follow(self) -> None:
        m, cells, clock_rows = self._m, len(self._peaks), self._system.program.waits.clock_rows
        counts = m.solution[:cells]
        self._next = float(m.times[np.searchsorted(m.times, m.now + _STEPS * m.step, side="right")])
        if not len(self._floors):
            self._floors = m.floors[:cells].copy()
        is_absolute = self._floors > UNSEEN_FLOOR
        m.floors[:cells][is_absolute] = self._floors[is_absolute]
        np.maximum(self._peaks, counts, out=self._peaks)
        is_deep = is_absolute & (counts < _DEEP * self._peaks) & (self._peaks > _REAL * self._floors)
        if not is_deep.any():
            return
        blocks = m.blocks.reshape(-1, delays.BLOCK_SIZE)[: m.block_count]
        waiting = np.zeros(cells)
        for block in blocks:
            rows, span = self._place(block)
            waiting[rows] += _still_waiting(block, m.solution[span].reshape(len(rows), -1), m.now)
        recounted = clock_rows[is_deep[clock_rows]]
        counts[recounted] = waiting[recounted]
        floors = np.where(is_deep & (counts > 0), _TOLERANCE * counts + _LEAST, np.inf)
        np.minimum(m.floors[:cells], floors, out=m.floors[:cells])
        for block in blocks:
            rows, span = self._place(block)
            m.floors[span] = np.minimum(m.floors[span], np.repeat(floors[rows], int(block[delays.COLUMNS])))

    def _place(self, block: np.ndarray) -> tuple[np.ndarray, slice]:
        """A block's cells, and its part of the solution."""
        first, members = int(block[delays.FIRST]), int(block[delays.MEMBERS])
        offset = int(block[delays.OFFSET])
        rows = self._system.program.waits.clock_rows[first : first + members]
        return rows, slice(offset, offset + members * int(block[delays.COLUMNS]))


def _still_waiting(block: np.ndarray, moments: np.ndarray, now: float) -> np.ndarray:
    begin, end = block[delays.BEGIN], block[delays.END]
    if block[delays.KIND] != delays.PARCEL or now <= begin:
        return moments[:, :: delays.TAPE_MOMENTS].sum(axis=1)
    density = (moments * (np.arange(delays.PARCEL_MOMENTS) + 0.5)).T
    return -legendre.legval(2 * (now - begin) / (end - begin) - 1, legendre.legint(density, lbnd=1))
