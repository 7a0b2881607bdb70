import re

import pytest
from formats.sbml_files import write_sbml
from hypothesis import given
from hypothesis import strategies as st

import stochepi as se

DECAY = {"species": {"X": 100}, "parameters": {"k": 0.1}, "reactions": {"death": "X -> @ k * X"}}
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
CONCENTRATION = {"InitialAmount": 1, "HasOnlySubstanceUnits": False}
HALVING = {"when": "X > 5", "set": {"k": "k / 2"}}


def law(text):
    return {"reactions": {"death": f"X -> @ {text}"}}


def tower(body, height):
    steps = {f"f{k}": f"lambda(x, {body.replace('f', f'f{k - 1}')})" for k in range(1, height)}
    return {"functions": {"f0": "lambda(x, x + x)", **steps}, **law(f"f{height - 1}(X)")}


@pytest.mark.parametrize(
    "parts, words",
    [
        (law("delay(X, 1)"), "reaction 'death': the function 'delay'"),
        (law("factorial(X)"), "'factorial'"),
        (law("arctan(X)"), "'arctan'"),
        (law("kk * X"), "unknown id 'kk'; did you mean 'k'"),
        (law("f(X)"), "'f' is not defined"),
        (law("death"), "depends on itself"),
        ({"functions": {"f": "lambda(a, f(a))"}, **law("f(X)")}, "calls itself"),
        ({"functions": {"f": "lambda(a, a * k)"}, **law("f(X)")}, "none of its arguments"),
        ({"functions": {"f": "lambda(a, a)"}, **law("f(X, k)")}, "takes 1 arguments"),
        ({"reactions": {"r": "0.5 X -> @ 1"}}, r"stoichiometry of 'X' \(0.5\)"),
        ({"reactions": {"r": "Y -> @ 1"}}, "unknown species 'Y'"),
        ({"rate_rules": {"X": "1"}}, "rate rule for a species"),
        ({"rules": {"X": "1"}}, "also has a rule"),
        ({"rules": {"k": "1"}, "assignments": {"k": "2"}}, "a rule and an initial assignment"),
        ({"rules": {"z": "1"}}, "'z' is no species"),
        ({"parameters": {"k": None}}, "'k' has no value"),
        ({"parameters": {"k": 1, "X": 2}}, "two things"),
        ({"species": {"X": {}}}, "no initial amount"),
        ({"species": {"X": CONCENTRATION}, "size": None}, "'cell' has no size"),
        ({"species": {"X": {"InitialAmount": 1, "ConversionFactor": "k"}}}, "conversionFactor"),
        (
            {"species": {"X": 1, "C": CONCENTRATION | {"Constant": True}}, "rules": {"cell": "time"}},
            "size changes",
        ),
        ({"events": {"e": HALVING | {"delay": "1"}}}, "event 'e': useValuesFromTriggerTime"),
        ({"events": {"e": HALVING | {"delay": "1", "persistent": False}}}, "persistent"),
        (
            {"events": {"e": HALVING | {"persistent": False}, "f": HALVING | {"set": {"X": "0"}}}},
            "persistent",
        ),
        ({"events": {"e": HALVING | {"priority": "X"}}}, "priority"),
        ({"events": dict.fromkeys("ef", HALVING | {"priority": "1"})}, "random order"),
        ({"events": {"e": HALVING}, "rules": {"k": "1"}}, "which has a rule"),
        (
            {"species": {"X": CONCENTRATION}, "events": {"e": HALVING | {"set": {"X": "1", "cell": "2"}}}},
            "size",
        ),
        (
            {"species": {"X": {"InitialAmount": 1, "BoundaryCondition": True}}},
            "no species that reactions can",
        ),
        ({"functions": {"f": "lambda(a, rateOf(a))"}, **law("f(X)")}, "rateOf in a function"),
        ({"rules": {"k": "time"}, **law("rateOf(k)")}, r"rateOf\(k\), which has a formula"),
        (
            {"species": {"X": CONCENTRATION}, "rules": {"cell": "1 + time", "k": "rateOf(X)"}},
            "in a compartment with a rule",
        ),
        ({"rules": {"k": None}}, "rule for 'k': there is no math"),
        ({"assignments": {"k": None}}, "assignment for 'k': there is no math"),
        ({"events": {"e": HALVING | {"when": None}}}, "event 'e': trigger: there is no math"),
        ({"events": {"e": HALVING | {"set": {"k": None}}}}, "event 'e': there is no math"),
        ({"rules": {"k": "1"}, "rate_rules": {"k": "1"}}, "more than one rule"),
        ({"reactions": {"r": ("X -> @ c", {"c": None})}}, "local parameter 'c' needs exactly one value"),
        ({"events": {f"e{k}": HALVING for k in range(1001)}}, "over 1,000 events"),
        (tower("f(x) + f(x)", 50), "over 20,000 terms"),
        (tower("f(f(x))", 8), "over 20,000 terms"),
        (tower("f(x * x)", 60), "over 20,000 terms"),
        (tower("f(x)", 2000), "nested more than"),
        (law("tan(" * 50 + "X" + ")" * 50), "over 20,000 terms"),
    ],
)
def test_models_are_refused_by_name(tmp_path, parts, words):
    with pytest.raises(se.StochepiError, match=words):
        se.load(write_sbml(tmp_path / "m.xml", **DECAY | parts))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = write_sbml(tmp_path_factory.mktemp("sbml") / "m.xml", level=(3, 1), **DECAY)
    path.write_text(path.read_text().replace("<model", '<model name="Fälle"'), encoding="utf-8")
    return path


def before_reactions(text):
    return "<listOfReactions>", f"{text}<listOfReactions>"


EDITS = {
    "fast reaction": ('fast="false"', 'fast="true"'),
    "algebraic rule": before_reactions(
        f"<listOfRules><algebraicRule>{MATH.format('<ci>k</ci>')}</algebraicRule></listOfRules>"
    ),
    "constraint": before_reactions(
        f"<listOfConstraints><constraint>{MATH.format('<true/>')}</constraint></listOfConstraints>"
    ),
    "conversionFactor": ("<model", '<model conversionFactor="k"'),
    "package 'comp'": (
        "<sbml",
        '<sbml xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1" c:required="true"',
    ),
    "level 1": ('level="3"', 'level="1"'),
    "not valid SBML.*listOfSurprises": before_reactions("<listOfSurprises/>"),
    "not valid SBML": ('value="0.1"', 'value="0,1"'),
    "not SBML": ("<sbml", "<html"),
    "not valid XML": ("</sbml>", ""),
    "DOCTYPE": ("<sbml", '<!DOCTYPE sbml [<!ENTITY a "x"><!ENTITY b "&a;&a;">]><sbml'),
    "a DOCTYPE": ("<sbml", '<!DOCTYPE sbml [<!ENTITY a SYSTEM "other.txt">]><sbml'),
    "levels of nesting": ("<ci> k </ci>", "<apply><abs/>" * 100_000 + "<ci>k</ci>" + "</apply>" * 100_000),
    "in one formula": ("<ci> k </ci>", f"<apply><plus/>{'<pi/>' * 15_000}</apply>" * 2),
    "attributes in one element": ("<model", "<model " + " ".join(f'xmlns:a{k}="urn:a"' for k in range(200))),
    "characters in an id": ('id="k"', f'id="{"k" * 300}"'),
    "another base": ("<ci> k </ci>", '<cn base="16">10</cn>'),
    "in one list": ("</listOfParameters>", "<parameter/>" * 30_000 + "</listOfParameters>"),
}


@pytest.mark.parametrize("words", EDITS)
def test_files_are_refused_by_name(clean, tmp_path, words):
    (tmp_path / "m.xml").write_text(clean.read_text("utf-8").replace(*EDITS[words]), encoding="utf-8")
    with pytest.raises(se.StochepiError, match=words):
        se.load(tmp_path / "m.xml")


ASSIGNMENT = f'<eventAssignment variable="k">{MATH.format("<cn>1</cn>")}</eventAssignment>'
RANDOM = '<annotation><distribution xmlns="http://sbml.org/annotations/distribution"/></annotation>'
FBC = '<f:listOfObjectives xmlns:f="http://www.sbml.org/sbml/level3/version1/fbc/version2"/>'
VARYING = f"<stoichiometryMath>{MATH.format('<ci>k</ci>')}</stoichiometryMath>"


@pytest.mark.parametrize(
    "parts, pattern, replacement, words",
    [
        ({}, "<kineticLaw>.*</kineticLaw>", "", "has no kinetic law"),
        ({}, "<kineticLaw>.*</kineticLaw>", "<kineticLaw/>", "reaction 'death': there is no math"),
        (law("rateOf(X)"), "<ci> X </ci>", "<apply><abs/><ci>X</ci></apply>", "rateOf .* of a formula"),
        ({}, "<model.*</model>", "", "holds no model"),
        ({}, "</model>", f"{FBC}</model>", "package 'fbc'"),
        ({"events": {"e": HALVING}}, "<trigger.*</trigger>", "", "event 'e' has no trigger"),
        ({"events": {"e": HALVING}}, "(?=</listOfEventAssignments>)", ASSIGNMENT, "one variable twice"),
        ({"rules": {"n": "2"}}, "<speciesReference", '<speciesReference id="n"', "variable stoichiometry"),
        (
            {"level": (2, 4)},
            "(<speciesReference [^>]*)/>",
            rf"\1>{VARYING}</speciesReference>",
            "no plain number",
        ),
        (law("k / X"), "<ci> X </ci>", "<ci>X</ci><ci>X</ci>", "divide has 3 arguments|not valid SBML"),
        (
            {"functions": {"f": "lambda(a, a)"}, **law("f(X)")},
            '(?<=<functionDefinition id="f">)',
            RANDOM,
            "the random function 'f'",
        ),
    ],
)
def test_missing_and_unsupported_elements_are_refused(tmp_path, parts, pattern, replacement, words):
    path = write_sbml(tmp_path / "m.xml", **DECAY | parts)
    path.write_text(re.sub(pattern, replacement, path.read_text(), flags=re.DOTALL))
    with pytest.raises(se.StochepiError, match=words):
        se.load(path)


@pytest.mark.parametrize(
    "declared, actual", [("UTF-8", "utf-8-sig"), ("UTF-8", "utf-16"), ("UTF-16", "utf-8"), ("cp850", "cp850")]
)
def test_any_encoding_and_line_end(clean, tmp_path, declared, actual):
    text = "\n" + clean.read_text("utf-8").replace("UTF-8", declared)
    (tmp_path / "m.sbml").write_text(text, encoding=actual, newline="\r\n")
    assert se.load(tmp_path / "m.sbml") == se.load(clean)


@pytest.mark.parametrize("name", ["m.xml", "m.toml"])
def test_an_unknown_code_page_offers_no_option_that_load_lacks(tmp_path, name):
    (tmp_path / name).write_bytes("Wrocław".encode("cp1250"))
    with pytest.raises(se.StochepiError, match=r"save the file as UTF-8$"):
        se.load(tmp_path / name)


@given(st.data())
def test_a_damaged_file_loads_or_is_refused(clean, data):
    words = clean.read_text("utf-8").replace("\n", " \n ").split(" ")
    spots = [k for k, word in enumerate(words) if "=" in word or word.endswith("/>")]
    words[data.draw(st.sampled_from(spots))] = ""
    path = clean.with_name("damaged.xml")
    path.write_text(" ".join(words), encoding="utf-8")
    try:
        assert list(se.load(path).transitions) == ["death"]
    except se.StochepiError as error:
        assert "damaged.xml" in str(error)
