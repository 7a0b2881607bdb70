"""`log_likelihood` and `fit`: the arguments are checked, and a likelihood and an algorithm chosen."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stochepi.arguments import whole
from stochepi.errors import StochepiError, StochepiWarning, suggestion
from stochepi.files import PathLike
from stochepi.inference.algorithms.maximum_likelihood import maximise
from stochepi.inference.algorithms.metropolis import sample
from stochepi.inference.estimation import Findings
from stochepi.inference.fit_result import Fit, predicted_arguments
from stochepi.inference.goodness_of_fit import chance_left_out, misfits
from stochepi.inference.likelihoods.particle_filter import Filter
from stochepi.inference.likelihoods.surface import Surface, likelihood_for, why_impossible
from stochepi.inference.observations.observation_model import parse_observe
from stochepi.inference.problem import pose
from stochepi.language.model import Model, declarations_of
from stochepi.memory import require_memory
from stochepi.montecarlo.engine_call import warn_if_coarse
from stochepi.montecarlo.run_options import as_model

ALGORITHMS = ("mle", "mcmc")


def log_likelihood(
    model: Model | PathLike,
    data: pd.DataFrame | PathLike,
    observe: Mapping[str, str],
    *,
    engine: str | None = None,
    dt: float | None = None,
    method: str | None = None,
    particles: int | None = None,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    time: str | None = None,
    start: datetime.date | str | float | None = None,
    workers: int | None = None,
) -> float:
    """The log of the probability (or density) of the data, or -inf with a warning if they are impossible.

    `observe` gives each column's law, as in {"cases": "poisson(rho * incidence(infection))"}. `time` names
    the column of times or dates, and `start` is the date, or the data's time (such as the year 2000), at
    which the model starts. The rest is as in `simulate`. A stochastic engine estimates the likelihood,
    without bias, by a filter of `particles` (10,000).
    """
    running: dict[str, Any] = {"engine": engine, "dt": dt, "method": method, "seed": seed, "workers": workers}
    running |= {"parameters": parameters, "initial": initial, "time": time, "start": start}
    problem = pose(as_model(model), data, parse_observe(observe), **running)
    likelihood = likelihood_for(problem, _optional(particles, "particles"), 10_000)
    outcome = likelihood.outcomes(np.zeros((1, 0)))[0]
    if outcome.log_likelihood == -np.inf:
        warnings.warn(why_impossible(likelihood, outcome), StochepiWarning, stacklevel=2)
    return outcome.log_likelihood


def fit(
    model: Model | PathLike,
    data: pd.DataFrame | PathLike,
    observe: Mapping[str, str],
    *,
    estimate: Sequence[str] | Mapping[str, tuple[float, float] | None],
    priors: Mapping[str, str] | None = None,
    algorithm: str | None = None,
    engine: str | None = None,
    dt: float | None = None,
    method: str | None = None,
    particles: int | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    starts: int = 3,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    time: str | None = None,
    start: datetime.date | str | float | None = None,
    workers: int | None = None,
) -> Fit:
    """Estimate parameters and initial counts from data, starting from their values in the model.

    `estimate` lists names, or maps them to bounds. `priors` maps a name, or "log(name)", to a law. The engine
    is "ode" unless the model's [run], `particles` or an exact observation calls for another. `algorithm` is
    "mle" (the default on the ODE), which climbs from several `starts`, or "mcmc", which keeps `draws` (1,000)
    from each of its `chains` (4) after a `warmup` (500). The rest is as in `log_likelihood`.
    """
    model, stated = as_model(model), parse_observe(observe)
    is_exact = any(law == "exact" for law, _ in stated.values())
    if engine is None and "engine" not in declarations_of(model).run:
        engine = "auto" if is_exact or particles is not None else "ode"
    if isinstance(method, str) and method.casefold() in (*ALGORITHMS, "ml", "pmcmc"):
        raise StochepiError(
            f"method chooses the ODE's solver; for {method!r}, give algorithm 'mle' or 'mcmc'"
        )
    running: dict[str, Any] = {"engine": engine, "dt": dt, "method": method, "seed": seed, "workers": workers}
    running |= {"parameters": parameters, "initial": initial, "time": time, "start": start}
    problem = pose(model, data, stated, estimate=estimate, priors=priors, **running)
    if not len(problem.unknowns):
        raise StochepiError('there is nothing to estimate; give names, as in estimate=["beta"]')
    if is_exact and problem.plan.engine == "ode":
        raise StochepiError(
            "an ODE never gives whole counts exactly; use engine 'gillespie', or a law such as poisson"
        )
    surface = Surface(likelihood_for(problem, _optional(particles, "particles"), 400))
    sampling = {"priors": priors, "chains": chains, "draws": draws, "warmup": warmup}
    algorithm = _algorithm(
        algorithm, surface, [name for name, value in sampling.items() if value is not None]
    )
    starts = min(whole(starts, "starts"), 10_000)
    if algorithm == "mle":
        surface.require_runnable()
        findings = maximise(surface, starts)
    else:
        findings = _sampled(surface, chains, draws, warmup, starts, tune=particles is None)
    result = Fit(surface.likelihood, _checked(surface, findings), algorithm)
    for doubt in result.warnings:
        warnings.warn(doubt, StochepiWarning, stacklevel=2)
    warn_if_coarse(replace(problem.plan, model=result.model))
    return result


def _checked(surface: Surface, findings: Findings) -> Findings:
    """What makes the whole fit wrong comes before doubts about single estimates."""
    likelihood, values = surface.likelihood, np.concatenate(findings.values)
    paths = predicted_arguments(likelihood, findings, values, surface.random, 400)
    far_off, has_failed = misfits(likelihood.problem, paths)
    left_out = chance_left_out(likelihood.problem)
    doubts = [*far_off, *left_out, *findings.doubts]
    return replace(findings, converged=findings.converged and not has_failed, doubts=doubts)


def _optional(value: Any, name: str, least: int = 1) -> int | None:
    return None if value is None else whole(value, name, least)


def _algorithm(name: Any, surface: Surface, for_sampling: list[str]) -> str:
    if name is None:
        return "mle" if surface.likelihood.problem.plan.engine == "ode" and not for_sampling else "mcmc"
    if name not in ALGORITHMS:
        raise StochepiError(f"unknown algorithm {name!r}; {suggestion(name, ALGORITHMS)}")
    if name == "mle" and for_sampling:
        raise StochepiError(f"algorithm 'mle' takes no {for_sampling[0]}; leave that out, or use 'mcmc'")
    if name == "mle" and isinstance(surface.likelihood, Filter):
        raise StochepiError(
            "a particle filter is too noisy to maximise; use algorithm 'mcmc', or engine 'ode'"
        )
    return name


def _sampled(surface: Surface, chains: Any, draws: Any, warmup: Any, starts: int, *, tune: bool) -> Findings:
    chains = _optional(chains, "chains") or 4
    draws = _optional(draws, "draws", 10) or 1000
    warmup = 500 if warmup is None else whole(warmup, "warmup", 0)
    size = 1000 + 8 * len(surface.likelihood.problem.plan.times)
    require_memory(chains * (draws + warmup) * size, f"{chains:,} chains of {draws:,} draws", "give fewer")
    surface.require_runnable()
    return sample(surface, chains=chains, draws=draws, warmup=warmup, starts=starts, tune=tune)
