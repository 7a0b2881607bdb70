"""Sweeps: families of curves, outcomes against one name, and contours over two."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from stochepi.errors import StochepiError
from stochepi.studies.outcomes import R0
from stochepi.studies.references import Reference, references
from stochepi.studies.sweeps import Sweep
from stochepi.views.figures import canvas
from stochepi.views.figures.studies import common
from stochepi.wording import readable

_MOST_CURVES, _MOST_IN_LEGEND, _MOST_MARKED = 3, 12, 30


def plot_sweep(found: Sweep, *, outcomes: Sequence[str] | None, log: bool, ax: Any) -> np.ndarray:
    chosen = common.chosen_outcomes(found, outcomes)
    varied = _varied(found)
    if log and any(found.values[name].min() <= 0 for name in varied):
        raise StochepiError("a logarithmic axis needs swept values above 0; leave out log")
    names = common.curve_names(found.curves, _MOST_CURVES) if outcomes is None and not varied[1:] else []
    axes = common.panels(found, ax, len(names) + len(chosen))
    for panel, name in zip(axes, names, strict=False):
        _draw_family(panel, found, name, log=False)
    beside = references(found, chosen)
    for panel, outcome in zip(axes[len(names) :], chosen, strict=True):
        (_draw_contours if varied[1:] else _draw_line)(panel, found, outcome, beside.get(outcome))
        panel.set_xlabel(common.label(varied[0]))
        if log:
            panel.set(xscale="log", yscale="log" if varied[1:] else "linear")
        else:
            panel.locator_params(axis="x", nbins=5)
    return axes


def plot_family(found: Sweep, *, log: bool, ax: Any) -> np.ndarray:
    if not (names := common.curve_names(found.curves)):
        raise StochepiError("this sweep kept no curves; give it record, as in record=['I']")
    axes = common.panels(found, ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        _draw_family(panel, found, name, log=log)
    return axes


def _varied(found: Sweep) -> list[str]:
    return [name for name, values in found.values.items() if np.ptp(values)] or list(found.values)[:1]


def _draw_family(ax: Axes, found: Sweep, name: str, *, log: bool) -> None:
    assert found.curves is not None
    varied, palette = _varied(found), matplotlib.colormaps[canvas.COLOUR_MAP]
    rows, length = found.curves[found.curves["name"] == name], len(found._plan.times)
    count, first = len(rows) // length, found.values[varied[0]]
    scale = Normalize(first.min(), first.max())
    for k in range(count):
        curve = rows.iloc[k * length : (k + 1) * length]
        values = curve[varied].iloc[0]
        shade = 0.9 * k / max(count - 1, 1) if count <= _MOST_IN_LEGEND else scale(values.iloc[0])
        common.draw_curve(ax, found, curve, color=palette(shade), label=", ".join(map(readable, values)))
    common.finish_curves(ax, found, name, log=log)
    if count <= _MOST_IN_LEGEND:
        canvas.legend(ax, title=canvas.literal(", ".join(varied)), title_fontsize=8)
    else:
        ax.figure.colorbar(ScalarMappable(scale, palette), ax=ax, label=common.label(varied[0]))


def _draw_line(ax: Axes, found: Sweep, outcome: str, reference: Reference | None) -> None:
    name = _varied(found)[0]
    rows = found._rows(outcome).sort_values(name)
    marker = "." if len(rows) <= _MOST_MARKED else ""
    ax.plot(
        rows[name], rows["mean"], color=canvas.colour(0), marker=marker, label=_runs_label(found, outcome)
    )
    ax.fill_between(rows[name], rows["low"], rows["high"], color=canvas.colour(0), alpha=0.2, linewidth=0)
    if reference:
        values = reference.axes[list(found.values).index(name)]
        look: dict[str, Any] = {"color": canvas.INK, "linewidth": 1.2, "marker": "_" * (len(values) == 1)}
        ax.plot(values, reference.values.ravel(), linestyle="--", label=reference.label, **look)
        canvas.legend(ax)
    ax.set_ylabel(common.label(outcome))
    canvas.plain_ticks(ax.yaxis)


def _runs_label(found: Sweep, outcome: str) -> str:
    if outcome.strip() == "minor_outbreak":
        return "share of runs"
    return "mean of runs" + " that took off" * (found._took_off is not None)


def _draw_contours(ax: Axes, found: Sweep, outcome: str, reference: Reference | None) -> None:
    grid = found.grid(outcome).sort_index().sort_index(axis=1)
    surface = (grid.index, grid.columns, np.ma.masked_invalid(grid.to_numpy().T))
    heights = surface[2]
    ax.set_ylabel(common.label(str(grid.columns.name)))
    if not heights.count() or heights.min() == heights.max():
        level = (
            f"is {readable(heights.min())} wherever it is known" if heights.count() else "is nowhere known"
        )
        ax.text(0.5, 0.5, common.label(f"{outcome} {level}"), ha="center", transform=ax.transAxes)
        ax.update_datalim([(grid.index[k], grid.columns[k]) for k in (0, -1)])
        ax.autoscale_view()
        return
    filled = ax.contourf(*surface, levels=10, cmap=canvas.COLOUR_MAP)
    bar = ax.figure.colorbar(filled, ax=ax)
    bar.set_label(common.label(outcome))
    if reference:
        _draw_reference_contours(ax, reference, np.asarray(filled.levels), _runs_label(found, outcome))
    canvas.plain_ticks(bar.ax.yaxis)
    if outcome == R0 and heights.min() < 1 < heights.max():
        ax.clabel(ax.contour(*surface, levels=[1], colors="white", linewidths=1), fmt="R0 = %g", fontsize=8)


def _draw_reference_contours(ax: Axes, reference: Reference, levels: np.ndarray, runs: str) -> None:
    """At every other level of the runs' own, so that the two can be told apart where they differ."""
    heights = np.ma.masked_invalid(reference.values.T)
    levels = levels[(levels > heights.min()) & (levels < heights.max())]
    if not len(levels):
        return
    halo: Any = [withStroke(linewidth=2.2, foreground="white")]
    lines = ax.contour(
        *reference.axes, heights, levels=levels[::2], colors=canvas.INK, linestyles="--", linewidths=0.9
    )
    lines.set_path_effects(halo)
    for text in ax.clabel(lines, fmt=readable, fontsize=7):
        text.set_path_effects(halo)
    handles = [
        Patch(color=matplotlib.colormaps[canvas.COLOUR_MAP](0.5)),
        Line2D([], [], color=canvas.INK, linestyle="--", linewidth=0.9),
    ]
    ax.legend(
        handles,
        [runs, reference.label],
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=2,
        fontsize=8,
        frameon=False,
        borderaxespad=0.1,
    )
