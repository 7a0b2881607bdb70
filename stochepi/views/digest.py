"""Some runs in a few lines, without pandas or matplotlib, which take longer to import than most runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochepi.kernels.watching import END, PEAK, PEAK_TIME
from stochepi.montecarlo.planning import Plan
from stochepi.montecarlo.results import Results
from stochepi.montecarlo.runs import Runs, contents_of
from stochepi.program.program import INFECTED, INFECTED_BY_GROUP
from stochepi.wording import aligned, counted

_LEVELS = {"5%": 0.05, "median": 0.5, "95%": 0.95}


def settings_of(plan: Plan) -> dict[str, Any]:
    return {
        "model": plan.model.name,
        "engine": plan.engine,
        "method": plan.method,
        "dt": plan.dt,
        "until": plan.until,
        "replicates": plan.replicates,
        "seed": plan.seed if plan.draws else None,
    }


def settings_text(settings: Mapping[str, Any]) -> str:
    """As in `binomial (dt = 0.1), 1,000 replicates to t = 30, seed 1`."""
    how = [settings["method"], settings["dt"] and f"dt = {settings['dt']:g}"]
    engine = settings["engine"] + (f" ({', '.join(filter(None, how))})" if any(how) else "")
    if settings["seed"] is None:
        return f"{engine}, to t = {settings['until']:g}"
    size = counted(settings["replicates"], "replicate")
    return f"{engine}, {size} to t = {settings['until']:g}, seed {settings['seed']}"


def digest_of(runs: Runs) -> dict[str, Any]:
    """How the runs were made, and the mean and quantiles of each outcome."""
    plan, results = contents_of(runs)
    outcomes = {name: _spread(values) for name, values in _outcomes(results).items()}
    digest = settings_of(plan) | {"outcomes": outcomes}
    if plan.engine != "ode" and plan.model.infected:
        digest["extinction"] = runs.extinction()
    return digest


def digest_text(digest: Mapping[str, Any]) -> str:
    outcomes = digest["outcomes"]
    if digest["replicates"] == 1:
        rows = [[name, spread["mean"]] for name, spread in outcomes.items()]
    else:
        columns = ["mean", *_LEVELS]
        rows = [["", *columns], *([name, *map(spread.get, columns)] for name, spread in outcomes.items())]
    notes = []
    if "duration" in outcomes and np.isnan(outcomes["duration"]["mean"]):
        notes.append("A dash stands for a duration that the end of the run cuts off.")
    if "extinction" in digest and digest["replicates"] > 1:
        notes.append(
            f"Nobody is infected at t = {digest['until']:g} with probability {digest['extinction']}."
        )
    heading = f"{digest['model']}\nengine {settings_text(digest)}".strip()
    return "\n\n".join(filter(None, [heading, aligned(rows), "\n".join(notes)]))


def _outcomes(results: Results) -> dict[str, np.ndarray]:
    """As `Runs.outcomes`, but with infinity for a duration that was cut off, and the highest of any groups."""
    found = {}
    if (infected := results.extremes.get(INFECTED)) is not None:
        found = {"peak": infected[:, PEAK], "peak_time": infected[:, PEAK_TIME]}
        found |= {"duration": infected[:, END], "infections": results.infections}
    for name, extremes in results.extremes.items():
        if name not in (INFECTED, INFECTED_BY_GROUP):
            found[f"peak_{name}"], found[f"peak_time_{name}"] = extremes[:, PEAK], extremes[:, PEAK_TIME]
    for name, values in results.final.items():
        if results.axes[name].kind in ("compartment", "transition", "total"):
            found[f"final_{name}"] = values.reshape(len(values), -1).sum(axis=1)
    return found


def _spread(values: np.ndarray) -> dict[str, float]:
    # Quantiles that are values of the sample stay right when the longest durations are cut off.
    numbers = [values.mean(), *np.quantile(values, list(_LEVELS.values()), method="inverted_cdf")]
    return {
        name: float(number) if np.isfinite(number) else np.nan
        for name, number in zip(["mean", *_LEVELS], numbers, strict=True)
    }
