"""Overrides in terms of the value that they replace."""

import numpy as np
import pandas as pd
import pytest
from engines_help import model_of

import stochepi as se

HALF = {"beta": "0.5 * beta"}
RANDOM = se.load("sir").replace(parameters={"beta": "uniform(0.2, 0.4)"})


def start_of(model, name):
    table = model.to_dict()
    shown = (
        "shown"
        + next(k for s in ("parameters", "compartments") for k in table[s] if k.split("[")[0] == name)[
            len(name) :
        ]
    )
    reads = f"{name}[i, j]" if "," in shown else f"{name}[i]" if "[" in shown else name
    key = "shown[i, j]" if "," in shown else shown
    return se.simulate(se.Model(**table | {"definitions": {key: reads}}), engine="ode", until=0)["shown"][
        0, 0
    ].tolist()


def test_each_replicate_halves_its_own_draw_however_often_it_is_named():
    drawn = se.simulate(RANDOM, until=0, replicates=500, seed=1).drawn["beta"]
    twice = RANDOM.replace(parameters=HALF).replace(parameters={"beta": "beta * beta * uniform(1, 2)"})
    found = se.simulate(se.Model(**twice.to_dict()), until=0, replicates=500, seed=1).drawn["beta"]
    extra = found / (0.5 * drawn) ** 2
    assert extra.between(1, 2).all() and abs(np.corrcoef(extra, drawn)[0, 1]) < 0.2
    assert twice.replace(parameters={"beta": RANDOM.parameters["beta"]}) == RANDOM


@pytest.mark.parametrize(
    ("argument", "key", "value", "expected"),
    [
        ("parameters", "C", "2 * C", [[2, 4], [6, 8]]),
        ("parameters", "C", "C[b, a]", [[1, 3], [2, 4]]),
        ("parameters", "C", "C[a, b] * (a == b) / sum(C)", [[0.1, 0], [0, 0.4]]),
        ("parameters", "w[old]", "w + 1", [5, 8]),
        ("parameters", "w", "w[a] * (a == 'old')", [0, 7]),
        ("initial", "I", "I + 1", [2, 3]),
        ("initial", "S", "S - 1", [98, 97]),
    ],
)
def test_groups_and_initial_counts(argument, key, value, expected):
    model = model_of(
        {"S[age]": "100 - I[a]", "I[age]": [1, 2]},
        groups={"age": ["young", "old"]},
        parameters={"C[age, age]": [[1, 2], [3, 4]], "w[age]": [5, 7]},
    )
    assert start_of(model.replace(**{argument: {key: value}}), key.partition("[")[0]) == expected


def test_resume_halves_what_each_replicate_has_by_then():
    table = RANDOM.to_dict() | {"events": {"measures": {"at": 1, "set": {"beta": "beta / 10"}}}}
    runs = se.simulate(se.Model(**table), until=2, replicates=5, seed=1)
    later = runs.resume(until=3, parameters=HALF).resume(until=4).resume(until=5, parameters=HALF)
    np.testing.assert_allclose(later["beta"] / runs["beta"][:, :1], [[1, 0.1, 0.1, 0.05, 0.05, 0.025]] * 5)
    assert np.array_equal(se.simulate(later.provenance)["beta"], later["beta"])
    assert later.resume(until=6, parameters={"beta": 1})["beta"][:, -1].tolist() == [1] * 5


def test_every_function_applies_it_once():
    model, plain = se.load("school"), {"beta": 0.5 * se.load("school").parameters["beta"]}
    written = se.Model(**model.to_dict() | {"scenarios": {"half": {"parameters": HALF}}})
    ode = {"engine": "ode", "outcomes": ["peak", "r0"]}
    for call in (
        lambda own: se.theory.r0(model, parameters=own),
        lambda own: se.minor_outbreak(model, threshold=20, precision=0.05, seed=1, parameters=own).value,
        lambda own: (
            se.compare(model, replicates=5, seed=1, parameters=own).table.select_dtypes("number").to_numpy()
        ),
        lambda own: se.scenarios(model, {"half": own}, **ode).table.select_dtypes("number").to_numpy(),
        lambda own: (
            se.scenarios(model, {"half": own}, outcomes=["peak"], replicates=9, seed=1)
            .table.select_dtypes("number")
            .to_numpy()
        ),
        lambda own: (
            se.scenarios(written if own is HALF else model, None if own is HALF else {"half": own}, **ode)
            .table.select_dtypes("number")
            .to_numpy()
        ),
        lambda own: (
            se.sweep(model, {"alpha": [0.3, 0.4]}, parameters=own, **ode)
            .table.select_dtypes("number")
            .to_numpy()
        ),
    ):
        assert call(HALF) == pytest.approx(call(plain), nan_ok=True)


@pytest.mark.filterwarnings("ignore::stochepi.StochepiWarning")  # a chain this short has not mixed
@pytest.mark.parametrize("engine", ["ode", "binomial"])
def test_a_forecast_changes_each_draw_from_the_last_row_on(engine):
    cases = pd.DataFrame({"day": [1, 2, 3, 4], "in_bed": [3, 8, 26, 76]})
    how = {"dt": 0.05, "particles": 50, "draws": 60, "chains": 1} if engine == "binomial" else {}
    fit = se.fit("school", cases, {"in_bed": "poisson(I)"}, estimate=["beta"], engine=engine, seed=1, **how)
    plain, stopped = (
        fit.forecast(until=6, replicates=20, parameters=own) for own in (None, {"beta": "0 * beta"})
    )
    assert np.allclose(stopped["S"], plain["S"][:, :1]) and np.array_equal(stopped.times, plain.times)
    same = fit.forecast(until=6, replicates=20, parameters={"beta": "1 * beta"})
    assert same.drawn["beta"].equals(plain.drawn["beta"])
    assert np.allclose(same["S"], plain["S"]) or engine == "binomial"


def test_an_old_value_stays_while_anything_reads_it():
    halved = se.load("sir").replace(parameters={"beta": "0.5 * beta"})
    assert halved.replace(parameters=halved.parameters) == halved
    assert "beta_before_1" not in halved.replace(parameters={"beta": 1, "beta_before_1": 2}).parameters
    tied = halved.replace(parameters={"gamma": "beta_before_1"}).replace(parameters={"beta": 0.6})
    assert se.r0(tied) == pytest.approx(2 * 0.999)
