"""Means of outcomes and of curves, with their intervals."""

from __future__ import annotations

import inspect
import traceback
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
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
from stochepi.studies.outcomes import Outcome, Outcomes

_CURVE = "curve/"
_MOST_USUAL_CURVES = 4


@dataclass(frozen=True)
class Moments:
    """Of `count` runs, with arrays of one shape. Undecided runs count as 0 in the mean and the variance."""

    count: Any  # one for all, or an array
    mean: np.ndarray  # NaN for no run
    variance: np.ndarray  # between runs; NaN for a single run
    undecided: np.ndarray

    @staticmethod
    def of(values: np.ndarray, axis: int = 0, among: Any = True) -> Moments:
        """Of the values for which `among` is true."""
        among = np.broadcast_to(among, values.shape)
        count, settled = among.sum(axis=axis), np.where(among, np.nan_to_num(values), 0)
        mean = settled.sum(axis=axis) / np.where(count > 0, count, np.nan)
        squares = (np.where(among, settled - np.expand_dims(mean, axis), 0) ** 2).sum(axis=axis)
        variance = squares / np.where(count > 1, count - 1, np.nan)
        return Moments(count, mean, variance, (np.isnan(values) & among).sum(axis=axis))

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
            ends = interval(np.rint(mean * self.count), self.count, self.undecided)
            low, high = (np.where(self.count > 0, end, np.nan) for end in ends)
        else:
            reach = half_width(self.variance, self.count)
            low, high = mean - reach, mean + reach
        return {"mean": mean, "low": low, "high": high, "undecided": self.undecided}


def half_width(variance: Any, count: Any) -> Any:
    """Of Student's interval for a mean."""
    return stdtrit(count - 1, (1 + LEVEL) / 2) * np.sqrt(variance / np.maximum(count, 1))


def mention_undecided(counts: Sequence[tuple[Outcome, int]], runs: int, until: float) -> tuple[str, ...]:
    """Warn of each outcome that some runs left open, and return the same words for the result's text."""
    return mention(_undecided_note(outcome, count, runs, until) for outcome, count in counts if count)


def mention_left_out(took_off: np.ndarray, open_runs: int, plan: Plan, what: str) -> tuple[str, ...]:
    """Warn of the sets or scenarios (`what`) in which no run took off, and of runs that still could."""
    notes = []
    if empty := int(np.sum(took_off == 0)):
        notes.append(
            f"no run took off in {empty:,} of {len(took_off):,} {what}, so their means are missing"
            + "; more replicates or a lower threshold may find some" * plan.draws
        )
    if open_runs:
        notes.append(
            f"{open_runs:,} of {len(took_off) * plan.replicates:,} runs had not taken off by "
            f"t={plan.until:g} but still could, and are left out; a later until may settle them"
        )
    return mention(notes)


def mention(notes: Iterable[str]) -> tuple[str, ...]:
    """Warn of each at the line that called the study, and return them for the result's text."""
    notes, callers = tuple(notes), traceback.walk_stack(inspect.currentframe())
    depth = len(
        list(takewhile(lambda call: call[0].f_globals.get("__name__", "").startswith("stochepi."), callers))
    )
    for note in notes:
        warnings.warn(note, StochepiWarning, stacklevel=depth + 1)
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

    def sums(self, outcomes: Outcomes, results: Results, unit: int) -> dict[str, np.ndarray]:
        """For each name and `unit` of runs: (mean, sum of squares about it, runs) × time, of those given."""
        if self.together:
            series = {self.together: extinctions.infected_series(outcomes.plan.model, results)}
        else:
            series = {name: v.reshape(*v.shape[:2], -1).sum(axis=2) for name, v in results.series.items()}
        starts = np.arange(0, len(results.infections), unit)
        sizes = np.diff(starts, append=len(results.infections))
        among, kept = outcomes.took_off(results)[:, None], {}
        counts = np.add.reduceat(among, starts, dtype=float)
        for name, values in series.items():
            means = np.add.reduceat(values * among, starts, dtype=float) / np.maximum(counts, 1)
            squares = np.add.reduceat((values - np.repeat(means, sizes, axis=0)) ** 2 * among, starts)
            kept[_CURVE + name] = np.stack(np.broadcast_arrays(means, squares, counts), axis=1)
        return kept


def curves_frame(plan: Plan, kept: Mapping[str, np.ndarray], sets: int) -> pd.DataFrame | None:
    """`set`, `name`, `time`, `mean`, `low` and `high`, from what `Curves.sums` kept of each set in turn."""
    frames = []
    for key in (key for key in kept if key.startswith(_CURVE)):
        means, squares, sizes = np.moveaxis(kept[key].reshape(sets, -1, 3, len(plan.times)), 2, 0)
        count = sizes.sum(axis=1)
        mean = (means * sizes).sum(axis=1) / np.where(count > 0, count, np.nan)
        spread = (squares + sizes * (means - mean[:, None]) ** 2).sum(axis=1) / np.maximum(count - 1, 1)
        reach = half_width(spread, count) if plan.draws else 0.0
        columns = {"set": np.repeat(np.arange(sets), len(plan.times)), "name": key.removeprefix(_CURVE)}
        columns["time"] = np.tile(plan.times, sets)
        if (dates := dates_of(plan)) is not None:
            columns["date"] = np.tile(dates, sets)
        limits = {"mean": mean, "low": mean - reach, "high": mean + reach}
        frames.append(pd.DataFrame(columns | {name: values.ravel() for name, values in limits.items()}))
    return pd.concat(frames, ignore_index=True) if frames else None
