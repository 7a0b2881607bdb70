"""An entry of `[series]`. It becomes a definition: `steps` or `interp` of the time, over its own data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochepi.language.declarations import Quantity
from stochepi.language.entries import read_text, require_keys
from stochepi.language.grammar.syntax import Call, Expression, Knots, Name, Source
from stochepi.language.grammar.vocabulary import MAX_SERIES_VALUES
from stochepi.language.series.tables import TABLE_KEYS, read_table_of_series, times_of
from stochepi.language.values import Target, frozen, is_number, plain_numbers, shown

_SHAPE = 'write { file = "doses.csv", column = "doses" }, or { times = [...], values = [...] }'


def is_series(quantity: Quantity) -> bool:
    root = quantity.value.root if isinstance(quantity.value, Expression) else None
    return isinstance(root, Call) and isinstance(root.arguments[-1], Knots)


def read_series(name: str, entry: Any, target: Target) -> Quantity:
    if is_number(entry):
        entry = {"times": [0], "values": [np.full(target.shape, entry)]}
    entry = {"file": entry} if hasattr(entry, "to_numpy") else entry
    if not isinstance(entry, Mapping) or not ("file" in entry or entry.keys() >= {"times", "values"}):
        raise target.error(f"found {shown(entry)}; {_SHAPE}")
    own = TABLE_KEYS if "file" in entry else ("times", "values")
    require_keys(entry, (*own, "interpolate", "about"), target.place)
    if not isinstance(interpolate := entry.get("interpolate", False), bool):
        raise target.error("interpolate is true or false, without quotes")
    times, values = (
        read_table_of_series(entry, target, interpolate) if "file" in entry else _listed(entry, target)
    )
    if values.size > MAX_SERIES_VALUES:
        raise target.error(f"{values.size:,} values are past the limit of {MAX_SERIES_VALUES:,}; use fewer")
    dimensions = target.dimensions
    indices = tuple(g if dimensions.count(g) == 1 else f"{g}{k}" for k, g in enumerate(dimensions, 1))
    lists = Knots(frozen(times)), Knots(frozen(values), indices, dimensions)
    root = Call("interp" if interpolate else "steps", (Name("t"), *lists))
    about = read_text(entry.get("about", ""), f"{target.place}: about")
    return Quantity(
        "definition", name, Expression(root, Source(name, target.place)), dimensions, indices, about
    )


def _listed(entry: Mapping[str, Any], target: Target) -> tuple[np.ndarray, np.ndarray]:
    if np.ndim(entry["times"]) != 1 or not len(entry["times"]):
        raise target.error("times is a list of numbers or dates, such as [0, 30, 60]")
    times = times_of(entry["times"], target)
    wanted = (
        f"{len(times)} lists, each with a number for each group" if target.shape else f"{len(times)} numbers"
    )
    try:
        values = np.array(entry["values"])
    except ValueError:
        values = np.zeros(0)
    if (
        values.shape != (len(times), *target.shape)
        or values.dtype.kind not in "iuf"
        or not np.isfinite(values).all()
    ):
        raise target.error(f"values must follow the times: give {wanted}")
    if np.any(np.diff(times) <= 0):
        raise target.error("the times must rise, without repeats; sort them")
    return times, values.astype(float)


def written_series(quantity: Quantity) -> dict[str, Any]:
    call = quantity.expressions[0].root
    assert isinstance(call, Call)
    times, values = (plain_numbers(own.numbers).tolist() for own in call.arguments if isinstance(own, Knots))
    notes = {"interpolate": call.function == "interp", "about": quantity.about}
    return {"times": times, "values": values} | {key: note for key, note in notes.items() if note}
