"""Hidden paths against the forward-backward algorithm, and against what must hold of any whole path."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inference.small_chain import DATA, INFECTED, OBSERVE, SIR, STATES, SUSCEPTIBLE, smoothed
from statistics_help import LEVEL, REJECTED, assert_mean, table_fit

import stochepi as se
from stochepi.inference import paths

BETAS = np.linspace(0.02, 0.6, 59)
QUICK = {"seed": 1, "workers": 1}


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)
        return se.fit(*arguments, **QUICK | options)


def fits_at_each_time(past, joint):
    states = np.array(
        [
            [STATES.index(pair) for pair in zip(*own, strict=True)]
            for own in zip(past["S"].T, past["I"].T, strict=True)
        ]
    )
    counts = [np.bincount(own, minlength=len(STATES)) for own in states[1:]]
    return [table_fit(own, law / law.sum()) for own, law in zip(counts, joint, strict=True)]


def with_beta_fixed(data=DATA, observe=OBSERVE, **options):
    """Only a parameter that nothing hidden depends on is estimated."""
    data, observe = data.assign(other=3), observe | {"other": "poisson(level)"}
    return quiet_fit(SIR, data, observe, estimate=["level"], particles=100, draws=10, warmup=0, **options)


def test_paths_follow_the_forward_backward_algorithm_at_and_between_rows():
    past = with_beta_fixed().paths(every=0.5, replicates=4000, particles=500)
    assert min(fits_at_each_time(past, smoothed(0.15))) > LEVEL
    assert min(fits_at_each_time(past, smoothed(0.18))) < REJECTED
    forgetful = smoothed(0.15, chances=lambda row: np.ones((len(STATES),) * 2))
    assert max(fits_at_each_time(past, forgetful)) < REJECTED


@pytest.mark.parametrize("algorithm", ["mcmc", "mle"])
@pytest.mark.slow
def test_paths_carry_the_uncertainty_of_the_parameters(algorithm):
    """Between finite bounds, both algorithms draw under a uniform prior."""
    options = {"draws": 1500, "warmup": 100} if algorithm == "mcmc" else {}
    bounds = {"beta": (0.015, 0.605)}
    fit = quiet_fit(SIR, DATA, OBSERVE, estimate=bounds, particles=200, algorithm=algorithm, **options)
    past, joint = fit.paths(every=0.5, replicates=400, particles=500), np.array([smoothed(b) for b in BETAS])
    assert min(fits_at_each_time(past, joint.sum(axis=0))) > LEVEL
    weights = joint[:, 0] / joint[:, 0].sum()
    mean, beta = weights.sum(axis=1) @ BETAS, past.drawn["beta"].to_numpy()
    assert_mean(beta, mean, resolves=0.12)
    # A path goes with its own draw: more are infected early where beta is high.
    covariance = (BETAS - mean) @ weights @ (9 - SUSCEPTIBLE)
    assert_mean(
        (beta - beta.mean()) * (past["infection"][:, 1] - past["infection"][:, 1].mean()),
        covariance,
        resolves=0.8,
    )


def test_exact_counts_are_met_and_bridged():
    seen = pd.DataFrame({"time": [1, 2, 3, 4, 5], "S": [5, 3, 3, 2, 2], "I": [5, 4, 2, 2, 1]})
    bounds = {"beta": (0.1499, 0.1501)}
    fit = quiet_fit(SIR, seen, {"S": "exact(S)", "I": "exact(I)"}, estimate=bounds, algorithm="mle")
    past = fit.paths(every=0.5, replicates=1500)
    assert fit.particles is None
    assert (past["I"][:, 2::2] == seen["I"].to_numpy()).all()

    def chances(row):
        return np.tile((seen["S"][row] == SUSCEPTIBLE) & (seen["I"][row] == INFECTED), (len(STATES), 1))

    assert min(fits_at_each_time(past, smoothed(0.15, chances=chances))[::2]) > LEVEL


@pytest.mark.slow
def test_early_times_do_not_collapse_onto_one_ancestor():
    """Nothing is learnt of the first value, which one filter's 20 particles would lose within 200 rows."""
    model = se.Model(
        compartments={"X": 5, "Y": "poisson(1e6)"}, transitions={"birth": "-> X @ 5", "death": "X -> @ X"}
    )
    data = pd.DataFrame({"time": range(1, 201), "y": se.simulate(model, until=200, seed=1)["X"][0, 1:]})
    fit = quiet_fit(
        model,
        data,
        {"y": "normal(X, sd)"},
        estimate={"sd": (0.9, 1.1)},
        particles=20,
        chains=1,
        draws=10,
        warmup=0,
    )
    first = fit.paths(replicates=200, particles=20)["Y"][:, 0]
    assert len(set(first)) > 180
    assert_mean((first - 1e6) ** 2, 1e6, resolves=0.6)


@pytest.mark.parametrize(
    "running",
    [{"engine": "gillespie"}, {"engine": "hybrid"}, {"engine": "binomial", "dt": 0.25}, {"engine": "ode"}],
)
@pytest.mark.slow
def test_a_path_is_one_whole_run(running):
    model = se.Model(
        infected=["I"],
        groups={"age": ["young", "old"]},
        compartments={"S[age]": 60, "I[age]": 3, "R[age]": 0},
        parameters={"beta": 0.008, "boost": 1},
        definitions={"ill": "sum(I)"},
        totals={"sick_days": "sum(I)"},
        transitions={
            "infection": "S[a] -> I[a] @ boost * beta * S[a] * ill",
            "recovery": "I[a] -> R[a] after gamma(mean=2, shape=3)"
            if running["engine"] != "ode"
            else "I[a] -> R[a] @ I[a] / 2",
        },
        events={"party": {"at": 2.5, "set": {"boost": 2}}},
    )
    data = pd.DataFrame({"date": pd.date_range("2024-03-03", periods=3, freq="2D"), "y": [10, 35, 40]})
    observe = {"y": "negbinomial(mean=incidence(sum(infection), over=3) + 1, shape=20)"}
    fit = quiet_fit(
        model, data, observe, estimate=["beta"], start="2024-02-29", draws=10, warmup=0, **running
    )
    size = {} if running["engine"] == "ode" else {"particles": 50}
    past = fit.paths(every=0.25, replicates=20, **size)
    assert past.names == se.simulate(model, until=1).names
    assert str(past.dates[-1].date()) == "2024-03-07"
    assert np.allclose(past["S"] + past["infection"], 60)
    assert np.allclose(past["S"] + past["I"] + past["R"], 63)
    assert (np.diff(past["recovery"], axis=1) >= 0).all()
    assert (past["boost"] == np.where(past.times >= 2.5, 2, 1)).all()
    assert np.allclose(past["sick_days"][:, -1], np.trapezoid(past["ill"], past.times), rtol=0.06)
    outcomes = past.outcomes()
    assert (outcomes["peak"] >= past["ill"].max(axis=1) - 1e-6).all()
    assert (outcomes["peak"] < past["ill"].max(axis=1) + 15).all()
    assert np.allclose(outcomes["infections"], past["infection"][:, -1].sum(axis=1))
    assert np.allclose(se.theory.rt(past)[:, 0], 120 * 2 * past.drawn["beta"])
    assert np.array_equal(fit.paths(every=0.25, replicates=20, workers=2, **size)["I"], past["I"])
    assert np.array_equal(fit.paths(replicates=20, **size).times, [0, 3, 5, 7])
    later = past.resume(until=40, every=1)
    assert np.allclose(later["S"] + later["I"] + later["R"], 63)
    assert later["I"][:, -1].max() < 0.1


@given(st.integers(0, 99), st.integers(1, 12), st.integers(0, 2000))
def test_dropping_dead_lines_changes_no_path(seed, particles, room):
    random, kept, pruned = np.random.default_rng(seed), paths._FamilyTree(), paths._FamilyTree()
    for _ in range(15):
        counts, parents = (
            random.random((particles, random.integers(3), 2)),
            random.integers(particles, size=particles),
        )
        kept.grow(counts, -counts, parents)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(paths, "_KEPT_BYTES", room)
            pruned.grow(counts, -counts, parents)
    assert np.array_equal(kept.lines(np.arange(particles)), pruned.lines(np.arange(particles)))


def test_a_filter_that_dies_is_run_again_and_a_hopeless_one_is_named(monkeypatch):
    fit = with_beta_fixed(pd.DataFrame({"time": [1, 2], "ill": [5, 4]}), {"ill": "exact(I)"})
    assert (fit.paths(replicates=50, particles=2)["I"] == [3, 5, 4]).all()
    monkeypatch.setattr(paths, "MOST_PARTICLES", 2)
    with pytest.raises(se.StochepiError, match=r"no path was found through data row \d"):
        fit.paths(replicates=50, particles=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates"),
        ({"every": -1}, "every"),
        ({"particles": 10}, "no meaning for engine 'ode'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(se.StochepiError, match=message):
        quiet_fit(SIR, DATA, OBSERVE, estimate=["beta"]).paths(**options)
