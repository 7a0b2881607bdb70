"""Results as pandas tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError
from stochepi.kernels.watches import ARRIVAL, END, PEAK, PEAK_TIME
from stochepi.language.declarations import Declarations, Groups
from stochepi.language.time_units import days_in
from stochepi.memory import require_memory
from stochepi.program.program import INFECTED, INFECTED_BY_GROUP
from stochepi.results.arrays import Axes, Results
from stochepi.results.estimate import interval

if TYPE_CHECKING:
    from stochepi.results.plan import Plan

_FINAL_KINDS = ("compartment", "transition", "total")


def cell_index(axes: Axes, groups: Groups) -> pd.MultiIndex:
    """The labels of a grouped name's cells, in the order of its flattened array."""
    levels = [groups[group] for group in axes.dimensions]
    shape = [len(level) for level in levels]
    keys = np.arange(np.prod(shape)) if axes.keys is None else axes.keys
    # A group that stands twice, as in movement, needs two names.
    names = [g if g not in axes.dimensions[:k] else f"{g} {k + 1}" for k, g in enumerate(axes.dimensions)]
    return pd.MultiIndex(levels, list(np.unravel_index(keys, shape)), names=names)


def cell_names(name: str, axes: Axes, groups: Groups, count: int) -> list[str]:
    if not axes.dimensions:
        return [name] if count == 1 else [f"{name}[{k + 1}]" for k in range(count)]
    return [f"{name}[{', '.join(labels)}]" for labels in cell_index(axes, groups)]


def dates_of(plan: Plan) -> pd.DatetimeIndex | None:
    if plan.start is None:
        return None
    days = plan.times * days_in(plan.model.time_unit)
    if days[-1] > 2_000_000:
        raise StochepiError("these times run past the calendar; leave out start, or correct time_unit")
    return pd.DatetimeIndex(np.datetime64(plan.start, "s") + np.rint(days * 86400).astype("timedelta64[s]"))


def _columns(
    name: str, values: np.ndarray, leading: int, axes: Axes, groups: Groups
) -> Iterator[tuple[str, np.ndarray]]:
    flat = values.reshape(int(np.prod(values.shape[:leading])), -1)
    return zip(cell_names(name, axes, groups, flat.shape[1]), flat.T, strict=True)


def _where_and_when(plan: Plan, replicates: int, taken: Mapping[str, Any], cells: int = 1) -> dict[str, Any]:
    steps = np.tile(np.repeat(np.arange(len(plan.times)), cells), replicates)
    columns = {
        "replicate": np.repeat(np.arange(replicates), len(plan.times) * cells),
        "time": plan.times[steps],
    }
    if (dates := dates_of(plan)) is not None:
        columns["calendar date" if "date" in taken else "date"] = dates[steps]
    return columns


def paths_frame(
    plan: Plan, series: Mapping[str, np.ndarray], axes: Mapping[str, Axes], long: bool
) -> pd.DataFrame:
    size = sum(values.nbytes for values in series.values())
    require_memory(size * (12 if long else 3), "this table", "ask for fewer names, or use quantiles")
    groups = plan.model.groups
    if not long:
        columns = _where_and_when(plan, plan.replicates, series)
        for name, values in series.items():
            columns.update(_columns(name, values, 2, axes[name], groups))
        return pd.DataFrame(columns)
    pieces = []
    for name, values in series.items():
        cells = values[0, 0].size
        columns = _where_and_when(plan, plan.replicates, groups, cells) | {"name": name}
        if axes[name].dimensions:
            labels = cell_index(axes[name], groups)[np.tile(np.arange(cells), values.size // cells)]
            columns |= {
                f"{n} group" if n in ("name", "value") else n: labels.get_level_values(n)
                for n in labels.names
            }
        pieces.append(pd.DataFrame(columns | {"value": values.ravel()}))
    frame = pd.concat(pieces, ignore_index=True)
    return frame[[*frame.columns.drop("value"), "value"]]


def checked_levels(levels: Any) -> np.ndarray:
    try:
        shares = np.array(levels, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim != 1 or not shares.size or not ((shares >= 0) & (shares <= 1)).all():
        raise StochepiError("quantiles lie from 0 to 1, as in [0.05, 0.5, 0.95]")
    return shares


def quantiles_frame(
    plan: Plan, quantiles: Mapping[str, np.ndarray], axes: Mapping[str, Axes], levels: Sequence[float]
) -> pd.DataFrame:
    """`quantiles` holds (level, time, *groups) for each name."""
    names, blocks = [], []
    for name, values in quantiles.items():
        flat = values.reshape(len(levels), len(plan.times), -1)
        names += cell_names(name, axes[name], plan.model.groups, flat.shape[2])
        blocks.append(flat.transpose(1, 2, 0).reshape(len(plan.times), -1))
    columns = pd.MultiIndex.from_product([names, levels], names=["name", "quantile"])
    return pd.DataFrame(np.concatenate(blocks, axis=1), _time_index(plan), columns)


def statistic_frame(
    plan: Plan, statistics: Mapping[str, np.ndarray], axes: Mapping[str, Axes]
) -> pd.DataFrame:
    """`statistics` holds (time, *groups) for each name."""
    columns: dict[str, np.ndarray] = {}
    for name, values in statistics.items():
        columns.update(_columns(name, values.reshape(len(plan.times), -1), 1, axes[name], plan.model.groups))
    return pd.DataFrame(columns, _time_index(plan))


def _time_index(plan: Plan) -> pd.Index:
    dates = dates_of(plan)
    return pd.Index(plan.times, name="time") if dates is None else dates.rename("date")


def extinction_frame(plan: Plan, ended: np.ndarray, revivable: np.ndarray) -> pd.DataFrame:
    low, high = interval(ended, plan.replicates, revivable)
    when = {"time": plan.times} | ({} if plan.start is None else {"date": dates_of(plan)})
    return pd.DataFrame(when | {"probability": ended / plan.replicates, "low": low, "high": high})


def _timed(times: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(times), np.nan, times)


def _counted(values: np.ndarray, whole: bool) -> np.ndarray:
    return values.astype(np.int64) if whole else values


def outcome_columns(results: Results, groups: Groups, *, whole: bool = False) -> dict[str, np.ndarray]:
    """A duration that the horizon cuts off is infinite here. If `whole`, counts of people are integers."""
    count, columns = len(results.infections), {}
    if INFECTED in results.extremes:
        extremes = results.extremes[INFECTED]
        columns = {"peak": _counted(extremes[:, PEAK], whole), "peak_time": extremes[:, PEAK_TIME]}
        columns |= {"duration": extremes[:, END], "infections": _counted(results.infections, whole)}
    for name, extremes in results.extremes.items():
        if name not in (INFECTED, INFECTED_BY_GROUP):
            for prefix, what in (("peak", PEAK), ("peak_time", PEAK_TIME)):
                columns.update(_columns(f"{prefix}_{name}", extremes[:, what], 1, results.axes[name], groups))
    for name, values in results.final.items():
        if (kind := results.axes[name].kind) in _FINAL_KINDS:
            cells = _counted(values.reshape(count, -1), whole and kind != "total")
            columns[f"final_{name}"] = cells.sum(axis=1)
    return columns


def _with_timed_duration(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: _timed(values) if name == "duration" else values for name, values in columns.items()}


def outcomes_frame(results: Results, groups: Groups, *, whole: bool = False) -> pd.DataFrame:
    columns = _with_timed_duration(outcome_columns(results, groups, whole=whole))
    return pd.DataFrame(columns, pd.RangeIndex(len(results.infections), name="replicate"))


def outcome_quantiles_frame(quantiles: Mapping[str, np.ndarray], levels: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(_with_timed_duration(quantiles), pd.Index(levels, name="quantile"))


def group_outcomes_frame(results: Results, parts: Declarations, *, whole: bool = False) -> pd.DataFrame:
    if INFECTED_BY_GROUP not in results.extremes:
        raise StochepiError("outcomes by group need infected compartments that all have the same groups")
    extremes, axes = results.extremes[INFECTED_BY_GROUP], results.axes[INFECTED_BY_GROUP]
    columns = {"peak": _counted(extremes[:, PEAK], whole), "peak_time": extremes[:, PEAK_TIME]}
    columns |= {"arrival": _timed(extremes[:, ARRIVAL]), "duration": _timed(extremes[:, END])}
    for name, values in results.final.items():
        own = results.axes[name]
        if own.kind in _FINAL_KINDS and own.dimensions == axes.dimensions and own.keys is None:
            columns[f"final_{name}"] = _counted(values, whole and own.kind != "total")
    levels = [range(len(extremes)), *(parts.groups[group] for group in axes.dimensions)]
    index = pd.MultiIndex.from_product(levels, names=["replicate", *cell_index(axes, parts.groups).names])
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    # Another strain is not watched, and would seem never to have had a case.
    return frame[np.tile(parts.can_be_infected(tuple(map(len, levels[1:]))), len(extremes))]


def drawn_frame(results: Results, groups: Groups) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {}
    for name, values in results.drawn.items():
        columns.update(_columns(name, values, 1, results.axes[name], groups))
    return pd.DataFrame(columns, pd.RangeIndex(len(results.infections), name="replicate"))
