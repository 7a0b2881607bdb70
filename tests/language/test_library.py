"""The library against reference values, through its printed equations and a solver of the tests' own."""

import numpy as np
import pytest
from language.tree_arithmetic import printed_system, solve, values_of

from stochepi import load
from stochepi.formats.loading import library_names
from stochepi.language.advice import notes
from stochepi.language.grammar.syntax import names_in
from stochepi.language.model import declarations_of


@pytest.mark.parametrize("name", library_names())
def test_a_model_is_described_and_free_of_slips(name, tmp_path):
    model = load(name)
    parts = declarations_of(model)
    assert model.about and model.infected and parts.run["until"] > 0
    assert all(entry.about for entry in (*parts.quantities.values(), *parts.transitions.values()))
    assert any(quantity.range for quantity in parts.quantities.values())
    assert notes(model) == []
    (tmp_path / "copy.toml").write_text(model.to_toml(), encoding="utf-8")
    assert load(tmp_path / "copy.toml") == model


@pytest.mark.parametrize("name", ["si", "sis", "sir", "sirs", "seir", "school", "sars", "sird"])
def test_the_plain_models_know_no_time_events_or_waits(name):
    parts = declarations_of(load(name))
    roots = [e.root for q in parts.quantities.values() for e in q.expressions]
    roots += [transition.rate for transition in parts.transitions.values()]
    assert not parts.events and all(root and "t" not in names_in(root) for root in roots)


@pytest.mark.parametrize(
    ("name", "parameters", "until", "peaks", "ends"),
    [
        ("school", {}, 100, {"I": 258.261}, {"R": 731.623}),
        ("school-vaccination", {}, 100, {"I": 28.285}, {"R": 115.207}),
        ("school-waning", {}, 100, {"I": 168.242}, {"R": 662.569}),
        ("school-lockdown", {}, 100, {"I": 172.595}, {"R": 641.420}),
        ("school-phased", {}, 100, {"I": 226.599}, {"R": 577.349}),
        ("sird", {}, 300, {"I": 31839.40}, {"D": 8635.014}),
        ("sird", {}, 400, {}, {"S": 5014.84}),
        ("sird-feedback", {}, 300, {"I": 8330.10}, {"D": 6911.72}),
        ("sird-feedback-vaccination", {}, 300, {"I": 18263.86}, {"D": 5846.58}),
        ("sird-cost", {}, 300, {}, {"cost": 172700.3}),
        ("sird-cost", {"u": 0.01}, 300, {}, {"cost": 138222.8}),
        ("sird-testing", {}, 180, {}, {"R": 402242, "D": 103696}),
        ("sird-testing", {"u": "5000 / N"}, 180, {}, {"R": 417944, "D": 88155}),
        ("sird-graph", {}, 300, {}, {"D": [6818.058, 1199.926, 225.660]}),
        ("sars", {}, 1000, {"Iu": 428034}, {"D": 6149402}),
        ("sars-delayed", {}, 1000, {"Iu": 104813.2}, {"D": 4754645}),
        ("severity", {}, 90, {}, {"INSP": 3465.867, "ISSP": 801.724, "RP": 94188.20, "MLP": 1.641172e9}),
    ],
)
def test_reference_values(name, parameters, until, peaks, ends):
    solution = solve(load(name).replace(parameters=parameters), until)
    assert {key: solution[key].max() for key in peaks} == pytest.approx(peaks, rel=2e-5)
    for key, expected in ends.items():
        assert solution[key][:, -1] == pytest.approx(expected, rel=2e-5)


def test_education_as_a_recursion():
    _, state, derivative = printed_system(load("education"))
    states = [state]
    for day in range(300):
        states.append(states[-1] + derivative(day, states[-1]))
    infected = np.array(states)[:, 2:4].sum(axis=1)
    assert (infected.max(), infected.argmax(), states[-1][4]) == pytest.approx((295703.7, 60, 919743.3))


@pytest.mark.parametrize("name", ["sird-feedback-power", "sird-feedback-transmission"])
def test_power_feedback_survives_having_no_cases(name):
    _, state, derivative = printed_system(load(name).replace(initial={"I": 0}))
    assert not derivative(0, state).any()


def next_generation_radius(model, susceptible, t=0):
    """The spectral radius of F/V, with both differentiated from the equations of all infected stages."""
    keys, state, derivative = printed_system(model)
    infected = [k for k, (name, _) in enumerate(keys) if name in model.infected]
    state[infected] = 0
    healthy = np.array([name == "S" for name, _ in keys])

    def jacobian(share):
        base = state.astype(float)
        base[healthy] *= share
        return np.array([derivative(t, base + np.eye(len(keys))[k])[infected] for k in infected]).T

    moves = jacobian(0)
    return np.abs(np.linalg.eigvals((jacobian(susceptible) - moves) @ np.linalg.inv(-moves))).max()


@pytest.mark.parametrize(
    "parameters",
    [{}, {"N": [5e6, 1e6, 3e6, 4e4], "C": np.arange(16).reshape(4, 4) % 5 + 6 * np.eye(4), "hospital": 4}],
)
def test_covid_has_its_r0_whatever_the_population(parameters):
    model = load("covid").replace(parameters=parameters)
    assert next_generation_radius(model, 1) == pytest.approx(2.5, rel=1e-7)
    assert values_of(model)("R_t") == pytest.approx(2.5, rel=1e-7)


def test_covid_r_t_follows_the_susceptible_and_the_measures():
    model = load("covid").replace(parameters={"distancing": 0.4, "mask_coverage": 0.6})
    shares = np.array([0.15, 0.1, 0.3, 0.5])
    sizes = zip(model.groups["age"], shares * model.parameters["N"], strict=True)
    state = {("S", (age,)): size for age, size in sizes} | {("t", ()): 100}
    expected = next_generation_radius(model, shares, t=100)
    assert values_of(model, state)("R_t") == pytest.approx(expected, rel=1e-3)
    assert next_generation_radius(model, 1, t=100) == pytest.approx(2.5 * 0.6 * 0.7**2)


def test_covid_kills_the_stated_share_of_each_age():
    end = {name: y[:, -1] for name, y in solve(load("covid"), 700).items()}
    assert end["D"] / (end["D"] + end["R"]) == pytest.approx([3e-5, 2e-4, 5e-3, 0.054], rel=1e-5)
