"""Local sensitivity by finite differences: central, or one-sided where the model ends on one side.

For an outcome's mean f at the value x, with x moved to `low` and to `high`:

    derivative = (f(high) - f(low)) / (high - low)
    elasticity = derivative * x / f(x)
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from stochepi import arguments
from stochepi.errors import StochepiError, listing
from stochepi.montecarlo.batches.dispatch import Execution
from stochepi.results.plan import Plan
from stochepi.studies.factors import Factor, Measured, measure_sets, run_sets
from stochepi.studies.sensitivity.numerical_error import NumericalError
from stochepi.studies.study import Setup

_SMOOTH_STEP, _NOISY_STEP = 1e-4, 0.05
_NEGLIGIBLE_ELASTICITY = 1e-2
_SUSPECT_BELOW, _SUSPECT_ABOVE = 1e-6, 1e-2  # relative differences
_MOST_CHECKED = 4


def measure_sides(
    setup: Setup,
    aside: Execution,
    given: Mapping[Factor, Any],
    step: Any,
    names: Sequence[str],
    threshold: float | None,
    among: str | None,
) -> tuple[np.ndarray, Measured, list[str]]:
    """The model's values and then a set below and a set above for each factor, their outcomes, and notes.
    If they cannot all be run, each is tried `aside`, on the random numbers that it has among the rest.
    `among` is the study's `given`."""
    plan, factors = setup.plan, list(given)
    sets, limits = _design(plan, given, step)
    try:
        return sets, measure_sets(setup, factors, sets, names, threshold, given=among), []
    except StochepiError:
        run_sets(plan, aside, factors, sets[:1], names, threshold, given=among)

    def failure_of(line: int) -> StochepiError | None:
        try:
            run_sets(plan, aside, factors, sets[[line]], names, threshold, first_set=line)
        except StochepiError as error:
            return error
        return None

    notes = [
        note for k, f in enumerate(factors) if (note := _make_one_sided(sets, k, f, limits[k], failure_of))
    ]
    return sets, measure_sets(setup, factors, sets, names, threshold, given=among), notes


def _make_one_sided(
    sets: np.ndarray,
    k: int,
    factor: Factor,
    limits: tuple[float, float],
    failure_of: Callable[[int], StochepiError | None],
) -> str | None:
    """Move a side that cannot be run to the centre, and say so."""
    value, lines = sets[0, k], (2 * k + 1, 2 * k + 2)
    for line, other in (lines, lines[::-1]):
        tried = sets[line, k]
        if tried == value or not (error := failure_of(line)):
            continue
        sets[line, k] = value
        if sets[other, k] == value:
            sets[other, k] = np.clip(2 * value - tried, *limits)
        if sets[other, k] == value or failure_of(other):
            raise StochepiError(
                f"{factor.place}: the model cannot be run on either side of {value:g}; give another step, "
                f"or leave it out of over. At {tried:g}, {error}"
            )
        return f"The difference for {factor.name} is one-sided, since the model cannot be run at {tried:g}."
    return None


def _design(
    plan: Plan, given: Mapping[Factor, Any], step: Any
) -> tuple[np.ndarray, list[tuple[float, float]]]:
    """The sets, and the limits that each factor must keep within."""
    usual = _NOISY_STEP if plan.draws else _SMOOTH_STEP
    share = usual if step is None else arguments.positive(step, "step")
    if share >= 1:
        raise StochepiError(f"step is a share of each value, so it must be below 1, not {share:g}")
    values = [factor.value_in(plan.model) for factor in given]
    sets, limits = np.tile(values, (2 * len(values) + 1, 1)), []
    for k, ((factor, pair), value) in enumerate(zip(given.items(), values, strict=True)):
        bounds = factor.bounds(pair) if pair is not None or factor.quantity.range else None
        limits.append(bounds if bounds and bounds[0] <= value <= bounds[1] else (-np.inf, np.inf))
        reach = share * (abs(value) or (bounds[1] - bounds[0] if bounds else 1.0))
        sets[2 * k + 1 : 2 * k + 3, k] = np.clip(_either_side(plan, factor, value, reach), *limits[k])
    return sets, limits


def _either_side(plan: Plan, factor: Factor, value: float, reach: float) -> tuple[float, float]:
    """A difference does not cross 0, nor take away the last of some people."""
    is_count = factor.quantity.kind == "compartment"
    if (
        plan.engine != "ode"
        and value == round(value)
        and (is_count or any(factor.splits_people(plan.model, value, value + gap) for gap in (-reach, reach)))
    ):
        reach = max(round(reach), 1)
        return max(value - reach, min(value, 1)), value + reach
    return value - reach if value else 0.0, value + reach


def slopes(
    measured: Measured, factors: Sequence[Factor], sets: np.ndarray
) -> tuple[list[np.ndarray], list[str]]:
    """For each outcome, (derivative or elasticity, factor, value and limits); and warnings."""
    error = NumericalError.of(measured, factors, sets, _sets_to_check(measured), is_local=True)
    found, doubts = [], []
    for position, name in enumerate(measured.outcomes.names):
        corners = _corners(measured, position, sets, error)
        table, lost = _slopes_of(measured, position, sets, error, corners)
        doubts += [
            f"{name} has a corner at this value of {factors[k].name}: its slope is {below:.4g} below and "
            f"{above:.4g} above. The table gives the side that is not flat, or else the mean of the two"
            for k, (below, above) in corners.items()
        ]
        found.append(table)
        if lost.any():
            doubts.append(
                f"{name}: the effect of {listing(f.name for f in compress(factors, lost))} is lost in "
                f"the error of solving and rounding{error.remedy or '; a larger step may show it'}"
            )
    return found, doubts


def _sets_to_check(measured: Measured) -> np.ndarray:
    """Another adaptive method is slow, so it solves only the centre and a few sets that may differ from it by
    error alone: very little, or very much, as what should cancel to 0 does. Fixed steps solve them all."""
    means = measured.means
    if measured.plan.dt:
        return np.arange(len(means))
    gaps, size = np.abs(means - means[0]), np.abs(means[0])
    is_suspect = (gaps > 0) & ((gaps < _SUSPECT_BELOW * size) | (gaps > _SUSPECT_ABOVE * size))
    return np.append(0, np.flatnonzero(is_suspect.any(axis=1))[:_MOST_CHECKED])


def _corners(
    measured: Measured, position: int, sets: np.ndarray, error: NumericalError
) -> dict[int, tuple[float, float]]:
    """The slopes on either side, for the factors at which they differ: a move capped by its source, say."""
    mean, found = measured.means[:, position], {}
    for k in range(0 if measured.plan.draws else sets.shape[1]):
        lines = [2 * k + 1, 2 * k + 2]
        rises, widths = mean[lines] - mean[0], sets[lines, k] - sets[0, k]
        noise = error.resolution(position, [0, *lines])
        if widths.all() and abs(rises.sum()) > max(0.5 * np.abs(rises).max(), 4 * noise):
            below, above = np.where(np.abs(rises) > noise, rises, 0) / widths + 0.0
            if abs((above - below) * sets[0, k]) > _NEGLIGIBLE_ELASTICITY * abs(mean[0]):
                found[k] = below, above
    return found


def _slopes_of(
    measured: Measured, position: int, sets: np.ndarray, error: NumericalError, corners: Mapping[int, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The sets' own intervals combine in quadrature. A difference within the numerical error is 0, with that
    error for its interval, or is lost (NaN) if the error could hide an effect that matters."""
    estimates, each = measured.estimates(position), np.arange(sets.shape[1])
    mean = estimates["mean"]
    under, over = mean - estimates["low"], estimates["high"] - mean
    low, high = (np.where(np.isnan(mean[lines]), 0, lines) for lines in (2 * each + 1, 2 * each + 2))
    for k, (below, above) in corners.items():
        low[k], high[k] = low[k] * bool(below), high[k] * bool(above)
    width = sets[high, each] - sets[low, each]
    width = np.where(width > 0, width, np.nan)
    rise = mean[high] - mean[low]
    reaches = np.array([np.hypot(under[high], over[low]), np.hypot(over[high], under[low])]) / width
    resolution = np.array([error.resolution(position, [0, *pair]) for pair in zip(low, high, strict=True)])
    is_noise = (rise != 0) & (np.abs(rise) <= resolution)
    slope, reaches = np.where(is_noise, 0, rise) / width, reaches + is_noise * resolution / width
    scale = sets[0] / mean[0] if mean[0] else np.full(len(slope), np.nan)
    lost = is_noise & (resolution / width * np.abs(sets[0]) > _NEGLIGIBLE_ELASTICITY * abs(mean[0]))
    slope[lost] = np.nan
    of_centre = slope * max(under[0], over[0]) / (mean[0] or np.nan)
    wider = np.hypot(reaches, of_centre)
    limits = np.sort([(slope - wider[0]) * scale, (slope + wider[1]) * scale], axis=0)
    table = np.array([[slope, slope - reaches[0], slope + reaches[1]], [slope * scale, *limits]])
    return table.swapaxes(1, 2), lost
