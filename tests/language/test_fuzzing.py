"""Whatever is given, the outcome is a model that works or a StochepiError."""

import copy
import tomllib
from contextlib import suppress

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stochepi import Model, StochepiError, load
from stochepi.formats.loading import LIBRARY
from stochepi.language.advice import notes
from stochepi.language.grammar.notation import as_text
from stochepi.language.grammar.parser import parse_expression

TABLE = {
    "infected": ["I"],
    "groups": {"age": ["young", "old"]},
    "compartments": {"I": 1, "X[age]": [1, 2]},
    "parameters": {
        "p": {"value": 1, "range": [0, 2]},
        "days": [1, 2],
        "C[age, age]": {"edges": [["old", "old", 1]]},
    },
    "definitions": {"d[a]": "X[a] * p"},
    "totals": {"cost": "I"},
    "transitions": {"x": "I -> X['old']: p | : 1 - p after fixed(1)"},
    "events": {"e": {"at": "days", "set": {"p": 2}}, "f": {"when": "X[a] > 1", "move": {"X[a] -> I": 1}}},
    "scenarios": {"s": {"parameters": {"p": 0}, "initial": {"X[old]": 1}}},
    "run": {"until": 1, "start": "2020-01-01", "times": [1]},
}
ATOMS = ["I", "p", "t", "2", "0.5", "X[a]", "X[b]", "X['old']", "C[a, b]", "d[a]", "sum(X)", "x.out", "cost"]
FORMS = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "({})^({})", "(-{}) * ({})", "({} < {})", "min({}, {})"]
FORMS += ["({} and not {})", "({} or {})", "sum({} * {} for b in age)", "steps({}, days, [1, {}])"]
TOKENS = [
    *ATOMS,
    *"+-*/^<=()[],@|:'\" ",
    "->",
    "after",
    "for a in age",
    "fixed(",
    "gamma(mean=",
    "sum(",
    "not",
]
KEYS = [*TABLE, "value", "about", "range", "file", "edges", "column", "old", "young", "Y[age]", "Z[a, b]"]
KEYS += ["at", "every", "when", "delay", "set", "move", "once", "initial", "seed", "format", "name", "X[old]"]

expressions = st.recursive(
    st.sampled_from(ATOMS), lambda x: st.builds(str.format, st.sampled_from(FORMS), x, x), max_leaves=8
)
sides = st.sampled_from(["", "I", "2 I", "X[a]", "X[b]", "X['old']", "I + X[a]", "I: p | X[a]: 1 - p"])
timings = expressions.map("@ {}".format) | expressions.map("after fixed({})".format)
noise = st.lists(st.sampled_from(TOKENS), max_size=10).map(" ".join) | st.text(max_size=10)
arrays = st.sampled_from([np.array(1), np.eye(2), np.array(["a", "p"]), np.array([1j, 2]), np.zeros((0, 2))])
values = st.recursive(
    st.one_of(
        *(st.none(), st.booleans(), st.integers(), st.floats(), st.datetimes(), st.dates(), st.binary()),
        *(st.just(10**400), st.fractions(), arrays, noise, expressions),
    ),
    lambda x: st.lists(x, max_size=3) | st.dictionaries(st.sampled_from(KEYS), x, max_size=2),
    max_leaves=4,
)


def works_or_is_refused(table):
    try:
        model = Model(**table)
    except StochepiError as error:
        assert str(error)
        return
    assert Model(**tomllib.loads(model.to_toml())) == model == model.replace(parameters={})
    assert "Equations" in str(model) and "Equations" in model._repr_latex_()
    assert all(notes(model))


def tables_in(table):
    yield table
    for inner in table.values():
        if isinstance(inner, dict):
            yield from tables_in(inner)


@settings(max_examples=200)
@given(expressions)
def test_printing_an_expression_keeps_its_tree(text):
    tree = parse_expression(text, "").root
    assert parse_expression(as_text(tree), "").root == tree


@settings(max_examples=300)
@given(
    st.sampled_from(["compartments", "parameters", "definitions", "totals"]),
    st.sampled_from(["y", "y[a]", "y[age]", "y[a, b]", "y[age, b]", "y[age, age]"]),
    expressions | noise,
)
def test_expressions(section, key, text):
    works_or_is_refused(TABLE | {section: TABLE[section] | {key: text}})


@settings(max_examples=300)
@given(st.builds("{} -> {} {}".format, sides, sides, timings) | noise)
def test_transitions(text):
    works_or_is_refused(TABLE | {"transitions": TABLE["transitions"] | {"y": text}})


@settings(max_examples=600)
@given(st.data(), values)
def test_tables(data, value):
    table = copy.deepcopy(TABLE)
    inner = data.draw(st.sampled_from(list(tables_in(table))))
    inner[data.draw(st.sampled_from(list(inner)) | st.sampled_from(KEYS))] = value
    works_or_is_refused(table)


@settings(max_examples=200)
@given(st.sampled_from(["p", "days", "C", "C[old, old]", "X", "X[old]", "I"]), values)
def test_overrides(key, value):
    try:
        model = Model(**TABLE).replace(**{"initial" if key[0] in "XI" else "parameters": {key: value}})
    except StochepiError as error:
        assert str(error)
        return
    assert Model(**model.to_dict() | {"scenarios": {}}).parameters == model.parameters


@settings(max_examples=100)
@given(st.integers(0, 2000), st.integers(0, 20), st.binary(max_size=3) | noise.map(str.encode))
def test_damaged_files(tmp_path_factory, position, removed, inserted):
    content, path = (LIBRARY / "groups.toml").read_bytes(), tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(content[:position] + inserted + content[position + removed :])
    with suppress(StochepiError):
        assert load(path).compartments
