"""The search for the policy of least mean that passes each limit with no more than a given chance.

First the problem is solved on a fixed sample of common random numbers (the sample average approximation; see
Pagnoncelli, Ahmed and Shapiro 2009): by halving for one unknown, and by differential evolution (Storn and
Price 1997) for more. Candidates race (Maron and Moore 1994): one that is clearly worse gets no more runs.

The winner has had luck on its side, so it is not trusted. Policies on a line from a safe one through the
winner are tested in turn on other replicates, until one fails. With k of n runs past a limit, a policy fails
unless, for every limit,

    P(X <= k) <= 0.05,    X ~ Binomial(n, risk).

The order is fixed beforehand, so the chance of accepting any policy that breaks the risk is at most 0.05,
however many are tested (fixed-sequence testing; see Angelopoulos and others 2021, "Learn then test").
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import differential_evolution
from scipy.special import bdtr
from scipy.stats import qmc

from stochepi.errors import StochepiError
from stochepi.montecarlo.progress import Report, progress
from stochepi.results.estimate import LEVEL, interval
from stochepi.studies.control.policies import simple_points
from stochepi.studies.control.policy_runs import PolicyRuns, Sample

_FEWEST_RUNS = 1000  # of a candidate that wins its race, unless there are fewer replicates
_STAGES = (1 / 16, 1 / 4, 1)
_CLEAR_LEVEL, _CLEAR_ERRORS = 0.99, 2.6
_HALVINGS, _HALVINGS_TO_SAFETY = 13, 4
_LEAST_RUNNABLE, _LEAST_TAKING_OFF = 0.25, 0.1  # shares of the survey, and of a policy's runs
_OVERHANG = 0.1  # evolution looks this far beyond the bounds, and so can land on them
_BRIDGE = (0.4, 0.15, 0.05)  # from the safest, at 1: what is left if the safe policy fails its test
_STEPS = (1, 0.75, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0, -0.1, -0.2, -0.3, -0.4, -0.5)  # from safe, at 1


@dataclass(frozen=True, eq=False)
class _Candidate:
    point: np.ndarray
    sample: Sample | None  # None if the model cannot be run
    is_probability: bool  # of the objective

    @property
    def size(self) -> int:
        return len(self.sample.counts) if self.sample else 0

    @cached_property
    def costs(self) -> np.ndarray:
        """The objective in each run: NaN if it is not among those given, and the worst if undecided."""
        if not self.sample:
            return np.zeros(0)
        values, worst = self.sample.objective, 1.0 if self.is_probability else np.inf
        return np.where(self.sample.counts, np.where(np.isnan(values), worst, values), np.nan)

    @cached_property
    def count(self) -> int:
        return int(np.sum(~np.isnan(self.costs)))

    @cached_property
    def mean(self) -> float:
        is_known = self.count and self.count >= _LEAST_TAKING_OFF * self.size
        return float(np.nanmean(self.costs)) if is_known else math.inf

    @cached_property
    def hits(self) -> int:
        """The runs past the limit that is passed most, with the undecided."""
        return (
            int((self.sample.passes[self.sample.counts] != 0).sum(axis=0).max(initial=0))
            if self.sample
            else 0
        )

    @property
    def chance(self) -> float:
        return self.hits / self.count if self.mean < math.inf else math.inf

    def fault(self, risk: float) -> float:
        """0 within the risk. How far runs pass the limits also counts, as a guide where they all do."""
        if not self.sample or not risk < self.chance < math.inf:
            return 0.0 if self.chance <= risk else math.inf
        excess = np.nan_to_num(self.sample.excess[self.sample.counts]).clip(0)
        return self.chance - risk + float(np.log1p(excess).sum(axis=1).mean())


class _Race:
    """All the candidates so far, each with as many of the search's replicates as it has earned."""

    def __init__(self, runs: PolicyRuns, report: Report) -> None:
        self.runs, self.risk, self._report, self._done = runs, runs.request.risk, report, 0
        replicates = runs.plan.replicates
        self.size = max(replicates // 4, min(replicates, _FEWEST_RUNS))
        self._known: dict[bytes, _Candidate] = {}

    @property
    def candidates(self) -> list[_Candidate]:
        return list(self._known.values())

    @property
    def finishers(self) -> list[_Candidate]:
        return [candidate for candidate in self.candidates if candidate.size == self.size]

    @property
    def leader(self) -> _Candidate | None:
        return min(self.finishers, key=lambda c: (c.fault(self.risk), c.mean), default=None)

    def key(self, point: np.ndarray) -> bytes:
        """The same for points that round to one policy."""
        return self.runs.policy.values(point[None]).tobytes()

    def enter(self, points: Iterable[np.ndarray], *, to_the_end: bool = False) -> list[_Candidate]:
        keys = [self._admitted(point.clip(0, 1)) for point in points]
        racing, done = list(dict.fromkeys(keys)), 0
        for share in _STAGES:
            size = math.ceil(share * self.size)
            if due := [key for key in racing if self._known[key].size == done < size]:
                self._extend(due, done, size - done)
            racing, done = [key for key in racing if self._known[key].sample], size
            if not to_the_end:
                racing = self._still_in(racing)
        return [self._known[key] for key in keys]

    def tested(self, point: np.ndarray) -> _Candidate:
        """On replicates that the race has not seen."""
        (sample,) = self._run([point], self.size, self.runs.plan.replicates)
        return _Candidate(point, sample, self.runs.objective.is_probability)

    def _admitted(self, point: np.ndarray) -> bytes:
        none = Sample(np.zeros(0), np.zeros((0, len(self.runs.request.limits))), np.zeros(0, bool))
        self._known.setdefault(
            key := self.key(point), _Candidate(point, none, self.runs.objective.is_probability)
        )
        return key

    def _run(self, points: Sequence[np.ndarray], first: int, count: int) -> list[Sample | None]:
        samples = self.runs.at(np.array(points), first, count)
        self._done += len(points) * count
        self._report(self._done)
        return samples

    def _extend(self, keys: Sequence[bytes], first: int, count: int) -> None:
        earlier = [self._known[key] for key in keys]
        for key, old, new in zip(
            keys, earlier, self._run([c.point for c in earlier], first, count), strict=True
        ):
            self._known[key] = _Candidate(
                old.point, old.sample + new if old.sample and new else None, old.is_probability
            )

    def _still_in(self, keys: list[bytes]) -> list[bytes]:
        """Those that are not clearly too risky, nor clearly dearer than a leader within the risk."""
        leader = self.leader
        field = [*(self._known[key] for key in keys), *([leader] if leader else [])]
        low, high = interval(
            np.array([c.hits for c in field]), np.array([c.count for c in field]), level=_CLEAR_LEVEL
        )
        bar = max(self.risk, high[[c.mean < math.inf for c in field]].min(initial=1))
        rival = leader if leader and not leader.fault(self.risk) else None
        return [
            key
            for key, least in zip(keys, low, strict=False)
            if least <= bar and not (rival and _is_dearer(self._known[key], rival))
        ]


def _is_dearer(own: _Candidate, rival: _Candidate) -> bool:
    """Beyond doubt, on the replicates that they share."""
    size = min(own.size, rival.size)
    gaps = own.costs[:size] - rival.costs[:size]
    gaps = gaps[~np.isnan(gaps)]
    if len(gaps) < 2 or np.isinf(gaps).any():
        return len(gaps) >= 2
    return bool(gaps.mean() > _CLEAR_ERRORS * gaps.std(ddof=1) / math.sqrt(len(gaps)))


def best_policy_within_risk(runs: PolicyRuns, *, also: list[np.ndarray]) -> tuple[np.ndarray, bool]:
    """A point, and whether it was shown to keep the risk. `also` are further points to survey."""
    with progress(None) as report:
        race = _Race(runs, report)
        _survey(race, also)
        (_halve if runs.policy.size == 1 else _evolve)(race)
        best = race.leader
        assert best
        if not runs.request.limits:
            return best.point, True
        path = _path_from_safety(race, best)
        accepted = _accepted(race, path)
    return (min(accepted, key=lambda c: c.mean).point, True) if accepted else (path[0], False)


def _survey(race: _Race, also: list[np.ndarray]) -> None:
    policy, request = race.runs.policy, race.runs.request
    scattered = qmc.Sobol(policy.size, seed=0).random(8 if policy.size == 1 else 32)
    times = policy.starts[1:] / policy.until if policy.move else []
    simple = (np.append(point, times) for point in simple_points(replace(policy, move=False)))
    tried = race.enter([*scattered, *simple, *also])
    if np.mean([bool(c.sample) for c in tried[: len(scattered)]]) < _LEAST_RUNNABLE:
        raise StochepiError(
            f"the model cannot be run under most policies within the bounds; {race.runs.failure}"
        )
    if not race.leader or race.leader.mean == math.inf:
        rare = f", or fewer than {_LEAST_TAKING_OFF:.0%} of runs take off" * bool(request.given)
        raise StochepiError(
            f"under every policy tried, {request.objective!r} has no finite value at "
            f"t={race.runs.plan.until:g} in some runs{rare}; give a later until, or other bounds"
        )


def _halve(race: _Race) -> None:
    """Close in on the leader from its neighbours on either side."""
    for _ in range(_HALVINGS):
        leader = race.leader
        assert leader
        tried, own = np.array([c.point[0] for c in race.candidates]), leader.point[0]
        sides = np.array([tried[tried < own].max(initial=0), tried[tried > own].min(initial=1)])
        race.enter(((sides + own) / 2)[:, None])


def _evolve(race: _Race) -> None:
    size = race.runs.policy.size
    means = [abs(c.mean) for c in race.candidates if c.mean < math.inf]
    scale = float(np.median(means)) or 1.0

    def energy(candidate: _Candidate) -> float:
        """Any policy within the risk comes before any other."""
        fault = candidate.fault(race.risk)
        return 2 + math.atan(fault) if fault else math.atan(candidate.mean / scale)

    differential_evolution(
        lambda points: np.array([energy(candidate) for candidate in race.enter(points.T)]),
        [(-_OVERHANG, 1 + _OVERHANG)] * size,
        init=np.array([c.point for c in sorted(race.candidates, key=energy)[: 8 + 2 * size]]),
        strategy="randtobest1bin",
        recombination=0.9,
        maxiter=10 + 6 * size,
        tol=0,
        seed=0,
        polish=False,
        updating="deferred",
        vectorized=True,
    )


def _path_from_safety(race: _Race, best: _Candidate) -> list[np.ndarray]:
    """The policies to test, the safest first."""
    if best.fault(race.risk):
        return [best.point]
    safest = min(race.finishers, key=lambda c: (c.chance, c.mean))
    hopeful = sorted((c for c in race.candidates if c.chance <= race.risk / 2), key=lambda c: c.mean)
    finished = (race.enter([candidate.point], to_the_end=True)[0] for candidate in hopeful)
    anchor = next((c for c in finished if c.chance <= race.risk / 2), safest)
    safe, unsafe = anchor.point, best.point
    for _ in range(_HALVINGS_TO_SAFETY):
        middle = (safe + unsafe) / 2
        is_safe = race.enter([middle], to_the_end=True)[0].chance <= race.risk / 2
        safe, unsafe = (middle, unsafe) if is_safe else (safe, middle)
    line = [(best.point + step * (safe - best.point)).clip(0, 1) for step in _STEPS]
    between = race.enter([safe + share * (safest.point - safe) for share in _BRIDGE], to_the_end=True)
    bridge = [c.point for c in between if c.chance <= race.risk / 2]
    return list({race.key(point): point for point in (safest.point, *bridge, *line)}.values())


def _accepted(race: _Race, path: list[np.ndarray]) -> list[_Candidate]:
    accepted = []
    for candidate in map(race.tested, path):
        if candidate.chance == math.inf or bdtr(candidate.hits, candidate.count, race.risk) > 1 - LEVEL:
            break
        accepted.append(candidate)
    return accepted
