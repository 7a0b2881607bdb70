"""What `gillespie` does to run one replicate quickly: predicting its events, and drawing its waits ahead."""

import numpy as np
import pytest
from engines_help import model_of, results_of, run
from scipy import stats
from statistics_help import LEVEL

import stochepi as se


def sir(force, **table):
    transitions = f"S -> I @ {force} * S * I / 30000", "I -> R @ I"
    return model_of({"S": 30_000, "I": 3, "R": 0}, *transitions, infected=["I"], **table)


MODELS = {
    "seasons": sir("2 * (1 + 0.5 * cos(3 * t))", totals={"days": "I^2"}),
    "a series and a test": sir(
        "interp(t, [0, 6, 9], [2.5, 1.2, 2])", events={"jab": {"when": "I > 900", "move": {"S -> R": 500}}}
    ),
    "a rate that reads a count of moves": sir("2.5 * exp(-t0 / 40000)"),
    "many counts": se.Model(
        infected=["I"],
        groups={"age": range(9)},
        compartments={"S[age]": 4000, "I[age]": 2, "R[age]": 0},
        transitions={
            "infection": "S[a] -> I[a] @ (2 + sin(t)) * S[a] * (sum(I) / 72000 + I[a] / 8000)",
            "recovery": "I[a] -> R[a] @ I[a]",
        },
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_predicted_path_is_the_one_taken_among_others(name):
    alone, among = (results_of(run(MODELS[name], "dense", count, until=20)) for count in (3, 12))
    assert alone.infections.max() > 10_000
    np.testing.assert_equal(alone.arrays(), among.take(np.arange(3)).arrays())


def test_waits_drawn_ahead_keep_their_laws_when_the_arguments_change():
    """Arrivals alternate at random between two laws, and an event changes one of them half way."""
    model = model_of(
        {"A": 0, "B": 0},
        "-> A @ 20000",
        "-> B @ 20000",
        "A -> after gamma(mean=m, shape=2.5)",
        "B -> after lognormal(mean=4e6, sd=3e6)",
        parameters={"m": 1e6},
        events={"change": {"at": 1, "set": {"m": 2e6}}},
    )
    clocks = results_of(run(model, "sparse", until=2)).clocks.records
    gammas, lognormals = (clocks[clocks[:, 0] == k, 2] for k in (0, 1))

    def mixture(scale):
        return lambda x: sum(stats.gamma(2.5, scale=scale * mean / 2.5).cdf(x) for mean in (1e6, 2e6)) / 2

    assert stats.kstest(gammas, mixture(1)).pvalue > LEVEL > stats.kstest(gammas, mixture(1.04)).pvalue
    assert stats.kstest(lognormals, stats.lognorm(np.log(25 / 16) ** 0.5, scale=3.2e6).cdf).pvalue > LEVEL
    assert len(np.unique(gammas)) == len(gammas)
