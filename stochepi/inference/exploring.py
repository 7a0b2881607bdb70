"""From a problem to its posterior: an algorithm is run, checked against the data, and checkpointed."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.files import PathLike
from stochepi.inference.algorithms.filtered.maximum import maximise_filter
from stochepi.inference.algorithms.maximum_likelihood import maximise
from stochepi.inference.algorithms.metropolis import sample
from stochepi.inference.checkpoints import FitCheckpoint
from stochepi.inference.estimation import Estimation
from stochepi.inference.goodness_of_fit import ignored_randomness, misfits
from stochepi.inference.likelihoods.choice import likelihood_for
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.posterior import Posterior, predicted_arguments
from stochepi.inference.problem import Problem
from stochepi.inference.saved_fits import load_posterior, save_posterior
from stochepi.language.model import declarations_of
from stochepi.memory import require_memory
from stochepi.montecarlo.batches.cluster import checked_client

_FIRST_PARTICLES = 400


@dataclass(frozen=True)
class Options:
    algorithm: str
    particles: int | None  # None to tune them
    starts: int
    chains: int
    draws: int
    warmup: int


def explored(
    problem: Problem, options: Options, *, is_seeded: bool, client: Any, folder: PathLike | None
) -> Posterior:
    client = None if client is None else checked_client(client)
    if folder is None:
        return _posterior(problem, options, client=client)
    checkpoint = FitCheckpoint(folder)
    if (
        checkpoint.seed is not None
        and not is_seeded
        and "seed" not in declarations_of(problem.plan.model).run
    ):
        problem = replace(problem, plan=replace(problem.plan, seed=checkpoint.seed))
    checkpoint.begin(problem, asdict(options))
    if checkpoint.fit_path.exists():
        remedy = "delete that file, and the fit will be made again"
        return load_posterior(checkpoint.fit_path, workers=problem.threads.workers, remedy=remedy)[0]
    try:
        posterior = _posterior(problem, options, client=client, checkpoint=checkpoint)
    except (KeyboardInterrupt, StochepiError):
        checkpoint.write()
        raise
    save_posterior(posterior, checkpoint.fit_path)
    checkpoint.drop_likelihoods()
    return posterior


def _posterior(problem: Problem, options: Options, **dispatching: Any) -> Posterior:
    surface = Surface(likelihood_for(problem, options.particles, _FIRST_PARTICLES), **dispatching)
    chains, draws, starts, tune = options.chains, options.draws, options.starts, options.particles is None
    if options.algorithm == "mcmc":
        size = chains * (draws + options.warmup) * (1000 + 8 * len(problem.plan.times))
        require_memory(size, f"{chains:,} chains of {draws:,} draws", "give fewer")
    surface.require_runnable()
    if options.algorithm == "mcmc":
        found = sample(surface, chains=chains, draws=draws, warmup=options.warmup, starts=starts, tune=tune)
    elif isinstance(surface.likelihood, ParticleFilter):
        found = maximise_filter(surface, starts, tune=tune)
    else:
        found = maximise(surface, starts)
    return Posterior(surface.likelihood, _checked(surface, found), options.algorithm)


def _checked(surface: Surface, estimation: Estimation) -> Estimation:
    """What makes the whole fit wrong comes before warnings about single estimates."""
    likelihood, values = surface.likelihood, np.concatenate(estimation.values)
    paths = predicted_arguments(likelihood, estimation, values, surface.random, 400)
    far_off, has_failed = misfits(likelihood.problem, paths)
    messages = [*far_off, *ignored_randomness(likelihood.problem), *estimation.warnings]
    return replace(estimation, converged=estimation.converged and not has_failed, warnings=messages)
