"""`simulate`: a request for runs, from its options to its Runs."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.files import PathLike
from stochepi.language.model import Model
from stochepi.montecarlo.batches.dispatch import Batch, Execution
from stochepi.montecarlo.coarse_steps import warn_if_coarse
from stochepi.montecarlo.empty_species import warn_if_overdrawn
from stochepi.montecarlo.run_options import plan_runs
from stochepi.results.output_times import Moment
from stochepi.results.runs import Runs
from stochepi.version import __version__

_REPLAYED = ("times", "engine", "dt", "method", "replicates", "seed", "peaks", "record", "start")


def simulate(
    model: Model | PathLike | Mapping[str, Any],
    *,
    until: Moment | None = None,
    every: float | None = None,
    times: Sequence[float] | np.ndarray | None = None,
    engine: str | None = None,
    dt: float | None = None,
    method: str | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    peaks: Sequence[str] = (),
    record: Sequence[str] | None = None,
    start: datetime.date | str | None = None,
    tree: bool = False,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
) -> Runs:
    """Run a model, once or many times, and keep every path.

    An option that is not given comes from the model's [run], and failing that has the default named here.
    Replicate k depends on the seed and k alone, so `workers`, `client` and `checkpoint` change no result.

    Args:
        model: A `Model`, a library name or a path; or the `provenance` of earlier runs, to make them again.
        until, every: Outputs are at 0, `every` (1 by default), ..., `until`. Given a `start`, `until` may be
            a date.
        times: Rising output times, in place of `until` and `every`.
        engine: "gillespie" (exact), "hybrid" (leaps where counts are large), "binomial" (fixed steps),
            "agents" (exact, person by person) or "ode". The default, "auto", takes "gillespie"; "hybrid"
            for a large model; and "agents" for one with traits, networks or tracing.
        dt: The step of "binomial", or of "ode" with a fixed-step method. Output times are multiples of it.
        method: For "ode": "adaptive" (the default), "euler" or "rk4" (which need `dt`), or the name of one
            of SciPy's solvers, such as "LSODA".
        replicates: How many runs; 1 by default. Unless it is given, "ode" uses the means of random values.
        seed: A whole number, 0 or more. By default a fresh one is drawn, and kept as `runs.seed`.
        parameters, initial: Other parameter values and initial counts, as in `Model.replace`.
        peaks: Compartments or definitions whose peaks to track, besides the sum of the infected.
        record: The names to keep at each time; all, by default. [] keeps only the outcomes.
        start: The date of time 0, with time counted in the model's `time_unit`, or else in days.
        tree: Keep who infected whom, for `Runs.tree`. It runs on "agents", and changes no path there.
        workers: The number of threads; one for each core, by default.
        client: A Dask client to run on, in place of threads.
        checkpoint: A folder for finished work, from which the same call goes on after an interruption.

    Returns:
        The `Runs`. For more than fit in memory, use `summarize`.

    Example:
        >>> import stochepi as se
        >>> runs = se.simulate("school", until=14, replicates=100, seed=1)
        >>> runs["I"].shape  # (replicate, time)
        (100, 15)
    """
    options: dict[str, Any] = {"until": until, "every": every, "times": times, "engine": engine, "dt": dt}
    options |= {"method": method, "replicates": replicates, "seed": seed, "parameters": parameters}
    options |= {"initial": initial, "peaks": peaks, "record": record, "start": start}
    if isinstance(model, Mapping):
        return _replay(model, options | {"tree": tree or None}, workers, client=client, checkpoint=checkpoint)
    plan = plan_runs(model, **options, tree=tree)
    warn_if_coarse(plan)
    execution = Execution(workers=workers, client=client, checkpoint=checkpoint)
    plan = execution.seeded(plan, seed)
    runs = Runs(plan, execution.results(Batch(plan, keep_clocks=True)))
    warn_if_overdrawn(plan, workers=workers)
    return runs


def _replay(
    provenance: Mapping[str, Any], options: Mapping[str, Any], workers: int | None, **where: Any
) -> Runs:
    first = provenance.get("first_leg", provenance)
    if "fitted" in first:
        raise StochepiError("a forecast's provenance cannot be replayed; repeat the fit with its seed")
    if not all(key in first for key in ("version", "model", *_REPLAYED)):
        raise StochepiError(
            "expected a model or the provenance of some runs; for a table, use Model(**table)"
        )
    if any(value is not None and not (isinstance(value, tuple) and not value) for value in options.values()):
        raise StochepiError(
            "a provenance is replayed as it is; to change it, simulate Model(**provenance['model'])"
        )
    if first["version"] != __version__:
        message = f"these runs were made by stochepi {first['version']}; this release may draw other paths"
        warnings.warn(message, StochepiWarning, stacklevel=3)
    again = {key: first[key] for key in _REPLAYED} | {"tree": first.get("tree", False)}
    runs = simulate(Model(**first["model"]), **again, workers=workers, **where)
    for leg in provenance.get("legs", ()):
        runs = runs.resume(times=leg["times"], parameters=leg["parameters"] or None, workers=workers)
    return runs
