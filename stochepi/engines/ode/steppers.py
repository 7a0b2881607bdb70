"""Ways to take a solution further. Each returns soon, so that Ctrl-C is heard."""

from typing import Protocol

from stochepi.engines.ode.crossings import WHOLE
from stochepi.engines.ode.runge_kutta import advance
from stochepi.engines.ode.stretches import aim, carry_on, end_stretch
from stochepi.engines.ode.system import System
from stochepi.engines.ode.tableaus import FIXED_STEP

_BURST = 4000  # compiled steps between returns, for a small model
_SCIPY_COST = 40  # of a step, in compiled steps
_SCIPY_BURST = 100
_TRIAL, _IMPLICIT_TRIAL = 3000, 200 * _SCIPY_COST  # over which a solver's speed is measured
_WORTH_IMPORTING = 200_000  # compiled steps to come, for a small model
_SHORT_LEG = 200  # compiled steps from stop to stop, which cost less than starting a SciPy solver
_SMALL = 100  # components
_IMPLICIT = ("LSODA", "Radau", "BDF")


class Stepper(Protocol):
    def advance(self) -> None: ...


def is_compiled(method: str | None) -> bool:
    return method in (None, "adaptive", *FIXED_STEP)


def stepper_for(system: System) -> Stepper:
    method = system.job.method or "adaptive"
    if method in FIXED_STEP:
        return _Compiled(system)
    if method in _IMPLICIT:
        return _Named(system, method)
    return _Guarded(system, _Compiled(system) if method == "adaptive" else _Named(system, method))


def burst(system: System) -> int:
    return max(min(_BURST, 20_000_000 // max(len(system.program.levels), system.m.size)), 10)


class _Compiled:
    def __init__(self, system: System) -> None:
        self._system = system

    def advance(self) -> None:
        carry_on(self._system.m, burst(self._system))


class _Named:
    """One of SciPy's solvers. Where it gives up, compiled steps cross the jump or find what is wrong."""

    def __init__(self, system: System, method: str) -> None:
        from stochepi.engines.ode.scipy_solvers import LibrarySolver

        self._m, self._solver = system.m, LibrarySolver(system, method)

    def advance(self) -> None:
        end = aim(self._m)
        end_stretch(self._m, end, self._step(end) if end > self._m.now else WHOLE)

    def _step(self, end: float) -> int:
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
        self._since, self._steps_before, self._legs_before = system.job.begin, 0, 0

    def advance(self) -> None:
        m = self._m
        steps = m.steps_taken - self._steps_before
        if steps >= (_IMPLICIT_TRIAL if self._implicit else self._trial_length):
            if self._implicit or steps > _SHORT_LEG * (m.legs - self._legs_before):
                self._choose((m.now - self._since) / steps)
            self._since, self._steps_before, self._legs_before = m.now, m.steps_taken, m.legs
        (self._implicit or self._explicit).advance()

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
