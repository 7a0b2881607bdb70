"""A posterior sample as an xarray Dataset, in ArviZ's layout."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochepi.errors import import_extra
from stochepi.inference.unknowns import Unknowns
from stochepi.language.declarations import Quantity
from stochepi.results.arrays import Axes
from stochepi.results.frames import cell_index

_SAMPLE = ("chain", "draw")


def draws_dataset(unknowns: Unknowns, values: np.ndarray, attributes: Mapping[str, str]) -> Any:
    """`values` is (chain, draw, unknown). Where only some cells were estimated, each is its own variable."""
    xarray = import_extra("xarray", "xarray")
    coordinates: dict[str, Any] = dict(zip(_SAMPLE, map(np.arange, values.shape[:2]), strict=True))
    variables: dict[str, Any] = {}
    for name, starts in unknowns.inputs(values[0, :1]).items():
        own = sorted((item.cell, k) for k, item in enumerate(unknowns.items) if item.quantity.name == name)
        columns = [k for _, k in own]
        axes = _axes_of(unknowns.items[columns[0]].quantity, starts.size, unknowns)
        if len(columns) < math.prod(shape := [len(labels) for labels in axes.values()]):
            variables |= {unknowns.names[k]: (list(_SAMPLE), values[..., k].copy()) for k in columns}
            continue
        coordinates |= axes
        cells = values[..., columns].reshape(*values.shape[:2], *shape)
        variables[f"{name} value" if name in _SAMPLE else name] = ([*_SAMPLE, *axes], cells)
    return xarray.Dataset(variables, coordinates, dict(attributes))


def _axes_of(quantity: Quantity, size: int, unknowns: Unknowns) -> dict[str, Sequence[Any]]:
    if quantity.is_list:
        return {f"{quantity.name} item": list(range(1, size + 1))}
    if not quantity.dimensions:
        return {}
    cells = cell_index(Axes(quantity.kind, quantity.dimensions), unknowns.model.groups)
    taken = (*_SAMPLE, *unknowns.quantities)
    names = [f"{group} group" if group in taken else str(group) for group in cells.names]
    return dict(zip(names, map(list, cells.levels), strict=True))
