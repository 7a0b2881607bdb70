"""The result of `fit`."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stochepi import arguments
from stochepi.errors import StochepiError, StochepiWarning
from stochepi.inference.algorithms.likelihood_draws import draw_from_likelihood
from stochepi.inference.estimation import Findings
from stochepi.inference.forecasts import forecast_times, run_forecast
from stochepi.inference.likelihoods.exact import Lattice
from stochepi.inference.likelihoods.ode import Trajectory
from stochepi.inference.likelihoods.particle_filter import Filter
from stochepi.inference.likelihoods.surface import Likelihood, Surface
from stochepi.inference.observations.observation_model import Series
from stochepi.language.model import Model
from stochepi.results.estimate import LEVEL
from stochepi.results.frames import dates_of
from stochepi.results.output_times import Moment
from stochepi.results.runs import Runs

_PREDICTED_PATHS, _ODE_PATHS = 4000, 200


class Fit:
    """Estimates with their intervals, and what follows from them. Made by `fit`."""

    def __init__(self, likelihood: Likelihood, findings: Findings, algorithm: str) -> None:
        self._likelihood, self._findings, self._algorithm = likelihood, findings, algorithm
        self._problem = likelihood.problem

    @property
    def estimates(self) -> pd.DataFrame:
        """By parameter: `estimate`, `low` and `high` (95%); from MCMC also `r_hat`, `ess` and `prior`."""
        return self._findings.estimates.copy()

    @cached_property
    def model(self) -> Model:
        """The model with the estimates in place, and with any parameters that only the observations use."""
        return self._problem.unknowns.model_at(self._findings.estimates["estimate"].to_numpy())

    @property
    def log_likelihood(self) -> float:
        """At the estimates. For a particle filter, that of the mean of 20 likelihoods."""
        return self._findings.log_likelihood

    @property
    def converged(self) -> bool:
        """False if the search or the chains did not settle, or if the fit misses the data altogether."""
        return self._findings.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """What `fit` warned of."""
        return tuple(self._findings.doubts)

    @property
    def algorithm(self) -> str:
        return self._algorithm

    @property
    def engine(self) -> str:
        return self._problem.plan.engine

    @property
    def particles(self) -> int | None:
        """None where the likelihood needed no filter."""
        return self._likelihood.particles if isinstance(self._likelihood, Filter) else None

    @property
    def seed(self) -> int:
        return self._problem.plan.seed

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior sample, indexed by `chain` and `draw`, with a column for each estimate."""
        if self.algorithm != "mcmc":
            raise StochepiError("maximum likelihood has no posterior draws; fit with algorithm 'mcmc'")
        index = pd.MultiIndex.from_product(
            map(range, self._findings.values.shape[:2]), names=["chain", "draw"]
        )
        return pd.DataFrame(self._values.copy(), index, self._problem.unknowns.names)

    @property
    def predictions(self) -> pd.DataFrame:
        """For each `series` and `time`: the value `observed`, the `mean` predicted, and `low` and `high` of a
        95% interval for an observation. A stochastic engine predicts each row from the rows before it."""
        return self._predictions.copy()

    def plot(self, *, log: bool = False, title: str | None = None, ax: Any = None) -> Any:
        """Draw each series against its predictions, and return the matplotlib axes (an array, if several)."""
        from stochepi.views.figures.canvas import titled
        from stochepi.views.figures.fits import plot_fit

        start = None if self._problem.observations.data.origin else self._problem.plan.start
        return titled(plot_fit(self, start, log=log, ax=ax), title, ax)

    def forecast(
        self,
        *,
        until: Moment,
        every: float | None = None,
        replicates: int | None = None,
        seed: int | None = None,
        workers: int | None = None,
    ) -> Runs:
        """Runs from the last row of the data to a time or a date, each with its own draw of the estimates and
        of the state at that row. By default there are 1,000 (200 for the ODE), seeded by the fit's seed."""
        usual = _ODE_PATHS if self.engine == "ode" else 1000
        ends = [outcome.ends for outcome in self._findings.outcomes if outcome.ends]
        if isinstance(self._likelihood, Lattice):
            ends = [self._likelihood.end()] * len(self._values)
        return run_forecast(
            self._problem,
            self.model,
            forecast_times(self._problem, until, every),
            self._values,
            ends,
            replicates=arguments.whole(usual if replicates is None else replicates, "replicates"),
            seed=self.seed if seed is None else arguments.seed_or_fresh(seed),
            workers=self._problem.threads.workers if workers is None else workers,
        )

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"warning: {doubt}" for doubt in self.warnings)])

    def __str__(self) -> str:
        chains, draws, _ = self._findings.values.shape
        how = "maximum likelihood" if self.algorithm == "mle" else f"MCMC, {chains} x {draws:,} draws"
        how += f", {self.particles:,} particles" if self.particles else ""
        table = self.estimates.rename_axis(None).to_string(float_format="{:.4g}".format)
        lines = [f"Fit of {self.model.name or 'the model'} on {self.engine} ({how}; seed {self.seed})", table]
        lines.append(f"log-likelihood {self.log_likelihood:.2f}; low to high is a {LEVEL:.0%} interval")
        return "\n".join(lines) + ("" if self.converged else "; did not converge")

    @cached_property
    def _predictions(self) -> pd.DataFrame:
        random = np.random.default_rng([self.seed, 4])
        paths = predicted_arguments(self._likelihood, self._findings, self._values, random, _PREDICTED_PATHS)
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
            return np.concatenate(self._findings.values)
        values, is_settled = draw_from_likelihood(Surface(self._likelihood), self._findings.estimates)
        if not is_settled:
            warnings.warn(
                "the draws did not spread over the whole likelihood, so forecasts and predictions may be "
                "too narrow; fix a parameter that the data leave open, or give it bounds",
                StochepiWarning,
                stacklevel=4,
            )
        return values


def predicted_arguments(
    likelihood: Likelihood, findings: Findings, values: np.ndarray, random: np.random.Generator, count: int
) -> np.ndarray:
    """(path, row, argument of a law), for `count` draws from the lines of `values`; fewer on the ODE."""
    chosen = random.integers(len(values), size=count)
    if isinstance(likelihood, Filter):
        samples = [findings.outcomes[k].arguments for k in chosen]
        return np.array([s[random.integers(len(s))] for s in samples if s is not None])
    if isinstance(likelihood, Trajectory):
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
