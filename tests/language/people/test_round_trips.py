"""A model with people, written and read again, is the same model."""

import json
import pickle
import tomllib
import warnings
from dataclasses import fields

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import stochepi as se
from stochepi.language.model import declarations_of

IDS = ["17", "017", "17.0", "NA", "a b", 'Zoë "Z"', "e\u0301", "source", "#1", "0"]
WEIGHTS = st.sampled_from([0, 1, 1, 2, 0.1, 1e-300])


@st.composite
def edge_networks(draw):
    ids = st.sampled_from(IDS[: draw(st.integers(2, len(IDS)))])
    rows = draw(st.lists(st.tuples(ids, ids, WEIGHTS, st.sampled_from([0, 0.5, 2])), min_size=1, max_size=12))
    if draw(st.booleans()):
        rows += [(other, one, *rest) for one, other, *rest in rows]
    columns = dict(zip(["i", "j", "weight", "start"], map(list, zip(*rows, strict=True)), strict=True))
    starts, entry = columns.pop("start"), {"directed": draw(st.booleans())}
    if draw(st.booleans()):
        columns |= {"start": starts, "end": [start + 1 for start in starts]}
        entry |= draw(st.sampled_from([{}, {"period": 3}]))
    return entry | {"edges": columns, "about": "as counted"}


@st.composite
def tables(draw):
    networks = {
        f"n{k}": entry for k, entry in enumerate(draw(st.lists(edge_networks(), min_size=1, max_size=3)))
    }
    first = networks["n0"]["edges"]["j"][-1]
    shares = draw(st.sampled_from([4, {1: 0.333, 2: 0.333, 7: 0.333}]))
    table = {
        "infected": ["I"],
        "groups": {"age": ["young", "old"]},
        "compartments": {"S": 5, "I": {"people": [first], "about": "the first case"}},
        "traits": {"x": {"value": "uniform(0, 1)", "about": "drawn"}},
        "networks": networks | {"home": {"cliques": shares}, "work": {"degree": "poisson(3 * x)"}},
        "transitions": {"infection": "S -> I @ S * contacts(x * I, n0)"},
        "tracing": {"ring": {"on": "infection", "reach": ["n0", "infector"], "delay": 2, "move": "I ->"}},
        "scenarios": {"swap": {"initial": {"I": 1, "S": {"people": [first]}}}},
    }
    if draw(st.booleans()):
        cells = st.lists(st.sampled_from([0.1, 2, True]), min_size=len(IDS), max_size=len(IDS))
        houses = draw(st.permutations([None, "", 1, 1.0, "a", "a", "NA", 2.5, "01", 3]))
        table["people"] = {"who": draw(st.permutations(IDS)), "f": draw(cells), "house": houses}
        table["traits"]["y"] = {"column": "F", "about": "measured"}
        table["networks"]["house"] = {"column": "house"}
    return table


def assert_same(one, other):
    if isinstance(one, np.ndarray):
        assert one.dtype == other.dtype
        np.testing.assert_array_equal(one, other)
    elif isinstance(one, dict):
        assert one.keys() == other.keys()
        for key in one:
            assert_same(one[key], other[key])
    elif hasattr(one, "__dataclass_fields__"):
        for field in fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    else:
        assert one == other


@settings(max_examples=100, derandomize=True, deadline=None)
@given(tables())
def test_a_round_trip_changes_nothing_and_does_not_warn(table):
    with warnings.catch_warnings(action="ignore", category=se.StochepiWarning):  # of self-loops
        model = se.Model(**table)
    with warnings.catch_warnings(action="error"):
        copies = [
            se.Model(**json.loads(json.dumps(model.to_dict(), allow_nan=False))),
            se.Model(**tomllib.loads(model.to_toml())),
            pickle.loads(pickle.dumps(model)),
        ]
    for copy in copies:
        assert copy == model
        assert_same(declarations_of(copy).population, declarations_of(model).population)


def test_a_saved_model_needs_no_other_file(tmp_path):
    (tmp_path / "people.csv").write_text("id,age\n1,old\n2,young\n3,old\n")
    (tmp_path / "edges.csv").write_text("3 1\n")
    (tmp_path / "ward.toml").write_text(
        'people = { file = "people.csv" }\ngroups.age = ["young", "old"]\nnetworks.ward.edges = "edges.csv"\n'
        '[compartments]\n"S[age]" = 1\n"I[age]" = { people = ["3"] }\n'
    )
    model = se.load(tmp_path / "ward.toml")
    for path in tmp_path.iterdir():
        path.unlink()
    (tmp_path / "saved.toml").write_text(model.to_toml())
    assert_same(
        declarations_of(se.load(tmp_path / "saved.toml")).population, declarations_of(model).population
    )
