"""Outcomes over a grid of one or two parameters or initial counts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, suggestion
from stochepi.files import PathLike
from stochepi.language.model import Model
from stochepi.results.plan import Plan
from stochepi.studies.averages import curves_frame
from stochepi.studies.factors import Factor, Measured, factors_given, measure_sets, require_room_for
from stochepi.studies.outcomes import R0, usual_outcomes
from stochepi.studies.study import RunOptions, Setup, Study

_REPLICATES, _VALUES = 200, 11
_MOST_SETS_WITH_CURVES = 30
_OWN_COLUMNS = ("outcome", "mean", "low", "high", "undecided", "name", "date")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Sweep(Study):
    """What `sweep` found. Print it for a short table.

    Attributes:
        table: A row for each outcome and set of values: a column for each swept name, then `outcome`, the
            `mean` with its 95% interval (`low`, `high`), and the `undecided` runs. With `given`,
            `took_off` is how many runs did.
        values: The swept values, under the names of their columns.
        curves: The mean curves of each set, or None if they were not kept.
        engine, seed, replicates: How it was made.
    """

    values: Mapping[str, np.ndarray]
    curves: pd.DataFrame | None
    _factors: tuple[Factor, ...]

    def grid(self, outcome: str) -> pd.DataFrame:
        """Lay out an outcome's means by the swept values.

        Args:
            outcome: One of those that were measured.

        Returns:
            A DataFrame with a row for each value of the first name, and a column for each of any second.
        """
        rows = self._rows(outcome)
        first, *second = (pd.Index(values, name=name) for name, values in self.values.items())
        means = rows["mean"].to_numpy().reshape(len(first), -1)
        return pd.DataFrame(means, first, second[0] if second else [outcome])

    def plot(
        self,
        *,
        outcomes: Sequence[str] | None = None,
        log: bool = False,
        title: str | None = None,
        ax: Any = None,
    ) -> np.ndarray:
        """Draw each outcome against the swept name, beside the curves; or its contours over two names.

        Dashed lines show the ODE's outcome, and the branching process's chance of a minor outbreak.

        Args:
            outcomes: Draw only these, and no curves.
            log: Whether the swept values have a logarithmic scale.
            title: Replaces the figure's own title and small print.
            ax: Matplotlib axes to draw on, one for each panel. By default there is a new figure.

        Returns:
            An array of the axes.
        """
        from stochepi.views.figures.canvas import titled
        from stochepi.views.figures.studies.sweeps import plot_sweep

        return titled(plot_sweep(self, outcomes=outcomes, log=log, ax=ax), title, ax)

    def plot_curves(self, *, log: bool = False, title: str | None = None, ax: Any = None) -> np.ndarray:
        """Draw the mean curve of every set, with a panel for each recorded name.

        Args:
            log: Whether the curves have a logarithmic scale.
            title: Replaces the figure's own title and small print.
            ax: Matplotlib axes to draw on, one for each panel. By default there is a new figure.

        Returns:
            An array of the axes.
        """
        from stochepi.views.figures.canvas import titled
        from stochepi.views.figures.studies.sweeps import plot_family

        return titled(plot_family(self, log=log, ax=ax), title, ax)

    def _rows(self, outcome: str) -> pd.DataFrame:
        rows = self.table[self.table["outcome"] == outcome]
        if rows.empty:
            hint = suggestion(outcome, self.table["outcome"].unique())
            raise StochepiError(f"the sweep did not measure {outcome!r}; {hint}")
        return rows

    def __repr__(self) -> str:
        from stochepi.views.text.studies import sweep_text

        return sweep_text(self)


def sweep(
    model: Model | PathLike,
    over: Mapping[str, Any] | Sequence[str],
    *,
    outcomes: Sequence[str] | None = None,
    threshold: float | None = None,
    given: str | None = None,
    **options: Unpack[RunOptions],
) -> Sweep:
    """Measure outcomes at every combination of the values of one or two parameters or initial counts.

    Args:
        model: A Model, a library name or a path.
        over: Maps each name (or one group of it, as in "I[elder]") to its values. A name alone stands for
            11 values across its `range`.
        outcomes: What to measure, such as "peak", "r0" or "final_D". By default the peak and the new
            infections; or the final counts, if the model marks nobody as infected.
        threshold: The new infections that make an outbreak major, for the outcome "minor_outbreak".
        given: "major" keeps to the runs that took off, by reaching `threshold`.
        **options: Those of `simulate`. Each set has 200 `replicates` by default, with random numbers of its
            own. Mean curves are kept of the names in `record`; without it, of the infected, if there are no
            more than 30 sets.

    Returns:
        A `Sweep`, whose `table` has each set's means.

    Example:
        >>> import stochepi as se
        >>> found = se.sweep("school", {"beta": [0.001, 0.002]}, outcomes=["peak"], engine="ode")
        >>> found.grid("peak")["peak"].round().to_dict()
        {0.001: 52.0, 0.002: 234.0}
    """
    setup = Setup.of(model, options, _REPLICATES)
    plan = setup.plan
    factors = factors_given(plan.model, over, "over")
    if not 1 <= len(factors) <= 2:
        raise StochepiError(f"over takes one or two names, not {len(factors)}; for more, use sensitivity")
    values = {
        _column(factor.name, given): _values(plan, factor, listed) for factor, listed in factors.items()
    }
    require_room_for(math.prod(map(len, values.values())), plan.replicates, len(factors))
    sets = np.column_stack([axis.ravel() for axis in np.meshgrid(*values.values(), indexing="ij")])
    names = usual_outcomes(plan, threshold, given, finals=False) if outcomes is None else outcomes
    needs_runs = not (isinstance(names, str | list | tuple) and names in (R0, [R0], (R0,)))
    curves = bool(plan.record) or (plan.record is None and needs_runs and len(sets) <= _MOST_SETS_WITH_CURVES)
    measured = measure_sets(setup, list(factors), sets, names, threshold, given=given, curves=curves)
    labels = pd.DataFrame(sets, columns=list(values))
    return Sweep(
        table=_table(labels, measured),
        values=values,
        curves=_labelled(labels, curves_frame(plan, measured.kept, len(sets))),
        _factors=tuple(factors),
        **measured.remarks(),
    )


def _column(name: str, given: str | None) -> str:
    return f"swept {name}" if name in _OWN_COLUMNS or (given and name == "took_off") else name


def _values(plan: Plan, factor: Factor, listed: Any) -> np.ndarray:
    if listed is None:
        low, high = factor.bounds(None)
        spread = np.linspace(low, high, _VALUES)
        return np.unique(np.rint(spread)) if factor.counts_people(plan.model, low, high) else spread
    try:
        values = np.array(listed, ndmin=1)
    except ValueError:
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise StochepiError(f"{factor.place}: expected a list of finite numbers, such as [0.1, 0.2, 0.4]")
    if factor.quantity.kind == "compartment" and plan.engine != "ode":
        for value in values[np.abs(values - np.rint(values)) > 1e-9][:1]:
            raise StochepiError(
                f"{factor.place}: {value:g} is no whole number of people; round it, or use 'ode'"
            )
    return values.astype(float)


def _table(labels: pd.DataFrame, measured: Measured) -> pd.DataFrame:
    counts = {"took_off": measured.kept["took_off"]} if "took_off" in measured.kept else {}
    pieces = (
        labels.assign(outcome=name, **measured.estimates(k), **counts)
        for k, name in enumerate(measured.outcomes.names)
    )
    return pd.concat(pieces, ignore_index=True)


def _labelled(labels: pd.DataFrame, curves: pd.DataFrame | None) -> pd.DataFrame | None:
    if curves is None:
        return None
    return pd.concat([labels.iloc[curves.pop("set")].reset_index(drop=True), curves], axis=1)
