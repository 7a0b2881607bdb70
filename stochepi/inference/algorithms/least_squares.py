"""Levenberg-Marquardt least squares from many starts (Marquardt 1963), to tell a search where to look.

Far from the truth a likelihood is zero, flat, or ruled by one row. The residuals between the logs of the
ODE's means and of the data are finite there, and nearly linear in the logs of rates, shares and initial
counts. They need no engine but the ODE, and an estimated dispersion cannot hide them.

With s the smallest size of a series' values other than 0, and J the Jacobian of the residuals r,

    r = asinh(mean / s) - asinh(observed / s)
    (J'J + damping I) step = -J'r

The damping falls after a step that lowers the sum of squares, and rises after one that does not.
"""

from dataclasses import replace

import numpy as np

from stochepi.engines.evaluator import Evaluator
from stochepi.engines.job import Failure, Job
from stochepi.errors import StochepiError
from stochepi.inference.goodness_of_fit import expected
from stochepi.inference.likelihoods.ode import OdeLikelihood
from stochepi.inference.observations.observation_model import Observations
from stochepi.inference.problem import Problem
from stochepi.inference.unknowns import FREE_LIMIT
from stochepi.montecarlo.coarse_steps import fastest_rates

_DELTA, _LONGEST_STEP, _MOST_STEPS = 1e-3, 2.0, 30  # on the free scale


class LeastSquares:
    def __init__(self, problem: Problem) -> None:
        problem = problem if problem.plan.engine == "ode" else _on_the_ode(problem)
        self._problem, self._ode = problem, OdeLikelihood(problem)
        values = np.array([series.values for series in problem.observations.series])
        has_mean = [[series.law_name != "likelihood"] for series in problem.observations.series]
        self._is_seen = ~np.isnan(values) & has_mean
        # Below a series' smallest value the scale turns from logarithmic to linear, so that zeros count.
        self._floors = np.array([[min(np.abs(v[np.abs(v) > 0]), default=1.0)] for v in values])
        self._targets = self._scaled(values)
        self._program = replace(problem.plan, inputs=problem.unknowns.quantities, record=()).program
        self._most_stiffness = np.inf
        self.descents_agree = False  # whether most of the latest, and 3 or more, ended at the best minimum

    def minima(self, candidates: np.ndarray, starts: int, effort: float) -> np.ndarray:
        """Where descents from the best few candidates end: each place once, and the best first.

        Rates far faster than the data can show make the ODE stiff and dear, so they are left out, unless
        all the candidates have them. `effort` raises that limit.
        """
        stiffness = self._stiffness(candidates)
        self._most_stiffness = effort * max(300, 10 * len(self._problem.plan.times), 5 * stiffness.min())
        if not len(candidates := candidates[stiffness < self._most_stiffness]):
            return candidates
        residuals = self.residuals(candidates)
        chosen = _best_distinct(residuals)[:starts]
        points, residuals = self._descend(candidates[chosen], residuals[chosen])
        costs = _cost(residuals)
        self.descents_agree = (costs <= 1.02 * costs.min(initial=np.inf)).sum() > max(len(costs) / 2, 2)
        return points[_best_distinct(residuals)]

    def share_unexplained(self, residuals: np.ndarray) -> float:
        """Of the variance of the data's logs within each series."""
        series = np.nonzero(self._is_seen)[0]
        means = np.bincount(series, self._targets) / np.maximum(np.bincount(series), 1)
        return float(residuals @ residuals / max(((self._targets - means[series]) ** 2).sum(), 1e-12))

    def is_affordable(self, points: np.ndarray) -> np.ndarray:
        return self._stiffness(points) < self._most_stiffness

    def _stiffness(self, points: np.ndarray) -> np.ndarray:
        """The fastest rate per person, times the span of the data."""
        if not len(points):
            return np.zeros(0)
        unknowns, until = self._problem.unknowns, self._problem.plan.until
        least = [1 if item.quantity.kind == "compartment" else -np.inf for item in unknowns.items]
        inputs = np.column_stack([*unknowns.inputs(np.maximum(unknowns.values(points), least)).values()])
        job = Job(np.zeros(0), 0.0, len(points), inputs=inputs)
        try:
            with np.errstate(all="ignore"):
                return until * fastest_rates(Evaluator(self._program, job, job.count), None)
        except Failure:
            if len(points) == 1:
                return np.array([np.inf])
            return np.concatenate([self._stiffness(half) for half in np.array_split(points, 2)])

    def without_effect(self, point: np.ndarray) -> np.ndarray:
        """The unknowns that do not move the means here, such as a dispersion."""
        jacobian = self._jacobian(point[None], self.residuals(point[None]))[0]
        return np.flatnonzero(np.abs(jacobian).max(axis=1, initial=0) < 1e-3)

    def residuals(self, points: np.ndarray) -> np.ndarray:
        """(point, observation); NaN where the ODE cannot be solved."""
        try:
            paths = self._ode.predictions(self._problem.unknowns.values(points, rounded=False))
        except StochepiError:
            if len(points) == 1:
                return np.full((1, len(self._targets)), np.nan)
            return np.vstack([self.residuals(half) for half in np.array_split(points, 2)])
        means = np.stack([expected(series, paths) for series in self._problem.observations.series], axis=1)
        residuals = self._scaled(means) - self._targets
        return np.where(np.isfinite(residuals), residuals, np.nan)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.arcsinh(values / self._floors)[..., self._is_seen]

    def _jacobian(self, points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """(point, unknown, observation)."""
        size = points.shape[1]
        shifted = self.residuals((points[:, None] + _DELTA * np.eye(size)).reshape(-1, size))
        shifted = shifted.reshape(len(points), size, len(self._targets))
        return np.nan_to_num((shifted - residuals[:, None]) / _DELTA)

    def _descend(self, points: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All descents move together, so that the solver takes their points in one call."""
        damping, active = np.ones(len(points)), np.arange(len(points))
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            jacobian = self._jacobian(points[active], residuals[active])
            steps = _steps(jacobian, residuals[active], damping[active])
            tried = np.clip(points[active] + steps, -FREE_LIMIT, FREE_LIMIT)
            tried = np.where(self.is_affordable(tried)[:, None], tried, points[active])
            found, before = self.residuals(tried), _cost(residuals[active])
            is_better = _cost(found) < before
            points[active[is_better]], residuals[active[is_better]] = tried[is_better], found[is_better]
            damping[active] = np.maximum(damping[active] * np.where(is_better, 0.2, 10.0), 0.01)
            has_stalled = np.abs(_cost(found) - before) <= 5e-3 * before
            active = active[~has_stalled & (damping[active] < 1e5)]
        return points, residuals


def _on_the_ode(problem: Problem) -> Problem:
    plan = replace(problem.plan, engine="ode", dt=None, method="adaptive", draws=False)
    seen = problem.observations
    return replace(
        problem, plan=plan, observations=Observations(plan.model, seen.table, seen.stated, whole=False)
    )


def _cost(residuals: np.ndarray) -> np.ndarray:
    return (residuals**2).sum(axis=1)


def _best_distinct(residuals: np.ndarray) -> np.ndarray:
    """Positions by cost. A plateau, such as an epidemic that is over at once, gives only one."""
    costs = _cost(residuals)
    order = np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]
    return order[np.diff(costs[order], prepend=-np.inf) > 2e-3 * costs[order]]


def _steps(jacobian: np.ndarray, residuals: np.ndarray, damping: np.ndarray) -> np.ndarray:
    normal = jacobian @ jacobian.swapaxes(1, 2) + damping[:, None, None] * np.eye(jacobian.shape[1])
    steps = -(np.linalg.pinv(normal, hermitian=True) @ jacobian @ residuals[..., None])[..., 0]
    return steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
