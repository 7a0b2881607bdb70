"""Rare outbreaks by fixed-effort multilevel splitting (Garvels 2000; L'Ecuyer, Demers and Tuffin 2007).

With levels of new infections L_1 < L_2 < ... < L_m, of which the last is the threshold,

    P(reach L_m) = P(reach L_1) * P(reach L_2 | reached L_1) * ... * P(reach L_m | reached L_(m-1))

and no factor need be small. Runs go from one level to the next, and those that get there are copied to fill
the places of those that died out. The product of the shares that get through is an unbiased estimate. Pilot
runs place the levels. Independent batches of runs then each give one product; their scatter gives the
interval.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from stochepi.montecarlo.engine_call import carried_from, run_plan
from stochepi.results.arrays import Results
from stochepi.results.extinctions import minor_and_undecided
from stochepi.results.plan import Plan

_SHARE_PER_LEVEL = 0.35
_PILOT_RUNS, _MOST_PILOT_RUNS = 4000, 4_000_000
_FEWEST_SURVIVORS = 50


@dataclass(frozen=True)
class Levels:
    sizes: list[float]  # the new infections at each level
    shares: list[float]  # of the pilot runs, that got from each level to the next

    @property
    def effort(self) -> float:
        """Runs per batch for a relative variance of 1, were the levels independent."""
        return sum((1 - share) / share for share in self.shares if share)


class Splitter:
    def __init__(self, plan: Plan, workers: int | None) -> None:
        self._plan, self._workers = plan, workers
        self._legs: Iterator[int] = count(1)  # every stage draws on streams of its own
        self._started = 0  # so does every fresh start, for its random parameters
        self._rng = np.random.default_rng(plan.seed)

    def place_levels(self) -> Levels:
        """Place the levels so that about a third of the runs get from each to the next."""
        levels, threshold, states = Levels([], []), self._plan.stop_at, None
        while not levels.sizes or levels.sizes[-1] < threshold:
            reached = levels.sizes[-1] if levels.sizes else 0.0
            ahead = self._advance(self._copies(states, _PILOT_RUNS), _PILOT_RUNS, threshold).infections
            level = min(
                max(float(np.quantile(ahead, 1 - _SHARE_PER_LEVEL, method="lower")), reached + 1), threshold
            )
            states, share = self._survivors(states, level)
            levels.sizes.append(level if share else threshold)
            levels.shares.append(share)
        return levels

    def batches(self, levels: Levels, batches: int, size: int) -> tuple[np.ndarray, np.ndarray, int]:
        """Each batch's estimate, the probability that it left undecided, and how many runs were."""
        chance, unknown, undecided_runs = np.ones(batches), np.zeros(batches), 0
        alive, states = np.arange(batches), None
        for level in levels.sizes:
            results = self._advance(states, len(alive) * size, level)
            through = (results.infections >= level).reshape(-1, size)
            undecided = minor_and_undecided(results, level)[1].reshape(-1, size)
            unknown[alive] += chance[alive] * undecided.mean(axis=1)
            chance[alive] *= through.mean(axis=1)
            undecided_runs += int(undecided.sum())
            picks = [
                k * size + self._resampled(np.flatnonzero(row), size)
                for k, row in enumerate(through)
                if row.any()
            ]
            alive = alive[through.any(axis=1)]
            if not picks:
                break
            states = results.take(np.concatenate(picks))
        return chance, unknown, undecided_runs

    def _survivors(self, states: Results | None, level: float) -> tuple[Results, float]:
        """Where even one more infection is rare, the pilot is made larger."""
        runs = _PILOT_RUNS
        while True:
            results = self._advance(self._copies(states, runs), runs, level)
            through = np.flatnonzero(results.infections >= level)
            if len(through) >= _FEWEST_SURVIVORS or runs >= _MOST_PILOT_RUNS:
                return results.take(through), len(through) / runs
            runs *= 10

    def _copies(self, states: Results | None, size: int) -> Results | None:
        return states and states.take(self._resampled(np.arange(len(states.infections)), size))

    def _resampled(self, positions: np.ndarray, size: int) -> np.ndarray:
        """Systematic: each is copied its fair number of times, rounded up or down at random."""
        return positions[(np.arange(size) * len(positions) + self._rng.integers(len(positions))) // size]

    def _advance(self, states: Results | None, size: int, level: float) -> Results:
        stage = replace(self._plan, stop_at=level, leg=next(self._legs))
        first, self._started = self._started, self._started + size
        carried = None if states is None else carried_from(states, stage.program)
        return run_plan(
            stage,
            first=first,
            count=size,
            carried=carried,
            workers=self._workers,
            keep_people=level < self._plan.stop_at,
        )
