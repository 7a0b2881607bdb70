"""Fits and a summary saved by a release open, and go on as they did. `write` made the files, once."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stochepi as se

FOLDER = Path(__file__).with_name("0.2.0")
WARD = se.Model(
    infected=["I"],
    groups={"age": ["young", "old"]},
    compartments={"I[age]": [10, "poisson(20)"]},
    parameters={"b[age]": [2.0, 3.0]},
    transitions={"arrival": "-> I[a] @ b[a]", "recovery": "I[a] -> after gamma(mean=4, shape=3)"},
)
CHAIN = se.Model(
    infected=["I"],
    compartments={"I": 12},
    parameters={"mu": 0.3},
    transitions={"recovery": "I -> @ mu * I"},
)
DAYS = pd.DataFrame({"day": [1, 2, 3, 4], "ill": [9, 7, 4, 3], "left": [None, 9, 12, 17], "ward": "A"})
WEEKS = pd.DataFrame({"year": 2021, "week": [1, 2, 3], "so far": [30, 68, 99]})
FILTERED = {
    "observe": {"left": "poisson(incidence(sum(recovery), over=2))"},
    "estimate": ["b[old]"],
    "particles": 50,
}
CALLS = {
    "ode": lambda **how: se.fit(
        se.Model(compartments={"I": 20}, parameters={"b": 5.0}, transitions={"arrival": "-> I @ b"}),
        se.read_table(WEEKS, weeks="iso", cumulative=["so far"]),
        {"so far": "poisson(rho * incidence(arrival))"},
        estimate={"b": (0, 20)},
        parameters={"rho": 0.8},
        start="2021-01-04",
        **how,
    ),
    "exact": lambda **how: se.fit(CHAIN, DAYS, {"ill": "exact(I)"}, estimate=["mu"], algorithm="mle", **how),
    "mcmc": lambda **how: se.fit(
        WARD, DAYS, **FILTERED, priors={"b[old]": "uniform(0, 9)"}, chains=2, draws=10, warmup=50, **how
    ),
    "if2": lambda **how: se.fit(WARD, DAYS, **FILTERED, algorithm="mle", **how),
    "abc": lambda **how: se.fit(
        CHAIN,
        pd.DataFrame({"duration": [9.0]}),
        estimate={"mu": (0.1, 1)},
        algorithm="abc",
        draws=100,
        until=99,
        **how,
    ),
}
RUNS = 200


def answers_of(fit, replicates):
    ahead = fit.forecast(until=23 if fit.engine == "ode" else 5, replicates=replicates, workers=1)
    ill = ahead["I"][:, -1].reshape(replicates, -1).sum(axis=1)
    return {"estimates": fit.estimates[["estimate", "low", "high"]].to_dict(), "ill": [ill.mean(), ill.std()]}


def write(folder):
    answers = {}
    for name, call in CALLS.items():
        with warnings.catch_warnings(action="ignore", category=se.StochepiWarning):  # the chains are short
            fit = call(seed=1, workers=1)
        fit.save(folder / f"{name}.fit")
        answers[name] = answers_of(fit, 20 * RUNS)
    first, second = (se.summarize(WARD, until=3, replicates=20, seed=s, start="2021-01-04") for s in (1, 2))
    first.merge(second).save(folder / "ward.summary")
    answers["summary"] = first.merge(second).quantiles().to_numpy().tolist()
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


def saved_answer(name):
    return json.loads((FOLDER / "answers.json").read_text())[name]


@pytest.mark.parametrize("name", CALLS)
def test_a_saved_fit_gives_its_estimates_and_forecasts_as_it_did(name):
    fit, expected = se.load_fit(FOLDER / f"{name}.fit"), saved_answer(name)
    found, (mean, sd) = answers_of(fit, RUNS), expected["ill"]
    assert found["estimates"] == expected["estimates"]
    assert found["ill"][0] == pytest.approx(mean, rel=1e-4, abs=4 * sd / np.sqrt(RUNS))
    assert np.isfinite(fit.predictions["low"]).all()
    assert len(fit.profiles if fit.algorithm == "mle" else fit.draws) > 2


def test_a_saved_summary_gives_its_quantiles_and_merges():
    summary = se.load_summary(FOLDER / "ward.summary")
    assert summary.quantiles().to_numpy().tolist() == saved_answer("summary")
    more = se.summarize(WARD, until=3, replicates=10, seed=3, start="2021-01-04", workers=1)
    expected = (4 * summary.means() + more.means()) / 5
    pd.testing.assert_frame_equal(summary.merge(more).means(), expected)
