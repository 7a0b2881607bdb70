"""Ages, towns and movement."""

import numpy as np
import pytest
from engines_help import PATHS, model_of, on, run
from scipy import linalg, sparse, stats
from statistics_help import LEVEL, REJECTED, count_fit, same_law

from stochepi.engines.gillespie.driver import is_dense
from stochepi.program.lowering import lower

TOWNS = {"town": ["a", "b", "c"]}
FLOWS = np.array([[0, 1, 0], [0.2, 0, 0.5], [0, 0.3, 0]])


def labels(count):
    return [f"g{k}" for k in range(count)]


@on(*PATHS)
@pytest.mark.parametrize("shape", [(3, 1), (4, 25)])
def test_identical_groups_equal_the_ungrouped_model_in_law(path, shape):
    first = np.zeros(shape, int)
    first[0, 0] = 3
    grouped = model_of(
        {"S[age, town]": 300 // first.size, "I[age, town]": first},
        *("S[a, k] -> I[a, k] @ S[a, k] * sum(I) / 150", "I[a, k] -> @ I[a, k]"),
        groups={"age": labels(shape[0]), "town": labels(shape[1])},
        infected=["I"],
    )

    def plain(beta):
        model = model_of({"S": 300, "I": 3}, f"S -> I @ {beta} * S * I / 300", "I -> @ I", infected=["I"])
        return run(model, path, 10_000, times=[5], dt=0.1, seed=2).outcomes()

    found, expected = run(grouped, path, 2000, times=[5], dt=0.1).outcomes(), plain(2)
    assert all(same_law(found[name], expected[name]) > LEVEL for name in ("infections", "peak", "final_I"))
    assert same_law(found["infections"], plain(2.15)["infections"]) < REJECTED


@on(*PATHS)
@pytest.mark.parametrize("flows", [FLOWS, sparse.csr_array(FLOWS)], ids=["matrix", "edges"])
@pytest.mark.parametrize("people", [5, 400])
def test_movement_conserves_people_and_their_clocks(path, flows, people):
    model = model_of(
        {"V[town]": [people, 0, 0], "R[town]": 0},
        *("V[k] -> V[l] @ m[k, l] * V[k]", "V[k] -> R[k] after fixed(2)"),
        groups=TOWNS,
        parameters={"m[town, town]": flows},
    )
    runs = run(model, path, 500, times=[1, 1.99, 2])
    assert (runs["V"].sum(axis=2) == [people, people, 0]).all()
    assert (runs["R"].sum(axis=2) == [0, 0, people]).all()
    for town, chance in enumerate(linalg.expm(2 * (FLOWS - np.diag(FLOWS.sum(axis=1))))[0]):
        assert count_fit(runs["R"][:, 2, town], stats.binom(people, chance)) > LEVEL


@on(*PATHS)
def test_an_empty_town_is_harmless(path):
    model = model_of(
        {"S[town]": [200, 0, 100], "I[town]": [20, 0, 0]},
        "S[k] -> I[k] @ S[k] * sum(C[k, l] * I[l] / N[l] for l in town)",
        groups=TOWNS,
        parameters={"C[town, town]": np.ones((3, 3))},
        definitions={"N[k]": "S[k] + I[k]", "share[k]": "I[k] / N[k]"},
    )
    assert (run(model, path, 20, times=[30], dt=0.1)["share"] == [1, 0, 1]).all()


@on(*PATHS)
def test_infection_follows_the_listed_edges_only(path):
    model = model_of(
        {"S[town]": 1, "I[town]": {"g2": 1}},
        "S[k] -> I[k] @ S[k] * sum(C[k, l] * I[l] for l in town)",
        groups={"town": labels(40)},
        parameters={"C[town, town]": sparse.eye_array(40, k=-1)},
    )
    reached = run(model, path, 2000, times=[4], dt=0.01)["t0"][:, 0]
    assert not reached[:, :3].any() and (np.diff(reached[:, 3:]) <= 0).all()
    assert count_fit(reached.sum(axis=1), stats.poisson(4)) > LEVEL


@on(*PATHS)
def test_each_group_has_its_own_events_and_totals(path):
    model = model_of(
        {"X[town]": 0, "Y[town]": [4, 0, 0]},
        *("-> X[k] @ rate[k]", "Y[k] -> after fixed(9)"),
        groups=TOWNS,
        parameters={"rate[town]": [3, 3, 0], "most[town]": [2, 5, 1]},
        totals={"stay[k]": "Y[k]"},
        events={
            "full": {"when": "X[k] >= most[k]", "set": {"rate[k]": 0}},
            "trip": {"at": 4, "move": {"Y['a'] -> Y['c']": 3}},
        },
    )
    runs = run(model, path, 30, times=[10], dt=0.0005)
    assert (runs["X"] == [2, 5, 0]).all() and not runs["rate"].any()
    np.testing.assert_allclose(runs["stay"][:, 0], np.tile([21, 0, 15], (30, 1)))


def test_the_model_alone_chooses_the_exact_path():
    def towns(count):
        return lower(model_of({"X[town]": 1}, "X[k] -> @ 2 * X[k]", groups={"town": labels(count)}))

    assert is_dense(towns(20)) and not is_dense(towns(2000))
