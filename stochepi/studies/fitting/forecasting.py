"""Runs that go on from the last row of the data."""

from __future__ import annotations

import datetime
from dataclasses import replace
from typing import Any

import numpy as np

from stochepi.engines.job import Carried, Clocks
from stochepi.errors import StochepiError
from stochepi.language.model import Model
from stochepi.language.reading import read_date
from stochepi.montecarlo.estimate import Estimate
from stochepi.montecarlo.grid import output_times
from stochepi.montecarlo.progress import progress
from stochepi.montecarlo.runner import require_room, run_plan
from stochepi.montecarlo.runs import Runs
from stochepi.program.program import Program, joined
from stochepi.studies.fitting.problem import Problem, States

Moment = float | datetime.date | str


class Forecast(Runs):
    """Runs whose `extinction` takes a date too."""

    def extinction(self, at: Moment | None = None, *, group: str | None = None) -> Estimate:
        if self.engine == "ode":
            raise StochepiError(
                "this forecast is of an ODE, which has no probabilities; fit with engine 'auto'"
            )
        at = _time_of(at, self._plan.start, "at")
        if isinstance(at, int | float) and at < self.times[0]:
            raise StochepiError(
                f"at={at:g} is before the forecast begins at {self.times[0]:g}; give a later time"
            )
        return super().extinction(at, group=group)


def forecast_times(problem: Problem, until: Any, every: Any) -> np.ndarray:
    plan = problem.plan
    times = output_times(plan.until, _time_of(until, plan.start, "until"), every, None, plan.dt)
    if times[-1] <= plan.until:
        raise StochepiError(f"the data reach t={plan.until:g} already; give a later until")
    return times


def run_forecast(
    problem: Problem,
    model: Model,
    times: np.ndarray,
    values: np.ndarray,
    ends: list[States],
    *,
    replicates: int,
    seed: int,
    workers: int | None,
) -> Forecast:
    """Each replicate takes a line of `values` and one of its `ends`. An ODE has none, and starts at 0."""
    begin, leg = (problem.plan.until, len(problem.plan.times)) if ends else (0.0, 0)
    plan = replace(
        problem.plan, model=model, times=times, begin=begin, leg=leg, replicates=replicates, seed=seed
    )
    varied = replace(plan, inputs=problem.unknowns.quantities)
    require_room(varied, replicates)
    picks = np.random.default_rng([seed, 3]).random((replicates, 2))
    draws = (picks[:, 0] * len(values)).astype(np.int64)
    carried = _carried(varied.program, ends, draws, picks[:, 1]) if ends else None
    with progress(replicates) as report:
        inputs = problem.unknowns.inputs(values[draws])
        results = run_plan(varied, inputs=inputs, carried=carried, workers=workers, report=report)
    # `simulate` replays from the first leg, and must refuse: that leg was a fit.
    return Forecast(
        plan, results, {"first_leg": {"fitted": problem.unknowns.names, "until": problem.plan.until}}
    )


def _carried(program: Program, ends: list[States], draws: np.ndarray, shares: np.ndarray) -> Carried:
    samples = len(ends[0].clocks.starts) - 1
    chosen = draws * samples + (shares * samples).astype(np.int64)
    names = [name for name in program.layout.state if name in ends[0].values]
    values = np.hstack([np.vstack([end.values[name] for end in ends]) for name in names])
    lengths = np.concatenate([np.diff(end.clocks.starts) for end in ends])
    clocks = Clocks(np.vstack([end.clocks.records for end in ends]), np.append(0, np.cumsum(lengths)))
    return Carried(
        joined([program.layout.state[name].rows for name in names]), values[chosen], clocks.take(chosen)
    )


def _time_of(moment: Any, start: datetime.date | None, name: str) -> Any:
    if not isinstance(moment, str | datetime.date):
        return moment
    date = read_date(moment, name)
    if start is None:
        raise StochepiError(
            f"{name} is a date, but the fit has no calendar; give the fit a start, or give a time"
        )
    if date < start:
        raise StochepiError(f"{name}={date} is before the start, {start}; give a later date")
    return float((date - start).days)
