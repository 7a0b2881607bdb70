"""The ODE engine on small models whose solutions are known."""

import _thread
import math
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm

import stochepi as se

adaptive = pytest.mark.parametrize("method", ["adaptive", "LSODA"])
fixed = pytest.mark.parametrize("method", ["euler", "rk4"])


def model_of(compartments, *transitions, **rest):
    named = {f"t{k}": transition for k, transition in enumerate(transitions)}
    return se.Model(compartments=compartments, transitions=named, **rest)


def solved(model, **options):
    return se.simulate(model, engine="ode", **options)


def last(runs, *names):
    return [runs[name][0, -1] for name in names]


def sir(infection="0.5", **rest):
    people = {"S": 990, "I": 10, "R": 0}
    return model_of(
        people, f"S -> I @ {infection} * S * I / 1000", "I -> R @ 0.1 * I", infected=["I"], **rest
    )


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("rk4", 4)])
def test_the_order_of_convergence(method, order):
    model = model_of({"X": 1}, "X -> 2 X @ X * (1 + cos(t))")
    exact = math.exp(2 + math.sin(2))
    coarse, fine = (solved(model, method=method, dt=dt, until=2)["X"][0, -1] - exact for dt in (0.02, 0.01))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.05)


@fixed
def test_a_step_that_would_go_negative_is_refused(method):
    for transitions in (["S -> @ 3 * S"], ["S -> @ 3 * S + 1"]):
        with pytest.raises(se.StochepiError, match=r"(?s)'S'.*negative.*smaller dt"):
            solved(model_of({"S": 5}, *transitions), method=method, dt=1, until=3)


@fixed
def test_fixed_steps_end_at_jumps_and_events(method):
    events = {"gift": {"at": 2.5, "set": {"X": "2 * X"}}}
    model = model_of({"X": 0}, "-> X @ between(t, 1.2, 1.3) + (t >= 2)", events=events)
    np.testing.assert_allclose(solved(model, method=method, dt=1, until=3)["X"][0], [0, 0, 0.1, 1.7])


@pytest.mark.parametrize(
    "options", [{}, {"method": "BDF"}, {"method": "euler", "dt": 1}, {"method": "rk4", "dt": 1}]
)
def test_an_empty_source_passes_on_its_inflow(options):
    assert last(solved(model_of({"S": 5, "R": 0}, "S -> R @ 10"), until=3, **options), "S", "R") == [
        0,
        pytest.approx(5),
    ]
    chain = model_of(
        {"A": 5, "B": 0, "C": 0, "D": 0}, "-> A @ 1", "A -> B @ 10", "B -> C @ 30", "B -> D @ 10"
    )
    assert last(solved(chain, until=3, **options), *"ABCD") == [0, 0, pytest.approx(6), pytest.approx(2)]


def test_an_empty_source_fills_again():
    model = model_of({"S": 5, "R": 0}, "-> S @ t", "S -> R @ 10")
    assert last(solved(model, until=12), "S", "R") == pytest.approx([2, 75], rel=1e-8)


@adaptive
@pytest.mark.parametrize(
    "pulse",
    [
        "10 * between(t, 100, 100.1)",
        "interp(t, [100, 100.01, 100.02], [0, 100, 0])",
        "exp(-(t - 100)^2 / 0.0001) / sqrt(pi * 0.0001)",
        "(mod(t, 7) >= 5) / 56",
        "max(t, t) / 20000",
    ],
)
def test_no_pulse_is_stepped_over(method, pulse):
    runs = solved(model_of({"S": 1}, f"S -> @ S * {pulse}"), times=[200], method=method)
    assert runs["S"][0, 0] == pytest.approx(math.exp(-1), rel=1e-7)


def test_a_narrow_crest_and_a_narrow_band_of_the_state_are_seen():
    crest = model_of({"X": 0}, "-> X @ exp(5000 * (cos(t / 20 - 5) - 1))")
    assert solved(crest, times=[200])["X"][0, 0] == pytest.approx(
        20 * math.sqrt(2 * math.pi / 5000), rel=1e-4
    )
    band = model_of({"X": 0, "Y": 0}, "-> X @ 1", "-> Y @ between(X, 100, 100.1)")
    assert solved(band, times=[300])["Y"][0, 0] == pytest.approx(0.1, rel=1e-5)


@pytest.mark.parametrize("method", ["adaptive", "LSODA", "RK45"])
def test_a_solution_slides_along_a_threshold(method):
    runs = solved(sir("if(I > 100, 0.05, 0.5)"), times=[10, 60], method=method)
    np.testing.assert_allclose(runs["I"][0], 100, rtol=2e-6)
    assert runs.incidence("t0")[0, 0] == pytest.approx(0.1 * 100 * 50, rel=2e-6)


def test_events_that_chatter_are_an_error():
    events = {
        "close": {"when": "I > 100", "set": {"b": 0.05}},
        "open": {"when": "I < 100", "set": {"b": 0.5}},
    }
    with pytest.raises(se.StochepiError, match="two thresholds"):
        solved(sir("b", parameters={"b": 0.5}, events=events), until=300)


def test_robertsons_stiff_reactions():
    model = model_of(
        {"A": 1, "B": 0, "C": 0}, "A -> B @ 0.04 * A", "B -> C @ 3e7 * B^2", "B -> A @ 1e4 * B * C"
    )
    # From solve_ivp's Radau at rtol=1e-12.
    assert last(solved(model, times=[4e5]), "A", "B") == pytest.approx([4.9382745e-3, 1.9849941e-8], rel=1e-7)


def test_a_large_stiff_model():
    towns = 400
    model = model_of(
        {"A[town]": 1, "B[town]": 0},
        "A[k] -> B[k] @ 1e7 * A[k]",
        "B[k] -> A[k] @ 1e7 * B[k]",
        "B[k] -> B[l] @ flow[k, l] * B[k]",
        "B[k] -> @ B[k]",
        groups={"town": [str(k) for k in range(towns)]},
        parameters={"flow[town, town]": sparse.eye_array(towns, k=1).tocsr()},
    )
    runs = solved(model, times=[2])
    assert (runs["A"] + runs["B"])[0, 0, :2] == pytest.approx(np.exp(-2) * np.array([1, 2]), rel=1e-6)


@adaptive
def test_a_deep_trough_stays_accurate(method):
    model = model_of({"I": 1}, "I -> @ I * (t < 60)", "I -> 2 I @ I * (t >= 60)", infected=["I"])
    np.testing.assert_allclose(
        solved(model, times=[60, 120], method=method)["I"][0], [math.exp(-60), 1], rtol=1e-7
    )


def test_small_cases_that_other_simulators_get_wrong():
    assert last(solved(model_of({"X": 0}, "-> X @ 2 * t"), until=3), "X") == pytest.approx([9])
    assert last(solved(model_of({"S": 0.99}, "S -> @ 0"), until=3), "S") == [0.99]
    assert last(solved(model_of({"S": 0, "I": 0}, "S -> I @ S * I / (S + I)"), until=3), "I") == [0]
    assert last(solved(model_of({"X": 100}, "X -> @ X"), times=[1e6]), "X", "t0") == pytest.approx([0, 100])
    exits = model_of({"I": 8e9}, "I -> @ 2 * I", "I -> @ 1 / 10 * I")
    assert last(solved(exits, until=1), "t1") == pytest.approx([8e9 * -math.expm1(-2.1) / 21], rel=1e-8)


@pytest.mark.parametrize("rate", ["beta * X", "exp(1000 * X)", "log(beta * X)"])
@pytest.mark.parametrize("options", [{}, {"method": "LSODA"}, {"method": "euler", "dt": 1}])
def test_a_bad_rate_gives_the_error_of_the_exact_engine(rate, options):
    model = model_of({"X": 3}, f"X -> @ {rate}", parameters={"beta": -1})
    with pytest.raises(se.StochepiError) as exact:
        se.simulate(model, engine="gillespie", until=1)
    with pytest.raises(se.StochepiError) as ours:
        solved(model, until=1, **options)
    assert str(ours.value) == str(exact.value)


@adaptive
def test_a_rate_that_turns_bad_is_caught_there_but_rounding_is_not(method):
    with pytest.raises(se.StochepiError, match=r"the rate is -.* at t=5 "):
        solved(model_of({"X": 100}, "X -> @ 5 - t"), until=10, method=method)
    for brake in ("(1 - X / 100)", "sqrt(1 - X / 100)"):
        runs = solved(model_of({"X": 1}, f"X -> 2 X @ X * {brake}"), times=[1000], method=method)
        assert runs["X"][0, 0] == pytest.approx(100)


@adaptive
def test_an_explosion_is_an_error(method):
    with pytest.raises(se.StochepiError, match="'X': the solution explodes at t=1 "):
        solved(model_of({"X": 1}, "X -> 2 X @ X^2"), until=3, method=method)


def test_an_event_revives_the_epidemic():
    model = sir(events={"seed": {"at": 50, "set": {"I": 10}}})
    runs = solved(model, initial={"I": 0}, until=80)
    assert list(runs["I"][0, 49:51]) == [0, 10]
    np.testing.assert_allclose(runs["I"][0, 50:], solved(sir(), until=30)["I"][0], rtol=1e-7)


def test_repeated_events_and_the_parameters_that_they_set():
    events = {"add": {"every": 2, "set": {"X": "X + 10", "p": "p + 1"}}}
    runs = solved(model_of({"X": 0}, "X -> @ 0", parameters={"p": 0}, events=events), until=10)
    assert list(runs["X"][0]) == [10 * (t // 2) for t in range(11)]
    assert runs["p"][0, -1] == 5


@adaptive
@pytest.mark.parametrize(
    ("event", "time", "firings"),
    [
        ({"when": "X > 100"}, math.log(100), 1),
        ({"when": "X == 100"}, math.log(100), 1),
        ({"when": "between(X, 100, 100.001)"}, math.log(100), 1),
        ({"when": "X > 100", "delay": 2}, math.log(100) + 2, 1),
        ({"when": "area >= 99"}, math.log(100), 1),
        ({"when": "t >= 3.3"}, 3.3, 1),
        ({"when": "X > 0"}, 0, 1),
        ({"when": "mod(t, 4) > 1"}, 9, 3),
        ({"when": "mod(t, 4) > 1", "once": True}, 1, 1),
        ({"when": "log(X) * (10 - log(X)) > 25 - 1e-4"}, 4.99, 1),
    ],
)
def test_triggers_are_located(method, event, time, firings):
    events = {"note": event | {"set": {"moment": "t", "firings": "firings + 1"}}}
    model = model_of(
        {"X": 1}, "X -> 2 X @ X", parameters={"moment": -1, "firings": 0}, totals={"area": "X"}, events=events
    )
    assert last(solved(model, times=[10], method=method), "moment", "firings") == pytest.approx(
        [time, firings]
    )


def test_peaks_arrivals_and_ends_by_group():
    model = model_of(
        {"I[town]": [100, 0]},
        "I['a'] -> I['b'] @ I['a']",
        "I['b'] -> @ I['b']",
        groups={"town": ["a", "b"]},
        infected=["I"],
    )
    first, second = (row for _, row in solved(model, times=[20]).outcomes(by_group=True).iterrows())
    assert [first["peak"], first["peak_time"], first["duration"]] == pytest.approx([100, 0, math.log(100)])
    assert [second["peak"], second["peak_time"]] == pytest.approx([100 / math.e, 1])
    for time in (second["arrival"], second["duration"]):
        assert 100 * time * math.exp(-time) == pytest.approx(1)


@pytest.mark.parametrize("name", ["school-phased", "school-delayed"])
def test_results_do_not_depend_on_the_grid(name):
    fine, coarse = solved(name, until=20, every=0.25), solved(name, times=[7, 20])
    assert np.array_equal(fine["I"][0, [28, 80]], coarse["I"][0])
    assert fine.outcomes().equals(coarse.outcomes())


def test_replicates_draw_what_other_engines_draw():
    model = model_of({"X": "poisson(50)"}, "X -> @ r * X", parameters={"r": "uniform(0.1, 0.5)"})
    runs, exact = (
        se.simulate(model, engine=name, replicates=20, seed=3, until=2) for name in ("ode", "gillespie")
    )
    assert runs.drawn.equals(exact.drawn)
    np.testing.assert_allclose(runs["X"][:, 2], exact["X"][:, 0] * np.exp(-2 * runs.drawn["r"]), rtol=1e-8)
    assert last(solved(model, until=2), "X") == pytest.approx([50 * math.exp(-0.6)])


def test_a_resumed_run_keeps_its_totals_and_delayed_events():
    events = {"close": {"when": "I > 50", "delay": 3, "set": {"b": 0.1}}}
    model = sir("b", parameters={"b": 0.5}, totals={"load": "I"}, events=events)
    whole, parts = (
        solved(model, until=20, replicates=3),
        solved(model, until=5, replicates=3).resume(until=20),
    )
    for name in ("I", "load", "b", "t0"):
        np.testing.assert_allclose(parts[name], whole[name], rtol=1e-7)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 3), st.floats(0, 20)), min_size=1, max_size=6))
def test_linear_networks_follow_the_matrix_exponential(links):
    generator, transitions = np.zeros((4, 4)), []
    for source, shift, rate in links:
        target = (source + shift) % 4
        generator[source, [source, target]] += -rate, rate
        transitions.append(f"X{source} -> X{target} @ {rate!r} * X{source}")
    runs = solved(model_of({"X0": 100, "X1": 0, "X2": 1, "X3": 0}, *transitions), until=2, every=0.1)
    counts = np.array([runs[f"X{k}"][0] for k in range(4)])
    assert (counts >= 0).all()
    np.testing.assert_allclose(counts[:, -1], [100, 0, 1, 0] @ expm(2 * generator), rtol=1e-7, atol=1e-11)


def test_ctrl_c_ends_a_long_solve():
    model = model_of({"X": 1}, "X -> @ 1e-9 * X")
    solved(model, method="rk4", dt=1, until=1)
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        solved(model, method="rk4", dt=1, times=[1e10])


@pytest.mark.parametrize("method", ["LSODA", "BDF"])
def test_solving_in_threads_leaves_the_warning_filters_alone(method):
    def solve(_):
        return se.simulate("school", engine="ode", method=method, until=10, workers=1)["I"]

    alone, filters, seen = solve(0), list(warnings.filters), []
    with ThreadPoolExecutor(4) as pool:
        futures = [pool.submit(solve, k) for k in range(4)]
        while wait(futures, timeout=0.001).not_done:
            seen.append(warnings.filters == filters)
    assert all(seen) and warnings.filters == filters
    assert all(np.array_equal(future.result(), alone) for future in futures)
