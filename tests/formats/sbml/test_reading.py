import math

import numpy as np
import pytest
from formats.sbml_files import error_of_peak, roadrunner_solution, write_sbml
from scipy.stats import binom, poisson

import stochepi as se

RUNS = 10_000
CONCENTRATION = {"HasOnlySubstanceUnits": False}
DECAY = {
    "species": {"X": 100},
    "parameters": {"k": 0.1, "p": 1, "q": 2},
    "reactions": {"death": "X -> @ k * X"},
}
TIMES = np.r_[0, np.arange(0.3, 20)]  # clear of the events, at which tools differ in what they report


@pytest.fixture
def load(tmp_path):
    return lambda population=None, infected=None, **parts: se.load(
        write_sbml(tmp_path / "m.xml", **parts), population=population, infected=infected
    )


def exact_runs(model, time, replicates=RUNS):
    return se.simulate(model, times=[0, time], engine="gillespie", replicates=replicates, seed=1, workers=1)


def assert_moments(sample, mean, variance):
    squares = (sample - mean) ** 2
    assert abs(sample.mean() - mean) < 4 * math.sqrt(variance / len(sample))
    assert abs(squares.mean() - variance) < 4 * squares.std() / math.sqrt(len(sample))


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
@pytest.mark.parametrize(
    "given, law, rate",
    [
        ({"InitialAmount": 100}, "k * X", 0.1),
        ({"InitialAmount": 100}, "cell * k * X", 0.2),
        ({"InitialConcentration": 50}, "k * X", 0.1),
        ({"InitialAmount": 100, **CONCENTRATION}, "k * X", 0.05),
        ({"InitialConcentration": 50, **CONCENTRATION}, "cell * k * X", 0.1),
    ],
)
def test_a_compartment_of_size_two(load, level, given, law, rate):
    model = load(
        level=level, size=2, species={"X": given}, parameters={"k": 0.1}, reactions={"r": f"X -> @ {law}"}
    )
    assert_moments(exact_runs(model, 1)["X"][:, -1], *binom(100, math.exp(-rate)).stats())


@pytest.mark.parametrize("level", [(2, 4), (3, 1)])
def test_local_parameters_hide_parameters_and_species(load, level):
    reactions = {"birth": ("-> X @ k * X", {"k": 5, "X": 2}), "death": ("X -> @ k * X", {"k": 0.5})}
    model = load(level=level, species={"X": 0}, parameters={"k": 99, "death_k": 7}, reactions=reactions)
    assert_moments(exact_runs(model, 2)["X"][:, -1], *poisson(20 * -math.expm1(-1)).stats())


@pytest.mark.parametrize("constant", [False, True])
def test_boundary_species_drive_reactions_and_never_change(load, constant):
    fixed = {"BoundaryCondition": True, "Constant": constant}
    species = {"X": 0, "Source": {"InitialAmount": 0.5, **fixed}, "Sink": {"InitialAmount": 0, **fixed}}
    reactions = {"birth": "Source -> X @ 20 * Source", "death": "X -> Sink @ X", "idle": "Source -> Sink @ 3"}
    runs = exact_runs(load(species=species, reactions=reactions), 1)
    assert_moments(runs["X"][:, -1], *poisson(10 * -math.expm1(-1)).stats())
    assert np.all(runs["Source"] == 0.5) and np.all(runs["Sink"] == 0) and np.all(runs["idle"] == 3)


def test_batch_immigration(load):
    model = load(species={"X": 0}, reactions={"birth": "-> 4 X + 6 X @ 1", "death": "X -> @ X"})
    mean = 10 * -math.expm1(-2)
    assert_moments(exact_runs(model, 2)["X"][:, -1], mean, mean + 45 * -math.expm1(-4))


def test_a_timed_reset_between_outputs_sets_a_concentration(load):
    model = load(
        size=2,
        species={"X": {"InitialAmount": 0, **CONCENTRATION}},
        reactions={"birth": "-> X @ 1", "death": "X -> @ 0.2 * X"},
        events={"reset": {"when": "time >= 22.5", "set": {"X": "10"}}},
    )
    stay = math.exp(-0.05)
    assert_moments(
        exact_runs(model, 23)["X"][:, -1], 20 * stay + 10 * (1 - stay), (20 * stay + 10) * (1 - stay)
    )


@pytest.mark.parametrize("law", ["2 * A - B", "cell * (2 * A - B)", "(4 * A - 2 * B) / 2"])
def test_reversible_mass_action_has_the_noise_of_both_directions(load, law):
    model = load(species={"A": 30, "B": 0}, reactions={"flip": f"A <-> B @ {law}"})
    assert list(model.transitions) == ["flip", "flip_reverse"]
    assert_moments(exact_runs(model, 1)["B"][:, -1], *binom(30, 2 / 3 * -math.expm1(-3)).stats())


def test_a_difference_that_is_no_reverse_process_adds_no_noise(load):
    parts = {"species": {"A": 30, "B": 0}, "parameters": {"u": 0.5}}
    assert list(load(**parts, reactions={"r": "A <-> B @ A * (1 - u)"}).transitions) == ["r"]
    model = load(**parts, reactions={"r": "A <-> B @ A * (1 - time)"})
    assert_moments(exact_runs(model, 1)["A"][:, -1], *binom(30, math.exp(-0.5)).stats())


def test_an_irreversible_law_that_goes_negative_is_an_error(load):
    with pytest.raises(se.StochepiError, match="'leak'"):
        exact_runs(load(species={"X": 100}, reactions={"leak": "X -> @ 1 - time"}), 5, 10)


def event(when, values, **options):
    return {"when": when, "set": values, **options}


AGAINST_ROADRUNNER = {
    "a law that changes sign": {"reactions": {"r": "X <-> @ 5 * sin(time)"}},
    "functions": {
        "functions": {"f": "lambda(X, k, X - k)", "g": "lambda(a, b, f(b, a) / 10)"},
        "reactions": {"r": "X -> @ g(k, X)"},
    },
    "starts that read the state": {
        "species": {"X": 100, "Y": {"InitialAmount": 0, **CONCENTRATION}},
        "size": 3,
        "rules": {"p": "X + Y + 1 + time"},
        "assignments": {"Y": "X / 4", "q": "p + death", "k": "1 / Y", "cell": "4"},
    },
    "a rule for a concentration": {
        "size": 2,
        "species": {"X": 100, "Y": {"InitialAmount": 0, **CONCENTRATION}},
        "rules": {"Y": "3 * X", "p": "Y"},
    },
    "a growing compartment": {
        "species": {"X": {"InitialConcentration": 50, **CONCENTRATION}},
        "rules": {"cell": "2 + time", "p": "X"},
    },
    "rate rules": {"rate_rules": {"p": "X - p", "k": "0.01"}},
    "rateOf": {"rules": {"p": "rateOf(X)", "q": "death"}},
    "true at the start": {
        "events": {"a": event("X > 50", {"p": "5"}, initial=True), "b": event("X > 50", {"q": "5"})}
    },
    "true at the start, and again": {
        "events": {"a": event("X > 50", {"p": "p + 1"}, initial=True), "b": event("X < 40", {"X": "90"})}
    },
    "level 2 events": {
        "level": (2, 4),
        "events": {"a": event("time >= 0", {"p": "5"}), "b": event("time > 2", {"X": "9"})},
    },
    "values from the trigger": {"events": {"a": event("time >= 2", {"p": "X"}, delay="3")}},
    "values from the firing": {"events": {"a": event("X < 70", {"p": "X"}, delay="q", held=False)}},
    "a recurring delay": {"events": {"a": event("sin(time) > 0.5", {"p": "p + 1"}, delay="7", held=False)}},
    "a swap by two events": {
        "events": {"a": event("time >= 2", {"p": "q"}), "b": event("time >= 2", {"q": "p"})}
    },
    "priorities": {
        "events": {
            "a": event("time >= 2", {"p": "p * 10"}, priority="1", held=False),
            "b": event("time >= 2", {"p": "p + 1"}, priority="2", held=False),
        }
    },
    "a cascade": {
        "events": {"b": event("p > 1", {"k": "0.3"}), "a": event("X < 70", {"p": "2"}, persistent=False)}
    },
    "an event on a boundary species": {
        "species": {"X": 100, "B": {"InitialAmount": 1, "BoundaryCondition": True}},
        "reactions": {"r": "B -> X @ B"},
        "events": {"a": event("4 < time", {"B": "2.5"})},
    },
}


@pytest.mark.parametrize("case", AGAINST_ROADRUNNER)
def test_the_ode_agrees_with_roadrunner(tmp_path, case):
    parts = DECAY | AGAINST_ROADRUNNER[case]
    parts["parameters"] = DECAY["parameters"] | {"p_seen": None, "q_seen": None}
    parts["rules"] = parts.get("rules", {}) | {"p_seen": "p", "q_seen": "q"}
    path, names = write_sbml(tmp_path / "m.xml", **parts), [*parts["species"], "p_seen", "q_seen"]
    runs = se.simulate(path, times=TIMES, engine="ode")
    for name, theirs in roadrunner_solution(path.read_text(), names, TIMES).items():
        assert error_of_peak(runs[name][0], theirs) < 1e-5, name


def test_a_strict_time_trigger_fires_just_after_its_time(load):
    events = {"a": event("time > 2", {"X": "X + 1"}), "b": event("time >= 3", {"X": "X + 10"})}
    model = load(species={"X": 0}, parameters={"c": 4}, events=events | {"c": event("time == c", {"X": "0"})})
    runs = se.simulate(model, times=[2, 2.001, 3, 4], engine="gillespie", seed=1)
    assert runs["X"][0].tolist() == [0, 1, 11, 0]


def test_initial_value_follows_an_override(load):
    model = load(
        species={"X": 0},
        events={"a": event("X < 5", {"X": "50"}, initial=True), "b": event("time >= 1", {"X": "1"})},
    )
    finals = [se.simulate(model, until=2, seed=1, initial={"X": start})["X"][0, -1] for start in (0, 10)]
    assert finals == [1, 50]


FORMULAS = {
    **{f"{name}(0.3)": getattr(math, name)(0.3) for name in ("tan", "sinh", "cosh", "tanh", "exp")},
    "sec(1) + 2 * csc(1) + 4 * cot(1)": 1 / math.cos(1) + 2 / math.sin(1) + 4 / math.tan(1),
    "sech(1) + 2 * csch(1) + 4 * coth(1)": 1 / math.cosh(1) + 2 / math.sinh(1) + 4 / math.tanh(1),
    "arcsinh(-3) + arccosh(2) + arctanh(0.2)": math.asinh(-3) + math.acosh(2) + math.atanh(0.2),
    "arccsch(-3) + arcsech(0.4) + arccoth(2)": math.asinh(-1 / 3) + math.acosh(2.5) + math.atanh(0.5),
    "tanh(1000)": 1,
    "log(2, 8) + log10(100) + ln(exponentiale)": 6,
    "root(3, 27) + sqrt(16) + (-2)^2 - 2^2": 7,
    "quotient(-7, 2) + 10 * rem(-7, 2)": -13,
    "floor(-1.5) + ceil(1.5) + abs(-3) + min(3, 2, 4) + max(1)": 6,
    "10 - (4 - 1) - 8 / (4 / 2) / 2": 5,
    "plus() + times()": 1,
    "avogadro + pi": 6.02214179e23,
    "1.1e-7": 1.1e-7,
    "piecewise(1, xor(true, true, true) && implies(false, false) && !lt(1, 3, 2), 0)": 1,
    "piecewise(1, X > 200, 2, X > 50, 3, X > 20)": 2,
    "piecewise(1, X < INF, 0)": 1,
    f"piecewise({', '.join(f'{k}, X < {k}' for k in range(200))}, -1)": 101,
    " + ".join(["X"] * 1000): 100_000,
}


def test_mathml(load):
    rules = {f"f{k}": text for k, text in enumerate(FORMULAS)}
    runs = exact_runs(load(species={"X": 100}, parameters=dict.fromkeys(rules), rules=rules), 1, 1)
    found = {text: runs[name][0, 0] for name, text in rules.items()}
    assert found == pytest.approx(FORMULAS, rel=1e-12)


def test_reserved_ids_get_an_underscore(load):
    model = load(
        species={"t": 10, "t_": 3},
        parameters={"after": 0.5, "sum": 2},
        reactions={"in": "t -> @ after * t * sum * time"},
        infected=["t"],
    )
    assert model.infected == ("t__2",)
    assert model.transitions["in_"] == "t__2 -> @ after_ * t__2 * sum * t"


SHARES = {
    "size": 2,
    "species": {"S": {"InitialAmount": 0.99, **CONCENTRATION}, "I": 0.01, "R": 0},
    "parameters": {"N": None},
    "assignments": {"N": "2 * S + I"},
    "reactions": {"infection": "S -> I @ 4 * S * I / N", "recovery": "I -> R @ I"},
    "events": {"a": event("I > 0.1", {"S": "0.2"})},
}


def test_population_scales_the_solution(load):
    shares, people = (se.simulate(load(n, **SHARES), until=10, engine="ode") for n in (None, 5000))
    for name in ("S", "I", "R"):
        assert error_of_peak(people[name], 5000 * shares[name]) < 1e-5


def test_a_scaled_model_has_the_extinction_risk_of_its_size(load):
    model = load(100, "I", **SHARES | {"events": {}})
    first_steps = 1 / 2.98 + 1.98 / 2.98 / 2.96 / 2.96  # the first case recovers, or infects one and both do
    assert_moments(exact_runs(model, 100)["R"][:, -1] <= 2, first_steps, first_steps * (1 - first_steps))
    assert model.infected == ("I",)


def test_doubtful_scaling_is_pointed_out(load):
    with pytest.warns(se.StochepiWarning, match="'I' rounds to nobody"):
        load(20, **SHARES)
    with pytest.warns(se.StochepiWarning, match="'X' is above 1"):
        load(1000, **DECAY)


@pytest.mark.parametrize("population", [0, -5, math.nan, math.inf, "many", True, 1e300])
def test_impossible_populations(load, population):
    with pytest.raises(se.StochepiError, match="population"):
        load(population, **SHARES)


def test_infected_is_checked_and_works_for_any_model(load):
    with pytest.raises(se.StochepiError, match="'Y'"):
        load(None, ["Y"], **DECAY)
    assert se.load("seir", infected=["I"]).infected == ("I",)
