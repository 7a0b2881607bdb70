"""Results as an xarray Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochepi.errors import import_extra
from stochepi.results.arrays import Axes
from stochepi.results.frames import cell_index, dates_of
from stochepi.results.plan import Plan


def paths_dataset(
    plan: Plan, series: Mapping[str, np.ndarray], axes: Mapping[str, Axes], attributes: Mapping[str, str]
) -> Any:
    xarray = import_extra("xarray", "xarray")
    coordinates: dict[str, Any] = {"replicate": np.arange(plan.replicates), "time": plan.times}
    variables = {}
    for name, values in series.items():
        dimensions, labels = _group_axes(plan, name, axes[name], series)
        coordinates |= labels
        variables[name] = (("replicate", "time", *dimensions), values)
    dataset = xarray.Dataset(variables, coordinates, dict(attributes))
    if (dates := dates_of(plan)) is None:
        return dataset
    date = "calendar date" if "date" in dataset.variables else "date"
    return dataset.assign_coords({date: ("time", dates)}).set_xindex(date)


def _group_axes(
    plan: Plan, name: str, axes: Axes, taken: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """A name's dimensions after the time, and their coordinates."""
    if not axes.dimensions:
        return [], {}
    cells = cell_index(axes, plan.model.groups)
    if axes.keys is not None:
        pair = f"{name} pair"
        return [pair], {f"{name} {g}": (pair, list(cells.get_level_values(g))) for g in cells.names}
    dimensions = [f"{group} group" if group in taken else str(group) for group in cells.names]
    return dimensions, {group: list(level) for group, level in zip(dimensions, cells.levels, strict=True)}
