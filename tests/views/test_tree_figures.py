"""The figures of who infected whom."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import stochepi as se
from stochepi.views.figures.offspring import dispersion, secondary_cases
from stochepi.views.figures.trees import parents_of

IDS = ["007", "$a$", "_b", "<b>", "7"]
CHAIN = se.Model(
    infected=["I"],
    compartments={"S": 4, "I": {"people": ["007"]}},
    networks={"ward": {"edges": {"source": IDS[:-1], "target": IDS[1:]}}},
    transitions={"infection": "S -> I @ S * contacts(I, ward)"},
    run={"until": 100},
)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def traced(model, replicates=1, **options):
    return se.simulate(model, replicates=replicates, seed=1, tree=True, record=[], workers=1, **options)


def small_print(ax):
    return " ".join(ax.texts[0].get_text().split())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_small_tree_names_its_people_as_typed():
    ax = traced(CHAIN).plot("tree")
    ax.figure.draw_without_rendering()
    names = [label.get_text().replace("\\", "").lstrip("\u200b") for label in ax.get_yticklabels()]
    assert names == IDS and list(ax.get_yticks()) == [0, 1, 2, 3, 4]
    assert legend(ax) == ["no infector", "ward"]


def test_each_edge_joins_a_case_to_its_infector_in_the_colour_of_its_network():
    runs = traced("households", 200)
    sizes = runs.outcomes()["infections"] + 1
    replicate = sizes[sizes <= 40].idxmax()
    ax, cases = runs.plot("tree", replicate=replicate), runs.tree().query(f"replicate == {replicate}")
    person = {
        row: int(label.get_text()) for row, label in zip(ax.get_yticks(), ax.get_yticklabels(), strict=True)
    }
    drawn = {
        (lines.get_label(), time, person[upper], person[lower])
        for lines in ax.collections[1:]
        for (time, upper), (_, lower) in lines.get_segments()
    }
    cases["network"] = cases["network"].astype(object).fillna("well mixed")
    assert drawn == set(cases[1:][["network", "time", "infector", "person"]].itertuples(index=False))
    assert f"replicate {sizes[sizes <= 80].idxmax()}, the largest" in small_print(runs.plot("tree"))


@pytest.mark.parametrize(
    ("cases", "note"), [(20, "cases, cut off at t ="), (2000, "first 50 of 2,000 chains")]
)
def test_a_large_tree_is_cut_and_says_so(cases, note):
    ax = traced("network", parameters={"N": 6000}, initial={"I": cases}).plot("tree")
    assert note in small_print(ax) and sum(len(line.get_xdata()) for line in ax.lines) <= 300


def test_a_case_descends_from_the_latest_infection_of_its_infector():
    cases = pd.DataFrame({"person": list("abacab"), "infector": [None, "a", "b", "a", None, "a"]})
    assert parents_of(cases).tolist() == [-1, 0, 1, 2, -1, 4]


def test_offspring_have_the_models_mean_and_dispersion_though_the_runs_are_cut_off():
    runs = traced("superspreading", 4000, until=40, parameters={"N": 100_000})
    counts, words = secondary_cases(runs, None)
    error = math.sqrt(1.63 * (1 + 1.63 / 0.16) / len(counts))
    assert counts.mean() == approx(1.63, abs=4 * error) and error < 0.05
    assert dispersion(counts) == approx(0.16, abs=0.02)
    assert "the first 100 cases of each run, if infected by t =" in words[0]
    ax = runs.plot("offspring", log=True)
    assert f"R = {counts.mean():.3g}, k = {dispersion(counts):.2g}" in legend(ax)[1]
    assert [line.get_ydata().sum() for line in ax.lines] == approx([1, 1])


def test_each_of_a_persons_infections_has_its_own_offspring():
    runs = traced("sis", 20, until=200, parameters={"N": 100})
    counts, words = secondary_cases(runs, 10**6)
    assert counts.mean() == approx(1, abs=0.1) and len(counts) > 5 * 20 * 100 / 2
    assert float(words[1].partition("%")[0].split()[-1]) > 80


def test_counts_that_vary_little_get_no_dispersion():
    model = se.Model(**CHAIN.to_dict() | {"transitions": CHAIN.transitions | {"end": "I -> after fixed(50)"}})
    ax = traced(model).plot("offspring", first=5)
    assert legend(ax) == ["Poisson: R = 0.8", "5 cases"] and "no k" in small_print(ax)


@pytest.mark.parametrize(
    ("how", "kind", "options", "message"),
    [
        ({"tree": False}, "tree", {}, "tree=True"),
        ({"tree": False}, "offspring", {}, "tree=True"),
        ({}, "tree", {"replicate": 50}, "from 0 to 49"),
        ({}, "offspring", {"first": 0}, "1 or more"),
        ({"until": 3}, "offspring", {}, "later until"),
        ({"initial": {"I": 0}}, "tree", {}, "nobody was infected"),
        ({"initial": {"I": 0}}, "offspring", {}, "nobody was infected"),
    ],
)
def test_mistakes_are_refused(how, kind, options, message):
    with pytest.raises(se.StochepiError, match=message):
        se.simulate("network", replicates=50, seed=1, **{"tree": True} | how).plot(kind, **options)


@pytest.mark.parametrize("kind", ["fan", "epidemic_curve", "final_size"])
def test_an_ode_beside_individuals_is_called_well_mixed(kind):
    for name, expected in (("contact-tracing", "well-mixed ODE"), ("school", "ODE")):
        labels = legend(se.simulate(name, until=5, replicates=3, seed=1).plot(kind))
        assert [label.partition(":")[0] for label in labels if "ODE" in label] == [expected]


def test_tracing_is_drawn_by_its_name():
    runs = se.simulate("contact-tracing", until=30, replicates=9, seed=1)
    assert runs.plot(names=["ring"]).lines[0].get_ydata() == approx(np.median(runs["ring"], axis=0))
