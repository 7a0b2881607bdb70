"""The chance of a major outbreak, by whichever of counting and splitting is less work.

It begins by counting plain runs. A pilot for splitting is run only once the counting that remains is seen to
be many times the pilot's work, and counting goes on from where it was if splitting is no better.
"""

import math
import warnings
from functools import partial

import numpy as np

from stochepi.errors import StochepiWarning
from stochepi.montecarlo.batches.dispatch import Batch, Execution
from stochepi.results.arrays import Results
from stochepi.results.estimate import Estimate, proportion
from stochepi.results.extinctions import minor_and_undecided
from stochepi.results.plan import Plan
from stochepi.studies.extinction import pilot
from stochepi.studies.extinction.particles import call_work, work_done
from stochepi.studies.extinction.splitting import by_splitting

_FIRST_RUNS, _GROWTH = 128, 3
_RUNS_FOR_A_BOUND, _MOST_RUNS = 100_000, 10**8
_PILOTS_WORTH = 8  # the counting that must remain, for a pilot to be risked


def major_chance(plan: Plan, share: float, execution: Execution, workers: int | None) -> Estimate:
    """To within a `share` of its value."""
    count, most, least_pilot = _Count(plan, share, execution), _MOST_RUNS, 0.0
    count.add(_FIRST_RUNS)
    while not count.is_precise and count.runs < most:
        pilot_work = max(pilot.likely_work(plan, count.work / (count.infections + count.runs)), least_pilot)
        if count.work_left(count.highest) > _PILOTS_WORTH * pilot_work:
            least_pilot = math.inf
            try:
                if estimate := _split(plan, share, execution, workers, count):
                    return estimate
            except pilot.TooCostly as stopped:
                least_pilot = 4 * stopped.work
            except pilot.Unreachable:
                most = most if count.hits else _RUNS_FOR_A_BOUND
        if (more := min(count.next_runs, most - count.runs)) > 0:
            count.add(more)
    if not count.hits:
        _warn(f"no run reached {plan.stop_at:g} infections, even by splitting", "is only an upper bound")
    elif not count.is_precise:
        _warn(f"splitting does not help here, and {count.runs:,} runs are too few", "is wider than was asked")
    return proportion(count.hits, count.runs, count.undecided)


def _warn(problem: str, interval: str) -> None:
    warnings.warn(f"{problem}; the interval {interval}", StochepiWarning, stacklevel=4)


class _Count:
    def __init__(self, plan: Plan, share: float, execution: Execution) -> None:
        self._plan, self._share, self._execution = plan, share, execution
        self.keeping = f"major outbreaks to {share!r}"
        self.runs = self.hits = self.undecided = self.infections = self.work = 0

    def add(self, runs: int) -> None:
        batch = Batch(self._plan.changed(replicates=runs), first=self.runs)
        tallies = self._execution.gather(batch, partial(_tally, plan=self._plan), keeping=self.keeping)
        self.runs += runs
        for name, values in tallies.items():
            setattr(self, name, getattr(self, name) + int(values.sum()))

    @property
    def is_precise(self) -> bool:
        """Undecided runs aside, as more runs would not settle them."""
        found = proportion(self.hits, self.runs)
        return found.high - found.low <= 2 * self._share * found.value

    @property
    def highest(self) -> float:
        """A chance that the true one is unlikely to be much above."""
        return min((self.hits + math.sqrt(self.hits) + 2) / self.runs, 1.0)

    @property
    def next_runs(self) -> int:
        """Rather too few than too many, but for as many spare runs as cost less than another round."""
        spare = 2 * call_work(self._plan) * self.runs / self.work
        fewest = self._needed(self.highest)
        if self.hits >= 0.4 * fewest * self.highest:  # they tell the number well
            fewest = self._needed(self.hits / self.runs)
        most = self._needed(max(self.hits - math.sqrt(self.hits), 1e-3) / self.runs)
        more = min(fewest + spare, most) - self.runs
        return int(np.clip(more, self.runs // 50 + 16, _GROWTH * self.runs + spare))

    def work_left(self, chance: float) -> float:
        return (self._needed(chance) - self.runs) * self.work / self.runs

    def _needed(self, chance: float) -> float:
        return (1.96**2 * (1 - chance) / self._share**2 + 1 / self._share) / chance


def _split(
    plan: Plan, share: float, execution: Execution, workers: int | None, count: _Count
) -> Estimate | None:
    def budget(so_far: float) -> float:
        """The levels still to come will make it rarer, though hardly rarer than was counted."""
        chance = min(max(so_far / 10, count.hits / count.runs), count.highest)
        return 2 * count.work_left(chance) / _PILOTS_WORTH

    scheme = pilot.plan_splitting(plan, workers, budget)
    rival = count.work_left(count.hits / count.runs if count.hits >= 10 else scheme.chance)
    return by_splitting(plan, scheme, share, execution, keeping=count.keeping, rival_work=rival)


def _tally(results: Results, plan: Plan) -> dict[str, np.ndarray]:
    """Whole numbers, whose sums do not depend on how the runs were cut into chunks."""
    columns = {
        "hits": results.infections >= plan.stop_at,
        "undecided": minor_and_undecided(results, plan.stop_at)[1],
        "infections": results.infections,
        "work": work_done(plan, results),
    }
    return {name: values.sum(dtype=np.int64, keepdims=True) for name, values in columns.items()}
