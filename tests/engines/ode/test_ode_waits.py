"""Waiting times in the ODE, and the stochastic engines converging on it."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import stochepi as se


def model_of(compartments, *transitions, **rest):
    named = {f"t{k}": transition for k, transition in enumerate(transitions)}
    return se.Model(compartments=compartments, transitions=named, **rest)


def solved(model, **options):
    return se.simulate(model, engine="ode", **options)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.max(expected))


@pytest.mark.parametrize(
    ("wait", "law"),
    [
        ("exponential(mean=5)", stats.expon(scale=5)),
        ("gamma(mean=5, shape=0.5)", stats.gamma(0.5, scale=10)),
        ("gamma(mean=5, shape=1.5)", stats.gamma(1.5, scale=5 / 1.5)),
        ("gamma(mean=5, shape=200)", stats.gamma(200, scale=5 / 200)),
        ("lognormal(mean=5, sd=10)", stats.lognorm(math.log(5) ** 0.5, scale=5**0.5)),
        ("weibull(mean=5, shape=2)", stats.weibull_min(2, scale=5 / math.gamma(1.5))),
    ],
)
def test_those_there_at_the_start_leave_by_their_law(wait, law):
    runs = solved(model_of({"A": 1000}, f"A -> after {wait}"), until=30, every=0.01)
    assert_close(runs["A"][0], 1000 * law.sf(runs.times))
    assert (runs["A"] >= 0).all() and (runs.incidence("t0") >= 0).all()


@pytest.mark.parametrize("method", ["adaptive", "LSODA"])
def test_a_gamma_wait_equals_an_erlang_chain(method):
    infection = "S -> {} @ 0.6 * (1 + 0.5 * sin(t)) * S * ({}) / 1e6"
    waits = model_of(
        {"S": 1e6, "I": 10},
        infection.format("I", "I"),
        "I -> after gamma(mean=6, shape=3)",
        "I -> @ 0.05 * I",
    )
    chain = model_of(
        {"S": 1e6, "A": 10, "B": 0, "C": 0},
        infection.format("A", "A + B + C"),
        *("A -> B @ A / 2", "B -> C @ B / 2", "C -> @ C / 2"),
        *(f"{stage} -> @ 0.05 * {stage}" for stage in "ABC"),
    )
    runs, reference = solved(waits, until=80, method=method), solved(chain, until=80)
    assert_close(runs["I"], reference["A"] + reference["B"] + reference["C"])


def test_a_fixed_wait_solves_the_delay_equation():
    runs = solved(model_of({"I": 1}, "I -> 2 I @ I", "I -> after fixed(1)"), until=1.9, every=0.1)
    late = np.maximum(runs.times - 1, 0)
    assert_close(runs["I"][0], np.exp(runs.times) - (runs.times >= 1) * np.exp(late) * (1 + late))


@pytest.mark.parametrize(("people", "inflow"), [(100, 0), (0, 100)])
def test_waits_race_branch_and_compete_with_rates(people, inflow):
    model = model_of(
        {"I": people, "A": 0, "B": 0, "C": 0, "D": 0, "E": 0},
        "I -> A: 0.3 | B: 0.7 after gamma(mean=3, shape=4)",
        "I -> C after weibull(mean=4, shape=1)",
        "I -> D after fixed(3)",
        "I -> E @ 0.2 * I",
        f"-> I @ {inflow} * (t < 1)",
    )
    gamma = stats.gamma(4, scale=0.75)
    first, stay = (
        integrate.quad(lambda t, f=f: f(t) * np.exp(-0.45 * t), 0, 3)[0] for f in (gamma.pdf, gamma.sf)
    )
    chances = [0, 0.3 * first, 0.7 * first, 0.25 * stay, gamma.sf(3) * np.exp(-1.35), 0.2 * stay]
    runs = solved(model, times=[5])
    assert_close([runs[name][0, 0] / 100 for name in "IABCDE"], chances)


@pytest.mark.parametrize(
    ("duration", "entered_by"),
    [("0", 9), ("1 + t / 2", 16 / 3), ("5 - t / 4", 16 / 3), ("max(9 - t, 0)", 9), ("if(t < 6, 4, 1)", 7)],
)
def test_a_duration_is_read_on_entry(duration, entered_by):
    runs = solved(model_of({"A": 0}, "-> A @ 10", f"A -> after fixed({duration})"), times=[9, 12])
    assert_close(runs["t1"][0, 0], 10 * entered_by)


def test_a_mean_is_read_on_entry_and_chances_on_leaving():
    model = model_of(
        {"A": 0, "B": 0, "C": 0}, "-> A @ 1", "A -> B: t < 4 | C: t >= 4 after gamma(mean=1 + t, shape=3)"
    )
    gone = [
        integrate.quad(lambda s, t=t: stats.gamma.cdf(t - s, 3, scale=(1 + s) / 3), 0, t)[0] for t in (4, 8)
    ]
    runs = solved(model, times=[8])
    assert_close([runs["B"][0, 0], runs["C"][0, 0]], [gone[0], gone[1] - gone[0]])


@pytest.mark.parametrize("wait", ["fixed(d[k])", "gamma(mean=d[k], shape=4)"])
def test_movers_keep_their_clocks(wait):
    model = model_of(
        {"I[town]": [100, 0]},
        f"I[k] -> after {wait}",
        "I['a'] -> I['b'] @ 0.3 * I['a']",
        groups={"town": ["a", "b"]},
        parameters={"d[town]": [4, 1]},
        events={"bus": {"at": 2, "move": {"I['a'] -> I['b']": "I['a'] / 2"}}},
    )
    runs = solved(model, until=6, every=0.5)
    waiting = 100 * (runs.times < 4 if "fixed" in wait else stats.gamma.sf(runs.times, 4))
    home = np.exp(-0.3 * runs.times) * np.where(runs.times < 2, 1, 0.5)
    assert_close(runs["I"][0], np.column_stack([waiting * home, waiting * (1 - home)]))


def test_events_start_and_stop_clocks():
    events = {
        "first": {"at": 0, "move": {"S -> V": 40}},
        "second": {"at": 1, "move": {"S -> V": 1000}, "set": {"d": 10}},
        "cull": {"at": 2, "set": {"V": "V / 2"}},
    }
    model = model_of({"S": 100, "V": 0, "R": 0}, "V -> R after fixed(d)", parameters={"d": 3}, events=events)
    assert_close(solved(model, until=5)["R"][0], [0, 0, 0, 20, 50, 50])


def test_a_constant_exit_empties_a_clock():
    model = model_of({"A": 10, "B": 0}, "A -> B after exponential(mean=2)", "A -> @ 5", "-> A @ 1")
    emptied = 2 * math.log(18 / 8)
    runs = solved(model, times=[5])
    assert_close([runs["A"][0, 0], runs["B"][0, 0]], [0, 10 - 4 * emptied])


def test_a_long_quiet_time_costs_nothing():
    runs = solved(
        model_of({"A": 10}, "A -> after fixed(0.1)", "-> A @ between(t, 5e5, 5e5 + 1)"), times=[1e6]
    )
    assert_close(runs["t0"][0, 0], 11)


@pytest.mark.parametrize("name", ["school-delayed", "capacities"])
def test_a_resumed_run_keeps_its_clocks(name):
    whole, parts = solved(name, until=80), solved(name, until=4).resume(until=30).resume(until=80)
    for recorded in whole.names:
        assert_close(parts[recorded], whole[recorded])


def test_mistakes_are_named():
    with pytest.raises(se.StochepiError, match=r"(?s)'protection'.*method 'adaptive'"):
        solved("school-delayed", method="euler", dt=0.1)
    with pytest.raises(se.StochepiError, match=r"'t1': the wait's arguments are .* at t=2 "):
        solved(model_of({"A": 0}, "-> A @ 1", "A -> after fixed(2 - t)"), until=3)
    with pytest.raises(se.StochepiError, match="branch probabilities add up to"):
        solved(model_of({"A": 1, "B": 0, "C": 0}, "A -> B: t | C: 0.5 after fixed(2)"), until=3)
    events = {"good": {"at": 1, "set": {"A": 2}}, "bad": {"at": 2, "set": {"A": "1 - t"}}}
    with pytest.raises(se.StochepiError, match="event 'bad': it sets A to -1"):
        solved(model_of({"A": 1}, "A -> after fixed(2)", events=events), until=3)


@pytest.mark.parametrize(("engine", "dt"), [("gillespie", None), ("hybrid", None), ("binomial", 0.005)])
def test_stochastic_runs_converge_on_the_ode(engine, dt):
    model = model_of(
        {"S": "0.98 * N", "E": 0, "I": "0.02 * N", "V": 0},
        "S -> E @ beta * (1 + 0.3 * sin(t)) * S * I / N",
        "E -> I after fixed(1)",
        "I -> after gamma(mean=3, shape=4)",
        "V -> S after lognormal(mean=4, sd=1)",
        parameters={"N": 1, "beta": 1.2},
        events={
            "campaign": {"at": 2, "move": {"S -> V": "binomial(S, 0.3)"}},
            "caution": {"when": "S < 0.5 * N", "once": True, "delay": 1, "set": {"beta": 0.6}},
        },
    )
    shares = solved(model, until=16)["I"]
    gaps = []
    for people in (500, 50_000):
        options = {"until": 16, "dt": dt, "replicates": 8, "seed": 1, "workers": 1}
        runs = se.simulate(model, engine=engine, parameters={"N": people}, **options)
        gaps.append(np.sqrt(np.mean((runs["I"] / people - shares) ** 2)))
    assert gaps[1] < gaps[0] / 4  # chance alone falls tenfold
    assert gaps[1] < 1 / math.sqrt(50_000)
