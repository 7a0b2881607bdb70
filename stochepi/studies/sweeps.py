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
from stochepi.studies.averages import curves_frame, mention_undecided
from stochepi.studies.factors import Factor, Measured, factors_given, measure_sets, require_room_for
from stochepi.studies.outcomes import R0, usual_outcomes
from stochepi.studies.study import RunOptions, Setting, Study, rows_text, span_text
from stochepi.wording import counted

_REPLICATES, _VALUES = 200, 11
_MOST_SETS_WITH_CURVES = 30
_OWN_COLUMNS = ("outcome", "mean", "low", "high", "undecided", "name", "date")
_MOST_PRINTED_SETS = 30


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Sweep(Study):
    """What `sweep` found. `table` has a row for each outcome and set of values."""

    values: Mapping[str, np.ndarray]  # the swept values, under the names of their columns
    curves: pd.DataFrame | None  # the mean curves of each set, if they were kept

    def grid(self, outcome: str) -> pd.DataFrame:
        """An outcome's means, with a row for each value of the first name and a column for each of the
        second."""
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
        """Each outcome against the swept name, or its contours over two. Unless `outcomes` chooses some, a
        sweep of one name also shows its curves. `log` spaces the swept values logarithmically."""
        from stochepi.views.figures.canvas import titled
        from stochepi.views.figures.studies.sweeps import plot_sweep

        return titled(plot_sweep(self, outcomes=outcomes, log=log, ax=ax), title, ax)

    def plot_curves(self, *, log: bool = False, title: str | None = None, ax: Any = None) -> np.ndarray:
        """The family of mean curves: a panel for each recorded name."""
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
        count = math.prod(map(len, self.values.values()))
        picked = np.unique(np.linspace(0, count - 1, _MOST_PRINTED_SETS).round().astype(int))
        header, columns = list(self.values), [self.table[name].iloc[picked] for name in self.values]
        for name, rows in self.table.groupby("outcome", sort=False):
            part = rows.iloc[picked]
            header += [str(name), "(95% interval)"]
            columns += [part["mean"], list(map(span_text, part["low"], part["high"]))]
        rest = f"These are {len(picked)} of the sets; the table has them all." * (len(picked) < count)
        what = f"sweep of {' and '.join(self.values)}: {counted(count, 'set')}"
        return self._text(what, rows_text(header, list(zip(*columns, strict=True))), rest)


def sweep(
    model: Model | PathLike,
    over: Mapping[str, Any] | Sequence[str],
    *,
    outcomes: Sequence[str] | None = None,
    threshold: float | None = None,
    **options: Unpack[RunOptions],
) -> Sweep:
    """Measure `outcomes` at every combination of the values of one or two parameters or initial counts.

    `over` maps each name (or one group of it, as in "I[elder]") to its values; a name alone stands for 11
    values across its `range`. The `options` are those of `simulate`. Each set has 200 `replicates` by
    default, with random numbers of its own. Mean curves are kept of the names in `record`; without it, of the
    infected, if there are no more than 30 sets.
    """
    setting = Setting.of(model, options, _REPLICATES)
    plan = setting.plan
    given = factors_given(plan.model, over, "over")
    if not 1 <= len(given) <= 2:
        raise StochepiError(f"over takes one or two names, not {len(given)}; for more, use sensitivity")
    values = {_column(factor.name): _values(plan, factor, listed) for factor, listed in given.items()}
    require_room_for(math.prod(map(len, values.values())), plan.replicates, len(given))
    sets = np.column_stack([axis.ravel() for axis in np.meshgrid(*values.values(), indexing="ij")])
    names = usual_outcomes(plan, threshold, finals=False) if outcomes is None else outcomes
    needs_runs = not (isinstance(names, str | list | tuple) and names in (R0, [R0], (R0,)))
    curves = bool(plan.record) or (plan.record is None and needs_runs and len(sets) <= _MOST_SETS_WITH_CURVES)
    measured = measure_sets(setting, list(given), sets, names, threshold, curves=curves)
    labels = pd.DataFrame(sets, columns=list(values))
    return Sweep(
        table=_table(labels, measured),
        values=values,
        curves=_labelled(labels, curves_frame(plan, measured.kept, len(sets))),
        _plan=measured.plan,
        _notes=mention_undecided(measured.undecided, len(sets) * plan.replicates, plan.until),
    )


def _column(name: str) -> str:
    return f"swept {name}" if name in _OWN_COLUMNS else name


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
    pieces = (
        labels.assign(outcome=name, **measured.estimates(k)) for k, name in enumerate(measured.outcomes.names)
    )
    return pd.concat(pieces, ignore_index=True)


def _labelled(labels: pd.DataFrame, curves: pd.DataFrame | None) -> pd.DataFrame | None:
    if curves is None:
        return None
    return pd.concat([labels.iloc[curves.pop("set")].reset_index(drop=True), curves], axis=1)
