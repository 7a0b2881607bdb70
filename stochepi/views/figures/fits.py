"""The figure of a fit: each series of the data against its predictions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.views.figures import canvas
from stochepi.wording import readable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from stochepi.inference.fit_result import Fit
    from stochepi.results.plan import Plan

_MOST_PANELS, _MOST_ESTIMATES = 36, 8


def plot_fit(fit: Fit, plan: Plan, *, log: bool, ax: Any) -> Any:
    series = fit.predictions.groupby("series", sort=False)
    if len(series) > _MOST_PANELS:
        raise StochepiError(f"a figure holds up to {_MOST_PANELS} series; draw some of `predictions` instead")
    panels = canvas.panels_for(ax, len(series), size=(4.6, 3.2) if 1 < len(series) <= 4 else None)
    label = "fitted mean" if fit.engine == "ode" else "mean, given earlier rows"
    for panel, (name, rows) in zip(panels, series, strict=True):
        _draw_series(panel, canvas.time_axis(panel, rows["time"], plan), rows, label, log=log)
        if plan.start is None and (rows["time"] % 1 == 0).all():  # such as years
            panel.locator_params(axis="x", integer=True)
            panel.ticklabel_format(axis="x", useOffset=False)
        panel.set_ylabel(canvas.literal(name))
    canvas.legend(panels[0])
    title = f"{fit.model.name}: fit to the data" if fit.model.name else "Fit to the data"
    how = f"{'maximum likelihood' if fit.algorithm == 'mle' else 'MCMC'} on {fit.engine}"
    how += "" if fit.converged else "; did not converge"
    is_whole_figure = ax is None and len(panels) > 1
    canvas.entitle(panels[0].figure if is_whole_figure else panels[0], title, _estimates_text(fit), how)
    return panels if len(panels) > 1 else panels[0]


def _draw_series(ax: Axes, x: np.ndarray, rows: pd.DataFrame, label: str, *, log: bool) -> None:
    colour = canvas.colour(0)
    band = "95% interval of an observation"
    ax.fill_between(x, rows["low"], rows["high"], color=colour, alpha=0.2, linewidth=0, label=band)
    ax.plot(x, rows["mean"], color=colour, linewidth=2, label=label)
    ax.plot(x, rows["observed"], "o", color=canvas.INK, markersize=4 if len(x) < 100 else 2, label="data")
    if log:
        ax.set_yscale("log")
    canvas.plain_ticks(ax.yaxis)


def _estimates_text(fit: Fit) -> str:
    shown = [
        f"{row.Index} = {readable(row.estimate, 3)} ({readable(row.low, 3)} to {readable(row.high, 3)})"
        for row in fit.estimates.head(_MOST_ESTIMATES).itertuples()
    ]
    rest = len(fit.estimates) - len(shown)
    return ", ".join(text.replace(" ", "\xa0") for text in shown) + (f" and {rest} more" if rest else "")
