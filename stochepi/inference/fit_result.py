"""The result of `fit`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stochepi import arguments
from stochepi.errors import StochepiError, StochepiWarning
from stochepi.inference.algorithms.likelihood_draws import draw_from_likelihood
from stochepi.inference.estimation import Estimation
from stochepi.inference.forecasts import forecast_times, run_forecast
from stochepi.inference.likelihoods.exact import ExactLikelihood
from stochepi.inference.likelihoods.ode import OdeLikelihood
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.likelihoods.surface import Likelihood, Surface
from stochepi.inference.observations.observation_model import Series
from stochepi.language.model import Model
from stochepi.results.estimate import LEVEL
from stochepi.results.frames import dates_of
from stochepi.results.output_times import Moment
from stochepi.results.runs import Runs

_PREDICTED_PATHS, _ODE_PATHS = 4000, 200


class Fit:
    """Estimates with their intervals, and what follows from them. Made by `fit`.

    Attributes:
        estimates: A table of each estimate and its 95% interval.
        model: The model with the estimates in place.
        log_likelihood: The log-likelihood at the estimates.
        draws: The posterior sample, after MCMC.
        predictions: Each observation beside its predicted mean and 95% interval.
        converged, warnings: Whether the fit can be trusted, and if not, why.
        engine, algorithm, particles, seed: How it was made.
    """

    def __init__(self, likelihood: Likelihood, estimation: Estimation, algorithm: str) -> None:
        self._likelihood, self._estimation, self._algorithm = likelihood, estimation, algorithm
        self._problem = likelihood.problem

    @property
    def estimates(self) -> pd.DataFrame:
        """By parameter: `estimate`, `low` and `high` (95%); from MCMC also `r_hat`, `ess` and `prior`."""
        return self._estimation.estimates.copy()

    @cached_property
    def model(self) -> Model:
        """The model with the estimates in place, and with any parameters that only the observations use."""
        return self._problem.unknowns.model_at(self._estimation.estimates["estimate"].to_numpy())

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimates; for a filter, the log of the mean of 20 likelihoods."""
        return self._estimation.log_likelihood

    @property
    def converged(self) -> bool:
        """False if the search or the chains did not converge, or if the fit misses the data altogether."""
        return self._estimation.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each warning about whether to trust the fit, the gravest first."""
        return tuple(self._estimation.warnings)

    @property
    def algorithm(self) -> str:
        """How the estimates were found: "mle" (maximum likelihood) or "mcmc"."""
        return self._algorithm

    @property
    def engine(self) -> str:
        """The engine on which the likelihood was computed."""
        return self._problem.plan.engine

    @property
    def particles(self) -> int | None:
        """The size of the particle filter, or None if the likelihood needed no filter."""
        return self._likelihood.particles if isinstance(self._likelihood, ParticleFilter) else None

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, whether it was given or drawn afresh."""
        return self._problem.plan.seed

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior sample, indexed by `chain` and `draw`, with a column for each estimate."""
        if self.algorithm != "mcmc":
            raise StochepiError("maximum likelihood has no posterior draws; fit with algorithm 'mcmc'")
        chains, draws, _ = self._estimation.values.shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(self._values.copy(), index, self._problem.unknowns.names)

    @property
    def predictions(self) -> pd.DataFrame:
        """For each `series` and `time`: the value `observed`, the `mean` predicted, and `low` and `high` of a
        95% interval for an observation. A stochastic engine predicts each row from the rows before it."""
        return self._predictions.copy()

    def plot(self, *, log: bool = False, title: str | None = None, ax: Any = None) -> Any:
        """Draw each series of the data against its predicted mean and 95% interval.

        Args:
            log: Whether the vertical axis is logarithmic.
            title: A title in place of the usual one.
            ax: The matplotlib axes to draw on, one for each series. By default a new figure is made.

        Returns:
            The matplotlib axes, or an array of them if there are several series.
        """
        from stochepi.views.figures.canvas import titled
        from stochepi.views.figures.fits import plot_fit

        plan = self._problem.plan
        plan = replace(plan, start=None) if self._problem.observations.data.origin else plan
        return titled(plot_fit(self, plan, log=log, ax=ax), title, ax)

    def forecast(
        self,
        *,
        until: Moment,
        every: float | None = None,
        replicates: int | None = None,
        seed: int | None = None,
        parameters: Mapping[str, Any] | None = None,
        workers: int | None = None,
    ) -> Runs:
        """Simulate onwards from the last row of the data.

        Each run takes its own draw of the estimates, and of the state at that row.

        Args:
            until: The time at which the forecast ends, or the date if the fit has a calendar.
            every: The time between outputs, as in `simulate`.
            replicates: The number of runs (1,000, or 200 on the ODE).
            parameters: Values that hold from the last row on. In "0.5 * beta", beta is each run's own draw.
            seed, workers: As in `simulate`. By default they are the fit's own.

        Returns:
            `Runs` from the last row to `until`, whose `drawn` holds each run's estimates.

        Example:
            >>> import pandas as pd
            >>> import stochepi as se
            >>> cases = pd.DataFrame({"day": [1, 2, 3, 4, 5, 6], "in_bed": [3, 8, 26, 76, 225, 298]})
            >>> fit = se.fit("school", cases, {"in_bed": "poisson(I)"}, estimate=["beta"], seed=1)
            >>> fit.forecast(until=9, every=1, replicates=20).times.tolist()
            [6.0, 7.0, 8.0, 9.0]
        """
        usual = _ODE_PATHS if self.engine == "ode" else 1000
        ends = [outcome.ends for outcome in self._estimation.outcomes if outcome.ends]
        if isinstance(self._likelihood, ExactLikelihood):
            ends = [self._likelihood.end()] * len(self._values)
        times = forecast_times(self._problem, until, every)
        workers = self._problem.threads.workers if workers is None else workers
        runs = run_forecast(
            self._problem,
            self.model,
            times if parameters is None else times[:1],
            self._values,
            ends,
            replicates=arguments.whole(usual if replicates is None else replicates, "replicates"),
            seed=self.seed if seed is None else arguments.seed_or_fresh(seed),
            workers=workers,
        )
        return (
            runs
            if parameters is None
            else runs.resume(times=times[1:].tolist(), parameters=parameters, workers=workers)
        )

    def __repr__(self) -> str:
        from stochepi.views.text.fits import fit_with_warnings

        return fit_with_warnings(self)

    def __str__(self) -> str:
        from stochepi.views.text.fits import fit_text

        return fit_text(self, *self._estimation.values.shape[:2])

    @cached_property
    def _predictions(self) -> pd.DataFrame:
        random = np.random.default_rng([self.seed, 4])
        paths = predicted_arguments(
            self._likelihood, self._estimation, self._values, random, _PREDICTED_PATHS
        )
        paths = np.repeat(paths, _PREDICTED_PATHS // len(paths), axis=0)
        table, tables = self._problem.observations.table, []
        plan = replace(self._problem.plan, times=table.times)
        when = {"time": table.times + table.origin}
        when |= {} if plan.start is None else {"date": dates_of(plan)}
        for series in self._problem.observations.series:
            predicted = _predicted(series, paths[:, series.rows], random, whole=self.engine != "ode")
            observed = series.values[series.rows]
            tables.append(pd.DataFrame({"series": series.column, **when, "observed": observed, **predicted}))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def _values(self) -> np.ndarray:
        """(draw, unknown). After maximum likelihood they are drawn when first needed."""
        if self.algorithm == "mcmc":
            return np.concatenate(self._estimation.values)
        values, converged = draw_from_likelihood(Surface(self._likelihood), self._estimation.estimates)
        if not converged:
            warnings.warn(
                "the draws did not spread over the whole likelihood, so forecasts and predictions may be "
                "too narrow; fix a parameter that the data leave open, or give it bounds",
                StochepiWarning,
                stacklevel=4,
            )
        return values


def predicted_arguments(
    likelihood: Likelihood,
    estimation: Estimation,
    values: np.ndarray,
    random: np.random.Generator,
    count: int,
) -> np.ndarray:
    """(path, row, argument of a law), for `count` draws from the lines of `values`; fewer on the ODE."""
    chosen = random.integers(len(values), size=count)
    if isinstance(likelihood, ParticleFilter):
        samples = [estimation.outcomes[k].arguments for k in chosen]
        return np.array([s[random.integers(len(s))] for s in samples if s is not None])
    if isinstance(likelihood, OdeLikelihood):
        chosen = chosen[: count * _ODE_PATHS // _PREDICTED_PATHS]
    return likelihood.predictions(values[chosen])


def _predicted(
    series: Series, paths: np.ndarray, random: np.random.Generator, *, whole: bool
) -> dict[str, np.ndarray]:
    own, allowed = series.split(paths, whole=whole)
    found = np.full((paths.shape[1], 3), np.nan)
    for row in np.flatnonzero(allowed.any(axis=0)):
        mean, drawn = series.law.predict([x[allowed[:, row], row] for x in own], random)
        found[row] = mean, *np.quantile(drawn, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], method="nearest")
    return dict(zip(("mean", "low", "high"), found.T, strict=True))
