"""Quantiles of a forecast's reports, in the layout of the forecast hubs (hubverse), such as FluSight."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, suggestion
from stochepi.language.reading import read_date
from stochepi.language.time_units import days_in
from stochepi.results.forecasts.reports import Reports
from stochepi.results.frames import checked_levels
from stochepi.results.plan import Plan

HUB_LEVELS = np.array([0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99])
_SLACK = 0.1  # of an interval, since months differ in length


def hub_frame(
    plan: Plan, reports: Reports, *, location: Any, reference_date: Any, targets: Any, quantiles: Any
) -> pd.DataFrame:
    if plan.start is None:
        raise StochepiError("a hub's table needs dates; fit to data with dates, or give the fit a start date")
    if not isinstance(location, str):
        raise StochepiError('location must be text, such as "US" or "06"; put it in quotes')
    levels = HUB_LEVELS if quantiles is None else np.unique(checked_levels(quantiles))
    reference = _days(plan, reports, np.array([reports.last_day]))[0]
    if reference_date is not None:
        reference = pd.Timestamp(read_date(reference_date, "reference_date"))
    tables = []
    for name, target in _targets(targets, reports).items():
        own = reports.series[name]
        days = _days(plan, reports, own.last_days)
        if days.has_duplicates:
            raise StochepiError(f"{name!r} has several rows a day, but a hub has one; use observations()")
        intervals = (days - reference).days / (own.interval * days_in(plan.model.time_unit))
        table = {
            "reference_date": reference,
            "target": target,
            "horizon": np.ceil(intervals - _SLACK).astype(np.int64).repeat(len(levels)),
            "target_end_date": days.repeat(len(levels)),
            "location": location,
            "output_type": "quantile",
            "output_type_id": np.tile(levels, len(days)),
            "value": own.quantiles(levels).T.ravel(),
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def _days(plan: Plan, reports: Reports, times: np.ndarray) -> pd.DatetimeIndex:
    return reports.when(plan, times)["date"].normalize()


def _targets(targets: Any, reports: Reports) -> Mapping[str, str]:
    if targets is None:
        return {name: name for name in reports.series}
    if not (isinstance(targets, Mapping) and targets and all(isinstance(x, str) for x in targets.values())):
        raise StochepiError('targets must map series to the hub\'s names, as in {"cases": "wk inc case"}')
    for name in targets.keys() - reports.series.keys():
        raise StochepiError(f"targets: there is no series {name!r}; {suggestion(str(name), reports.series)}")
    if len(set(targets.values())) < len(targets):
        raise StochepiError("targets gives two series one name; make a table for each, with its location")
    return targets
