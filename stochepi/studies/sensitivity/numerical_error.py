"""How much of an outcome's variation is the error of solving and rounding.

Indices are ratios and ranks, so they make as much of an error of 1e-9 as of a real effect. No fixed tolerance
tells the two apart: ten cases in a hundred million are real. So the error is measured, by solving some sets
again with another method or half the step.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from stochepi.errors import StochepiError
from stochepi.language.declarations import Quantity
from stochepi.language.grammar.parser import parse_expression
from stochepi.language.model import declarations_of, with_quantities
from stochepi.montecarlo.batches.dispatch import Execution
from stochepi.results.plan import Plan
from stochepi.studies.factors import Factor, Measured, run_sets

_ROUNDING = 64 * np.finfo(float).eps
_USUAL_ERROR = 1e-8  # relative; assumed where the other method fails
_MESH_ERROR, _LOCAL_MESH_ERROR = 1e-6, 1e-9  # relative, of waiting times
_MARGIN = 10
_FIXED_STEP_MARGIN = 3  # halving Euler's step shows half of its error
_GATHERED_ROUNDING = 1e-10  # relative, over many steps
_WIDEST_TIE = 1e-5  # relative


@dataclass(frozen=True)
class NumericalError:
    values: np.ndarray  # (checked set, outcome)
    errors: np.ndarray  # the same, less the other solution
    has_fixed_steps: bool
    may_cancel: tuple[bool, ...]  # by outcome: a difference, which may be nothing but rounding

    @staticmethod
    def of(
        measured: Measured,
        factors: Sequence[Factor],
        sets: np.ndarray,
        among: np.ndarray,
        *,
        is_local: bool = False,
    ) -> NumericalError:
        """Measured at the sets `among`. Sets that are as close as local ones share most of a mesh's error."""
        plan, values = measured.plan, measured.means[among]
        errors, has_fixed_steps = np.zeros(values.shape), plan.engine == "ode" and bool(plan.dt)
        if plan.engine == "ode" and measured.outcomes.simulated and len(among) > 1:
            errors = _USUAL_ERROR * values
            with suppress(StochepiError):
                own = _solved(plan, measured, factors, sets[among]) if plan.draws else values
                errors = own - _solved(_otherwise(plan), measured, factors, sets[among])
            if _has_waits(plan):  # both solutions use the same mesh
                errors = np.abs(errors) + (_LOCAL_MESH_ERROR if is_local else _MESH_ERROR) * np.abs(values)
        may_cancel = tuple("-" in name for name in measured.outcomes.names)
        return NumericalError(np.nan_to_num(values), np.nan_to_num(errors), has_fixed_steps, may_cancel)

    @property
    def remedy(self) -> str:
        return " with this dt; give a smaller one, or use method 'adaptive'" * self.has_fixed_steps

    def resolution(self, outcome: int, among: list[int] | slice = slice(None)) -> float:
        """The least difference that is real: with fixed steps, between the checked sets `among`."""
        errors, rounding = self.errors[:, outcome], _ROUNDING * np.abs(self.values[:, outcome]).max()
        if not self.has_fixed_steps:
            return float(_MARGIN * np.abs(errors).max() + rounding)
        # This error is large but smooth, so it counts only as far as the sets differ in it. A variation that
        # a finer step does not shrink is a real effect, however coarsely it is measured.
        values, errors = self.values[among, outcome], errors[among]
        may_be_rounding = (
            self.may_cancel[outcome] or np.ptp(values) <= _GATHERED_ROUNDING * np.abs(values).max()
        )
        is_real = np.ptp(values - errors) >= np.ptp(values) and not may_be_rounding
        return float(rounding if is_real else _FIXED_STEP_MARGIN * np.ptp(errors) + rounding)

    def cleared_blocks(self, means: np.ndarray, outcome: int) -> np.ndarray:
        """Saltelli's blocks, with no effect of a factor that never moves the outcome beyond its error."""
        resolution = self.resolution(outcome)
        if np.ptp(means) <= resolution:
            return np.zeros(means.shape)
        is_idle = np.abs(means - means[0]).max(axis=1) <= resolution * (not self.has_fixed_steps)
        is_idle[1] = False
        return np.where(is_idle[:, None], means[0], means)

    def tied(self, means: np.ndarray, outcome: int) -> np.ndarray:
        """The means, made equal where error alone decides their order, as on a plateau."""
        resolution = self.resolution(outcome)
        if np.ptp(means) <= resolution:
            return np.zeros(means.shape)
        sizes, errors = np.abs(self.values[:, outcome]), np.abs(self.errors[:, outcome])
        share = 0.0 if self.has_fixed_steps else _MARGIN * (errors / np.where(sizes, sizes, np.inf)).max()
        order = np.argsort(means)
        rising = means[order]
        reach = np.minimum(resolution, (min(share, _WIDEST_TIE) + _ROUNDING) * np.abs(rising[1:]))
        starts = np.append(True, np.diff(rising) > reach)
        return rising[starts][np.cumsum(starts) - 1][np.argsort(order)]


def _has_waits(plan: Plan) -> bool:
    return any(transition.wait for transition in declarations_of(plan.model).transitions.values())


def _otherwise(plan: Plan) -> Plan:
    if plan.dt:
        return replace(plan, dt=plan.dt / 2)
    if _has_waits(plan):  # too large for SciPy's solvers; a total that swings makes ours take other steps
        swinging = parse_expression(f"2 + sin({61 / (plan.until or 1)} * t)", "")
        return replace(plan, model=with_quantities(plan.model, [Quantity("total", "(swinging)", swinging)]))
    return replace(plan, method="adaptive" if plan.method == "LSODA" else "LSODA")


def _solved(plan: Plan, measured: Measured, factors: Sequence[Factor], sets: np.ndarray) -> np.ndarray:
    """With any random values at their means."""
    outcomes, once = measured.outcomes, replace(plan, draws=False, replicates=1)
    return run_sets(once, Execution(workers=1), factors, sets, outcomes.names, outcomes.threshold).means
