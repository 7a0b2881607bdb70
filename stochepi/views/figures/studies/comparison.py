"""The figure of a comparison: mean curves against the ODE, and the final sizes that explain the gap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stochepi.errors import StochepiError
from stochepi.program.program import INFECTED
from stochepi.results.plan import FIXED_STEP_METHODS
from stochepi.results.runs import Runs, contents_of
from stochepi.studies.comparison.compare import Comparison
from stochepi.studies.comparison.gaps import subsets_of
from stochepi.studies.individuals import engine_label, left_out
from stochepi.studies.sizes import population
from stochepi.theory.noise.linear_noise import linear_noise
from stochepi.views import pages
from stochepi.views.figures import canvas, endings, fans, series
from stochepi.views.text.runs import plan_text

_NINETY_PERCENT = 1.6448536269514722  # standard deviations


def plot_comparison(
    comparison: Comparison, *, names: Sequence[str] | None, log: bool, shares: bool, ax: Any
) -> np.ndarray:
    ode = comparison.runs["ode"]
    stochastic = [runs for runs in comparison.runs.values() if runs is not ode]
    model, plan = ode.model, contents_of(stochastic[0])[0]
    names = series.chosen_names(model, ode.names, names)
    scale = population(model) if shares else 1
    with_sizes = bool(model.infected) and not isinstance(ax, Axes)
    count = len(names) + with_sizes
    panels = canvas.panels_for(ax, count, columns=min(count, 2), size=(5.6, 3.9) if count > 1 else None)
    noise, remark = _linear_noise(ode)
    for panel, name in zip(panels, names, strict=False):
        _draw_means(panel, stochastic, name, comparison.threshold, scale)
        _draw_ode(panel, ode, name, scale, noise)
        unit, label = series.unit_of(model, [name], shares), series.label_of(model, name)
        words = label if unit == label else f"{unit}: {label}".replace("infected: infected", "infected")
        fans.value_axis(panel, words, log=log, shares=shares)
        if len(ode.times) == 1:  # a line needs two points
            for line in panel.lines:
                line.set_marker("o")
        canvas.legend(panel)
    if with_sizes:
        sizes = {engine_label(model, runs.engine): contents_of(runs)[1].infections for runs in stochastic}
        marks = contents_of(ode)[1].infections.tolist()
        endings.draw_sizes(
            panels[-1],
            sizes,
            marks,
            engine_label(model, "ode"),
            threshold=comparison.threshold,
            scale=scale,
            log=log,
        )
        endings.size_axis(panels[-1], f"New infections by t = {plan.until:g}", shares=shares)
        canvas.legend(panels[-1], loc="upper center")
    title = ": ".join(filter(None, [model.name, "stochastic against deterministic"]))
    how = "; ".join(filter(None, [*(plan_text(contents_of(runs)[0]) for runs in stochastic), remark]))
    canvas.entitle(
        panels[0].figure if ax is None else panels[0], title, canvas.parameter_text(model.parameters), how
    )
    return panels


def _draw_means(ax: Axes, stochastic: Sequence[Runs], name: str, threshold: float | None, scale: Any) -> None:
    for position, runs in enumerate(stochastic):
        x, colour = canvas.time_axis(ax, runs.times, contents_of(runs)[0]), canvas.colour(position)
        values, major = series.summed(runs, name) / scale, subsets_of(runs, threshold).get("major")
        split = major is not None and not major.all()
        typical, which = (values[major], "runs that took off") if split else (values, "all runs")
        engine = engine_label(runs.model, runs.engine)
        ax.plot(x, typical.mean(axis=0), color=colour, linewidth=2, label=f"{engine}: mean of {which}")
        if position == 0:
            low, *_, high = fans.quantiles_of(typical)
            ax.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0, label="middle 90% of those")
        if split:
            label = f"{engine}: mean of all runs"
            ax.plot(x, values.mean(axis=0), color=colour, linestyle="-.", linewidth=1.4, label=label)


def _draw_ode(ax: Axes, ode: Runs, name: str, scale: Any, noise: pd.DataFrame | None) -> None:
    x = canvas.time_axis(ax, ode.times, contents_of(ode)[0])
    curve = series.summed(ode, name)[0] / scale
    ax.plot(x, curve, label=engine_label(ode.model, "ode"), **fans.ODE_STYLE)
    column = INFECTED if series.is_sum(ode.model, name) else name
    if noise is None or column not in noise:
        return
    reach = _NINETY_PERCENT * noise[column, "sd"].to_numpy() / scale
    edges = np.maximum([curve - reach, curve + reach], 0)
    edges[edges > 2 * ax.dataLim.y1] = np.nan  # it runs off the top, rather than flatten the curves
    lines = ax.plot(x, edges.T, color=canvas.GREY, linestyle=":", linewidth=1.1)
    lines[0].set_label("linear noise approximation, 90%")


def _linear_noise(ode: Runs) -> tuple[pd.DataFrame | None, str]:
    """The approximation if there is one, and a remark for the small print."""
    if contents_of(ode)[0].method in FIXED_STEP_METHODS or left_out(ode.model):
        return None, ""
    try:
        with pages.warnings_kept() as doubts:
            bands = linear_noise(ode.model, times=ode.times)
        return bands, "the linear noise approximation is unreliable for this model" if doubts else ""
    except StochepiError:
        return None, "the linear noise approximation does not apply"
