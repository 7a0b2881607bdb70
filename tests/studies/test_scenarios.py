import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stochepi as se
from stochepi.results.runs import contents_of

DECAY = se.Model(
    infected=["I"],
    compartments={"I": 50, "D": 0},
    parameters={"k": 1.0},
    transitions={"death": "I -> D @ k * I"},
    run={"until": 1},
)
QUICK = {"seed": 1, "workers": 1}


def row(found, outcome, scenario):
    return found.table.set_index(["outcome", "scenario"]).loc[outcome, scenario]


@pytest.mark.parametrize(
    "engine", [{"engine": "gillespie"}, {"engine": "hybrid"}, {"engine": "binomial", "dt": 0.1}]
)
def test_deaths_averted_match_the_closed_form(engine):
    found = se.scenarios(DECAY, {"slow": {"k": 0.5}}, outcomes=["D"], replicates=4000, **QUICK, **engine)
    slow, averted = row(found, "D", "slow"), 50 * (np.exp(-0.5) - np.exp(-1))
    error = (slow.difference_high - slow.difference_low) / 3.92
    assert abs(slow.difference + averted) < 4 * error < 0.02 * averted


def test_samples_and_curves_are_those_of_simulate():
    found = se.scenarios("sird", ["both"], parameters={"N": 1000}, replicates=70, **QUICK)
    runs = se.simulate("sird", parameters={"N": 1000, "r": 0.25, "u": 0.01}, replicates=70, **QUICK)
    np.testing.assert_array_equal(found.samples.loc["both"], runs.outcomes()[found.samples.columns])
    curve = found.curves[found.curves.scenario == "both"]
    np.testing.assert_allclose(curve["mean"], runs["I"].mean(axis=0))
    np.testing.assert_allclose(
        curve.high - curve["mean"], stats.t.ppf(0.975, 69) * stats.sem(runs["I"]), atol=1e-9
    )


def test_pairing_narrows_the_interval():
    options = {"parameters": {"N": 5000}, "replicates": 1000, "workers": 1}
    paired = row(
        se.scenarios("sird", {"doses": {"u": 0.002}}, outcomes=["D"], seed=1, **options), "D", "doses"
    )
    model = se.load("sird")
    apart = [
        se.simulate(model.replace(parameters={"u": u}), seed=seed, record=["D"], **options)["D"][:, -1]
        for u, seed in ((0.002, 2), (0, 3))
    ]
    independent = stats.ttest_ind(*apart, equal_var=False).confidence_interval()
    factor = (independent.high - independent.low) / (paired.difference_high - paired.difference_low)
    assert factor > 3
    assert paired.narrowing == pytest.approx(factor, rel=0.1)


def test_intervals_of_differences_cover():
    one = DECAY.replace(initial={"I": 2})
    truths = {
        "D": 2 * (np.exp(-1) - np.exp(-0.5)),
        "extinction": (1 - np.exp(-0.5)) ** 2 - (1 - np.exp(-1)) ** 2,
    }
    covered = dict.fromkeys(truths, 0)
    for seed in range(100):
        found = se.scenarios(
            one, {"slow": {"k": 0.5}}, outcomes=list(truths), replicates=100, record=[], seed=seed, workers=1
        )
        for name, truth in truths.items():
            slow = row(found, name, "slow")
            covered[name] += slow.difference_low <= truth <= slow.difference_high
    assert 88 <= covered["D"] < 100  # 95, less three standard errors
    assert covered["extinction"] >= 92


def test_undecided_runs_are_mentioned_and_widen_intervals():
    options = {"until": 3, "replicates": 200, **QUICK}
    with pytest.warns(se.StochepiWarning, match="undecided"):
        found = se.scenarios(
            "school",
            {"slow": {"beta": 0.001}},
            outcomes=["minor_outbreak", "duration"],
            threshold=50,
            **options,
        )
        alone = se.simulate("school", **options).minor_outbreak(50)
    base = row(found, "minor_outbreak", "baseline")
    assert (base["mean"], base.low, base.high, base.undecided) == pytest.approx(
        (alone.value, alone.low, alone.high, alone.undecided)
    )
    slow = row(found, "minor_outbreak", "slow")  # its interval must hold however the open runs end
    assert slow.difference_low < slow.difference - base.undecided / 200
    assert slow.difference_high > slow.difference + slow.undecided / 200
    assert np.isnan(row(found, "duration", "slow")["mean"])
    assert "undecided" in str(found)


def test_forms_of_changes_and_another_baseline():
    changes = {
        "flat": {"k": 2, "I": 10},
        "nested": {"about": "the same", "parameters": {"k": 2}, "initial": {"I": 10}},
        "whole": DECAY.replace(parameters={"k": 2}, initial={"I": 10}),
    }
    found = se.scenarios(DECAY, changes, baseline="nested", outcomes=["D"], engine="ode")
    assert list(found.table.scenario) == ["nested", "flat", "whole"]
    np.testing.assert_allclose(found.table["mean"], 10 * (1 - np.exp(-2)), rtol=1e-6)
    assert not found.table.difference.any()


def test_outcomes_with_groups_random_parameters_and_totals():
    table = se.load("groups").to_dict()
    model = se.Model(**table, totals={"lost": "sum(I)"}).replace(parameters={"m": "uniform(0.1, 0.2)"})
    names = [
        "R",
        "final_R[elder]",
        "peak_I",
        "peak_I[child]",
        'm * lost - R["child"] + peak / t',
        "peak > 1000",
    ]
    found = se.scenarios(model, {"more": {"I[child]": 5}}, outcomes=names, replicates=8, **QUICK)
    runs = se.simulate(model, replicates=8, peaks=["I"], **QUICK)
    plain, ends = runs.outcomes(), runs["R"][:, -1]
    m = contents_of(runs)[1].drawn["m"]
    formula = m * plain.final_lost - ends[:, 0] + plain.peak / 300
    wanted = [plain.final_R, ends[:, 2], plain.peak, plain["peak_I[child]"], formula, plain.peak > 1000]
    np.testing.assert_allclose(found.samples.loc["baseline"].T, np.array(wanted, dtype=float))


@settings(max_examples=15)
@given(st.integers(0, 99), st.integers(1, 70))
def test_a_scenario_that_changes_nothing_differs_by_nothing(seed, replicates):
    found = se.scenarios(DECAY, {"same": {"k": 1}}, replicates=replicates, seed=seed, workers=1)
    assert found.samples.loc["same"].equals(found.samples.loc["baseline"])
    assert (found.seed, found.replicates) == (seed, replicates)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scenarios": ["distansing"]}, "did you mean 'distancing'"),
        ({"scenarios": {"a": {"alfa": 1}}}, "scenario 'a'.*did you mean 'alpha'"),
        ({"scenarios": {"a": 3}}, "expected changes"),
        ({"scenarios": {}}, "no scenario to compare"),
        ({"baseline": "bth"}, "did you mean 'both'"),
        ({"outcomes": ["final_d"]}, "did you mean 'final_D'"),
        ({"outcomes": ["__import__('os')"]}, "outcome"),
        ({"outcomes": ["2 * r0"]}, "ask for it alone"),
        ({"outcomes": []}, "empty"),
        ({"outcomes": ["minor_outbreak"]}, "needs threshold"),
        ({"outcomes": ["extinction"], "engine": "ode"}, "no probabilities"),
        ({"replicate": 5}, "did you mean 'replicates'"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(se.StochepiError, match=words):
        se.scenarios("sird", **options)


@pytest.mark.parametrize(
    "changes, shared",
    [
        ({"parameters": {"k": 0.15}}, {"parameters": {"k": 0.4}}),
        ({"parameters": {"k": 0.15}}, {"parameters": {"k": 0.4, "m": 3}, "initial": {"I": [7, 8]}}),
        ({"initial": {"I": [1, 2]}}, {"initial": {"I": [7, 8]}}),
        ({"initial": {"I[old]": 2}}, {"initial": {"I": [7, 8]}}),
        ({"initial": {"I[old]": 2}}, {"initial": {"I[young]": 7}}),
        ({"parameters": {"m[old]": "2 * k"}}, {"parameters": {"m": 3, "k": 0.4}}),
    ],
)
def test_a_whole_model_keeps_its_own_changes_under_shared_overrides(changes, shared):
    model = se.Model(
        groups={"age": ["young", "old"]},
        compartments={"I[age]": [10, 20]},
        parameters={"k": 0.3, "m[age]": 1},
        transitions={"recovery": "I[a] -> @ k * m[a] * I[a]"},
    )
    given = {"mapping": changes, "whole": model.replace(**changes)}
    baseline, mapping, whole = se.scenarios(model, given, engine="ode", until=1, **shared).table["mean"]
    assert whole == mapping != baseline


def test_a_small_change_is_covered_though_few_pairs_part():
    model = se.load("sir").replace(parameters={"N": 60})
    laws = [se.theory.final_size_distribution(model, parameters={"beta": beta}) for beta in (0.297, 0.3)]
    exact = np.subtract(*(law["infections"] @ law["probability"] for law in laws))
    how = {"outcomes": ["infections"], "replicates": 100, "until": 1000, "record": [], "workers": 1}
    rows = [se.scenarios(model, {"less": {"beta": 0.297}}, seed=k, **how).table.iloc[1] for k in range(60)]
    assert sum(row["difference_low"] <= exact <= row["difference_high"] for row in rows) >= 50
