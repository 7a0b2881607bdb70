"""The choice of a likelihood, and the likelihood surface that the algorithms explore.

A point z of the surface is on the free scale of `unknowns`, and stands for the values v(z). Its log-posterior
is log L(v) + log prior(v) + log |dv/dz|. Wherever the model cannot be run, L counts as 0.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from stochepi.errors import StochepiError
from stochepi.inference.likelihoods.exact import ExactLikelihood, exact_likelihood_for
from stochepi.inference.likelihoods.ode import OdeLikelihood
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.problem import Outcome, Problem
from stochepi.inference.unknowns import FREE_LIMIT, Prior

Likelihood = OdeLikelihood | ExactLikelihood | ParticleFilter


def likelihood_for(problem: Problem, particles: int | None, usual_particles: int) -> Likelihood:
    if problem.plan.engine == "ode":
        if particles is not None:
            raise StochepiError(
                "particles have no meaning for engine 'ode'; leave them out, or change the engine"
            )
        return OdeLikelihood(problem)
    particle_filter = ParticleFilter(problem, particles or usual_particles)
    return (exact_likelihood_for(problem, particle_filter) if particles is None else None) or particle_filter


def why_impossible(likelihood: Likelihood, outcome: Outcome) -> str:
    problem, row = likelihood.problem, int(np.isneginf(outcome.by_row).argmax())
    place = problem.observations.described(row)
    remedy = "check the row, the initial counts and the parameters"
    if problem.plan.times[row] == 0 and problem.observations.counts:
        remedy = "incidence is 0 at time 0, so give an earlier start or leave this value empty"
    if isinstance(likelihood, ParticleFilter):
        return (
            f"{place} is impossible in all {likelihood.particles:,} particles; {remedy}; "
            "more particles, or a law that allows for error, may help"
        )
    return f"{place} is impossible under the model, or too unlikely to compute; {remedy}"


class Surface:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.unknowns = likelihood, likelihood.problem.unknowns
        self.random = np.random.default_rng([likelihood.problem.plan.seed, 2])
        self.evaluations = self.failures = 0
        self.failure: StochepiError | None = None

    def outcomes(self, points: np.ndarray) -> list[Outcome]:
        self.evaluations += len(points)
        return self._guarded(self.unknowns.values(points)) if len(points) else []

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        return np.array([outcome.log_likelihood for outcome in self.outcomes(points)])

    def log_posteriors(self, points: np.ndarray, priors: Sequence[Prior] = ()) -> np.ndarray:
        total = self.unknowns.log_prior(points, priors)
        total[np.isfinite(total)] += self.log_likelihoods(points[np.isfinite(total)])
        return total

    def scattered(self, count: int, radius: float = 1.5) -> np.ndarray:
        """The given start, points within `reach` of it, and points spread over any bounds."""
        start = self.unknowns.free_start
        spread = qmc.LatinHypercube(len(start), seed=self.random).random(count - 1) * 2 - 1
        is_near = np.arange(count - 1)[:, None] % 2 == 0
        points = np.where(is_near, start + radius * spread, max(radius, 3) * spread)
        return np.vstack([start, np.clip(points, -FREE_LIMIT, FREE_LIMIT)])

    def require_runnable(self) -> None:
        """A mistake that shows at the start, or at every point near it, is the user's to hear of."""
        start = self.unknowns.free_start
        self.likelihood.outcomes(self.unknowns.values(start[None]))
        before, count = self.failures, 6
        self.outcomes(start + self.random.normal(0, 0.01, (count, len(start))))
        if self.failure and self.failures - before == count:
            raise self.failure

    def nowhere_possible(self) -> StochepiError:
        outcome = self.likelihood.outcomes(self.unknowns.values(self.unknowns.free_start[None]))[0]
        reason = why_impossible(self.likelihood, outcome)
        return StochepiError(f"none of the values tried can give the data: at the start, {reason}")

    def _guarded(self, values: np.ndarray) -> list[Outcome]:
        try:
            return self.likelihood.outcomes(values)
        except StochepiError as error:
            if len(values) > 1:
                return [outcome for line in values for outcome in self._guarded(line[None])]
            self.failures, self.failure = self.failures + 1, error
            return [Outcome(np.array([-np.inf]))]
