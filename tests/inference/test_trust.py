"""A fit finds the truth from afar or says that it failed, and its forecasts follow the likelihood."""

import copy
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import stochepi as se
from stochepi.cli import main

SIR = se.Model(
    infected=["I"],
    compartments={"S": 9970, "I": 30, "R": 0},
    parameters={"beta": 5.5e-5, "g": 0.2},
    transitions={"infection": "S -> I @ beta * S * I", "recovery": "I -> R @ g * I"},
)
ILL = {"y": "poisson(I)"}
NEW = {"y": "poisson(incidence(arrival))"}
COUNTS = pd.DataFrame({"time": [1, 2, 4, 5], "y": [4, 7, 9, 3]})  # 23 in 5 days


def arrivals(rate, events=None, **parameters):
    transitions = {"arrival": f"-> X @ {rate}"}
    return se.Model(
        compartments={"X": 0}, parameters=parameters, transitions=transitions, events=events or {}
    )


def prevalence(until, model=SIR):
    runs = se.simulate(model, engine="ode", until=until)
    return pd.DataFrame({"time": runs.times, "y": np.rint(runs["I"][0])})


def fit(*arguments, **options):
    return se.fit(*arguments, **{"seed": 1, "workers": 1} | options)


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)
        return fit(*arguments, **options)


def assert_follows(sample, cdf):
    """Three quantiles, within four standard errors of 400 independent draws."""
    levels = np.array([0.025, 0.5, 0.975])
    assert (
        np.abs(cdf(np.quantile(sample, levels)) - levels) < 4 * np.sqrt(levels * (1 - levels) / 400)
    ).all()


@pytest.mark.parametrize(("start", "bounds"), [(0.01, None), (5.5e-8, None), (0.055, (0, 1))])
def test_a_rate_is_found_from_orders_of_magnitude_away(start, bounds):
    found = fit(SIR, prevalence(12), ILL, estimate={"beta": bounds}, parameters={"beta": start})
    assert found.estimates.loc["beta", "estimate"] == pytest.approx(5.5e-5, rel=2e-3)
    assert found.converged


def test_rates_and_a_count_are_found_when_all_start_far_off():
    start = {"parameters": {"beta": 5.5e-8, "g": 200}, "initial": {"I": 30_000}}
    found = fit(SIR, prevalence(40), ILL, estimate=["beta", "g", "I"], **start)
    assert found.estimates["estimate"].tolist() == pytest.approx([5.5e-5, 0.2, 30], rel=0.01)


def test_a_default_prior_does_not_pull_towards_a_bad_start():
    table = pd.DataFrame({"time": [1], "y": [3]})
    found = fit(arrivals("b", b=3000), table, NEW, estimate=["b"], draws=300, warmup=100)
    mean_log = np.log(found.draws["b"]).mean()  # 0.92 with a level prior, and 1.31 with one about the start
    assert abs(mean_log - 0.92) < 4 * 0.63 / np.sqrt(found.estimates["ess"].iloc[0]) < 0.2


def test_particle_mcmc_finds_the_rates_from_afar():
    options = {"engine": "binomial", "dt": 0.25, "particles": 50, "chains": 2, "draws": 30, "warmup": 30}
    start = {"beta": 0.055, "g": 2e-4}
    runs = se.simulate(SIR, engine="ode", until=40, every=5)
    table = pd.DataFrame({"time": runs.times[1:], "y": np.rint(runs.incidence("infection")[0])})
    observe = {"y": "poisson(incidence(infection))"}
    found = quiet_fit(SIR, table, observe, estimate=list(start), parameters=start, **options)
    assert found.estimates["estimate"].tolist() == pytest.approx([5.5e-5, 0.2], rel=0.15)


@pytest.mark.parametrize("options", [{}, {"draws": 20, "warmup": 20}])
def test_a_fit_that_misses_its_data_says_so_first(options):
    found = quiet_fit(SIR, prevalence(12), ILL, estimate={"beta": (5e-4, 2e-3)}, **options)
    assert not found.converged
    assert "far outside its own predictions" in found.warnings[0]


def test_overdispersion_is_no_failure():
    model = SIR.replace(initial={"S": 1e7, "I": 3e4}, parameters={"beta": 5.5e-8})
    table = prevalence(40, model)
    table["y"] = np.random.default_rng(1).negative_binomial(3, 3 / (3 + table["y"]))
    found = quiet_fit(model, table, ILL, estimate=["beta", "g"])
    assert found.converged
    assert "negbinomial" in found.warnings[0]


@pytest.mark.parametrize("bounds", [(0, 1), None])
def test_a_forecast_follows_the_likelihood_on_a_bound(bounds):
    """23 arrivals where at most 20 are expected, so the best cut is 0."""
    found = quiet_fit(arrivals("4 * (1 - cut)", cut=0.5), COUNTS, NEW, estimate={"cut": bounds})
    assert found.estimates.loc["cut", "estimate"] < 1e-3
    law = stats.gamma(24, scale=1 / 5)
    assert_follows(
        found.forecast(until=6, replicates=1000)["X"][:, -1] / 6, lambda x: law.cdf(x) / law.cdf(4)
    )


def test_a_forecast_after_a_lockdown_of_no_effect_agrees_with_quadrature():
    model = se.Model(
        compartments={"I": 10},
        parameters={"b": 0.4, "cut": 0.3, "mixing": 1},
        transitions={"infection": "-> I @ b * mixing * I", "recovery": "I -> @ 0.2 * I"},
        events={"lockdown": {"at": 8, "set": {"mixing": "1 - cut"}}},
    )
    days, ill = np.arange(1, 11), [12, 15, 18, 22, 27, 33, 40, 49, 63, 78]
    found = quiet_fit(
        model, pd.DataFrame({"time": days, "y": ill}), ILL, estimate={"b": (0, 1), "cut": (0, 1)}
    )
    assert found.estimates.loc["cut", "estimate"] < 1e-3
    b, cut = (x.reshape(-1, 1) for x in np.meshgrid(np.linspace(0.3, 0.5, 100), np.arange(0.5, 200) / 200))
    times = np.append(days, 20)
    paths = 10 * np.exp((b - 0.2) * times - b * cut * np.maximum(times - 8, 0))
    weights = stats.poisson.pmf(ill, paths[:, :-1]).prod(axis=1)
    ahead = found.forecast(until=20, replicates=1000)["I"][:, -1]
    assert_follows(ahead, lambda x: weights @ (paths[:, -1:] < x) / weights.sum())


def test_an_interval_allows_for_another_unknown_leaving_its_bound():
    """23 arrivals at the rate b * (1 - cut), and one measurement of cut: its best value is 0."""
    table = COUNTS.assign(z=[-0.05, None, None, None])
    model, observe = arrivals("b * (1 - cut)", b=4, cut=0.5), NEW | {"z": "normal(cut, 0.3)"}
    found = quiet_fit(model, table, observe, estimate={"b": None, "cut": (0, 1)})
    b, cut = np.meshgrid(np.linspace(2, 16, 1401), np.linspace(0, 0.9, 451))
    heights = stats.poisson.logpmf(23, 5 * b * (1 - cut)) + stats.norm.logpdf(-0.05, cut, 0.3)
    likely = b[heights > heights.max() - stats.chi2.ppf(0.95, 1) / 2]
    assert found.estimates.loc["b", ["low", "high"]].tolist() == pytest.approx(
        [likely.min(), likely.max()], rel=0.01
    )


def test_a_forecast_follows_a_skewed_likelihood():
    found = fit(arrivals("b", b=1), pd.DataFrame({"time": [1], "y": [1]}), NEW, estimate={"b": (0, 50)})
    assert_follows(found.forecast(until=2, replicates=1000).drawn["b"], stats.gamma(2).cdf)


def test_a_forecast_follows_a_curved_ridge():
    """Only the sum is known, and both parts are spread evenly along it."""
    table = pd.DataFrame({"time": [1], "y": [1000]})
    bounds = dict.fromkeys("ab", (0, 5000))
    found = quiet_fit(arrivals("a + b", a=100, b=900), table, NEW, estimate=bounds)
    drawn = found.forecast(until=2, replicates=1000).drawn
    assert_follows(drawn["a"] + drawn["b"], stats.gamma(1002).cdf)
    assert_follows(drawn["a"] / (drawn["a"] + drawn["b"]), stats.uniform.cdf)


def test_a_forecast_reports_the_random_values_that_its_paths_ran_with():
    model = se.Model(
        infected=["I"],
        compartments={"S": 1000, "I": "poisson(20)", "R": 0},
        parameters={"b": "uniform(0.1, 1)", "g": 0.2, "c": "uniform(0, 1)"},
        transitions={"infection": "S -> I @ b * S * I / 1000", "recovery": "I -> R @ g * I"},
        events={"halving": {"at": 1, "set": {"c": "c / 2"}}},
        definitions={"b_now": "b", "c_now": "c"},
    )
    options = {"engine": "gillespie", "particles": 50, "chains": 1, "draws": 20, "warmup": 0}
    found = quiet_fit(model, pd.DataFrame({"time": [4], "y": [60]}), ILL, estimate=["g"], **options)
    ahead = found.forecast(until=6, replicates=40)
    assert ahead.drawn["b"].to_numpy() == pytest.approx(ahead["b_now"][:, 0])
    assert ahead.drawn["c"].to_numpy() == pytest.approx(2 * ahead["c_now"][:, 0])
    assert (ahead.drawn["I"] == (ahead["S"] + ahead["I"] + ahead["R"])[:, 0] - 1000).all()
    expected = ahead["b_now"] * ahead["S"] / 1000 / ahead.drawn["g"].to_numpy()[:, None]
    assert np.asarray(se.theory.rt(ahead)) == pytest.approx(expected)
    later = ahead.resume(until=7, parameters={"b": 0.1})
    assert np.asarray(se.theory.rt(later))[:, :3] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            arrivals("b * exp(w)", {"walk": {"every": 1, "set": {"w": "w + normal(0, 0.3)"}}}, b=2, w=0),
            "drops the random draws of event 'walk'.*engine 'auto'",
        ),
        (arrivals("b * c", b=2, c="2 * u", u="uniform(0, 1)"), "holds the random 'u'.*engine 'auto'"),
    ],
)
def test_the_ode_says_which_chance_it_drops(model, message):
    with pytest.warns(se.StochepiWarning, match=message):
        fit(model, COUNTS, NEW, estimate=["b"])


def test_chance_that_is_estimated_or_idle_or_demographic_needs_no_warning():
    events = {"cull": {"at": 2, "move": {"X ->": "binomial(X, 0.5)"}}}
    model = arrivals("b", events, b="uniform(1, 9)", cost="uniform(0, 1)")
    assert fit(model, COUNTS, NEW, estimate=["b"]).warnings == ()


@pytest.mark.parametrize("options", [{"estimate": {"X": (1, 4)}}, {"priors": {"X": "uniform(1, 4)"}}])
def test_whole_counts_weigh_the_same_at_the_ends_of_their_range(options):
    model = se.Model(compartments={"X": 2, "Y": 0}, transitions={"arrival": "-> Y @ 0"})
    sampling = {"estimate": ["X"], "engine": "gillespie", "particles": 1, "draws": 500, "warmup": 100}
    found = quiet_fit(model, pd.DataFrame({"time": [1], "y": [0]}), NEW, **sampling | options)
    ends = found.draws["X"].isin([1, 4]).mean()
    assert set(found.draws["X"]) == {1, 2, 3, 4}
    assert abs(ends - 0.5) < 4 * 0.5 / np.sqrt(found.estimates["ess"].iloc[0]) < 1 / 6


@pytest.mark.parametrize(
    ("law", "options"),
    [
        ("poisson(X)", {}),
        ("exact(X)", {"algorithm": "mle"}),
        ("poisson(X)", {"particles": 20, "draws": 10, "warmup": 0}),
    ],
)
def test_a_fit_forecasts_the_same_after_pickle_and_deepcopy(law, options):
    table = COUNTS.assign(y=COUNTS["y"].cumsum())
    found = quiet_fit(arrivals("b", b=2), table, {"y": law}, estimate=["b"], **options)
    copies = [pickle.loads(pickle.dumps(found))]
    expected = found.forecast(until=7, replicates=20)["X"]
    for twin in (*copies, copy.deepcopy(found)):
        assert (twin.forecast(until=7, replicates=20)["X"] == expected).all()


def test_the_command_says_that_a_fit_failed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sir.toml").write_text(SIR.to_toml())
    prevalence(12).to_csv("cases.csv", index=False)
    command = "fit sir.toml cases.csv --observe y=poisson(I) --estimate beta=5e-4:2e-3 --seed 1 --json"
    main(command.split())
    result = json.loads(capsys.readouterr().out)
    assert not result["converged"]
    assert result["warnings"][0].startswith("the fit failed")


def test_the_command_writes_a_forecast_in_the_time_of_the_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x.toml").write_text(arrivals("b", b=2).to_toml())
    COUNTS.assign(time=COUNTS["time"] + 2000).to_csv("x.csv", index=False)
    command = "fit x.toml x.csv --observe y=poisson(incidence(arrival)) --estimate b --seed 1"
    main(f"{command} --start 2000 --until 2007 --replicates 5 --forecast ahead.csv".split())
    assert pd.read_csv("ahead.csv")["time"].tolist() == [2005, 2006, 2007]


def test_a_plot_by_year_has_whole_years():
    table = COUNTS.assign(time=COUNTS["time"] + 2000)
    ax = fit(arrivals("b", b=2), table, NEW, estimate=["b"], start=2000).plot(ax=Figure().subplots())
    assert ax.get_xticks().tolist() == list(range(2000, 2007))


@pytest.mark.parametrize(("column", "first"), [("week_start", "2024-01-08"), ("week_ending", "2024-01-14")])
def test_weekly_incidence_starts_with_its_first_week_and_is_predicted_at_its_rows(column, first):
    table = pd.DataFrame({column: pd.date_range(first, periods=3, freq="7D"), "y": [245, 735, 1225]})
    observe = NEW | {"clock": "normal(t, 1)"}
    with pytest.warns(se.StochepiWarning, match="time 0 is taken to be 2024-01-08"):
        found = fit(arrivals("b * t", b=2), table.assign(clock=[3, 10, 17]), observe, estimate=["b"])
    predicted = found.predictions
    assert predicted["date"].tolist() == 2 * table[column].tolist()
    assert predicted["mean"][:3].tolist() == pytest.approx(table["y"], rel=0.01)
