"""People, traits, drawn networks, contacts and tracing: what they mean, and where they may stand."""

import numpy as np
import pandas as pd
import pytest

import stochepi as se
from stochepi.language.advice import notes
from stochepi.language.model import declarations_of
from stochepi.views.report import description

PEOPLE = {
    "id": ["017", 17, 18.0],
    "Age": ["adult", "Child", "adult"],
    "house": ["a", None, "a"],
    "frailty": [1, 2, 6],
    "address": ["x", "y", "z"],
}
RING = {"on": "recovery", "reach": "home", "move": "I -> R"}
BASE = {
    "infected": ["I"],
    "compartments": {"S": 2, "I": 1, "R": 0},
    "parameters": {"b": 0.5},
    "traits": {"x": "gamma(mean=b, shape=2)"},
    "networks": {"home": {"cliques": 3}},
    "transitions": {"infection": "S -> I @ S * contacts(x * I, home)", "recovery": "I -> R @ I"},
}
BY_AGE = {
    "people": PEOPLE,
    "groups": {"age": ["child", "adult"]},
    "compartments": {"S[age]": [0, 2], "I[age]": {"people": [17]}, "R": 0},
}


def model(**changes):
    return se.Model(**BASE | {k: BASE[k] | v if k in BASE and v else v for k, v in changes.items()})


def parts(**changes):
    return declarations_of(model(**changes))


def test_a_table_gives_ids_groups_traits_and_cliques(tmp_path):
    path = tmp_path / "people.csv"
    path.write_text(
        "Ward 3\n\nid;Age;house;frailty;address\n017;adult;a;1;x\n17;Child;NA;2,0;5\n18;adult;a;6;7\n"
    )
    uses = {"traits": {"x": {"column": "frailty"}}, "networks": {"home": {"column": "house"}}}
    for people in (PEOPLE, pd.DataFrame(PEOPLE).set_index("id"), {"file": path}):
        found = declarations_of(se.Model(**BY_AGE | uses | {"people": people}))
        population = found.population
        assert population.ids.tolist() == ["017", "17", "18"]
        assert population.groups["age"].tolist() == [1, 0, 1]
        assert population.networks["home"].structure.members.tolist() == [0, -1, 0]
        assert population.columns[population.trait_columns["x"]].tolist() == [1, 2, 6]
        assert found.quantities["x"].value.root.value == 3
        assert found.quantities["I"].value.numbers.tolist() == [1, 0]
        assert "address" not in population.columns


@pytest.mark.parametrize(
    "text", ["1\n2\n3\nnurse\n", "id\n1\n2\n3\nnurse\n", ",id\n0,1\n1,2\n2,3\n3,nurse\n"]
)
def test_a_file_loses_nobody(text, tmp_path):
    (tmp_path / "people.csv").write_text(text)
    assert parts(people={"file": tmp_path / "people.csv"}).population.ids.tolist() == ["1", "2", "3", "nurse"]


def test_a_trait_may_be_true_or_false(tmp_path):
    (tmp_path / "people.csv").write_text("id,sick\na,TRUE\nb,false\n")
    for people in ({"file": tmp_path / "people.csv"}, {"id": ["a", "b"], "sick": [True, False]}):
        assert parts(people=people, traits={"x": {"column": "sick"}}).population.columns["sick"].tolist() == [
            1,
            0,
        ]


def test_overrides_place_and_unplace():
    def placed(model):
        return {name: persons.tolist() for name, persons in declarations_of(model).population.placed.items()}

    first = se.Model(**BY_AGE)
    moved = first.replace(initial={"S": {"people": [17, 18]}, "I": {"people": ["017"]}})
    assert (placed(moved), moved.compartments["S"]) == ({"S": [1, 2], "I": [0]}, [1, 1])
    assert placed(first.replace(initial={"I[child]": 1})) == placed(first.replace(initial={"I": 0})) == {}
    assert placed(first) == {"I": [1]}
    with pytest.raises(se.StochepiError, match="initial: person '17' is placed twice, in 'I', 'S'"):
        first.replace(initial={"S": {"people": [17]}})


def test_a_copy_shares_its_arrays():
    first = model(networks={"home": {"edges": [[1, 2]]}})
    assert declarations_of(first.replace(parameters={"b": 1})).population is declarations_of(first).population


def test_no_word_is_reserved():
    words = ["contacts", "people", "infector", "infectees", "traits", "networks", "tracing", "column"]
    ordinary = se.Model(
        groups={"kind": ["people", "dogs"]},
        compartments={"S[kind]": {"people": 5}},
        parameters=dict.fromkeys(words, 1),
        transitions={"loss": f"S[k] -> @ S[k] * {' * '.join(words)}"},
    )
    assert ordinary.compartments["S"] == [5, 0]
    assert not declarations_of(ordinary).is_individual


def test_what_is_personal():
    found = parts(
        definitions={"N": "S + I", "own": "2 * x", "force": "contacts(own * I) / N", "twice": "2 * force"}
    )
    assert found.personal == {"x", "own", "force", "twice"}
    bare = se.Model(compartments={"S": 2}, transitions={"birth": "-> S @ contacts(S)"})
    assert declarations_of(bare).is_individual


def test_shares_are_scaled_within_rounding():
    cliques = parts(networks={"home": {"cliques": {4: 0.33, "1": 0.33, 2: 0.33, 3: 0}}}).population.networks[
        "home"
    ]
    assert cliques.structure.sizes == (1, 2, 4)
    np.testing.assert_allclose(cliques.structure.shares, 1 / 3)


def test_moves_are_transitions_with_counts():
    rule = {"on": ["recovery", "ring"], "reach": "infector", "delay": "weibull(mean=x, shape=2)"}
    table = BY_AGE | {
        "infected": ["I"],
        "traits": {"x": 1},
        "transitions": {"recovery": "I[a] -> R @ I[a]"},
        "tracing": {
            "ring": rule | {"move": ["S[a] -> I[a]", "I[a] ->"]},
            "young": rule | {"move": ['S["child"] -> R', 'S["adult"] -> R']},
        },
        "definitions": {"traced[age]": "ring[a] + ring.S_I[a] + young.S_child_R"},
    }
    moves = declarations_of(se.Model(**table)).tracing["ring"].moves
    assert [(move.branches[0].name, move.ranges) for move in moves] == [
        ("ring.S_I", (("a", "age"),)),
        ("ring.I_out", (("a", "age"),)),
    ]
    assert parts(tracing={"ring": RING}).tracing["ring"].moves[0].branches[0].name == "ring"


def rate(text):
    return {"transitions": {"other": text}}


def ring(**changes):
    return {"tracing": {"ring": RING | changes}}


FORCE = {"definitions": {"force": "contacts(I, home)", "own": "2 * x"}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"people": {"id": [1, 2, 1.0]}}, "row 3: the id '1' is also that of row 1"),
        ({"people": {"id": [1, " "]}}, "row 2: the id is empty"),
        ({"people": {"age": [30, 40], "id": [1, 2]}}, "move the column 'id'"),
        ({"people": {"id": [1, 2], "age": [1]}}, "'age' has 1 values"),
        ({"people": {"id": []}}, "lists nobody"),
        ({"people": 1000}, "expected { file"),
        ({"people": {"fiel": "people.csv"}}, "did you mean 'file'"),
        ({"people": PEOPLE, "traits": {"x": {"column": "house"}}}, "row 1: column 'house' has 'a'"),
        ({"people": PEOPLE, "traits": {"x": {"column": "frail"}}}, "did you mean 'frailty'"),
        ({"traits": {"x": {"column": "frailty"}}}, "needs a table of people"),
        ({"traits": {"y[age]": 1}}, "multiply the trait by a parameter by group"),
        ({"traits": {"x": "I"}}, "'I' changes during a run"),
        ({"traits": {"x": [1, 2]}}, "put each person's value in people"),
        ({"traits": {"y": "own"}} | FORCE, "name the traits themselves"),
        ({"traits": {f"x{k}": 1 for k in range(64)}}, "over 64 traits"),
        ({"compartments": {"I": {"people": [1]}}}, "give a number"),
        ({"people": PEOPLE, "compartments": {"I": {"people": ["0018"]}}}, "nearest id is '18'"),
        ({"people": PEOPLE, "compartments": {"I": {"people": [17, "17"]}}}, "placed twice"),
        ({"networks": {"b": {"cliques": 2}}}, "'b' is already a network"),
        ({"networks": {"infector": {"cliques": 2}}}, "choose another name"),
        ({"networks": {"home": {"cliques": 2.5}}}, "no size of a clique"),
        ({"networks": {"home": {"cliques": 10**6 + 1}}}, "from 1 to 1,000,000"),
        ({"networks": {"home": {"cliques": {1: 0.3, 2: 0.6}}}}, "add up to 0.9"),
        ({"networks": {"home": {"cliques": 2, "degree": 2}}}, "exactly one of"),
        ({"networks": {"home": {"cliques": 2, "directed": True}}}, "unknown key 'directed'"),
        ({"networks": {"home": {"degree": 2.5}}}, r"poisson\(2.5\)"),
        ({"networks": {"home": {"degree": "poisson(t)"}}}, "'t' changes during a run"),
        (rate("S -> I @ contacts(I, hom)"), "did you mean 'home'"),
        (rate("S -> I @ contacts(I, 'home')"), "without quotes"),
        (rate("S -> I @ home"), "'home' is a network"),
        (rate("S -> I @ contacts(t * I)"), "move this outside"),
        (rate("S -> I @ contacts(recovery)"), "move this outside"),
        (rate("S -> I @ contacts(uniform(0, 1))"), "move it outside"),
        (rate("S -> I @ contacts(contacts(I))"), "cannot hold another"),
        (rate("S -> I @ contacts(force)") | FORCE, "cannot hold another"),
        (rate("S -> I after fixed(force)") | FORCE, "for contacts, use a rate"),
        (rate("S -> I: contacts(I) | R: 0.5 after fixed(x)"), "for contacts, use a rate"),
        (rate("-> S @ own") | FORCE, "no own trait or network"),
        (rate("-> S @ contacts(I, home)"), "no own trait or network"),
        ({"totals": {"cost": "force"}} | FORCE, "'force' reads contacts"),
        ({"parameters": {"p": "own"}} | FORCE, "'own' differs from person to person"),
        ({"compartments": {"R": "x"}}, "'x' differs from person to person"),
        ({"events": {"e": {"when": "contacts(I) > 1", "set": {"b": 0}}}}, "contacts cannot stand here"),
        ({"events": {"e": {"at": 1, "set": {"x": 0}}}}, "'x' cannot be set"),
        ({"tracing": RING}, r"as in \[tracing.ring\]"),
        ({"tracing": {"recovery": RING}}, "already a transition"),
        (ring(on="recover"), "did you mean 'recovery'"),
        (ring(reach=[]), "give reach as a text or a list"),
        (ring(reach="infected"), "did you mean 'infecte"),
        (ring(reach="infector") | {"infected": []}, "add infected"),
        (ring(chance=80), "no probability"),
        (ring(chance="-0.1"), "no probability"),
        (ring(chance="uniform(0, 1)"), "a random value cannot stand here"),
        (ring(delay="contacts(I)"), "but not contacts"),
        (ring(delay="1 + exact(2)"), "exact cannot stand here"),
        (ring(delay=-1), "cannot be negative"),
        (ring(move="-> R"), "there already"),
        (ring(move=["I -> R", "I -> S"]), "moves these people already"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(se.StochepiError, match=message):
        model(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"people": PEOPLE | {"Age": ["adult", "kid", "adult"]}}, r"row 2 \(id '17'\): .* no label 'kid'"),
        ({"people": {"id": [17]}}, "nothing tells these people's 'age'"),
        ({"compartments": {"I[age]": 1, "R": 1}}, r'write "R\[age\]", or start it at 0'),
        (ring(move="R -> S[a]"), "the destination must be definite"),
        (ring(move=["S[a] -> I[a]", "R ->"]), "the same indices"),
        (
            ring(reach="infector", move="S[a] -> I[a]", chance="I[a]")
            | {"transitions": {"recovery": "I[a] -> R @ I[a]"}},
            "index 'a' stands for no particular group",
        ),
    ],
)
def test_mistakes_with_groups_are_named(changes, message):
    with pytest.raises(se.StochepiError, match=message):
        se.Model(**BY_AGE | changes, infected=["I"])


def test_advice_knows_what_is_used():
    used = model(
        compartments={"Q": 0},
        parameters={"k": 3, "p": 0.5},
        networks={"work": {"degree": "poisson(k)"}},
        transitions={"test": "I -> I @ I"},
        **ring(on="test", reach="work", chance="p", move="I -> Q"),
    )
    assert notes(used) == []
    unused = notes(model(traits={"y": 1}, networks={"work": {"degree": 2}}))
    assert [note.split(" has no effect")[0] for note in unused] == ["trait 'y'", "network 'work'"]


def test_a_model_shows_its_people():
    shown = model(people=PEOPLE, compartments={"I": {"people": [17]}}, **ring(chance=0.8))
    page = "".join(map(str, [*description.flows(shown), *description.tables(shown)]))
    for text in ("cliques of 3", "on recovery, reach home, with chance 0.8", "gamma(mean=b, shape=2)"):
        assert text in str(shown)
        assert text in page
    assert "1 (people '17')" in str(shown)
    assert "dS/dt = -S * contacts(x * I, home)" in str(shown)
    assert "well mixed" in shown._repr_latex_()
    assert "ring (tracing)" in page


def test_sbml_is_refused_by_name():
    with pytest.raises(se.StochepiError, match=r"traits \('x'\) and networks \('home'\), which SBML cannot"):
        model().to_sbml()
