import re

import libsbml
import numpy as np
import pytest
from formats.sbml_files import error_of_peak, roadrunner_solution
from hypothesis import given
from hypothesis import strategies as st

import stochepi as se
from stochepi.formats.loading import library_names

TIMES = np.r_[0, np.arange(0.3, 30)]  # clear of the events, at which tools differ in what they report
SIR = {
    "infected": ["I"],
    "compartments": {"S": 990, "I": 10, "R": 0},
    "parameters": {"β": 0.0005, "γ": "1 / 7", "days": [2, 5, 9]},
    "transitions": {"infection": "S -> I @ β * S * I", "recovery": "I -> R: 0.3 | S: 0.7 @ γ * I"},
}
FEATURES = {
    "functions": {
        "definitions": {
            "a": "interp(t, days, [1, 4, 2]) + steps(t, [1, 3], [5, 7]) + between(t, 2, 6)",
            "b": "round(floor(t) / 2) + mod(-t, 7) + hazard(0.3) + sqrt(t) + log(1 + t) + ceil(t)",
            "c": "if(I, 1, 2) + (not t > 3 or 5 < t < 9) - min(t, 4, I)^2 + max(sin(pi * t), cos(t)) / 2 * 3",
            "d": "infection + recovery + 2 * recovery.R",
        },
        "totals": {"cost": "600 * I"},
    },
    "events": {
        "events": {
            "weekly": {"every": 7, "delay": 1, "move": {"S -> R": "0.1 * S", "-> I": 5}},
            "listed": {"at": "days", "set": {"β": "0.9 * β"}},
            "first": {"when": "sin(t) > 0.5", "once": True, "delay": 0.5, "set": {"γ": "2 * γ"}},
            "capped": {"at": 20, "move": {"I -> R": 1e6, "I -> S": 5, "R -> I": 30}},
            "in order": {"at": 20, "set": {"I": "2 * I"}},
        }
    },
    "nobody to divide by": {"definitions": {"share": "recovery.R / recovery"}},
    "an empty source": {"transitions": {"doses": "S -> R @ 100"}},
    "sparse groups": {
        "groups": {"town": ["Köln", "St. Ives", "St Ives"]},
        "compartments": {"S[town]": [100, 200, 300], "I[town]": {"Köln": 5}},
        "parameters": {"m[town, town]": {"edges": [["Köln", "St. Ives", 0.1], ["St. Ives", "St Ives", 0.2]]}},
        "definitions": {"ill": "sum(I)", "moved": "sum(travel)", "last": "I['St Ives']"},
        "transitions": {
            "travel": "I[a] -> I[b] @ m[a, b] * I[a]",
            "infection": "S[a] -> I[a] @ S[a] * I[a] / 500",
        },
        "events": {"close": {"when": "I[a] > 50", "set": {"m[a, b]": "m[a, b] / 2"}}},
    },
}
INEXPRESSIBLE = ("capacities", "school-delayed", "school-prevaccinated", "sird-testing")
INEXPRESSIBLE += ("contact-tracing", "households", "measles", "network", "reed-frost", "superspreading")


def assert_valid(text):
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)  # our models have no units
    document.checkConsistency()
    errors = [document.getError(k) for k in range(document.getNumErrors())]
    assert [error.getMessage() for error in errors if not error.isWarning()] == []


def assert_same_solution(model, tmp_path):
    """Sums over groups, in libRoadRunner and after reading the file back."""
    path = tmp_path / "m.xml"
    path.write_text(model.to_sbml())
    assert_valid(path.read_text())
    back = se.load(path)
    names = [*back.compartments, *back.definitions, *back.totals]
    ours, again = (se.simulate(m, times=TIMES, engine="ode") for m in (model, back))
    for solution in (roadrunner_solution(path.read_text(), names, TIMES), {n: again[n][0] for n in names}):
        for name in (*model.compartments, *model.definitions, *model.totals):
            expected = ours[name][0].reshape(len(TIMES), -1)
            cells = [name] if name in names else [n for n in names if n.startswith(f"{name}_")]
            found = np.column_stack([solution[cell] for cell in cells[: expected.shape[1]]])
            assert error_of_peak(found, expected) < 1e-5, name
    assert {re.split(r"[_[]", n)[0] for n in back.infected} == {
        re.split(r"[_[]", n)[0] for n in model.infected
    }


@pytest.mark.parametrize("case", FEATURES)
def test_features_survive_export(tmp_path, case):
    assert_same_solution(se.Model(**SIR | FEATURES[case]), tmp_path)


@pytest.mark.parametrize("name", [name for name in library_names() if name not in INEXPRESSIBLE])
def test_library_models_survive_export(tmp_path, name):
    assert_same_solution(se.load(name), tmp_path)


def test_a_plain_model_comes_back_with_the_same_runs(tmp_path):
    (tmp_path / "m.xml").write_text(se.load("school").to_sbml())
    first, second = (
        se.simulate(m, until=15, engine="gillespie", replicates=20, seed=1)
        for m in ("school", tmp_path / "m.xml")
    )
    assert np.array_equal(first["I"], second["I"])


@given(st.floats(1e-300, 1e300), st.text(st.characters(categories=["L", "P", "S"]), min_size=1))
def test_numbers_and_text_come_back_exactly(tmp_path_factory, value, name):
    model = se.Model(name=name, compartments={"X": 1}, parameters={"k": value}, definitions={"d": value})
    path = tmp_path_factory.getbasetemp() / "exact.xml"
    path.write_text(model.to_sbml())
    back = se.load(path)
    assert (back.name, float(back.parameters["k"]), float(back.definitions["d"])) == (name, value, value)


@pytest.mark.parametrize(
    "change, words",
    [
        ({"transitions": {"onset": "I -> R after fixed(3)"}}, "transition 'onset'.*waiting time"),
        ({"compartments": {"S": "poisson(9)", "I": 1, "R": 0}}, "compartment 'S'.*random value poisson"),
        ({"events": {"e": {"at": 1, "move": {"S -> R": "binomial(S, 0.5)"}}}}, "event 'e'.*binomial"),
        ({"events": {"e": {"every": "γ", "set": {"γ": 2}}}}, "schedule that events change"),
        ({"definitions": {"d": "normcdf(t, 0, 1)"}}, "definition 'd'.*normcdf"),
        ({"groups": {"g": list(range(2000))}, "totals": {"x[g, g]": 1}}, "use a smaller model"),
    ],
)
def test_what_sbml_cannot_say_is_refused_by_name(change, words):
    with pytest.raises(se.StochepiError, match=words):
        se.Model(**SIR | change).to_sbml()


@pytest.mark.parametrize(
    "event",
    [
        {"move": {"A -> B": 100, "B -> C": 50}},
        {"move": {"A -> B": 120, "A -> C": 80}},
        {"set": {"A": 20}, "move": {"A -> B": 50}},
        {"move": {"A -> B": 50}, "set": {"A": 20}},
    ],
)
def test_exported_moves_take_from_those_who_were_there(event, tmp_path):
    model = se.Model(
        compartments={"A": 100, "B": 10, "C": 0},
        transitions={"decay": "C -> @ 0.1 * C"},
        events={"once": {"at": 1, **event}},
    )
    (tmp_path / "moves.xml").write_text(model.to_sbml(), encoding="utf-8")
    ours, exported = (se.simulate(m, engine="ode", times=[2]) for m in (model, tmp_path / "moves.xml"))
    assert [exported[name].item() for name in "ABC"] == pytest.approx([ours[name].item() for name in "ABC"])
