"""The branching process and the engine `agents` share nothing but the model."""

import pytest
from statistics_help import ERRORS
from theory.individuals.outbreaks import at_home, on_graph, sir, staged

import stochepi as se
from stochepi import theory

X = {"x": "gamma(mean=1, shape=0.5)"}
LAYERS = {"work": {"degree": "binomial(9, x / (1 + x))"}, "club": {"degree": 2}}
MODELS = {
    "both sides": sir("1.2 * x * contacts(x * I) / N", traits=X),
    "layers": sir(
        "0.2 * x * contacts(I, work) + contacts(x * I, club) + 0.5 * I / N",
        "after gamma(mean=1, shape=3)",
        traits=X,
        networks=LAYERS,
    ),
    "immune": on_graph("ceil(30 * beta(1, 2))", start={"R": 50_000}),
    "stages": staged(
        "contacts(x * (P + I) + 0.3 * A) / N + 0.2 * contacts(Q, club)", traits=X, networks=LAYERS
    ),
    "households": at_home(
        {1: 0.3, 2: 0.3, 5: 0.4}, "contacts(x * I, home) + x * contacts(x * I) / N", traits=X
    ),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.slow
def test_the_chance_of_a_minor_outbreak(model):
    found = se.minor_outbreak(model, threshold=100, precision=0.01, seed=1, workers=1)
    error = (found.high - found.low) / 2 / 1.96
    assert error < 0.0055
    assert abs(found.value - theory.minor_outbreak(model)) < ERRORS * error
