"""Limits for large populations: superspreading, random networks, households and tracing."""

import itertools

import numpy as np
import pytest
from scipy import stats
from statistics_help import ERRORS, LEVEL, REJECTED, assert_mean, count_fit, table_fit

import stochepi as se

PERIODS = {"fixed": "after fixed(1)", "gamma": "after gamma(mean=1, shape=4)", "exponential": "@ I"}
POISSON = {"net": {"degree": "poisson(10)"}}
HOMES = {"home": {"cliques": 4}}
SKEWED = {"x": "gamma(mean=1, shape=0.16)"}


def sir(hazard, period="exponential", people=10**6, cases=1, **table):
    transitions = {"infection": f"S -> I @ S * ({hazard})", "recovery": f"I -> R {PERIODS[period]}"}
    start = {"S": people - cases, "I": cases, "R": 0}
    return se.Model(infected=["I"], compartments=start, transitions=transitions, **table)


def assert_chance(estimate, expected):
    assert abs(estimate.value - expected) < ERRORS * (estimate.high - estimate.low) / 3.92 < 0.08 * expected


def outcomes(model, replicates, until=200, **options):
    return se.simulate(model, times=[until], replicates=replicates, seed=1, workers=1, **options)


def test_superspreading_dies_out_as_its_negative_binomial_says():
    model = sir("1.63 * contacts(x * I) / 1e6", "fixed", traits=SKEWED)
    assert_chance(se.minor_outbreak(model, threshold=300, seed=1), 0.88013)
    sizes = outcomes(model, 40_000, until=3.001, initial={"S": 10**6}).outcomes()
    chains = np.where(sizes["final_I"] == 0, sizes["infections"].clip(upper=3), 3)
    assert table_fit(np.bincount(chains.astype(int)), [0.67952, 0.06728, 0.03081, 0.22239]) > LEVEL


def test_the_tree_has_negative_binomial_offspring():
    model = sir("1.63 * contacts(x * I) / 1e6", "fixed", cases=100, traits=SKEWED)
    tree = outcomes(model, 200, until=1, tree=True).tree()
    children = tree[tree["generation"] == 1].groupby(["replicate", "infector"]).size()
    counts = np.append(children, np.zeros(20_000 - len(children)))
    assert count_fit(counts, stats.nbinom(0.16, 0.16 / (0.16 + 1.63))) > LEVEL
    assert count_fit(counts, stats.nbinom(0.19, 0.19 / (0.19 + 1.63))) < REJECTED


def test_one_trait_on_both_sides_biases_the_cases_towards_the_active():
    """Cases are infected at the rate 5, and then all have a trait of 2, so they infect at the rate 10."""
    small = sir(
        "5 * x * contacts(x * I) / 1e5", "fixed", people=10**5, cases=20, traits={"x": "2 * binomial(1, 0.5)"}
    )
    tree = outcomes(small, 2000, until=0.2, tree=True).tree()
    second = np.bincount(tree[tree["generation"] == 2]["replicate"], minlength=2000)
    assert_mean(second, 20 * 5 * 10 * 0.2**2 / 2, resolves=0.07, bias=0.003)


@pytest.mark.parametrize(
    ("period", "size", "chance"),
    [("fixed", 0.90395, 0.90395), ("gamma", 0.89420, 0.82670), ("exponential", 0.86375, 0.62659)],
)
def test_a_random_network(period, size, chance):
    model = sir("0.3 * contacts(I, net)", period, people=10**5, networks=POISSON)
    found = se.minor_outbreak(model, threshold=20, precision=0.012, seed=1)
    assert abs(1 - found.value - chance) < ERRORS * 0.012 / 1.96
    runs = outcomes(model, 20, initial={"S": 19_990, "I": 10})
    assert_mean(runs["R"][:, 0] / 20_000, size, resolves=0.006, bias=2e-4)


def test_the_edge_based_equations():
    model = sir("0.3 * contacts(I, net)", people=20_000, cases=200, networks=POISSON)
    runs = se.simulate(model, times=[1, 2, 4], replicates=50, seed=1)
    for found, expected in zip(runs["I"].T / 20_000, [0.05432, 0.17755, 0.18364], strict=True):
        assert_mean(found, expected, resolves=0.06)


def test_a_household_alone():
    sizes = outcomes(sir("0.5 * contacts(I, home)", networks=HOMES), 40_000)["infection"][:, 0]
    assert table_fit(np.bincount(sizes), [0.4, 0.15, 0.15556, 0.29444]) > LEVEL


@pytest.mark.parametrize(("rate", "size"), [(0.8, 0.66183), (1, 0.7764)])
def test_households_with_mixing(rate, size):
    model = sir(f"0.5 * contacts(I, home) + {rate} * I / 40000", people=40_000, cases=20, networks=HOMES)
    assert_mean(outcomes(model, 30)["R"][:, 0] / 40_000, size, resolves=0.015, bias=7e-4)


def test_households_die_out():
    model = sir("0.5 * contacts(I, home) + I / 1e6", networks=HOMES)
    assert_chance(se.minor_outbreak(model, threshold=60, precision=0.008, seed=1), 0.4855)


def test_cliques_have_their_shares_by_size():
    model = sir("1e6 * contacts(I, home)", "fixed", networks={"home": {"cliques": {1: 0.3, 2: 0.4, 4: 0.3}}})
    sizes = outcomes(model, 20_000)["R"][:, 0]
    assert table_fit(np.bincount(sizes)[[1, 2, 4]], np.array([0.3, 0.8, 1.2]) / 2.3) > LEVEL


def test_tracing_back_to_the_infector():
    """Each generation is a compartment. The fifth infects nobody, which the first can hardly feel."""
    kinds = ("A", "B", "C", "D", "E")
    transitions = {f"{a}_infects": f"{a} -> {a} + {b} @ 2 * {a}" for a, b in itertools.pairwise(kinds)}
    transitions |= {f"{a}_{end}": f"{a} -> @ 0.5 * {a}" for a in kinds for end in ("recovers", "is_found")}
    found, moves = [f"{a}_is_found" for a in kinds], [f"{a} ->" for a in kinds]
    model = se.Model(
        infected=kinds,
        compartments=dict.fromkeys(kinds, 0) | {"A": 1},
        transitions=transitions,
        tracing={"back": {"on": found, "reach": "infector", "chance": 0.5, "move": moves}},
    )
    assert_mean(outcomes(model, 40_000)["A_infects"][:, 0], 1.65685, resolves=0.03)


def test_splitting_carries_the_people(monkeypatch):
    """The sizes of chains with negative-binomial offspring (Nishiura et al. 2012)."""
    monkeypatch.setattr("stochepi.studies.extinction.rare_outbreaks._Count.work_left", lambda *_: np.inf)
    sizes = np.arange(1, 41)
    smaller = stats.nbinom.pmf(sizes - 1, 0.5 * sizes, 0.5 / (0.5 + 0.6)) / sizes
    model = sir("0.6 * contacts(x * I) / 1e6", "fixed", traits={"x": "gamma(mean=1, shape=0.5)"})
    found = se.major_outbreak(model, threshold=40, relative_precision=0.15, seed=1)
    assert abs(found.value / (1 - smaller.sum()) - 1) < ERRORS * 0.15 / 1.96
    assert found.value < 5e-3
