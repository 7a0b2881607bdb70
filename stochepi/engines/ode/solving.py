"""One solution of the ODE, in stretches between events, jumps and the ends of waits."""

import math
from collections.abc import Callable

import numpy as np

from stochepi.engines.assembly import fill
from stochepi.engines.ode.crossings import CUT, WHOLE, WOKEN, settle
from stochepi.engines.ode.runge_kutta import derive_at_start, give_up, next_bend
from stochepi.engines.ode.steppers import stepper_for
from stochepi.engines.ode.system import RelativeJob, System
from stochepi.engines.ode.waits.waiting import Waiting
from stochepi.kernels import status
from stochepi.kernels.events.schedule import arrive
from stochepi.kernels.replicates import record, start
from stochepi.kernels.watches import PEAK, PEAK_TIME

_MOST_INSTANT_WAITS = 100
_MOST_CLOSE_BENDS = 20
_PLATEAU = 1e-13  # a smaller relative rise is rounding, which must not move the time of a peak

# Work is counted in compiled steps.
_STOP_COST = 50
_WINDOW = 1_000_000
_MOST_WINDOWS = 2000  # still to come at the speed of the last


def solve(system: System, position: int, waiting: Waiting | None, report: Callable[[], None]) -> None:
    """Run the replicate at this position to the end, recording its outputs and leaving the machine there."""
    with system.locks:
        _solve(system, position, waiting, report)
    if isinstance(system.job, RelativeJob):
        system.job.increments[position] = system.increments[:-1]


def _solve(system: System, position: int, waiting: Waiting | None, report: Callable[[], None]) -> None:
    solution = _Solution(system, waiting)
    solution.start(position)
    m, stepper, until = system.m, stepper_for(system), system.job.until
    while m.now < until:
        sharp = min(until, m.next_stop[0], solution.bend)
        end = min(sharp, waiting.next_stop()) if waiting else sharp
        m.limit[0] = math.nextafter(end, -math.inf)
        outcome = stepper.advance(end) if end > m.now else WHOLE
        system.check()
        if waiting and outcome == WOKEN:
            waiting.go_on(is_sharp=True)
        elif outcome == CUT or m.now >= end:
            solution.stop(is_sharp=outcome == CUT or m.now >= sharp)
        elif waiting and waiting.troughs.is_due():
            solution.stop(is_sharp=False)
        if m.steps_taken >= _WINDOW * (solution.windows + 1):
            solution.check_progress()
            report()
    solution.finish()


class _Solution:
    def __init__(self, system: System, waiting: Waiting | None) -> None:
        self._system, self._m, self._waiting = system, system.m, waiting
        program = system.program
        self._may_bend = program.of_time.stop > program.of_time.first and not system.job.dt
        self._has_events = bool(program.layout.events)
        self.bend, self._close_bends = math.inf, 0
        self.windows, self._window_began = 0, system.job.begin

    def start(self, position: int) -> None:
        system, m = self._system, self._m
        fill(m, claimed=position, claimed_stop=position + 1, now=system.job.begin)
        fill(m, step=1e-4, steps_taken=0, next_check=0)
        m.dry[:] = m.rate_slack[:] = system.increments[:] = 0
        if self._waiting:
            self._waiting.begin(position)
        start(m, 0)
        system.check()
        if self._waiting:
            self._waiting.follow_events()
        else:
            system.hold(m.values[system.rows], system.floors.copy())
        before = m.solution[system.counted]
        self._go_on(has_changed=True, is_sharp=True)
        self._count_jumps(before)
        if system.job.carried is None:
            self._check_equations()  # the first state has no rounding to excuse
        m.rate_slack[:] = 1e-12 * m.solution[: system.program.cells].sum()

    def stop(self, *, is_sharp: bool) -> None:
        m = self._m
        m.steps_taken += _STOP_COST
        self._system.show()
        before = m.solution[self._system.counted]
        if self._waiting:
            is_sharp |= self._waiting.expire()
        has_changed = self._arrive()
        self._go_on(has_changed=has_changed, is_sharp=is_sharp or has_changed)
        self._count_jumps(before)

    def _count_jumps(self, before: np.ndarray) -> None:
        """Waits that end at one instant add to the counts between steps."""
        system, m = self._system, self._m
        if self._waiting and len(before):
            system.increments[m.next_output[0]] += m.solution[system.counted] - before

    def _arrive(self) -> bool:
        """Tells whether an event has changed anything."""
        system, m = self._system, self._m
        before = m.values[m.kept_rows] if self._has_events else None
        watched = m.watched.reshape(-1, 4)
        peaks = watched[:, [PEAK, PEAK_TIME]]
        arrive(m, 0)
        system.check()
        is_level = watched[:, PEAK] - _PLATEAU * np.abs(watched[:, PEAK]) <= peaks[:, 0]
        np.copyto(watched[:, PEAK : PEAK_TIME + 1], peaks, where=is_level[:, None])
        if before is None:
            return False
        if self._waiting:
            self._waiting.follow_events()
        else:
            m.solution[:] = m.values[system.rows]
        return not np.array_equal(before, m.values[m.kept_rows])

    def _go_on(self, *, has_changed: bool, is_sharp: bool) -> None:
        m = self._m
        for _ in range(_MOST_INSTANT_WAITS if self._waiting else 0):
            if not (self._waiting and self._waiting.expire()):  # those whose wait is 0
                break
            self._arrive()
        settle(m)
        if self._waiting:
            self._waiting.go_on(is_sharp=is_sharp)
        if self._may_bend and (has_changed or m.now >= self.bend):
            self._find_bend()

    def _find_bend(self) -> None:
        """Branches that run together seem to bend all the time; after many reports, look further on."""
        now = self._m.now
        scale = max(now, min(self._system.job.until, 1.0))
        skip = 1e-12 * scale * 2.0 ** min(max(self._close_bends - _MOST_CLOSE_BENDS, 0), 40)
        self.bend = next_bend(self._m, now + skip)
        self._close_bends = self._close_bends + 1 if self.bend - now <= 2 * skip + 1e-6 * scale else 0

    def check_progress(self) -> None:
        now, job = self._m.now, self._system.job
        if self.windows and (now - self._window_began) * _MOST_WINDOWS < job.until - now and not job.dt:
            self._system.show()
            raise self._system.failure(status.TOO_ROUGH)
        self.windows, self._window_began = self.windows + 1, now

    def _check_equations(self) -> None:
        self._m.limit[0] = math.inf
        if trouble := derive_at_start(self._m):
            give_up(self._m, trouble)
        self._system.check()

    def finish(self) -> None:
        self._check_equations()
        record(self._m, 0, math.inf)
