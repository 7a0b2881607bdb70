"""The fan of a streaming summary. Quantiles do not add, so names and groups are drawn one by one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.language.model import infected_compartments
from stochepi.results.summaries.summary import Summary
from stochepi.studies.sizes import population
from stochepi.views.figures import canvas, fans, groups, series


def fan(
    summary: Summary,
    *,
    names: Sequence[str] | None = None,
    ode: bool = True,
    log: bool = False,
    shares: bool = False,
    ax: Any = None,
) -> Any:
    """Returns axes or, for names with groups, an array of them: one for each group."""
    plan, model = summary._plan, summary.model
    if names is None:
        names = [name for name in infected_compartments(model) if name in summary.names] or None
    names = series.chosen_names(model, summary.names, names)
    frames = [summary.quantiles(fans.LEVELS, names=[name]) for name in names]
    cells = {tuple(c.partition("[")[2][:-1] for c in frame.columns.unique("name")) for frame in frames}
    titles = cells.pop()
    if cells or len(titles) > groups.MOST_PANELS:
        raise StochepiError(
            f"a summary is drawn for names with the same groups, {groups.MOST_PANELS} at most; give other "
            'names, or add a definition such as total = "sum(I)" to the model'
        )
    scale = population(model) if shares else 1
    solved = series.ode_beside(plan) if ode else None
    panels = canvas.panels_for(ax, len(titles), sharex=True)
    for cell, panel in enumerate(panels):
        x = canvas.time_axis(panel, summary.times, plan)
        for position, (name, frame) in enumerate(zip(names, frames, strict=True)):
            quantiles = np.reshape(frame.to_numpy(), (len(x), len(titles), -1))[:, cell].T / scale
            fans.draw_bands(panel, x, quantiles, position, f"{name}, median")
        if solved:
            curves = [solved[name].reshape(len(solved.times), -1)[:, cell] / scale for name in names]
            fans.draw_ode(panel, solved, curves)
        fans.value_axis(panel, series.unit_of(model, names, shares), log=log, shares=shares)
        panel.set_title(canvas.literal(titles[cell]), fontsize=10)
    fans.add_key(panels[0], len(names), bands=True, paths=0, ode=solved)
    if len(panels) > 1:
        groups.finish_grid(panels, summary, "by group", own=ax is None)
        return panels
    fans.entitle(panels[0], summary)
    canvas.legend(panels[0])
    return panels[0]
