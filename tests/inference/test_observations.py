"""Small values, windows of incidence, the data's times and laws with no spread, against closed forms."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import stochepi as se
from stochepi.inference.likelihoods.choice import likelihood_for
from stochepi.inference.problem import build_problem

STEADY = se.Model(compartments={"X": 0}, parameters={"r": 10}, transitions={"case": "-> X @ r"})
DECAY = se.Model(compartments={"X": 1000}, parameters={"mu": 0.2}, transitions={"death": "X -> @ mu * X"})
STILL = se.Model(compartments={"X": 20, "Z": 0}, transitions={"death": "X -> @ 0 * X"})
PULSE = se.Model(
    compartments={"I": 0},
    transitions={"onset": "-> I @ 10 * (1 + 9 * between(t, 14, 21))"},  # in ISO week 3
    run={"start": "2024-01-01"},
)
SIR = se.Model(
    compartments={"S": 99_990, "I": 10},
    parameters={"b": 1.496, "g": 0.493},
    transitions={"infection": "S -> I @ b * S * I / 1e5", "recovery": "I -> @ g * I"},
)
CASES = {"y": "poisson(incidence(case))"}
ONSETS = {"cases": "poisson(incidence(onset))"}


def likelihood(model, table, observe, **options):
    options = {"engine": "ode", "seed": 1, "workers": 1} | options
    return se.log_likelihood(
        model, pd.DataFrame(table) if isinstance(table, dict) else table, observe, **options
    )


def poisson(values, means):
    return pytest.approx(stats.poisson.logpmf(values, means).sum(), abs=1e-4)


def log_mean(model, law, times, **options):
    """At the last time, from the chance of one case where far fewer are expected."""
    table = {"time": times, "y": [None] * (len(times) - 1) + [1]}
    return likelihood(model, table, {"y": f"poisson({law})"}, **options)


def csv(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")))


@pytest.mark.parametrize("method", ["adaptive", "DOP853"])
def test_a_straggler_long_after_the_epidemic_has_its_true_likelihood(method):
    cases, times = [1380, 7493, 311, 19, 1, *[0] * 15, 1], 7.0 * np.arange(1, 22)
    state, means = [99_990, np.log(10)], []

    def slopes(time, y):
        flow = 1.496 * y[0] * np.exp(y[1]) / 1e5
        return [-flow, 1.496 * y[0] / 1e5 - 0.493, flow]

    for _ in times:
        tolerances = {"rtol": 1e-11, "atol": [1e-9, 1e-11, 1e-12 * np.exp(state[1])]}
        *state, new = integrate.solve_ivp(slopes, (0, 7), [*state, 0], "DOP853", **tolerances).y[:, -1]
        means.append(0.1 * new)
    observe = {"y": "poisson(0.1 * incidence(infection))"}
    found = likelihood(SIR, {"time": times, "y": cases}, observe, method=method)
    assert found == poisson(cases, means)
    assert found == pytest.approx(-67.3, abs=0.2)


@pytest.mark.parametrize("options", [{}, {"method": "LSODA"}, {"method": "rk4", "dt": 0.05}])
def test_faint_incidence_of_groups_totals_and_timed_flows_is_relatively_right(options):
    model = se.Model(
        groups={"age": ["young", "old"]},
        compartments={"X[age]": [1e6, 0.5], "Y": 0},
        totals={"days": "sum(X)"},
        transitions={"death": "X[a] -> @ X[a]", "arrival": "-> Y @ 1e6 * exp(-t)"},
    )
    share = np.exp(-49) * -np.expm1(-1)
    counted = {'death["old"]': 0.5, "sum(death)": 1e6 + 0.5, "days": 1e6 + 0.5, "arrival": 1e6}
    for name, size in counted.items():
        found = log_mean(model, f"incidence({name})", np.arange(1, 51), **options)
        assert found == pytest.approx(np.log(size * share), abs=1e-3)


@pytest.mark.parametrize("size", [1e5, 1])
@pytest.mark.parametrize(
    ("wait", "transform"),
    [("gamma(mean=4, shape=3)", lambda r: (1 + 4 * r / 3) ** -3), ("fixed(4)", lambda r: np.exp(-4 * r))],
)
def test_the_tail_of_a_model_with_a_wait_decays_at_the_euler_lotka_rate(wait, transform, size):
    model = se.Model(
        compartments={"I": size}, transitions={"case": "-> I @ 0.125 * I", "end": f"I -> after {wait}"}
    )
    rate = optimize.brentq(lambda r: 0.125 * (1 - transform(r)) / r - 1, -0.6, -0.01)
    for law in ("I", "incidence(case)", "incidence(end)"):
        early, late = (log_mean(model, law, np.arange(5, end + 1, 5)) for end in (100, 150))
        assert (late - early) / 50 == pytest.approx(rate, rel=1e-3)


def test_groups_with_waits_come_back_from_a_trough_as_their_chain_of_stages_does():
    infection = "S[a] -> E[a] @ b[a] * (1 - 0.8 * between(t, 25, 150)) * S[a] * I[a] / 1e6"
    shared = {"groups": {"a": ["x", "y"]}, "parameters": {"b[a]": [1, 0.6]}}
    shared["compartments"] = {"S[a]": 1e6, "E[a]": 0, "F[a]": 0, "I[a]": 10}
    rates = {"infection": infection, "recovery": "I[a] -> @ I[a] / 2"}
    waits = {"onset": "E[a] -> I[a] after gamma(mean=2, shape=2)"}
    stages = {"halfway": "E[a] -> F[a] @ E[a]", "onset": "F[a] -> I[a] @ F[a]"}
    table, observe = {"time": 7 * np.arange(1, 31), "y": 1}, {"y": 'poisson(incidence(onset["y"]))'}
    found, expected = (
        likelihood(se.Model(**shared, transitions=rates | own), table, observe) for own in (waits, stages)
    )
    assert found == pytest.approx(expected, abs=0.01)


def test_waits_that_end_at_one_instant_count_on_the_ode():
    model = se.Model(compartments={"X": 5}, transitions={"case": "X -> after fixed(2)"})
    assert likelihood(model, {"time": [1, 2, 3], "y": [0, 4, 0]}, CASES) == poisson(4, 5)


@given(st.lists(st.integers(40, 120), min_size=1, max_size=5, unique=True), st.integers(1, 40))
def test_a_window_may_begin_between_rows_and_overlap_others(tenths, length):
    times, over = np.array(tenths) / 10, length / 10
    observe = {"y": f"poisson(incidence(death, over={length} / 10))"}
    means = 1000 * np.exp(-0.2 * times) * np.expm1(0.2 * over)
    assert likelihood(DECAY, {"time": times, "y": 30}, observe) == poisson(30, means)


@pytest.mark.parametrize("running", [{"engine": "gillespie"}, {"engine": "binomial", "dt": 0.5}])
def test_the_filter_keeps_each_particles_overlapping_windows(running):
    model = se.Model(compartments={"X": 6}, transitions={"case": "X -> @ 0.4 * X"})
    table, observe = {"time": [2, 3], "y": [2, 2]}, {"y": "exact(incidence(case, over=1.5))"}
    chances = -np.diff(np.exp(-0.4 * np.array([0.5, 1.5, 2, 3])))
    law = stats.multinomial(6, [*chances, 1 - chances.sum()])
    exact = sum(law.pmf([2 - both, both, 2 - both, 2 + both]) for both in range(3))
    found = np.exp(
        [likelihood(model, table, observe, particles=20_000, seed=k, **running) for k in range(10)]
    )
    assert abs(found.mean() - exact) < 4 * stats.sem(found) < 0.05 * exact


def test_weekly_deaths_beside_daily_cases_need_a_window_of_their_own():
    days = np.arange(1, 29)
    table = pd.DataFrame({"day": days, "y": 10, "deaths": np.where(days % 7, np.nan, 7)})
    observe = CASES | {"deaths": "poisson(p * incidence(case, over=7))"}
    fit = se.fit(STEADY, table, observe, estimate=["p"], seed=1, workers=1)
    assert fit.estimates["estimate"]["p"] == pytest.approx(0.1, rel=1e-3)
    with pytest.warns(se.StochepiWarning, match=r"'deaths' has a value only every 7.*over=7"):
        likelihood(STEADY, table, {"deaths": "poisson(incidence(case))"})


@pytest.mark.parametrize(
    ("times", "law", "message"),
    [
        ([28, 35, 42, 49], "poisson(incidence(case))", r"interval of 28.* 7 apart.*over=7"),
        ([28, 35], "poisson(incidence(case))", "interval of 28"),
        ([1, 8, 15], "poisson(incidence(case))", "interval of 1.*earlier start"),
        ([0, 7, 14], "normal(incidence(case), 5)", "compared with an incidence of 0"),
        ([3, 10], "poisson(incidence(case, over=7))", "has run for only 3"),
        ([2001, 2002, 2003], "poisson(X)", "start=2000"),
    ],
)
def test_a_first_interval_unlike_the_rest_is_warned_of(times, law, message):
    with pytest.warns(se.StochepiWarning, match=message):
        likelihood(STEADY, {"time": times, "y": 70}, {"y": law})


def test_the_remedies_for_a_first_interval_work():
    table, expected = {"time": [28, 35, 42, 49], "y": 70}, poisson([70] * 4, 70)
    assert likelihood(STEADY, table, {"y": "poisson(incidence(case, over=7))"}) == expected
    assert likelihood(STEADY, table, CASES, start=21) == expected
    assert likelihood(STEADY, {"time": [0, 7, 14, 21], "y": 70}, CASES, start=-7) == expected


@pytest.mark.parametrize("start", [2000, "2000", np.int64(2000)])
def test_start_may_be_a_time_of_the_data(start):
    left = np.round(1000 * np.exp(-0.2 * np.arange(1, 11)))
    table = {"year": np.arange(2001, 2011), "y": left}
    found = likelihood(DECAY, table, {"y": "poisson(X + 0 * t)"}, time="year", start=start)
    assert found == poisson(left, 1000 * np.exp(-0.2 * np.arange(1, 11)))


def test_exact_counts_follow_a_numeric_start():
    table, options = {"time": [2000.1, 2000.3], "y": [980, 941]}, {"engine": "gillespie", "start": 2000}
    expected = stats.binom.logpmf([980, 941], [1000, 980], np.exp([-0.02, -0.04])).sum()
    assert likelihood(DECAY, table, {"y": "exact(X)"}, **options) == pytest.approx(expected, abs=1e-6)


DATES = pd.date_range("2021-03-29", periods=9)


@pytest.mark.parametrize(
    "columns",
    [
        {"dateRep": DATES, "day": DATES.day, "month": DATES.month, "year": DATES.year},
        {"DAY": DATES.day, "Datum": DATES.strftime("%d.%m.%Y")},
        {"day": DATES.day_of_week + 1, "date": DATES},
        {"day": DATES.day_of_year, "date": DATES},
        {"time": [9, 14, 8, 8, 17, 9, 10, 12, 7], "date": DATES},
        {"day": DATES.day, "date": DATES.strftime("%Y%m%d").astype(int)},
        {"day": range(1, 10), "exported": "2022-01-01"},
        {"time": pd.to_datetime(["1900-01-01 08:30"] * 9), "date": DATES},
        {"time": 1730, "date": DATES},
        {"time": pd.to_timedelta(["8h"] * 9), "date": DATES},
        {"time": "08:30", "day": DATES.day, "fecha": DATES},
        {"year": DATES.year, "month": DATES.month, "day": DATES.day},
        {"Jahr": DATES.year, "Monat": DATES.strftime("%b"), "day": DATES.day},
    ],
)
def test_a_part_of_the_date_is_not_taken_for_the_time(columns):
    values = 10 * np.arange(1, 10)
    found = likelihood(STEADY, columns | {"y": values}, {"y": "poisson(X)"}, start="2021-03-28")
    assert found == poisson(values, values)


@pytest.mark.parametrize("clock", [["18:00", "06:00", "06:00"], [18, 6, 6]])
def test_a_time_of_day_tells_rows_of_one_date_apart(clock):
    table = {"date": ["2021-03-29", "2021-03-29", "2021-03-31"], "time": clock, "y": [17, 12, 30]}
    found = likelihood(STEADY, table, {"y": "poisson(X)"}, start="2021-03-28")
    assert found == poisson([17, 12, 30], [17.5, 12.5, 32.5])


WEEKS = "2024,2,70 2024,3,700 2024,4,70 2024,5,70"


@pytest.mark.parametrize(
    ("table", "start"),
    [
        (csv(f"iso_year,iso_week,cases {WEEKS}"), None),
        (csv(f"mmwr_year,mmwr_week,cases {WEEKS}"), "2023-12-31"),
        (csv("Date,cases 2024-W02,70 2024-W03,700 2024-W04,70 2024-W05,70"), None),
        (csv("period,cases 2024-W02,70 2024-W03,700 2024-W05,70 2024-W09,70"), None),
        (se.read_table(csv(f"år,veckonummer,cases {WEEKS}"), weeks="iso"), None),
        (se.read_table(csv(f"year,week,cases {WEEKS}"), weeks="iso")[["date", "cases"]], None),
        (csv("week_start,cases 2024-01-08,70 2024-01-15,700 2024-01-22,70 2024-02-05,70"), None),
        (csv("week_ending,cases 2024-01-14,70 2024-01-21,700 2024-01-28,70 2024-02-04,70"), None),
    ],
)
def test_a_weeks_incidence_is_that_of_its_own_days(table, start):
    assert likelihood(PULSE, table, ONSETS, start=start) == pytest.approx(-13.33, abs=0.005)


def test_prevalence_in_a_weekly_table_stays_at_its_date():
    table = csv(f"iso_year,iso_week,cases {WEEKS}").assign(ill=[35, 35, 840, 91], k=[0.5, 0.25, 1, 0.1])
    observe = {"ill": "poisson(k * I)", "cases": "poisson(k * incidence(onset))"}
    values, means = [*table["ill"], *table["cases"]], [*table["ill"], *table["k"] * table["cases"]]
    assert likelihood(PULSE, table, observe) == poisson(values, means)


@pytest.mark.parametrize(
    ("table", "law", "options", "message"),
    [
        (
            csv("Date,Day,y 2021-03-10,1,2 2021-03-11,2,4 2021-03-12,3,8 2021-03-14,4,16 2021-03-15,6,32"),
            "X",
            {"start": "2021-02-01"},
            "data row 4: Day 4 and Date 2021-03-14",
        ),
        (csv("date,time,y 2021-03-10,8,1 2021-03-11,12,2 2021-03-12,17,3"), "X", {}, "do not agree"),
        (
            csv("date,day,y 2021-03-10T09:00,1,1 2021-03-11T09:30,2,2"),
            "X",
            {"start": "2021-02-01"},
            "counts days from 2021-03-09",
        ),
        (csv("month,day,y 3,30,1 3,31,2 4,1,3"), "X", {}, "starts again with each month"),
        (csv("date,y 2021-03-10,1"), "X", {"start": 5}, "holds dates"),
        (csv("time,y 7,1"), "X", {"start": "soon"}, "is no date.*or the data's time"),
        (csv("time,y 7,1"), "incidence(case, over=0)", {}, "a number above 0"),
        (csv("time,y 7,1"), "incidence(case, over=r)", {}, "a number above 0"),
        (csv("time,y 7,1"), "incidence(case, 7)", {}, r"over=\.\.\."),
        (csv("time,y 7,1"), "incidence(case, over=2.5)", {"engine": "binomial", "dt": 1}, "multiple of dt"),
    ],
)
def test_mistaken_times_are_named(table, law, options, message):
    with pytest.raises(se.StochepiError, match=message):
        likelihood(STEADY, table, {"y": f"poisson({law})"}, **options)


WITHOUT_SPREAD = {
    "normal(Z, sqrt(Z))": 0,
    "normal(X, Z)": 20,
    "lognormal(mean=X, sd=Z)": 20,
    "lognormal(mean=Z, sd=Z)": 0,
    "lognormal(mean=Z, sd=1)": 0,
    "gamma(mean=Z, shape=2)": 0,
    "gamma(mean=3 * Z, shape=0.16 * Z)": 0,
    "uniform(X, X)": 20,
    "loguniform(X, X)": 20,
    "loguniform(Z, Z)": 0,
    "beta(Z, X)": 0,
    "beta(X, Z)": 1,
    "poisson(Z)": 0,
    "binomial(Z, 0.5)": 0,
    "binomial(X, Z)": 0,
    "binomial(X, 1 - Z)": 20,
}


@pytest.mark.parametrize("running", [{}, {"engine": "gillespie", "particles": 3}])
@pytest.mark.parametrize(("law", "value"), [*WITHOUT_SPREAD.items(), ("negbinomial(mean=Z, shape=Z)", 0)])
def test_an_observation_with_no_spread_has_one_value(law, value, running):
    assert likelihood(STILL, {"time": [1], "y": [value]}, {"y": law}, **running) == pytest.approx(
        0, abs=1e-12
    )
    with pytest.warns(se.StochepiWarning, match="impossible"):
        assert likelihood(STILL, {"time": [1], "y": [value + 1]}, {"y": law}, **running) == -np.inf


@pytest.mark.parametrize("engine", ["gillespie", "ode"])
@pytest.mark.parametrize(("law", "value"), WITHOUT_SPREAD.items())
def test_a_random_value_with_no_spread_has_one_value(law, value, engine):
    model = se.Model(**STILL.to_dict(), parameters={"v": -1}, events={"draw": {"at": 1, "set": {"v": law}}})
    assert se.simulate(model, engine=engine, until=2, seed=1, workers=1)["v"][0, -1] == value


@pytest.mark.parametrize(
    "running", [{"engine": "gillespie"}, {"engine": "ode"}, {"engine": "binomial", "dt": 1}]
)
@pytest.mark.parametrize(
    "wait",
    ["gamma(mean=z, shape=z)", "weibull(mean=z, shape=z)", "lognormal(mean=z, sd=z)", "exponential(mean=z)"],
)
def test_a_wait_with_a_mean_of_zero_ends_at_once(wait, running):
    model = se.Model(compartments={"X": 500}, parameters={"z": 0}, transitions={"end": f"X -> after {wait}"})
    assert se.simulate(model, times=[1], seed=1, workers=1, **running)["end"][0, -1] == 500


@pytest.mark.parametrize("engine", ["ode", "gillespie"])
def test_a_likelihood_survives_pickling(engine):
    table, stated = (
        pd.DataFrame({"time": [2, 3], "y": 18}),
        {"y": "poisson(incidence(case, over=2))"},
    )
    unset = dict.fromkeys(["parameters", "initial", "time", "start"])
    original = likelihood_for(
        build_problem(STEADY, table, stated, engine=engine, seed=1, workers=1, **unset), None, 50
    )
    copy = pickle.loads(pickle.dumps(original))
    assert len({each.outcomes(np.zeros((1, 0)))[0].log_likelihood for each in (original, copy)}) == 1
