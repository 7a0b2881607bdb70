"""The figures of `Runs.plot` and `Summary.plot`, by kind."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.results.runs import Runs
from stochepi.results.summaries.summary import Summary
from stochepi.views.figures import canvas, endings, fans, groups, offspring, summaries, trees
from stochepi.views.figures.series import is_fitted

_KINDS: dict[str, Callable[..., Any]] = {
    "fan": fans.fan,
    "epidemic_curve": fans.epidemic_curve,
    "final_size": endings.final_size,
    "extinction": endings.extinction,
    "groups": groups.small_multiples,
    "heatmap": groups.heatmap,
    "arrival": groups.arrival,
    "tree": trees.tree,
    "offspring": offspring.offspring,
}
_SUMMARY_KINDS: dict[str, Callable[..., Any]] = {"fan": summaries.fan, "extinction": endings.extinction}


def plot_runs(runs: Runs, kind: str = "fan", *, title: str | None = None, **options: Any) -> Any:
    """Draw one kind of figure, on `ax` if that is given, and return the axes."""
    drawer = drawer_of(kind, options)
    if is_fitted(runs) and "ode" in inspect.signature(drawer).parameters:
        options.setdefault("ode", False)  # it knows nothing of the data, which these runs follow
    return canvas.titled(drawer(runs, **options), title, options.get("ax"))


def plot_summary(summary: Summary, kind: str = "fan", *, title: str | None = None, **options: Any) -> Any:
    drawn = drawer_of(kind, options, of_summary=True)(summary, **options)
    return canvas.titled(drawn, title, options.get("ax"))


def drawer_of(kind: Any, options: Iterable[str], *, of_summary: bool = False) -> Callable[..., Any]:
    """The function that draws a kind of figure, if it takes these options."""
    if not isinstance(kind, str) or kind not in _KINDS:
        raise StochepiError(f"unknown kind of figure {kind!r}; {suggestion(kind, _KINDS)}")
    if of_summary and kind not in _SUMMARY_KINDS:
        raise StochepiError(
            f"kind {kind!r} needs the runs themselves; a summary has {listing(_SUMMARY_KINDS)}"
        )
    drawer = (_SUMMARY_KINDS if of_summary else _KINDS)[kind]
    require_options(kind, drawer, options)
    return drawer


def require_options(kind: str, drawer: Callable[..., Any], options: Iterable[str]) -> None:
    _, *known = *inspect.signature(drawer).parameters, "title"
    if unknown := [option for option in options if option not in known]:
        raise StochepiError(f"kind {kind!r} has no option {unknown[0]!r}; it takes {listing(known)}")
