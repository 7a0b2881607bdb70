"""The warning about a coarse step looks along the run. Any other warning fails a test."""

import re

import numpy as np
import pytest
from engines_help import model_of

import stochepi as se

SIR = {"S": 99_990, "I": 10, "R": 0}


def stepped(model, dt=1, **options):
    return se.simulate(model, engine="binomial", dt=dt, seed=1, **{"until": 100, "replicates": 20, **options})


def epidemic(beta, gamma="0.05", **table):
    transitions = [f"S -> I @ {beta} * S * I / 1e5", f"I -> R @ {gamma} * I"]
    return model_of(SIR, *transitions, infected=["I"], **table)


COARSE = {
    "doses": model_of({"S": 100, "V": 0}, "S -> V @ 20 * between(t, 5, 25)"),
    "variant": epidemic("if(t < 30, 0.1, 0.9)"),
    "event": epidemic("b", parameters={"b": 0.1}, events={"up": {"when": "R > 20", "set": {"b": 0.9}}}),
    "quicker recovery": epidemic("if(t < 60, 0.15, 0.8)", "if(t < 60, 0.05, 0.75)"),
    "daily rhythm": model_of({"X": 0}, "-> X @ 100 * (1 + cos(2 * pi * t))"),
    "a rhythm that every step misses": model_of({"X": 0}, "-> X @ 10 * (1 - cos(2 * pi * t))"),
    "a stock that one step overdraws": model_of({"S": 10**5, "V": 0}, "S -> V @ 500 * (t0 < 700)"),
    "a wait that is rounded up": model_of({"X": 100}, "X -> after fixed(5.1)"),
    "a small group": model_of(
        {"E[age]": 0},
        *("-> E[k] @ n[k]", "E[k] -> @ if(t > 5, r[k], 0) * E[k]"),
        groups={"age": ["young", "old"]},
        parameters={"n[age]": [100, 10], "r[age]": [0.05, 5]},
    ),
    "growth with no infected": model_of({"X": 100}, "X -> 2 X @ 0.5 * X * (t < 20)"),
}


@pytest.mark.parametrize("replicates", [1, 20])
@pytest.mark.parametrize("name", COARSE)
def test_a_step_that_turns_coarse_later_is_warned_of_and_the_suggested_one_is_not(name, replicates):
    with pytest.warns(se.StochepiWarning, match="dt=1 is coarse") as caught:
        stepped(COARSE[name], replicates=replicates)
    dt = float(re.search(r"a dt of (\S+)", str(caught[0].message))[1])
    stepped(COARSE[name], dt, until=dt * round(100 / dt), replicates=replicates)


@pytest.mark.parametrize(
    "model",
    [
        model_of({"S": 10_000, "V": 0}, "S -> V @ 200"),
        model_of({"S": 1000, "V": 0}, "S -> V @ 10 * S * between(t, 50, 50.1)"),
        epidemic("if(t < 30.5, 0.15, 0.05)"),
        epidemic("0.12 * (1 + 0.3 * cos(2 * pi * t / 365))"),
    ],
    ids=["a stock that runs out slowly", "a pulse", "a lockdown", "seasons"],
)
def test_a_fine_step_is_not_warned_of(model):
    assert stepped(model).engine == "binomial"


def reed_frost(period=1, *more):
    transitions = ["S -> I @ hazard(0.3) * S * I", f"I -> R after fixed({period})", *more]
    return model_of({"S": 2, "I": 1, "R": 0}, *transitions, infected=["I"])


def test_reed_frost_is_exact_and_needs_no_warning():
    sizes = stepped(reed_frost(), replicates=50_000, until=5).outcomes()["infections"].astype(int)
    exact = [0.7**2, 2 * 0.3 * 0.7**2, 0.3**2 + 2 * 0.3**2 * 0.7]
    np.testing.assert_allclose(np.bincount(sizes) / 50_000, exact, atol=4.4 * 0.5 / np.sqrt(50_000))


@pytest.mark.parametrize("model", [reed_frost(1.5), reed_frost(4), reed_frost(1, "I -> @ I")])
def test_a_chain_that_only_looks_like_reed_frost_is_warned_of(model):
    with pytest.warns(se.StochepiWarning, match="coarse"):
        stepped(model)
