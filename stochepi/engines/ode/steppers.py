"""Ways to take the solution towards a time. Each returns soon, so that Ctrl-C is heard."""

from typing import Protocol

from stochepi.engines.ode.runge_kutta import advance, advance_fixed
from stochepi.engines.ode.system import System
from stochepi.engines.ode.tableaus import FIXED_STEP

_BURST = 4000  # compiled steps between returns, for a small model
_BURST_WITH_WAITS = 40  # so few that the tolerances can follow a count into a trough
_SCIPY_COST = 40  # of a step, in compiled steps
_SCIPY_BURST = 100
_TRIAL, _IMPLICIT_TRIAL = 3000, 200 * _SCIPY_COST  # over which a solver's speed is reversible_end
_WORTH_IMPORTING = 200_000  # compiled steps to come, for a small model
_SHORT_LEG = 200  # compiled steps from stop to stop, which cost less than starting a SciPy solver
_SMALL = 100  # components
_IMPLICIT = ("LSODA", "Radau", "BDF")


class Stepper(Protocol):
    def advance(self, end: float) -> int:
        """Tells how the last step ended, as `crossings` does."""


def stepper_for(system: System) -> Stepper:
    method = system.job.method or "adaptive"
    if method in FIXED_STEP:
        return _Fixed(system, FIXED_STEP[method][1])
    if method in _IMPLICIT:
        return _Named(system, method)
    return _Guarded(system, _Compiled(system) if method == "adaptive" else _Named(system, method))


def _burst(system: System) -> int:
    most = _BURST_WITH_WAITS if system.m.clock_count else _BURST
    return max(min(most, 20_000_000 // len(system.program.levels)), 10)


class _Fixed:
    def __init__(self, system: System, stages: int) -> None:
        self._m, self._stages, self._burst = system.m, stages, _burst(system)

    def advance(self, end: float) -> int:
        return advance_fixed(self._m, end, self._burst, self._stages)


class _Compiled:
    def __init__(self, system: System) -> None:
        self._m, self._burst = system.m, _burst(system)

    def advance(self, end: float) -> int:
        return advance(self._m, end, self._burst)


class _Named:
    """One of SciPy's solvers. Where it gives up, compiled steps cross the jump or find what is wrong."""

    def __init__(self, system: System, method: str) -> None:
        from stochepi.engines.ode.scipy_solvers import LibrarySolver

        self._m, self._solver = system.m, LibrarySolver(system, method)

    def advance(self, end: float) -> int:
        outcome = self._solver.advance(end)
        self._m.steps_taken += _SCIPY_COST if outcome is not None else 10 * _SCIPY_COST
        return advance(self._m, end, _SCIPY_BURST) if outcome is None else outcome


class _Guarded:
    """Explicit steps, or an implicit solver for as long as that gets further for the same work."""

    def __init__(self, system: System, explicit: Stepper) -> None:
        self._system, self._m, self._explicit = system, system.m, explicit
        self._implicit: _Named | None = None
        self._untried: list[str] = []
        self._explicit_speed, self._trial_length = 0.0, _TRIAL
        self._since, self._steps_before = system.m.now, system.m.steps_taken
        self._legs = 0

    def advance(self, end: float) -> int:
        m = self._m
        outcome = (self._implicit or self._explicit).advance(end)
        steps = m.steps_taken - self._steps_before
        self._legs += m.now >= end
        if steps >= (_IMPLICIT_TRIAL if self._implicit else self._trial_length):
            if self._implicit or steps > _SHORT_LEG * self._legs:
                self._choose((m.now - self._since) / steps)
            self._since, self._steps_before, self._legs = m.now, m.steps_taken, 0
        return outcome

    def _choose(self, speed: float) -> None:
        m = self._m
        if self._implicit:
            if speed > 2 * self._explicit_speed:
                return
        else:
            bearable = max(_WORTH_IMPORTING * min(_SMALL / m.size, 1), 10 * _BURST)
            if m.until - m.now <= speed * bearable:
                return
            from stochepi.engines.ode.scipy_solvers import implicit_methods

            self._untried, self._explicit_speed = implicit_methods(m.size), speed
            self._trial_length *= 4
        self._implicit = _Named(self._system, self._untried.pop(0)) if self._untried else None
