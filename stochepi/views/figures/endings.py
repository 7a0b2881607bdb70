"""Figures of how runs end: their final sizes, and when they die out."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from stochepi import arguments
from stochepi.errors import StochepiError, suggestion
from stochepi.results import extinctions
from stochepi.results.event_infections import mention_event_infections
from stochepi.results.runs import Runs, contents_of
from stochepi.results.summaries.summary import Summary
from stochepi.studies.individuals import engine_label
from stochepi.studies.sizes import population
from stochepi.views.figures import canvas, fans, series
from stochepi.wording import readable

_BINS = 60


def final_size(
    runs: Runs,
    *,
    names: Sequence[str] | None = None,
    threshold: float | None = None,
    ode: bool = True,
    log: bool = False,
    shares: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of each run's new infections, or of the final counts of some names."""
    plan = contents_of(runs)[0]
    scale = population(runs.model) if shares else 1
    samples = _finals(runs, names)
    threshold = None if threshold is None else arguments.positive(threshold, "threshold")
    solved = series.ode_beside(plan, smooth=False) if ode else None
    ax = canvas.axes_for(ax)
    marks = [float(values[0]) for values in _finals(solved, names).values()] if solved else []
    if names is None:
        mention_event_infections(runs.model)
    draw_sizes(ax, samples, marks, engine_label(runs.model, "ode"), threshold=threshold, scale=scale, log=log)
    what = "New infections by" if names is None else "Value at"
    size_axis(ax, f"{what} t = {plan.until:g}", shares=shares)
    fans.entitle(ax, runs, "final size")
    canvas.legend(ax, loc="upper center")
    return ax


def _finals(runs: Runs, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    results = contents_of(runs)[1]
    if names is None:
        extinctions.require_infected(runs.model)
        return {engine_label(runs.model, runs.engine): results.infections}
    kept = [
        name for name in results.final if results.axes[name].kind in ("compartment", "transition", "total")
    ]
    finals = {}
    for name in series.chosen_names(runs.model, kept, names):
        if name in kept:
            finals[name] = results.final[name].reshape(runs.replicates, -1).sum(axis=1)
        elif name in runs or name == series.ALL_INFECTED:
            finals[name] = series.summed(runs, name)[:, -1]
        else:
            raise StochepiError(f"these runs have no {name!r}; {suggestion(name, [*kept, *runs.names])}")
        if not np.isfinite(finals[name]).all():
            raise StochepiError(f"{name!r} is not finite at the end of every run; draw another name")
    return finals


def draw_sizes(
    ax: Axes,
    samples: dict[str, np.ndarray],
    marks: Sequence[float],
    ode_label: str,
    *,
    threshold: float | None,
    scale: float | np.ndarray,
    log: bool,
) -> None:
    """Histograms on common bins, with the ODE's values as `marks`."""
    edges = bin_edges(np.concatenate(list(samples.values())))
    for position, (label, values) in enumerate(samples.items()):
        heights, colour = np.histogram(values, edges)[0] / len(values), canvas.colour(position)
        opacity = 0.8 if len(samples) == 1 else 0.5
        ax.stairs(heights, edges / scale, fill=True, color=colour, alpha=opacity, label=canvas.literal(label))
    for position, mark in enumerate(marks):
        style = fans.ode_style(canvas.colour(position), len(marks))
        text = f"{mark / scale:.1%}" if scale != 1 else readable(mark)
        ax.axvline(float(mark / scale), label=f"{ode_label}: {text}", **style)
    if threshold is not None:
        label = f"threshold: {readable(threshold)}"
        ax.axvline(float(threshold / scale), color=canvas.GREY, linestyle=":", label=label)
    ax.set_ylabel("Share of runs")
    if log:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.25 * ax.dataLim.y1)  # room for the legend
        canvas.percent_ticks(ax.yaxis)


def size_axis(ax: Axes, label: str, *, shares: bool) -> None:
    ax.set_xlabel(label + " (share of the initial population)" * shares)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=not shares, steps=[1, 2, 2.5, 5, 10]))
    if shares:
        canvas.percent_ticks(ax.xaxis)
    else:
        canvas.plain_ticks(ax.xaxis)


def bin_edges(values: np.ndarray) -> np.ndarray:
    """Bins of counts each hold equally many whole numbers, or the histogram would show a false comb."""
    low, high = float(values.min()), float(values.max())
    if np.all(values == np.rint(values)):
        width = math.ceil((high - low + 1) / _BINS)
        return low - 0.5 + width * np.arange(math.ceil((high - low + 1) / width) + 1.0)
    margin = 0.0 if high - low > 1e-9 * abs(high) else 0.01 * abs(high)
    return np.linspace(low - margin, high + margin, _BINS + 1)


def extinction(runs: Runs | Summary, *, ax: Axes | None = None) -> Axes:
    """The probability of having died out for good, against time, with its interval."""
    plan, curve = runs._plan, runs.extinction_times()
    ax = canvas.axes_for(ax)
    x, blue = canvas.time_axis(ax, curve["time"], plan), canvas.colour(0)
    ax.plot(x, curve["probability"], color=blue, linewidth=2, label="share of runs")
    ax.fill_between(x, curve["low"], curve["high"], color=blue, alpha=0.25, linewidth=0, label="95% interval")
    ax.set(ylabel="Probability of having died out", ylim=(0, 1.02))
    ax.margins(x=0)
    fans.entitle(ax, runs, "extinction")
    canvas.legend(ax)
    return ax
