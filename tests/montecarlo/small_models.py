"""Small models with known answers, and comparisons, for the tests of this folder."""

import numpy as np
from pandas.testing import assert_frame_equal

import stochepi as se
from stochepi.results.runs import contents_of


def model(**changes):
    """Three cases who recover at rate 1, unless changed."""
    table = {
        "infected": ["I"],
        "compartments": {"I": 3, "R": 0},
        "parameters": {"gamma": 1},
        "transitions": {"recovery": "I -> R @ gamma * I"},
        "run": {"until": 4},
    }
    return se.Model(**table | changes)


def imports():
    """From nobody, I(t) is Poisson(0.5 (1 - exp(-t)))."""
    return model(
        compartments={"I": 0, "R": 0}, transitions={"arrival": "-> I @ 0.5", "recovery": "I -> R @ I"}
    )


def towns():
    """Groups, branching waits, a delayed event, a total, a real definition and a random parameter."""
    return se.Model(
        name="Two towns",
        infected=["I"],
        groups={"town": ["north", "south"]},
        compartments={"S[town]": [60, 40], "I[town]": [2, 0], "R[town]": 0},
        parameters={"beta": "uniform(0.01, 0.02)", "m[town, town]": [[0, 0.05], [0.05, 0]]},
        definitions={"share": "sum(I) / 102"},
        totals={"days": "sum(I)"},
        transitions={
            "infection": "S[k] -> I[k] @ beta * S[k] * I[k]",
            "recovery": "I[k] -> R[k]: 0.8 | S[k]: 0.2 after fixed(3)",
            "travel": "I[k] -> I[l] @ m[k, l] * I[k]",
        },
        events={"lockdown": {"when": "sum(I) > 10", "delay": 2, "once": True, "set": {"beta": "beta / 2"}}},
        run={"until": 6},
    )


def assert_same_runs(one, other):
    first, second = (contents_of(runs)[1].arrays() for runs in (one, other))
    assert list(first) == list(second)
    for name, array in first.items():
        np.testing.assert_array_equal(array, second[name], name, strict=True)
    np.testing.assert_array_equal(one.times, other.times)


def assert_same_summary(one, other):
    for method in ("quantiles", "quantile_errors", "means", "sds", "outcome_quantiles", "extinction_times"):
        assert_frame_equal(getattr(one, method)(), getattr(other, method)(), check_exact=True)
    assert one.extinction() == other.extinction()
