"""Fits against closed forms, quadrature and published values."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import stochepi as se
from stochepi.cli import main
from stochepi.inference.algorithms.diagnostics import effective_size, r_hat

ARRIVALS = se.Model(compartments={"X": 0}, parameters={"b": 2}, transitions={"arrival": "-> X @ b"})
COUNTS = pd.DataFrame({"time": [1, 2, 4, 5], "y": [4, 7, 9, 3]})  # 23 in 5 days
NEW = {"y": "poisson(incidence(arrival))"}
RECOVERY = se.Model(
    infected=["I"], compartments={"I": 12}, parameters={"mu": 0.5}, transitions={"recovery": "I -> @ mu * I"}
)


def fit(*arguments, **options):
    return se.fit(*arguments, **{"seed": 1, "workers": 1} | options)


def assert_drawn_from(found, name, cdf):
    """Three quantiles, each within four standard errors."""
    levels, row = np.array([0.025, 0.5, 0.975]), found.estimates.loc[name]
    errors = np.sqrt(levels * (1 - levels) / row["ess"])
    assert (np.abs(cdf(row[["low", "estimate", "high"]].to_numpy(float)) - levels) < 4 * errors).all()
    assert row["ess"] > 200


def test_maximum_likelihood_and_its_interval_match_the_closed_form():
    found = fit(ARRIVALS, COUNTS, NEW, estimate=["b"])

    def excess(b):
        return 2 * (23 * np.log(4.6 / b) + 5 * b - 23) - stats.chi2(1).ppf(0.95)

    expected = [4.6, optimize.brentq(excess, 1, 4.6), optimize.brentq(excess, 4.6, 20)]
    assert found.estimates.loc["b"].tolist() == pytest.approx(expected, rel=2e-3)
    assert found.log_likelihood == pytest.approx(se.log_likelihood(found.model, COUNTS, NEW, engine="ode"))
    assert found.predictions["mean"].tolist() == pytest.approx([4.6, 4.6, 9.2, 4.6], rel=0.08)
    ahead = found.forecast(until=7)
    assert ahead.times.tolist() == [5, 6, 7]
    assert np.quantile(ahead["X"][:, -1] / 7, [0.16, 0.84]) == pytest.approx([3.73, 5.67], rel=0.08)


def test_intervals_profile_out_the_other_unknowns():
    """A straight line with known error, where least squares gives the answer."""
    times = np.arange(1.0, 9)
    values = 40 + 3 * times + np.random.default_rng(1).normal(0, 2, 8)
    found = fit(
        ARRIVALS, pd.DataFrame({"time": times, "y": values}), {"y": "normal(X, 2)"}, estimate=["b", "X"]
    )
    line, covariance = np.polyfit(times, values, 1, w=np.full(8, 0.5), cov="unscaled")
    errors = np.sqrt(np.diag(covariance))
    scores = (found.estimates.to_numpy() - line[:, None]) / errors[:, None]
    assert scores == pytest.approx(np.tile([0, -1.96, 1.96], (2, 1)), abs=0.03)


def test_parameters_are_recovered_from_simulated_cases():
    truth = {"beta": 0.0025, "alpha": 0.6, "rho": 0.7}
    runs = se.simulate("school", until=18, engine="ode", parameters={"beta": 0.0025, "alpha": 0.6})
    random = np.random.default_rng(1)
    table = {"day": runs.times[1:], "ill": random.poisson(runs["I"][0, 1:])}
    table["new"] = random.poisson(0.7 * runs.incidence("infection")[0])
    observe = {"ill": "poisson(I)", "new": "poisson(rho * incidence(infection))"}
    found = fit("school", pd.DataFrame(table), observe, estimate=list(truth), parameters={"beta": 0.001})
    for name, (estimate, low, high) in found.estimates.iterrows():
        assert abs(estimate - truth[name]) < 3.5 * (high - low) / 3.92 < 0.2 * truth[name]
    assert found.converged


def test_cells_of_a_grouped_parameter_are_estimated():
    model = se.Model(
        groups={"age": ["child", "elder"]},
        compartments={"X[age]": 0},
        parameters={"b[age]": [1, 2]},
        transitions={"arrival": "-> X[a] @ b[a]"},
    )
    table = pd.DataFrame({"time": [10], "young": [30], "old": [70]})
    observe = {"young": 'poisson(X["child"])', "old": 'poisson(X["elder"])'}
    both = fit(model, table, observe, estimate="b").estimates["estimate"]
    assert both.to_dict() == pytest.approx({"b[child]": 3, "b[elder]": 7}, rel=2e-3)
    one = fit(model, table, observe, estimate=['b["elder"]'])
    assert one.model == model.replace(parameters={"b[elder]": one.estimates["estimate"].iloc[0]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": ["b", "rho"]}, "not identified: 'b', 'rho'"),
        ({"estimate": {"b": (1, 20), "rho": (0.1, 1)}}, "not identified: 'b', 'rho'"),
        ({"estimate": {"b": (1, 4)}, "parameters": {"rho": 1}}, "'b' is at a bound"),
        ({"estimate": ["b", "rho"], "draws": 300, "warmup": 200}, "not identified: 'b', 'rho'"),
        ({"estimate": ["b"], "parameters": {"rho": 1}, "draws": 10, "warmup": 0}, "did not converge"),
    ],
)
def test_doubtful_fits_warn(options, message):
    with pytest.warns(se.StochepiWarning) as caught:
        found = fit(ARRIVALS, COUNTS, {"y": "poisson(rho * incidence(arrival))"}, **options)
    assert any(message in doubt for doubt in found.warnings)
    assert [str(warning.message) for warning in caught] == list(found.warnings)


def test_mcmc_on_the_ode_draws_the_conjugate_posterior():
    found = fit(
        ARRIVALS, COUNTS, NEW, estimate=["b"], priors={"b": "gamma(mean=2, shape=6)"}, draws=400, warmup=100
    )
    assert_drawn_from(found, "b", stats.gamma(6 + 23, scale=1 / (3 + 5)).cdf)
    assert found.draws.shape == (1600, 1)


def test_particle_mcmc_and_its_forecast_match_the_exact_posterior():
    """Twelve cases recover unseen; half of those left are found on days 1 and 2."""
    table = pd.DataFrame({"date": pd.to_datetime(["2025-02-25", "2025-02-26"]), "found": [4, 1]})
    options = {"engine": "gillespie", "particles": 30, "draws": 800, "warmup": 150, "start": "2025-02-24"}
    found = fit(RECOVERY, table, {"found": "binomial(I, 0.5)"}, estimate={"mu": (0, 3)}, **options)
    mu, first, second = np.ix_(np.linspace(0, 3, 601)[1:], np.arange(13), np.arange(13))
    joint = stats.binom.pmf(first, 12, np.exp(-mu)) * stats.binom.pmf(4, first, 0.5)
    joint = joint * stats.binom.pmf(second, first, np.exp(-mu)) * stats.binom.pmf(1, second, 0.5)
    joint /= joint.sum()
    assert_drawn_from(found, "mu", lambda x: np.interp(x, mu.ravel(), joint.sum(axis=(1, 2)).cumsum()))

    ahead = found.forecast(until="2025-03-05", replicates=20_000)
    chances = (1 - np.exp(-3 * mu)) ** second
    exact = (joint * chances).sum()
    error = np.sqrt((joint * (chances - exact) ** 2).sum() / found.estimates["ess"].iloc[0] + 0.25 / 20_000)
    assert abs(ahead.extinction(at="2025-03-01").value - exact) < 4 * error < 0.07
    assert ahead["I"][:, 0].min() == 1  # one case was seen
    assert (ahead["I"] + ahead["recovery"] == 12).all()
    with pytest.raises(se.StochepiError, match="before these runs begin"):
        ahead.extinction(at=1)
    with pytest.raises(se.StochepiError, match="provenance"):
        se.simulate(ahead.provenance)


def test_a_forecast_carries_on_the_waits_and_a_count_can_be_estimated():
    model = se.Model(infected=["I"], compartments={"I": 5}, transitions={"recovery": "I -> after fixed(3)"})
    options = {
        "engine": "gillespie",
        "particles": 1,
        "draws": 500,
        "warmup": 100,
        "priors": {"I": "poisson(8)"},
    }
    found = fit(
        model, pd.DataFrame({"time": [2], "y": [6]}), {"y": "binomial(I, 0.75)"}, estimate=["I"], **options
    )
    unseen = found.draws["I"] - 6  # Poisson, with mean 2
    assert abs(unseen.mean() - 2) < 4 * np.sqrt(2 / found.estimates["ess"].iloc[0])
    ahead = found.forecast(until=4, every=0.5, replicates=50)
    assert [ahead.extinction(at=time).value for time in (2.5, 3)] == [0, 1]


@pytest.mark.slow
def test_eyam_gives_the_published_intervals(data):
    model = se.Model(
        infected=["I"],
        compartments={"S": 254, "I": 7, "R": 0},
        parameters={"alpha": 1, "beta": 0.05},
        transitions={"infection": "S -> I @ beta * S * I", "removal": "I -> R @ alpha * I"},
    )
    priors = {"log(alpha)": "normal(0, 100)", "log(beta)": "normal(0, 100)"}
    observe, path = {"S": "exact(S)", "I": "exact(I)"}, data / "eyam_1666" / "eyam.csv"
    found = fit(
        model, path, observe, estimate=["alpha", "beta"], priors=priors, draws=300, warmup=100, starts=1
    )
    for name, published in {"alpha": [2.72, 3.81], "beta": [0.0165, 0.0233]}.items():
        row, sd = found.estimates.loc[name], np.log(published[1] / published[0]) / 3.92
        error = 2.67 * sd * np.sqrt(1 / row["ess"] + 1 / 1000)  # of a normal's 2.5% quantile
        assert np.abs(np.log(row[["low", "high"]].to_numpy(float) / published)).max() < 4 * error < 0.07
    assert (found.forecast(until=5, replicates=9)["S"] == 83).all()
    assert [panel.get_ylabel() for panel in found.plot()] == ["S", "I"]
    plt.close("all")


def test_diagnostics_match_an_autoregression():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(4, 20_000)))
    assert effective_size(chains) == pytest.approx(80_000 * 0.2 / 1.8, rel=0.1)
    assert r_hat(chains) < 1.005
    assert r_hat(chains + np.array([[0], [0], [0], [2]])) > 1.1
    assert r_hat(chains * np.array([[1], [1], [1], [4]])) > 1.1
    assert r_hat(np.ones((2, 10))) == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": ["bb"]}, "did you mean 'b'"),
        ({"estimate": []}, "nothing to estimate"),
        ({"estimate": {"b": (3, 1)}}, "bounds of 'b'"),
        ({"priors": {"c": "uniform(0, 1)"}}, "'c' is not estimated"),
        ({"priors": {"b": "normal(0, -1)"}}, "impossible arguments"),
        ({"priors": {"b": "normal(X, 1)"}}, "cannot depend on 'X'"),
        ({"priors": {"b": "uniform(0, 9)"}, "algorithm": "mle"}, "takes no priors"),
        ({"method": "mcmc"}, "give algorithm"),
        ({"observe": {"y": "exact(X)"}, "engine": "ode"}, "never gives whole counts"),
        ({"observe": {"y": "exact(X)"}}, "none of the values .* data row 4"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(se.StochepiError, match=message):
        fit(ARRIVALS, COUNTS, **{"observe": NEW, "estimate": ["b"]} | options)


def test_the_command_reads_fits_and_forecasts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(RECOVERY.to_toml())
    (tmp_path / "cases.csv").write_text("date,$ill\n01/02/2025,6\n02/02/2025,3\n")
    command = "fit model.toml cases.csv --observe $ill=exact(I) --estimate mu=0:5 --algorithm mle --dayfirst"
    command += (
        " --start 2025-01-31 --until 2025-02-05 --seed 1 --out fit.csv --plot fit.png --forecast ahead.csv"
    )
    assert main([*command.split(), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["estimates"][0]["estimate"] == pytest.approx(np.log(2), rel=2e-3)
    left = np.exp(-np.linspace(0, 5, 2001))  # the chance of staying ill for a day
    likelihood = left**9 * (1 - left) ** 9
    expected = np.average((1 - left**3) ** 3, weights=likelihood)
    assert abs(result["extinction"]["value"] - expected) < 4 * np.sqrt(0.25 / 1000)
    assert len(pd.read_csv("ahead.csv")) == 4
    assert (tmp_path / "fit.png").stat().st_size
    assert main(command.split()) == 0
    assert "probability that nobody is infected" in capsys.readouterr().out
