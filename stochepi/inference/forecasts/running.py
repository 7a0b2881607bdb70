"""Runs that go on from the last row of the data."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi import arguments
from stochepi.engines.job import Carried, Clocks
from stochepi.errors import StochepiError
from stochepi.inference.outcomes import States
from stochepi.inference.problem import Problem, carried_blocks
from stochepi.language.model import Model
from stochepi.montecarlo.engine_call import require_room, run_plan
from stochepi.montecarlo.progress import progress
from stochepi.program.program import Program, joined
from stochepi.results.output_times import output_times, time_of
from stochepi.results.runs import Runs

if TYPE_CHECKING:
    from stochepi.inference.posterior import Posterior


def forecast(
    posterior: Posterior, *, until: Any, every: Any, replicates: Any, seed: Any, parameters: Any, workers: Any
) -> Runs:
    problem = posterior.problem
    usual = 200 if problem.plan.engine == "ode" else 1000
    times = forecast_times(problem, until, every)
    workers = problem.threads.workers if workers is None else workers
    runs = run_forecast(
        problem,
        posterior.model,
        times if parameters is None else times[:1],
        posterior.values,
        posterior.ends,
        replicates=arguments.whole(usual if replicates is None else replicates, "replicates"),
        seed=problem.plan.seed if seed is None else arguments.seed_or_fresh(seed),
        workers=workers,
    )
    if parameters is None:
        return runs
    return runs.resume(times=times[1:].tolist(), parameters=parameters, workers=workers)


def forecast_times(problem: Problem, until: Any, every: Any) -> np.ndarray:
    plan, origin = problem.plan, problem.observations.data.origin
    if origin and isinstance(until, Real):  # it is in the data's time
        until = max(round(float(until) - origin, 9), plan.until)
    times = output_times(plan.until, time_of(until, plan.start, plan.model, "until"), every, None, plan.dt)
    if times[-1] <= plan.until:
        raise StochepiError(f"the data reach t={plan.until + origin:g} already; give a later until")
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
) -> Runs:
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
    first_leg = {"fitted": problem.unknowns.names, "until": problem.plan.until, "model": model.to_dict()}
    return Runs(plan, results, {"first_leg": first_leg})


def _carried(program: Program, ends: list[States], draws: np.ndarray, shares: np.ndarray) -> Carried:
    samples = len(ends[0].clocks.starts) - 1
    chosen = draws * samples + (shares * samples).astype(np.int64)
    blocks = carried_blocks(program)
    names = [name for name in blocks if name in ends[0].values]
    values = np.hstack([np.vstack([end.values[name] for end in ends]) for name in names])
    lengths = np.concatenate([np.diff(end.clocks.starts) for end in ends])
    clocks = Clocks(np.vstack([end.clocks.records for end in ends]), np.append(0, np.cumsum(lengths)))
    return Carried(joined([blocks[name].rows for name in names]), values[chosen], clocks.take(chosen))
