"""The library's models of ages, doses, strains, generations and seasons, against calculations of our own."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.stats import binom
from statistics_help import ERRORS

import stochepi as se


def test_ageing_settles_at_the_stable_ages_and_the_catalytic_curve():
    widths = np.array([5, 10, 30, 20, 15])
    runs = se.simulate("ageing", engine="ode", times=[0, 600], initial={"R": 0})
    assert runs["people"][0, -1] == approx(1250 * widths, rel=1e-5)
    escaping = np.cumprod(1 / (1 + runs["force"][0, -1] * widths))  # each band is left before infection
    assert runs["S"][0, -1] == approx(1250 * widths * escaping, rel=1e-4)


def test_doses_go_to_the_oldest_first_and_none_is_wasted():
    runs = se.simulate("dose-schedule", engine="ode", times=[14, 30, 70, 119], initial={"I": 0})
    supplied = np.array([2800, 2800 + 16 * 500, 16_800 + 28 * 1000, 16_800 + 77 * 1000])
    willing, ahead = np.array([20_000, 44_000, 16_000]), np.array([60_000, 16_000, 0])
    assert runs["V"][0, :3].sum(axis=1) == approx(supplied[:3], rel=1e-6)
    assert runs["V"][0] == approx((supplied[:, None] - ahead).clip(0, willing), abs=1)


def test_a_variant_invades_with_the_chance_that_its_advantage_gives():
    assert se.r0("variant", infected=["I['resident']"]) == approx(1, abs=1e-4)
    assert se.theory.minor_outbreak("variant") == approx(1 / 1.5, abs=1e-4)
    small = se.simulate("variant", parameters={"N": 20_000}, until=40, replicates=600, seed=1)
    # Kendall's chance that a birth and death process has ended by then.
    ended = 0.2 * np.expm1(0.1 * 40) / (0.3 * np.exp(0.1 * 40) - 0.2)
    assert small.extinction().value == approx(ended, abs=ERRORS * np.sqrt(ended * (1 - ended) / 600))
    late = se.simulate("variant", engine="ode", times=[0, 3000])
    assert late["S"][0, -1] == approx(1e5 / 3, rel=1e-4) and late["frequency"][0, -1] == approx(1)


def chain_binomial(susceptible, cases, p):
    """The chance of each number of further infections."""
    law = np.zeros(susceptible + 1)
    for new, chance in enumerate(binom.pmf(range(susceptible + 1), susceptible, 1 - (1 - p) ** cases)):
        later = chain_binomial(susceptible - new, new, p) if new else [1]
        law[new : new + len(later)] += chance * np.array(later)
    return law


@pytest.mark.parametrize("engine", ["binomial", "gillespie"])
def test_reed_frost_has_the_exact_law_of_final_sizes(engine):
    runs = se.simulate("reed-frost", engine=engine, parameters={"N": 8, "p": 0.2}, replicates=20_000, seed=1)
    found, law = np.bincount(runs.outcomes()["infections"]) / 20_000, chain_binomial(7, 1, 0.2)
    assert (abs(found - law) < ERRORS * np.sqrt(law * (1 - law) / 20_000)).all()


def test_measles_without_noise_follows_the_published_equations():
    def slopes(t, state):
        susceptible, latent, infectious = state
        in_term = np.searchsorted([7, 100, 115, 199, 252, 300, 308, 356], t * 365.25) % 2
        season = 1 + 0.554 * 0.2411 / 0.7589 if in_term else 1 - 0.554
        infections = 56.8 * 30.42 * season * (infectious + 2.9) ** 0.976 / 3e6 * susceptible
        flows = np.array([0.443 * 50_000, infections, 28.9 * latent, 30.4 * infectious])
        return -np.diff(flows) - 0.02 * state

    state, how = [89_100, 155, 154], {"rtol": 1e-8, "max_step": 0.005}
    state = solve_ivp(slopes, (0, 251 / 365.25), state, **how).y[:, -1] + [0.557 * 50_000, 0, 0]
    state = solve_ivp(slopes, (251 / 365.25, 1), state, **how).y[:, -1]
    runs = se.simulate("measles", engine="ode", times=[0, 1], parameters={"pop": 3e6, "births": 50_000})
    assert [runs[name][0, -1] for name in "SEI"] == approx(state, rel=1e-4)
