import copy
import datetime
import pickle

import numpy as np
import pytest

from stochepi import Model, StochepiError, load
from stochepi.language.advice import notes
from stochepi.language.model import declarations_of

BASE = {
    "infected": ["I"],
    "groups": {"age": ["child", "elder"], "town": ["NY", "LA", "SF"]},
    "compartments": {"S": 9, "I": 1, "X[age]": [1, 2]},
    "parameters": {"gamma": 0.1, "size[town]": 1},
    "transitions": {"recovery": "I -> S @ gamma * I", "loss": "X[a] -> @ size['NY'] * X[a]"},
}
MANY = {name: range(1000) for name in "uvwxyzp"}


def build(**changes):
    merged = {key: BASE.get(key, {}) | v if isinstance(v, dict) else v for key, v in changes.items()}
    return Model(**(BASE | merged))


def event(**fields):
    return {"events": {"e": {"set": {"gamma": 1}} | fields}}


def test_an_error_shows_its_place_and_the_nearest_name():
    with pytest.raises(StochepiError) as error:
        build(transitions={"recovery": "I -> S @ gama * I"})
    assert str(error.value).split("\n") == [
        "transition 'recovery': unknown name 'gama'",
        "    I -> S @ gama * I",
        "             ^^^^ did you mean 'gamma'?",
    ]


@pytest.mark.parametrize(
    ("changes", "place", "remedy"),
    [
        ({"format": 2}, "format", "upgrade stochepi"),
        ({"paramters": {}}, "model", "did you mean 'parameters'?"),
        ({"name": 3}, "name", "text in quotes"),
        ({"infected": ["i"]}, "infected", "did you mean 'I'?"),
        ({"totals": []}, "[totals]", "expected a table"),
        ({"run": {"untill": 1}}, "[run]", "did you mean 'until'?"),
        ({"run": {"until": -1}}, "[run] until", "0 or more"),
        ({"run": {"replicates": 1.5}}, "[run] replicates", "whole number"),
        ({"run": {"start": "March"}}, "[run] start", "2020-03-01"),
        ({"run": {"start": datetime.datetime(2020, 3, 1, 12)}}, "[run] start", "the date alone"),
        ({"run": {"times": range(10**20)}}, "[run] times", "100,000 times"),
        ({"groups": {"g": ["a", "a"]}}, "group 'g'", "more than once"),
        ({"groups": {"g": ["a", float("nan")]}}, "group 'g'", "none may be empty"),
        ({"groups": {"g": range(10**20)}}, "group 'g'", "10,000,000 labels"),
        ({"groups": MANY, "compartments": {"Y[u, v, w]": 0}}, "compartment 'Y'", "past the limit"),
        ({"groups": MANY, "compartments": {"Y[u, v, w]": {}}}, "compartment 'Y'", "past the limit"),
        ({"groups": MANY, "parameters": {"Y[u, v, w, x, y, z, p]": 0}}, "parameter 'Y'", "too many"),
        ({"parameters": {f"p{k}": 0 for k in range(20_001)}}, "the model", "use [groups]"),
        ({"parameters": {"p": range(10**20)}}, "parameter 'p'", "10,000,000 values"),
        ({"parameters": {"S": 1}}, "parameter 'S'", "already a compartment"),
        ({"parameters": {"p": True}}, "parameter 'p'", "found True"),
        ({"parameters": {"p": 10**400}}, "parameter 'p'", "not finite"),
        ({"parameters": {"p": "q", "q": "p"}}, "parameter", "depends on itself"),
        ({"parameters": {"p": "I"}}, "parameter 'p'", "belongs in [definitions]"),
        ({"parameters": {"p": "d"}, "definitions": {"d": "t"}}, "parameter 'p'", "changes during a run"),
        ({"parameters": {"p": {"valeu": 1}}}, "parameter 'p'", "did you mean 'value'?"),
        ({"parameters": {"p": {"value": 1, "range": [2, 1]}}}, "parameter 'p'", "low below high"),
        ({"parameters": {"p[aeg]": 1}}, "parameter 'p'", "did you mean 'age'?"),
        ({"parameters": {"p[age]": "size[k]"}}, "parameter 'p'", "no particular group"),
        ({"compartments": {"Y": [1, 2]}}, "compartment 'Y'", "a list needs groups"),
        ({"definitions": {"d": "uniform(0, 1)"}}, "definition 'd'", "draw it in a parameter"),
        ({"definitions": {"d": "fixed(1)"}}, "definition 'd'", "follows 'after'"),
        ({"definitions": {"d": "X"}}, "definition 'd'", "or sum(X)"),
        ({"definitions": {"d": "I[a]"}}, "definition 'd'", "leave out the brackets"),
        ({"definitions": {"d": "X['eldr']"}}, "definition 'd'", "did you mean 'elder'?"),
        ({"definitions": {"d": "size[NY]"}}, "definition 'd'", "put it in quotes"),
        ({"definitions": {"d[a]": "X[a] * size[a]"}}, "definition 'd'", "both 'age' and 'town'"),
        ({"definitions": {"d": "sum(X[I] for I in age)"}}, "definition 'd'", "another name"),
        ({"definitions": {"d": "interp(t, 1, [2])"}}, "definition 'd'", "expected a list"),
        ({"transitions": {"x": "s -> I @ 1"}}, "transition 'x'", "did you mean 'S'?"),
        ({"transitions": {"x": "S -> I @ X[a]"}}, "transition 'x'", "sum over it"),
        ({"transitions": {"x": "S -> X[a] after fixed(1)"}}, "transition 'x'", "must be definite"),
        (event(), "event 'e'", "exactly one of"),
        (event(at=1, set={}), "event 'e'", "does nothing"),
        (event(at=1, once="yes"), "event 'e'", "true or false"),
        (event(at="I"), "event 'e': at", "changes during a run"),
        (event(at="2020-03-01"), "event 'e': at", "start under [run]"),
        (event(at=1, set={"gama": 1}), "event 'e': set", "did you mean 'gamma'?"),
        (event(at=1, set={"recovery": 1}), "event 'e': set", "cannot be set"),
        (event(at=1, move={"2 S -> I": 1}), "event 'e': move", "write 'S -> R'"),
        ({"scenarios": {"s": {"parameters": {"gama": 1}}}}, "scenario 's'", "did you mean 'gamma'?"),
    ],
)
def test_mistakes(changes, place, remedy):
    with pytest.raises(StochepiError) as error:
        build(**changes)
    assert str(error.value).startswith(place) and remedy in str(error.value)


def test_dates_of_events_count_from_the_start():
    model = build(run={"start": "2020-02-28"}, **event(at=["2020-03-01", datetime.date(2020, 3, 2), 7]))
    assert model.to_dict()["events"]["e"]["at"] == [2, 3, 7]


def test_overrides_make_a_changed_copy():
    model = build()
    changed = model.replace(parameters={"gamma": "2 * size['LA']"}, initial={"X[elder]": 5, "I": np.int8(3)})
    assert changed.compartments == {"S": 9, "I": 3, "X": [1, 5]}
    assert changed.parameters["gamma"] == "2 * size['LA']"
    assert model == build() != changed
    assert model.replace(parameters={'size["LA"]': 4}).parameters["size"] == [1, 4, 1]


def test_an_override_may_name_a_label_with_a_comma():
    model = Model(groups={"town": ["Paris, Texas", "Rome"]}, compartments={"I[town]": 0})
    assert model.replace(initial={"I[Paris, Texas]": 2}).compartments["I"] == [2, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial": {"Ii": 1}}, "did you mean 'I'?"),
        ({"initial": {"gamma": 1}}, "give it under parameters"),
        ({"parameters": {"d": 1}}, "is a definition"),
        ({"parameters": [1]}, "must map names to values"),
        ({"parameters": {"gamma": "I"}}, "changes during a run"),
        ({"initial": {"X[eldr]": 1}}, "did you mean 'elder'?"),
        ({"initial": {"X[": 1}}, "']' is missing"),
        ({"initial": {"I[elder]": 1}}, "has no groups"),
        ({"parameters": {"twice": "old[k]"}}, "no particular group"),
    ],
)
def test_faulty_overrides(arguments, message):
    model = build(definitions={"d": 1}, parameters={"twice[k]": "2 * size[k]", "old[age]": 1})
    with pytest.raises(StochepiError) as error:
        model.replace(**arguments)
    assert message in str(error.value)


def test_a_grouped_total_that_feeds_itself_survives_overrides_and_round_trips():
    model = build(totals={"dose[age]": "decay[a]"}, definitions={"decay[age]": "X[a] - dose[a]"})
    assert Model(**model.replace(parameters={"gamma": 0.1}).to_dict()) == model


def test_a_model_is_immutable():
    sizes = np.array([1.0, 2, 3])
    model = build(parameters={"size[town]": sizes}, scenarios={"s": {"parameters": {"size": [4, 5, 6]}}})
    before = model.to_toml()
    sizes[0] = 9
    model.parameters["size"][0] = 9
    model.to_dict()["scenarios"]["s"]["parameters"]["size"][0] = 9
    with pytest.raises(AttributeError, match="immutable"):
        model.name = "other"
    with pytest.raises(TypeError):
        model.parameters["gamma"] = 1
    assert model.to_toml() == before


@pytest.mark.parametrize("name", ["covid", "capacities"])
def test_copies_are_equal(name):
    model = load(name)
    copies = {pickle.loads(pickle.dumps(model)), copy.deepcopy(model), Model(**model.to_dict()), model}
    assert len(copies) == 1


def test_toml_keeps_everything_in_order(tmp_path):
    model = build(
        about='two\r\nlines, "quotes", \\ and e\u0301',
        parameters={"β": {"value": 0.1 + 0.2, "range": [0, 1]}, "plain": 1e-300, "days": range(200)},
        definitions={"m[town, town]": np.eye(3).tolist(), "outer[a, b]": "X[a] * X[b]"},
        transitions={"ageing[b, a]": {"value": "X[a] -> X[b] @ X[a]", "about": "x"}, "last": "S -> @ S"},
        events={
            "z z": {"at": "days", "move": {"S -> I": 1}, "set": {"I": 0}},
            "a": event(every=2)["events"]["e"],
        },
        scenarios={"as is": {}, "b": {"initial": {"X[elder]": 7}}},
        run={"start": datetime.date(2020, 3, 1), "times": [0, 0.5], "seed": 2**100},
    )
    (tmp_path / "m.toml").write_text(model.to_toml(), encoding="utf-8")
    loaded = load(tmp_path / "m.toml")
    parts = declarations_of(loaded)
    assert loaded == model and loaded.about == model.about and parts.run["seed"] == 2**100
    assert list(loaded.parameters) == ["gamma", "size", "β", "plain", "days"]
    assert list(parts.events) == ["z z", "a"]
    assert [action.kind for action in parts.events["z z"].actions] == ["move", "set"]
    assert parts.transitions["ageing"].ranges == (("b", "age"), ("a", "age"))


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"transitions": {"x": "I -> S @ gamma"}}, "add '* I'"),
        ({"transitions": {"x": "S -> I @ d"}, "definitions": {"d": "gamma * I"}}, "add '* S'"),
        ({"transitions": {"x": "S -> S @ S"}}, "changes no compartment"),
        ({"transitions": {"x": "X[eldr] -> @ X[eldr]"}}, 'write "elder" in quotes'),
        ({"parameters": {"spare": 1}}, "'spare' has no effect"),
        ({"parameters": {"gamma": {"value": 3, "range": [0, 1]}}}, "outside its range"),
        ({"compartments": {"R": 0}}, "'R' never changes"),
        ({"compartments": {"I": 0}}, "nobody is infected"),
        ({"infected": []}, "add infected ="),
        ({"parameters": {"size[town]": "2 * gamma"}, **event(at=1)}, "will not follow"),
    ],
)
def test_advice(changes, note):
    (only,) = notes(build(**changes))
    assert note in only


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"transitions": {"x": "S -> I @ d"}, "definitions": {"d": "e", "e": "S * I"}},
        {"transitions": {"x": "S + I -> 2 I @ S", "y": "I -> S after fixed(1)"}},
        {"transitions": {"x": "-> I @ 1"}, "compartments": {"I": 0}},
        {"parameters": {"gamma": "1 / days", "days": 10}},
    ],
)
def test_no_advice_for_sound_models(changes):
    assert notes(build(**changes)) == []
