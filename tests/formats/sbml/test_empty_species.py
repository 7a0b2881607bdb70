import pytest
from formats.sbml_files import roadrunner_solution, write_sbml

import stochepi as se

QUICK = {"seed": 1, "workers": 1}
DRAIN = {"species": {"A": 10, "B": 0}, "parameters": {"k": 2}, "reactions": {"r": "A -> B @ k"}}


def load(tmp_path, **parts):
    return se.load(write_sbml(tmp_path / "m.xml", **DRAIN | parts))


@pytest.mark.parametrize(
    "options", [{"engine": "ode"}, {"engine": "ode", "method": "rk4", "dt": 0.1}, {"engine": "gillespie"}]
)
def test_drawing_on_an_empty_species_is_mentioned(tmp_path, options):
    with pytest.warns(se.StochepiWarning, match="m.xml: species 'A' ran out"):
        runs = se.simulate(load(tmp_path), until=20, record=["B"], **options, **QUICK)
    assert runs["B"][0, -1] == pytest.approx(10)


@pytest.mark.parametrize(
    "parts, until",
    [
        ({}, 4.9),
        ({}, 5),
        ({}, 5.1),
        ({"reactions": {"r": "A -> B @ k", "supply": "-> A @ 1"}}, 20),
        ({"reactions": {"r": "A -> B @ k", "supply": "-> A @ piecewise(9, time > 6, 0)"}}, 20),
        ({"reactions": {"r": "A -> @ k", "supply": "-> A @ 3"}, "species": {"A": 0}}, 20),
        ({"reactions": {"r": "A -> @ 3 * 0.1", "supply": "-> A @ 0.3"}, "species": {"A": 0}}, 20),
        ({"reactions": {"r": "B <-> A @ 1 - k"}}, 20),
        ({"reactions": {"r": "A -> B @ k * (1 - exp(-A))"}}, 200),
        ({"reactions": {"r": "A -> B @ k * (B + 1)"}}, 2),
        ({"events": {"refill": {"when": "A <= 0", "set": {"A": "10"}}}}, 22),
    ],
)
def test_the_warning_comes_where_the_reference_goes_negative(tmp_path, recwarn, parts, until):
    se.simulate(load(tmp_path, **parts), times=[0, until], engine="ode")
    times = [until * k / 100 for k in range(101)]
    reference = roadrunner_solution((tmp_path / "m.xml").read_text(), ["A"], times)["A"]
    assert any("'A' ran out" in str(warning.message) for warning in recwarn) == (reference.min() < -1e-6)


def test_overrides_and_studies_are_looked_at(tmp_path):
    model, options = load(tmp_path), {"until": 4, "engine": "ode", "outcomes": ["B"]}
    se.sweep(model, {"k": [1, 2]}, **options)
    with pytest.warns(se.StochepiWarning, match="'A' ran out"):
        se.sweep(model, {"k": [1, 3]}, **options)
    with pytest.warns(se.StochepiWarning, match="'A' ran out"):
        se.scenarios(model, {"few": {"A": 1}}, **options)


def test_our_own_models_may_run_dry_also_through_sbml(tmp_path):
    doses = se.Model(compartments={"S": 10, "V": 0}, transitions={"dose": "S -> V @ 2"})
    (tmp_path / "m.xml").write_text(doses.to_sbml(), encoding="utf-8")
    for model in (doses, se.load(tmp_path / "m.xml")):
        for engine in ("ode", "gillespie"):
            assert se.simulate(model, until=30, engine=engine, **QUICK)["V"][0, -1] == pytest.approx(10)
