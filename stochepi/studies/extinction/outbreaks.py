"""The probability of a minor or a major outbreak, to a stated precision and with no wasted steps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stochepi import arguments
from stochepi.engines.assembly import may_reseed
from stochepi.engines.evaluator import Evaluator
from stochepi.files import PathLike
from stochepi.language.model import Model, declarations_of, with_infected
from stochepi.montecarlo.batches.dispatch import Batch, Execution
from stochepi.montecarlo.coarse_steps import warn_if_coarse
from stochepi.montecarlo.failures import explained
from stochepi.montecarlo.run_options import as_model, plan_runs
from stochepi.program.lowering import Options, lower
from stochepi.results.arrays import Results
from stochepi.results.estimate import Estimate, interval, mention_undecided, proportion
from stochepi.results.event_infections import mention_event_infections
from stochepi.results.extinctions import minor_and_undecided, require_chance
from stochepi.results.output_times import Moment, time_of
from stochepi.results.plan import Plan
from stochepi.studies.extinction.rare_outbreaks import major_chance

_FINEST_PRECISION, _FINEST_RELATIVE_PRECISION = 1e-5, 1e-3


def minor_outbreak(
    model: Model | PathLike,
    *,
    threshold: float,
    precision: float = 0.005,
    until: Moment | None = None,
    engine: str | None = None,
    dt: float | None = None,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    infected: Sequence[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """Estimate the probability of dying out with fewer than `threshold` new infections.

    Each run stops once it is decided, and there are just enough of them for the `precision`.

    Args:
        model: A Model, a library name or a path.
        threshold: The new infections that make an outbreak major.
        precision: The half-width wanted of the 95% interval.
        until: The horizon. By default the model's own (or 1,000), and ten times that if nothing can bring
            the infection back. Runs that are still undecided then widen the interval.
        engine: A stochastic engine. By default the model's own, or else "gillespie" ("hybrid" where exact
            runs would be long, and "agents" for a model of individuals).
        infected: One strain's compartments or groups, such as ["I['variant']"], in place of the model's.
        dt, seed, parameters, initial, workers, client, checkpoint: As in `simulate`.

    Returns:
        An `Estimate`, with the exact interval of Clopper and Pearson.

    Example:
        >>> import stochepi as se
        >>> chance = se.minor_outbreak("school", threshold=50, precision=0.01, seed=1)
        >>> round(chance.value, 1)  # about 1 / R0
        0.3
    """
    precision = arguments.precision(precision, "precision", _FINEST_PRECISION)
    plan = _deciding_plan(
        with_infected(as_model(model), infected), threshold, until, engine, dt, seed, parameters, initial
    )
    execution = Execution(workers=workers, client=client, checkpoint=checkpoint)
    plan = execution.seeded(plan, seed)
    # A pilot sets the number of runs and is then left out, so stopping does not depend on what is counted.
    pilot, most = math.ceil(10 / precision), _runs_for(0.5, precision)
    if most > 4 * pilot:
        minor, undecided = _count(plan, 0, pilot, execution)
        low, high = interval(minor, pilot, undecided, level=0.9999)
        most = _runs_for(float(np.clip(0.5, low, high)), precision)
    minor, undecided = _count(plan, pilot, most, execution)
    return mention_undecided(proportion(minor, most, undecided), plan.until)


def major_outbreak(
    model: Model | PathLike,
    *,
    threshold: float,
    relative_precision: float = 0.05,
    until: Moment | None = None,
    engine: str | None = None,
    dt: float | None = None,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    infected: Sequence[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """Estimate the probability of at least `threshold` new infections, however small it is.

    It counts plain runs, or where that is more work uses multilevel splitting: the most promising runs are
    copied, in place of those that die out.

    Args:
        model: A Model, a library name or a path.
        threshold: The new infections that make an outbreak major.
        relative_precision: The half-width wanted of the 95% interval, as a share of the value.
        until: The horizon. By default the model's own (or 1,000), and ten times that if nothing can bring
            the infection back. Runs that are still undecided then widen the interval.
        engine: A stochastic engine. By default the model's own, or else "gillespie" ("hybrid" where exact
            runs would be long, and "agents" for a model of individuals).
        infected: One strain's compartments or groups, such as ["I['variant']"], in place of the model's.
        dt, seed, parameters, initial, workers, client, checkpoint: As in `simulate`.

    Returns:
        An `Estimate`. If no run gets there, it warns, and the interval is only an upper bound.

    Example:
        >>> import stochepi as se
        >>> rare = {"beta": 0.0003}  # R0 is below 1
        >>> chance = se.major_outbreak("school", threshold=30, parameters=rare, seed=1)
        >>> 0 < chance.value < 0.001
        True
    """
    share = arguments.precision(relative_precision, "relative_precision", _FINEST_RELATIVE_PRECISION)
    plan = _deciding_plan(
        with_infected(as_model(model), infected), threshold, until, engine, dt, seed, parameters, initial
    )
    execution = Execution(workers=workers, client=client, checkpoint=checkpoint)
    plan = execution.seeded(plan, seed)
    return mention_undecided(major_chance(plan, share, execution, workers), plan.until)


def _deciding_plan(
    model: Model,
    threshold: float,
    until: Moment | None,
    engine: str | None,
    dt: float | None,
    seed: int | None,
    parameters: Mapping[str, Any] | None,
    initial: Mapping[str, Any] | None,
) -> Plan:
    threshold = arguments.positive(threshold, "threshold")
    defaults = declarations_of(model).run
    model = model.replace(parameters=parameters, initial=initial)
    if engine is None and defaults.get("engine") != "ode":
        engine = defaults.get("engine")
    if engine in (None, "auto"):
        engine = _quicker_engine(model, threshold)
    plan = plan_runs(model, times=[0], engine=engine, dt=dt, seed=seed, record=())
    require_chance(plan)
    warn_if_coarse(plan)
    mention_event_infections(model, stacklevel=4)
    until = time_of(until, plan.start, model, "until")
    if until is None:
        # Runs that cannot be reseeded stop by themselves, so a distant horizon costs nothing.
        until = defaults.get("until", 1000) * (1 if may_reseed(plan.program) else 10)
        until = math.ceil(until / plan.dt) * plan.dt if plan.dt else until
    times = [arguments.positive(until, "until")]
    plan = plan_runs(model, times=times, engine=engine, dt=dt, seed=plan.seed, record=(), beside_agents=True)
    return replace(plan, stop_at=threshold)


def _quicker_engine(model: Model, threshold: float) -> str:
    """Exact, whatever the population, unless runs would be long or mostly events that infect nobody."""
    if declarations_of(model).is_individual:
        return "agents"
    program = lower(model, Options(record=(), whole=False, draws="none"))
    with explained(model, program):
        evaluator = Evaluator(program)
    start = evaluator.start[: program.cells]
    clear = start * (1 - program.is_infected)
    rates, background = evaluator.rates(np.array([start, clear])).sum(axis=1)
    is_busy = background > 1000 * abs(rates - background) > 0
    is_busy |= clear[program.waits.clock_rows].sum() > 1000  # each would draw a time of their own
    return "hybrid" if max(threshold, (start - clear).sum()) > 100_000 or is_busy else "gillespie"


def _runs_for(chance: float, precision: float) -> int:
    """Enough for an exact interval of this half-width, which is a little wider than the normal one."""
    return math.ceil(1.96**2 * chance * (1 - chance) / precision**2 + 2 / precision)


def _count(plan: Plan, first: int, runs: int, execution: Execution) -> tuple[int, int]:
    """Minor and undecided runs."""
    batch = Batch(replace(plan, replicates=runs), first=first)
    tallies = execution.gather(batch, partial(_tally, threshold=plan.stop_at), keeping="minor outbreaks")
    return int(tallies["minor"].sum()), int(tallies["undecided"].sum())


def _tally(results: Results, threshold: float) -> dict[str, np.ndarray]:
    minor, undecided = minor_and_undecided(results, threshold)
    return {"minor": minor.sum(keepdims=True), "undecided": undecided.sum(keepdims=True)}
