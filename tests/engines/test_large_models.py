"""The sparse method's scripts, bands and batches, on models large enough to have them.

Each is held against the dense method, which has none of these, or against a closed form."""

from unittest import mock

import numpy as np
import pytest
from engines_help import exact_engine_with, results_of
from scipy import sparse, stats
from statistics_help import ERRORS, LEVEL

import stochepi as se
from stochepi.engines.gillespie.dependencies import Dependencies
from stochepi.engines.gillespie.scripts import writing
from stochepi.program.lowering import lower

TOWNS = 30
RING = sparse.coo_array(sum(w * np.roll(np.eye(TOWNS), k, 1) for k, w in ((0, 0.9), (1, 0.4), (7, 0.3))))
FORCES = {
    "apart": "1.7 * I[a] / N[a]",
    "coupled": "sum(C[a, b] * I[b] / N[b] for b in town)",
    "whole weights": "0.05 * sum(A[a, b] * I[b] for b in town)",
    "one sum": "1.6 * sum(I) / sum(N)",
    "a sum in season": "force",
    "a sum under a division": "8 / (1 + 90 / sum(I))",
    "a hub after a hub": "1.7 * share",
    "a threshold on a sum": "if(sum(I) > 45, 0.1, 0.5)",
}


def towns(force, recovery="@ I[a]", **table):
    return se.Model(
        infected=["I"],
        groups={"town": range(TOWNS)},
        compartments={"S[town]": 11, "I[town]": 1, "R[town]": 0},
        parameters={
            "C[town, town]": RING,
            "A[town, town]": RING.ceil(),
            "w[town]": np.linspace(0.5, 1.5, TOWNS),
        },
        definitions={
            "N[a]": "S[a] + I[a] + R[a]",
            "force": "(1.6 + sin(3 * t)) * sum(I) / 360",
            "share": "sum(w[b] * I[b] / sum(N) for b in town)",
        },
        transitions={
            "infection": f"S[a] -> I[a] @ S[a] * ({force})",
            "recovery": f"I[a] -> R[a] {recovery}",
            "death": "I[a] -> @ 0.2 * I[a]",
        },
        **table,
    )


def run(model, way, replicates, seed=1, **options):
    limits = {
        "_MOST_DENSE_WORK": np.inf if way == "dense" else -1,
        "_FEWEST_FOR_BATCHES": 1 if "batches" in way else 999,
    }
    most = 0 if "unscripted" in way else 100
    with (
        exact_engine_with(**limits),
        mock.patch.multiple(writing, _MOST_STEPS_EACH=most, _MOST_STEPS=most),
    ):
        return se.simulate(model, engine="gillespie", replicates=replicates, seed=seed, until=2, **options)


def gaps(one, other):
    """In standard errors: of the infections, their square, the peak, and the first town's cases midway."""
    found = []
    for runs in (one, other):
        infections = runs["infection"][:, -1].sum(axis=1)
        spread = (infections - infections.mean()) ** 2
        found.append(np.column_stack([infections, spread, runs.outcomes()["peak"], runs["I"][:, 1, 0]]))
    return np.abs(stats.ttest_ind(*found, equal_var=False).statistic)


@pytest.mark.parametrize("name", FORCES)
def test_scripts_bands_and_batches_keep_the_law_of_the_dense_method(name):
    model = towns(FORCES[name])
    reference = run(model, "dense", 12_000, seed=2)
    for way in ("scripts", "scripts in batches"):
        assert gaps(reference, run(model, way, 6000)).max() < ERRORS
    slower = run(towns(f"0.97 * ({FORCES[name]})"), "dense", 6000)
    assert gaps(reference, slower).max() > ERRORS  # the test has power


@pytest.mark.parametrize("way", ["unscripted", "unscripted in batches"])
def test_so_does_a_model_whose_scripts_would_be_too_long(way):
    model = towns(FORCES["a sum in season"])
    assert gaps(run(model, "dense", 6000, seed=2), run(model, way, 2000)).max() < ERRORS


def test_bands_are_set_only_where_many_rates_read_one_value():
    hubs = {
        name: Dependencies(lower(towns(FORCES[name])), has_bands=True).tables()["hub_count"]
        for name in FORCES
    }
    assert hubs["apart"] == 0 and hubs["coupled"] == TOWNS and hubs["a hub after a hub"] == 2


def test_where_no_band_thins_a_script_does_what_the_dependency_graph_does():
    table = {
        "totals": {"bed_days[a]": "I[a]^2"},
        "events": {"alarm": {"when": "sum(I) > 40", "set": {"S[a]": 5}}},
    }
    model = towns(FORCES["apart"], "after gamma(mean=1, shape=2.5)", **table)
    scripted, unscripted = (results_of(run(model, way, 30, peaks=["N"])) for way in ("scripts", "unscripted"))
    np.testing.assert_equal(scripted.arrays(), unscripted.arrays())


def test_no_replicate_depends_on_what_is_watched_or_on_its_neighbours():
    model = towns(FORCES["a hub after a hub"])
    plain = run(model, "scripts in batches", 9, workers=1)["I"]
    watched = run(model, "scripts in batches", 20, workers=2, peaks=["share", "N"], every=0.25)
    np.testing.assert_array_equal(plain, watched["I"][:9, ::4])
    assert (watched.outcomes()["peak_share"] >= watched["share"].max(axis=1) - 1e-12).all()


def test_births_in_proportion_to_a_shared_sum_make_a_yule_process():
    """One of a thousand groups has the first case. The total is then geometric, and spread evenly."""
    model = se.Model(
        groups={"g": range(1000)},
        compartments={"X[g]": [1] + [0] * 999},
        transitions={"b": "-> X[a] @ sum(X) / 1000"},
    )
    counts = se.simulate(model, engine="gillespie", times=[0, 4], replicates=3000, seed=1, record=["b"])["b"][
        :, 1
    ]
    edges = stats.geom(np.exp(-4)).ppf(np.linspace(0, 1, 11))[1:-1]
    found = np.bincount(np.searchsorted(edges, counts.sum(axis=1) + 1))
    assert stats.chisquare(found, 3000 * np.diff([0, *stats.geom(np.exp(-4)).cdf(edges), 1])).pvalue > LEVEL
    assert stats.chisquare(counts.sum(axis=0)).pvalue > LEVEL


@pytest.mark.parametrize("force", ["0.1 * (35 - sum(I))", "1 + sqrt(35 - sum(I))"])
def test_a_band_hides_no_bad_rate(force):
    with pytest.raises(se.StochepiError, match="infection"):
        run(towns(f"5 + 20 * ({force})"), "scripts in batches", 20)
