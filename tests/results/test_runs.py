import json
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from montecarlo.small_models import assert_same_runs, imports, model, towns
from scipy import sparse, stats

import stochepi as se
from stochepi.results.estimate import interval, proportion


@pytest.fixture(scope="module")
def runs():
    return se.simulate(towns(), replicates=40, seed=1, start="2020-02-27", peaks=["share"])


def errors_from(estimate, truth):
    """In standard errors."""
    return abs(estimate.value - truth) / np.sqrt(truth * (1 - truth) / estimate.replicates)


def test_resuming_warns_where_it_undoes_an_event():
    model = se.Model(
        compartments={"X": 0},
        parameters={"R0": 2, "beta": "R0 / 2"},
        transitions={"case": "-> X @ beta"},
        events={"lockdown": {"at": 2, "set": {"beta": "0.3 * beta"}}},
    )
    se.simulate(model, until=1).resume(until=4, parameters={"R0": 1})
    locked = se.simulate(model, until=3)
    assert locked.resume(until=4, parameters={"R0": 1, "beta": "0.5 * beta"})["beta"][0, -1] == 0.15
    with pytest.warns(se.StochepiWarning, match="'beta' is worked out anew"):
        locked.resume(until=4, parameters={"R0": 1})


def test_arrays_balance_and_are_read_only(runs):
    assert runs["I"].shape == (40, 7, 2)
    assert runs["travel"].shape == (40, 7, 2, 2)
    np.testing.assert_array_equal(runs["recovery"], runs["recovery.R"] + runs["recovery.S"])
    change = runs.incidence("recovery.S") - runs.incidence("infection")
    np.testing.assert_array_equal(np.diff(runs["S"], axis=1), change)
    np.testing.assert_allclose(runs["share"], runs["I"].sum(axis=2) / 102)
    assert "recovery" in runs and "m" not in runs
    with pytest.raises(ValueError, match="read-only"):
        runs["I"][0] = 0


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda runs: runs["infecton"], "did you mean 'infection'"),
        (lambda runs: runs[0], "one name as text"),
        (lambda runs: runs.incidence("I"), "is a compartment"),
        (lambda runs: runs.quantiles([5, 95]), "from 0 to 1"),
        (lambda runs: runs.to_frame(names=[]), "nothing to tabulate"),
        (lambda runs: runs.labels("share"), "no groups"),
        (lambda runs: runs.extinction(at=7), "outside the run"),
        (lambda runs: runs.extinction(group="nort"), "did you mean 'north'"),
        (lambda runs: runs.extinction(at=0.5, group="north"), "add it to times"),
        (lambda runs: runs.minor_outbreak(0), "threshold must be"),
        (lambda runs: runs.resume(), "give until"),
        (lambda runs: runs.resume(until=6), "later until"),
        (lambda runs: runs.resume(until=9, parameters={"bet": 1}), "did you mean 'beta'"),
        (lambda runs: runs.to_parquet("runs.csv"), r"end its name in \.parquet"),
        (lambda runs: runs.save(None), "name of a file"),
    ],
)
def test_mistakes_are_named(runs, ask, message):
    with pytest.raises(se.StochepiError, match=message):
        ask(runs)


def test_frames_are_labelled_by_group_and_date(runs):
    wide = runs.to_frame().set_index(["replicate", "date"])
    assert wide.loc[(3, "2020-03-01"), "time"] == 3  # a leap year
    np.testing.assert_array_equal(wide["travel[north, south]"], runs["travel"][:, :, 0, 1].ravel())
    long = runs.to_frame(long=True, names=["share", "I"])
    assert list(long) == ["replicate", "time", "date", "name", "town", "value"]
    south = long.query("name == 'I' and town == 'south' and replicate == 5")
    np.testing.assert_array_equal(south["value"], runs["I"][5, :, 1])


def test_statistics_agree_with_pandas(runs):
    by_date = runs.to_frame().groupby("date")["I[south]"]
    np.testing.assert_allclose(runs.quantiles([0.1, 0.5])["I[south]", 0.1], by_date.quantile(0.1))
    np.testing.assert_allclose(runs.means()["I[south]"], by_date.mean())
    np.testing.assert_allclose(runs.sds()["I[south]"], by_date.std())
    assert runs.quantiles().index.equals(runs.dates)
    assert se.simulate(model()).sds().isna().all(axis=None)


def test_quantiles_of_infinite_values_are_not_nan():
    runs = se.simulate(model(definitions={"inverse": "1 / I"}), replicates=101, seed=1)
    found = runs.quantiles([0, 0.5, 1])["inverse"]
    np.testing.assert_array_equal(found, np.sort(runs["inverse"], axis=0)[[0, 50, 100]].T)
    assert np.isinf(found.iloc[-1, -1])


def test_outcomes_are_exact_and_not_read_off_the_grid():
    coarse, fine = (
        se.simulate("school", replicates=30, seed=1, until=20, every=step) for step in (20, 0.002)
    )
    outcomes = coarse.outcomes()
    pd.testing.assert_frame_equal(outcomes, fine.outcomes())
    assert (outcomes["peak"] - fine["I"].max(axis=1)).between(0, 2).all()
    np.testing.assert_array_equal(outcomes["infections"], 762 - coarse["S"][:, -1], strict=True)
    over = coarse["I"][:, -1] == 0
    assert 0 < over.sum() < 30
    np.testing.assert_array_equal(outcomes["duration"].notna(), over)
    seen = fine.times[(fine["I"][over] == 0).argmax(axis=1)]
    assert (seen - outcomes["duration"][over]).between(0, 0.002).all()


def test_outcomes_by_group(runs):
    by_town, whole = runs.outcomes(by_group=True), runs.outcomes()
    np.testing.assert_array_equal(by_town["final_S"].groupby("replicate").sum(), whole["final_S"])
    arrival = by_town["arrival"].unstack()
    assert (arrival["north"] == 0).all()
    np.testing.assert_array_equal(arrival["south"].notna(), runs["travel"][:, -1, 0, 1] > 0)
    np.testing.assert_allclose(whole["peak_share"], whole["peak"] / 102)
    assert runs.extinction(at=2, group="south").value == (runs["I"][:, 2, 1] == 0).mean()


def test_durations_past_the_horizon_count_as_the_longest():
    quantiles = se.simulate(model(), until=2, replicates=20_000, seed=1).outcome_quantiles([0.5, 0.9])
    assert quantiles["duration"][0.5] == pytest.approx(-np.log(1 - 0.5 ** (1 / 3)), abs=0.036)  # 4 errors
    assert np.isnan(quantiles["duration"][0.9])


def test_extinction_follows_the_law_of_pure_death():
    runs = se.simulate(model(), replicates=40_000, seed=1, record=[])
    assert errors_from(runs.extinction(at=1.3), (1 - np.exp(-1.3)) ** 3) < 4
    assert errors_from(runs.extinction(at=1.3), (1 - np.exp(-1.37)) ** 3) > 4  # the test has power
    table = runs.extinction_times()
    np.testing.assert_allclose(table["probability"], (1 - np.exp(-table["time"])) ** 3, atol=0.01)  # 4 errors
    assert table["high"][2] == pytest.approx(runs.extinction(at=2).high, rel=1e-9)  # SciPy's root, and ours


def test_minor_outbreaks_count_fewer_than_the_threshold():
    runs = se.simulate("school", until=200, every=200, replicates=20_000, seed=1)
    first, second = (0.5 / (0.5 + 0.00218 * susceptible) for susceptible in (762, 761))
    assert errors_from(runs.minor_outbreak(1), first) < 4
    assert errors_from(runs.minor_outbreak(2), first + (1 - first) * second**2) < 4
    assert errors_from(runs.minor_outbreak(2), first) > 4


def test_runs_cut_off_by_the_horizon_are_undecided():
    runs = se.simulate("school", until=2, replicates=1000, seed=1)
    small, over = runs["infection"][:, -1] < 50, runs["I"][:, -1] == 0
    with pytest.warns(se.StochepiWarning, match=f"{(small & ~over).sum()} of 1,000 runs were undecided"):
        estimate = runs.minor_outbreak(50)
    assert estimate.value == (small & over).mean()
    assert estimate.low < estimate.value and estimate.high > small.mean()
    assert "undecided" in str(estimate)


def test_runs_that_can_be_reseeded_have_not_died_out():
    runs = se.simulate(imports(), replicates=20_000, seed=1)
    for at in (1, 4):
        assert errors_from(runs.extinction(at=at), np.exp(-0.5 * (1 - np.exp(-at)))) < 4
    assert (runs.extinction_times()["probability"] == 0).all()
    with pytest.warns(se.StochepiWarning, match="reseeding"):
        assert runs.minor_outbreak(1000).undecided == 20_000
    with pytest.raises(se.StochepiError, match="add it to times"):
        runs.extinction(at=0.5)
    with pytest.raises(se.StochepiError, match="add it to record"):
        se.simulate(imports(), record=["R"]).extinction(at=1)


def test_an_event_still_to_come_keeps_a_run_undecided():
    seeded = model(events={"return": {"at": 50, "set": {"I": 1}}})
    with pytest.warns(se.StochepiWarning, match="undecided"):
        assert se.simulate(seeded, until=40, replicates=20, seed=1).minor_outbreak(5).value == 0
    later = se.simulate(seeded, until=90, replicates=20, seed=1)
    assert later.minor_outbreak(5).value == 1
    assert (later.extinction(at=49).value, later.extinction(at=50).value) == (1, 0)
    assert (later.outcomes()["duration"] > 50).all()


def test_probabilities_need_the_infected():
    with pytest.raises(se.StochepiError, match="who is infected"):
        se.simulate(model(infected=[])).extinction()


def test_intervals_cover_at_their_stated_rate():
    truth, own = (1 - np.exp(-1)) ** 3, model()
    estimates = [
        se.simulate(own, until=1, engine="gillespie", replicates=400, seed=k, workers=1).extinction()
        for k in range(600)
    ]
    covered = np.mean([estimate.low <= truth <= estimate.high for estimate in estimates])
    assert 0.95 - 3 * 0.009 < covered < 0.99  # the standard error is 0.009


@pytest.mark.parametrize("count", [1, 10, 300])
def test_intervals_cover_every_probability(count):
    hits, truths = np.arange(count + 1), np.linspace(1e-6, 1 - 1e-6, 401)[:, None]
    low, high = interval(hits, count)
    coverage = (stats.binom.pmf(hits, count, truths) * ((low <= truths) & (truths <= high))).sum(axis=1)
    assert coverage.min() >= 0.95
    assert (low[1], high[1]) == pytest.approx(stats.binomtest(1, count).proportion_ci())


@pytest.mark.parametrize("count", [1, 2, 10, 300, 100_000])
def test_an_estimate_has_the_ends_that_scipy_gives(count):
    for hits in {0, 1, count // 30, count // 2, count - 1, count}:
        for undecided in {0, (count - hits) // 2, count - hits}:
            found, ends = proportion(hits, count, undecided), np.array(interval(hits, count, undecided))
            assert (found.low, found.high) == pytest.approx(ends, rel=1e-9, abs=0)


def test_provenance_has_the_installed_versions(runs):
    assert runs.provenance["libraries"]["numba"] == version("numba")


def test_drawn_values_are_those_that_the_replicate_used():
    random = model(compartments={"I": "poisson(1000)", "R": 0}, parameters={"gamma": "uniform(0.5, 1.5)"})
    runs = se.simulate(random, until=1, replicates=500, seed=1)
    np.testing.assert_array_equal(runs.drawn["I"], runs["I"][:, 0])
    assert stats.kstest(runs.drawn["gamma"], stats.uniform(0.5, 1).cdf).pvalue > 1e-3
    left = stats.binom(runs["I"][:, 0], np.exp(-runs.drawn["gamma"]))
    assert np.std((runs["I"][:, 1] - left.mean()) / left.std()) == pytest.approx(1, abs=0.13)  # 4 errors


@pytest.mark.parametrize(
    "engine", [{"engine": "gillespie"}, {"engine": "hybrid"}, {"engine": "binomial", "dt": 0.05}]
)
def test_resuming_with_another_rate_follows_the_law(engine):
    derived = model(parameters={"period": 2, "gamma": "1 / period"})
    first = se.simulate(derived, until=1, replicates=20_000, seed=1, **engine)
    both = first.resume(until=2, parameters={"period": 1})
    np.testing.assert_array_equal(both["I"][:, :2], first["I"])
    np.testing.assert_array_equal(both["recovery"], both["R"])
    assert errors_from(both.extinction(), (1 - np.exp(-1.5)) ** 3) < 4
    assert both.extinction(at=1) == first.extinction()
    early = first.outcomes()["duration"].dropna()
    pd.testing.assert_series_equal(both.outcomes()["duration"][early.index], early)
    assert (both.outcomes()["peak"] == 3).all()
    assert_same_runs(both, se.simulate(json.loads(json.dumps(both.provenance))))


def test_resuming_keeps_clocks_events_and_drawn_values():
    waiting = model(
        compartments={"I": 3, "R": 0, "X": 0},
        parameters={"size": "poisson(50)"},
        transitions={"recovery": "I -> R after fixed(2.5)"},
        events={"late": {"when": "I > 0", "delay": 3.5, "set": {"X": "X + size"}}},
    )
    first = se.simulate(waiting, until=1, replicates=9, seed=1)
    runs = first.resume(until=2).resume(until=5)
    assert (runs["I"] == [3, 3, 3, 0, 0, 0]).all()
    np.testing.assert_array_equal(runs["X"], np.outer(first.drawn["size"], [0, 0, 0, 0, 1, 1]))


def test_resuming_keeps_a_decimal_step():
    runs = se.simulate(model(), until=100, every=0.1).resume(until=101)
    assert runs.times.tolist() == [k / 10 for k in range(1011)]


def test_xarray_is_labelled_by_group_and_date(runs):
    dataset = runs.to_xarray()
    np.testing.assert_array_equal(dataset["I"].sel(date="2020-03-01", town="south"), runs["I"][:, 3, 1])
    assert dataset["travel"].dims == ("replicate", "time", "town", "town 2")
    assert json.loads(dataset.attrs["provenance"])["seed"] == 1


def test_sparse_names_are_labelled_by_their_pairs(tmp_path):
    roads = sparse.coo_array(([1.0, 2.0], ([0, 2], [2, 1])), shape=(3, 3))
    graph = se.Model(
        groups={"town": ["a", "b", "c"]},
        compartments={"X[town]": [50, 0, 0]},
        parameters={"m[town, town]": roads},
        transitions={"travel": "X[k] -> X[l] @ m[k, l] * X[k]"},
    )
    se.simulate(graph, until=1, replicates=2, seed=1).save(tmp_path / "graph.runs")
    runs = se.load_runs(tmp_path / "graph.runs")
    assert runs.labels("travel").tolist() == [("a", "c"), ("c", "b")]
    np.testing.assert_array_equal(runs.to_frame()["travel[c, b]"], runs["X"][:, :, 1].ravel())
    assert runs.to_xarray()["travel town 2"].values.tolist() == ["c", "b"]
    assert list(se.summarize(graph, until=1).means(names=["travel"])) == ["travel[a, c]", "travel[c, b]"]


@pytest.mark.parametrize("long", [False, True])
def test_parquet_holds_the_frame_and_its_provenance(runs, tmp_path, long):
    runs.to_parquet(tmp_path / "runs.parquet", long=long)
    frame, expected = pd.read_parquet(tmp_path / "runs.parquet"), runs.to_frame(long=long)
    pd.testing.assert_frame_equal(frame, expected.astype({"date": frame["date"].dtype}))
    assert_same_runs(runs, se.simulate(json.loads(frame.attrs["provenance"])))
