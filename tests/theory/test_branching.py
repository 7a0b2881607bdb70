import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, optimize
from theory.small_models import branching, build, staged_travellers, travellers

import stochepi as se
from stochepi.theory import minor_outbreak

SEASON = "2 * (1 + 0.8 * sin(t))"


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (branching(2, "I -> R @ I"), 0.5),
        (branching(2, "I -> R @ I", cases=3), 0.125),
        (branching(2, "I -> R after fixed(1)"), 0.203188),
        (branching(1.5, "I -> R after gamma(mean=1, shape=0.5)"), 0.767592),
        (branching(1, "I -> R @ I"), 1),
        (branching(1.0001, "I -> R @ I"), 1 / 1.0001),
        (build({"I": 1, "R": 0}, "I -> 2 I: 0.75 | R: 0.25 after fixed(1)"), 1 / 3),
        ("sars", 0.416667),
    ],
)
def test_known_answers(model, expected):
    assert minor_outbreak(model) == approx(expected, abs=5e-7)


@settings(max_examples=15)
@given(st.floats(1.05, 8), st.floats(0.1, 30))
def test_gamma_periods(r0, shape):
    expected = optimize.brentq(lambda q: (1 + r0 * (1 - q) / shape) ** -shape - q, 0, 1 - 1e-6, xtol=1e-14)
    model = branching(r0, f"I -> R after gamma(mean=1, shape={shape})")
    assert minor_outbreak(model) == approx(expected, abs=1e-8)


def kendall(growth, at, death=1.0):
    """The birth-death process dies out with probability J/(1 + J), J being the integral of death/growth."""
    pieces = (
        integrate.quad(lambda t: death * math.exp(growth(at) - growth(t)), at + k, at + k + 1)
        for k in range(90)
    )
    total = sum(value for value, _ in pieces)
    return total / (1 + total)


@pytest.mark.parametrize("at", [0, 3.5])
def test_seasons_match_kendall(at):
    expected = kendall(lambda t: t - 1.6 * math.cos(t), at)
    assert minor_outbreak(branching(SEASON, "I -> R @ I"), at=at) == approx(expected, abs=1e-5)
    waiting = branching(SEASON, "I -> R after gamma(mean=1, shape=1)")
    assert minor_outbreak(waiting, at=at) == approx(expected, abs=2e-4)


@pytest.mark.parametrize(
    "event",
    [{"at": 1}, {"when": "t > 0.5", "delay": 0.5}, {"when": "clock > 1"}],
    ids=["at", "delay", "state"],
)
def test_events_match_kendall(event):
    model = build(
        {"I": 1, "clock": 0},
        "I -> 2 I @ b * I",
        "I -> @ I",
        "-> clock @ 1",
        parameters={"b": 0.5},
        events={"opening": event | {"set": {"b": 3}}},
    )
    expected = kendall(lambda t: -0.5 * min(t, 1) + 2 * max(t - 1, 0), 0)
    assert minor_outbreak(model) == approx(expected, abs=1e-5)
    assert minor_outbreak(model, at=2) == approx(1 / 3)


def test_a_short_pulse_is_not_stepped_over():
    model = branching("2 + 100 * between(t, 1, 1.01)", "I -> R @ I")
    expected = kendall(lambda t: t + 100 * min(max(t - 1, 0), 0.01), 0)
    assert minor_outbreak(model) == approx(expected, abs=1e-4)


def seasonal(model):
    table = model.to_dict()
    table["transitions"] = {
        name: text.replace("b[k]", "b[k] * (2.5 + 2 * sin(2 * t))")
        for name, text in model.transitions.items()
    }
    return se.Model(**table)


def test_travelling_clocks_in_seasons_match_stages():
    expected = minor_outbreak(seasonal(staged_travellers()), at=2)
    assert minor_outbreak(seasonal(travellers()), at=2) == approx(expected, abs=2e-4)


STAGES = ("E -> I after lognormal(mean=0.3, sd=0.1)", "I -> R after fixed(1)", "I -> R @ 0.3 * I")
PROTECTING = build({"E": 0, "I": 1, "R": 0}, "-> E @ if(t < 0.4, 4, 2.5) * I", *STAGES, infected="EI")


def test_a_slow_vaccine_is_followed():
    vaccine = ("-> E @ 1e-6 * (S + V) * I", "V -> P after fixed(0.4)")
    model = build(
        {"S": 2.5e6, "V": 1.5e6, "P": 0, "I": 1, "E": 0},
        *vaccine,
        "E -> I @ 9 * E",
        "I -> @ I",
        infected="EI",
    )
    switch = build(
        {"I": 1, "E": 0}, "-> E @ if(t < 0.4, 4, 2.5) * I", "E -> I @ 9 * E", "I -> @ I", infected="EI"
    )
    assert minor_outbreak(model) == approx(minor_outbreak(switch), abs=1e-5)
    assert minor_outbreak(model, at=1) == approx(0.4)


@pytest.mark.parametrize("model", [travellers("fixed(2)"), seasonal(travellers("fixed(1)")), PROTECTING])
def test_against_simulation(model):
    simulated = se.minor_outbreak(model, threshold=60, precision=0.005, seed=1, workers=1, until=500)
    error = (simulated.high - simulated.low) / 4
    assert abs(minor_outbreak(model) - simulated.value) < 4 * error
    assert error < 0.003  # so a gap of 0.012 would fail


def test_vaccination_that_ends_all_outbreaks():
    with pytest.raises(se.StochepiError, match="depends on the threshold"):
        minor_outbreak("school-vaccination")
    assert minor_outbreak("school-vaccination", at=30) == 1
    with pytest.warns(se.StochepiWarning, match="every outbreak ends"):
        found = minor_outbreak("sird", parameters={"u": 0.01}, initial={"I": 1})
    birth = 0.5 * math.log(2) * 0.99999
    assert found == approx(
        kendall(lambda t: -birth * math.exp(-0.01 * t) / 0.01 - 0.11 * t, 0, 0.11), abs=2e-4
    )


def test_lingering_or_rare_kinds_of_case_do_not_fool_the_horizon():
    model = build(
        {"I": 1, "J": 0, "K": 0},
        f"I -> 2 I @ {SEASON} * I",
        "I -> J @ I",
        "J -> @ 0.001 * J",
        "I -> K @ 1e-9 * I",
        "K -> 2 K @ 4 * K",
        infected="IJK",
    )
    expected = kendall(lambda t: t - 1.6 * math.cos(t), 0)
    assert minor_outbreak(model) == approx(expected, abs=5e-5)


def test_a_trough_after_take_off_is_mentioned():
    with pytest.warns(se.StochepiWarning, match="trough"):
        minor_outbreak(branching("3 - 3 * between(t, 4, 13)", "I -> R @ I"))


def test_a_lull_that_holds_an_outbreak_at_one_size_is_mentioned():
    model = branching("2 - between(t, 3, 80)", "I -> R @ I")
    with pytest.warns(se.StochepiWarning, match=r"trough after it; .* before then is 0\.5"):
        assert minor_outbreak(model) > 0.8


def with_event(**event):
    return branching("b", "I -> R @ I", parameters={"b": 2}, events={"e": event})


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (branching(2, "I -> R @ I", "-> I @ 0.1"), "brings in cases"),
        (branching(2, "I -> R @ I", "-> I @ between(t, 3, 4)"), "brings in cases"),
        (branching(2, "I -> R @ I", cases=0), "nobody is infected"),
        (branching(2, "I -> R @ I", cases=0.5), "whole people"),
        (branching("if(I > 2, 0.5, 2)", "I -> R @ I"), "far from proportional"),
        (branching("2 / (1 + R)", "I -> R @ I"), "past cases"),
        (branching("if(t1 >= 1, 0.5, 2)", "I -> R @ I"), "past cases"),
        (branching(2, "I -> R @ I / (1 + days)", totals={"days": "I"}), "past cases"),
        (with_event(at=5, set={"I": 10}), "adds, moves or removes"),
        (with_event(when="R >= 1", set={"b": 0}), "change its test"),
        (with_event(every=1, set={"b": "uniform(1, 3)"}), "at random"),
    ],
)
def test_refusals(model, words):
    with pytest.raises(se.StochepiError, match=words):
        minor_outbreak(model)


def test_a_trigger_for_large_outbreaks_changes_nothing():
    assert minor_outbreak(with_event(when="I > 100", set={"b": 0})) == approx(0.5)


def test_a_wait_that_jumps_in_time():
    # By quadrature of log q(s) = -2 ∫ (1 - q) over (s, s + 0.6), with q = exp(-4 (1 - q)) from 0.5 on.
    model = branching(2, "I -> R after fixed(if(t < 0.5, 0.6, 2))")
    assert minor_outbreak(model) == approx(0.435353, abs=2e-4)
