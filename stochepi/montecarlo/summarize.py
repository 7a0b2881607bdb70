"""`summarize`: the runs of `simulate`, of which only a Summary is kept."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stochepi import arguments
from stochepi.files import PathLike
from stochepi.language.model import Model
from stochepi.memory import require_memory
from stochepi.montecarlo.batches.dispatch import Batch, Execution
from stochepi.montecarlo.coarse_steps import warn_if_coarse
from stochepi.montecarlo.empty_species import warn_if_overdrawn
from stochepi.montecarlo.engine_call import bytes_per_replicate
from stochepi.montecarlo.run_options import plan_runs
from stochepi.results.output_times import Moment
from stochepi.results.summaries.sketch import sketch_bytes
from stochepi.results.summaries.summary import Summary, require_countable
from stochepi.results.summaries.tallies import added, combined, tally_of


def summarize(
    model: Model | PathLike,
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
) -> Summary:
    """Make the runs that `simulate` would, and keep only a summary, whose size does not grow with them.

    Args:
        model: A `Model`, a library name or a path.
        until, every, times, start: The output times, as in `simulate`.
        engine, dt, method, replicates, seed: How to run, as in `simulate`.
        parameters, initial: Other parameter values and initial counts, as in `simulate`.
        peaks, record: What to track and keep, as in `simulate`.
        workers, client, checkpoint: Where to run, as in `simulate`.

    Returns:
        A `Summary`, with the quantiles, means and probabilities of the runs, but not their paths.

    Example:
        >>> import stochepi as se
        >>> summary = se.summarize("school", until=14, replicates=1000, seed=1)
        >>> summary.quantiles([0.25, 0.75], names=["I"]).shape  # (time, name and quantile)
        (15, 2)
    """
    options: dict[str, Any] = {"until": until, "every": every, "times": times, "engine": engine, "dt": dt}
    options |= {"method": method, "replicates": replicates, "seed": seed, "parameters": parameters}
    plan = plan_runs(model, **options, initial=initial, peaks=peaks, record=record, start=start)
    require_countable(plan.replicates)
    what, remedy = f"a summary at {len(plan.times):,} times", "give a larger every, or record fewer names"
    require_memory(sketch_bytes(bytes_per_replicate(plan) // 8), what, remedy)
    warn_if_coarse(plan)
    execution = Execution(workers=workers, client=client, checkpoint=checkpoint)
    plan = execution.seeded(plan, seed)
    warn_if_overdrawn(plan)
    reduce = partial(tally_of, replace(plan), 1 if client is not None else arguments.worker_count(workers))
    parts = execution.chunks(Batch(plan), reduce, keeping="summary", combine=combined)
    return Summary(plan, added(part for _, part in parts), (plan.seed,))
