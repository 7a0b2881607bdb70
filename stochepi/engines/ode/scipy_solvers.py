"""SciPy's solvers on the compiled right-hand side."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy import integrate, linalg, sparse

from stochepi.engines.ode.crossings import CUT, UNSEEN_FLOOR, WHOLE, has_bad_rates, settle, trace
from stochepi.engines.ode.derivative import derive
from stochepi.engines.ode.runge_kutta import TOLERANCE
from stochepi.engines.ode.sparsity import jacobian_pattern
from stochepi.engines.ode.system import System
from stochepi.kernels.simd.lanes import LANES
from stochepi.memory import require_memory

_MOST_DENSE = 1500  # components, for a Jacobian
_RESTART = 400  # steps, after which a solver starts again with any tolerances that have tightened
_PIECES = {"DOP853": 4, "LSODA": 2}  # quartics that follow one long step to within the tolerance
_FAINT = 1e-4  # of a running total: a smaller change is taken from the slopes, not from a difference
_QUARTERS, _POWERS = np.linspace(0, 1, 5), np.arange(1, 6)
# The integral up to each quarter of a step, from the slopes at its five nodes.
_QUADRATURE = (_QUARTERS[1:, None] ** _POWERS / _POWERS) @ np.linalg.inv(
    np.vander(_QUARTERS, increasing=True)
)
# Before SciPy 1.17, LSODA keeps its state in globals, and so serves one solution at a time.
_IS_LSODA_SHARED = np.lib.NumpyVersion(scipy.__version__) < "1.17.0"
_LSODA_LOCK = threading.RLock()


def implicit_methods(size: int) -> list[str]:
    """In the order to try. LSODA is quickest, but if started at rest it may never notice the stiffness."""
    return ["LSODA", "BDF"] if size <= _MOST_DENSE else ["BDF"]


class _Undefined(Exception):
    """The solver has strayed to where the equations have no value, or cannot go on."""


def _raise_in_place_of_warnings(solver: Any) -> None:
    """SciPy warns when a step fails. Filters belong to the whole process, so a thread must not set any."""
    if isinstance(solver, integrate.LSODA):
        integrator = solver._lsoda_solver._integrator
        run = integrator.runner

        def checked(*arguments: Any) -> Any:
            state, time, outcome = run(*arguments)
            if outcome < 0:
                raise _Undefined
            return state, time, outcome

        integrator.runner = checked
    elif hasattr(solver, "lu") and not sparse.issparse(solver.J):
        solver.lu = _factorised


def _factorised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factors, pivots, is_singular = linalg.get_lapack_funcs("getrf", (matrix,))(matrix, overwrite_a=True)
    if is_singular or not np.isfinite(factors).all():
        raise _Undefined
    return factors, pivots


class LibrarySolver:
    def __init__(self, system: System, method: str) -> None:
        self._system, self._m, self._method = system, system.m, method
        self._solver: Any = None
        self._steps, self._is_loose = 0, False
        self._layouts = system.m.layouts

    def advance(self, end: float) -> int | None:
        """Take one step, and tell how it ended; None if the solver cannot."""
        if self._layouts != self._m.layouts:
            self._solver, self._layouts = None, self._m.layouts
        try:
            with np.errstate(all="ignore"):
                outcome = self._step(end)
        except _Undefined:
            outcome = None
        if outcome != WHOLE or self._m.now >= end or (self._is_loose and self._steps >= _RESTART):
            self._solver = None
        return outcome

    def _step(self, end: float) -> int | None:
        m, size, pieces = self._m, self._m.size, _PIECES.get(self._method, 1)
        if end - m.now <= 1e-12 * end:
            return None
        solver = self._solver = self._solver or self._start(end)
        solver.step()
        self._steps += 1
        if (
            solver.status == "failed"
            or solver.t - m.now <= 1e-14 * solver.t
            or not np.isfinite(solver.y).all()
        ):
            return None
        # Cohorts are as wide as some steps. A solver's first steps are short, and its last is cut.
        m.step = max(m.step, solver.t - m.now)
        times = np.linspace(m.now, solver.t, 4 * pieces + 1)
        states, nodes = solver.dense_output()(times).T, m.nodes.reshape(5, -1)
        solution, nodes[:, size : size + LANES] = m.solution[:size], 0
        for first in range(0, 4 * pieces, 4):
            # The solution as it stands, so that a switch stays on the side that it was found on.
            nodes[0, :size], nodes[1:, :size] = solution, states[first + 1 : first + 5] - solution
            if len(self._m.counted):
                self._integrate_faint(nodes, times[first : first + 5], states[first : first + 5])
            if has_bad_rates(m, times[first + 4]):
                return None
            outcome = trace(m, times[first + 4])
            if settle(m) or outcome != WHOLE:
                return outcome or CUT
        return WHOLE

    def _integrate_faint(self, nodes: np.ndarray, times: np.ndarray, states: np.ndarray) -> None:
        counted = self._m.counted
        faint = counted[np.abs(nodes[4, counted]) < _FAINT * np.abs(nodes[0, counted])]
        if len(faint):
            slopes = [self._slopes(time, state)[faint] for time, state in zip(times, states, strict=True)]
            nodes[1:, faint] = (times[-1] - times[0]) * _QUADRATURE @ slopes

    def _start(self, end: float) -> Any:
        m, cells = self._m, self._system.program.cells
        solution, floors = m.solution[: m.size].copy(), m.floors[: m.size]
        floors = np.where(solution == 0, np.maximum(floors, UNSEEN_FLOOR), floors)
        self._steps, self._is_loose = 0, bool(np.any(floors[:cells] == UNSEEN_FLOOR))
        m.step /= 4  # soon outgrown, unless the solution has quickened
        options: dict[str, Any] = {"rtol": 0.1 * TOLERANCE, "atol": floors}
        if len(self._m.counted):  # its tolerance is for the totals, which says nothing of faint flows
            options["max_step"] = np.diff(self._system.job.times, prepend=self._system.job.begin).max() / 4
        if self._method == "DOP853" and m.clock_count:  # near instability, its interpolant is far off
            widths = np.diff(m.edges)
            options["max_step"] = (
                widths.min(initial=2 * options.get("max_step", np.inf), where=widths > 0) / 2
            )
        if self._method in ("BDF", "Radau") and m.size > _MOST_DENSE:
            options["jac_sparsity"] = (
                self._pattern if m.size == self._pattern.shape[0] else self._with_blocks()
            )
        elif self._method == "LSODA":
            require_memory(8 * m.size**2, f"method 'LSODA' on {m.size:,} equations", "use method 'adaptive'")
            if _IS_LSODA_SHARED:
                self._system.locks.enter_context(_LSODA_LOCK)
        solver = getattr(integrate, self._method)(self._slopes, m.now, solution, end, **options)
        _raise_in_place_of_warnings(solver)
        return solver

    @cached_property
    def _pattern(self) -> Any:
        return jacobian_pattern(self._system.program, self._m.solved_rows)

    def _with_blocks(self) -> Any:
        """A density's cell is driven by itself and the next; weaker ties hardly slow Newton's method."""
        size, reach = self._m.size - self._pattern.shape[0], 12
        offsets = [offset for offset in range(-reach // 2, reach) if abs(offset) < size]
        band = sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))
        return sparse.block_diag([self._pattern, band], format="csc")

    def _slopes(self, time: float, state: np.ndarray) -> np.ndarray:
        m = self._m
        m.trial[: len(state)] = state
        if derive(m, time, 0):
            raise _Undefined
        return m.slopes[: len(state)].copy()
