"""Waiting times, for individuals and for cohorts."""

import numpy as np
import pytest
from engines_help import model_of, on, run, step_bias
from scipy import integrate, optimize, stats
from statistics_help import LEVEL, REJECTED, assert_mean, assert_variance, count_fit

import stochepi as se

WITH_WAITS = ("sparse", "hybrid", "binomial")
few_and_many = pytest.mark.parametrize("people", [6, 300])  # individuals, and a cohort where there are any


@on(*WITH_WAITS)
@pytest.mark.parametrize(
    ("wait", "r0", "chance"), [("fixed(1)", 2, 0.203188), ("gamma(mean=1, shape=0.5)", 1.5, 0.767592)]
)
def test_the_infectious_period_sets_the_chance_of_dying_out(path, wait, r0, chance):
    model = model_of({"I": 1}, f"I -> 2 I @ {r0} * I * (t0 < 40)", f"I -> after {wait}", infected=["I"])
    cases = run(model, path, 10_000, times=[12], dt=0.02)["t0"][:, 0]
    assert_mean(cases < 40, chance, resolves=0.035 / chance, bias=0.005 + step_bias(path, 0.012))


@on(*WITH_WAITS)
@few_and_many
def test_waits_race_branch_and_compete_with_rates(path, people):
    model = model_of(
        {"I": people, "A": 0, "B": 0, "C": 0, "D": 0, "E": 0},
        "I -> A: 0.3 | B: 0.7 after gamma(mean=3, shape=4)",
        "I -> C after weibull(mean=4, shape=1)",
        "I -> D after fixed(3)",
        "I -> E @ 0.2 * I",
    )
    gamma = stats.gamma(4, scale=0.75)
    first = integrate.quad(lambda t: gamma.pdf(t) * np.exp(-0.45 * t), 0, 3)[0]
    stay = integrate.quad(lambda t: gamma.sf(t) * np.exp(-0.45 * t), 0, 3)[0]
    chances = [0.3 * first, 0.7 * first, 0.25 * stay, gamma.sf(3) * np.exp(-1.35), 0.2 * stay]
    runs = run(model, path, 300_000 // people // 4, times=[4])
    assert not runs["I"].any()
    for name, chance in zip("ABCDE", chances, strict=True):
        assert count_fit(runs[name][:, 0], stats.binom(people, chance)) > LEVEL
        assert_mean(runs[name][:, 0], people * chance, resolves=0.07)


@on(*WITH_WAITS)
def test_a_steady_inflow_leaves_a_poisson_queue(path):
    model = model_of({"E": 0}, "-> E @ 30", "E -> after lognormal(mean=2, sd=1)")
    law = stats.lognorm(np.log(1.25) ** 0.5, scale=2 / 1.25**0.5)
    mean = 30 * integrate.quad(law.sf, 0, 3)[0]
    sample = run(model, path, 2000, times=[3])["E"][:, 0]
    assert count_fit(sample, stats.poisson(mean)) > LEVEL
    assert count_fit(sample, stats.poisson(1.04 * mean)) < REJECTED


@on(*WITH_WAITS)
@few_and_many
def test_arguments_are_read_on_entry_and_chances_on_leaving(path, people):
    model = model_of(
        {"V": people, "A": 0, "B": 0},
        "V -> A: t < 2.5 | B: t >= 2.5 after fixed(days)",
        parameters={"days": 3},
        events={"sooner": {"at": 0.5, "set": {"days": 1}}, "more": {"at": 1, "move": {"-> V": 2 * people}}},
    )
    runs = run(model, path, 5, times=[1.9, 2, 2.9, 2.99, 3])
    assert (runs["A"] == people * np.array([0, 2, 2, 2, 2])).all()
    assert (runs["B"] == people * np.array([0, 0, 0, 0, 1])).all()


@on(*WITH_WAITS)
@few_and_many
def test_standing_on_both_sides_keeps_the_clock(path, people):
    model = model_of({"I": people, "S": 10_000, "E": 0}, "S + I -> E + I @ 3 * I", "I -> after fixed(2)")
    runs = run(model, path, 200, times=[1.99, 2, 3])
    assert (runs["I"] == [people, 0, 0]).all()
    assert_mean(runs["E"][:, 2], 6 * people, resolves=0.06)


@on(*WITH_WAITS)
@few_and_many
def test_moves_and_rates_pick_old_and_new_alike(path, people):
    events = {"more": {"at": 1, "move": {"-> V": people}}, "some": {"at": 2, "move": {"V ->": people}}}
    runs = run(model_of({"V": people}, "V -> after fixed(3)", events=events), path, 2000, times=[3], dt=0.5)
    assert count_fit(runs["V"][:, 0], stats.hypergeom(2 * people, people, people)) > LEVEL


@on(*WITH_WAITS)
@pytest.mark.parametrize("more", [{}, {"totals": {"discounted": "I * exp(-t)"}}])
def test_waits_that_end_together_end_at_once(path, more):
    events = {"gap": {"when": "I != 5", "set": {"X": 1}}}
    transitions = ["E -> I after fixed(1)", "I -> after fixed(1)"]
    model = model_of({"E": 5, "I": 5, "X": 0}, *transitions, infected=["I"], events=events, **more)
    runs = run(model, path, 3, times=[1.5])
    assert not runs["X"].any() and (runs.outcomes()["peak"] == 5).all()
    if more:
        np.testing.assert_allclose(runs["discounted"], -5 * np.expm1(-1.5), rtol=1e-6 + step_bias(path, 0.01))


@on(*WITH_WAITS)
def test_a_wait_of_zero_passes_people_on(path):
    model = model_of({"A": 500, "B": 0, "C": 0}, "A -> B after fixed(0)", "B -> C after fixed(1)")
    assert (run(model, path, 3, times=[0.9, 1.1])["C"] == [0, 500]).all()


@on("hybrid", "binomial")
@pytest.mark.parametrize("events", [{}, {"half": {"when": "I > 5e8", "set": {"X": 1}}}])
def test_a_billion_people_wait_as_cohorts(path, events):
    model = model_of({"E": 10**9, "I": 0, "X": 0}, "E -> I after gamma(mean=5, shape=4)", events=events)
    runs = run(model, path, 300, times=[2, 4, 8], dt=0.25)
    for k, chance in enumerate(stats.gamma(4, scale=1.25).cdf(runs.times)):
        assert_mean(runs["I"][:, k], 1e9 * chance, resolves=1e-4)
        assert_variance(runs["I"][:, k], 1e9 * chance * (1 - chance), resolves=0.5)


@on("hybrid", "binomial")
def test_a_billion_people_pass_through_an_epidemic_with_waits(path):
    model = model_of(
        {"S": 10**9, "E": 0, "I": 1000, "R": 0},
        *("S -> E @ 0.5 * S * I / 1e9", "E -> I after gamma(mean=3, shape=4)", "I -> R after fixed(4)"),
    )
    runs = run(model, path, 5, until=250, every=0.7, dt=0.05)
    assert (sum(runs[name] for name in "SEIR") == 10**9 + 1000).all()
    assert min(runs[name].min() for name in "SEIR") == 0
    attack = optimize.brentq(lambda z: z - 1 + np.exp(-2 * z), 0.1, 1)
    np.testing.assert_allclose(runs["R"][:, -1], 1e9 * attack, rtol=0.002)


@on(*WITH_WAITS)
@pytest.mark.parametrize(
    ("wait", "message"),
    [("I -> R after fixed(R - 1)", "arguments are -1"), ("I -> R: I | S: 0.5 after fixed(1)", "add up to")],
)
def test_impossible_waits_are_errors(path, wait, message):
    with pytest.raises(se.StochepiError, match=f"transition 't0'.*{message}"):
        run(model_of({"S": 0, "I": 3, "R": 0}, wait), path, until=2)
