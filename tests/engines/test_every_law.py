"""Each law in each place where it makes sense, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from engines_help import PATHS, model_of, on, run, step_bias
from scipy import integrate, optimize, special, stats
from statistics_help import LEVEL, REJECTED, assert_mean, count_fit, table_fit

import stochepi as se
from stochepi import theory

WAITS = {
    "uniform(0, 3)": stats.uniform(0, 3),
    "uniform(2, 6)": stats.uniform(2, 4),
    "loguniform(1, 8)": stats.loguniform(1, 8),
    "beta(2, 3)": stats.beta(2, 3),
    "beta(0.5, 0.3)": stats.beta(0.5, 0.3),
}
WEIBULL = stats.weibull_min(2, scale=3 / special.gamma(1.5))
NEGBINOMIAL = stats.nbinom(2, 2 / 5)
each_wait = pytest.mark.parametrize("text", WAITS)


def mean_of(law, function):
    return integrate.quad(lambda u: function(law.ppf(u)), 0, 1, epsabs=1e-11)[0]


@each_wait
@on(*PATHS)
def test_bounded_waits_follow_their_laws(text, path):
    law, people = WAITS[text], 40_000
    times = np.linspace(0, law.support()[1], 21)
    runs = run(model_of({"I": people}, f"I -> after {text}"), path, times=times, dt=times[1] / 4)
    ended = -np.diff(runs["I"][0])
    assert ended.sum() == people
    assert table_fit(ended, np.diff(law.cdf(times))) > LEVEL
    assert table_fit(ended, np.diff(law.cdf(times) ** 1.08)) < REJECTED


@each_wait
def test_the_ode_follows_a_pulse_and_a_steady_inflow(text):
    law = WAITS[text]
    times = np.linspace(0, 1.3 * law.support()[1], 12)
    model = model_of({"I": 1000}, "-> I @ 100", f"I -> after {text}")
    entered = [100 * integrate.quad(law.sf, 0, t, points=np.clip(law.support(), 0, t))[0] for t in times]
    found = se.simulate(model, engine="ode", times=times)["I"][0]
    np.testing.assert_allclose(found, 1000 * law.sf(times) + entered, atol=0.02)


@on("ode", *PATHS)
def test_a_bounded_wait_races_others(path):
    transitions = "I -> A after uniform(1, 5)", "I -> B after exponential(mean=4)", "I -> C after fixed(4)"
    model = model_of(
        {"I": 0, "A": 0, "B": 0, "C": 0}, *transitions, events={"in": {"at": 1, "set": {"I": 5e4}}}
    )
    runs = se.simulate(model, engine=path, times=[6]) if path == "ode" else run(model, path, times=[6])
    first, last = np.exp(-1 / 4) - np.exp(-1), np.exp(-1) / 4
    chances, found = [first, 1 - first - last, last], [runs[name][0, -1] for name in "ABC"]
    if path == "ode":
        np.testing.assert_allclose(found, 5e4 * np.array(chances), rtol=1e-6)
    assert table_fit(found, chances) > LEVEL


@pytest.mark.parametrize("text", ["uniform(d, d)", "loguniform(d, d)"])
@on("ode", "dense", "hybrid")
def test_a_range_with_no_width_is_a_fixed_wait(text, path):
    model = model_of({"I": 900}, f"I -> after {text}", parameters={"d": 2})
    assert run(model, path, times=[1.99, 2.01])["I"][0, -2:].tolist() == [900, 0]


def test_the_ode_resumes_and_takes_new_ends_for_later_entrants():
    events = {"slower": {"at": 1, "set": {"b": 9}}, "more": {"at": 2, "move": {"-> I": 100}}}
    model = model_of({"I": 100}, "I -> after uniform(1, b)", parameters={"b": 5}, events=events)
    runs = se.simulate(model, engine="ode", until=2.5).resume(until=12)
    expected = 100 * (stats.uniform(1, 4).sf(runs.times) + stats.uniform(3, 8).sf(runs.times))
    np.testing.assert_allclose(runs["I"][0, -9:], expected[-9:], atol=1e-6)


def sir(text, beta, size=1e6, **table):
    infection = f"S -> I @ {beta} * S * I / {size}"
    return model_of({"S": size, "I": 1, "R": 0}, infection, f"I -> R after {text}", infected=["I"], **table)


@each_wait
def test_theory_of_bounded_waits(text):
    law = WAITS[text]
    model = sir(text, beta := 2 / law.mean())
    growth = optimize.brentq(lambda r: beta * mean_of(law, lambda x: -np.expm1(-r * x)) - r, 0.01, 20)
    dies = optimize.brentq(lambda q: mean_of(law, lambda x: np.exp(beta * (q - 1) * x)) - q, 0, 0.99)
    assert theory.r0(model) == pytest.approx(2, rel=1e-6)
    assert theory.growth_rate(model) == pytest.approx(growth, rel=1e-6)
    assert theory.minor_outbreak(model) == pytest.approx(dies, abs=1e-5)


def test_extinction_with_a_bounded_wait_when_rates_change():
    wait, beta = "uniform(2, 6)", "(0.3 + 0.4 * (t > 4))"
    stopped = sir(wait, beta, events={"major": {"when": "I > 20", "set": {"S": 0}}})
    is_major = run(stopped, "dense", 40_000, times=[200])["S"][:, -1] == 0
    assert_mean(is_major, 1 - theory.minor_outbreak(sir(wait, beta)), resolves=0.02)


@on("dense", "hybrid", "binomial")
def test_an_epidemic_with_a_uniform_wait_follows_its_ode(path):
    model = sir("uniform(2, 6)", 0.5, 1e5).replace(initial={"I": 2000})
    expected = se.simulate(model, engine="ode", times=[10])["R"][0, -1]
    found = run(model, path, 20, times=[10])["R"][:, -1]
    assert_mean(found, expected, resolves=0.03, bias=step_bias(path, 0.005))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("normal(5, 1)", "can be negative(?s:.*)lognormal"),
        ("poisson(5)", "gives counts(?s:.*)gamma"),
        ("negbinomial(mean=5, shape=2)", "gives counts"),
        ("uniform(-1, 5)", "0 <= a <= b"),
        ("uniform(5, 4)", "0 <= a <= b"),
        ("loguniform(0, 4)", "0 < a <= b"),
        ("beta(2, 0)", "b > 0"),
    ],
)
@pytest.mark.parametrize("use", [theory.r0, *(lambda m, e=e: run(m, e, until=1) for e in ("ode", "dense"))])
def test_what_is_no_wait_is_refused(text, words, use):
    with pytest.raises(se.StochepiError, match=words):
        use(sir(text, 0.5))


@on(*PATHS)
def test_the_laws_in_counts_and_events(path):
    event = {"at": 1, "delay": "fixed(1)", "move": {"-> B": "negbinomial(mean=3, shape=2)"}}
    event["set"] = {"C": "floor(exponential(mean=2))"}
    counts = {"A": "negbinomial(mean=3, shape=2)", "B": 0, "C": 0}
    runs = run(model_of(counts, "A -> @ 0 * A", events={"e": event}), path, 20_000, times=[3], dt=1)
    for name, law in zip("ABC", (NEGBINOMIAL, NEGBINOMIAL, stats.geom(-np.expm1(-0.5), -1)), strict=True):
        assert count_fit(runs[name][:, -1], law) > LEVEL


@pytest.mark.parametrize(
    ("trait", "law"),
    [
        ("exponential(mean=3)", stats.expon(scale=3)),
        ("weibull(mean=3, shape=2)", WEIBULL),
        ("negbinomial(mean=3, shape=2)", NEGBINOMIAL),
        ("fixed(3)", stats.rv_discrete(values=([3], [1]))),
    ],
)
def test_the_laws_as_traits(trait, law):
    """The trait is both susceptibility and infectious period, so R0 has its second moment."""
    transitions = "S -> I @ 0.1 * x * S * I / 1e5", "I -> after fixed(x)"
    model = model_of({"S": 1e5, "I": 1}, *transitions, traits={"x": trait}, infected=["I"])
    assert theory.r0(model) == pytest.approx(0.1 * law.moment(2), rel=1e-4)
    exposed = model_of({"S": 20_000, "I": 0}, "S -> I @ 0.2 * x * S", traits={"x": trait})
    spared = run(exposed, "agents", 5, times=[1])["S"][:, -1].sum()
    chance = law.expect(lambda x: np.exp(-0.2 * x))
    assert table_fit([spared, 1e5 - spared], [chance, 1 - chance]) > LEVEL


def test_a_negative_binomial_degree():
    model = model_of(
        {"S": 20_000, "I": 1, "R": 0},
        "S -> I @ 0.5 * S * contacts(I, net)",
        "I -> R after beta(2, 3)",
        networks={"net": {"degree": "negbinomial(mean=3, shape=2)"}},
        infected=["I"],
    )
    passes = 1 - mean_of(WAITS["beta(2, 3)"], lambda x: np.exp(-0.5 * x))
    assert theory.r0(model) == pytest.approx(4.5 * passes, rel=1e-4)
    sizes = run(model, "agents", 20_000, times=[200])["R"][:, -1]
    assert_mean(sizes, 1 + 3 * passes / (1 - 4.5 * passes), resolves=0.1, bias=0.01)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("exponential(mean=X)", stats.expon(scale=3)),
        ("weibull(mean=X, shape=2)", WEIBULL),
        ("uniform(0, 3 * X)", stats.uniform(0, 9)),
    ],
)
def test_the_laws_as_observations(text, law):
    model, data = model_of({"X": 3}, "X -> @ 0 * X"), pd.DataFrame({"day": [1, 2], "y": [0.5, 7]})
    found = se.log_likelihood(model, data, {"y": text}, engine="ode")
    assert float(found) == pytest.approx(law.logpdf(data["y"]).sum())


def test_the_laws_as_priors():
    model = model_of({"X": 3}, "X -> @ 0 * X", parameters={"p": "exponential(mean=0.5)"})
    data = pd.DataFrame({"day": [1, 2], "y": [4, 6]})
    options = {"estimate": ["p"], "engine": "ode", "algorithm": "mcmc", "seed": 1, "workers": 1}
    posterior = stats.gamma(11, scale=1 / (2 + 6))  # conjugate
    for priors in (None, {"p": "weibull(mean=0.5, shape=1)"}):
        found = se.fit(model, data, {"y": "poisson(p * X)"}, priors=priors, **options).estimates
        assert found["estimate"]["p"] == pytest.approx(posterior.median(), rel=0.05)
    with pytest.raises(se.StochepiError, match="one value is no prior"):
        se.fit(model, data, {"y": "poisson(p * X)"}, priors={"p": "fixed(1)"}, **options)
