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
from stochepi.inference.estimation import Estimation
from stochepi.inference.fit_result import Fit
from stochepi.inference.goodness_of_fit import ignored_randomness, misfits
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.likelihoods.surface import Surface, likelihood_for, why_impossible
from stochepi.inference.observations.observation_model import parse_observe
from stochepi.inference.posterior import Posterior, predicted_arguments
from stochepi.inference.problem import build_problem
from stochepi.language.model import Model, declarations_of
from stochepi.memory import require_memory
from stochepi.montecarlo.coarse_steps import warn_if_coarse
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
    """The log of the probability (or density) of the data, at the model's values.

    On a stochastic engine a particle filter estimates the likelihood, without bias. On "gillespie" no filter
    is needed if `particles` is not given, and exact counts of a small model tell how often each transition
    fired.

    Args:
        model: A `Model`, the path of its file, or the name of a library model.
        data: A table with a row for each time, or the path of a CSV, TSV or xlsx file.
        observe: The law of each observed column, as in {"cases": "poisson(rho * incidence(infection))"}.
        particles: The size of the filter (10,000).
        time: The column of times or dates. By default it is the one called time, day or date.
        start: The date, or the data's own time (such as the year 2000), at which the model starts. By
            default it is that of the model's [run].
        engine, dt, method, seed, parameters, initial, workers: As in `simulate`.

    Returns:
        The log-likelihood, or -inf with a warning if the data are impossible.

    Example:
        >>> import pandas as pd
        >>> import stochepi as se
        >>> cases = pd.DataFrame({"day": [1, 2, 3, 4, 5, 6], "in_bed": [3, 8, 26, 76, 225, 298]})
        >>> round(se.log_likelihood("school", cases, {"in_bed": "poisson(I)"}, engine="ode"))
        -29
    """
    running: dict[str, Any] = {"engine": engine, "dt": dt, "method": method, "seed": seed, "workers": workers}
    running |= {"parameters": parameters, "initial": initial, "time": time, "start": start}
    problem = build_problem(as_model(model), data, parse_observe(observe), **running)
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

    Args:
        model: A `Model`, the path of its file, or the name of a library model.
        data: A table with a row for each time, or the path of a CSV, TSV or xlsx file.
        observe: The law of each observed column, as in {"cases": "poisson(rho * incidence(infection))"}.
        estimate: The names of parameters, compartments or single cells such as "beta[elder]", or a mapping
            from each to its bounds (low, high) or None.
        priors: A law for a name or for "log(name)", as in {"beta": "uniform(0, 1)"}. Without one, a random
            value in the model is its own prior, and any other gets a vague one.
        algorithm: "mle" for maximum likelihood with profile intervals, or "mcmc". The default is "mle" on
            the ODE, unless `priors`, `chains`, `draws` or `warmup` is given, and otherwise "mcmc".
        engine: As in `simulate`, but "ode" unless the model's [run], `particles` or an exact observation
            calls for another.
        particles: The size of the particle filter. By default it is tuned during the warm-up.
        chains: The number of MCMC chains (4).
        draws: How many draws are kept from each chain (1,000).
        warmup: The steps before those, during which the proposals adapt (500).
        starts: From how many points the search for the best values sets out.
        time, start: As in `log_likelihood`.
        dt, method, seed, parameters, initial, workers: As in `simulate`.

    Returns:
        A `Fit`. Any reason to distrust it is raised as a `StochepiWarning`, and kept in its `warnings`.

    Example:
        >>> import pandas as pd
        >>> import stochepi as se
        >>> cases = pd.DataFrame({"day": [1, 2, 3, 4, 5, 6], "in_bed": [3, 8, 26, 76, 225, 298]})
        >>> fit = se.fit("school", cases, {"in_bed": "poisson(I)"}, estimate=["beta"], seed=1)
        >>> list(fit.estimates.columns)
        ['estimate', 'low', 'high']
        >>> fit.converged
        True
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
    problem = build_problem(model, data, stated, estimate=estimate, priors=priors, **running)
    if not len(problem.unknowns):
        raise StochepiError('there is nothing to estimate; give names, as in estimate=["beta"]')
    if is_exact and problem.plan.engine == "ode":
        raise StochepiError(
            "an ODE never gives whole counts exactly; use engine 'gillespie', or a law such as poisson"
        )
    surface = Surface(likelihood_for(problem, _optional(particles, "particles"), 400))
    sampling = {"priors": priors, "chains": chains, "draws": draws, "warmup": warmup}
    algorithm = _algorithm(algorithm, surface, sampling)
    starts = min(whole(starts, "starts"), 10_000)
    if algorithm == "mle":
        surface.require_runnable()
        estimation = maximise(surface, starts)
    else:
        estimation = _sampled(surface, chains, draws, warmup, starts, tune=particles is None)
    result = Fit(Posterior(surface.likelihood, _checked(surface, estimation), algorithm))
    for message in result.warnings:
        warnings.warn(message, StochepiWarning, stacklevel=2)
    warn_if_coarse(replace(problem.plan, model=result.model))
    return result


def _checked(surface: Surface, estimation: Estimation) -> Estimation:
    """What makes the whole fit wrong comes before warnings about single estimates."""
    likelihood, values = surface.likelihood, np.concatenate(estimation.values)
    paths = predicted_arguments(likelihood, estimation, values, surface.random, 400)
    far_off, has_failed = misfits(likelihood.problem, paths)
    messages = [*far_off, *ignored_randomness(likelihood.problem), *estimation.warnings]
    return replace(estimation, converged=estimation.converged and not has_failed, warnings=messages)


def _optional(value: Any, name: str, least: int = 1) -> int | None:
    return None if value is None else whole(value, name, least)


def _algorithm(name: Any, surface: Surface, sampling: dict[str, Any]) -> str:
    for_sampling = [option for option, value in sampling.items() if value is not None]
    if name is None:
        return "mle" if surface.likelihood.problem.plan.engine == "ode" and not for_sampling else "mcmc"
    if name not in ALGORITHMS:
        raise StochepiError(f"unknown algorithm {name!r}; {suggestion(name, ALGORITHMS)}")
    if name == "mle" and for_sampling:
        raise StochepiError(f"algorithm 'mle' takes no {for_sampling[0]}; leave that out, or use 'mcmc'")
    if name == "mle" and isinstance(surface.likelihood, ParticleFilter):
        raise StochepiError(
            "a particle filter is too noisy to maximise; use algorithm 'mcmc', or engine 'ode'"
        )
    return name


def _sampled(
    surface: Surface, chains: Any, draws: Any, warmup: Any, starts: int, *, tune: bool
) -> Estimation:
    chains = _optional(chains, "chains") or 4
    draws = _optional(draws, "draws", 10) or 1000
    warmup = 500 if warmup is None else whole(warmup, "warmup", 0)
    size = 1000 + 8 * len(surface.likelihood.problem.plan.times)
    require_memory(chains * (draws + warmup) * size, f"{chains:,} chains of {draws:,} draws", "give fewer")
    surface.require_runnable()
    return sample(surface, chains=chains, draws=draws, warmup=warmup, starts=starts, tune=tune)
