"""One run's transmission tree. Each infection has a line of its own, under its infector's."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from stochepi import arguments
from stochepi.errors import StochepiError
from stochepi.results.runs import Runs, contents_of
from stochepi.views.figures import canvas, fans
from stochepi.wording import counted, readable

_MOST_CASES, _MOST_ROOTS, _MOST_NAMED = 300, 50, 40
_TELLING = (8, 80)  # cases: enough to show a pattern, and few enough to follow


def tree(runs: Runs, *, replicate: int | None = None, ax: Axes | None = None) -> Axes:
    """Who infected whom, against time, with a colour for each network."""
    cases = runs.tree()
    replicate, why = _chosen(np.bincount(cases["replicate"], minlength=runs.replicates), replicate)
    cases, cut = _drawable(cases[cases["replicate"] == replicate])
    parents = parents_of(cases)
    rows = _rows(parents)
    ax = canvas.panels_for(ax, 1, size=(7.5, float(np.clip(2.6 + 0.13 * len(cases), 3.4, 8))))[0]
    x = canvas.time_axis(ax, cases["time"], contents_of(runs)[0])
    _draw(ax, x, rows, parents, cases["network"].array)
    named = cases["person"] if len(cases) <= _MOST_NAMED else []
    ax.set_yticks(rows[: len(named)], [canvas.literal(_shortened(str(each))) for each in named], fontsize=8)
    ax.set(ylabel="Person" if len(named) else "Cases, each under its infector", ylim=(len(cases), -1))
    fans.entitle(ax, runs, "who infected whom", f"replicate {replicate}{why}: {cut}")
    canvas.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def parents_of(cases: pd.DataFrame) -> np.ndarray:
    """For each line, that of its infector's latest infection, since a person can have several; or -1."""
    count, lines = len(cases), np.arange(len(cases))
    codes = pd.factorize(pd.concat([cases["person"], cases["infector"]]))[0]
    keys = np.sort(codes[:count] * count + lines)
    latest = keys[np.searchsorted(keys, codes[count:] * count + lines) - 1] % count
    return np.where(codes[count:] < 0, -1, latest)


def _chosen(sizes: np.ndarray, replicate: int | None) -> tuple[int, str]:
    if replicate is not None:
        if (replicate := arguments.whole(replicate, "replicate", least=0)) >= len(sizes):
            raise StochepiError(f"replicate must be from 0 to {len(sizes) - 1:,}, not {replicate:,}")
        return replicate, ""
    least, most = _TELLING
    if sizes.max() <= most:
        return int(sizes.argmax()), ", the largest" * (len(sizes) > 1)
    if (small := np.where(sizes <= most, sizes, 0)).max() >= least:
        return int(small.argmax()), f", the largest with up to {most} cases"
    larger = np.where(sizes > most, sizes, np.inf)
    return int(larger.argmin()), f", the smallest with over {most} cases" * (len(sizes) > 1)


def _drawable(cases: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The earliest cases of the earliest chains, and words for what is shown."""
    if cases.empty:
        raise StochepiError("nobody was infected in this run; choose another replicate, or add a first case")
    if len(cases) <= _MOST_CASES:
        return cases, counted(len(cases), "case")
    parents = parents_of(cases)
    origins, roots = np.where(parents < 0, np.arange(len(cases)), parents), np.flatnonzero(parents < 0)
    while (parents[origins] >= 0).any():
        origins = origins[origins]
    kept = cases[origins <= roots[:_MOST_ROOTS][-1]]
    words = f"{min(len(kept), _MOST_CASES)} of its {len(cases):,} cases"
    if len(roots) > _MOST_ROOTS:
        words += f", in the first {_MOST_ROOTS} of {len(roots):,} chains"
    if len(kept) > _MOST_CASES:
        words += f", cut off at t = {readable(kept['time'].iloc[_MOST_CASES - 1], 3)}"
    return kept[:_MOST_CASES], words


def _rows(parents: np.ndarray) -> np.ndarray:
    """Depth first, with the latest infectee nearest its infector, so that no lines cross."""
    children: dict[int, list[int]] = {}
    for case, parent in enumerate(parents.tolist()):
        children.setdefault(parent, []).append(case)
    order, waiting = [], children[-1][::-1]
    while waiting:
        order.append(waiting.pop())
        waiting += children.get(order[-1], [])
    return np.argsort(order)


def _draw(ax: Axes, x: np.ndarray, rows: np.ndarray, parents: np.ndarray, networks: pd.Categorical) -> None:
    width, is_root = float(np.clip(100 / len(x), 0.6, 1.5)), parents < 0
    last = x.copy()
    np.maximum.at(last, parents[~is_root], x[~is_root])
    ax.hlines(rows, x, last, color=canvas.GREY, linewidth=0.6 * width, zorder=1)
    ax.plot(x[is_root], rows[is_root], "s", color=canvas.INK, markersize=2 + 2 * width, label="no infector")
    edges = np.stack([np.column_stack([x, rows[parents]]), np.column_stack([x, rows])], axis=1)
    labels = {**dict(enumerate(map(canvas.literal, networks.categories))), -1: "well mixed"}
    for position, (code, label) in enumerate(labels.items()):
        if (own := (networks.codes == code) & ~is_root).any():
            style = canvas.line_style(position)
            ax.add_collection(LineCollection(list(edges[own]), linewidth=width, label=label, **style))
            ax.plot(x[own], rows[own], "o", color=style["color"], markersize=3 * width)


def _shortened(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}"
