"""Sensitivity where the solver's error could pass for an effect, and where one side cannot be run."""

import numpy as np
import pytest

import stochepi as se

# `speed` changes neither the final size nor the peak, and `m` changes nothing of the epidemic.
SIR = se.Model(
    infected=["I"],
    compartments={"S": "N - 10", "I": 10, "R": 0, "X": 100},
    parameters={"N": 1000, "b": 0.5, "speed": 1, "m": 1},
    transitions={
        "infection": "S -> I @ speed * b * S * I / N",
        "recovery": "I -> R @ speed * 0.2 * I",
        "other": "X -> @ m * X",
    },
    run={"until": 400, "engine": "ode", "seed": 1},
)
IDLE = {"speed": (1, 2), "m": (0.1, 2)}
NOISE = "did not vary beyond the error"


@pytest.mark.parametrize("analysis", ["sobol", "prcc"])
@pytest.mark.parametrize("options", [{}, {"method": "euler", "dt": 0.5}, {"method": "rk4", "dt": 0.5}])
def test_solver_error_has_no_indices(analysis, options):
    outcomes = ["final_R", "peak", "S + I + R - N"]
    with pytest.warns(se.StochepiWarning, match=NOISE):
        found = se.sensitivity(
            SIR, IDLE, analysis=analysis, outcomes=outcomes, samples=32, workers=1, **options
        )
    assert found.table.value.isna().all()


def test_the_error_of_waiting_times_has_no_indices():
    table = SIR.to_dict()
    table["transitions"]["recovery"] = "I -> R after gamma(mean=5 / speed, shape=2.5)"
    options = {"analysis": "prcc", "samples": 18, "until": 200, "workers": 1}
    with pytest.warns(se.StochepiWarning, match=NOISE):
        found = se.sensitivity(se.Model(**table), IDLE, outcomes=["final_R"], **options)
    assert found.table.value.isna().all()


def test_rounding_has_no_indices_under_chance():
    options = {"outcomes": ["(0.1 + m) - m"], "engine": "gillespie", "until": 0.1, "workers": 1}
    with pytest.warns(se.StochepiWarning, match=NOISE):
        assert se.sensitivity(SIR, IDLE, samples=32, **options).table.value.isna().all()


def test_a_tiny_effect_is_still_an_effect():
    over, large = {"b": (0.05, 0.1), "m": (0.1, 2)}, {"parameters": {"N": 1e9}, "workers": 1}
    table = se.sensitivity(SIR, over, outcomes=["final_S"], samples=64, **large).table
    np.testing.assert_allclose(table.value, [1, 1, 0, 0], atol=0.1)
    assert not table.value[2:].any()


def test_solver_error_does_not_rank_a_plateau():
    over = {"m": (0.1, 2), "speed": (1, 2)}
    found = se.sensitivity(SIR, over, analysis="prcc", outcomes=["R + max(m, 1.5)"], samples=400, workers=1)
    assert abs(found.table.value[1]) < 4 / np.sqrt(400)


def test_solver_error_has_no_slope():
    table = se.sensitivity(SIR, ["speed", "m", "b"], analysis="local", outcomes=["final_R"], workers=1).table
    assert not table.value[:4].any() and table.value[4] > 0
    assert table.high[1] < 1e-3


def test_the_discrete_recursion_keeps_its_real_effects():
    options = {"engine": "ode", "method": "euler", "dt": 1, "workers": 1}
    found = se.sensitivity("sird", ["N"], analysis="local", outcomes=["final_I"], **options)
    low, high = (se.simulate("sird", parameters={"N": n}, **options)["I"][0, -1] for n in found.ranges["N"])
    assert found.table.value[0] == pytest.approx((high - low) / np.ptp(found.ranges["N"]))


def test_a_step_below_the_error_is_mentioned():
    with pytest.warns(se.StochepiWarning, match="'b' is lost in the error"):
        found = se.sensitivity(SIR, ["b"], analysis="local", outcomes=["final_R"], step=1e-13, workers=1)
    assert found.table.value.isna().all()


def derivative(transitions, outcome, p=1, start=1000, **options):
    model = se.Model(
        compartments={"X": start, "Y": 0, "Z": 0},
        parameters={"p": p},
        transitions=transitions,
        run={"until": 1},
    )
    return se.sensitivity(model, ["p"], analysis="local", outcomes=[outcome], seed=1, workers=1, **options)


SHARES = {"y": "X -> Y @ p * X", "z": "X -> Z @ (1 - p) * X"}
GONE = 1000 * (1 - np.exp(-1))


@pytest.mark.parametrize(
    "transitions, outcome, options, slope",
    [
        (SHARES, "Y", {}, GONE),
        ({"y": "X -> Y @ X"}, "Y", {"start": "1000 * (1 - p)"}, -GONE),
        ({"y": "X -> Y @ (p - 1) * X"}, "Y", {}, 1000),
        ({"y": "X -> Y @ -p * X"}, "Y", {"p": 0}, -1000),
    ],
)
@pytest.mark.parametrize("engine", ["ode", "gillespie"])
def test_a_side_that_cannot_be_run_is_left_out(transitions, outcome, options, slope, engine):
    more = {"engine": engine, "replicates": None if engine == "ode" else 400}
    found = derivative(transitions, outcome, **options, **more)
    row = found.table.iloc[0]
    assert abs(row.value - slope) <= (row.high - row.low) * 4 / 3.92 + abs(slope) * (
        1e-3 if engine == "ode" else 0.025
    )
    assert options.get("p", 1) in found.ranges["p"] and "one-sided" in str(found)


def test_an_outcome_with_no_value_on_one_side():
    with pytest.warns(se.StochepiWarning, match="no finite value"):
        found = derivative({"y": "X -> Y @ X"}, "sqrt(1 - p)^2", engine="ode")
    assert found.table.value[0] == pytest.approx(-1)


def test_a_value_with_no_side_is_refused():
    with pytest.raises(se.StochepiError, match="'p': the model cannot be run on either side of 1"):
        derivative({"y": "X -> Y @ -abs(p - 1) * X"}, "Y", engine="ode")
