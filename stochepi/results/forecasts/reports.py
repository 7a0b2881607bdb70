"""What each run of a forecast would report."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.results.plan import Plan

if TYPE_CHECKING:
    import pandas as pd

_ARRAYS = ("times", "last_days", "values")


@dataclass(frozen=True, eq=False)
class Reported:
    """One series. Times are the model's."""

    times: np.ndarray  # of its rows
    last_days: np.ndarray  # the same, but for the incidence of a week, month or span
    values: np.ndarray  # (replicate, row)
    interval: float  # between its rows, as a rule

    def quantiles(self, levels: Any) -> np.ndarray:
        """(level, row). Each is one of the draws, so counts stay whole."""
        return np.quantile(self.values, levels, axis=0, method="inverted_cdf")


@dataclass(frozen=True, eq=False)
class Reports:
    series: dict[str, Reported] = field(default_factory=dict)
    left_out: tuple[str, ...] = ()  # why some series or rows are missing
    origin: float = 0.0  # the data's own time at the model's time 0
    last_day: float = 0.0  # that the data cover

    def when(self, plan: Plan, times: np.ndarray) -> dict[str, Any]:
        """The columns `time`, in the data's terms, and `date` if there is a calendar."""
        from stochepi.results.frames import dates_of

        dates = dates_of(replace(plan, times=times))
        return {"time": times + self.origin} | ({} if dates is None else {"date": dates})

    def packed(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """As a part of a saved file's header, and arrays."""
        intervals = {name: own.interval for name, own in self.series.items()}
        numbered = enumerate(self.series.values())
        arrays = {f"reports/{k}/{part}": getattr(own, part) for k, own in numbered for part in _ARRAYS}
        return {"reports": vars(self) | {"series": intervals}}, arrays

    @staticmethod
    def unpacked(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], count: int) -> Reports:
        series = {}
        for k, (name, interval) in enumerate(header["series"].items()):
            times, last_days, values = (arrays[f"reports/{k}/{part}"] for part in _ARRAYS)
            if values.shape != (count, len(times)) or times.shape != last_days.shape:
                raise ValueError("the arrays disagree with the header")
            series[name] = Reported(times, last_days, values, float(interval))
        return Reports(series, tuple(header["left_out"]), float(header["origin"]), float(header["last_day"]))


def checked(reports: Reports | None) -> Reports:
    """Refuses if there is nothing to show, and warns of whatever is missing."""
    if reports is None:
        raise StochepiError(
            "these runs hold no observations, which come only from fit.forecast and end at its until; "
            "in place of resume, forecast again with a later until"
        )
    if not reports.series:
        usual = "no series has a value in the time that the forecast covers; go on for longer"
        raise StochepiError("\n".join(reports.left_out) or usual)
    for message in reports.left_out:
        warnings.warn(message, StochepiWarning, stacklevel=3)
    return reports


def observations_frame(plan: Plan, reports: Reports) -> pd.DataFrame:
    import pandas as pd

    series = reports.series
    times = np.concatenate([own.times for own in series.values()])
    names = np.repeat(np.array(list(series), object), [len(own.times) for own in series.values()])
    order = np.argsort(times, kind="stable")
    lines = np.tile(order, plan.replicates)
    columns = {"replicate": np.repeat(np.arange(plan.replicates), len(order))}
    columns |= reports.when(plan, times[lines]) | {"series": names[lines]}
    values = np.hstack([own.values for own in series.values()])
    return pd.DataFrame(columns | {"value": values[:, order].ravel()})
