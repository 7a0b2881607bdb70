"""Opening and closing the cohorts that carry fixed waits."""

import math

import numpy as np

from stochepi.engines.ode.system import System
from stochepi.engines.ode.waits.blocks import Blocks, Family
from stochepi.engines.ode.waits.transport import (
    ATOM,
    BEGIN,
    COHORT,
    COHORT_MOMENTS,
    END,
    IDLE,
    KIND,
    LATEST,
    NOBODY,
    OPEN,
    SOURCE,
)
from stochepi.program import operations as op

_ECHOES = 3  # times that a jump is followed through fixed waits, which each make it smoother or leave it be
_STEPS_PER_COHORT = 32
_MOST_COHORTS = 1024  # in one wait's duration, at the coarsest resolution
_LEGENDRE = np.array([[1, 0, 0, 0], [-1, 2, 0, 0], [1, -6, 6, 0], [-1, 12, -30, 20]])  # on [0, 1]
_ORDERS = np.arange(COHORT_MOMENTS)


def rounded(time: float) -> float:
    """Clears rounding from a sum of times, so that a deadline falls on the output that it is meant to."""
    decimal = round(time, 9)
    return decimal if abs(decimal - time) <= 1e-15 * time else time


class Cohorts:
    """A *line* is a family, a winner and the row of its duration. Each has one cohort open."""

    def __init__(
        self, system: System, blocks: Blocks, lines: dict[tuple[Family, int, int], int], coarseness: float
    ) -> None:
        self._system, self._m, self._blocks = system, system.m, blocks
        self._lines, self._coarseness = lines, coarseness
        self._wait_of_row = {row: wait for (_, _, row), wait in lines.items()}
        self._echoes: dict[float, int] = {}
        self._longest: dict[int, float] = {}
        self._is_open = False

    def renew(self, *, is_sharp: bool) -> None:
        """Close the cohorts if it is time, or if the inflow may jump now, and open the next."""
        now, blocks = self._m.now, self._blocks
        echoes = _ECHOES if is_sharp else self._echoes.pop(now, 0)
        opened = blocks.of_kind(OPEN, IDLE)
        if not self._lines or not (echoes or not self._is_open or blocks.table[opened, END].min() <= now):
            return
        ends, were_busy = self.close()
        for line, wait in self._lines.items():
            ends.append(self._open(line, wait, is_busy=bool(echoes) or line[2] in were_busy))
        self._is_open = True
        for end in ends if echoes > 1 else ():
            self._echoes[end] = max(self._echoes.get(end, 0), echoes - 1)

    def _open(self, line: tuple[Family, int, int], wait: int, *, is_busy: bool) -> float:
        (family, winner, row), m, job = line, self._m, self._system.job
        duration = span = float(m.values[row]) if 0 < m.values[row] < math.inf else 0.0
        if self._system.program.levels[row] & (op.STATE | op.TIME):
            # A duration that shrinks to 0 would never let time pass. Those overdue leave a little late.
            self._longest[row] = max(self._longest.get(row, 0.0), duration)
            span = max(duration, self._longest[row] / 64 or job.until / 1000)
        width = min(max(_STEPS_PER_COHORT * m.step, min(span, job.until) / _MOST_COHORTS), span)
        is_busy = is_busy and span > 0
        end = rounded(m.now + max(width * self._coarseness, 1e-12 * m.now)) if is_busy else math.inf
        begin = rounded(m.now + duration)
        self._blocks.add(
            OPEN if is_busy else IDLE, family, winner, COHORT_MOMENTS, source=row, begin=begin, end=end
        )
        m.argument_ranges[wait, LATEST] = duration
        return begin

    def close(self) -> tuple[list[float], set[int]]:
        """Gives the last deadlines of the cohorts that somebody entered, and their rows."""
        blocks, ends, were_busy = self._blocks, [], set()
        empty = blocks.of_kind(OPEN, IDLE)
        for block in np.flatnonzero(blocks.of_kind(OPEN)).tolist():
            if np.abs(blocks.matrix(block)[:, 0]).max() > NOBODY:
                row = int(blocks.table[block, SOURCE])
                ends.append(self._seal(block, self._m.argument_ranges[self._wait_of_row[row], LATEST]))
                were_busy.add(row)
                empty[block] = False
        blocks.drop(empty)
        return ends, were_busy

    def _seal(self, block: int, duration: float) -> float:
        line, moments, now = self._blocks.table[block], self._blocks.matrix(block), self._m.now
        first, last = line[BEGIN], rounded(now + duration)
        mass, lateness, square = moments[:, :3].sum(axis=0)
        mean, length = lateness / mass, last - first
        variance = square / mass - mean**2
        if self._system.program.levels[int(line[SOURCE])] & (op.STATE | op.TIME) and variance > length**2 / 4:
            half = math.sqrt(3 * variance)  # the deadlines turned back, so the two ends do not span them
            first, last = first + mean - half, first + mean + half
            moments[:, 1:] = 0
        elif abs(length) > 1e-10 * last:
            moments[:] = (moments / length**_ORDERS) @ _LEGENDRE.T * np.sign(length) ** _ORDERS
        first, last = min(first, last), max(first, last)
        if last - first <= 1e-10 * last:
            moments[:, 1:] = 0
            line[[KIND, BEGIN, END]] = ATOM, first, first
        else:
            overdue = max(now - first, 0.0)
            line[[KIND, BEGIN, END]] = COHORT, max(first, now), last + overdue
        return float(line[END])
