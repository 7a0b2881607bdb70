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
from stochepi.montecarlo.empty_species import warn_if_overdrawn
from stochepi.montecarlo.engine_call import warn_if_coarse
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
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
) -> Runs:
    """Run a model (or a library name, a path, or the `provenance` of earlier runs).

    Outputs are at 0, `every`, ..., `until`, or at `times`. `engine` is "auto", "gillespie", "hybrid",
    "binomial" (with `dt`) or "ode" (with a `method`). `parameters` and `initial` override the model's values.
    `peaks` names compartments or definitions whose peaks to track, `record` those names to keep (all, by
    default), and `start` is the date of time 0. What is not given comes from the model's [run]; failing that,
    one replicate, every 1, on "auto", with a fresh seed, and a thread for each core.

    `client` is a Dask client to run on instead. `checkpoint` is a folder for finished work, from which the
    same call goes on after an interruption. Neither changes the results.
    """
    options: dict[str, Any] = {"until": until, "every": every, "times": times, "engine": engine, "dt": dt}
    options |= {"method": method, "replicates": replicates, "seed": seed, "parameters": parameters}
    options |= {"initial": initial, "peaks": peaks, "record": record, "start": start}
    if isinstance(model, Mapping):
        return _replay(model, options, workers, client=client, checkpoint=checkpoint)
    plan = plan_runs(model, **options)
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
    runs = simulate(
        Model(**first["model"]), **{key: first[key] for key in _REPLAYED}, workers=workers, **where
    )
    for leg in provenance.get("legs", ()):
        runs = runs.resume(times=leg["times"], parameters=leg["parameters"] or None, workers=workers)
    return runs
