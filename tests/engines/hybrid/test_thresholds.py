"""Rates, tests and totals that turn on a count: `hybrid` keeps the bounds and the law of `gillespie`."""

import numpy as np
import pytest
from engines_help import model_of, results_of, run
from statistics_help import ERRORS, assert_mean, gap

import stochepi as se

PEOPLE = 100_000
SIR = (f"S -> I @ 0.4 * S * I / {PEOPLE}", "I -> R @ 0.2 * I")


def epidemic(*more, core=SIR, **table):
    return model_of({"S": PEOPLE - 100, "I": 100, "R": 0, "H": 0}, *core, *more, infected=["I"], **table)


def assert_same_means(model, outcomes, *, replicates=200, resolves=0.02, until=120, peaks=("H",)):
    exact, hybrid = (
        run(model, path, replicates, until=until, every=0.25, peaks=peaks, seed=seed)
        for path, seed in [("dense", 1), ("hybrid", 2)]
    )
    for outcome in outcomes:
        difference, error = gap(hybrid.outcomes()[outcome], exact.outcomes()[outcome])
        assert abs(difference) <= ERRORS * error <= resolves * exact.outcomes()[outcome].mean(), outcome
    return hybrid


def test_three_hundred_beds_hold_three_hundred_patients_in_a_million_people():
    transitions = [
        "S -> I @ 0.4 * S * I / 1e6",
        SIR[1],
        "I -> H @ if(H < 300, 0.01 * I, 0)",
        "H -> R @ 0.1 * H",
    ]
    model = model_of({"S": 10**6 - 10, "I": 10, "R": 0, "H": 0}, *transitions, infected=["I"])
    runs = run(model, "auto", 200, until=300, peaks=["H"])
    major = runs.outcomes().query("infections > 1000")
    assert runs.engine == "hybrid" and runs["H"].max() == 300 and set(major["peak_H"]) == {300}
    exact = run(model, "dense", 160, times=[300], seed=2).outcomes().query("infections > 1000")
    difference, error = gap(major["final_t2"], exact["final_t2"])
    assert abs(difference) <= ERRORS * error < 26  # of about 2,610 admitted


@pytest.mark.parametrize(
    "admission",
    [
        "if(H < 300, 0.01 * I, 0)",
        "0.01 * I * (1 - H / 300)",
        "min(0.01 * I, 2 * (300 - H))",
        "0.01 * I * steps(H, [0, 300], [1, 0])",
        "0.01 * I * interp(H, [0, 280, 300], [1, 1, 0])",
        "0.01 * I * (1 - floor(H / 300))",
        "0.01 * I * (t2 - t3 < 300)",
    ],
)
def test_a_ward_never_overflows(admission):
    model = epidemic(f"I -> H @ {admission}", "H -> R @ 0.1 * H")
    hybrid = assert_same_means(model, ["final_t2", "peak_H", "peak"])
    assert hybrid["H"].max() <= hybrid.outcomes()["peak_H"].max() <= 300


@pytest.mark.parametrize(
    ("admission", "discharge"),
    [
        ("I -> H @ if(H < 300, 0.01 * I, 0)", "H -> R after gamma(mean=10, shape=3)"),
        ("I -> H: 0.3 * (H < 300) | R: 1 - 0.3 * (H < 300) after fixed(10)", "H -> R @ 0.1 * H"),
    ],
)
def test_a_ward_never_overflows_where_people_wait(admission, discharge):
    hybrid = assert_same_means(epidemic(admission, discharge), ["final_t3"], replicates=120, resolves=0.06)
    assert hybrid["H"].max() == hybrid.outcomes()["peak_H"].max() == 300


def test_a_wait_and_a_rate_compete_rightly_near_the_epidemic_threshold():
    model = epidemic("I -> H: 0.05 | R: 0.95 after fixed(4)", "H -> R @ 0.1 * H")
    assert_same_means(model, ["final_t3"], replicates=120, resolves=0.06)


def test_beds_that_groups_share_never_overflow():
    model = model_of(
        {"I[age]": [10**6, 10**4, 10**5], "H[age]": 0},
        *(
            "I[a] -> H[a] @ if(sum(H) < 1000, 0.001 * I[a], 0)",
            "H[a] -> @ 0.1 * H[a]",
            "I[a] -> @ 0.05 * I[a]",
        ),
        groups={"age": ["young", "middle", "old"]},
    )
    assert run(model, "hybrid", 100, until=20, every=0.05)["H"].sum(axis=2).max() == 1000


def test_a_stock_of_doses_is_given_to_the_last_one_and_no_further():
    runs = run(model_of({"S": 10**8, "V": 0}, "S -> V @ 1e6 * (t0 < 2345678)"), "hybrid", 50, times=[5])
    assert (runs["V"] == 2345678).all()


def test_a_budget_is_spent_and_no_more():
    transitions = ["-> I @ 1e5", "I -> @ 0.1 * I", "I -> T @ 0.3 * I * (cost < 1e6)"]
    model = model_of({"I": 1000, "T": 0}, *transitions, totals={"cost": "I"})
    assert_mean(run(model, "hybrid", 200, times=[8])["T"][:, 0], 0.3 * 1e6, resolves=0.001)


def test_an_epidemic_slides_along_the_threshold_of_its_measures():
    model = epidemic(core=[f"S -> I @ if(I > 3000, 0.2, 0.4) * S * I / {PEOPLE}", SIR[1]])
    assert_same_means(model, ["peak", "infections"], replicates=100, until=60, resolves=0.05)


def test_a_test_that_only_noise_turns_is_seen():
    events = {"alarm": {"when": "H >= 10200", "move": {"-> A": 1}, "once": True}}
    model = model_of({"H": 10_000, "A": 0}, "-> H @ 1000", "H -> @ 0.1 * H", events=events)
    assert_same_means(model, ["final_A", "peak_H"], replicates=2000, until=40, resolves=0.25)


def test_days_above_a_threshold_are_counted():
    assert_same_means(epidemic(totals={"days": "I > 15000"}), ["final_days"], replicates=640, resolves=0.1)


def test_a_rate_follows_the_running_count_of_a_leapt_transition():
    model = model_of({"X": 10**9}, "-> X @ 1e6 + 0.5 * t0")
    assert run(model, "hybrid", 10, times=[8])["t0"].mean() == pytest.approx(2e6 * np.expm1(4), rel=0.01)


@pytest.mark.parametrize("season", ["1", "(1 + 0.2 * sin(t))"])
def test_handing_replicates_to_the_exact_engine_and_back_changes_none(season):
    model = epidemic(
        f"I -> H @ if(H < 300, p * I * {season}, 0)",
        "H -> R @ 0.1 * H",
        parameters={"p": "uniform(0.01, 0.02)"},
        totals={"bed_days": "H"},
        events={"more": {"when": "I > 300", "delay": "uniform(1, 30)", "set": {"p": "2 * p"}}},
    )
    alone, among_many = (
        results_of(run(model, "hybrid", n, until=150, workers=w)) for n, w in [(3, 1), (40, 2)]
    )
    for name, array in alone.arrays().items():
        np.testing.assert_array_equal(array, among_many.arrays()[name][: len(array)], err_msg=name)


def test_asking_for_the_peak_of_a_definition_changes_no_path():
    model = epidemic(definitions={"share": "I / (S + I + R)", "left": "1 - R / 1e5", "busy": "I > 500"})
    plain = run(model, "hybrid", 4, until=40)
    np.testing.assert_array_equal(run(model, "hybrid", 4, until=40, peaks=["share", "left"])["R"], plain["R"])
    with pytest.warns(se.StochepiWarning, match="'busy' jumps with a count"):
        run(model, "hybrid", 4, until=40, peaks=["busy"])


def test_a_high_power_written_as_squares_is_steep():
    model = epidemic("I -> H @ 0.05 * I / (1 + (((((H / 500)^2)^2)^2)^2)^2)", "H -> R @ 0.1 * H")
    assert_same_means(model, ["peak_H"])
