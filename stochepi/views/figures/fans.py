"""Figures of a quantity against time: the quantile fan, and the epidemic curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from stochepi import arguments
from stochepi.errors import StochepiError, listing
from stochepi.language.model import Model
from stochepi.results import extinctions
from stochepi.results.event_infections import mention_event_infections
from stochepi.results.plan import Plan
from stochepi.results.runs import Runs, contents_of
from stochepi.results.summaries.summary import Summary
from stochepi.studies.individuals import engine_label
from stochepi.studies.sizes import population
from stochepi.views.figures import canvas, series
from stochepi.views.text.runs import plan_text
from stochepi.wording import counted, readable

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
ODE_STYLE: dict[str, Any] = {"color": canvas.INK, "linestyle": "--", "linewidth": 1.4, "zorder": 4}
_MOST_CHANGES = 4
_OUTER, _INNER = 0.16, 0.28  # opacities
PATH_STYLE: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.6}


def fan(
    runs: Runs,
    *,
    names: Sequence[str] | None = None,
    threshold: float | None = None,
    paths: int = 5,
    ode: bool = True,
    log: bool = False,
    shares: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The median and the middle 50% and 90% of the runs, with the ODE and the first few paths.
    With a `threshold`, only the runs that had as many new infections."""
    plan, model = contents_of(runs)[0], runs.model
    names = series.chosen_names(model, runs.names, names)
    paths = arguments.whole(paths, "paths", least=0) if runs.replicates > 1 else 0
    scale = population(model) if shares else 1
    kept, subject = _taken_off(runs, threshold)
    values = [series.summed(runs, name)[kept] / scale for name in names]
    solved = series.ode_beside(plan) if ode else None
    ax = canvas.axes_for(ax)
    x = canvas.time_axis(ax, runs.times, plan)
    for position, (name, each) in enumerate(zip(names, values, strict=True)):
        label = series.label_of(model, name) + ", median" * (runs.replicates > 1)
        draw_bands(ax, x, quantiles_of(each), position, label)
        if paths:
            ax.plot(x, each[:paths].T, color=canvas.colour(position), **PATH_STYLE)
    if solved:
        draw_ode(ax, solved, [series.summed(solved, name)[0] / scale for name in names])
    add_key(ax, len(names), bands=runs.replicates > 1, paths=min(paths, runs.replicates), ode=solved)
    value_axis(ax, series.unit_of(model, names, shares), log=log, shares=shares)
    entitle(ax, runs, subject)
    canvas.legend(ax)
    return ax


def _taken_off(runs: Runs, threshold: float | None) -> tuple[np.ndarray | slice, str]:
    if threshold is None:
        return slice(None), ""
    extinctions.require_infected(runs.model)
    mention_event_infections(runs.model)
    major = contents_of(runs)[1].infections >= arguments.positive(threshold, "threshold")
    if not major.any():
        raise StochepiError(f"no run had {threshold:g} new infections; lower the threshold, or leave it out")
    return major, f"{counted(int(major.sum()), 'run')} with {readable(threshold)} or more infections"


def epidemic_curve(
    runs: Runs,
    *,
    names: Sequence[str] | None = None,
    ode: bool = True,
    log: bool = False,
    shares: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """New infections, or the named transitions together, in each output interval."""
    plan, model = contents_of(runs)[0], runs.model
    weights = _infecting(plan) if names is None else dict.fromkeys(arguments.names(names, "names"), 1.0)
    if not weights or len(runs.times) < 2:
        raise StochepiError(
            "an epidemic curve needs two output times, and a transition that infects; give names or every"
        )
    if names is None:
        mention_event_infections(model)
    widths = np.diff(runs.times)
    even = np.allclose(widths, widths[0])
    scale = (population(model) if shares else 1) * (1 if even else widths)
    counts = _incidence(runs, weights) / scale
    solved = series.ode_beside(plan, smooth=False) if ode else None
    ax = canvas.axes_for(ax)
    edges = canvas.time_axis(ax, runs.times, plan)
    middles, blue = (edges[:-1] + edges[1:]) / 2, canvas.colour(0)
    low, _, median, _, high = quantiles_of(counts)
    label = "median" if runs.replicates > 1 else plan.engine
    ax.stairs(median, edges, fill=True, color=blue, alpha=0.6, linewidth=0, label=label)
    if runs.replicates > 1:
        band: dict[str, Any] = {"fill": True, "color": blue, "alpha": _OUTER, "linewidth": 0}
        ax.stairs(high, edges, baseline=low, label="middle 90% of runs", **band)
        ax.plot(middles, counts.mean(axis=0), color=canvas.colour(1), label="mean")
    if solved:
        label = engine_label(model, "ode")
        ax.plot(middles, _incidence(solved, weights)[0] / scale, label=label, **ODE_STYLE)
    what = "New infections" if names is None else " + ".join(weights)
    per = _interval_text(widths[0] if even else 1, model.time_unit or ("day" if plan.start else None))
    value_axis(
        ax, f"{what} per {per}" + "\n(share of the initial population)" * shares, log=log, shares=shares
    )
    entitle(ax, runs, "epidemic curve")
    canvas.legend(ax)
    return ax


def _interval_text(width: float, unit: str | None) -> str:
    if unit:
        return unit if width == 1 else f"{width:g} {unit}s"
    return "unit of time" if width == 1 else f"{width:g} units of time"


def _infecting(plan: Plan) -> dict[str, Any]:
    """The new infections that one firing of each transition brings, in each of its groups."""
    program = plan.program
    blocks = {name: block for name, block in program.layout.state.items() if block.kind == "transition"}
    gains = {name: program.channels.gains[block.rows - program.cells] for name, block in blocks.items()}
    return {name: gain for name, gain in gains.items() if gain.any()}


def _incidence(runs: Runs, weights: dict[str, Any]) -> np.ndarray:
    shape = (runs.replicates, len(runs.times) - 1, -1)
    parts = [(runs.incidence(name).reshape(shape) * weight).sum(axis=2) for name, weight in weights.items()]
    return np.sum(parts, axis=0)


def quantiles_of(values: np.ndarray, levels: Sequence[float] = LEVELS) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a definition may be infinite
        return np.quantile(values, levels, axis=0)


def draw_bands(ax: Axes, x: np.ndarray, quantiles: np.ndarray, position: int, label: str) -> None:
    """`quantiles` has a row for each of LEVELS."""
    for outer, opacity in enumerate((_OUTER, _INNER)):
        low, high = quantiles[outer], quantiles[-1 - outer]
        ax.fill_between(x, low, high, color=canvas.colour(position), alpha=opacity, linewidth=0)
    style: dict[str, Any] = canvas.line_style(position) | {"marker": "o" if len(x) == 1 else ""}
    ax.plot(x, quantiles[2], linewidth=2, label=canvas.literal(label), zorder=3, **style)


def ode_style(colour: str, curves: int) -> dict[str, Any]:
    """A lone ODE is black; one of several takes the colour of its name."""
    return {**ODE_STYLE, "color": colour} if curves > 1 else ODE_STYLE


def draw_ode(ax: Axes, solved: Runs, curves: Sequence[np.ndarray]) -> None:
    x = canvas.time_axis(ax, solved.times, contents_of(solved)[0])
    for position, curve in enumerate(curves):
        ax.plot(x, curve, **ode_style(canvas.colour(position), len(curves)))


def add_key(
    ax: Axes, names: int, *, bands: bool, paths: int, ode: Runs | None, outer: int = 90, noun: str = "run"
) -> None:
    """Legend entries for the parts of a fan: in its colour, or in grey if there are several fans."""
    shade = canvas.colour(0) if names == 1 else canvas.GREY
    if bands:
        for share, opacity in ((50, _OUTER + _INNER), (outer, _OUTER)):
            ax.fill_between(
                [], [], color=shade, alpha=opacity, linewidth=0, label=f"middle {share}% of {noun}s"
            )
    if paths:
        ax.plot([], [], color=shade, label=f"a single {noun}", **PATH_STYLE)
    if ode:
        ax.plot([], [], label=engine_label(ode.model, "ode"), **ode_style(shade, names))


def value_axis(ax: Axes, label: str, *, log: bool, shares: bool) -> None:
    """Call once everything is drawn."""
    ax.set_ylabel(canvas.literal(label))
    ax.margins(x=0)
    lowest, highest = ax.dataLim.intervaly
    if log and highest > 0:
        ax.set_yscale("log")
        # An ODE decays for ever, and its tail would squeeze everything else to the top.
        floor = max(ax.dataLim.minposy, 0.5 if highest > 10 and not shares else highest * 1e-6)
        ax.set_ylim(floor * 0.8, highest * 1.5)
        return
    if lowest >= 0:
        ax.set_ylim(bottom=0)
    if shares:
        canvas.percent_ticks(ax.yaxis)
    else:
        canvas.plain_ticks(ax.yaxis)


def entitle(target: Any, runs: Runs | Summary, subject: str = "", *remarks: str) -> None:
    """The model's name and what is shown, over its parameters and how it was run."""
    plan = runs._plan
    history = runs._notes if isinstance(runs, Runs) else {}
    first, how = history.get("first_leg", {}), plan_text(plan)
    if "fitted" in first:
        subject = ", ".join(filter(None, [_fitted_text(plan, first), subject]))
        values = f"each run has its own draw of the fitted {listing(first['fitted'])}"
    else:
        values = canvas.parameter_text((Model(**first["model"]) if first else plan.model).parameters)
    changes = _changes_text(first["until"], history.get("legs", ())) if first else ""
    title = ": ".join(filter(None, [plan.model.name, subject])) or "Runs"
    canvas.entitle(target, title, values, changes, how, *remarks)


def _fitted_text(plan: Plan, first: Mapping[str, Any]) -> str:
    if "times" in first:  # after ABC, where there is no last row of data to part the past from the future
        return "fitted outbreaks"
    spans = {"paths given the data": plan.times[0] < first["until"], "forecast": plan.until > first["until"]}
    return " and ".join(name for name, is_shown in spans.items() if is_shown)


def _changes_text(time: float, legs: Sequence[Mapping[str, Any]]) -> str:
    """What was changed each time that the runs were resumed, the first time being `time`."""
    changes = []
    for leg in legs:
        if given := leg["parameters"]:
            changes.append(f"from t = {time:g}: {canvas.parameter_text(given) or 'new ' + ', '.join(given)}")
        time = leg["times"][-1]
    rest = len(changes) - _MOST_CHANGES
    return "; ".join(changes[:_MOST_CHANGES]) + (f"; and {counted(rest, 'more change')}" if rest > 0 else "")
