"""`binomial` shares work between columns. That must change no replicate, whatever else a model has."""

from unittest import mock

import numpy as np
import pytest
from engines_help import emission_is, model_of, results_of, run
from scipy import stats
from statistics_help import LEVEL, REJECTED, count_fit

import stochepi as se
from stochepi.compiler import emission
from stochepi.engines import threads
from stochepi.engines.assembly import listed_jumps
from stochepi.engines.job import Job
from stochepi.program.lowering import lower

DT = 0.25
NOISE = {"every": DT, "set": {"w": "gamma(mean=1, shape=0.4 + I / 50)"}}
LOCKDOWN = {"when": "I > 30", "set": {"beta": "0.6 * beta"}}
SEASON = "interp(t, [0, 3, 7, 12], [1, 2, 0.5, 1]) * if(mod(t, 2.1) < 1, 1, 1.5)"


def variant(rate="1", recovery="@ 0.5 * I", **more):
    parameters = {"beta": "uniform(0.5, 1.5)", "w": 1, "v": 0}
    transitions = f"S -> I @ beta * w * {rate} * S * I^0.97 / 300", f"I -> R {recovery}", "-> S @ 200 * v^2"
    more["events"] = more.get("before", {}) | {"noise": NOISE} | more.get("events", {})
    more.pop("before", None)
    return model_of({"S": 300, "I": 3, "R": 0}, *transitions, parameters=parameters, **more)


def setting(value, **timing):
    return {"other": timing | {"set": {"v": value}}}


MODELS = {
    "noise": variant(),
    "watched": variant(infected=["I"], totals={"cost": "w * I"}),
    "total read": variant("exp(-cost / 900)", totals={"cost": "w * I"}),
    "season": variant(SEASON),
    "own season": variant("steps(t, [0, 3.1], [1, beta]) * (1 + 0.3 * sin(t + beta) * cos(t))"),
    "own jump": variant("if(t < 4 * beta, 1, 0.5)"),
    "own schedule": variant(events=setting("1", at="4 * beta")),
    "normal": variant(events=setting("normal(v / 2, max(0, w - 1))", every=0.3)),
    "lognormal": variant(events=setting("lognormal(mean=min(I, 1), sd=0.2)", every=DT)),
    "poisson": variant(events=setting("poisson(I) / 50 + uniform(0, 0.1)", at=[0, 2, 3.3, 6])),
    "once": variant(events=setting("w", every=1, once=True)),
    "moves": variant(
        events={"doses": {"every": DT, "move": {"S -> R": "binomial(S, 0.01)", "-> I": "poisson(w)"}}}
    ),
    "trigger": variant(before={"lockdown": LOCKDOWN}),
    "delay": variant(events={"lockdown": LOCKDOWN | {"delay": 1}}),
    "cascade": variant(
        infected=["I"],
        events={"cap": {"when": "w > 2", "set": {"w": "uniform(0, 2)"}}} | setting("w / 9", every=DT),
    ),
    "waits": variant(
        recovery="after gamma(mean=1 + w, shape=3)", events={"seed": {"every": 1, "move": {"S -> I": 2}}}
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_lanes_give_each_replicate_what_it_gets_alone(name):
    options = {"dt": DT, "until": 6, "resume": {"until": 12}}
    together = results_of(run(MODELS[name], "binomial", 600, **options))
    with mock.patch.object(threads, "_FEWEST_FOR_LANES", 1000):
        alone = results_of(run(MODELS[name], "binomial", 600, **options))
    assert len(np.unique(alone.final["R"])) > 20
    for part in ("series", "final", "extremes"):
        np.testing.assert_equal(getattr(together, part), getattr(alone, part))


@pytest.mark.parametrize("name", ["watched", "own season", "moves", "cascade", "waits"])
def test_emitted_code_changes_no_replicate(name):
    found = []
    for is_emitted in (False, True):
        with emission_is(is_emitted):
            runs = run(MODELS[name], "binomial", 100, dt=DT, until=6, resume={"until": 12})
            assert {bool(own._addresses) for own in emission._kept.values()} == {is_emitted}
        found.append([getattr(results_of(runs), part) for part in ("series", "final", "extremes")])
    np.testing.assert_equal(*found)


def test_noise_at_every_step_is_fresh_and_follows_its_law():
    model = variant(events={"noise": {"every": DT, "set": {"w": "gamma(mean=2, shape=0.4)"}}})
    w = results_of(run(model, "binomial", 2000, dt=DT, until=10, every=DT)).series["w"][:, 1:]
    assert len(np.unique(w)) == w.size
    assert stats.kstest(w.ravel(), stats.gamma(0.4, scale=5).cdf).pvalue > LEVEL
    assert stats.kstest(w.ravel(), stats.gamma(0.4, scale=5.4).cdf).pvalue < REJECTED


def test_a_bad_value_in_lanes_is_reported():
    model = variant(events=setting("gamma(mean=1, shape=2 - t)", every=1))
    with pytest.raises(se.StochepiError, match=r"event 'other'.* nan at t=2 "):
        run(model, "binomial", 100, dt=DT, until=3)


@pytest.mark.parametrize("mean", [0.01, 3, 29.9, 30.1, 74, 1e4, 1e12])
def test_births_are_poisson(mean):
    model = model_of({"X": 0}, f"-> X @ {mean}")
    born = results_of(run(model, "binomial", 200_000, dt=1, until=1, record=())).final["X"].ravel()
    assert count_fit(born, stats.poisson(mean)) > LEVEL
    assert count_fit(born, stats.poisson(mean + 0.03 * mean**0.5)) < REJECTED


def test_an_event_a_rounding_error_past_the_horizon_does_not_fire_again_on_resuming():
    dt = 1 / 365.25
    model = model_of({"X": 0}, "X -> @ 0 * X", events={"count": {"every": dt, "move": {"-> X": 1}}})
    runs = run(model, "binomial", dt=dt, times=[7 * dt * (1 - 1e-13)], resume={"times": [14 * dt]})
    assert results_of(runs).series["X"].ravel().tolist() == [7, 14]


@pytest.mark.parametrize(
    ("lists", "jumps"), [("[0, 3], [1, beta]", [3, np.inf]), ("[0, beta], [1, 2]", None)]
)
def test_jumps_are_listed_unless_their_times_differ_between_replicates(lists, jumps):
    np.testing.assert_equal(listed_jumps(lower(variant(f"steps(t, {lists})")), Job(np.zeros(0), 5.0)), jumps)
