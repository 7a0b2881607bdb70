"""Trees, tracing, events, births, and the promises of an engine, on models of individuals."""

import numpy as np
import pandas as pd
import pytest
from engines_help import emission_is, results_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statistics_help import LEVEL, assert_mean, count_fit, same_law, table_fit

import stochepi as se
from stochepi.engines.agents import driver

TOWN = {
    "infected": ["E", "I"],
    "compartments": {"S": 295, "E": 0, "I": 5, "Q": 0, "R": 0},
    "parameters": {"beta": 0.04, "traced": 0.6, "k": 0.5, "uptake": 0},
    "traits": {"infectiousness": "gamma(mean=1, shape=k)", "speed": "uniform(0.5, 1.5)"},
    "networks": {"home": {"cliques": {1: 0.3, 2: 0.4, 4: 0.3}}, "work": {"degree": "poisson(6)"}},
    "definitions": {"at_work": "contacts(infectiousness * I, work)"},
    "transitions": {
        "infection": "S -> E @ S * (0.2 * contacts(I, home) + beta * at_work + I / 3000)",
        "onset": "E -> I after gamma(mean=3 * speed, shape=2.5)",
        "detection": "I -> Q @ 0.1 * I",
        "recovery": "I -> R after fixed(7)",
        "waning": "R -> S @ 0.02 * R",
    },
    "events": {"campaign": {"at": 12, "move": {"S -> R": "binomial(S, uptake)"}}},
    "tracing": {
        "ring": {
            "on": ["detection", "ring"],
            "reach": ["home", "infectees", "infector"],
            "chance": "traced * (t > 12) * min(1, speed)",
            "delay": "gamma(mean=2, shape=2)",
            "move": ["E -> Q", "I -> Q"],
        }
    },
}


def town(replicates=20, until=40, **options):
    return se.simulate(se.Model(**TOWN), until=until, replicates=replicates, **{"seed": 1} | options)


def model_of(compartments, *transitions, **table):
    named = {f"t{k}": text for k, text in enumerate(transitions)}
    return se.Model(compartments=compartments, transitions=named, **{"infected": ["I"]} | table)


def assert_same(one, other):
    found, expected = results_of(one).arrays(), results_of(other).arrays()
    assert all(np.array_equal(found[name], expected[name]) for name in expected)


def test_a_replicate_depends_on_the_seed_and_its_number_alone(tmp_path, monkeypatch):
    with emission_is(False):
        runs = town(tree=True, workers=1)
    assert runs.engine == "agents" and runs["ring"][:, -1].sum() > 0
    assert_same(town(tree=True, workers=2, checkpoint=tmp_path), runs)
    assert_same(se.simulate(runs.provenance), runs)
    assert_same(runs, town())
    assert np.array_equal(town(3, until=25)["I"], runs["I"][:3, :26])
    with emission_is(True):
        assert_same(town(tree=True), runs)
    monkeypatch.setattr(driver, "_MOST_SMALL_WORK", 0)
    monkeypatch.setattr(driver, "_SPARE", 1)  # so that it runs out of room
    assert_same(town(tree=True), runs)


def test_an_intervention_changes_nothing_before_it_starts():
    without = se.Model(**TOWN | {"tracing": {}})
    plain = se.simulate(without, until=40, replicates=50, seed=1)["I"]
    for parameters in ({"traced": 0.9}, {"traced": 0, "uptake": 0.5}):
        changed = town(50, parameters=parameters)["I"]
        assert np.array_equal(changed[:, :13], plain[:, :13]) and changed.sum() < plain.sum()


def test_saved_runs_keep_their_tree_and_go_on_with_the_same_people(tmp_path):
    town(600, until=15, tree=True).save(tmp_path / "town.runs")
    first = se.load_runs(tmp_path / "town.runs")
    whole = first.resume(until=25).resume(until=40, parameters={"beta": 0.04})
    assert np.array_equal(whole["I"][:, :16], first["I"])
    tree, unbroken = whole.tree(), town(600, seed=2, tree=True)
    pd.testing.assert_frame_equal(tree[tree["time"] <= 15].reset_index(drop=True), first.tree())
    for name in ("infection", "ring", "I"):
        assert same_law(whole[name][:, -1], unbroken[name][:, -1]) > LEVEL
    deepest = [runs.tree().groupby("replicate")["generation"].max() for runs in (whole, unbroken)]
    assert same_law(*deepest) > LEVEL
    with pytest.raises(se.StochepiError, match="drawn at the start, so 'k' cannot change"):
        first.resume(until=20, parameters={"k": 1})


def test_runs_that_cannot_be_made_again_do_not_go_on():
    runs = town(2, until=10)
    results_of(runs).final["S"][0] += 1
    with pytest.raises(se.StochepiError, match="draws other paths"):
        runs.resume(until=20)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)).filter(lambda e: e[0] != e[1]), min_size=1),
    st.booleans(),
)
def test_a_sure_infection_reaches_each_connected_person_once_along_an_edge(pairs, directed):
    edges = [[f"p{a}", f"p{b}"] for a, b in pairs]
    model = model_of(
        {"S": 9, "I": {"people": [edges[0][0]]}},
        "S -> I @ S * contacts(I, net)",
        networks={"net": {"edges": edges, "directed": directed}},
    )
    arrows = {tuple(edge) for edge in edges} | {tuple(edge[::-1]) for edge in edges if not directed}
    reached = {edges[0][0]}
    for _ in range(8):
        reached |= {b for a, b in arrows if a in reached}
    tree = se.simulate(model, until=500, every=500, seed=1, tree=True).tree().set_index("person")
    assert sorted(tree.index) == sorted(reached) and tree["time"].is_monotonic_increasing
    for person, line in tree.iloc[1:].iterrows():
        assert (line["infector"], person) in arrows and line["network"] == "net"
        assert line["generation"] == tree.loc[line["infector"], "generation"] + 1


@pytest.mark.parametrize(
    ("hazard", "shares"),
    [
        ("1 + I + 3 * A", [1, 1, 3]),
        ("(1 + contacts(x * I) + contacts(A, all)) * exp(-I / 9)", [1, 2, 1]),
        ("2 + 1 - exp(-(I + 2 * A) / 3)", [2, (1 - np.exp(-1)) / 3, 2 * (1 - np.exp(-1)) / 3]),
        ("1 - exp(-I - 2 * A)", [0, 1, 2]),
        ("1 - 0.5^I * 0.25^contacts(x * A / 5)", [0, 1, 2]),
        ("log(1 + I / x) + interp(A, [0, 2], [0, 1])", [0, np.log(2), 0.5]),
        ("(A > 0) * max(I / 2, 2 * (I + A) - I)", [0, 1, 2]),
        ("0.5 + (1 - 1 / (1 + I)) + (A >= x)", [1, 1, 2]),
        ("1 + 2 * ((S + E + I + A) - S - E)", [1, 2, 2]),
        ("if(t < 9, min(5, x * (I + 4 * A)), I) * (2 + sin(t))", [0, 1, 4]),
    ],
)
def test_the_infector_is_drawn_by_their_share_of_the_hazard(hazard, shares):
    model = model_of(
        {"S": 1, "E": 0, "I": {"people": ["i"]}, "A": {"people": ["a"]}},
        f"S -> E @ S * ({hazard})",
        infected=["E", "I", "A"],
        people={"id": ["s", "i", "a"], "x": [1, 2, 5]},
        traits={"x": {"column": "x"}},
        networks={"all": {"cliques": 3}},
    )
    tree = se.simulate(model, times=[8], replicates=6000, seed=1, tree=True).tree()
    counts = (
        tree.query("person == 's'")["infector"]
        .fillna("")
        .value_counts()
        .reindex(["", "i", "a"], fill_value=0)
    )
    possible = np.array(shares) > 0
    assert not counts[~possible].any()
    assert table_fit(counts[possible], np.array(shares)[possible] / sum(shares)) > LEVEL


def test_an_ordinary_model_with_groups_has_a_tree_of_all_its_infections():
    runs = se.simulate("sir", replicates=5, seed=1, tree=True)
    tree = runs.tree()
    assert np.array_equal(
        tree[tree["generation"] > 0].groupby("replicate").size(),
        runs["infection"][:, -1][runs["infection"][:, -1] > 0],
    )
    assert not tree.duplicated(["replicate", "person"]).any() and tree["network"].isna().all()
    with pytest.raises(se.StochepiError, match="tree=True"):
        se.simulate("sir", engine="agents").tree()
    with pytest.raises(se.StochepiError, match="only engine 'agents'"):
        se.simulate("sir", engine="hybrid", tree=True)


def test_each_person_reached_has_a_chance_and_a_delay_of_their_own():
    rule = {"on": "t0", "reach": "all", "chance": 0.8, "delay": "exponential(mean=2)", "move": "S -> V"}
    model = model_of(
        {"S": 50, "I": 1, "V": 0},
        "I -> after fixed(1)",
        networks={"all": {"cliques": 51}},
        tracing={"ring": rule},
    )
    runs = se.simulate(model, times=[1, 3], replicates=4000, seed=1)
    assert not runs["V"][:, 0].any() and np.array_equal(runs["ring"], runs["V"])
    assert count_fit(runs["V"][:, 1], stats.binom(50, 0.8 * (1 - np.exp(-1)))) > LEVEL


@pytest.mark.parametrize(
    ("reach", "on", "found"),
    [("infectees", [], 1), ("infectees", ["ring"], 2), ("infector", [], 1), ("infector", ["ring"], 2)],
)
def test_tracing_runs_along_the_tree_and_recurs_only_if_asked(reach, on, found):
    """Five people in a line are infected in turn, and then the middle one is found."""
    model = model_of(
        {"S": 4, "I": {"people": ["0"]}, "Q": 0},
        "S -> I @ 100 * S * contacts(I, line)",
        "I -> Q @ 100 * I * middle * (t > 5)",
        people={"id": range(5), "middle": [0, 0, 1, 0, 0]},
        traits={"middle": {"column": "middle"}},
        networks={"line": {"edges": [[k, k + 1] for k in range(4)]}},
        tracing={"ring": {"on": ["t1", *on], "reach": reach, "delay": 1, "move": "I -> Q"}},
    )
    runs = se.simulate(model, times=[5.9, 6.9, 20], replicates=20, seed=1)
    assert (runs["ring"] == [0, 1, found]).all()


def test_events_move_people_with_their_traits_and_never_the_same_one_twice():
    model = model_of(
        {"A": 1000, "B": 1000, "I": 0},
        "A -> I @ 1000 * x * A * (t > 2)",
        traits={"x": "binomial(1, 0.5)"},
        events={"swap": {"at": [1, 3], "move": {"A -> B": "A", "B -> A": "B"}}},
    )
    runs = se.simulate(model, times=[2.5, 4], replicates=2000, seed=1)
    assert count_fit(runs["I"][:, 0], stats.binom(1000, 0.5)) > LEVEL
    assert count_fit(runs["I"][:, 1], stats.binom(2000, 0.5)) > LEVEL


def test_an_event_that_leaves_some_unseen_and_sees_others_mixes_nobody_up():
    model = model_of(
        {"S": 100, "V": 0, "I": 0},
        "V -> I @ V",
        "S -> I @ S",
        events={"start": {"at": 0, "move": {"S -> V": 50, "S -> I": 10}}},
    )
    tree = se.simulate(model, times=[99], seed=1, tree=True).tree()
    assert sorted(tree["person"]) == list(range(100))


def test_the_newborn_have_traits_but_no_contacts():
    model = model_of(
        {"S": 0, "I": 10, "X": 0},
        "-> S @ 100",
        "S -> I @ S * contacts(I, all)",
        "S -> X after fixed(x)",
        "X -> @ 100 * X",
        traits={"x": "uniform(0, 2)"},
        networks={"all": {"cliques": 100}},
    )
    runs = se.simulate(model, times=[5], replicates=500, seed=1)
    assert (runs["I"] == 10).all()
    assert count_fit(runs["S"][:, 0], stats.poisson(100)) > LEVEL


def test_listed_people_start_in_their_own_groups():
    people = {"id": list("abcde"), "age": ["young", "old", "old", "young", "old"]}
    model = model_of(
        {"S[age]": [2, 2], "I[age]": [0, 1]},
        'S["young"] -> I["young"] @ S["young"] * contacts(sum(I))',
        groups={"age": ["young", "old"]},
        people=people,
    )
    tree = se.simulate(model, until=50, replicates=300, seed=1, tree=True).tree()
    first = tree[tree["generation"] == 0]["person"].value_counts()
    assert set(first.index) == set("bce") and table_fit(first, [1 / 3] * 3) > LEVEL
    assert set(tree[tree["generation"] > 0]["person"]) == set("ad")
    with pytest.raises(se.StochepiError, match="hold 4 people of age 'old', but its people are 3"):
        se.simulate(model, until=1, initial={"I": [0, 2]})


def test_other_engines_run_the_well_mixed_counterpart_and_refuse_tracing():
    mixed = se.Model(**TOWN | {"tracing": {}})
    rate = f"S -> E @ S * I * ((0.2 * {(0.4 * 2 + 0.3 * 12) / 2.3} + beta * 6) / 300 + 1 / 3000)"
    transitions = TOWN["transitions"] | {"infection": rate, "onset": "E -> I after gamma(mean=3, shape=2.5)"}
    plain = se.Model(
        **TOWN
        | {key: {} for key in ("tracing", "traits", "networks", "definitions")}
        | {"transitions": transitions}
    )
    with pytest.warns(se.StochepiWarning, match="well-mixed counterpart"):
        found = se.simulate(mixed, engine="ode", until=20)
    np.testing.assert_allclose(found["I"], se.simulate(plain, engine="ode", until=20)["I"], rtol=1e-6)
    with pytest.raises(se.StochepiError, match=r"tracing 'ring'.*use engine 'agents'"):
        town(engine="gillespie")


def test_a_well_mixed_contact_is_the_mean_over_compartments_even_if_it_is_not_linear():
    model = model_of({"S": 6, "I": 3, "A": 1, "X": 0}, "-> X @ contacts(if(I or A, 2, 0.5)) * (t < 1)")
    for engine in ("gillespie", "agents"):
        runs = se.simulate(model.replace(), engine=engine, times=[0.01], replicates=40_000, seed=1)
        assert_mean(runs["X"][:, 0], 0.11, resolves=0.08, bias=0.005)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"traits": TOWN["traits"] | {"speed": "log(normal(0, 1))"}},
            "trait 'speed': a person's value is nan",
        ),
        ({"traits": TOWN["traits"] | {"infectiousness": "normal(0, 1)"}}, "'at_work': a person adds -"),
        ({"traits": TOWN["traits"] | {"speed": "normal(0, 1)"}}, "'onset': the wait's arguments are -"),
        (
            {"networks": TOWN["networks"] | {"work": {"degree": "uniform(1, 2)"}}},
            "network 'work': a person's degree is 1.",
        ),
        ({"parameters": TOWN["parameters"] | {"traced": 60}}, "tracing 'ring': its chance or delay is 60"),
        ({"parameters": TOWN["parameters"] | {"beta": -1}}, "'infection': a part of the rate is -"),
        ({"definitions": {"at_work": "contacts(I / (S + I), work)"}}, "divide outside contacts"),
        ({"events": {"later": {"at": 1, "set": {"k": 1}}}}, "drawn at the start, but an event sets 'k'"),
        ({"compartments": TOWN["compartments"] | {"S": 10**10}}, "at most 1,000,000,000 people"),
    ],
)
def test_what_cannot_be_right_is_named(changes, message):
    with pytest.raises(se.StochepiError, match=message):
        se.simulate(se.Model(**TOWN | changes), until=40, replicates=20, seed=1)


def test_a_power_law_of_degrees_is_not_taken_for_a_huge_network():
    networks = {"net": {"degree": "floor(uniform(0, 1)^(-1 / 1.5))"}}
    model = model_of({"S": 10**5, "I": 10}, "S -> I @ S * contacts(I, net)", networks=networks)
    assert se.simulate(model, until=1, seed=1)["I"][0, -1] > 10


def test_a_population_that_cannot_fit_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.setattr("stochepi.memory.available_memory", lambda: 1e9)
    with pytest.raises(se.StochepiError, match=r"following 100,000,005 people would take .* GB"):
        town(initial={"S": 10**8})


def test_an_outbreak_that_dies_out_sees_only_those_near_it(monkeypatch):
    machines, make = [], driver._machine
    monkeypatch.setattr(driver, "_machine", lambda *given: machines.append(make(*given)) or machines[-1])
    rate = "S -> E @ S * (0.2 * contacts(I, home) / contacts(1, home) + beta * at_work + speed * I / 1e8)"
    model = se.Model(
        **TOWN | {"transitions": TOWN["transitions"] | {"infection": rate, "waning": "R -> S @ 0"}}
    )
    runs = se.simulate(model, until=13, seed=1, initial={"S": 10**7}, parameters={"uptake": 0.5})
    assert (
        runs["R"][0, -1] > 10**6 and machines[-1].seen_count < 1000 * (5 + runs["infection"][0, -1]) < 10**5
    )
