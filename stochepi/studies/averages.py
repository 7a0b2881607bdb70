"""Means of outcomes and of curves, with their intervals."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from stochepi.errors import StochepiWarning
from stochepi.language.model import infected_compartments
from stochepi.results import extinctions
from stochepi.results.arrays import Results
from stochepi.results.estimate import LEVEL, interval
from stochepi.results.frames import dates_of
from stochepi.results.plan import Plan
from stochepi.studies.outcomes import Outcome

_CURVE = "curve/"
_MOST_USUAL_CURVES = 4


@dataclass(frozen=True)
class Moments:
    """Of `count` runs, with arrays of one shape. Undecided runs count as 0 in the mean and the variance."""

    count: int
    mean: np.ndarray
    variance: np.ndarray  # between runs; NaN for a single run
    undecided: np.ndarray

    @staticmethod
    def of(values: np.ndarray, axis: int = 0) -> Moments:
        count, settled = values.shape[axis], np.nan_to_num(values)
        mean = settled.mean(axis=axis)
        variance = settled.var(axis=axis, ddof=1) if count > 1 else np.full(mean.shape, np.nan)
        return Moments(count, mean, variance, np.isnan(values).sum(axis=axis))

    @staticmethod
    def exact(values: np.ndarray) -> Moments:
        """Of numbers that no chance has touched."""
        return Moments(2, values, np.zeros(values.shape), np.zeros(values.shape, int))

    def estimates(self, *, is_probability: bool, is_random: bool) -> dict[str, np.ndarray]:
        """The columns `mean`, `low`, `high` and `undecided`. A mean over runs that were cut off is NaN."""
        mean = self.mean if is_probability and is_random else np.where(self.undecided, np.nan, self.mean)
        if not is_random:
            low = high = mean
        elif is_probability:
            low, high = interval(np.rint(mean * self.count), self.count, self.undecided)
        else:
            reach = half_width(self.variance, self.count)
            low, high = mean - reach, mean + reach
        return {"mean": mean, "low": low, "high": high, "undecided": self.undecided}


def half_width(variance: Any, count: int) -> Any:
    """Of Student's interval for a mean."""
    return stdtrit(count - 1, (1 + LEVEL) / 2) * np.sqrt(variance / count)


def mention_undecided(counts: Sequence[tuple[Outcome, int]], runs: int, until: float) -> tuple[str, ...]:
    """Warn of each outcome that some runs left open, and return the same words for the result's text."""
    notes = tuple(_undecided_note(outcome, count, runs, until) for outcome, count in counts if count)
    for note in notes:
        warnings.warn(note, StochepiWarning, stacklevel=3)
    return notes


def _undecided_note(outcome: Outcome, count: int, runs: int, until: float) -> str:
    cause = f"were undecided at t={until:g}" + (" or gave no finite value" if outcome.formula else "")
    effect = "and count for the upper limit alone" if outcome.is_probability else "so some means are missing"
    return f"{outcome.name}: {count:,} of {runs:,} runs {cause}, {effect}; a later until may settle them"


@dataclass(frozen=True)
class Curves:
    """Sums of the recorded names over groups and runs. With `together`, the names are added up under it."""

    together: str | None = None

    @staticmethod
    def planned(plan: Plan) -> tuple[Plan, Curves]:
        """Without `record`, the plan records the infected, or else the first compartments."""
        model = plan.model
        if plan.record is not None:
            return plan, Curves()
        names = infected_compartments(model) or tuple(model.compartments)[:_MOST_USUAL_CURVES]
        return replace(plan, record=names), Curves(
            "infected" if model.infected not in ((), names[:1]) else None
        )

    def sums(self, plan: Plan, results: Results, unit: int) -> dict[str, np.ndarray]:
        """For each name and `unit` of runs: (mean, sum of squares about it, runs) × time."""
        if self.together:
            series = {self.together: extinctions.infected_series(plan.model, results)}
        else:
            series = {name: v.reshape(*v.shape[:2], -1).sum(axis=2) for name, v in results.series.items()}
        starts = np.arange(0, len(results.infections), unit)
        sizes = np.diff(starts, append=len(results.infections))
        kept = {}
        for name, values in series.items():
            means = np.add.reduceat(values, starts, dtype=float) / sizes[:, None]
            squares = np.add.reduceat((values - np.repeat(means, sizes, axis=0)) ** 2, starts)
            kept[_CURVE + name] = np.stack(np.broadcast_arrays(means, squares, sizes[:, None]), axis=1)
        return kept


def curves_frame(plan: Plan, kept: Mapping[str, np.ndarray], sets: int) -> pd.DataFrame | None:
    """`set`, `name`, `time`, `mean`, `low` and `high`, from what `Curves.sums` kept of each set in turn."""
    frames = []
    for key in (key for key in kept if key.startswith(_CURVE)):
        means, squares, sizes = np.moveaxis(kept[key].reshape(sets, -1, 3, len(plan.times)), 2, 0)
        count = int(sizes[0, :, 0].sum())
        mean = (means * sizes).sum(axis=1) / count
        spread = (squares + sizes * (means - mean[:, None]) ** 2).sum(axis=1) / max(count - 1, 1)
        reach = half_width(spread, count) if plan.draws else 0.0
        columns = {"set": np.repeat(np.arange(sets), len(plan.times)), "name": key.removeprefix(_CURVE)}
        columns["time"] = np.tile(plan.times, sets)
        if (dates := dates_of(plan)) is not None:
            columns["date"] = np.tile(dates, sets)
        limits = {"mean": mean, "low": mean - reach, "high": mean + reach}
        frames.append(pd.DataFrame(columns | {name: values.ravel() for name, values in limits.items()}))
    return pd.concat(frames, ignore_index=True) if frames else None
