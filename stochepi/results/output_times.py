"""The times at which runs are recorded, from `until` and `every` or from a list; and dates as times."""

import datetime
import math
import re
from typing import Any

import numpy as np

from stochepi.arguments import positive
from stochepi.errors import StochepiError
from stochepi.language.model import Model
from stochepi.language.reading import read_date
from stochepi.language.time_units import days_in
from stochepi.memory import require_memory

Moment = float | datetime.date | str  # a time, or a date where there is a start

_TOLERANCE = 1e-9
_DATE = re.compile(r"\d{4}-\d+-\d+")


def time_of(moment: Any, start: Any, model: Model, name: str) -> Any:
    """A date as the time since `start`. Anything else is left for its own check."""
    is_date = isinstance(moment, datetime.date) or (isinstance(moment, str) and _DATE.fullmatch(moment))
    if not is_date:
        return moment
    if start is None:
        raise StochepiError(
            f"{name} is a date, but there is no calendar; give start (the date of time 0), or a time"
        )
    date, first = read_date(moment, name), read_date(start, "start")
    if date < first:
        raise StochepiError(f"{name}={date} is before the start, {first}; give a later date")
    return (date - first).days / days_in(model.time_unit)


def output_times(begin: float, until: Any, every: Any, times: Any, dt: float | None) -> np.ndarray:
    """`times` as given, or begin, begin + every, ..., until."""
    grid = _regular(begin, until, every, dt) if times is None else _listed(begin, times)
    if dt is not None:
        steps = grid / dt
        if np.any(off := np.abs(steps - np.rint(steps)) > np.maximum(_TOLERANCE, 1e-15 * steps)):
            raise StochepiError(
                f"output time {grid[off][0]:g} is not a multiple of dt={dt:g}; "
                "choose a dt that divides every and until, or other times"
            )
    grid.flags.writeable = False
    return grid


def _regular(begin: float, until: Any, every: Any, dt: float | None) -> np.ndarray:
    if until is None:
        raise StochepiError(
            "the run has no end; give until (or times), or put until under [run] in the model"
        )
    until = positive(until, "until", or_zero=True)
    if until < begin:
        raise StochepiError(f"until={until:g} is before the run's start at {begin:g}; give a later time")
    default = 1.0 if dt is None else dt * math.ceil(1 / dt - _TOLERANCE)
    every = default if every is None else positive(every, "every")
    count = min((until - begin) / every, 1e30)
    require_memory(48 * count, f"{count:,.0f} output times", "give a larger every")
    grid = begin + every * np.arange(math.ceil(count - _TOLERANCE * min(count, 1)))
    decimal = np.rint(grid * 1e9) / 1e9  # so that 3 * 0.1 is the 0.3 that a user writes
    return np.append(np.where(np.abs(decimal - grid) <= 1e-15 * grid, decimal, grid), until)


def _listed(begin: float, times: Any) -> np.ndarray:
    try:
        grid = np.array(times, ndmin=1)
    except ValueError:
        grid = np.zeros(0)
    if grid.ndim != 1 or not grid.size or grid.dtype.kind not in "iuf" or not np.isfinite(grid).all():
        raise StochepiError("times must be a list of finite numbers, such as [0, 7, 14]")
    if grid[0] < begin or np.any(grid[1:] <= grid[:-1]):
        raise StochepiError(f"times must rise, without repeats, from {begin:g} or later; sort them")
    is_short = grid.dtype.kind == "f" and grid.itemsize < 8  # read as printed, like `until` and `every`
    return (grid.astype(str) if is_short else grid).astype(float)


def position_of(time: float, times: np.ndarray) -> int | None:
    nearest = int(np.abs(times - time).argmin())
    return nearest if abs(times[nearest] - time) <= 1e-12 * abs(time) else None
