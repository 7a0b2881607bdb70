"""What the figures of scenarios, sweeps, sensitivity and control share."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stochepi import arguments
from stochepi.errors import StochepiError, suggestion
from stochepi.studies.study import Study
from stochepi.views.figures import canvas
from stochepi.views.text.studies import given_remark, how_text, r0_remark

_MOST_PANELS = 12
_PANEL_SIZE = (4.2, 3.1)


def chosen_outcomes(study: Study, outcomes: Sequence[str] | None) -> list[str]:
    measured = list(study.table["outcome"].unique())
    chosen = measured[:_MOST_PANELS] if outcomes is None else list(arguments.names(outcomes, "outcomes"))
    for name in chosen:
        if name not in measured:
            raise StochepiError(f"the study did not measure {name!r}; {suggestion(name, measured)}")
    if not chosen:
        raise StochepiError("outcomes is empty; name at least one, or leave it out")
    return chosen


def curve_names(curves: pd.DataFrame | None, most: int = _MOST_PANELS) -> list[str]:
    return [] if curves is None else list(curves["name"].unique())[:most]


def panels(study: Study, ax: Any, count: int, *, height: float = 0.0) -> np.ndarray:
    """Axes for `count` panels. A figure of their own gets the model's name and how the study ran."""
    size = (6.5, max(4.4, height)) if count == 1 else (_PANEL_SIZE[0], max(_PANEL_SIZE[1], height))
    axes = canvas.panels_for(ax, count, size=size)
    if ax is None:
        canvas.entitle(
            axes[0].figure,
            study._plan.model.name or "Model",
            how_text(study),
            given_remark(study),
            r0_remark(study),
        )
    return axes


def label(text: str, width: int = 40) -> str:
    return canvas.literal(textwrap.fill(text, width, max_lines=2))


def draw_curve(ax: Axes, study: Study, curve: pd.DataFrame, **style: Any) -> None:
    """A mean against time, in the band of its interval."""
    times = canvas.time_axis(ax, curve["time"], study._plan)
    (line,) = ax.plot(times, curve["mean"], linewidth=1.5, **style)
    ax.fill_between(times, curve["low"], curve["high"], color=line.get_color(), alpha=0.2, linewidth=0)


def finish_curves(ax: Axes, study: Study, name: str, *, log: bool = False) -> None:
    ax.set_ylabel(label(f"Mean of {name}" if study._plan.draws else name))
    if log:
        ax.set_yscale("log")
    else:
        canvas.plain_ticks(ax.yaxis)
    ax.margins(x=0)
