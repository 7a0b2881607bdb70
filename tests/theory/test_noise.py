import numpy as np
import pytest
from pytest import approx
from theory.small_models import build

import stochepi as se
from stochepi.theory import linear_noise


def test_exact_for_linear_models():
    frame = linear_noise(build({"I": 10}, "I -> 2 I @ 0.7 * I", "I -> @ 0.4 * I"), until=10)
    growth = np.exp(0.3 * frame.index.to_numpy())
    assert frame["I", "mean"].to_numpy() == approx(10 * growth)
    assert frame["I", "sd"].to_numpy() ** 2 == approx(10 * 1.1 / 0.3 * growth * (growth - 1), rel=1e-6)


def test_pulses_and_events():
    events = {"half": {"at": 150, "move": {"S -> V": "S / 2"}}}
    model = build({"S": 1000, "V": 0}, "S -> V @ 10 * S * between(t, 100, 100.1)", infected=(), events=events)
    frame, left = linear_noise(model, times=[100, 149, 150]), np.exp(-1)
    assert frame["S", "mean"].to_numpy() == approx(1000 * np.array([1, left, left / 2]))
    assert frame["V", "sd"].to_numpy() == approx(np.sqrt(1000 * left * (1 - left)) * np.array([0, 1, 0.5]))


def test_against_simulation_with_groups_and_seasons():
    model = build(
        {"S[age]": [1500, 2500], "I[age]": [150, 50], "R[age]": 0},
        "S[a] -> I[a] @ (1 + 0.5 * sin(t)) * S[a] * sum(C[a, b] * I[b] for b in age) / 4000",
        "I[a] -> R[a] @ 0.5 * I[a]",
        groups={"age": ["young", "old"]},
        parameters={"C[age, age]": [[3, 0.5], [0.5, 1]]},
    )
    count, times = 3000, [1, 3, 6]
    runs = se.simulate(model, times=times, replicates=count, seed=1, engine="gillespie", workers=1)
    frame = linear_noise(model, times=times)
    for name, values in {"(infected)": runs["I"].sum(axis=2), "S[old]": runs["S"][..., 1]}.items():
        assert values.std(axis=0) == approx(frame[name, "sd"].to_numpy(), rel=4 / np.sqrt(2 * count))
        assert values.mean(axis=0) == approx(frame[name, "mean"].to_numpy(), rel=0.005)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("school-delayed", "waiting time"),
        (build({"I": 5}, "I -> @ 10"), "runs empty"),
        (build({"I": 5}, "I -> 2 I @ I^2"), "explodes|rate is inf"),
        (build({"I": 5}, "-> I @ if(I > 8, 1, 2)"), "threshold"),
        (
            build({"I": 5}, "I -> @ I", events={"e": {"when": "I < 2", "set": {"I": 5}}}),
            "depends on the counts",
        ),
        (build({"I": 5}, "I -> @ I", events={"e": {"at": 1, "set": {"I": "uniform(1, 3)"}}}), "random"),
    ],
)
def test_refusals(model, words):
    with pytest.raises(se.StochepiError, match=words):
        linear_noise(model, until=5)
