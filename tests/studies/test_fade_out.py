"""Times to extinction by simulation, against the sums of a birth-death chain and the master equation."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statistics_help import ERRORS, assert_mean

import stochepi as se
from experiments.fade_out_times import exact_time as sis_time
from stochepi.montecarlo.run_options import plan_runs
from stochepi.studies.extinction.weighted_ensemble import Ensembles, taper

QUICK = {"seed": 1, "workers": 1}


def sis(size, r0, **changes):
    transitions = {"infection": f"S -> I @ {r0} * S * I / {size}", "recovery": "I -> S @ I"}
    return se.Model(infected=["I"], compartments={"S": size - 1, "I": 1}, transitions=transitions | changes)


def errors_from(found, exact):
    return abs(np.log(found.value / exact)) / (np.log(found.high / found.low) / 4)


@pytest.mark.parametrize(("size", "r0", "about"), [(70, 1.5, 1e2), (70, 2, 1e5), (53, 3, 1e9)])
@pytest.mark.slow
def test_sis_has_its_exact_time_rate_and_law(size, r0, about):
    share = 0.1 if about < 1e3 else 0.3
    found, exact = se.extinction_time(sis(size, r0), relative_precision=share, **QUICK), sis_time(size, r0)
    law = se.theory.quasi_stationary(sis(size, r0))
    assert about < exact < 10 * about
    assert errors_from(found, exact) < ERRORS
    assert errors_from(found.rate, law.attrs["extinction_rate"]) < ERRORS
    assert errors_from(found, sis_time(size, 1.08 * r0)) > ERRORS
    assert np.log(found.high / found.value) <= share
    chances = found.quasi_stationary.set_index("infected")["probability"]
    assert abs(chances.sub(law.set_index("I")["probability"], fill_value=0)).sum() < 0.05


@pytest.mark.parametrize("engine", ["gillespie", "hybrid"])
@pytest.mark.slow
def test_waning_immunity_has_the_time_of_the_master_equation(engine):
    how = {"parameters": {"N": 120, "beta": 3, "gamma": 1, "omega": 0.5}, "initial": {"I": 20}}
    found = se.extinction_time("sirs", engine=engine, relative_precision=0.25, **how, **QUICK)
    assert errors_from(found, se.theory.mean_extinction_time("sirs", **how)) < ERRORS


@pytest.mark.parametrize(
    ("changes", "running"),
    [
        ({"recovery": "I -> S after gamma(mean=1, shape=3)"}, {}),
        ({"recovery": "I -> S after fixed(1)"}, {"engine": "agents"}),
        ({"recovery": "I -> S @ I * (1 + 0.5 * sin(t))"}, {"until": 100}),
        ({}, {"engine": "binomial", "dt": 0.03125}),
    ],
)
@pytest.mark.slow
def test_waits_seasons_and_engines_agree_with_plain_runs(changes, running):
    model = sis(20, 1.6, **changes)
    found = se.extinction_time(model, **running, **QUICK)
    runs = se.simulate(model, times=[1024], replicates=8000, **running | QUICK | {"until": None})
    assert_mean(
        runs.outcomes()["duration"],
        found.value,
        resolves=0.3,
        bias=ERRORS / 2 * (found.high / found.value - 1),
    )


@pytest.mark.slow
def test_a_rare_carrier_who_outlasts_the_rest_is_followed():
    carrying = {"lingering": "I -> C @ 0.001 * I", "clearing": "C -> S @ 0.002 * C"}
    parts = sis(20, 1.2).to_dict()
    parts |= {"infected": ["I", "C"], "compartments": {"S": 17, "I": 3, "C": 0}}
    model = se.Model(**parts | {"transitions": parts["transitions"] | carrying})
    found = se.extinction_time(model, relative_precision=0.25, **QUICK)
    assert errors_from(found, se.theory.mean_extinction_time(model)) < ERRORS
    assert errors_from(found.rate, 0.002) < ERRORS


def test_a_change_that_comes_later_is_not_passed_over():
    model = sis(20, 1.5, recovery="I -> S @ I * if(t < 300, 1, 2)")
    with pytest.raises(se.StochepiError, match="say how long to follow it"):
        se.extinction_time(model)
    with pytest.warns(se.StochepiWarning, match="the model changes within or after"):
        se.extinction_time(model, until=50, relative_precision=0.5, **QUICK)


def test_resampling_keeps_the_expected_weight_of_every_run():
    random = np.random.default_rng(1)
    counts, weights = random.integers(1, 30, (40, 2)).astype(float), 10 ** random.uniform(-4, 0, 40)
    ensembles, kept = Ensembles(plan_runs(sis(10, 2), times=[0]), 2, 10, 1.0, 0, 1), []
    for _ in range(3000):
        ensembles._owners, ensembles._weights, ensembles._rates = np.arange(40) // 20, weights, [0.01]
        kept.append(
            np.bincount(ensembles._resampled(counts, np.arange(40) % 3 // 2), ensembles._weights, 40)
            / weights
        )
    for own in np.transpose(kept):
        assert abs(own.mean() - 1) <= ERRORS * own.std() / np.sqrt(len(own)) + 1e-9
    assert_mean(np.mean(kept, axis=1), 1, resolves=0.2)


@given(st.floats(4, 12), st.floats(0, 7))
def test_the_taper_averages_a_season_out(cycles, phase):
    assert abs(taper(200) @ np.sin(2 * np.pi * cycles * np.arange(200) / 200 + phase)) < 0.005


def test_the_result_repeats_and_can_be_copied():
    found, again = (
        se.extinction_time(sis(30, 1.5), relative_precision=0.5, seed=2, workers=k) for k in (1, 2)
    )
    assert found == again == pickle.loads(pickle.dumps(found)) == copy.deepcopy(found)
    assert isinstance(found, se.Estimate)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("sir", {}, "no births or waning"),
        ("sis", {"engine": "ode"}, "no probabilities"),
        ("sis", {"initial": {"I": 0}}, "nobody is infected at the start"),
        ("sis", {"parameters": {"beta": "uniform(0.1, 0.2)"}}, "'beta' drawn at random"),
        ("sis", {}, "for ever"),
        ("sis", {"relative_precision": 0.001}, "from 0.01 to 0.5"),
        (sis(20, 2, visit="S -> I @ 0.01"), {}, "turn imports off"),
        (
            sis(20, 2, infection="I -> 2 I @ 3 * I", recovery="I -> @ I"),
            {"engine": "hybrid"},
            "no level in sight",
        ),
    ],
)
def test_what_has_no_such_time_is_refused(model, options, message):
    with pytest.raises(se.StochepiError, match=message):
        se.extinction_time(model, **options, **QUICK)
