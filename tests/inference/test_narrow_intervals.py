"""A fit of the ODE says when its intervals are too narrow, and otherwise keeps quiet."""

import numpy as np
import pandas as pd
import pytest

import stochepi as se
from experiments.narrow_intervals import CASES, trials

IN_BED = pd.DataFrame({"day": range(1, 15), "y": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]})
LEVEL = se.Model(compartments={"X": 1}, parameters={"m": 1}, transitions={"nothing": "X -> @ 0"})


def printed(model, data, law, estimate):
    return str(se.fit(model, data, {"y": law}, estimate=estimate, starts=1, seed=1, workers=1))


def test_the_school_scatters_more_than_poisson_counts():
    assert "too narrow to trust: the data scatter" in printed(
        "school", IN_BED, "poisson(I)", ["beta", "alpha"]
    )


def test_chance_is_noticed_even_if_the_curve_fits_perfectly():
    curve = IN_BED.assign(y=se.simulate("school", until=14, engine="ode")["I"][0, 1:].round())
    assert "leaves out chance" in printed("school", curve, "poisson(I)", ["beta", "alpha"])


@pytest.mark.parametrize("is_sorted", [False, True])
def test_the_same_values_are_suspect_only_in_order(is_sorted):
    values = np.random.default_rng(1).normal(10, 1, 60)
    data = pd.DataFrame({"day": range(1, 61), "y": np.sort(values) if is_sorted else values})
    text = printed(LEVEL, data, "normal(m, 1)", ["m"])
    assert ("on the same side" in text) == ("too narrow" in text) == is_sorted


def test_data_from_the_ode_of_a_large_population_seldom_raise_it():
    assert trials(*CASES["ODE, a million people"], count=4)["cautions"].sum() <= 1
