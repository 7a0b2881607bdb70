"""Which parameters an outcome depends on, and how much of it is chance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError, listing, suggestion
from stochepi.files import PathLike
from stochepi.language.model import Model, declarations_of
from stochepi.montecarlo import arguments
from stochepi.montecarlo.planning import Plan
from stochepi.studies import indices
from stochepi.studies.averages import mention_undecided
from stochepi.studies.factors import Factor, Measured, factors_given, measure_sets, require_room_for
from stochepi.studies.outcomes import usual_outcomes
from stochepi.studies.setting import RunOptions, Setting, Study, rows_text, span_text

_REPLICATES = {"sobol": 4, "prcc": 4, "local": 4000}
_TITLES = {"sobol": "Sobol indices", "prcc": "partial rank correlations", "local": "local sensitivity"}
_MEASURES = {"sobol": ("first_order", "total"), "prcc": ("prcc",), "local": ("derivative", "elasticity")}
_SAMPLES, _FEWEST_SAMPLES, _MOST_FACTORS = 1024, 16, 200
_SMOOTH_STEP, _NOISY_STEP = 1e-4, 0.05
_LIMITS = ["value", "low", "high"]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Sensitivity(Study):
    """What `sensitivity` found. `table` has a row for each outcome, parameter and measure."""

    analysis: str
    ranges: Mapping[str, tuple[float, float]]  # what was sampled, or the two ends of a local difference
    variance: pd.DataFrame | None  # each outcome's shares due to "parameters" and "chance"; not for "local"
    samples: pd.DataFrame  # each outcome's mean, indexed by the sets of values

    def plot(
        self, *, outcomes: Sequence[str] | None = None, title: str | None = None, ax: Any = None
    ) -> np.ndarray:
        """Bars of the indices with their intervals: a panel for each outcome."""
        from stochepi.views.canvas import titled
        from stochepi.views.sensitivity import plot_sensitivity

        return titled(plot_sensitivity(self, outcomes=outcomes, ax=ax), title, ax)

    def __repr__(self) -> str:
        measures = _MEASURES[self.analysis]
        header = ["outcome", "parameter", "from", "to", *(w for m in measures for w in (m, "(95% interval)"))]
        rows = []
        for (outcome, name), part in self.table.groupby(["outcome", "parameter"], sort=False):
            shown = [
                w for value, low, high in part[_LIMITS].to_numpy() for w in (value, span_text(low, high))
            ]
            ends = ("", "") if self.analysis == "local" else self.ranges[str(name)]
            rows.append([outcome if name == next(iter(self.ranges)) else "", name, *ends, *shown])
        what = f"{_TITLES[self.analysis]}, from {len(self.samples):,} sets"
        return self._text(what, rows_text(header, rows), self._chance_text())

    def _chance_text(self) -> str:
        if self.variance is None or not self._plan.draws:
            return ""
        chance = self.variance[self.variance["source"] == "chance"].dropna(subset="value")
        return "\n".join(
            f"Chance gives {value:.1%} ({low:.1%} to {high:.1%}) of the variance of {outcome}, "
            "and these parameters the rest."
            for outcome, value, low, high in chance[["outcome", *_LIMITS]].itertuples(index=False)
            if value
        )


def sensitivity(
    model: Model | PathLike,
    over: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    analysis: str = "sobol",
    outcomes: Sequence[str] | None = None,
    threshold: float | None = None,
    samples: int | None = None,
    step: float | None = None,
    **options: Unpack[RunOptions],
) -> Sensitivity:
    """Measure how `outcomes` depend on parameters and initial counts.

    `over` maps names to (low, high), or lists names that have a `range`; by default it is all of those,
    except any that `parameters` fixes for a global analysis. `analysis` is "sobol" (shares of variance) or
    "prcc" (partial rank correlations), both from `samples` points (1,024) spread uniformly over the ranges,
    or "local" (derivatives at the model's values, by a relative `step`). The `options` are those of
    `simulate`; each set has 4 `replicates`, or 4,000 for "local".
    """
    _check_analysis(analysis, samples, step)
    setting = Setting.of(model, options, _REPLICATES[analysis])
    plan = setting.plan
    if plan.draws and plan.replicates < 2:
        raise StochepiError("telling chance from parameters takes at least 2 replicates; give more")
    given = _factors(plan.model, over, {} if analysis == "local" else options.get("parameters") or {})
    rng = np.random.default_rng(plan.seed)
    if analysis == "local":
        sets, ranges = _local_design(plan, given, step)
    else:
        ranges = {factor.name: factor.bounds(pair) for factor, pair in given.items()}
        sets = _global_design(plan, list(given), ranges, analysis, samples, rng)
    names = usual_outcomes(plan, threshold, finals=False) if outcomes is None else outcomes
    measured = measure_sets(setting, list(given), sets, names, threshold)
    names = measured.outcomes.names
    means = np.column_stack([measured.estimates(k)["mean"] for k in range(len(names))])
    if analysis == "local":
        found, chance = [_local(measured, k, sets) for k in range(len(names))], None
    else:
        pairs = [_global(measured, k, sets, analysis, rng) for k in range(len(names))]
        found, chance = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    notes = mention_undecided(measured.undecided, len(sets) * plan.replicates, plan.until)
    if chance and (
        flat := [name for name, spread in zip(names, np.ptp(means, axis=0), strict=True) if not spread]
    ):
        notes += (f"There are no indices for {listing(flat)}, which did not vary.",)
    return Sensitivity(
        table=pd.DataFrame(_rows(names, list(ranges), _MEASURES[analysis], found)),
        analysis=analysis,
        ranges=ranges,
        variance=None if chance is None else _variance_table(names, chance),
        samples=pd.DataFrame(means, pd.MultiIndex.from_arrays(list(sets.T), names=list(ranges)), list(names)),
        _plan=measured.plan,
        _notes=notes,
    )


def _check_analysis(analysis: Any, samples: Any, step: Any) -> None:
    if not isinstance(analysis, str) or analysis not in _TITLES:
        raise StochepiError(f"unknown analysis {analysis!r}; {suggestion(analysis, _TITLES)}")
    for name, value in (("samples", samples),) if analysis == "local" else (("step", step),):
        if value is not None:
            raise StochepiError(f"{name} has no meaning for analysis {analysis!r}; leave it out")


def _factors(model: Model, over: Any, fixed: Mapping[str, Any]) -> dict[Factor, Any]:
    if over is None:
        ranged = (q for q in declarations_of(model).quantities.values() if q.range and q.name not in fixed)
        over = [q.name for q in ranged if not q.dimensions and not q.is_list]
    given = factors_given(model, over, "over")
    if not given:
        raise StochepiError(
            "there is nothing to vary; give over, as in {'beta': (0.1, 0.5)}, or parameters a range"
        )
    if len(given) > _MOST_FACTORS:
        raise StochepiError(f"over has {len(given):,} names; choose at most {_MOST_FACTORS}")
    return given


def _global_design(
    plan: Plan,
    factors: Sequence[Factor],
    ranges: Mapping[str, tuple[float, float]],
    analysis: str,
    samples: Any,
    rng: np.random.Generator,
) -> np.ndarray:
    least = _FEWEST_SAMPLES + len(factors) * (analysis == "prcc")
    count = arguments.whole(_SAMPLES if samples is None else samples, "samples", least)
    if analysis == "sobol" and count & (count - 1):
        raise StochepiError(
            f"Sobol points come in powers of 2; give {2 ** count.bit_length()} samples, not {count}"
        )
    require_room_for(count * (len(factors) + 2 if analysis == "sobol" else 1), plan.replicates, len(factors))
    sets = (indices.sobol_design if analysis == "sobol" else indices.latin_design)(len(factors), count, rng)
    for k, factor in enumerate(factors):
        low, high = ranges[factor.name]
        if plan.engine != "ode" and factor.counts_people(plan.model, low, high):
            if np.ceil(low) >= np.floor(high):
                raise StochepiError(f"{factor.place} counts people, so its range must hold two whole numbers")
            sets[:, k] = np.ceil(low) + np.floor(sets[:, k] * (np.floor(high) - np.ceil(low) + 1))
        else:
            sets[:, k] = low + sets[:, k] * (high - low)
    return sets


def _global(
    measured: Measured, position: int, sets: np.ndarray, analysis: str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(measure, factor, value and limits), and the share of chance with its limits."""
    replicates, blocks = measured.plan.replicates, sets.shape[1] + 2 if analysis == "sobol" else 1
    means = measured.estimates(position)["mean"].reshape(blocks, -1)
    within = np.nan_to_num(measured.moments[measured.outcomes.names[position]].variance).reshape(blocks, -1)
    if not np.isfinite(means).all() or not (np.ptp(means) or within.any()):
        return np.full((len(_MEASURES[analysis]), sets.shape[1], 3), np.nan), np.full(3, np.nan)

    def statistic(taken: np.ndarray) -> np.ndarray:
        if analysis == "sobol":
            return indices.sobol_shares(means[:, taken], within[:, taken], replicates)
        return indices.partial_rank_correlations(sets[taken], means[0, taken])[None]

    def chance(taken: np.ndarray) -> np.ndarray:
        return indices.chance_share(means[:, taken], within[:, taken], replicates)

    count = means.shape[1]
    return indices.bootstrapped(statistic, count, rng), indices.bootstrapped(chance, count, rng)[0].clip(0, 1)


def _local_design(
    plan: Plan, given: Mapping[Factor, Any], step: Any
) -> tuple[np.ndarray, dict[str, tuple[float, float]]]:
    """The model's values, and then a set below and a set above for each factor."""
    usual = _NOISY_STEP if plan.draws else _SMOOTH_STEP
    share = usual if step is None else arguments.positive(step, "step")
    if share >= 1:
        raise StochepiError(f"step is a share of each value, so it must be below 1, not {share:g}")
    values = [factor.value_in(plan.model) for factor in given]
    sets, ranges = np.tile(values, (2 * len(values) + 1, 1)), {}
    for k, (factor, pair) in enumerate(given.items()):
        bounds = factor.bounds(pair) if pair is not None or factor.quantity.range else None
        ranges[factor.name] = sets[2 * k + 1 : 2 * k + 3, k] = _either_side(
            plan, factor, values[k], share, bounds
        )
    return sets, ranges


def _either_side(
    plan: Plan, factor: Factor, value: float, share: float, bounds: tuple[float, float] | None
) -> tuple[float, float]:
    """A difference is one-sided at 0 and at the end of a range, where the model may have no meaning
    beyond."""
    reach = share * (abs(value) or (bounds[1] - bounds[0] if bounds else 1.0))
    low, high = bounds if bounds and bounds[0] <= value <= bounds[1] else (-np.inf, np.inf)
    if (
        plan.engine != "ode"
        and value == round(value)
        and factor.counts_people(plan.model, value - 1, value + 1)
    ):
        reach, low = max(round(reach), 1), max(low, min(value, 1))
    return max(value - reach if value else 0.0, low), min(value + reach, high)


def _local(measured: Measured, position: int, sets: np.ndarray) -> np.ndarray:
    """(derivative or elasticity, factor, value and limits). The sets' own intervals combine in quadrature."""
    estimates = measured.estimates(position)
    mean = estimates["mean"]
    under, over = mean - estimates["low"], estimates["high"] - mean
    width = np.diag(sets[2::2] - sets[1::2])
    slope = (mean[2::2] - mean[1::2]) / width
    reaches = np.array([np.hypot(under[2::2], over[1::2]), np.hypot(over[2::2], under[1::2])]) / width
    scale = sets[0] / mean[0] if mean[0] else np.full(len(slope), np.nan)
    of_centre = slope * max(under[0], over[0]) / (mean[0] or np.nan)
    wider = np.hypot(reaches, of_centre)
    limits = np.sort([(slope - wider[0]) * scale, (slope + wider[1]) * scale], axis=0)
    return np.array([[slope, slope - reaches[0], slope + reaches[1]], [slope * scale, *limits]]).swapaxes(
        1, 2
    )


def _rows(
    outcomes: Sequence[str], factors: Sequence[str], measures: Sequence[str], found: Sequence[np.ndarray]
) -> Iterator[dict[str, Any]]:
    for outcome, values in zip(outcomes, found, strict=True):
        for k, name in enumerate(factors):
            for measure, limits in zip(measures, values[:, k], strict=True):
                labels = {"outcome": outcome, "parameter": name, "measure": measure}
                yield labels | dict(zip(_LIMITS, limits, strict=True))


def _variance_table(outcomes: Sequence[str], chance: Sequence[np.ndarray]) -> pd.DataFrame:
    rows = []
    for outcome, (value, low, high) in zip(outcomes, chance, strict=True):
        rows += [(outcome, "parameters", 1 - value, 1 - high, 1 - low), (outcome, "chance", value, low, high)]
    return pd.DataFrame(rows, columns=["outcome", "source", *_LIMITS])
