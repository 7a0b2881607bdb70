"""Time-dependent rates, feedback, events, totals, random values, continuing and reseeding."""

import numpy as np
import pytest
from engines_help import PATHS, UNSTEPPED, model_of, on, results_of, run, step_bias
from scipy import integrate, stats
from statistics_help import LEVEL, REJECTED, assert_mean, assert_variance, count_fit, same_law

import stochepi as se

STILL = "Z -> @ Z"  # for models that only their events move


def with_events(counts, **events):
    return model_of({"Z": 0, **counts}, STILL, events=events)


@on(*PATHS)
def test_seasonal_births_and_deaths_die_out_as_kendall_says(path):
    model = model_of({"I": 1}, "I -> 2 I @ 1.2 * (1 + 0.9 * sin(2 * t)) * I", "I -> @ I", infected=["I"])
    exposure = integrate.quad(lambda t: np.exp(-0.2 * t + 0.54 * (np.cos(2 * t) - 1)), 0, 5)[0]
    cases = run(model, path, 30_000, times=[5])["I"][:, 0]
    # Without seasons it would be 0.760 and not 0.666.
    assert_mean(cases == 0, exposure / (1 + exposure), resolves=0.025, bias=step_bias(path, 0.003))


@on(*PATHS)
@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("2 * (mod(t, 7) >= 5)", 2 * 5),
        ("500 * (mod(t, 1) < 0.001)", 10),
        ("300 * (sin(t) > 0.99999)", 300 * 3 * 2 * np.arccos(0.99999)),
        ("floor(t / 8)", 8 + 2 * 4),
        ("steps(t, [0, 3.3, 3.31, 15], [0, 400, 0, 1])", 4 + 5),
        ("interp(t, [5, 6, 8], [0, 4, 0])", 6),
        ("10 * exp(-((t - 13) / 0.5)^2)", 5 * np.pi**0.5),
    ],
)
def test_arrivals_are_poisson_in_the_area_under_their_rate(path, rate, area):
    sample = run(model_of({"X": 0}, f"-> X @ {rate}"), path, 4000, times=[20], dt=0.25)["X"][:, 0]
    assert count_fit(sample, stats.poisson(area)) > LEVEL
    assert count_fit(sample, stats.poisson(1.1 * area)) < REJECTED


@on(*UNSTEPPED)
@pytest.mark.parametrize(
    "rate", ["1e3 * exp(-((t - 13) / 0.001)^2) / sqrt(pi)", "interp(t, [5, 5.001, 5.002], [0, 1e3, 0])"]
)
def test_a_narrow_smooth_bump_is_found(path, rate):
    sample = run(model_of({"X": 1000}, f"X -> @ X * {rate}"), path, 500, times=[20])["X"][:, 0]
    assert_mean(sample, 1000 / np.e, resolves=0.012)


@on(*PATHS)
def test_a_rate_jumps_at_each_replicates_own_random_time(path):
    model = model_of({"X": 0}, "-> X @ 900 * between(t, on, on + 0.01)", parameters={"on": "uniform(0, 4)"})
    runs = run(model, path, 3000, times=[2, 5], dt=1)
    assert not runs["X"][runs.drawn["on"] > 2, 0].any()
    assert count_fit(runs["X"][:, 1], stats.poisson(9)) > LEVEL


@on(*PATHS)
def test_a_rate_jumps_at_a_time_that_an_event_sets(path):
    events = {"alarm": {"when": "A == 0", "set": {"on": "t + 0.5"}}}
    transitions = ["A -> @ 5 * A", "-> X @ 900 * between(t, on, on + 0.01)"]
    model = model_of({"A": 1, "X": 0}, *transitions, parameters={"on": 1000}, events=events)
    assert count_fit(run(model, path, 3000, times=[8], dt=1)["X"][:, 0], stats.poisson(9)) > LEVEL


@on(*UNSTEPPED)
def test_a_rate_jumps_at_a_time_that_depends_on_the_state(path):
    runs = run(model_of({"X": 0}, "-> X @ 2 * (t > X + 1)"), path, 20_000, times=[1, 2, 3])
    assert (runs["X"] <= [0, 1, 2]).all()
    assert_mean(
        runs["X"][:, 2] == 2, (1 - np.exp(-2)) ** 2 + np.exp(-2) * (1 - 3 * np.exp(-2)), resolves=0.02
    )


@on(*PATHS)
def test_feedback_through_a_threshold_has_its_stationary_law(path):
    model = model_of({"X": 0}, "-> X @ if(X < 3, 4, 1)", "X -> @ X")
    weights = np.cumprod([1, *(np.where(np.arange(30) < 3, 4, 1) / np.arange(1, 31))])
    sample = run(model, path, 5000, times=[6])["X"][:, 0]
    assert count_fit(sample, stats.rv_discrete(values=(np.arange(31), weights / weights.sum()))) > LEVEL


@on(*PATHS)
def test_one_event_sees_the_state_before_it_and_several_run_in_order(path):
    model = with_events(
        {"A": 1, "B": 2, "C": 0},
        swap={"at": [1, 3], "set": {"A": "B", "B": "A"}},
        double={"every": 1, "set": {"C": "2 * C + A"}},
        late={"at": 0.5, "delay": 1.5, "set": {"C": "C + 100"}},
    )
    runs = run(model, path, 20, until=3)
    assert (runs["A"] == [1, 2, 2, 1]).all() and (runs["B"] == [2, 1, 1, 2]).all()
    assert (runs["C"] == [0, 2, 106, 213]).all()


@on(*PATHS)
def test_when_fires_at_each_turn_to_true(path):
    def counting(name, test, **more):
        return {"when": test, "set": {name: f"{name} + 1"}, **more}

    model = with_events(
        dict.fromkeys("ABCDE", 0),
        weekends=counting("A", "mod(t, 7) >= 5"),
        first=counting("B", "mod(t, 7) >= 5", once=True),
        always=counting("C", "Z == 0"),
        chained=counting("D", "A == 2 and t < 100"),
        overlapping=counting("E", "mod(t, 2) >= 1", delay=6),
    )
    runs = run(model, path, 20, times=[0, 4, 5, 12, 20], dt=1)
    expected = [[0, 0, 1, 2, 3], [0, 0, 1, 1, 1], [1] * 5, [0, 0, 0, 1, 1], [0, 0, 0, 3, 7]]
    assert all((runs[name] == counts).all() for name, counts in zip("ABCDE", expected, strict=True))


@on(*UNSTEPPED)
def test_a_trigger_on_a_count_fires_at_the_instant_it_is_reached(path):
    events = {"stop": {"when": "X >= 3", "set": {"rate": 0, "stopped": "t"}}}
    model = model_of({"X": 0}, "-> X @ rate", parameters={"rate": 2, "stopped": 0}, events=events)
    runs = run(model, path, 10_000, times=[50])
    assert (runs["X"] == 3).all()
    assert stats.kstest(runs["stopped"][:, 0], stats.gamma(3, scale=0.5).cdf).pvalue > LEVEL
    assert stats.kstest(runs["stopped"][:, 0], stats.gamma(3, scale=0.55).cdf).pvalue < REJECTED


@on(*PATHS)
def test_moves_draw_at_each_firing_and_take_no_more_than_there_is(path):
    model = with_events(
        {"S": 100, "R": 0},
        doses={"at": [1, 2], "move": {"S -> R": "binomial(S, 0.3)"}},
        rest={"at": 3, "move": {"S -> R": 1000}},
    )
    runs = run(model, path, 5000, until=3, dt=1)
    assert count_fit(runs["S"][:, 2], stats.binom(100, 0.49)) > LEVEL
    assert (runs["R"][:, 3] == 100).all() and not runs["S"][:, 3].any()


@on(*PATHS)
@pytest.mark.parametrize(
    ("events", "message"),
    [
        ({"a": {"when": "X == 0", "set": {"X": 1}}, "b": {"when": "X == 1", "set": {"X": 0}}}, "without end"),
        ({"a": {"at": 1, "set": {"X": "X + 0.5"}}}, "whole people"),
        ({"a": {"at": 1, "set": {"X": "X - 1"}}}, "not negative"),
        ({"a": {"at": 1, "delay": "X - 1", "set": {"X": 1}}}, "timing"),
        ({"a": {"when": "sqrt(X - 1) > 0", "set": {"X": 1}}}, "nan"),
    ],
)
def test_impossible_events_are_errors(path, events, message):
    with pytest.raises(se.StochepiError, match=f"(?s)event '[ab]'.*{message}"):
        run(with_events({"X": 0}, **events), path, 20, until=2)


@on(*UNSTEPPED)
def test_totals_integrate_each_path_exactly(path):
    totals = {"plain": "3 * I", "timed": "I * exp(-0.3 * t)", "weekends": "I * (mod(t, 7) >= 5)"}
    for names in (["plain"], ["plain", "weekends", "timed"]):
        model = model_of({"I": 1}, "I -> @ 0.1 * I", infected=["I"], totals={n: totals[n] for n in names})
        runs = run(model, path, 200, until=11, every=0.5)
        lived = np.fmin(runs.outcomes()["duration"].to_numpy()[:, None], runs.times)
        areas = {
            "plain": 3 * lived,
            "timed": -np.expm1(-0.3 * lived) / 0.3,
            "weekends": np.clip(lived - 5, 0, 2),
        }
        for name in names:
            np.testing.assert_allclose(runs[name], areas[name], rtol=1e-6, atol=1e-12)


def test_binomial_totals_add_up_the_steps():
    runs = run(
        model_of({"I": 50}, "I -> @ I", totals={"ill": "I"}), "binomial", 30, until=3, every=0.1, dt=0.1
    )
    np.testing.assert_allclose(runs["ill"][:, 1:], 0.1 * runs["I"][:, :-1].cumsum(axis=1))


@on(*PATHS)
def test_a_trigger_reads_a_total_as_it_grows(path):
    events = {"spent": {"when": "cost >= 7.7", "set": {"price": 0}}}
    model = model_of(
        {"I": 1}, "-> I @ 2", parameters={"price": 1}, totals={"cost": "price * I"}, events=events
    )
    np.testing.assert_allclose(run(model, path, 100, times=[10], dt=0.5)["cost"], 7.7)


@on(*PATHS)
def test_a_rate_reads_a_total_as_it_grows(path):
    model = model_of({"I": 2, "X": 0}, "-> X @ dose", totals={"dose": "I"})
    sample = run(model, path, 4000, times=[3])["X"][:, 0]
    assert count_fit(sample, stats.poisson(9 - step_bias(path, 0.03))) > LEVEL


@on(*PATHS)
def test_random_values_are_drawn_once_kept_and_used(path):
    parameters = {"rate": "gamma(mean=6, shape=2)", "twice": "2 * rate"}
    runs = run(
        model_of({"X": 0, "Y": "poisson(4)"}, "-> X @ twice", parameters=parameters),
        path,
        10_000,
        times=[0.5],
    )
    assert (runs.drawn["twice"] == 2 * runs.drawn["rate"]).all() and (
        runs.drawn["Y"] == runs["Y"][:, 0]
    ).all()
    assert count_fit(runs["X"][:, 0], stats.nbinom(2, 0.25)) > LEVEL
    assert_variance(runs["X"][:, 0] - runs.drawn["rate"], 6, resolves=0.1)


@on(*PATHS)
def test_a_continued_run_has_the_law_of_an_unbroken_one(path):
    model = model_of(
        {"S": 400, "I": 5, "R": 0},
        *("S -> I @ beta * S * I / 400", "I -> R after gamma(mean=3, shape=6)"),
        parameters={"beta": "uniform(0.8, 0.9)"},
        totals={"ill": "I"},
        events={"lockdown": {"when": "I > 30", "once": True, "delay": 2, "set": {"beta": "0.5 * beta"}}},
    )
    whole = run(model, path, 2000, times=[4.7, 7], dt=0.1)
    joined = run(model, path, 2000, times=[4.7], dt=0.1, seed=2, resume={"times": [7]})
    assert all(same_law(whole[name][:, 1], joined[name][:, 1]) > LEVEL for name in ("I", "R", "ill", "beta"))


@on(*PATHS)
def test_a_continued_run_takes_new_parameters_and_repeats_no_event(path):
    events = {"tick": {"every": 1, "set": {"Y": "Y + 1"}}, "held": {"when": "Y > 0", "set": {"Y": "Y + 10"}}}
    model = model_of({"X": 0, "Y": 0}, "-> X @ rate", parameters={"rate": 3}, events=events)
    runs = run(model, path, 5000, until=1, resume={"until": 2, "parameters": {"rate": 6}})
    assert (runs["Y"] == [0, 11, 12]).all()
    assert count_fit(runs["X"][:, 2], stats.poisson(9)) > LEVEL


@on(*PATHS)
@pytest.mark.parametrize(
    ("more", "events", "revivable"),
    [
        ([], {}, False),
        (["-> S @ 1", "S -> I @ S * I"], {}, False),
        (["-> I @ 1e-9"], {}, True),
        (["-> I @ t > 50"], {}, True),
        (["-> I @ 1e-9 * (t < 5)"], {}, False),
        (["S -> I after fixed(50)"], {}, True),
        (["Z -> I @ Z"], {}, False),
        (["Z -> I @ Z", "S -> Z @ 1e-9 * S"], {}, True),
        ([], {"at": 50, "set": {"I": 1}}, True),
        ([], {"at": 1, "set": {"I": 1}}, False),
        ([], {"at": 1, "delay": 50, "move": {"S -> I": 1}}, True),
        ([], {"when": "t > 50", "move": {"S -> I": 1}}, True),
        ([], {"every": 7, "move": {"Z -> I": 1}}, False),
    ],
)
def test_a_run_that_can_be_reseeded_has_not_died_out(path, more, events, revivable):
    model = model_of(
        {"S": 1, "I": 0, "Z": 0}, "I -> @ 9 * I", *more, infected=["I"], events=events and {"e": events}
    )
    runs = run(model, path, 20, times=[10])
    assert not runs["I"].any() and (results_of(runs).revivable == revivable).all()
