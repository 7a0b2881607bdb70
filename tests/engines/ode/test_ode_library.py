"""The library's ODE solutions against published figures and independent calculations."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import stochepi as se


def solved(model, **options):
    return se.simulate(model, engine="ode", **options)


def printed(figure):
    """Equal to the digits given."""
    return pytest.approx(float(figure), abs=0.51 * 10.0 ** -len(figure.partition(".")[2]))


def peak_of(runs, prefix=""):
    outcome = runs.outcomes().iloc[0]
    return outcome[f"peak{prefix}"], outcome[f"peak_time{prefix}"]


@pytest.mark.parametrize(
    ("name", "peak", "day", "infections"),
    [
        ("school", "258.261", "6.517", "730.623"),
        ("school-vaccination", "28.285", "6.618", "114.207"),
        ("school-delayed", "148.74", "6.13", "437.4"),
        ("school-waning", "168.242", "8.284", "661.569"),
        ("school-prevaccinated", "10.014", "2.000", "12.944"),
        ("school-lockdown", "172.595", "5.000", "640.420"),
        ("school-phased", "226.599", "6.078", "576.349"),
    ],
)
def test_the_school_and_its_variants(name, peak, day, infections):
    runs = solved(name, times=[100])
    assert peak_of(runs) == (printed(peak), printed(day))
    assert runs.outcomes()["infections"][0] == printed(infections)


@pytest.mark.parametrize("method", ["LSODA", "DOP853", "RK45", "RK23", "Radau", "BDF"])
def test_scipys_solvers_agree(method):
    runs = solved("school-lockdown", until=8, method=method)
    assert peak_of(runs) == (printed("172.595"), printed("5.000"))
    np.testing.assert_allclose(runs["I"], solved("school-lockdown", until=8)["I"], rtol=1e-7)


def test_sird_obeys_hethcotes_theorem():
    runs = solved("sird", times=[300, 1000])
    sigma, s0 = -0.5 * math.log(0.5) / 0.11, 0.9999
    assert peak_of(runs) == (printed("31839.40"), printed("42.554"))
    assert peak_of(runs)[0] / 1e5 == pytest.approx(1 - (1 + math.log(sigma * s0)) / sigma, rel=1e-8)
    final = brentq(lambda s: 1 - s + math.log(s / s0) / sigma, 1e-3, 0.3, xtol=1e-15)
    assert runs["S"][0, 1] / 1e5 == pytest.approx(final, rel=1e-8)
    assert runs["D"][0, 0] == printed("8635.014")
    np.testing.assert_allclose(runs["R"] / runs["D"], 10, rtol=1e-12)


def test_shares_give_the_same_curves():
    shares = solved("sird", parameters={"N": 1}, initial={"I": 1e-4})
    np.testing.assert_allclose(shares["I"] * 1e5, solved("sird")["I"], rtol=1e-8)


def test_feedback():
    contacts, vaccination = solved("sird-feedback"), solved("sird-feedback-vaccination")
    assert peak_of(contacts) == (printed("8330.10"), printed("49.733"))
    assert contacts["D"][0, -1] == printed("6911.72")
    assert (peak_of(vaccination)[0], vaccination["D"][0, -1]) == (printed("18263.86"), printed("5846.58"))


@pytest.mark.parametrize("name", ["sird-feedback-power", "sird-feedback-transmission"])
def test_the_power_forms_survive_having_no_cases(name):
    assert (solved(name, initial={"I": 0})["S"] == 1e5).all()


def test_the_costs_of_control():
    assert solved("sird-cost")["cost"][0, -1] == printed("172700.3")
    assert solved("sird-cost", parameters={"u": 0.01})["cost"][0, -1] == printed("138222.8")
    switched = solved("sird-cost", parameters={"u": 0.01}, until=64.87).resume(until=300, parameters={"u": 0})
    assert switched["cost"][0, -1] == printed("128974.6")


@pytest.mark.parametrize(
    ("doses", "published"),
    [
        (0, [396, 402242, 103696, 329733, 49836]),
        (500, [376, 403814, 102144, 323313, 49642]),
        # The last is printed as 47572; solve_ivp (DOP853, rtol=1e-11) on the equations gives 47570.2841.
        (5000, [235, 417944, 88155, 267614, 47570.28]),
    ],
)
def test_the_published_table_with_testing(doses, published):
    runs = solved("sird-testing", parameters={"u": doses / 506335})
    found = [*(runs[name][0, -1] for name in "SRD"), runs["I"].max(), runs["J"].max()]
    np.testing.assert_allclose(found, published, atol=1.2, rtol=0)


def test_three_towns():
    np.testing.assert_allclose(
        solved("sird-graph")["D"][0, 300], [6818.058, 1199.926, 225.660], atol=5.1e-4, rtol=0
    )


@pytest.mark.parametrize(
    ("name", "q", "deaths", "peak", "day"),
    [
        ("sars", 0, "7034420", "1689568", "112.96"),
        ("sars", 0.2, "6149402", "428034", "142.72"),
        ("sars", 0.5, "4718889", "70348.5", "313.42"),
        ("sars-delayed", 0.5, "4754645", "104813.2", "98.43"),
    ],
)
def test_sars(name, q, deaths, peak, day):
    runs = solved(name, parameters={"q": q}, times=[1000], peaks=["Iu"])
    assert runs["D"][0, 0] == printed(deaths)
    assert peak_of(runs, "_Iu") == (printed(peak), printed(day))


def test_severity():
    runs = solved("severity", times=[90])
    assert [runs[name][0, 0] for name in ("INSP", "ISSP", "RP")] == [
        *map(printed, ["3465.867", "801.724", "94188.20"])
    ]
    assert runs["MLP"][0, 0] / 1e9 == printed("1.641172")


def test_education_as_a_recursion():
    runs = solved("education", method="euler", dt=1)
    assert peak_of(runs) == (printed("295703.7"), 60)
    assert runs["R"][0, 300] == printed("919743.3")


def test_the_sir_recursion():
    model = se.Model(
        compartments={"S": 100, "I": 10, "R": 0},
        transitions={"infection": "S -> I @ 0.3 * S * I / 110", "recovery": "I -> R @ 0.2 * I"},
    )
    runs = solved(model, method="euler", dt=1, until=14)
    assert [runs[name][0, 14] for name in "SIR"] == [*map(printed, ["60.24798", "13.26587", "36.48616"])]


def test_the_published_final_sizes_of_three_age_bands(data):
    model = se.Model(
        groups={"age": ["0-19", "20-39", "40+"]},
        compartments={"S[age]": {"file": str(data / "contacts/polymod_uk3_population.csv")}, "I[age]": 1e-3},
        parameters={
            "C[age, age]": {"file": str(data / "contacts/polymod_uk3_scaled.csv")},
            "s[age]": [1, 0.5, 0.5],
        },
        transitions={
            "infection": "S[a] -> I[a] @ 1.5 * s[a] * S[a] * sum(C[a, b] * I[b] for b in age)",
            "recovery": "I[a] -> @ I[a]",
        },
    )
    left = solved(model, times=[0, 1000])["S"][0]
    assert list(1 - left[1] / left[0]) == [*map(printed, ["0.32850", "0.10532", "0.06995"])]
