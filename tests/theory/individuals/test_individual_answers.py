"""R0, R* and the chance of a minor outbreak, against known answers and independent calculations."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from theory.individuals.outbreaks import FIXED, N, at_home, on_graph, sir, staged

import stochepi as se
from stochepi import theory


def answers(model):
    return theory.r0(model), theory.minor_outbreak(model)


def near(*values):
    return pytest.approx(values, rel=2e-6, abs=2e-7)


def smallest_root(generating):
    return optimize.brentq(lambda q: generating(q) - q, 0, 1 - 1e-5, xtol=1e-13)


def mean_of(function, law):
    return integrate.quad(lambda p: function(law.ppf(p)), 0, 1, epsabs=1e-9, limit=200)[0]


def test_known_superspreading():
    model = sir("1.63 * contacts(x * I) / N", FIXED, traits={"x": "gamma(mean=1, shape=0.16)"})
    assert answers(model) == pytest.approx((1.63, 0.88013), abs=5e-6)
    assert theory.minor_outbreak(model, initial={"I": 4}) == pytest.approx(0.88013**4, abs=2e-5)
    assert theory.r0(model, parameters={"N": 2 * N}) == pytest.approx(0.815)
    assert theory.minor_outbreak(model, parameters={"N": 2 * N}) == 1


@pytest.mark.parametrize(
    ("period", "number", "major"),
    [
        (FIXED, 2.59182, 0.90395),
        ("after gamma(mean=1, shape=4)", 2.51199, 0.82670),
        ("@ I", 2.30769, 0.62659),
    ],
)
def test_known_random_networks(period, number, major):
    assert answers(on_graph("poisson(10)", period=period)) == pytest.approx((number, 1 - major), abs=5e-6)


def test_known_households():
    assert theory.r0(at_home(4, "0.5 * contacts(I, home) + 0.8 * I / N")) == pytest.approx(1.87556, abs=5e-6)
    assert answers(at_home(4)) == pytest.approx((2.34444, 0.4855), abs=5e-5)


@pytest.mark.parametrize("shape", [0.01, 0.16, 1, 50])
def test_negative_binomial_offspring(shape):
    model = sir("3 * contacts(x * I) / (S + I + R)", FIXED, traits={"x": f"gamma(mean=1, shape={shape})"})
    assert answers(model) == near(3, smallest_root(lambda q: (1 + 3 * (1 - q) / shape) ** -shape))


def test_a_trait_on_both_sides_biases_all_but_the_first_case():
    model = sir("0.8 * x * contacts(x * I) / N", FIXED, traits={"x": "gamma(mean=1, shape=0.5)"})
    later = smallest_root(lambda q: (1 + 1.6 * (1 - q)) ** -1.5)
    assert answers(model) == near(0.8 * 3, (1 + 1.6 * (1 - later)) ** -0.5)


def test_traits_with_one_formula_are_independent():
    traits = dict.fromkeys("xy", "uniform(0, 2)")
    assert theory.r0(sir("2 * y * contacts(x * I) / N", traits=traits)) == pytest.approx(2)


@pytest.mark.parametrize(
    ("trait", "law"),
    [
        ("uniform(0.2, 3)", stats.uniform(0.2, 2.8)),
        ("loguniform(0.1, 9)", stats.loguniform(0.1, 9)),
        ("normal(2, 0.1)", stats.norm(2, 0.1)),
        ("lognormal(mean=1, sd=2)", stats.lognorm(math.log(5) ** 0.5, scale=5**-0.5)),
        ("beta(0.5, 0.3)", stats.beta(0.5, 0.3)),
        ("abs(normal(0, 1))", stats.halfnorm()),
        ("poisson(2)", stats.poisson(2)),
        ("binomial(4, 0.3)", stats.binom(4, 0.3)),
        ("poisson(gamma(mean=2, shape=0.5))", stats.nbinom(0.5, 0.2)),
        ("floor(gamma(mean=2, shape=1))", stats.geom(-math.expm1(-0.5), loc=-1)),
        ("if(uniform(0, 1) < 0.123, 9, 0)", stats.rv_discrete(values=([0, 9], [0.877, 0.123]))),
        ("900 * between(uniform(0, 1), 0.5, 0.501)", stats.rv_discrete(values=([0, 900], [0.999, 0.001]))),
        ("steps(uniform(0, 9), [0, 3], [1, 4])", stats.rv_discrete(values=([1, 4], [1 / 3, 2 / 3]))),
    ],
)
def test_the_moments_of_every_law(trait, law):
    one, both = (sir(f"{own} * contacts(x * I) / N", traits={"x": trait}) for own in "1x")
    assert (theory.r0(one), theory.r0(both)) == near(law.mean(), law.moment(2))


def test_a_corner_in_a_rate():
    model = sir("contacts(max(0, x) * I) / N", traits={"x": "normal(0, 5)"})
    assert theory.r0(model) == pytest.approx(5 / math.sqrt(2 * math.pi))


def test_a_column_gives_its_people_s_own_values():
    x = np.random.default_rng(1).gamma(2, 0.5, 1001)
    people = {"id": list(range(1001)), "x": x.tolist()}
    hazard = "1.5 * x * contacts(x * I) / 1000"
    model = sir(hazard, start={"S": 1000}, people=people, traits={"x": {"column": "x"}})
    force = 1.5 * x * x.mean()
    later = smallest_root(lambda q: np.average(1 / (1 + force * (1 - q)), weights=x))
    assert answers(model) == near(1.5 * np.mean(x * x), np.mean(1 / (1 + force * (1 - later))))


@pytest.mark.parametrize("period", ["@ I / x", "after exponential(mean=x)"])
def test_a_trait_on_the_period(period):
    law = stats.gamma(2, scale=0.5)
    model = sir("2 * I / N", period, traits={"x": "gamma(mean=1, shape=2)"})
    assert answers(model) == near(
        2, smallest_root(lambda q: mean_of(lambda x: 1 / (1 + 2 * x * (1 - q)), law))
    )


def test_a_trait_on_a_rate_that_races_a_wait():
    model = sir("2 * I / N", FIXED, traits={"x": "uniform(1, 2)"}, transitions={"test": "I -> R @ x * I"})
    assert theory.r0(model) == pytest.approx(2 * mean_of(lambda x: -math.expm1(-x) / x, stats.uniform(1, 1)))


def test_stages_agree_with_the_theory_of_ordinary_models():
    force = "1.1 * P + 0.8 * I + 0.3 * A + 0.1 * Q"
    assert answers(staged(f"contacts({force}) / N")) == near(*answers(staged(f"({force}) / N")))


def test_a_chain_of_stages_is_a_gamma_period():
    names = ["I", *(f"I{k}" for k in range(7)), "R"]
    chain = {
        "recovery" if a == "I" else a.lower(): f"{a} -> {b} @ 8 * {a}" for a, b in itertools.pairwise(names)
    }
    hazard = f"0.3 * contacts({' + '.join(names[:-1])}, work)"
    model = on_graph("poisson(10)", hazard, infected=names[:-1], transitions=chain)
    assert answers(model) == near(*answers(on_graph("poisson(10)", period="after gamma(mean=1, shape=8)")))


def test_stages_with_routes_of_their_own():
    """Three edges, used for a fixed day; then everybody, at a rate."""
    stages = {"recovery": "I -> J after fixed(1)", "end": "J -> R @ J"}
    model = on_graph(3, "0.5 * contacts(I, work) + 0.9 * J / N", infected="IJ", transitions=stages)
    p, edge, anybody = -math.expm1(-0.5), 0.0, 0.0
    for _ in range(500):
        edge, anybody = ((1 - p + p * edge) ** k / (1 + 0.9 * (1 - anybody)) for k in (2, 3))
    assert answers(model) == near(max(np.linalg.eigvals([[2 * p, 0.9], [3 * p, 0.9]])), anybody)


@pytest.mark.parametrize(
    ("degree", "law"),
    [
        (8, stats.binom(8, 1)),
        ("poisson(gamma(mean=6, shape=0.5))", stats.nbinom(0.5, 1 / 13)),
        ("poisson(5)", stats.poisson(5)),
        ("poisson(x)", stats.nbinom(0.5, 1 / 13)),
        ("ceil(gamma(mean=6, shape=1))", stats.geom(-math.expm1(-1 / 6))),
    ],
)
def test_degree_laws(degree, law):
    k = np.arange(600)
    all_, others = law.pmf(k), (k + 1) * law.pmf(k + 1) / law.mean()

    def dying(chances, q):
        return mean_of(lambda escape: chances @ (q + (1 - q) * escape**0.3) ** k, stats.uniform())

    model = on_graph(degree, traits={"x": "gamma(mean=6, shape=0.5)"})
    assert answers(model) == near(
        others @ k * 0.3 / 1.3, dying(all_, smallest_root(lambda q: dying(others, q)))
    )


def test_two_poisson_layers_are_one():
    layers = {"work": {"degree": "poisson(7)"}, "club": {"degree": "poisson(3)"}}
    model = sir("0.3 * (contacts(I, work) + contacts(I, club))", networks=layers)
    assert answers(model) == near(*answers(on_graph("poisson(10)")))


def test_susceptibility_and_infectiousness_that_go_with_the_degree():
    traits = {"x": "1 + binomial(1, 0.25)"}
    model = on_graph("3 * x", "0.2 * x * contacts(x * I, work)", FIXED, traits=traits)
    x, shares = np.array([1, 2]), np.array([0.75, 0.25])
    edges = -np.expm1(-0.2 * np.outer(x, x)) * shares * x / (shares @ x)
    survival = np.ones(2)
    for _ in range(500):
        survival = 1 - (1 - edges @ survival) ** (3 * x - 1)
    number = max(np.linalg.eigvals((3 * x - 1)[:, None] * edges))
    assert answers(model) == near(number, shares @ (1 - edges @ survival) ** (3 * x))


def test_a_continuous_susceptibility_on_a_network():
    model = on_graph(
        "poisson(10)", "0.3 * x * contacts(I, work)", FIXED, traits={"x": "gamma(mean=1, shape=0.5)"}
    )
    number = 10 * (1 - 1.6**-0.5)
    assert answers(model) == near(number, smallest_root(lambda q: math.exp(number * (q - 1))))


def test_independent_traits_on_either_side_of_an_edge():
    traits = {"x": "gamma(mean=1, shape=0.16)", "y": "gamma(mean=1, shape=1)"}
    model = on_graph("poisson(10)", "0.3 * y * contacts(x * I, work)", FIXED, traits=traits)
    number = 10 * mean_of(lambda y: 1 - (1 + 0.3 * y / 0.16) ** -0.16, stats.expon())
    assert theory.r0(model) == pytest.approx(number)


def test_the_immune_and_the_vaccinated_take_up_edges():
    leaky = {"breakthrough": "V + I -> 2 I @ 0.1 * V * contacts(I, work)"}
    model = on_graph("poisson(20)", start={"R": N, "V": 2 * N}, transitions=leaky)
    assert theory.r0(model) == pytest.approx(5 * 0.3 / 1.3 + 10 * 0.1 / 1.1)


def test_cases_that_never_recover():
    assert answers(on_graph(4, period="@ 0 * I")) == near(3, 0)
    assert answers(sir("contacts(I) / N", "@ 0 * I")) == near(math.inf, 0)


def test_no_transmission():
    assert answers(on_graph(4, "0 * contacts(I, work)")) == (0, 1)
    assert answers(on_graph(0)) == (0, 1)
    assert answers(at_home(4, "contacts(I, home)")) == (0, 1)


def markov_household(sizes, chances, rate=0.5, outside=1.0):
    """By the first step of the chain of (susceptible, infected)."""

    def expected(at_end, weight, reward):
        @cache
        def value(s, i):
            if not i:
                return at_end
            return (reward + (rate * s * value(s - 1, i + 1) if s else 0) + value(s, i - 1)) / (
                rate * s + 1 + weight
            )

        return np.average([value(size - 1, 1) for size in sizes], weights=chances)

    return expected(0, 0, outside), smallest_root(lambda q: expected(1, outside * (1 - q), 0))


def test_cliques_of_several_sizes():
    assert answers(at_home({1: 0.3, 2: 0.4, 6: 0.3})) == near(*markov_household([1, 2, 6], [0.3, 0.8, 1.8]))


def test_large_cliques():
    model = at_home(60, "0.03 * contacts(I, home) + 0.2 * I / N")
    assert answers(model) == near(*markov_household([60], [1], 0.03, 0.2))


def test_cliques_from_a_column():
    homes = [f"h{k // 3}" for k in range(900)] + [""] * 101
    people = {"id": list(range(1001)), "household": homes}
    model = at_home({"column": "household"}, start={"S": 1000}, parameters={"N": 1000}, people=people)
    assert answers(model) == near(*markov_household([1, 3], [101, 900]))


def test_the_immune_thin_a_clique():
    chances = stats.binom(3, 0.5).pmf(range(4))
    assert answers(at_home(4, start={"R": N})) == near(*markov_household([1, 2, 3, 4], chances))


def test_pairs_with_a_trait_on_both_sides():
    model = at_home(
        2, "contacts(x * I, home) + x * contacts(x * I) / N", FIXED, traits={"x": "uniform(0, 2)"}
    )
    law = stats.uniform(0, 2)

    def dying(q, bias):
        partner = -math.expm1(-2 * (1 - q)) / (2 * (1 - q))
        return mean_of(
            lambda x: x**bias * math.exp(x * (q - 1)) * (partner + (1 - partner) * math.exp(-x)), law
        )

    number = mean_of(lambda x: x * (x - math.expm1(-x)), law)
    assert answers(model) == near(number, dying(smallest_root(lambda q: dying(q, 1)), 0))


def test_r0_in_a_sweep():
    model = on_graph("poisson(k)", parameters={"k": 10})
    found = se.sweep(model, {"k": [5, 20]}, outcomes=["r0"], until=1).table
    assert found["mean"].tolist() == pytest.approx([1.5 / 1.3, 6 / 1.3])
