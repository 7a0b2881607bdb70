"""Waiting times in the ODE at extreme scales: deep troughs, and other units of time."""

import numpy as np
import pytest

import stochepi as se
from stochepi.engines.ode import solving

ERLANG = "gamma(mean=2.5, shape=3)"


def solved(model, **options):
    return se.simulate(model, engine="ode", **options)


def sir(contact, wait):
    transitions = {"infection": f"S -> I @ ({contact}) * S * I / 1e6", "recovery": f"I -> after {wait}"}
    return se.Model(infected=["I"], compartments={"S": 1e6, "I": 10}, transitions=transitions)


def cases_in_a_chain(contact, until):
    transitions = {
        "infection": f"S -> A @ ({contact}) * S * (A + B + C) / 1e6",
        "a": "A -> B @ 1.2 * A",
        "b": "B -> C @ 1.2 * B",
        "c": "C -> @ 1.2 * C",
    }
    counts = {"S": 1e6, "A": 10, "B": 0, "C": 0}
    runs = solved(se.Model(infected=list("ABC"), compartments=counts, transitions=transitions), until=until)
    return (runs["A"] + runs["B"] + runs["C"])[0]


@pytest.fixture
def work(monkeypatch):
    """The steps of each solution."""
    steps, solve = [], solving.solve

    def counted(system, *arguments):
        solve(system, *arguments)
        steps.append(system.m.steps_taken)

    monkeypatch.setattr(solving, "solve", counted)
    return steps


@pytest.mark.parametrize(
    ("contact", "until", "method"),
    [
        ("1 - 0.9 * between(t, 10, 400)", 500, "adaptive"),
        ("1 - 0.9 * between(t, 10, 250)", 500, "adaptive"),
        ("1 - 0.99 * between(t, 10, 100)", 250, "adaptive"),
        ("1 - between(t, 10, 70)", 190, "adaptive"),
        ("0.05 + t / 400", 350, "adaptive"),
        ("1 - 0.9 * between(t, 10, 100)", 200, "DOP853"),
    ],
)
def test_an_outbreak_grows_back_from_its_true_trough(contact, until, method):
    found = solved(sir(contact, ERLANG), until=until, method=method)["I"][0]
    expected = cases_in_a_chain(contact, until)
    assert expected.min() < 1e-12
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_run_resumes_in_a_trough():
    contact = "1 - 0.8 * between(t, 10, 150)"
    resumed = solved(sir(contact, ERLANG), until=140).resume(until=250)
    assert resumed["I"][0, -1] == pytest.approx(cases_in_a_chain(contact, 250)[-1], rel=1e-3, abs=0)


def test_a_trough_with_a_fixed_wait_falls_and_rises_at_the_rates_of_the_renewal_equation():
    from scipy.optimize import brentq

    def growth(contact):
        return brentq(lambda r: contact * -np.expm1(-2.5 * r) / r - 1, -5, 4)

    model = sir("(1 - 0.9 * between(t, 5, 130)) * 1e6 / S", "fixed(2.5)")
    logs = np.log(solved(model, times=[40, 125, 160, 230])["I"][0])
    assert logs[1] < np.log(1e-40)
    np.testing.assert_allclose(np.diff(logs)[::2] / [85, 70], [growth(0.1), growth(1)], rtol=1e-4)


def test_the_unit_of_time_changes_neither_the_result_nor_the_work(work):
    def in_units(day):
        transitions = {
            "infection": f"S -> I @ 0.907 / {day} * S * I / 10000",
            "recovery": f"I -> R after fixed(4.5 * {day})",
            "waning": f"R -> S after fixed(12 * {day})",
        }
        model = se.Model(infected=["I"], compartments={"S": 9999, "I": 1, "R": 0}, transitions=transitions)
        work.clear()
        return solved(model, times=[0, 48 * day])["I"][0, -1], sum(work)

    cases, steps = in_units(1)
    for day in (24, 86400, 1 / 365):
        assert in_units(day) == (pytest.approx(cases, rel=1e-6), pytest.approx(steps, rel=0.2))


def test_a_library_solver_takes_a_fixed_wait_in_few_steps(work):
    model = sir("0.5", "fixed(5)")
    found = solved(model, until=60, method="DOP853")["I"]
    assert sum(work) < 200_000
    np.testing.assert_allclose(found, solved(model, until=60)["I"], atol=1e-5 * found.max(), rtol=0)


def test_an_outbreak_that_grows_back_from_too_deep_a_trough_is_refused():
    with pytest.raises(se.StochepiError, match="too low to follow"):
        solved(sir("1 - 0.9 * between(t, 10, 600)", ERLANG), until=1500)


def test_an_outbreak_that_only_fades_is_not_solved_again_with_longer_tails(work):
    assert solved(sir("1", ERLANG), until=1000)["I"][0, -1] < 1e-96
    assert len(work) == 2


@pytest.mark.parametrize("duration", [7, 9, 12])
def test_rounding_at_a_stop_does_not_move_the_peak_of_a_plateau(duration):
    transitions = {"onset": "E -> I after gamma(mean=5, shape=4)", "end": f"I -> after fixed({duration})"}
    model = se.Model(infected=["E", "I"], compartments={"E": 9, "I": 0}, transitions=transitions)
    assert solved(model, until=30).outcomes()["peak_time"][0] == 0
