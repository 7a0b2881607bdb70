"""A model of individuals is never answered as if it were well mixed."""

import pytest

import stochepi as se
from stochepi import theory

WELL_MIXED_ONLY = {
    "growth_rate": theory.growth_rate,
    "distribution": lambda model: theory.distribution(model, 1),
    "final_size_distribution": theory.final_size_distribution,
    "mean_extinction_time": theory.mean_extinction_time,
    "quasi_stationary": theory.quasi_stationary,
    "linear_noise": lambda model: theory.linear_noise(model, until=1),
}
TRACING = {"ring": {"on": ["recovery"], "reach": ["infector"], "move": ["I -> R"]}}


def sir(rate="2 * S * I / 1000", **more):
    transitions = {"infection": f"S -> I @ {rate}", "recovery": "I -> R @ I"}
    return se.Model(infected=["I"], compartments={"S": 1000, "I": 1, "R": 0}, transitions=transitions, **more)


@pytest.mark.parametrize("function", WELL_MIXED_ONLY.values(), ids=WELL_MIXED_ONLY)
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (sir("S * b * I", traits={"x": "uniform(0, 1)"}, definitions={"b": "x / 200"}), "the trait 'x'"),
        (sir("S * contacts(I, work)", networks={"work": {"degree": 3}}), "'infection' reads contacts"),
        (sir(tracing=TRACING), "tracing 'ring'"),
    ],
)
def test_well_mixed_theory_refuses_individuals(function, model, reason):
    with pytest.raises(se.StochepiError, match=f'{reason}.*engine="agents"'):
        function(model)


def test_what_no_transition_reads_changes_nothing():
    model = sir(traits={"x": "uniform(0, 1)"}, networks={"home": {"cliques": 4}})
    assert theory.growth_rate(model) == pytest.approx(1)
    assert theory.minor_outbreak(model) == pytest.approx(0.5)
