"""Faults that users of other simulators have met, on every stochastic path."""

import _thread
import threading
import tracemalloc

import numpy as np
import pytest
from engines_help import PATHS, model_of, on, run, step_bias
from scipy import stats
from statistics_help import LEVEL, REJECTED, assert_mean, count_fit

import stochepi as se

pytestmark = on(*PATHS)


def test_competing_exits_share_those_who_leave(path):
    runs = run(model_of({"I": 100}, "I -> @ 2 * I", "I -> @ I"), path, 10_000, times=[1], dt=1)
    leaving = 1 - np.exp(-3)
    for name, chance in {"I": 1 - leaving, "t0": leaving * 2 / 3, "t1": leaving / 3}.items():
        assert count_fit(runs[name][:, 0], stats.binom(100, chance)) > LEVEL
        assert_mean(runs[name][:, 0], 100 * chance, resolves=0.025)


def test_an_empty_source_stops_its_outflow(path):
    runs = run(model_of({"S": 5, "R": 0}, "S -> R @ 10"), path, 500, until=10)
    assert (runs["S"][:, -1] == 0).all() and runs["S"].min() == 0 and runs["R"].max() == 5


def test_a_multiplier_acts_on_the_rate(path):
    runs = run(model_of({"I": 1000}, "I -> @ 3 * 1 * I"), path, 1000, times=[1], dt=1)
    assert_mean(runs["t0"][:, 0], 1000 * (1 - np.exp(-3)), resolves=0.002)


def test_time_is_not_frozen_between_events(path):
    sample = run(model_of({"X": 0}, "-> X @ 2 * t"), path, 20_000, times=[3])["X"][:, 0]
    assert count_fit(sample, stats.poisson(9 - step_bias(path, 0.03))) > LEVEL
    assert count_fit(sample, stats.poisson(9.3)) < REJECTED


def test_a_short_pulse_is_not_stepped_over(path):
    model = model_of({"S": 1000, "V": 0}, "S -> V @ 10 * S * between(t, 100, 100.1)")
    vaccinated = run(model, path, 1000, times=[100, 200], dt=1)["V"]
    assert not vaccinated[:, 0].any()
    assert_mean(vaccinated[:, 1], 1000 * (1 - np.exp(-1)), resolves=0.005)


def test_an_event_restarts_an_epidemic(path):
    events = {"seed": {"at": 50, "set": {"I": 10}}}
    model = model_of({"S": 500, "I": 0}, "S -> I @ S * I / 500", "I -> @ 0.2 * I", events=events)
    runs = run(model, path, 50, times=[49, 50, 100], dt=0.1)
    assert (runs["I"][:, :2] == [0, 10]).all() and runs["S"][:, 2].max() < 50


def test_repeated_events_all_fire(path):
    model = model_of({"X": 0}, "X -> @ 0 * X", events={"add": {"every": 2, "set": {"X": "X + 10"}}})
    assert (run(model, path, 20, until=10)["X"] == np.arange(11) // 2 * 10).all()


def test_an_output_is_the_state_before_the_next_jump(path):
    runs = run(model_of({"X": 1}, "X -> @ 10 * X"), path, 50_000, times=[0.002, 0.1], dt=0.002)
    assert_mean(runs["X"][:, 0], np.exp(-0.02), resolves=0.003)


def test_the_grid_includes_its_end(path):
    runs = run("school", path, until=0.3, every=0.1, dt=0.1)
    assert runs.times.tolist() == [0, 0.1, 0.2, 0.3] and runs["I"].shape == (1, 4)


def test_arithmetic_is_float64_and_counts_are_exact(path):
    if path == "agents":
        pytest.skip("it holds at most a billion people")
    model = model_of(
        {"S": 8 * 10**9 + 1, "I": 4 * 10**9, "X": 100}, "S -> I @ S * I / 8e17", "X -> @ 1/10 * X"
    )
    runs = run(model, path, 3000, times=[1], dt=0.5)
    assert (runs["S"] + runs["I"] == 12 * 10**9 + 1).all()
    assert_mean(runs["t0"][:, 0], 40, resolves=0.015)
    assert_mean(runs["X"][:, 0], 100 * np.exp(-0.1), resolves=0.003)


def test_names_do_not_clash_with_the_tool(path):
    def paths(a, b, c, e, n):
        transitions = [f"S -> {e} @ {a} * {b} * S * ({e} + 1) / {n}", f"{e} -> @ {c} * {e}"]
        model = model_of({"S": 99, e: 1}, *transitions, parameters={a: 2, b: 0.5, c: 0.3, n: 100})
        return run(model, path, 20, until=10)[e]

    neutral = paths("p1", "p2", "p3", "Y", "p4")
    assert neutral.max() > 10 and (paths("lambda", "beta", "gamma", "E", "N") == neutral).all()


def test_an_empty_patch_has_rate_zero(path):
    model = model_of({"S": 0, "I": 0}, "S -> I @ 2 * S * I / N", definitions={"N": "S + I"})
    assert not run(model, path, 20, until=5)["t0"].any()


@pytest.mark.parametrize("replicates", [1, 40])
@pytest.mark.parametrize(
    ("rate", "shown"),
    [("-1 * S", "-9"), ("exp(1000) * S", "inf"), ("sqrt(8 - S)", "nan"), ("S * (S - 7.5)", "-3.5")],
)
def test_a_bad_rate_is_the_same_clear_error(path, rate, shown, replicates):
    message = rf"(?s)transition 't0': the rate is {shown} at t=.* in replicate \d+.*S=\d"
    with pytest.raises(se.StochepiError, match=message):
        run(model_of({"S": 9, "I": 0}, f"S -> I @ {rate}"), path, replicates, until=5, dt=0.0001)


@pytest.mark.parametrize("rate", ["1 - t", "cos(t)", "sqrt(2 - t)", "1 / abs(t - 2)", "X * (2 - t)"])
def test_a_rate_that_goes_bad_with_time_is_an_error(path, rate):
    with pytest.raises(se.StochepiError, match="transition 't0': the rate"):
        run(model_of({"X": 1}, f"-> X @ {rate}"), path, 20, until=6.5)


def test_a_misspelt_override_is_an_error(path):
    with pytest.raises(se.StochepiError, match="did you mean 'Infected'"):
        run(model_of({"Infected": 1}, "Infected -> @ Infected"), path, until=1, initial={"Infectd": 10})


def test_fractions_are_refused(path):
    with pytest.raises(se.StochepiError, match=r"(?s)0\.99.*whole people"):
        run(model_of({"S": 0.99}, "S -> @ S"), path, until=1)


@pytest.mark.parametrize("leaving", ["@ X", "after gamma(mean=1, shape=2)", "@ X * (2 + sin(t))"])
def test_a_run_with_nothing_left_to_do_returns(path, leaving):
    """Stepping through the idle time would take hours."""
    runs = run(model_of({"X": 100}, f"X -> {leaving}"), path, 500, times=[0, 1e6])
    assert (runs["X"] == [100, 0]).all()


def test_an_explosion_is_an_error(path):
    with pytest.raises(se.StochepiError, match=r"explode|the rate is inf"):
        run(model_of({"X": 10}, "X -> 2 X @ X^2"), path, until=10)


@pytest.mark.parametrize("replicates", [1, 40])
def test_ctrl_c_stops_a_run(path, replicates):
    model = model_of({"A": 5, "B": 5}, "A -> B @ A", "B -> A @ B")
    run(model, path, replicates, times=[1], dt=0.125)  # so that the kernels are loaded
    timer = threading.Timer(0.15, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        run(model, path, replicates, times=[1e9], dt=0.125, workers=2)
    assert not any(thread.name.startswith("stochepi") for thread in threading.enumerate())


def test_jumps_are_not_stored(path):
    model = model_of({"A": 20, "B": 20}, "A -> B @ 250 * A", "B -> A @ 250 * B")
    run(model, path, until=1)
    tracemalloc.start()
    runs = run(model, path, until=100, dt=0.001)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    room = 1_000_000 * (path == "agents")  # for births, and never touched
    assert runs["t0"][0, -1] > 400_000 and most < 500_000 + room
