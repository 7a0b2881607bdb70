"""The search for the best policy on the ODE: control parametrisation, solved by SLSQP from several starts.

A policy that is constant in pieces is a point x in the unit cube (Teo, Goh and Wong 1991), so optimal control
becomes a nonlinear programme. An objective may be the largest of several values f_j, as a peak is over time:

    minimise z over (x, z), subject to f_j(x) <= z, g_k(x) <= 0 and 0 <= x <= 1

where g_k is the share by which a limit is passed. Sequential least-squares quadratic programming (SLSQP;
Kraft 1988) solves this with gradients by forward differences. It starts from the middle of the cube, and from
the best of a survey of simple and scattered policies. Pieces are then merged, and their times optimised too.
"""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linprog, minimize
from scipy.stats import qmc

from stochepi.errors import StochepiError
from stochepi.montecarlo.engine_call import run_plan
from stochepi.results.plan import Plan
from stochepi.studies.control.policies import Policy, simple_points
from stochepi.studies.outcomes import Outcomes
from stochepi.warning_filters import caught_warnings

SLACK = 1e-6  # a limit is met if it is passed by no more than this share
_STEP = 1e-6  # of finite differences, in the unit cube
_SURVEYED, _STARTS, _ITERATIONS, _TOLERANCE = 64, 3, 150, 1e-9
_WATCHED_TIMES = 120
_REPAIRS, _MOST_REPAIRED = 12, 0.1
_SETTLED_STEPS, _SETTLED_CHANGE, _SETTLED_EXCESS = 8, 3e-4, 3e-3
_NO_LOSS = 1e-7  # a simpler policy may cost this share more


@dataclass(frozen=True)
class Trial:
    policy: Policy
    point: np.ndarray
    objective: float
    excess: float  # the largest share by which it passes a limit
    failure: str | None = None  # the optimiser's message, if it did not converge

    @property
    def rank(self) -> tuple[float, float]:
        return (self.excess if self.excess > SLACK else 0.0), self.objective


@dataclass(frozen=True)
class Goal:
    plan: Plan  # of the ODE
    objective: str
    limits: Mapping[str, float]
    count: Callable[[int], None]  # is told of each batch of solutions


class _Problem:
    """The objective and the limits over the points of one policy, from one lowering.

    A peak has corners where two humps are level, on which SLSQP stalls. So it is given as the whole curve,
    each of whose points is smooth, besides the peak itself.
    """

    def __init__(self, goal: Goal, policy: Policy) -> None:
        self.goal, self.policy, plan = goal, policy, goal.plan
        model, self._inputs = policy.opened(plan.model)
        self._names = [goal.objective, *goal.limits]
        self._outcomes = Outcomes(replace(plan, model=model, inputs=self._inputs, record=()), self._names)
        self._peaks = {outcome.name: outcome.peak_of for outcome in self._outcomes.each if outcome.peak_of}
        times = np.linspace(0, plan.until, _WATCHED_TIMES + 1)
        if plan.dt:
            times = np.append(np.unique(np.floor(times[:-1] / plan.dt)) * plan.dt, plan.until)
        self._plan = replace(self._outcomes.plan, times=times, record=tuple(self._peaks.values()))

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point: values whose largest is the objective, and the shares by which limits are
        passed."""
        inputs = dict(zip(self._inputs, self.policy.values(points).T, strict=True))
        results = run_plan(self._plan, count=len(points), inputs=inputs, keep_clocks=False, workers=1)
        self.goal.count(len(points))
        values = {}
        for name, column in zip(self._outcomes.names, self._outcomes.of(results).T, strict=True):
            if np.isnan(column).any():
                raise StochepiError(
                    f"{name!r} has no finite value at t={self._plan.until:g} under some policies within the "
                    "bounds; give a later until, narrower bounds or another expression"
                )
            curve = [results.series[self._peaks[name]]] if name in self._peaks else []
            values[name] = np.column_stack([column, *curve])
        excesses = [(values[name] - most) / (abs(most) or 1.0) for name, most in self.goal.limits.items()]
        return values[self.goal.objective], np.column_stack([np.zeros((len(points), 0)), *excesses])

    def trials(self, points: np.ndarray, failure: str | None = None) -> list[Trial]:
        objectives, excesses = self.at(points)
        return [
            Trial(self.policy, point, float(objective[0]), float(excess.max(initial=0)), failure)
            for point, objective, excess in zip(points, objectives, excesses, strict=True)
        ]


def best_policy(goal: Goal, policy: Policy, *, move: bool, also: list[np.ndarray]) -> Trial:
    """With `move`, the times of the switches are then optimised too. `also` are further points to survey."""
    problem = _Problem(goal, policy)
    scattered = qmc.Sobol(policy.size, seed=0).random(_SURVEYED)  # the policy must not depend on the seed
    survey = problem.trials(np.array([*simple_points(policy), *also, *scattered]))
    objectives = np.array([trial.objective for trial in survey])
    scale = objectives.min() if objectives.min() > 0 else np.abs(objectives).max() or 1.0
    starts = [*sorted(survey[1:], key=lambda trial: trial.rank)[: _STARTS - 1], survey[0]]
    best = min((_descend(problem, start, scale) for start in starts), key=lambda trial: trial.rank)
    if best.excess > SLACK:
        best = _descend(problem, _least_excess(problem, best), scale)
    if len(policy.starts) == 1:
        return best
    for _ in range(2 if move else 0):  # the first round may leave pieces that the second merges
        problem, start = _merged(goal, best, move=True)
        best = _simpler_unless_worse(_descend(problem, start, scale), best)
    return _simpler_unless_worse(_merged(goal, best, move=False)[1], best)


def _merged(goal: Goal, trial: Trial, *, move: bool) -> tuple[_Problem, Trial]:
    policy, point = trial.policy.merged(trial.point, move=move)
    problem = _Problem(goal, policy)
    return problem, _within_limits(problem, problem.trials(point[None], trial.failure)[0])


def _simpler_unless_worse(simpler: Trial, best: Trial) -> Trial:
    if simpler.rank > (best.rank[0], best.objective + _NO_LOSS * abs(best.objective)):
        return best
    return replace(simpler, failure=best.failure)  # success on fewer pieces says nothing of the whole search


def _descend(problem: _Problem, start: Trial, scale: float) -> Trial:
    def smooth(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        objectives, excesses = problem.at(points)
        # Like a logarithm, so that an objective that spans many powers of ten converges in relative terms.
        return np.arcsinh(objectives / scale), excesses

    point, failure = _minimax(smooth, start.point)
    end = _within_limits(problem, problem.trials(point[None], failure)[0])
    if end.rank <= start.rank:
        return end
    is_lost = end.excess > SLACK and end.objective < start.objective
    return replace(start, failure=failure or ("it ended outside the limits" if is_lost else None))


def _within_limits(problem: _Problem, trial: Trial) -> Trial:
    """SLSQP nears a limit from outside, so a good policy may end a hair past it. Take the shortest step
    that the linearised limits allow. Earlier linearisations stay, since each sees only one hump of a peak."""
    if not SLACK < trial.excess < _MOST_REPAIRED:
        return trial
    known, point = _Differenced(problem.at, trial.point), trial.point
    planes, ceilings, excess = [], [], trial.excess
    for _ in range(_REPAIRS):
        values, slopes = known.values(point)[known.objectives :], known.slopes(point)[known.objectives :]
        planes.append(np.hstack([slopes, -slopes]))
        ceilings.append(slopes @ (point - trial.point) - values - 0.1 * excess)
        room = [(0, reach) for reach in (*(1 - trial.point), *trial.point)]  # to step up, and to step down
        step = linprog(np.ones(len(room)), np.vstack(planes), np.concatenate(ceilings), bounds=room)
        if not step.success:
            break
        point = (trial.point + np.subtract(*np.split(step.x, 2))).clip(0, 1)
        if (excess := known.values(point)[known.objectives :].max()) <= SLACK:
            return problem.trials(point[None], trial.failure)[0]
    return trial


def _least_excess(problem: _Problem, start: Trial) -> Trial:
    point, failure = _minimax(lambda points: (problem.at(points)[1], np.zeros((len(points), 0))), start.point)
    return min(start, problem.trials(point[None], failure)[0], key=lambda trial: trial.rank)


class _Differenced:
    """Some functions' values and forward differences, kept for the last point, which SLSQP asks about
    twice."""

    def __init__(
        self, functions: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], point: np.ndarray
    ) -> None:
        self._functions, self._point = functions, point.copy()
        objectives, excesses = functions(point[None])
        self.objectives = objectives.shape[1]
        self._values = np.append(objectives, excesses)
        self._slopes: np.ndarray | None = None

    def values(self, point: np.ndarray) -> np.ndarray:
        if not np.array_equal(point, self._point):
            self._point, self._slopes = point.copy(), None
            self._values = np.hstack(self._functions(point[None]))[0]
        return self._values

    def slopes(self, point: np.ndarray) -> np.ndarray:
        values = self.values(point)
        if self._slopes is None:
            steps = np.where(point + _STEP > 1, -_STEP, _STEP)
            self._slopes = (np.hstack(self._functions(point + np.diag(steps))) - values).T / steps
        return self._slopes


def _minimax(
    functions: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], start: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """Minimise the largest of the first functions, keeping the second at or below 0. The last unknown is a
    ceiling over the first."""
    known = _Differenced(functions, start)
    is_objective = (np.arange(len(known.values(start))) < known.objectives).astype(float)
    room: Any = {
        "type": "ineq",
        "fun": lambda x: x[-1] * is_objective - known.values(x[:-1]),
        "jac": lambda x: np.column_stack([-known.slopes(x[:-1]), is_objective]),
    }
    progress = _Progress(known)
    try:
        with caught_warnings():
            # They are outside only by rounding, and SciPy clips them.
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = minimize(
                lambda x: x[-1],
                np.append(start, known.values(start)[: known.objectives].max()),
                jac=lambda x: np.append(np.zeros(len(start)), 1.0),
                method="SLSQP",
                bounds=[*[(0, 1)] * len(start), (None, None)],
                constraints=[room],
                callback=progress.note if len(is_objective) > 1 else None,
                options={"maxiter": _ITERATIONS, "ftol": _TOLERANCE},
            )
        point, failure = found.x[:-1].clip(0, 1), None if found.success else str(found.message)
    except _Settled:
        point, failure = progress.best(), None
    return np.where(np.minimum(point, 1 - point) < 1e-9, np.rint(point), point), failure


class _Settled(Exception):
    pass


class _Progress:
    """Ends a search that has settled on a corner of a peak, where SLSQP's own test would never be met."""

    def __init__(self, known: _Differenced) -> None:
        self._known = known
        self._steps: deque[tuple[float, float, np.ndarray]] = deque(maxlen=_SETTLED_STEPS)

    def note(self, x: np.ndarray) -> None:
        point = x[:-1].copy()
        objectives, excesses = np.split(self._known.values(point), [self._known.objectives])
        self._steps.append((excesses.max(initial=SLACK), objectives.max(), point))
        excess, objective = np.array([step[:2] for step in self._steps]).T
        is_level = np.ptp(objective) <= _SETTLED_CHANGE * np.abs(objective).max()
        if len(self._steps) == _SETTLED_STEPS and is_level and excess.max() <= _SETTLED_EXCESS:
            raise _Settled

    def best(self) -> np.ndarray:
        return min(self._steps, key=lambda step: step[:2])[2].clip(0, 1)
