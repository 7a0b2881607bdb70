"""Some runs in a few lines, without pandas or matplotlib, which take longer to import than most runs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi.kernels.watches import END, PEAK, PEAK_TIME
from stochepi.language.declarations import Groups
from stochepi.program.program import INFECTED, INFECTED_BY_GROUP
from stochepi.results.arrays import Results
from stochepi.results.event_infections import mention_event_infections
from stochepi.results.plan import Plan
from stochepi.results.runs import Runs, contents_of
from stochepi.studies.individuals import left_out
from stochepi.wording import aligned, counted

if TYPE_CHECKING:
    from stochepi.results.summaries.summary import Summary

_LEVELS = {"q05": 0.05, "median": 0.5, "q95": 0.95}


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


def plan_text(plan: Plan, *, each: bool = False) -> str:
    is_averaged = plan.engine != "agents" and bool(left_out(plan.model))
    return "well-mixed " * is_averaged + settings_text(settings_of(plan), each=each)


def settings_text(settings: Mapping[str, Any], *, each: bool = False) -> str:
    """As in `binomial (dt = 0.1), 1,000 replicates to t = 30, seed 1`. Studies add the word `each`."""
    how = [settings["method"], settings["dt"] and f"dt = {settings['dt']:g}"]
    engine = settings["engine"] + (f" ({', '.join(filter(None, how))})" if any(how) else "")
    if settings["seed"] is None:
        return f"{engine}, to t = {settings['until']:g}"
    size = counted(settings["replicates"], "replicate") + " each" * each
    return f"{engine}, {size} to t = {settings['until']:g}, seed {settings['seed']}"


def digest_of(runs: Runs) -> dict[str, Any]:
    """How the runs were made, and the mean and quantiles of each outcome."""
    plan, results = contents_of(runs)
    mention_event_infections(plan.model)
    outcomes = {name: _spread(values) for name, values in _outcomes(results, plan.model.groups).items()}
    return _digest(runs, outcomes)


def digest_of_summary(summary: Summary) -> dict[str, Any]:
    """As `digest_of`, but with no means, and with quantiles that are as close as the summary keeps them."""
    frame = summary.outcome_quantiles(list(_LEVELS.values()))
    outcomes = {name: dict(zip(_LEVELS, column, strict=True)) for name, column in frame.items()}
    return _digest(summary, outcomes)


def _digest(runs: Runs | Summary, outcomes: Mapping[Any, Any]) -> dict[str, Any]:
    digest = settings_of(runs._plan) | {"outcomes": outcomes}
    if runs.engine != "ode" and runs.model.infected:
        digest["extinction"] = runs.extinction()
    return digest


def digest_text(digest: Mapping[str, Any]) -> str:
    outcomes = digest["outcomes"]
    if digest["replicates"] == 1:
        rows = [[name, spread["median"]] for name, spread in outcomes.items()]
    else:
        columns = list(next(iter(outcomes.values())))
        rows = [["", *columns], *([name, *map(spread.get, columns)] for name, spread in outcomes.items())]
    notes = []
    if "duration" in outcomes and np.isnan(list(outcomes["duration"].values())).any():
        notes.append("A dash stands for a duration that the end of the run cuts off.")
    if "extinction" in digest and digest["replicates"] > 1:
        notes.append(
            f"Nobody is infected at t = {digest['until']:g} with probability {digest['extinction']}."
        )
    heading = f"{digest['model']}\nengine {settings_text(digest)}".strip()
    return "\n\n".join(filter(None, [heading, aligned(rows), "\n".join(notes)]))


def _outcomes(results: Results, groups: Groups) -> dict[str, np.ndarray]:
    """As `Runs.outcomes`, but with infinity for a duration that was cut off."""
    found = {}
    if (infected := results.extremes.get(INFECTED)) is not None:
        found = {"peak": infected[:, PEAK], "peak_time": infected[:, PEAK_TIME]}
        found |= {"duration": infected[:, END], "infections": results.infections}
    for name, extremes in results.extremes.items():
        if name not in (INFECTED, INFECTED_BY_GROUP):
            cells = extremes.reshape(*extremes.shape[:2], -1)
            for cell, label in enumerate(_cell_names(name, results, groups, cells.shape[2])):
                found[f"peak_{label}"] = cells[:, PEAK, cell]
                found[f"peak_time_{label}"] = cells[:, PEAK_TIME, cell]
    for name, values in results.final.items():
        if results.axes[name].kind in ("compartment", "transition", "total"):
            found[f"final_{name}"] = values.reshape(len(values), -1).sum(axis=1)
    return found


def _cell_names(name: str, results: Results, groups: Groups, count: int) -> list[str]:
    if count == 1:
        return [name]
    from stochepi.results.frames import cell_names

    return cell_names(name, results.axes[name], groups, count)


def _spread(values: np.ndarray) -> dict[str, float]:
    # Quantiles that are values of the sample stay right when the longest durations are cut off.
    numbers = [values.mean(), *np.quantile(values, list(_LEVELS.values()), method="inverted_cdf")]
    return {
        name: float(number) if np.isfinite(number) else np.nan
        for name, number in zip(["mean", *_LEVELS], numbers, strict=True)
    }
