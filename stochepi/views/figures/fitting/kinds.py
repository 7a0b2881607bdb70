"""The figures of `Fit.plot`, by kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.inference.fit_result import Fit
from stochepi.views.figures import canvas
from stochepi.views.figures.fitting import hidden_paths, parameters
from stochepi.views.figures.fitting.common import calendar_of
from stochepi.views.figures.fitting.outcomes import plot_outcomes
from stochepi.views.figures.fitting.predictions import plot_fit
from stochepi.views.figures.runs import require_options

if TYPE_CHECKING:
    import pandas as pd

    from stochepi.files import PathLike
    from stochepi.results.runs import Runs


def _against_data(
    fit: Fit,
    *,
    forecast: Runs | None = None,
    later: pd.DataFrame | PathLike | None = None,
    log: bool = False,
    ax: Any = None,
) -> Any:
    if fit.algorithm == "abc":
        if forecast is not None or later is not None:
            raise StochepiError("a fit by ABC has no time axis for forecast or later; leave them out")
        return plot_outcomes(fit, log=log, ax=ax)
    return plot_fit(fit, calendar_of(fit)[0], log=log, ax=ax, forecast=forecast, later=later)


_LIKELIHOOD = ("mle", "mcmc")
# Each kind's function, and the algorithms after which it can be drawn.
_KINDS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "fit": (_against_data, (*_LIKELIHOOD, "abc")),
    "paths": (hidden_paths.paths, (*_LIKELIHOOD, "abc")),
    "rt": (hidden_paths.rt, (*_LIKELIHOOD, "abc")),
    "posterior": (parameters.posterior, ("mcmc", "abc")),
    "traces": (parameters.traces, ("mcmc",)),
    "profiles": (parameters.profiles, ("mle",)),
}


def plot_kind(fit: Fit, kind: Any, title: str | None, **options: Any) -> Any:
    return canvas.titled(drawer_of(kind, options, fit.algorithm)(fit, **options), title, options.get("ax"))


def drawer_of(kind: Any, options: Iterable[str], algorithm: str | None) -> Callable[..., Any]:
    """The function that draws a kind of figure, if it takes these options and suits any algorithm given."""
    if not isinstance(kind, str) or kind not in _KINDS:
        raise StochepiError(f"unknown kind of figure {kind!r}; {suggestion(kind, _KINDS)}")
    drawer, algorithms = _KINDS[kind]
    suitable = [name for name, (_, after) in _KINDS.items() if algorithm in after]
    if suitable and kind not in suitable:
        raise StochepiError(
            f"kind {kind!r} needs algorithm {' or '.join(map(repr, algorithms))}; "
            f"after {algorithm!r}, choose from {listing(suitable)}"
        )
    require_options(kind, drawer, options)
    return drawer
