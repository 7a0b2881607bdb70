"""Rare outbreaks by fixed-effort multilevel splitting.

Runs go from one level of new infections to the next, and those that get there are copied to fill the places
of those that died out. The product of the shares that get through is an unbiased estimate. Independent
*colonies* of runs each give one such product, and their scatter gives the interval.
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
_SCOUTS, _MOST_SCOUTS = 4000, 4_000_000
_FEWEST_SURVIVORS = 50


@dataclass(frozen=True)
class Ladder:
    levels: list[float]
    shares: list[float]  # of the scouts, who got from each level to the next

    @property
    def effort(self) -> float:
        """Runs per colony for a relative variance of 1, were the levels independent."""
        return sum((1 - share) / share for share in self.shares if share)


class Splitter:
    def __init__(self, plan: Plan, workers: int | None) -> None:
        self._plan, self._workers = plan, workers
        self._legs: Iterator[int] = count(1)  # every stage draws on streams of its own
        self._started = 0  # so does every fresh start, for its random parameters
        self._rng = np.random.default_rng(plan.seed)

    def scout(self) -> Ladder:
        """Place the levels so that about a third of the runs get from each to the next."""
        ladder, threshold, states = Ladder([], []), self._plan.stop_at, None
        while not ladder.levels or ladder.levels[-1] < threshold:
            reached = ladder.levels[-1] if ladder.levels else 0.0
            ahead = self._advance(self._copies(states, _SCOUTS), _SCOUTS, threshold).infections
            level = min(
                max(float(np.quantile(ahead, 1 - _SHARE_PER_LEVEL, method="lower")), reached + 1), threshold
            )
            states, share = self._survivors(states, level)
            ladder.levels.append(level if share else threshold)
            ladder.shares.append(share)
        return ladder

    def colonies(self, ladder: Ladder, colonies: int, size: int) -> tuple[np.ndarray, np.ndarray, int]:
        """Each colony's estimate, the probability that it left undecided, and how many runs were."""
        chance, unknown, undecided_runs = np.ones(colonies), np.zeros(colonies), 0
        alive, states = np.arange(colonies), None
        for level in ladder.levels:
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
        """Where even one more infection is rare, more scouts are sent."""
        scouts = _SCOUTS
        while True:
            results = self._advance(self._copies(states, scouts), scouts, level)
            through = np.flatnonzero(results.infections >= level)
            if len(through) >= _FEWEST_SURVIVORS or scouts >= _MOST_SCOUTS:
                return results.take(through), len(through) / scouts
            scouts *= 10

    def _copies(self, states: Results | None, size: int) -> Results | None:
        return states and states.take(self._resampled(np.arange(len(states.infections)), size))

    def _resampled(self, positions: np.ndarray, size: int) -> np.ndarray:
        """Systematic: each is copied its fair number of times, rounded up or down at random."""
        return positions[(np.arange(size) * len(positions) + self._rng.integers(len(positions))) // size]

    def _advance(self, states: Results | None, size: int, level: float) -> Results:
        stage = replace(self._plan, stop_at=level, leg=next(self._legs))
        first, self._started = self._started, self._started + size
        carried = None if states is None else carried_from(states, stage.program)
        return run_plan(stage, first=first, count=size, carried=carried, workers=self._workers)
