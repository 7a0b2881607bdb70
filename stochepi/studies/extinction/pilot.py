"""A pilot that plans the splitting: its levels, its importance function, and the runs for each stage.

If stage k has n_k runs, each of which takes the work c_k and adds the relative variance v_k, the estimate's
relative variance is about Σ v_k / n_k. For given work that is least with n_k ∝ √(v_k / c_k), and then

    work × relative variance = (Σ √(v_k c_k))².
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stochepi.results.plan import Plan
from stochepi.studies.extinction.importance import Importance, features_of
from stochepi.studies.extinction.particles import Family, Leg, Particles, TooBulky, call_work
from stochepi.studies.extinction.splitting import Scheme, Stage, favour

_SHARE_PER_LEVEL, _LEAST_SHARE = 0.35, 0.08
_RUNS, _FEWEST_RUNS, _MOST_RUNS = 1000, 100, 4_000_000
_FEWEST_SURVIVORS = 40
_ROOM = 4e7  # numbers, for the runs at one level
_RAREST = 1e-290
_UNSEEN_VARIANCE = 0.4  # of a stage: from rounding the copies, and from what the importance misses


class Unreachable(Exception):
    """Not even the pilot's runs get to the threshold."""


class TooCostly(Exception):
    """The pilot was given up after some `work`, or for good if that is infinite."""

    def __init__(self, work: float) -> None:
        self.work = work


@dataclass(frozen=True)
class _Trial:
    level: float
    features: np.ndarray | None  # of each run as it set out; None for fresh runs
    weights: np.ndarray
    through: np.ndarray
    arrivals: np.ndarray  # the features of those that got through
    work: float
    bulk: float


def likely_work(plan: Plan, work_per_infection: float) -> float:
    """Of a pilot, before it is run."""
    stages = 2 + math.log2(max(plan.stop_at, 1))
    return stages * (2 * call_work(plan) + 20 * _RUNS) + 0.6 * _RUNS * plan.stop_at * work_per_infection


def plan_splitting(plan: Plan, workers: int | None, budget: Callable[[float], float]) -> Scheme:
    """`budget` gives the work allowed, once the outbreak is known to be rarer than some chance."""
    pilot = _Pilot(plan, workers, budget)
    try:
        trials = pilot.climb()
    except TooBulky:
        raise TooCostly(math.inf) from None
    stages: list[Stage] = []
    ahead = None
    for trial in reversed(trials):
        outcomes = np.zeros(len(trial.through))
        outcomes[trial.through] = 1.0 if ahead is None else ahead(trial.arrivals)
        ahead = None if trial.features is None else Importance.fitted(trial.features, outcomes)
        variance = _variance(trial, outcomes, ahead) + _UNSEEN_VARIANCE
        stages.append(Stage(trial.level, ahead, variance, trial.work, trial.bulk))
    fitting = min(
        min(_ROOM / (trial.bulk * trial.through.mean()), _MOST_RUNS) / stage.effort
        for trial, stage in zip(reversed(trials), stages, strict=True)
    )
    return Scheme(tuple(reversed(stages)), pilot.chance, call_work(plan), fitting)


def _variance(trial: _Trial, outcomes: np.ndarray, importance: Importance | None) -> float:
    """Relative, for one run of a stage whose runs are shared out by the importance."""
    weights = trial.weights / trial.weights.sum()
    expected = np.ones(len(weights))
    if importance and trial.features is not None:
        expected = importance(trial.features)
    errors = outcomes / (weights * outcomes).sum() - expected / (weights * expected).sum()
    return float((weights * favour(expected)).sum() * (weights * errors**2 / favour(expected)).sum())


class _Pilot:
    def __init__(self, plan: Plan, workers: int | None, budget: Callable[[float], float]) -> None:
        self._plan, self._family, self._budget = plan, Family(plan, 0, workers, room=_ROOM), budget
        self._parents: Particles | None = None
        self._features: np.ndarray | None = None
        self._weights = np.ones(1)
        self._work, self.chance = 0.0, 1.0

    def climb(self) -> list[_Trial]:
        """Each step is set from the last, so that about a third of the runs get through."""
        trials, reached, step, runs = [], 0.0, 1.0, _RUNS
        while reached < self._plan.stop_at:
            is_near = reached + 1.3 * step >= self._plan.stop_at
            trial = self._climb_one(reached, self._plan.stop_at if is_near else reached + step, runs)
            trials.append(trial)
            share = trial.through.mean()
            stretch = math.log(_SHARE_PER_LEVEL) / math.log(min(share, 0.99))
            step = max(round((trial.level - reached) * min(max(stretch, 0.5), 3)), 1)
            reached, runs = trial.level, int(np.clip(3 * (1 - share) * _RUNS, _FEWEST_RUNS, _RUNS))
        return trials

    def _climb_one(self, reached: float, level: float, runs: int) -> _Trial:
        """A step that proves too long is shortened. Where even one infection is rare, more runs try."""
        while True:
            picks, weights = self._picks(runs)
            leg = self._family.advance(self._parents, picks, level)
            self._work += leg.work * runs + call_work(self._plan)
            survivors, is_shortest = len(leg.survivors), level <= reached + 1
            if survivors >= max(_FEWEST_SURVIVORS, 0 if is_shortest else _LEAST_SHARE * runs):
                break
            if not is_shortest:
                usual = np.quantile(leg.infections, 1 - _SHARE_PER_LEVEL, method="lower")
                level, runs = max(min(float(usual), math.ceil(level) - 1), reached + 1), _RUNS
            elif runs < _MOST_RUNS:
                self._require_affordable(self.chance * (survivors + 1) / runs)
                runs = min(int(runs * min(2 * _FEWEST_SURVIVORS / (survivors + 1), 10)), _MOST_RUNS)
            elif survivors:
                break
            else:
                raise Unreachable
        return self._accept(level, picks, weights, leg)

    def _picks(self, runs: int) -> tuple[np.ndarray, np.ndarray]:
        """Systematic resampling, with the number of cases as a first guess at the importance."""
        guess = np.ones(1) if self._features is None else self._features[:, 0] + 0.5
        shares = np.cumsum(self._weights * guess)
        picks = np.searchsorted(shares, (np.arange(runs) + self._family.rng.random()) / runs * shares[-1])
        return picks, 1 / guess[picks]

    def _accept(self, level: float, picks: np.ndarray, weights: np.ndarray, leg: Leg) -> _Trial:
        self.chance *= weights[leg.through].sum() / weights.sum()
        if self.chance < _RAREST:
            raise Unreachable
        if level < self._plan.stop_at:
            self._require_affordable(self.chance)
        # An enlarged pilot has so few survivors that it says little about features.
        features = None if self._features is None or len(picks) > 50 * _RUNS else self._features[picks]
        self._parents, self._weights = leg.survivors, weights[leg.through]
        self._features = features_of(self._plan.program, leg.survivors.states)
        return _Trial(level, features, weights, leg.through, self._features, leg.work, self._family.bulk)

    def _require_affordable(self, chance: float) -> None:
        if self._work > self._budget(chance):
            raise TooCostly(self._work)
