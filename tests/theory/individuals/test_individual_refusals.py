"""A model of individuals is never answered as if it were well mixed."""

import pytest
from theory.individuals.outbreaks import at_home, on_graph, sir

import stochepi as se
from stochepi import theory

WELL_MIXED_ONLY = {
    "growth_rate": theory.growth_rate,
    "final_size": theory.final_size,
    "distribution": lambda model: theory.distribution(model, 1),
    "final_size_distribution": theory.final_size_distribution,
    "mean_extinction_time": theory.mean_extinction_time,
    "quasi_stationary": theory.quasi_stationary,
    "linear_noise": lambda model: theory.linear_noise(model, until=1),
}
TRACING = {"ring": {"on": ["recovery"], "reach": ["infector"], "move": ["I -> R"]}}
X = {"x": "uniform(0, 2)"}
WORK = "contacts(I, work)"
LISTED = {"id": list(range(200)), "x": [1, 2] * 100, "household": [k // 2 for k in range(200)]}
COLUMN = {"people": LISTED, "traits": {"x": {"column": "x"}}}
PLACED = sir("contacts(x * I) / 100", start={"S": 199, "I": {"people": ["0"]}}, **COLUMN)
GROUPED = se.Model(
    infected=["I"],
    groups={"age": ["young", "old"]},
    compartments={"S[age]": 1000, "I[age]": 1},
    traits=X,
    transitions={"infection": "S[a] -> I[a] @ x * S[a] * I[a]", "recovery": "I[a] -> @ I[a]"},
)
REFUSED = [
    ("tracing 'ring'", sir("I / N", tracing=TRACING)),
    ("it has groups", GROUPED),
    ("given one by one", sir(WORK, networks={"work": {"edges": [["a", "b"]]}})),
    (
        "another network",
        sir(f"{WORK} + contacts(I, home)", networks={"work": {"degree": 3}, "home": {"cliques": 2}}),
    ),
    ("cliques of over 100", at_home(101)),
    ("differ in their susceptibility", at_home(4, "x * contacts(I, home) + I / N", traits=X)),
    (
        "cliques and traits",
        at_home({"column": "household"}, "contacts(x * I, home)", start={"S": 199}, **COLUMN),
    ),
    ("not linear", on_graph(3, f"min(1, {WORK})")),
    ("not linear", on_graph(3, f"{WORK} * {WORK}")),
    ("not linear", on_graph(3, f"{WORK} / (1 + I)")),
    ("not linear", on_graph(3, f"{WORK} / contacts(1, work)")),
    ("not linear", on_graph(3, f"{WORK} / (1 + N - S)")),
    ("not linear", on_graph(3, period=f"@ I * (1 + {WORK})")),
    ("not linear", on_graph(3, period="after fixed(1 + I)")),
    ("changes with time", on_graph(3, f"{WORK} * (1 + cos(t))")),
    ("changes with time", on_graph(3, f"{WORK} * exp(-infection)")),
    ("event 'doses'", on_graph(3, events={"doses": {"at": 1, "move": {"S -> R": 1000}}})),
    (
        "event 'ban'",
        on_graph(3, f"b * {WORK}", parameters={"b": 1}, events={"ban": {"at": 1, "set": {"b": 0}}}),
    ),
    ("while nobody is infected", on_graph(3, f"{WORK} + 1e-6")),
    ("moves uninfected people", on_graph(3, transitions={"dose": "S -> R @ 0.1 * S"})),
    ("stands first", on_graph(3, transitions={"birth": "-> S @ 1"})),
    ("stands first", on_graph(3, traits=X, transitions={"bite": "I + S -> 2 I @ x * S * I / N"})),
    ("I -> R -> S -> I", on_graph(3, transitions={"waning": "R -> S after fixed(9)"})),
    ("I -> J -> I", on_graph(3, infected="IJ", transitions={"lull": "I -> J @ I", "flare": "J -> I @ J"})),
    ("by way of R", on_graph(3, "contacts(I + R, work)")),
    ("by way of R", on_graph(3, transitions={"relapse": "R -> I @ R"})),
    ("by way of R", on_graph(3, transitions={"relapse": "R -> I after fixed(1)"})),
    ("strains", on_graph(3, infected="IJ", transitions={"other": "S -> J @ S * contacts(J, work)"})),
    ("negative", sir("contacts(x * I) / N", traits={"x": "normal(1, 1)"})),
    (
        "does not settle",
        sir("contacts(x * I) / N", traits={"x": "9 * (uniform(0, 1) < 0.3 + binomial(1, 0.5) / 9)"}),
    ),
]


@pytest.mark.parametrize("function", WELL_MIXED_ONLY.values(), ids=WELL_MIXED_ONLY)
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (sir("b * I", traits=X, definitions={"b": "x / 200"}), "the trait 'x'"),
        (on_graph(3), "'infection' reads contacts"),
        (sir("I / N", tracing=TRACING), "tracing 'ring'"),
    ],
)
def test_well_mixed_theory_refuses_individuals(function, model, reason):
    with pytest.raises(se.StochepiError, match=f'{reason}.*engine="agents"'):
        function(model)


def test_rt_refuses_individuals():
    with pytest.raises(se.StochepiError, match="reads contacts"):
        theory.rt(se.simulate(on_graph(3), until=1, seed=1))


@pytest.mark.parametrize("function", [theory.r0, theory.minor_outbreak])
@pytest.mark.parametrize(("reason", "model"), REFUSED, ids=[reason for reason, _ in REFUSED])
def test_what_is_out_of_scope_is_refused_with_its_reason(function, reason, model):
    with pytest.raises(se.StochepiError, match=f'(?s){reason}.*engine="agents"'):
        function(model)


@pytest.mark.parametrize(
    ("reason", "model"),
    [
        ("does not settle", sir("I / N", "@ x * I", traits={"x": "gamma(mean=1, shape=1)"})),
        ("whole number", on_graph("uniform(1, 5)")),
        ("drawn at random", on_graph("poisson(k)", parameters={"k": "uniform(5, 9)"})),
        ("add up to 1", sir("I / N", ": x / 2 | : 0.5 @ I", traits=X)),
        ("impossible arguments", sir("y * I / N", traits=X | {"y": "binomial(1, x)"})),
    ],
)
def test_what_has_no_r0(reason, model):
    with pytest.raises(se.StochepiError, match=reason):
        theory.r0(model)


def test_only_r0_does_without_knowing_who_the_first_cases_are():
    assert theory.r0(PLACED) == pytest.approx(1.99 * 1.5)
    with pytest.raises(se.StochepiError, match="traits and first compartments"):
        theory.minor_outbreak(PLACED)


def test_a_small_population_is_mentioned():
    with pytest.warns(se.StochepiWarning, match="only 20"):
        theory.r0(on_graph(3, start={"S": 20}))


def test_what_no_transition_reads_changes_nothing():
    model = sir("2 * I / N", traits=X, networks={"home": {"cliques": 4}})
    assert theory.growth_rate(model) == pytest.approx(1)
    assert theory.minor_outbreak(model) == pytest.approx(0.5)


def test_what_is_switched_off_or_cannot_matter_is_no_obstacle():
    model = on_graph(
        3,
        f"{WORK} * (1 + off * cos(t)) + off",
        parameters={"off": 0},
        transitions={"waning": "R -> S @ off * R"},
    )
    assert theory.r0(model) == pytest.approx(1)
    assert theory.r0(
        sir("2 * contacts(x * I) / N", traits=X, transitions={"waning": "R -> S @ t * R"})
    ) == pytest.approx(2)
