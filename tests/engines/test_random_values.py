"""A random value's stream depends on its name and labels, not on its place in the model."""

import numpy as np
import pytest
from engines_help import model_of, run
from scipy import stats
from statistics_help import ERRORS, LEVEL

import stochepi as se


def drawn(parameters, path="dense", ages=("young", "old"), replicates=50):
    model = model_of({"I": 10}, "I -> @ I", parameters=parameters, groups={"age": list(ages)})
    return run(model, path, replicates, times=[0]).drawn


def test_a_scenario_that_makes_another_value_random_stays_paired():
    model = model_of({"I": 100}, "I -> @ x * g * I", parameters={"x": 1, "g": "uniform(0.1, 0.3)"})
    faster = {"faster": {"x": "uniform(1.1, 1.2)"}}
    found = se.scenarios(model, faster, outcomes=["final_I"], engine="ode", until=5, replicates=100, seed=1)
    left = found.samples["final_I"]
    assert (left.loc["faster"].to_numpy() < left.loc["baseline"].to_numpy()).all()


@pytest.mark.parametrize("path", ["dense", "hybrid", "binomial", "ode"])
def test_draws_survive_other_values_another_order_and_another_engine(path):
    own = {"g": "gamma(mean=1, shape=0.5)", "k[age]": "uniform(0, 1)"}
    first = drawn(own)
    second = drawn({"x": "normal(0, 1)", **dict(reversed(own.items()))}, path, ("baby", "old", "young"))
    for name in ("g", "k[young]", "k[old]"):
        np.testing.assert_array_equal(first[name], second[name])


def test_one_groups_own_law_draws_as_the_formula_for_all_did():
    listed = drawn({"k[age]": [0.5, "uniform(0, 1)"]})
    np.testing.assert_array_equal(listed["k[old]"], drawn({"k[age]": "uniform(0, 1)"})["k[old]"])


def test_all_draws_are_independent():
    law = "uniform(0, 1)"
    values = drawn({"a": law, "b": law, "C[age, age]": law, "d": f"{law} - {law}"}, replicates=20_000)
    correlations = np.corrcoef(values.to_numpy().T) - np.eye(7)
    assert np.abs(correlations).max() < ERRORS / np.sqrt(20_000)
    assert stats.kstest(values["d"], stats.triang(0.5, -1, 2).cdf).pvalue > LEVEL


def test_a_value_drawn_again_on_resuming_is_drawn_afresh():
    model = model_of({"I": 0}, "I -> @ I", parameters={"g": "uniform(0, 1)"}, definitions={"now": "g"})
    runs = run(model, "dense", 2000, times=[1], resume={"times": [2], "parameters": {"g": "uniform(0, 1)"}})
    assert abs(np.corrcoef(runs["now"].T)[0, 1]) < ERRORS / np.sqrt(2000)
