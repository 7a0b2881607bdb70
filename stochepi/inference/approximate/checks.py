"""Reasons to distrust a fit by ABC."""

from __future__ import annotations

import numpy as np
import pandas as pd

from stochepi.errors import listing
from stochepi.inference.approximate.population import Population
from stochepi.inference.approximate.sequential import Sampler
from stochepi.inference.approximate.trials import ABANDONED, FAILED
from stochepi.inference.unknowns import Unknown

_MOST_RELIANCE, _FEWEST_EFFECTIVE = 1.0, 0.15
_NOTABLE = 0.02  # a share of runs or proposals


def failures(sampler: Sampler, population: Population, predicted: np.ndarray) -> list[str]:
    """Each of these means that the fit did not converge."""
    if missed := _missed_columns(sampler, population, predicted):
        return [
            f"the data lie outside what the model gives for {listing(missed)}, so the estimates mean little; "
            "check the model, the bounds and the priors, and whether a size counts the first cases, which "
            "infections does not"
        ]
    messages, reached = [], f"{population.tolerance:.2g} after {sampler.simulations:,} simulations"
    if population.is_outside or population.reliance > _MOST_RELIANCE or population.drifts.any():
        messages.append(
            f"the tolerance reached ({reached}) still matters: nearer simulations give other estimates than "
            "farther ones; estimate fewer things, narrow the priors, or observe fewer outcomes"
        )
    elif sampler.tolerance is not None and population.tolerance > sampler.tolerance:
        messages.append(f"the tolerance is {reached}, not {sampler.tolerance:g}; give a larger one, or none")
    if population.effective_size < _FEWEST_EFFECTIVE * sampler.draws:
        messages.append(
            f"the {sampler.draws:,} draws are worth only {population.effective_size:.0f} independent ones; "
            "give more draws, or priors that are nearer to what the data say"
        )
    return messages


def _missed_columns(sampler: Sampler, population: Population, predicted: np.ndarray) -> list[str]:
    """Of many outbreaks: where the data stand out well beyond every data set that the fit predicts."""
    columns, features = sampler.trials.problem.columns, sampler.features
    if features.is_single:
        return columns if population.is_outside else []
    gaps = features.of(predicted)
    centre, sd = gaps.mean(axis=0), np.hypot(gaps.std(axis=0), 1 / predicted.shape[1])
    is_far = np.abs(centre / sd) > max(1.2 * np.abs((gaps - centre) / sd).max(), 4)
    missed = {k for far in np.flatnonzero(is_far).tolist() for k in features.columns_of(far)}
    return [columns[k] for k in sorted(missed)]


def cautions(
    sampler: Sampler, population: Population, estimates: pd.DataFrame, *, has_until: bool
) -> list[str]:
    trials, messages = sampler.trials, []
    if (share := np.mean(sampler.fates == FAILED)) > _NOTABLE:
        messages.append(
            f"{share:.0%} of the last proposals could not be run, and count as impossible: {trials.failure}"
        )
    if (share := np.mean(sampler.fates == ABANDONED)) > _NOTABLE:
        messages.append(
            f"{share:.0%} of the last proposals had a run of over {trials.ceiling:,.0f} infections, and "
            "count as impossible; if the outbreaks may have been that large, give their infections too"
        )
    messages += _cut_off(sampler, float(np.average(population.going, weights=population.weights)), has_until)
    ends = list(zip(sampler.unknowns.items, estimates["low"], estimates["high"], strict=True))
    shares = {item.name: _prior_shares(item, low, high) for item, low, high in ends}
    if loose := [name for name, (low, high) in shares.items() if high - low > 0.88]:
        messages.append(f"not identified: {listing(loose)}; the posterior is about as wide as the prior")
    if pressed := [item.name for item, low, high in ends if _is_pressed(item, low, high)]:
        messages.append(
            f"the posterior of {listing(pressed)} lies at the very end of the prior, which may be holding it "
            "back; if values beyond are possible, give wider bounds or another prior"
        )
    return messages


def _cut_off(sampler: Sampler, share: float, has_until: bool) -> list[str]:
    problem = sampler.trials.problem
    found = f"{share:.0%} of the fitted outbreaks are still going at until={problem.plan.until:g}"
    if share > _NOTABLE and np.isnan(problem.observed[:, problem.measures.is_duration]).any():
        return [f"{found}, but an empty duration is taken as unknown; for one still going, write that time"]
    if share > _NOTABLE and not has_until:
        return [f"{found}, and are compared as they stand then; give until, the time at which the data end"]
    return []


def _prior_shares(item: Unknown, *values: float) -> list[float]:
    """The prior's probability below each value."""
    return [
        item.prior.mass(item.low, value) / (item.prior.mass(item.low, item.high) or 1) for value in values
    ]


def _is_pressed(item: Unknown, low: float, high: float) -> bool:
    """Whether the interval is far out in a prior's tail, or all but touches a bound other than 0."""
    below, above = _prior_shares(item, low, high)
    touches = (item.low and low - item.low < 0.012 * (high - low)) or item.high - high < 0.012 * (high - low)
    is_in_tail = not np.isfinite(item.high - item.low) and (above < 0.01 or below > 0.99)
    return not item.is_whole and bool(is_in_tail or (touches and above - below < 0.5))
