"""The weighted ensemble (Huber and Kim 1996): runs that are resampled so that rare states stay in view.

Each run has a weight. At the end of each short interval, those that died out are dropped. The rest are sorted
into bins by how many are infected and how many susceptible, and by any unusual kind of case that they have,
since that may outlast all others. Every bin is then resampled to a like number of runs, which share its
weight. So a state that has a chance of 1e-10 holds as many runs as the usual ones do, while the expected
weight of every state stays what it was.

The weight that dies out, over the weight that is at risk, gives the rate of fade-out. Several independent
ensembles go through the engine together, and their scatter gives the interval.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stochepi.errors import StochepiError
from stochepi.kernels.watches import END
from stochepi.montecarlo.engine_call import carried_from, run_plan
from stochepi.program.program import INFECTED, Program
from stochepi.results.arrays import Results
from stochepi.results.plan import Plan

_FEWEST_IN_A_BIN, _KINDS, _UNUSUAL = 3, 7, 0.1
# Of the infected and the susceptible, as square roots: on that scale chance moves a count at an even pace.
_FINEST_BINS, _BINS_IN_SDS = np.array([0.125, 0.25]), np.array([0.2, 0.5])
_LEAST_WEIGHT = 1e-22


@dataclass(frozen=True)
class Stage:
    """What some intervals showed, as (interval, ensemble). Each ensemble's weights add up to 1."""

    lost: np.ndarray  # the weight that died out
    at_risk: np.ndarray  # weight times the time for which it had cases
    moments: np.ndarray  # (interval, ensemble, infected or susceptible, mean or mean square)
    occupancy: (
        np.ndarray
    )  # (ensemble, cell of the infected): the weight that has a case there, over the stage
    law: np.ndarray  # the weight at each number of infected, over all of them


def susceptible_cells(program: Program) -> np.ndarray:
    """Those that new cases are taken from."""
    amounts, (cells, channels) = program.stoichiometry()
    is_source = (amounts < 0) & (program.channels.gains[channels] > 0) & (program.is_infected[cells] == 0)
    return np.unique(cells[is_source])


def is_far_from_extinction(moments: np.ndarray) -> bool:
    """Whether the mean of the infected is 20 standard deviations from none: over 1e20 turnovers away."""
    mean, square = moments[0]
    return bool(mean > 20 * np.sqrt(max(square - mean**2, 1)))


def taper(count: int) -> np.ndarray:
    """Hann's window, which averages a season out whether or not it fits a whole number of times."""
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
    return weights / weights.sum()


class Ensembles:
    """`count` of them, each of `size` runs or more. `batch` tells their random numbers from others'."""

    def __init__(
        self, plan: Plan, count: int, size: int, turnover: float, batch: int, workers: int | None
    ) -> None:
        self._plan, self._count, self._size, self._turnover = plan, count, size, turnover
        self._first, self._workers = batch << 32, workers
        self._random = np.random.default_rng([plan.seed, batch])
        self._cells = np.zeros((plan.program.cells, 2))
        self._cells[:, 0], self._cells[susceptible_cells(plan.program), 1] = plan.program.is_infected, 1
        # The first interval has more runs, since each may die out at once.
        self._owners = np.repeat(np.arange(count), 4 * size)
        self._weights = np.full(len(self._owners), 1 / (4 * size))
        self._states: Results | None = None
        self._infected, self.stride = np.zeros(0), 0.0  # how far their square root moves in an interval
        self._rates: list[float] = []
        self._coarseness, self._is_far = 4.0, False  # the first is a factor on the bins
        self._limit = 0.0  # of the infected, once the population is known
        self.time, self.runs = 0.0, 0  # the most runs that went at once
        self.survival, self.lifetime = np.ones(count), np.zeros(count)  # so far, from the start

    def advance(self, interval: float, steps: int) -> Stage:
        """Ends early if all have died out."""
        lost, at_risk = np.zeros((2, steps, self._count))
        moments = np.zeros((steps, self._count, 2, 2))
        law: np.ndarray = np.zeros(0)
        infected = np.flatnonzero(self._plan.program.is_infected)
        occupancy = np.zeros((self._count, len(infected)))
        for step, share in enumerate(taper(steps)):
            if not len(self._owners):
                break
            results, cells, lost[step], at_risk[step] = self._run(interval)
            counts, has_cases = cells @ self._cells, cells[:, infected] > 0
            self._require_bounded(cells, counts)
            owned = sparse.csr_array(
                (self._weights, (self._owners, np.arange(len(cells)))), (self._count, len(cells))
            )
            occupancy += share * (shares := owned @ has_cases)
            for power in (1, 2):
                moments[step, :, :, power - 1] = np.column_stack(
                    [self._totals(own**power) for own in counts.T]
                )
            seen = np.bincount(counts[:, 0].astype(np.int64), share * self._weights, len(law))
            law = seen + np.pad(law, (0, len(seen) - len(law)))
            self._is_far = is_far_from_extinction(
                moments[step].sum(axis=0) / max(self._totals().sum(), 1e-300)
            )
            if self._states:
                moves = (np.sqrt(counts[:, 0]) - np.sqrt(self._infected)) ** 2
                self.stride = float(np.sqrt(self._totals(moves).mean()))
            parents = self._resampled(counts, _kinds(has_cases, shares.mean(axis=0)))
            self._states, self._infected = results.take(parents), counts[parents, 0]
            self._fit_bins(interval * steps)
        return Stage(lost, at_risk, moments, occupancy, law)

    @property
    def _recent_rate(self) -> float:
        """Where it is too small ever to be found, there is no search for it."""
        return np.inf if self._is_far else float(np.mean(self._rates[-len(self._rates) // 4 :]))

    def _fit_bins(self, span: float) -> None:
        """Fine bins take many runs, which pays only as far as a fade-out within the span is rare. At first
        it only seems so, as no run has had the time."""
        depth = min(max(-np.log(self._recent_rate * span + 1e-300), 0.0), len(self._rates) / 20, 25.0)
        is_crowded = len(self._owners) > self._count * self._size * (1.5 + depth**2 / 8)
        self._coarseness = self._coarseness * 1.1 if is_crowded else max(self._coarseness / 1.015, 1.0)

    def _totals(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        return np.bincount(self._owners, self._weights * values, self._count)

    def _run(self, interval: float) -> tuple[Results, np.ndarray, np.ndarray, np.ndarray]:
        """Leaves those that died out with no weight. Gives each run's counts, too."""
        plan, begin = self._plan, self.time
        self.time = round((begin + interval) / plan.dt) * plan.dt if plan.dt else begin + interval
        plan = plan.changed(times=np.array([self.time]), begin=begin, leg=len(self._rates))
        carried = self._states and carried_from(self._states, plan.program)
        how = {"first": self._first, "count": len(self._owners), "carried": carried, "keep_people": True}
        results = run_plan(plan, workers=self._workers, **how)  # type: ignore[arg-type]
        ends = results.extremes[INFECTED][:, END]
        lost, at_risk = self._totals(np.isfinite(ends)), self._totals(np.minimum(ends, self.time) - begin)
        self._weights = self._weights * np.isinf(ends)
        left, self.runs = self._totals(), max(self.runs, len(ends))
        self.lifetime += self.survival * at_risk
        self.survival = np.maximum(self.survival * left, 1e-300) * (left > 0)
        self._weights /= np.maximum(left, 1e-300)[self._owners]
        self._rates.append(lost.sum() / max(at_risk.sum(), 1e-300))
        return results, carried_from(results, plan.program).values[:, : plan.program.cells], lost, at_risk

    def _require_bounded(self, cells: np.ndarray, counts: np.ndarray) -> None:
        self._limit = self._limit or max(100 * cells.sum(axis=1).max(), 1e5)
        if self._weights @ counts[:, 0] > self._limit * self._count:
            raise StochepiError(
                f"the infected grow past {self._limit:,.0f} with no level in sight, so the infection may "
                "never die out; for the chance that it does so early, use minor_outbreak"
            )

    def _resampled(self, counts: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """Systematic, within each bin. Gives the position of each new run's parent."""
        if not len(living := np.flatnonzero(self._weights)):
            self._owners = living
            return living
        owners, weights = self._owners[living], self._weights[living]
        bins = (
            _bins(owners, np.sqrt(counts[living]), weights, self._coarseness) * (_KINDS + 1) + kinds[living]
        )
        order = np.lexsort((counts[living, 0], bins))
        living, owners, weights, bins = living[order], owners[order], weights[order], bins[order]
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        totals, sizes = np.add.reduceat(weights, starts), np.diff(starts, append=len(bins))
        # A bin with far less weight than dies out in one turnover cannot matter, and is thinned.
        floor = np.clip(0.1 * self._turnover * self._recent_rate, _LEAST_WEIGHT, 0.01)
        families = owners * (_KINDS + 1) + kinds[living]  # each is judged by its own weight
        scales = np.maximum(np.bincount(families, weights)[families[starts]], _LEAST_WEIGHT)
        worth = np.minimum(totals / (floor * scales), 1.0)
        fewest = max(_FEWEST_IN_A_BIN, -np.log(floor) / 2)  # each bin on the way down adds its own error
        each = np.maximum(self._size / np.bincount(owners[starts], worth)[owners[starts]], fewest)
        wanted = np.where(worth * each < 1, worth * each, np.rint(worth * each))
        # Shares of a bin, since the weights themselves would vanish beside those of other bins.
        reach = np.cumsum(weights * np.repeat(wanted / totals, sizes))
        reach -= np.repeat(np.cumsum(wanted) - wanted - self._random.random(len(starts)), sizes)
        before = np.append(0, np.floor(reach[:-1]))
        before[starts] = 0
        copies = np.maximum(np.floor(reach) - before, 0).astype(np.int64)
        self._owners = np.repeat(owners, copies)
        self._weights = np.repeat(np.repeat(totals / wanted, sizes), copies)
        return np.repeat(living, copies)


def _kinds(has_cases: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """0 for a run with cases only where runs often have them, or else a number for its rarest cell."""
    rare = np.flatnonzero(shares < _UNUSUAL)
    if not len(rare := rare[np.argsort(shares[rare], kind="stable")]):
        return np.zeros(len(has_cases), np.int64)
    return np.where(has_cases[:, rare].any(axis=1), 1 + rare[has_cases[:, rare].argmax(axis=1)] % _KINDS, 0)


def _bins(owners: np.ndarray, roots: np.ndarray, weights: np.ndarray, coarseness: float) -> np.ndarray:
    """A number for each run's ensemble and bin. Bins widen with the spread, as in a cycling epidemic."""
    mean = np.average(roots, axis=0, weights=weights)
    spread = np.sqrt(np.average((roots - mean) ** 2, axis=0, weights=weights))
    cells = (roots / np.maximum(spread * _BINS_IN_SDS, _FINEST_BINS) / coarseness).astype(np.int64)
    cells -= cells.min(axis=0)
    return np.ravel_multi_index((owners, *cells.T), (owners.max() + 1, *cells.max(axis=0) + 1))
