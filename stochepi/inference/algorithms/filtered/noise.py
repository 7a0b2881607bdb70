"""Where to start on a noisy likelihood, how much it scatters, and how many particles that calls for."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from stochepi.engines.evaluator import Evaluator
from stochepi.inference.algorithms.global_search import GlobalSearch
from stochepi.inference.algorithms.local_search import Objective
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.outcomes import Outcome
from stochepi.inference.problem import Problem
from stochepi.montecarlo.failures import explained

MOST_PARTICLES = 20_000
# The ODE's solver starts again at each event. With more, its thousand solutions would cost more than the fit.
_MOST_REPEATS = 1000


def candidates(
    surface: Surface, objective: Objective, starts: int, count: int, *, tune: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Points scattered about the start, and `count` about each least-squares fit of the ODE, with their
    heights. With `tune`, the filter grows until one of them is possible."""
    guesses, problem = surface.unknowns.free_start[None], surface.likelihood.problem
    has_means = any(series.law_name != "likelihood" for series in problem.observations.series)
    if has_means and _repeats(problem) <= _MOST_REPEATS:
        guesses = GlobalSearch(surface, objective, starts).least_squares_fits(effort=2)
    around = surface.random.normal(0, 0.3, (count, *guesses.shape)) + guesses
    points = np.vstack([surface.scattered(4 * count), guesses, *around])
    while not np.isfinite(heights := objective(points)).any():
        if not tune or surface.likelihood.particles >= MOST_PARTICLES:
            raise surface.nowhere_possible()
        surface.likelihood.particles = min(6 * surface.likelihood.particles, MOST_PARTICLES)
    return points, heights


def _repeats(problem: Problem) -> float:
    """How often the events with an `every` fire, at the starting values."""
    program = problem.plan.program
    rows = program.events.every_rows
    with explained(problem.plan.model, program):
        return float((problem.plan.until / Evaluator(program).start[rows[rows >= 0]]).sum())


def repeated(surface: Surface, point: np.ndarray, count: int = 20) -> list[Outcome]:
    is_noisy = isinstance(surface.likelihood, ParticleFilter)
    return surface.outcomes(np.tile(point, (count if is_noisy else 1, 1)))


def log_mean(outcomes: Sequence[Outcome]) -> float:
    """The log of the mean likelihood."""
    return float(logsumexp([outcome.log_likelihood for outcome in outcomes]) - math.log(len(outcomes)))


def scatter(outcomes: Sequence[Outcome]) -> float:
    """The standard deviation of their log-likelihoods."""
    found = np.array([outcome.log_likelihood for outcome in outcomes])
    return float(found.std()) if np.isfinite(found).all() else math.inf


def tune_particles(
    surface: Surface, point: np.ndarray, *, variance: float, fewest: int, most: int, filters: int
) -> None:
    """The variance of a log-likelihood falls as 1 / particles (Bérard, Del Moral and Doucet 2014)."""
    owner = surface.likelihood
    for _ in range(3):
        excess = min(scatter(repeated(surface, point, filters)) ** 2 / variance, 4.0)
        owner.particles = int(min(max(round(owner.particles * excess, -1), fewest), most))
        if excess < 1.5 or owner.particles == most:
            break
