"""Control: the policy, the curves that it gives, and the distribution of the objective."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from stochepi.studies.control.optimal_control import Control
from stochepi.views.figures import canvas
from stochepi.views.figures.studies import common

_MOST_SCHEDULES, _MOST_CURVES, _BINS = 6, 3, 40
_LOOKS = {"baseline": ("unchanged", canvas.GREY), "policy": ("policy", canvas.colour(0))}


def plot_control(found: Control, *, ax: Any) -> np.ndarray:
    scheduled = list(found._searched.schedule.items())[:_MOST_SCHEDULES]
    names = common.curve_names(found._compared[0].curves, _MOST_CURVES)
    is_random = len(found._compared) > 1
    if not (count := len(scheduled) + len(names) + is_random):
        return found._compared[0].plot(ax=ax)
    axes = common.panels(found, ax, count)
    for panel, (factor, bounds) in zip(axes, scheduled, strict=False):
        _draw_schedule(panel, found, factor.name, bounds)
    for panel, name in zip(axes[len(scheduled) :], names, strict=False):
        _draw_curves(panel, found, name)
    if is_random:
        _draw_objective(axes[-1], found)
    return axes


def _draw_schedule(ax: Axes, found: Control, name: str, bounds: tuple[float, float]) -> None:
    pieces = found.policy[found.policy["parameter"] == name]
    edges = canvas.time_axis(ax, [*pieces["start"], pieces["end"].iloc[-1]], found._plan)
    for bound in bounds:
        ax.axhline(bound, color=canvas.GREY, linewidth=0.8, linestyle=":")
    ax.stairs(pieces["value"], edges, baseline=None, color=canvas.colour(0), linewidth=2)
    ax.set_ylabel(common.label(name))
    ax.margins(x=0)


def _draw_curves(ax: Axes, found: Control, name: str) -> None:
    for compared in found._compared:
        assert compared.curves is not None
        is_beside = compared is not found._compared[-1]
        for scenario, (words, colour) in _LOOKS.items():
            curve = compared.curves[
                (compared.curves["name"] == name) & (compared.curves["scenario"] == scenario)
            ]
            look = {"label": f"{words}, ODE", "linestyle": "--"} if is_beside else {"label": words}
            common.draw_curve(ax, compared, curve, color=colour, **look)
    is_everybody = name == "infected" or found.model.infected == (name,)
    for outcome, most in found._goal.limits.items():
        if outcome == f"peak_{name}" or (outcome == "peak" and is_everybody):
            ax.axhline(most, color=canvas.colour(1), linewidth=1, label="limit")
    common.finish_curves(ax, found, name)
    canvas.legend(ax)


def _draw_objective(ax: Axes, found: Control) -> None:
    values = found.samples[found._goal.objective].dropna()
    edges = np.histogram_bin_edges(values, _BINS).tolist()
    for scenario, (words, colour) in _LOOKS.items():
        own = values[values.index.get_level_values("scenario") == scenario]
        ax.hist(own, edges, color=colour, alpha=0.6, label=words)
    ax.axvline(found.objective, color=canvas.colour(0), linestyle="--", label="policy, ODE")
    ax.set(xlabel=common.label(found._goal.objective), ylabel="Runs")
    ax.locator_params(axis="x", nbins=4)
    canvas.plain_ticks(ax.xaxis)
    canvas.legend(ax)
