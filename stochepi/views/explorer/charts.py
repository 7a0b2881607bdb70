"""The plots. Each is built once, and a redraw only replaces the contents of its data sources.

Bokeh reads `$$` in its own titles and legends as mathematics, so users' text goes in captions instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import Column, ColumnDataSource, CustomJSTickFormatter, DataRange1d, Div, Span
from bokeh.plotting import figure

from stochepi.language.time_units import time_label
from stochepi.results.runs import Runs, contents_of
from stochepi.studies.sizes import population
from stochepi.views import pages
from stochepi.views.explorer.curves import Curve, Fan, Panel, Switches
from stochepi.views.explorer.trials import Trial
from stochepi.views.figures import canvas, endings
from stochepi.views.pages import Markup, joined, tag

_PINNED = "#8a94a0"
_TICKS = """
const options = {maximumSignificantDigits: 10, style: share ? "percent" : "decimal"}
if (Math.abs(tick) >= 1e6) options.notation = "compact"
else if (tick != 0 && Math.abs(tick) < 1e-6) options.notation = "scientific"
return tick.toLocaleString("en", options)
"""
_STYLE = """
:host { font-size: 14px; line-height: 1.45; color: #1c2530; }
.bk-clearfix { display: block !important; width: 100%; }
h1 { margin: 0 0 2px; font-size: 23px; overflow-wrap: anywhere; }
h2 { margin: 12px 0 0; font-size: 12px; letter-spacing: 0.06em; text-transform: uppercase; color: #5b6673; }
.key { display: inline-block; margin-left: 14px; font-size: 12px; color: #44505e; }
.key i { display: inline-block; width: 10px; height: 10px; margin-right: 5px; border-radius: 2px; }
.card { min-height: 82px; }
"""


def text_box(markup: Markup | None = None, **options: Any) -> Div:
    sheet = f":host {{ font-family: {pages.FONT}; }}{_STYLE}{pages.STYLE}"
    options = {"sizing_mode": "stretch_width", "margin": (2, 5)} | options
    return Div(text=markup or "", disable_math=True, stylesheets=[sheet], **options)


def _key(colour: str, words: str) -> Markup:
    return tag("span", tag("i", style=f"background: {colour}"), words, class_="key")


def _ticks(share: bool) -> CustomJSTickFormatter:
    return CustomJSTickFormatter(args={"share": share}, code=_TICKS)


def _plot(*, log: bool, height: int) -> Any:
    plot = figure(
        height=height,
        sizing_mode="stretch_width",
        x_range=DataRange1d(range_padding=0),
        y_range=DataRange1d(range_padding=0.06),
        y_axis_type="log" if log else "linear",
        tools="box_zoom,reset,save",
        toolbar_location="right",
        outline_line_color=None,
        min_border_left=70,
    )
    plot.toolbar.update(logo=None, autohide=True)
    for axis in plot.axis:
        axis.update(axis_label_text_font_style="normal", axis_label_text_color="#44505e")
        axis.update(axis_line_color=_PINNED, major_tick_line_color=_PINNED, minor_tick_line_color=None)
    plot.xgrid.visible, plot.ygrid.grid_line_color = False, "#edf0f4"
    return plot


def _columns(names: str, rows: Sequence[tuple[Any, ...]] = ()) -> dict[str, list[Any]]:
    return {name: [row[k] for row in rows] for k, name in enumerate(names.split())}


class FanChart:
    _BANDS, _LINES = "xs ys colour alpha", "xs ys colour alpha width dash"

    def __init__(self, *, log: bool, shares: bool, wide: bool, unit: str | None) -> None:
        self._log, self._caption = log, text_box()
        self._bands = ColumnDataSource(_columns(self._BANDS))
        self._lines = ColumnDataSource(_columns(self._LINES), tags=["lines"])
        plot = self._plot = _plot(log=log, height=350 if wide else 260)
        plot.patches("xs", "ys", fill_color="colour", fill_alpha="alpha", line_color=None, source=self._bands)
        style = {"line_color": "colour", "line_alpha": "alpha", "line_width": "width"}
        plot.multi_line("xs", "ys", line_dash={"field": "dash"}, source=self._lines, **style)
        plot.xaxis.axis_label, plot.yaxis.formatter = time_label(unit), _ticks(shares)
        self.view = Column(self._caption, plot, sizing_mode="stretch_width")
        self.view.styles = {"grid-column": "1 / -1"} if wide else {}

    def draw(self, panel: Panel) -> None:
        is_alone = len(panel.curves) == 1
        bands = [band for curve in panel.curves for band in _bands(curve, is_alone)]
        lines = [line for curve in panel.curves for line in _lines(curve, is_alone)]
        keys = (
            [] if is_alone else [_key(canvas.colour(curve.position), curve.title) for curve in panel.curves]
        )
        self._caption.text = joined([tag("b", panel.title), *keys])
        self._plot.yaxis.axis_label = panel.unit
        floor = _floor([row[1] for row in bands + lines], panel.is_share) if self._log else -np.inf
        # On a log scale a band rests on the floor, and a line breaks off there.
        bands = [(xs, np.maximum(ys, floor), *style) for xs, ys, *style in bands]
        lines = [(xs, np.where(ys >= floor, ys, np.nan), *style) for xs, ys, *style in lines]
        self._bands.data, self._lines.data = _columns(self._BANDS, bands), _columns(self._LINES, lines)


def _floor(values: list[np.ndarray], is_share: bool) -> float:
    """An ODE decays for ever, and its tail would squeeze everything else to the top."""
    every = np.concatenate(values)
    positive = every[np.isfinite(every) & (every > 0)]
    if not positive.size:
        return 1.0
    return max(0.8 * positive.min(), 0.5 if positive.max() > 10 and not is_share else positive.max() * 1e-6)


def _bands(curve: Curve, is_alone: bool) -> list[tuple[Any, ...]]:
    shown = [(curve.pinned, 0, _PINNED, 0.18)] if curve.pinned else []
    shown += [
        (curve.current, k, canvas.colour(curve.position), alpha)
        for k, alpha in enumerate((0.15, 0.25) if is_alone else (0.07, 0.1))
    ]
    return [(*_outline(fan, k), *style) for fan, k, *style in shown]


def _outline(fan: Fan, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Along the k-th quantile from the bottom, and back along the k-th from the top."""
    return np.append(fan.times, fan.times[::-1]), np.append(fan.quantiles[k], fan.quantiles[-1 - k, ::-1])


def _lines(curve: Curve, is_alone: bool) -> list[tuple[Any, ...]]:
    fan, colour = curve.current, canvas.colour(curve.position)
    lines = [(fan.times, path, colour, 0.5, 0.8, "solid") for path in fan.paths[: None if is_alone else 2]]
    if curve.pinned:
        lines.append(
            (curve.pinned.times, curve.pinned.quantiles[2], "#5b6673" if is_alone else colour, 1, 2, "dotted")
        )
    lines.append((fan.times, fan.quantiles[2], colour, 1, 2.5, "solid"))
    if fan.ode is not None:
        lines.append((fan.times, fan.ode, canvas.INK if is_alone else colour, 1, 1.5, "dashed"))
    return lines


class SizeChart:
    """The histogram of final sizes."""

    _BARS = "left right bottom top colour alpha"

    def __init__(self, *, log: bool, shares: bool) -> None:
        self._caption, self._bars = text_box(), ColumnDataSource(_columns(self._BARS), name="sizes")
        self._ode = Span(dimension="height", line_dash="dashed", line_width=1.5)
        plot = self._plot = _plot(log=log, height=260)
        plot.quad(
            "left", "right", "top", "bottom", color="colour", alpha="alpha", line_width=0, source=self._bars
        )
        plot.add_layout(self._ode)
        plot.x_range.range_padding, plot.yaxis.axis_label = 0.04, "Share of runs"
        plot.xaxis.formatter, plot.yaxis.formatter = _ticks(shares), _ticks(True)
        self.view = Column(self._caption, plot, sizing_mode="stretch_width")

    def draw(self, trial: Trial, pinned: Trial | None, switches: Switches) -> None:
        shown = [(pinned.runs, _PINNED, 0.5)] if pinned else []
        shown.append((trial.runs, canvas.colour(0), 0.75))
        edges = endings.bin_edges(np.concatenate([_sizes(runs) for runs, *_ in shown]))
        bottom = 0.5 / max(runs.replicates for runs, *_ in shown) if switches.log else 0
        bars = []
        for runs, *style in shown:
            heights = np.histogram(_sizes(runs), edges)[0] / runs.replicates
            x = edges / _scale(runs, switches)
            bars += [(x[k], x[k + 1], bottom, heights[k], *style) for k in np.flatnonzero(heights)]
        self._bars.data = _columns(self._BARS, bars)
        self._ode.location = float(_sizes(trial.ode)[0] / _scale(trial.ode, switches)) if trial.ode else None
        self._caption.text = tag("b", "Final size")
        unit = " (share of the initial population)" * switches.shares
        self._plot.xaxis.axis_label = f"New infections by t = {trial.runs.times[-1]:g}{unit}"


def _sizes(runs: Runs) -> np.ndarray:
    return contents_of(runs)[1].infections


def _scale(runs: Runs, switches: Switches) -> float:
    return float(population(runs.model)) if switches.shares else 1.0
