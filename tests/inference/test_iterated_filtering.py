"""Maximum likelihood on a filter, against likelihoods that are known exactly."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inference.small_chain import DATA, OBSERVE, SIR, log_likelihood
from scipy import optimize, stats

import stochepi as se
from stochepi.inference.algorithms.filtered import iterated_filtering
from stochepi.inference.algorithms.filtered.response_surface import quadratic_fit
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.likelihoods.surface import Surface
from stochepi.inference.problem import build_problem

MLE = {"algorithm": "mle", "engine": "gillespie", "seed": 1, "workers": 1}
ARRIVALS = se.Model(
    compartments={"X": 0}, parameters={"a": 1, "b": 1, "rate": "a * b"}, transitions={"case": "-> X @ rate"}
)
COUNTS = pd.DataFrame({"time": range(1, 21), "y": np.random.default_rng(1).poisson(4, 20)})
THINNED = {"y": "binomial(incidence(case), 0.5)"}  # so the counts are Poisson, with half the rate


def surface_of(model, data, observe, estimate, particles=1000):
    unset = dict.fromkeys(["parameters", "initial", "time", "start"])
    problem = build_problem(
        model, data, observe, estimate=estimate, engine="gillespie", seed=1, workers=1, **unset
    )
    return Surface(ParticleFilter(problem, particles))


def deviance_root(rate):
    best = stats.poisson.logpmf(COUNTS["y"], COUNTS["y"].mean()).sum()
    return np.sqrt(2 * (best - stats.poisson.logpmf(COUNTS["y"], rate / 2).sum()))


def profile(position, value):
    def depth(z):
        return -log_likelihood(*np.insert([np.exp(z)], position, value))

    return -optimize.minimize_scalar(depth, (-2, -1)).fun


def test_the_maximum_and_the_profiles_are_those_of_the_forward_algorithm():
    """The data allow that everybody was infected at once, so beta has no upper end."""
    with pytest.warns(se.StochepiWarning, match="not identified: 'beta';"):
        fit = se.fit(
            SIR, DATA, OBSERVE, estimate=["beta", "alpha"], parameters={"beta": 0.01, "alpha": 5}, **MLE
        )
    top = -optimize.minimize(lambda z: -log_likelihood(*np.exp(z)), [-2, -1], method="Nelder-Mead").fun
    assert fit.converged
    assert top - log_likelihood(*fit.estimates["estimate"]) < 0.1
    assert fit.log_likelihood == pytest.approx(top, abs=0.4)
    (low, high), others = fit.estimates[["low", "high"]].to_numpy()
    heights = np.array([profile(0, low), *(profile(1, end) for end in others)])
    assert np.sqrt(2 * (top - heights)) == pytest.approx(1.96, abs=0.25)
    assert high == np.inf
    assert top - profile(0, 100) < 1.92


def test_iterated_filtering_alone_climbs_through_a_derived_parameter():
    surface = surface_of(ARRIVALS.replace(parameters={"a": 2}), COUNTS, THINNED, ["a"])
    starts, sizes = np.array([[-1.0], [3.0]]), np.geomspace(1, 0.05, 20)
    ends = iterated_filtering.climbed(surface, starts, np.eye(1), sizes, averaged=4)
    assert deviance_root(2 * np.exp(starts[0, 0])) > 10
    assert max(map(deviance_root, 2 * np.exp(ends[:, 0]))) < 0.5


@pytest.mark.slow
def test_a_noisier_filter_gets_a_lower_cutoff():
    falls = {}
    for particles in (10, 2000):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", se.StochepiWarning)
            observe = {"y": "negbinomial(mean=0.5 * incidence(case) + 0.01, shape=50)"}
            fit = se.fit(ARRIVALS, COUNTS, observe, estimate=["a"], particles=particles, **MLE)
        falls[particles] = fit.profiles["smoothed"].max() - fit.profiles["cutoff"][0]
    assert falls[2000] == pytest.approx(1.92, abs=0.1)
    assert falls[10] > falls[2000]


def test_one_unknown_has_the_exact_interval():
    fit = se.fit(ARRIVALS, COUNTS, THINNED, estimate=["a"], **MLE)
    roots = [deviance_root(value) for value in fit.estimates.loc["a"]]
    assert roots == pytest.approx([0, 1.96, 1.96], abs=0.25)


def test_a_product_is_not_identified():
    with pytest.warns(se.StochepiWarning, match="not identified: 'a', 'b'"):
        fit = se.fit(ARRIVALS, COUNTS[:8], THINNED, estimate=["a", "b"], particles=200, **MLE)
    assert fit.estimates["estimate"].prod() == pytest.approx(2 * COUNTS["y"][:8].mean(), rel=0.15)


@pytest.mark.slow
def test_a_profile_follows_a_ridge_that_bends():
    """Between bounds, the ridge of a product is bent on the free scale, and ends where b reaches 1."""
    with pytest.warns(se.StochepiWarning, match="not identified"):
        fit = se.fit(ARRIVALS, COUNTS, THINNED, estimate={"a": (1, 40), "b": (0, 1)}, particles=200, **MLE)
    (least_a, most_a), (least_b, most_b) = fit.estimates[["low", "high"]].to_numpy()
    assert (most_a, most_b) == (40, 1)
    assert [deviance_root(least_a), deviance_root(40 * least_b)] == pytest.approx([1.96, 1.96], abs=0.5)


def test_an_initial_count_is_whole_and_a_bound_is_reached():
    model = se.Model(compartments={"X": 10}, parameters={"mu": 0.1}, transitions={"death": "X -> @ mu * X"})
    data = pd.DataFrame({"time": range(1, 9), "y": [19, 20, 21, 20, 19, 21, 20, 20]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)
        fit = se.fit(model, data, {"y": "normal(X, 2)"}, estimate={"X": None, "mu": (0, 1)}, **MLE)
    assert fit.estimates.loc["X", "estimate"] == 20
    assert (fit.estimates.loc["X"] % 1 == 0).all()
    assert fit.estimates.loc["mu", "low"] == 0
    assert 0.005 < fit.estimates.loc["mu", "high"] < 0.05
    assert fit.forecast(until=9, replicates=100).drawn["mu"].median() < 0.02


def test_only_what_can_change_on_the_way_is_moved():
    model = se.Model(
        compartments={"X": "round(first)", "Y": 1},
        parameters={"first": 3, "walk": 1, "origin": 1, "level": "origin", "day": 2, "spread": 1, "plain": 1}
        | {"luck": "gamma(mean=1, shape=spread)", "twice": "2 * plain", "jump": 0.1, "rho": 0.5},
        definitions={"force": "walk * level * luck * twice"},
        transitions={"case": "-> X @ force"},
        events={"change": {"at": "day", "set": {"walk": "walk + jump", "level": 2}}},
    )
    estimate = ["Y", "first", "walk", "origin", "day", "spread", "plain", "jump", "rho"]
    problem = surface_of(model, COUNTS, {"y": "poisson(rho * X)"}, estimate).likelihood.problem
    assert iterated_filtering._moving(problem) & {*model.parameters, "Y"} == {"plain", "twice", "jump", "rho"}


@given(st.integers(1, 4), st.integers(0, 99))
def test_a_parabola_is_recovered(size, seed):
    random = np.random.default_rng(seed)
    steps, slope, root = (
        random.normal(size=(40, size)),
        random.normal(size=size),
        random.normal(size=(size, size)),
    )
    heights = -3000 + steps @ slope - ((steps @ root) ** 2).sum(axis=1) / 2
    found = quadratic_fit(steps, heights)
    assert all(map(np.allclose, found, (slope, root @ root.T, heights)))


def test_too_many_unknowns_are_refused():
    model = se.Model(
        groups={"g": {"count": 31}},
        compartments={"X[g]": 0},
        parameters={"r[g]": 1},
        transitions={"case": "-> X[k] @ r[k]"},
    )
    with pytest.raises(se.StochepiError, match="up to 30 numbers, not 31"):
        se.fit(model, COUNTS, {"y": "poisson(sum(X))"}, estimate=["r"], **MLE)
