"""The hybrid engine where it leaps: against the exact engine, and against closed forms."""

import numpy as np
import pytest
from engines_help import model_of, run
from scipy import integrate, stats
from statistics_help import ERRORS, LEVEL, assert_mean, assert_variance, count_fit, gap

import stochepi as se

SIR = ("S -> I @ 2 * S * I / 5000", "I -> R @ I")
VITAL = ("R -> S @ 0.02 * R", "-> S @ 25", *(f"{name} -> @ 0.005 * {name}" for name in "SIR"))
EPIDEMICS = {
    "sir": (model_of({"S": 4999, "I": 1, "R": 0}, *SIR, infected=["I"]), 100),
    "sars": (se.load("sars").replace(parameters={"N0": 2000}), 600),
    "trough": (model_of({"S": 4999, "I": 1, "R": 0}, *SIR, *VITAL, infected=["I"]), 45),
}
# Plentiful and slow, so that leaps are long and whatever else is in the model runs inside them.
CROWD, TURNOVER = {"P": 10**7}, ("P -> @ 1e-4 * P", "-> P @ 1e3")


@pytest.mark.parametrize("name", EPIDEMICS)
def test_hybrid_agrees_with_gillespie(name):
    model, until = EPIDEMICS[name]
    exact, hybrid = (
        run(model, path, 20_000, times=[until], record=(), seed=seed).outcomes()
        for path, seed in [("dense", 1), ("hybrid", 2)]
    )
    for has_ended in (lambda o: o["infections"] < 100, lambda o: o["duration"].notna()):
        difference, error = gap(has_ended(hybrid), has_ended(exact))
        assert abs(difference) <= ERRORS * error < 0.023
    exact, hybrid = (outcomes[outcomes["infections"] >= 100] for outcomes in (exact, hybrid))
    for outcome in ("peak", "infections"):
        difference, error = gap(hybrid[outcome], exact[outcome])
        assert abs(difference) < 0.005 * exact[outcome].mean() and error < 0.0025 * exact[outcome].mean()


def test_incidence_inside_long_leaps_is_no_staircase():
    runs = run(model_of({"X": 10**9}, "X -> 2 X @ 0.01 * X"), "hybrid", 5, until=100)
    expected = np.diff(1e9 * np.exp(0.01 * runs.times))
    np.testing.assert_allclose(runs.incidence("t0").mean(axis=0), expected, rtol=0.004)


def test_growth_has_its_mean_and_variance_on_and_off_the_leaps():
    runs = run(
        model_of({"X": 2000}, "X -> 2 X @ X", "X -> @ 0.5 * X"), "hybrid", 10_000, times=[0.3, 1, 2.77, 5.1]
    )
    for k, growth in enumerate(np.exp(0.5 * runs.times)):
        assert_mean(runs["X"][:, k], 2000 * growth, bias=0.002, resolves=0.005)
        assert_variance(runs["X"][:, k], 6000 * growth * (growth - 1), bias=0.01, resolves=0.08)


def test_decay_has_its_mean_variance_and_total_down_to_the_last_person():
    model = model_of({"X": 10**6}, "X -> @ X", totals={"lived": "X"})
    runs = run(model, "hybrid", 4000, times=[0.01, 0.7, 3.3, 9.1, 14])
    for k, chance in enumerate(np.exp(-runs.times)):
        assert_mean(runs["X"][:, k], 1e6 * chance, bias=0.001 * runs.times[k], resolves=0.13)
        assert_variance(runs["X"][:, k], 1e6 * chance * (1 - chance), bias=0.03, resolves=0.17)
        assert_mean(runs["lived"][:, k], 1e6 * (1 - chance), bias=0.001, resolves=0.002)


def test_outputs_inside_leaps_are_one_path():
    runs = run(model_of({"X": 10**5}, "-> X @ 100"), "hybrid", 2000, times=np.arange(200, 230, 0.37))
    arrivals = runs.incidence("t0")
    assert count_fit(arrivals[:, ::9].ravel(), stats.poisson(37)) > LEVEL
    assert abs(np.corrcoef(arrivals[:, 10], arrivals[:, 11])[0, 1]) < ERRORS / np.sqrt(2000)


@pytest.mark.parametrize("recovery", ["@ I", "after gamma(mean=1, shape=3)", "after fixed(1)"])
def test_outputs_inside_leaps_conserve_people_and_never_run_backwards(recovery):
    transitions = ["S -> I @ 2 * S * I / 1e6", f"I -> R {recovery}", "I -> D @ 1e-4 * I"]
    model = model_of({"S": 10**6, "I": 10, "R": 0, "D": 0}, *transitions, infected=["I"], totals={"ill": "I"})
    runs = run(model, "hybrid", 20, until=40.003, every=0.013)
    assert (sum(runs[name] for name in "SIRD") == 10**6 + 10).all() and runs["I"].min() == 0
    assert all(runs.incidence(name).min() >= -1e-6 for name in ("t0", "t1", "t2", "ill"))
    assert runs.outcomes()["peak"].to_numpy() == pytest.approx(runs["I"].max(axis=1), rel=0.003)


@pytest.mark.parametrize(
    "shape", ["1 + 0.2 * cos(2 * pi * t)", "1 + 0.9 * sin(t / 5)", "1 + 0.3 * exp(-(t - 45)^2)", "t / 30"]
)
def test_leaps_follow_a_rate_that_varies_in_time(shape):
    names = {name: getattr(np, name) for name in ("cos", "sin", "exp", "pi")}
    formula = compile(shape.replace("^", "**"), "shape", "eval")
    area = integrate.quad(lambda t: eval(formula, names, {"t": t}), 0, 64, limit=500, points=[45])[0]
    sample = run(model_of({"X": 10**7}, f"-> X @ 1e4 * ({shape})"), "hybrid", 20, times=[64])["t0"][:, 0]
    assert_mean(sample, 1e4 * area, bias=0.002, resolves=0.004)


@pytest.mark.parametrize("arrival", [{"at": 128, "set": {"I": 1}}, None], ids=["event", "wait"])
def test_a_scarce_case_feels_the_season_of_its_own_day(arrival):
    model = model_of(
        {**CROWD, "E": 0 if arrival else 1, "I": 0},
        *(*TURNOVER, "E -> I after fixed(150)", "I -> @ I * (1 + 0.2 * sin(2 * pi * t / 300))"),
        infected=["I"],
        events={"seed": arrival} if arrival else {},
    )
    day = 128 if arrival else 150
    ends = run(model, "hybrid", 20_000, times=[200], record=()).outcomes()["duration"]
    exposure = ends - day - 30 / np.pi * (np.cos(np.pi * ends / 150) - np.cos(np.pi * day / 150))
    assert_mean(exposure, 1, bias=0.01, resolves=0.045)


def test_a_scarce_case_feels_the_plentiful_counts_of_its_own_day():
    events = {"seed": {"at": 64, "set": {"I": 1}}}
    transitions = ["P -> @ 0.00194 * P", "I -> @ I * (P / 1e7)^3"]
    model = model_of({**CROWD, "I": 0}, *transitions, infected=["I"], events=events)
    ends = run(model, "hybrid", 40_000, times=[120], record=()).outcomes()["duration"]
    assert_mean((np.exp(-0.00582 * 64) - np.exp(-0.00582 * ends)) / 0.00582, 1, bias=0.005, resolves=0.03)


def test_totals_of_scarce_counts_are_exact_inside_leaps():
    model = model_of({**CROWD, "I": 1}, *TURNOVER, "I -> @ 0.02 * I", infected=["I"], totals={"ill": "I"})
    runs = run(model, "hybrid", 300, until=77.7, every=0.7)
    lived = np.fmin(runs.outcomes()["duration"].to_numpy()[:, None], runs.times)
    np.testing.assert_allclose(runs["ill"], lived, atol=1e-9)
    np.testing.assert_allclose(runs.outcomes()["final_ill"], lived[:, -1])


def test_nothing_after_the_horizon_reaches_the_outcomes():
    model = model_of({**CROWD, "I": 0}, *TURNOVER, "-> I @ 0.05", infected=["I"])
    runs = run(model, "hybrid", 300, times=[65.1])
    assert (runs.outcomes()["peak"] == runs["I"][:, 0]).all()
    model = model_of({**CROWD, "I": 1}, *TURNOVER, "I -> after fixed(5)", "-> I @ t > 64", infected=["I"])
    runs = run(model, "hybrid", 300, times=[64.1])
    assert set(runs.outcomes()["peak"][runs["t3"][:, 0] == 0]) == {1}


def test_leapt_firings_fall_while_their_scarce_cause_is_there():
    events = {"seed": {"at": 64, "set": {"I": 1}}}
    model = model_of({**CROWD, "I": 0}, *TURNOVER, "I -> after fixed(2)", "P -> @ 100 * I", events=events)
    runs = run(model, "hybrid", 1000, times=[65, 66, 100])
    assert count_fit(runs["t3"][:, 0], stats.poisson(100)) > LEVEL
    assert (runs["t3"][:, 1] == runs["t3"][:, 2]).all()


def test_scarce_people_keep_their_clocks_when_a_run_is_continued_from_inside_a_leap():
    events = {"seed": {"at": 64, "set": {"V": 3}}}
    model = model_of({**CROWD, "V": 0}, *TURNOVER, "V -> after fixed(10)", events=events)
    runs = run(model, "hybrid", 20, times=[70.1], resume={"times": [73.9, 74]})
    assert (runs["V"] == [3, 3, 0]).all()


def test_cohorts_keep_their_clocks_when_a_run_is_continued_from_inside_a_leap():
    model = model_of({"E": 10**9}, "E -> after gamma(mean=5, shape=4)")
    runs = run(model, "hybrid", 20, times=[4.03], resume={"times": [10]})
    assert_mean(runs["E"][:, 1], 1e9 * stats.gamma(4, scale=1.25).sf(10), bias=0.002, resolves=0.003)


def test_a_cohort_feeds_a_scarce_count_one_by_one():
    model = model_of(
        {"E": 10**4, "I": 0}, "E -> I after exponential(mean=1000)", "I -> @ 5 * I", infected=["I"]
    )
    runs = run(model, "hybrid", 1000, times=[50.3, 64])
    for k, time in enumerate(runs.times):
        assert count_fit(runs["I"][:, k], stats.poisson(10 / 4.999 * np.exp(-time / 1000))) > LEVEL
    assert runs.outcomes()["peak"].max() < 16


@pytest.mark.parametrize("leaving", ["@ 0.2 * E", "after exponential(mean=5)"])
def test_a_trigger_on_a_plentiful_count_fires_on_time(leaving):
    events = {"half": {"when": "I >= 500000", "set": {"day": "t", "seen": "I"}}}
    model = model_of(
        {"E": 10**6, "I": 0}, f"E -> I {leaving}", parameters={"day": 0, "seen": 0}, events=events
    )
    runs = run(model, "hybrid", 200, times=[5])
    assert_mean(runs["day"][:, 0], 5 * np.log(2), bias=0.002, resolves=0.003)
    assert runs["seen"].min() >= 500_000 and runs["seen"].max() < 501_000


def test_a_trigger_on_a_total_fires_on_time():
    events = {"spent": {"when": "cost >= 5e5", "set": {"price": 0}}}
    model = model_of(
        {"I": 10**6}, "I -> @ I", parameters={"price": 1}, totals={"cost": "price * I"}, events=events
    )
    np.testing.assert_allclose(run(model, "hybrid", 50, times=[3])["cost"], 5e5, rtol=0.002)


@pytest.mark.parametrize("recovery", ["after gamma(mean=1, shape=3)", "after fixed(1)"])
def test_hybrid_agrees_with_gillespie_with_waits_seasons_and_events(recovery):
    model = model_of(
        {"S": 10_000, "E": 0, "I": 60, "R": 0},
        "S -> E @ beta * (1 + 0.2 * sin(t)) * S * I / 1e4",
        *("E -> I after lognormal(mean=1, sd=0.5)", f"I -> R {recovery}"),
        infected=["E", "I"],
        parameters={"beta": 2.5},
        totals={"ill": "I"},
        events={"lockdown": {"when": "R > 1500", "delay": 0.5, "set": {"beta": 1.5}}},
    )
    exact, hybrid = (run(model, path, 300, times=[9.3]).outcomes() for path in ("sparse", "hybrid"))
    for outcome in ("peak", "infections", "final_R", "final_ill"):
        difference, error = gap(hybrid[outcome], exact[outcome])
        assert abs(difference) < ERRORS * error < 0.04 * exact[outcome].mean()


@pytest.mark.parametrize("wait", ["fixed(4)", "gamma(mean=4, shape=6)"])
def test_rates_pick_newcomers_as_often_as_those_who_have_waited_longer(wait):
    model = model_of({"X": 0}, "-> X @ 1e6", "X -> @ 0.2 * X", f"X -> after {wait}")
    outlasts_the_rate = np.exp(-0.8) if wait == "fixed(4)" else (1 + 0.8 / 6) ** -6
    sample = run(model, "hybrid", 20, times=[32])["X"][:, 0]
    assert_mean(sample, 5e6 * (1 - outlasts_the_rate), bias=0.002, resolves=0.003)
