"""Whole epidemics against their exact laws."""

import numpy as np
import pandas as pd
import pytest
from engines_help import EXACT, PATHS, UNSTEPPED, model_of, on, run, step_bias
from scipy import linalg, stats
from statistics_help import LEVEL, REJECTED, assert_mean, assert_variance, count_fit, table_fit

import stochepi as se


def final_size_law(susceptible, ratio):
    """The law of an SIR's further cases, from its jump chain; `ratio` is beta over the recovery rate."""
    mass, sizes = np.zeros(susceptible + 3), []
    mass[1] = 1
    for s in range(susceptible, -1, -1):
        infecting = ratio * s / (ratio * s + 1)
        for i in range(susceptible - s + 1, 0, -1):
            mass[i - 1] += mass[i] * (1 - infecting)
        sizes.append(mass[0])
        mass = np.concatenate([[0, 0], infecting * mass[1:-1]])
    return np.array(sizes)


@on(*UNSTEPPED)
def test_school_has_the_exact_final_size_law(path):
    law = final_size_law(762, 0.00218 / 0.5)
    assert (law[0], law[:50].sum()) == pytest.approx((0.231357, 0.301413), abs=1e-6)
    cases = run("school", path, 20_000, times=[200])["infection"][:, 0]
    counts = np.bincount(cases, minlength=763)
    assert table_fit(counts, law) > LEVEL
    assert table_fit(counts, final_size_law(762, 1.01 * 0.00218 / 0.5)) < REJECTED
    assert_mean(cases[cases >= 50], 730.178, resolves=0.001)


@on(*EXACT)
def test_eyam_has_the_published_probabilities(path, data):
    table = pd.read_csv(data / "eyam_1666" / "multibd_sir_transition_probs.csv")
    times = sorted(set(table["t"]))

    def fits(beta):
        model = model_of({"S": 110, "I": 15}, f"S -> I @ {beta} * S * I", "I -> @ 3.2 * I")
        runs = run(model, path, 100_000, times=times)
        for k, time in enumerate(times):
            listed, seen = table[table["t"] == time], np.zeros((111, 126))
            np.add.at(seen, (runs["S"][:, k], runs["I"][:, k]), 1)
            counts, chances = seen[listed["S"], listed["I"]], listed["prob"].to_numpy()
            yield table_fit([*counts, seen.sum() - counts.sum()], [*chances, max(1 - chances.sum(), 1e-9)])

    assert min(fits(0.025)) > LEVEL
    assert min(fits(0.0255)) < REJECTED


def test_the_bias_of_binomial_halves_with_dt():
    model = model_of({"I": 10**6}, "I -> 2 I @ I", "I -> @ 0.2 * I")
    means = [run(model, "binomial", 500, dt=dt, times=[2])["I"].mean() for dt in (0.1, 0.05, 0.025)]
    biases = np.array(means) / (1e6 * np.exp(1.6)) - 1
    assert biases[:-1] / biases[1:] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(("dt", "chance"), [(0.25, 0.24), (1, 0.10)])
def test_a_coarse_step_hides_minor_outbreaks_and_is_warned_of(dt, chance):
    with pytest.warns(se.StochepiWarning, match="coarse"):
        runs = se.simulate("school", engine="binomial", dt=dt, until=60, replicates=40_000, seed=1, workers=1)
    assert_mean(runs["infection"][:, -1] < 50, chance, bias=0.005 / chance, resolves=0.13)


@on(*PATHS)
def test_general_stoichiometry_follows_the_master_equation(path):
    reactions = [
        ("A + B -> C @ 0.3 * A * B", (-1, -1, 1), lambda a, b, c: 0.3 * a * b),
        ("2 A -> B @ 0.2 * A", (-2, 1, 0), lambda a, b, c: 0.2 * a),
        ("C -> 3 A @ 0.5", (3, 0, -1), lambda a, b, c: 0.5),
        ("B + C -> 2 A + C @ B * C", (2, -1, 0), lambda a, b, c: b * c),
    ]
    states = [(15 - 2 * b - 3 * c, b, c) for b in range(8) for c in range(6) if 2 * b + 3 * c <= 15]
    generator = np.zeros((len(states), len(states)))
    for k, state in enumerate(states):
        for _, change, rate in reactions:
            if (after := tuple(np.add(state, change))) in states:
                generator[k, [k, states.index(after)]] += [-rate(*state), rate(*state)]
    model = model_of({"A": 9, "B": 3, "C": 0}, *(text for text, _, _ in reactions))
    runs = run(model, path, 10_000, times=[1], dt=0.002)
    ends = zip(*(runs[name][:, 0] for name in "ABC"), strict=True)
    counts = np.bincount([states.index(end) for end in ends], minlength=len(states))
    assert table_fit(counts, linalg.expm(generator)[states.index((9, 3, 0))]) > LEVEL
    assert table_fit(counts, linalg.expm(0.8 * generator)[states.index((9, 3, 0))]) < REJECTED


@on(*PATHS)
def test_sources_that_run_short_conserve_people(path):
    model = model_of({"A": 301, "B": 200, "C": 0}, "A + B -> C @ 900", "2 A -> C @ 500", "3 B -> @ 40 * B")
    runs = run(model, path, 300, until=2, every=0.25, dt=0.25)
    assert min(runs["A"].min(), runs["B"].min()) == 0
    assert (runs["A"] + runs["t0"] + 2 * runs["t1"] == 301).all()
    assert (runs["B"] + runs["t0"] + 3 * runs["t2"] == 200).all()


@on(*PATHS)
def test_immigration_and_death_is_poisson(path):
    sample = run(model_of({"X": 0}, "-> X @ 4", "X -> @ X"), path, 20_000, times=[1], dt=0.004)["X"][:, 0]
    assert count_fit(sample, stats.poisson(4 * (1 - np.exp(-1)))) > LEVEL
    assert count_fit(sample, stats.poisson(4.2 * (1 - np.exp(-1)))) < REJECTED


@on(*PATHS)
def test_births_and_deaths_have_their_mean_and_variance(path):
    sample = run(model_of({"X": 5}, "X -> 2 X @ X", "X -> @ 0.5 * X"), path, 20_000, times=[2])["X"][:, 0]
    assert_mean(sample, 5 * np.e, resolves=0.025, bias=step_bias(path, 0.002))
    assert_variance(sample, 15 * np.e * (np.e - 1), resolves=0.08, bias=step_bias(path, 0.01))


@on(*UNSTEPPED)
def test_peaks_and_durations_are_exact_and_not_read_off_the_grid(path):
    model = model_of({"I": 1}, "I -> 2 I @ 0.8 * I", "I -> @ I", infected=["I"])
    outcomes = run(model, path, 30_000, times=[500]).outcomes()
    reaching = 0.25 / (1.25 ** np.arange(1, 101) - 1)  # the gambler's ruin
    counts = np.bincount(outcomes["peak"].astype(int), minlength=101)[1:]
    assert table_fit(counts, -np.diff(reaching, append=0)) > LEVEL

    def ended_by(t):
        return np.expm1(-0.2 * t) / (0.8 * np.exp(-0.2 * t) - 1)

    assert stats.kstest(outcomes["duration"], ended_by).pvalue > LEVEL
    assert stats.kstest(1.1 * outcomes["duration"], ended_by).pvalue < REJECTED
    assert (outcomes["peak_time"] < outcomes["duration"]).all()
    assert ((outcomes["peak_time"] == 0) == (outcomes["peak"] == 1)).all()


@on(*PATHS)
def test_the_peak_of_any_name_tops_its_outputs(path):
    model = model_of({"A": 30, "B": 0}, "A -> B @ A", "B -> @ B", definitions={"twice": "2 * B"})
    runs = run(model, path, 200, until=3, every=0.01, peaks=["twice"])
    excess = runs.outcomes()["peak_twice"] - runs["twice"].max(axis=1)
    assert excess.min() == 0 and excess.mean() < 0.5 and (excess.max() > 0) == (path != "binomial")
