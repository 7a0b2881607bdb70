"""The engines against each other, and against what any run must obey."""

import numpy as np
from cross_examination.cases import BUDGET, require, same_size, summed
from cross_examination.rules import Gap, Statistic, compare_samples, gap, largest, mean, variance

# A leap changes a count by at most an eighth. Means are second order in it; variances get the first order.
LEAP = 1 / 8
ERRORS = {"hybrid": {"of_scale": LEAP**2, "of_variance": LEAP}, "gillespie": {}, "binomial": {}}
COARSE_DT = 1 / 4


def fine_dt(case):
    """A power of two, so that steps end exactly on the output times."""
    return 2.0 ** -np.ceil(np.log2(max(32, 16 * case.draft.fastest)))


def hybrid_against_gillespie(case):
    exact = case.sample(case.runs("gillespie"))
    return compare_samples(*same_size(case.sample(case.runs("hybrid")), exact), **ERRORS["hybrid"])


def binomial_against_gillespie(case):
    """Against `hybrid`, where `gillespie` would take too long."""
    dt, engine = fine_dt(case), case.best_engine
    require(case.affords("binomial", dt) and case.affords(engine))
    samples = case.runs("binomial", dt), case.runs("binomial", 2 * dt), case.runs(engine)
    return compare_extrapolated(*same_size(*map(case.sample, samples)), **ERRORS[engine])


def compare_extrapolated(fine, coarse, expected, *, of_scale=0.0, of_variance=0.0):
    """Richardson's extrapolation to dt = 0, from steps of dt and 2 dt.

    What it leaves is of higher order, so is allowed the series' largest first-order correction. A peak read
    at steps converges only as the root of dt, which leaves 1.42 times the correction.
    """
    gaps, scales = {}, largest({key: np.mean(runs) for key, runs in expected.items()})
    for name, statistic in (("mean", lambda runs, _: mean(runs)), ("variance", variance)):
        pairs = {
            key: [statistic(sample[key], expected[key]) for sample in (fine, coarse)] for key in expected
        }
        corrections = largest({key: near.value - far.value for key, (near, far) in pairs.items()})
        for (series, reading), (near, far) in pairs.items():
            limit = Statistic(2 * near.value - far.value, np.hypot(2 * near.error, far.error), near.runs)
            right, own = (
                statistic(expected[series, reading], fine[series, reading]),
                of_scale * scales[series],
            )
            allowed = corrections[series] * (1.42 if reading == "peak" else 1)
            allowed += own if name == "mean" else of_variance * right.value + own**2
            gaps[name, series, reading] = gap(limit, right, allowed)
    return gaps


def ode_at_large_size(case):
    """The mean leaves the ODE by less than the runs leave the mean (Kurtz), or by one person."""
    require(case.is_large)
    options = {"replicates": case.replicates("hybrid"), "seed": case.seed("large")}
    sample = case.sample(case.simulate(case.central, "hybrid", **options))
    limit = {key: values[0] for key, values in case.sample(case.simulate(case.central, "ode")).items()}
    scales = largest(limit)
    return {
        key: gap(mean(runs), Statistic(limit[key]), runs.std() + 1 + LEAP**2 * scales[key[0]])
        for key, runs in sample.items()
    }


def counts_are_lawful(case):
    """Whole, never negative, and conserved."""
    gaps = {}
    for engine, dt in (("gillespie", None), ("hybrid", None), ("binomial", COARSE_DT)):
        if case.affords(engine, dt):
            runs = case.runs(engine, dt)
            gaps["people gained or lost", engine] = gap(Statistic(_unaccounted(case, runs)), Statistic(0))
            for name in case.model.compartments:
                wrong = runs[name][(runs[name] < 0) | (runs[name] != np.round(runs[name]))]
                gaps["not a count", engine, name] = Gap(float(not wrong.size), str(wrong[:3]))
    require(gaps)
    return gaps


def caps_hold(case):
    """A few runs will do, so this reaches larger models. `binomial` may pass a cap by one step's flow."""
    affordable = BUDGET * case.effort / case.cost("gillespie")
    require(case.draft.caps and affordable > 0.1)
    options = {"replicates": case.more * int(np.clip(affordable, 3, 100)), "seed": case.seed("caps")}
    gaps = {}
    for engine in ("gillespie", "hybrid"):
        sample = case.sample(case.simulate(case.model, engine, **options))
        for name, cap in case.draft.caps.items():
            gaps[engine, name] = gap(Statistic(max(cap, sample[name, "peak"].max())), Statistic(cap))
    return gaps


def ode_is_lawful(case):
    runs, allowed = case.runs("ode"), ode_error(case) * case.draft.size
    lowest = min(0, *(runs[name].min() for name in case.model.compartments))
    return {
        ("people gained or lost",): gap(Statistic(_unaccounted(case, runs)), Statistic(0), allowed),
        ("lowest count",): gap(Statistic(lowest), Statistic(0), allowed),
    }


def ode_error(case):
    """As a share of a series' largest value: ten times the manual's 1e-4 for waits, or 1e-6 for a ramp."""
    return 1e-3 if "waits" in case.draft.traits else 1e-5


def _unaccounted(case, runs):
    people = sum(summed(runs[name]) for name in case.draft.people)
    people = people - sum(gain * summed(runs[name]) for name, gain in case.draft.inflows.items())
    return np.abs(people - people[:, :1]).max()


CHECKS = [
    counts_are_lawful,
    caps_hold,
    ode_is_lawful,
    hybrid_against_gillespie,
    binomial_against_gillespie,
    ode_at_large_size,
]
