import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import stochepi as se
from stochepi.studies.control import policy_search

FORCE, ALPHA, BETA, MOST = 0.5 * np.log(2) / 1e5, 0.1, 0.01, 0.01


def sird(before, after, switch):
    """I, D, the cost and the peak when u switches once, from SciPy alone. I gets tiny, hence its log."""

    def slopes(t, y, u):
        s, i = y[0], np.exp(y[1])
        return [-FORCE * s * i - u * s, FORCE * s - ALPHA - BETA, BETA * i, s * u + 2 * ALPHA * i]

    def turning(t, y, u):
        return FORCE * y[0] - ALPHA - BETA

    state, peaks = [99990, np.log(10), 0, 0], []
    for span, u in (((0, switch), before), ((switch, 300), after)):
        leg = solve_ivp(slopes, span, state, "DOP853", args=(u,), rtol=1e-11, atol=1e-9, events=turning)
        state = leg.y[:, -1]
        peaks += [np.exp(y[1]) for y in leg.y_events[0]]
    return {"I": np.exp(state[1]), "D": state[2], "cost": state[3], "peak": max(peaks)}


def test_the_cheapest_policy_and_its_distribution():
    found = se.control("sird-cost", schedule="u", minimize="cost", replicates=60, seed=1, workers=1)
    best = minimize_scalar(lambda day: sird(MOST, 0, day)["cost"], bounds=(30, 100))
    assert best.fun == pytest.approx(128974.6, abs=0.05)
    assert found.objective == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(found.policy[["start", "value"]], [[0, MOST], [best.x, 0]], rtol=2e-3)
    assert found.converged and found.feasible
    assert se.simulate(found.model, engine="ode")["cost"][0, -1] == pytest.approx(found.objective, rel=1e-7)
    runs = se.simulate(found.model, replicates=60, seed=1, workers=1)
    np.testing.assert_allclose(found.samples.loc["policy", "cost"], runs["cost"][:, -1])
    assert list(found.table.engine) == ["ode", "ode", "gillespie", "gillespie"]


def test_the_fewest_cases_at_the_end_come_from_vaccinating_late():
    found = se.control("sird", schedule="u", minimize="I", engine="ode")
    best = minimize_scalar(lambda day: np.log(sird(0, MOST, day)["I"]), bounds=(1, 100))
    assert found.objective == pytest.approx(np.exp(best.fun), rel=1e-4)
    np.testing.assert_allclose(found.policy[["start", "value"]], [[0, 0], [best.x, MOST]], rtol=5e-3)


def test_the_fewest_deaths_come_from_vaccinating_throughout():
    found = se.control("sird", schedule="u", minimize="final_D", pieces=6, engine="ode")
    assert found.objective == pytest.approx(sird(MOST, MOST, 100)["D"], rel=1e-6)
    assert found.policy.iloc[0].value == MOST and found.policy.iloc[0].end > 200


def test_the_fewest_doses_under_a_limit_on_the_peak():
    limits = {"peak_I": 20_000}
    found = se.control(
        "sird", schedule="u", minimize="vaccination", limits=limits, pieces=5, replicates=40, seed=1
    )
    day = brentq(lambda day: sird(MOST, 0, day)["peak"] - 20_000, 1, 60)
    np.testing.assert_allclose(found.policy[["start", "value"]], [[0, MOST], [day, 0]], rtol=1e-3)
    assert found.exceedance["peak_I"].value == (found.samples.loc["policy", "peak_I"] > 20_000).mean()
    assert 0 < found.exceedance["peak_I"].value < 1


def test_flattening_the_curve_comes_near_the_continuous_optimum():
    # The least distancing waits until I reaches the limit, and holds it there until herd immunity.
    model = se.Model(**se.load("sird").to_dict(), totals={"loss": "0.5 - r"})
    found = se.control(
        model, schedule={"r": (0.1, 0.5)}, minimize="loss", limits={"peak": 5000}, pieces=8, engine="ode"
    )
    herd = (ALPHA + BETA) / FORCE
    first = brentq(lambda s: 1e5 - s + herd * np.log(s / 99990) - 5000, herd, 99990)
    least = 0.5 * (first - herd - herd * np.log(first / herd)) / ((ALPHA + BETA) * 5000)
    assert least < found.objective < 1.1 * least  # a steady r costs three times as much
    assert se.simulate(found.model, engine="ode").outcomes().peak[0] < 5000.01


def test_the_constant_of_a_feedback_rule():
    model = se.load("sird-feedback").replace(parameters={"g": 0})
    found = se.control(model, constants="g", minimize="g", limits={"peak": 8330.10}, engine="ode")
    assert found.model.parameters["g"] == pytest.approx(10, rel=1e-5)


@pytest.mark.parametrize("method", [{}, {"method": "rk4", "dt": 0.25}])
def test_levels_inside_the_bounds_for_one_group_and_for_all(method):
    model = se.Model(
        groups={"town": ["a", "b"]},
        compartments={"X[town]": 0},
        parameters={"u[town]": [0, 0], "v[town]": 0},
        transitions={"arrival": "-> X[k] @ u[k] + v[k]"},
        totals={"miss": '(u["b"] - t)^2 + (v["a"] + t - 3)^2 + (v["b"] + t - 3)^2'},
        run={"until": 3},
    )
    schedule = {"u[b]": (0, 5), "v": (0, 5)}
    found = se.control(model, schedule=schedule, minimize="miss", pieces=[1, 2], engine="ode", **method)
    np.testing.assert_allclose(found.policy.value, [0.5, 1.5, 2.5, 2.5, 1.5, 0.5], atol=1e-3)
    assert found.objective == pytest.approx(9 / 12, rel=1e-6)


def test_a_limit_that_cannot_be_met_is_mentioned():
    with pytest.warns(se.StochepiWarning, match="meets the limits"):
        found = se.control(
            "sird", schedule="u", minimize="vaccination", limits={"peak": 2000}, pieces=2, engine="ode"
        )
    assert not found.feasible
    assert found.samples.loc["policy", "peak"][0] == pytest.approx(sird(MOST, MOST, 100)["peak"], rel=1e-4)


def test_an_optimiser_that_gives_up_is_mentioned(monkeypatch):
    monkeypatch.setattr(policy_search, "_ITERATIONS", 1)
    with pytest.warns(se.StochepiWarning, match="did not converge"):
        found = se.control("sird-feedback", constants="g", minimize="D + 100 * g", engine="ode")
    assert not found.converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"schedule": None}, "nothing to choose"),
        ({"schedule": {"I": (0, 5)}}, "is a compartment"),
        ({"schedule": "p"}, "is a definition"),
        ({"constants": "u"}, "also among the constants"),
        ({"constants": "N"}, "whole number"),
        ({"parameters": {"beta": "u / 2"}}, "would not follow"),
        ({"pieces": 10**9}, "fewer pieces"),
        ({"pieces": [50, 20]}, "rising times"),
        ({"pieces": [400]}, "not before the end"),
        ({"minimize": "extinction"}, "cannot steer"),
        ({"minimize": "final_E"}, "unknown outcome"),
        ({"limits": {"peak": "low"}}, "limits 'peak'"),
        ({"dt": 0.1}, "dt has no meaning"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(se.StochepiError, match=words):
        se.control("sird", **{"schedule": "u", "minimize": "D"} | options)
