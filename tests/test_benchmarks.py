"""The benchmarks' machinery. No test looks at a time."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statistics_help import LEVEL, REJECTED

import stochepi as se
from experiments.benchmarks import measles, starting, stepped, tables, units
from experiments.benchmarks.exact import by_event, ours, sir_model
from experiments.benchmarks.racing import Contender, DifferentLaw, Settings, race

SETTINGS = Settings(repeats=2, scale=0.01, data=Path())


def poisson(name, mean):
    return Contender(name, lambda seed: np.random.default_rng([seed, len(name)]).poisson(mean, 5000))


def test_a_race_prints_ratios_and_refuses_another_law(capsys):
    race("title", [poisson("a", 20), poisson("bb", 20)], SETTINGS)
    assert "same law" in capsys.readouterr().out
    with pytest.raises(DifferentLaw, match="bb and a differ"):
        race("title", [poisson("a", 20), poisson("bb", 20.5)], SETTINGS)


def test_rebop_and_we_count_events_alike():
    pytest.importorskip("rebop")
    theirs = np.concatenate([units.unit(10_000).run(seed) for seed in range(100)])
    counted = by_event("stochepi", sir_model("0.3"), until=300, replicates=200).run(1)
    assert abs(theirs.mean() - counted.mean()) < 4 * np.sqrt((theirs.var() + counted.var()) / 200)


def test_different_models_differ():
    assert len({str(starting.different_model(k).to_dict()) for k in range(40)}) == 40


def test_both_readers_read_each_file_alike(capsys):
    tables.tables(SETTINGS)
    assert capsys.readouterr().out.count("same law: p = 1.00") == 4


def test_the_numpy_peer_runs_our_chain():
    options = {"engine": "binomial", "dt": stepped.DT, "until": stepped.DAYS, "replicates": 200}
    chain = ours("stochepi", stepped.seir_model(), "R", **options)
    same, faster = (
        stepped.numpy_seir(np.array([10**6]), np.array([10]), np.array([[beta]]), 200)
        for beta in (0.3, 0.301)
    )
    race("title", [chain, same], SETTINGS)
    with pytest.raises(DifferentLaw):
        race("title", [chain, faster], SETTINGS)


@pytest.mark.slow
def test_the_numpy_peer_filters_our_measles():
    covariates = pd.DataFrame({"time": [1949.0, 1965.0], "pop": [3.4e6, 3.2e6], "birthrate": [6e4, 5e4]})
    cases = np.array([43, 54, 60, 55, 70, 80])
    data = pd.DataFrame({"time": 7 * measles.DT * np.arange(1, 7), "cases": cases})
    model, options = (
        measles.measles_model(covariates),
        {"engine": "binomial", "dt": measles.DT, "particles": 3000},
    )
    observe = {"cases": measles.REPORTS}
    found = [se.log_likelihood(model, data, observe, seed=seed, **options) for seed in range(20)]
    same, larger = (
        [measles._numpy_filter(cases, own, 3000, seed) for seed in range(20)]
        for own in (covariates, covariates.assign(pop=covariates["pop"] * 1.1))
    )
    assert stats.ttest_ind(found, same).pvalue > LEVEL
    assert stats.ttest_ind(found, larger).pvalue < REJECTED
