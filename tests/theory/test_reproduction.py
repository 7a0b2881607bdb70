import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, optimize, stats
from theory.small_models import branching, build, staged_travellers, travellers

import stochepi as se
from stochepi import theory
from stochepi.theory.derivatives import Derivatives
from stochepi.theory.next_generation.reproduction import r0_of_sets
from stochepi.theory.system import System


@pytest.mark.parametrize(
    ("name", "expected", "error"),
    [
        ("school", 3.32232, 1e-9),
        ("sird", 3.150354, 5e-7),
        ("sird-feedback-vaccination", 3.150354, 5e-7),
        ("severity", 98.996, 5e-4),
        ("education", 4.999995, 1e-9),
        ("covid", 2.5, 1e-9),
        ("si", math.inf, 0),
    ],
)
def test_library_values(name, expected, error):
    assert se.r0(name) == approx(expected, abs=error)


def test_many_sets_match_the_formula():
    q = np.linspace(0, 1, 3000)
    assert r0_of_sets(se.load("sars"), {"q": q}) == approx(3 * (1 - q), abs=1e-10)
    assert se.r0("sars", parameters={"q": 0.5}) == approx(1.5)
    sizes = np.array([10.0, 763])
    assert r0_of_sets(se.load("school"), {"N": sizes}) == approx((sizes - 1) * 0.00436)


def test_three_uk_bands(data):
    contacts = se.read_table(data / "contacts" / "polymod_uk3_scaled.csv").select_dtypes("number")
    people = (
        se.read_table(data / "contacts" / "polymod_uk3_population.csv").select_dtypes("number").iloc[:, -1]
    )
    model = build(
        {"S[age]": people.tolist(), "I[age]": 0.01, "R[age]": 0},
        "S[a] -> I[a] @ 1.5 * 0.2 * s[a] * S[a] * sum(C[a, b] * I[b] for b in age)",
        "I[a] -> R[a] @ 0.2 * I[a]",
        groups={"age": ["young", "middle", "old"]},
        parameters={"s[age]": [1, 0.5, 0.5], "C[age, age]": contacts.to_numpy().tolist()},
    )
    assert se.r0(model) == approx(1.171758, abs=5e-7)
    sizes = theory.final_size(model, by_group=True)
    assert list(sizes.index) == ["young", "middle", "old"]
    assert sizes.to_numpy() / people.to_numpy() == approx([0.32850, 0.10532, 0.06995], abs=1e-5)


@pytest.mark.parametrize(
    "force",
    [
        "0.3*I/N",
        "1 - exp(-0.3*I/N)",
        "0.3*I/N * (1 - (I/N)^0.5)",
        "hazard(1 - (1 - 0.3/N)^I)",
        "min(0.3*I/N, 0.1)",
    ],
)
def test_named_and_curved_forces(force):
    model = build(
        {"S": 1e9, "I": 5, "R": 0},
        "S -> I @ force * S",
        "I -> R @ 0.1 * I",
        definitions={"force": force, "N": "S + I + R"},
    )
    assert se.r0(model) == approx(3, rel=1e-6 if "hazard" in force else 1e-12)


@pytest.mark.parametrize(
    "rate",
    [
        "A * B * A / (1 + B) + A^2 + B^A",
        "exp(-A) + log(1 + B) + sqrt(A) + sin(A * B) + cos(B) + 3",
        "normcdf(A, B, 2) + hazard(A / 9) + abs(A - 1.01) + mod(7 * A, B)",
        "min(A, 1.3 * B) + max(A, 0.7 * B) + if(A > 1.1 * B, A, B * B) + floor(A * 1.01)",
        "interp(A, [0.1, 1.05, 2.51], [1, 5, 2]) + steps(B, [0, 1.07], [1, 2])",
    ],
)
def test_derivatives_match_differences(rate):
    system = System(build({"A": 1, "B": 1}, f"-> A @ {rate}", infected="A"))
    states = np.tile(system.start, (20, 1))
    states[:, :2] = np.random.default_rng(1).uniform(0.2, 3, (20, 2))
    found = Derivatives(system, system.program.channels.rate_rows).at(states).toarray()
    for cell, nudge in enumerate(1e-6 * np.eye(2, states.shape[1])):
        slopes = (system.rates(states + nudge) - system.rates(states - nudge))[:, 0] / 2e-6
        assert found[:, cell] == approx(slopes, rel=1e-6, abs=1e-7)


@given(st.floats(0.1, 20), st.floats(0.05, 50), st.floats(0.01, 2))
def test_gamma_period_with_a_competing_exit(mean, shape, death):
    model = branching(1.5, f"I -> R after gamma(mean={mean}, shape={shape})", f"I -> @ {death} * I")
    assert se.r0(model) == approx(1.5 * (1 - (1 + death * mean / shape) ** -shape) / death, rel=1e-8)


def test_racing_waits_and_branches():
    model = build(
        {"I": 1, "J": 0, "R": 0},
        "-> I @ 0.5 * I + 2 * J",
        "I -> J: 0.3 | R: 0.7 after lognormal(mean=3, sd=2)",
        "I -> R after weibull(mean=4, shape=2)",
        "I -> R after fixed(5)",
        "J -> R after exponential(mean=1.5)",
        infected="IJ",
    )
    variance = math.log1p(4 / 9)
    first = stats.lognorm(variance**0.5, scale=3 * math.exp(-variance / 2))
    second = stats.weibull_min(2, scale=4 / math.gamma(1.5))
    stay = integrate.quad(lambda t: first.sf(t) * second.sf(t), 0, 5)[0]
    onward = integrate.quad(lambda t: first.pdf(t) * second.sf(t), 0, 5)[0]
    assert se.r0(model) == approx(0.5 * stay + 0.3 * onward * 3, rel=1e-8)


@pytest.mark.parametrize("measure", [se.r0, theory.growth_rate, theory.minor_outbreak])
def test_clocks_travel_with_their_owners(measure):
    assert measure(travellers()) == approx(measure(staged_travellers()), rel=1e-8)


def test_ten_thousand_towns(tmp_path):
    count = 10_000
    lines = (f"x{k},x{(k + step) % count},0.05" for k in range(count) for step in (0, 1, -1))
    (tmp_path / "links.csv").write_text("to,from,value\n" + "\n".join(lines))
    beta = np.ones(count)
    beta[5] = 3
    model = build(
        {"S[town]": 100, "I[town]": {"value": {"x5": 1}}, "R[town]": 0},
        "S[k] -> I[k] @ b[k] * S[k] * sum(C[k, l] * I[l] for l in town) * 1e4 / N",
        "I[k] -> R[k] @ 0.1 * I[k]",
        groups={"town": [f"x{k}" for k in range(count)]},
        parameters={"b[town]": beta.tolist(), "C[town, town]": {"edges": str(tmp_path / "links.csv")}},
        definitions={"N": "sum(S) + sum(I) + sum(R)"},
    )
    near = np.roll(beta, 50)[:100, None] * 0.5 * sum(np.eye(100, k=k) for k in (-1, 0, 1))
    assert se.r0(model) == approx(np.linalg.eigvals(near).real.max(), rel=1e-8)


def test_growth_rates():
    assert theory.growth_rate("school") == approx(762 * 0.00218 - 0.5)
    assert theory.growth_rate("sars") == approx(math.sqrt(0.48 * 0.2) - 0.2)
    for birth in (2, 0.4):
        lotka = optimize.brentq(lambda r, b=birth: b * -math.expm1(-r) / r - 1, -5, 5.1)
        assert theory.growth_rate(branching(birth, "I -> R after fixed(1)")) == approx(lotka)
    with pytest.raises(se.StochepiError, match="exponentially"):
        theory.growth_rate(branching(0.2, "I -> R after lognormal(mean=1, sd=1)"))


def test_rt_follows_counts_time_events_and_draws():
    model = build(
        {"S": 200, "I": 3, "R": 0},
        "S -> I @ beta * cut * (1 + 0.5 * sin(t)) * S * I",
        "I -> R @ 0.5 * I",
        parameters={"beta": "uniform(0.004, 0.008)", "cut": 1},
        events={"measure": {"when": "I > 20", "set": {"cut": 0.4}}},
    )
    runs = se.simulate(model, until=12, replicates=30, seed=1, engine="gillespie", workers=1)
    expected = (
        runs.drawn[["beta"]].to_numpy() * runs["cut"] * (1 + 0.5 * np.sin(runs.times)) * runs["S"] / 0.5
    )
    assert runs["cut"].min() == 0.4
    assert theory.rt(runs) == approx(expected)
    with pytest.raises(se.StochepiError, match="did not record"):
        theory.rt(se.simulate(model, until=2, seed=1, record=["I"], engine="gillespie"))


def test_rt_matches_the_covid_models_own():
    runs = se.simulate("covid", engine="ode", until=150, every=30, parameters={"distancing": 0.4})
    assert theory.rt(runs) == approx(runs["R_t"], rel=1e-5)


def test_hethcotes_formulas():
    sigma, s0, i0 = 0.5 * math.log(2) / 0.11, 0.9999, 0.0001
    share = s0 - theory.final_size("sird") / 1e5
    assert share == approx(0.0501484, abs=5e-8)
    assert s0 + i0 - share + math.log(share / s0) / sigma == approx(0, abs=1e-6)
    peak = theory.linear_noise("sird", times=[42.554])["I", "mean"].item()
    assert peak / 1e5 == approx(s0 + i0 - (1 + math.log(sigma * s0)) / sigma, rel=1e-7)


def test_final_size_waits_for_a_second_wave_and_refuses_endemics():
    assert theory.final_size("school-lockdown") == approx(640.420, abs=2e-3)
    with pytest.raises(se.StochepiError, match="endemic"):
        theory.final_size("sis")


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (branching("b", "I -> R @ I", parameters={"b": "uniform(1, 2)"}), "'b' would be drawn"),
        (branching("1 / I^0.1", "I -> R @ I"), "no limit"),
        (branching(2, "I -> R @ 5"), "does not shrink"),
        (branching(-2, "I -> R @ I"), "negative"),
        (build({"S": 9, "E": 0, "I": 1}, "S -> E @ S * I", "E -> I @ E", "I -> @ I"), "from 'E'"),
        (build({"S": 9, "E": 0, "I": 1}, "S -> E @ S * I", "E -> I after fixed(1)", "I -> @ I"), "from 'E'"),
        (build({"X": 1}, "X -> @ X", infected=()), "who is infected"),
        (3, "expected a Model"),
    ],
)
def test_refusals(model, words):
    with pytest.raises(se.StochepiError, match=words):
        se.r0(model)


def test_rt_of_resumed_runs_has_the_parameters_of_each_stretch(tmp_path):
    model = se.Model(
        infected=["I"],
        compartments={"S": 90, "I": 10},
        parameters={"scale": "uniform(1, 2)", "contact": 0.01, "beta": "scale * contact", "gamma": 1},
        transitions={"infection": "S -> I @ beta * S * I", "recovery": "I -> @ gamma * I"},
    )
    first = se.simulate(model, until=1, replicates=3, seed=1, workers=1)
    runs = first.resume(until=3, parameters={"contact": 0.02}).resume(until=4)
    runs.resume(until=5, parameters={"gamma": 4}).save(tmp_path / "legs.runs")
    runs = se.load_runs(tmp_path / "legs.runs")
    per_susceptible = np.outer(runs.drawn["scale"], [0.01, 0.01, 0.02, 0.02, 0.02, 0.005])
    assert theory.rt(runs) == approx(per_susceptible * runs["S"])
    with pytest.raises(se.StochepiError, match=r"'gamma'.*not recorded"):
        theory.rt(first.resume(until=2, parameters={"gamma": "uniform(1, 2)"}))
