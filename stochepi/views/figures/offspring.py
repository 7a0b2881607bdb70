"""Secondary cases per infection, beside Poisson and the negative binomial (Lloyd-Smith et al. 2005).

Whether a case is counted depends only on what happened before it was infected. Counting the cases or the runs
that are over would favour those who infected few, and over a whole outbreak the mean is always under 1.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import optimize, stats

from stochepi import arguments
from stochepi.errors import StochepiError
from stochepi.results import extinctions
from stochepi.results.runs import Runs, contents_of
from stochepi.studies.sizes import population
from stochepi.views.figures import canvas, fans
from stochepi.views.figures.trees import parents_of
from stochepi.wording import counted, readable

_EARLY_SHARES = (0.001, 0.05)  # of the people: the second only where runs are too few for enough cases
_ENOUGH_CASES = 300
_FOLLOW_UP = 1.5  # times the 99th centile of generation intervals: for exponential ones, all but 0.1%
_MOST_BARS, _LARGEST_K = 40, 1000


def offspring(runs: Runs, *, first: int | None = None, log: bool = False, ax: Axes | None = None) -> Axes:
    """How many each of the `first` cases of every run infected."""
    counts, words = secondary_cases(runs, first)
    mean, k = float(counts.mean()), dispersion(counts)
    top = int(np.clip(np.quantile(counts, 0.995) + 1, 4, _MOST_BARS))  # the last bar holds the tail
    ax, values = canvas.axes_for(ax), np.arange(top + 1)
    shares = np.bincount(counts.clip(max=top), minlength=top + 1) / len(counts)
    ax.bar(values, shares, color=canvas.colour(0), alpha=0.6, label=counted(len(counts), "case"))
    laws = {f"Poisson: R = {readable(mean, 3)}": stats.poisson(mean)}
    if k < math.inf:
        label = f"negative binomial: R = {readable(mean, 3)}, k = {readable(k, 2)}"
        laws[label] = stats.nbinom(k, k / (k + mean))
    else:
        words.append("no k, as they vary no more than Poisson counts")
    for (label, law), colour in zip(laws.items(), (canvas.GREY, canvas.colour(1)), strict=False):
        chances = np.append(law.pmf(values[:-1]), law.sf(top - 1))
        ax.plot(values, chances, "o-", color=colour, linewidth=1.2, markersize=3.5, label=label)
    _label_axes(ax, top, floor=shares[shares > 0].min() / 3 if log else 0)
    fans.entitle(ax, runs, "secondary cases", *words)
    canvas.legend(ax, loc="upper right")
    return ax


def secondary_cases(runs: Runs, first: int | None) -> tuple[np.ndarray, list[str]]:
    """The count of each early case, and words for who is counted."""
    cases = runs.tree()
    if cases.empty:
        raise StochepiError("nobody was infected in these runs; add a first case")
    parents, people = parents_of(cases), _people(runs)
    ranks = cases.groupby("replicate").cumcount().to_numpy()
    if first is None:
        at_start = ranks[cases["time"] == 0].max(initial=0) + 1
        first = int(
            max(at_start, np.clip(_ENOUGH_CASES / runs.replicates, *np.multiply(_EARLY_SHARES, people)))
        )
    is_counted = ranks < (first := arguments.whole(first, "first"))
    words = [f"counted: the first {counted(first, 'case').removeprefix('1 ')} of each run"]
    if (latest := _latest_followed(runs, cases, parents, is_counted)) < cases["time"][is_counted].max():
        is_counted &= cases["time"].to_numpy() <= latest
        words[0] += f", if infected by t = {readable(latest, 3)}, as later ones may still be infectious"
    if not is_counted.any():
        raise StochepiError(
            "the runs end while their first cases may still infect others; give a later until"
        )
    children = (parents >= 0) & is_counted[parents]
    if people and children.any():
        is_new = ~cases.duplicated(["replicate", "person"])
        spent = (is_new.groupby(cases["replicate"]).cumsum() - is_new)[children].mean() / people
        words.append(f"on average they passed it on when {readable(100 * spent, 2)}% of people had caught it")
    if orphans := int(((parents < 0) & (cases["time"] > 0)).sum()):
        words.append(f"no infector is known for {counted(orphans, 'later infection')}")
    return np.bincount(parents[children], minlength=len(cases))[is_counted], words


def dispersion(counts: np.ndarray) -> float:
    """The negative binomial's k, by maximum likelihood; infinite if they vary no more than Poisson counts."""
    mean, (values, times) = counts.mean(), np.unique(counts, return_counts=True)
    if counts.var() <= mean:
        return math.inf

    def misfit(log_k: float) -> float:
        k = math.exp(log_k)
        return -float(times @ stats.nbinom.logpmf(values, k, k / (k + mean)))

    k = math.exp(optimize.minimize_scalar(misfit, bounds=(-15, 10), method="bounded").x)
    return k if k < _LARGEST_K else math.inf


def _people(runs: Runs) -> float:
    try:
        return float(population(runs.model))
    except StochepiError:  # everybody arrives later
        return 0.0


def _latest_followed(runs: Runs, cases: pd.DataFrame, parents: np.ndarray, is_early: np.ndarray) -> float:
    """The last time of infection that leaves a case long enough to infect all whom it will."""
    plan, results = contents_of(runs)
    if extinctions.nobody_infected(plan, results, plan.until, None).all():
        return plan.until
    times, children = cases["time"].to_numpy(), (parents >= 0) & is_early[parents]
    intervals = times[children] - times[parents[children]]
    return plan.until - _FOLLOW_UP * float(np.quantile(intervals, 0.99)) if len(intervals) else -math.inf


def _label_axes(ax: Axes, top: int, floor: float) -> None:
    """A `floor` above 0 is that of a log scale."""
    ticks = [int(tick) for tick in MaxNLocator(integer=True).tick_values(0, top) if 0 <= tick < 0.93 * top]
    ax.set_xticks([*ticks, top], [*map(str, ticks), f"{top}+"])
    ax.set(xlabel="People infected by one case", ylabel="Share of cases")
    if floor:
        ax.set(yscale="log", ylim=(floor, 2))
    else:
        ax.set_ylim(0, 1.2 * ax.dataLim.y1)  # room for the legend
        canvas.percent_ticks(ax.yaxis)
