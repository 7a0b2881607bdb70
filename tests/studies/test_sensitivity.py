import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stochepi as se
from stochepi.studies.sensitivity import indices

ARRIVALS = se.Model(
    compartments={"X": 0},
    parameters={"a": {"value": 2, "range": [0, 4]}, "b": {"value": 3, "range": [1, 5]}, "idle": 1},
    transitions={"arrival": "-> X @ a * b"},
    run={"until": 1},
)
QUICK = {"seed": 1, "workers": 1}


def rows(found, measure):
    return found.table[found.table.measure == measure]


def assert_near(part, truths, widest):
    """Within four standard errors (an interval spans 3.92), and with intervals no wider than stated."""
    widths = (part.high - part.low).to_numpy()
    assert np.all(np.abs(part.value.to_numpy() - truths) <= widths * 4 / 3.92 + 1e-12)
    assert widths.max() < widest


def test_sobol_indices_of_the_ishigami_function(monkeypatch):
    monkeypatch.setattr(indices, "_RESAMPLES", 10)  # the intervals are tested below
    model = se.Model(
        compartments={"X": 0}, parameters=dict.fromkeys("xyz", 0), transitions={"none": "X -> @ X"}
    )
    ishigami = "sin(x) + 7 * sin(y)^2 + 0.1 * z^4 * sin(x)"
    over = dict.fromkeys("xyz", (-np.pi, np.pi))
    found = se.sensitivity(model, over, outcomes=[ishigami], until=1, replicates=2, samples=65536, **QUICK)
    x, y, xz = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    np.testing.assert_allclose(
        rows(found, "first_order").value, np.array([x, y, 0]) / (x + y + xz), atol=0.002
    )
    np.testing.assert_allclose(
        rows(found, "total").value, np.array([x + xz, y, xz]) / (x + y + xz), atol=0.002
    )
    assert list(found.variance.value) == [1, 0]
    a, b, *mixed = found.samples.to_numpy().reshape(5, 1, -1)
    scipys = stats.sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.array(mixed)}, n=65536)
    np.testing.assert_allclose(rows(found, "first_order").value, scipys.first_order, atol=1e-4)


@pytest.mark.parametrize("replicates", [2, 5])
def test_sobol_indices_and_chance_for_poisson_arrivals(replicates):
    over = {"a": None, "b": None, "idle": (0, 1)}
    found = se.sensitivity(ARRIVALS, over, outcomes=["X"], samples=16384, replicates=replicates, **QUICK)
    a, b, both, chance = 9 * 4 / 3, 4 * 4 / 3, 16 / 9, 6  # X is Poisson(ab), and both have variance 4/3
    variance = a + b + both + chance
    assert_near(rows(found, "first_order"), np.array([a, b, 0]) / variance, 0.05)
    assert_near(rows(found, "total"), np.array([a + both, b + both, 0]) / variance, 0.04)
    assert_near(found.variance, np.array([variance - chance, chance]) / variance, 0.015)
    assert "Chance gives 2" in str(found)


@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(2, 5))
def test_prcc_is_the_correlation_of_residual_ranks(seed, factors):
    rng = np.random.default_rng(seed)
    sets = rng.random((40, factors))
    outcome = np.exp(sets @ rng.normal(size=factors)) + rng.normal(size=40)
    x, y = stats.rankdata(sets, axis=0), stats.rankdata(outcome)
    others = np.column_stack([np.ones(40), x[:, 1:]])
    residuals = [v - others @ np.linalg.lstsq(others, v, rcond=None)[0] for v in (x[:, 0], y)]
    assert indices.partial_rank_correlations(sets, outcome)[0] == pytest.approx(np.corrcoef(residuals)[0, 1])


def test_prcc_has_the_signs_of_the_effects():
    options = {"analysis": "prcc", "samples": 200, "engine": "ode", "seed": 1}
    found = se.sensitivity("sird", ["c", "alpha", "u"], outcomes=["r0", "c", "N"], **options)
    table = found.table.set_index(["outcome", "parameter"])
    assert table.low["r0", "c"] > 0.9 and table.high["r0", "alpha"] < -0.8
    assert abs(table.value["r0", "u"]) < 4 / np.sqrt(200)
    np.testing.assert_allclose(table.value["c"], [1, 0, 0], atol=1e-5)
    assert table.value["N"].isna().all() and "did not vary" in str(found)


def test_local_elasticities_of_r0():
    found = se.sensitivity("sird", ["r", "alpha", "beta"], analysis="local", outcomes=["r0"], engine="ode")
    np.testing.assert_allclose(rows(found, "elasticity").value, [1, -10 / 11, -1 / 11], rtol=1e-4)
    assert found.ranges["alpha"] == (
        0.1 - 1e-5,
        0.1,
    )  # at the end of its range, so the error is of first order
    inside = se.sensitivity("school", "alpha", analysis="local", outcomes=["r0"], engine="ode")
    assert rows(inside, "elasticity").value.item() == pytest.approx(-1, rel=1e-7)


def test_local_derivatives_under_chance():
    over = ["a", "b", "X"]
    found = se.sensitivity(ARRIVALS, over, analysis="local", outcomes=["X"], replicates=100_000, **QUICK)
    assert_near(rows(found, "derivative"), [3, 2, 1], 0.25)
    assert_near(rows(found, "elasticity"), [1, 1, 0], 0.08)
    assert found.ranges["X"] == (0, 1)


def test_only_what_counts_people_is_sampled_in_whole_numbers():
    found = se.sensitivity("school", {"N": (100, 103), "I": (1, 3), "alpha": (1, 5)}, samples=32, **QUICK)
    sets = found.samples.index.to_frame()
    assert (set(sets.N), set(sets.I), sets.alpha.nunique()) == ({100, 101, 102, 103}, {1, 2, 3}, 64)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"analysis": "sobel"}, "did you mean 'sobol'"),
        ({"samples": 1000}, "give 1024"),
        ({"samples": 2**40}, "fewer sets"),
        ({"step": 0.1}, "no meaning"),
        ({"analysis": "local", "step": 2}, "below 1"),
        ({"replicates": 1}, "at least 2"),
        ({"over": ["idle"]}, "has no range"),
        ({"over": {"a": (3, 1)}}, "lower first"),
        ({"over": {"a": 3}}, "two numbers"),
        ({"over": []}, "nothing to vary"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(se.StochepiError, match=words):
        se.sensitivity(ARRIVALS, **options)


def test_a_share_of_one_in_a_move_is_a_corner_and_takes_the_side_that_is_not_flat():
    model = se.Model(
        compartments={"S": 10_000, "V": 0},
        parameters={"c": 1},
        transitions={"none": "V -> @ 0 * V"},
        events={"doses": {"at": 5, "move": {"S -> V": "c * S"}}},
    )
    with pytest.warns(
        se.StochepiWarning, match="corner at this value of c: its slope is 1e.04 below and 0 above"
    ):
        found = se.sensitivity(model, ["c"], analysis="local", outcomes=["final_V"], engine="ode", until=9)
    assert found.table["value"].tolist() == pytest.approx([10_000, 1])
