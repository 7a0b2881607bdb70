"""ABC by sequential Monte Carlo: population Monte Carlo (Beaumont and others 2009) that forgets nothing.

Generation g simulates n_g data sets, at values drawn from kernels q_g about the population so far. The new
population is the nearest of *all* the simulations, so the tolerance falls as they gather. Its weights are

    w(z) = prior(z) / sum_g n_g q_g(z)

It stops when the regression adjustment has little left to do, and the nearer half agrees with the farther.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from scipy.special import logsumexp

from stochepi.errors import StochepiError
from stochepi.inference.approximate.distances import Features, nearest_outbreaks, nearest_samples
from stochepi.inference.approximate.population import Population
from stochepi.inference.approximate.proposals import Proposal
from stochepi.inference.approximate.trials import FAILED, GOING, Trials

_LEAST_RUNS, _MOST_RUNS = 1000, 4000  # for each draw; and so many data sets for each, within these limits:
_LEAST_SETS, _MOST_SETS = (8, 40), (60, 1000)
_SETTLED_RELIANCE, _SETTLED_SIZE = 0.25, 0.4
_MOST_CELLS = 2_000_000  # of the data sets that are simulated at once
_FEWEST_TO_RANK, _PILOTS = 50, 20


class Sampler:
    def __init__(self, trials: Trials, draws: int, tolerance: float | None) -> None:
        self.trials, self.draws, self.tolerance = trials, draws, tolerance
        self.unknowns, self.features = trials.problem.unknowns, Features(trials.problem.observed)
        self.random = np.random.default_rng([trials.problem.plan.seed, 5])
        self.generations: list[tuple[Proposal, int]] = []
        self.fates = np.zeros(0, int)  # of the latest generation
        self._pool: dict[str, np.ndarray] = {}  # every simulation that may match
        self._latest = 0  # how many of those are the latest generation's

    @property
    def simulations(self) -> int:
        return sum(count for _, count in self.generations)

    def run(self) -> Population:
        outbreaks = len(self.trials.problem.observed)
        least = self.draws * int(np.clip(_LEAST_RUNS // outbreaks, *_LEAST_SETS))
        most = self.draws * int(np.clip(_MOST_RUNS // outbreaks, *_MOST_SETS))
        proposal = Proposal.like_the_prior(self.unknowns, self.random)
        self._require_runnable(proposal)
        while True:
            count = min(max(2 * self.draws, self.simulations // 2), max(most - self.simulations, self.draws))
            hopeful = self._simulate(proposal, count)
            is_spent = self.simulations >= most
            if len(self._pool.get("points", ())) < _FEWEST_TO_RANK:
                self._require_hope(is_spent or self.simulations > 10 * self.draws)
                proposal = Proposal(hopeful, np.ones(len(hopeful)), self.random)
                continue
            population = self._population()
            is_lost = population.is_outside and self.simulations >= most / 4
            is_due = self.simulations >= least or not population.tolerance or self.tolerance is not None
            if is_spent or is_lost or (is_due and self._is_settled(population)):
                return population
            proposal = self._about(population)

    def _is_settled(self, population: Population) -> bool:
        if len(population.points) < self.draws or population.effective_size < _SETTLED_SIZE * self.draws:
            return False
        if self.tolerance is not None:
            return population.tolerance <= self.tolerance
        return not (
            population.is_outside or population.reliance > _SETTLED_RELIANCE or population.drifts.any()
        )

    def _about(self, population: Population) -> Proposal:
        """While the tolerance is wide, the nearest few show best where the posterior will be."""
        is_wide = population.is_outside or population.reliance > 1
        count = max(len(population.points) // 4, _FEWEST_TO_RANK) if is_wide else None
        weights = population.weights[:count]
        capped = np.minimum(weights, weights.sum() / np.sqrt(len(weights)))
        return Proposal(population.adjusted[:count], capped, self.random)

    def _simulate(self, proposal: Proposal, count: int) -> np.ndarray:
        """Adds a generation to the pool, and gives the points whose runs strayed least."""
        self.generations.append((proposal, count))
        points = proposal.draw(count, self.random)
        points = points[np.isfinite(self.unknowns.log_prior(points))]
        pieces = defaultdict(list, {name: [own] for name, own in self._pool.items()})
        fates, strays, step = [], [], max(_MOST_CELLS // self.trials.problem.observed.size, 1)
        for block in np.split(points, range(step, len(points), step)):
            tried = self.trials.tried(self.unknowns.values(block))
            fates.append(tried.fates)
            strays.append(tried.strays + (tried.fates == FAILED))
            new = {"points": block, "features": self.features.of(tried.values), "going": tried.going}
            new |= {"numbers": tried.numbers, "firsts": tried.values[:, 0]}
            for name, own in (new | {"lots": self.random.random(len(block))}).items():
                pieces[name].append(own[tried.fates <= GOING])
        self.fates = np.concatenate(fates)
        self._latest = max(int((self.fates <= GOING).sum()), _FEWEST_TO_RANK)
        self._pool = {name: np.concatenate(own) for name, own in pieces.items()}
        return points[np.argsort(np.concatenate(strays), kind="stable")[: max(count // 10, _FEWEST_TO_RANK)]]

    def _require_runnable(self, proposal: Proposal) -> None:
        """Failures are slow to find among many runs, so a few go first."""
        points = np.vstack([self.unknowns.free_start, proposal.draw(_PILOTS, self.random)])
        if (self.trials.tried(self.unknowns.values(points)).fates == FAILED).all():
            raise StochepiError(
                f"none of the first values that were tried could be run: {self.trials.failure}"
            )

    def _require_hope(self, is_spent: bool) -> None:
        if is_spent:
            raise StochepiError(
                f"almost all {self.simulations:,} simulations failed, or had an outbreak far larger than "
                "any in the data; check the model's other values, and widen the bounds or the priors"
            )

    def _population(self) -> Population:
        pool = self._pool
        if self.features.is_single:
            rows, gaps, tolerance = nearest_outbreaks(
                pool["features"], self._latest, self.draws, pool["lots"]
            )
        else:
            rows, gaps, tolerance = nearest_samples(
                pool["features"], pool["points"], self.draws, pool["lots"]
            )
        points = pool["points"][rows]
        proposed = [proposal.log_density(points) + np.log(count) for proposal, count in self.generations]
        log_weights = self.unknowns.log_prior(points) - logsumexp(proposed, axis=0)
        weights = np.exp(log_weights - log_weights.max()) + 1e-100
        return Population(
            points, weights, gaps, tolerance, *(pool[name][rows] for name in ("numbers", "firsts", "going"))
        )
