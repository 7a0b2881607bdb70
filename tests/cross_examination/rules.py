"""When two answers disagree.

A check compares many statistics. It suspects those whose p-value, times their number (Bonferroni), is below
`SUSPECTED`. It then runs again on fresh seeds with `MORE` times the replicates, and a suspect counts only if
its p-value, times the number of suspects, is below `CONFIRMED`. So a sound check raises a false alarm with a
chance of about 1e-7, and a run of 10,000 checks with a chance of about 1e-3.

Samples that are compared have one size. If they share a law, the difference of a statistic is then symmetric
however skewed the counts are, and Student's tail is on the safe side. An approximate method is allowed its
own error on top: the check that uses it says how much, and why.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

SUSPECTED = 1e-2
CONFIRMED = 1e-5
MORE = 4
ROUNDING = 1e-9


class Statistic(NamedTuple):
    value: float
    error: float = 0.0  # its standard error
    runs: float = np.inf

    def __str__(self):
        return f"{self.value:.7g}" + (f" ± {self.error:.2g}" if self.error else "")


class Gap(NamedTuple):
    p_value: float
    numbers: str


def mean(sample):
    return Statistic(np.mean(sample), np.std(sample, ddof=1) / np.sqrt(len(sample)), len(sample))


def variance(sample, other):
    """Its error is taken round the centre that it shares with `other`. Round its own mean, a sample of as
    many minor as major outbreaks would seem to have none."""
    squares = (sample - (np.mean(sample) + np.mean(other)) / 2) ** 2
    return mean(squares)._replace(value=np.var(sample, ddof=1))


def gap(found, expected, allowed=0.0):
    """Test that two statistics differ by no more than `allowed`."""
    numbers = f"{found} against {expected}" + (f", with {allowed:.2g} allowed" if allowed else "")
    excess = abs(found.value - expected.value) - allowed - ROUNDING * max(1, abs(expected.value))
    error = np.hypot(found.error, expected.error)
    if excess <= 0:
        return Gap(1.0, numbers)
    if not (np.isfinite(excess) and error > 0):
        return Gap(0.0, numbers)
    return Gap(2 * stats.t.sf(excess / error, min(found.runs, expected.runs) - 1), numbers)


def past_cap(found, expected):
    """Test that no run passes a cap: a maximum on which a quarter of the expected runs land exactly.

    If the samples share a law, the m highest runs are all from `found` with a chance below 2^-m.
    """
    cap = expected.max()
    beyond = np.sum(found > cap + ROUNDING * max(1, abs(cap))) if np.mean(expected == cap) >= 0.25 else 0
    return Gap(0.5**beyond, f"{beyond} of {len(found)} runs pass {cap:.7g}, and reach {found.max():.7g}")


def compare_samples(found, expected, *, of_scale=0.0, of_variance=0.0):
    """The gaps in means, variances and caps between two samples, each {(series, reading): runs}.

    A mean may be off by a share `of_scale` of the series' largest mean.
    """
    gaps, scales = {}, largest({key: np.mean(runs) for key, runs in expected.items()})
    for key, runs in expected.items():
        allowed, spread = of_scale * scales[key[0]], variance(runs, found[key])
        gaps["mean", *key] = gap(mean(found[key]), mean(runs), allowed)
        gaps["variance", *key] = gap(
            variance(found[key], runs), spread, of_variance * spread.value + allowed**2
        )
        gaps["cap", *key] = past_cap(found[key], runs)
    return gaps


def largest(values):
    """The largest size of each series in {(series, reading): value}."""
    sizes = {}
    for (series, _), value in values.items():
        sizes[series] = max(sizes.get(series, 0), abs(value))
    return sizes


def disagreements(gaps_of):
    """The confirmed disagreements, in words. `gaps_of(attempt)` gives {name: Gap} for attempts 0 and 1."""
    first = gaps_of(0)
    suspects = [name for name, found in first.items() if found.p_value * len(first) < SUSPECTED]
    if not suspects:
        return []
    second = gaps_of(1)
    confirmed = [
        name for name in suspects if name in second and second[name].p_value * len(suspects) < CONFIRMED
    ]
    confirmed.sort(key=lambda name: second[name].p_value)
    return [
        f"{', '.join(name)}: {second[name].numbers} (p = {second[name].p_value:.1g})" for name in confirmed
    ]
