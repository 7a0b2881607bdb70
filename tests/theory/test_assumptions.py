"""Models that break an assumption of theory are told so, and their sound neighbours are not."""

import copy
import json
import math
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import optimize
from theory.small_models import build

import stochepi as se
from stochepi import theory
from stochepi.cli.entry import main

INFECTION, RECOVERY = "S -> I @ 2e-3 * S * I", "I -> R @ I"
IMPORT = "S -> I @ 1e-4 * S"


def town(*transitions, **counts):
    events = counts.pop("events", {})
    return build({"S": 1000, "I": 1, "R": 0} | counts, *transitions, events=events)


def command(capsys, tmp_path, name, model, *options):
    (tmp_path / "model.toml").write_text(model.to_toml(), encoding="utf-8")
    assert main([name, str(tmp_path / "model.toml"), *options]) == 0
    return capsys.readouterr()


LATENT = ("S -> X @ 2e-3 * S * I", "X -> I @ X", RECOVERY)
DAILY_ONSET = {"onset": {"every": 1, "move": {"X -> I": "binomial(X, 0.3)"}}}
CARRIERS = {
    "occupied": town(*LATENT, X=5),
    "import": town(*LATENT, IMPORT, X=0),
    "import of carriers": town(*LATENT, "-> X @ 0.1", X=0),
    "reinfection": town(*LATENT, "X -> I @ 1e-3 * X * I", X=5),
    "reservoir": town("S -> I @ 1e-6 * S * X", "I -> I + X @ I", "X -> @ X", "I -> S @ I", X=1e6),
    "vector": town("S -> I @ 1e-3 * S * X", "M -> X @ 1e-3 * M * I", "-> S @ 1", RECOVERY, M=5000, X=5),
    "relapse": town(INFECTION, "I -> X @ I", "X -> I @ 0.1 * X", X=5),
    "onset by event": town(LATENT[0], RECOVERY, X=0, events=DAILY_ONSET),
}


@pytest.mark.parametrize("name", CARRIERS)
@pytest.mark.parametrize("measure", [se.r0, theory.growth_rate, theory.minor_outbreak])
def test_a_carrier_left_out_of_infected_is_named(name, measure):
    with pytest.raises(se.StochepiError, match="from 'X'"):
        measure(CARRIERS[name])


def test_an_occupied_carrier_is_named_everywhere(capsys, tmp_path):
    model = CARRIERS["occupied"]
    for measure in (theory.mean_extinction_time, lambda m: theory.rt(se.simulate(m, until=2, engine="ode"))):
        with pytest.raises(se.StochepiError, match="from 'X'"):
            measure(model)
    with pytest.warns(se.StochepiWarning, match="from 'X'"):
        theory.final_size(model)
    shown = command(capsys, tmp_path, "check", model).out
    assert shown.count("from 'X'") == 1
    assert "No faults" not in shown


@pytest.mark.parametrize(
    "model",
    [
        town(INFECTION, "I -> S @ I", IMPORT),
        town(INFECTION, RECOVERY, "R -> S @ R", "-> S @ 0.01 * (S + I + R)", IMPORT),
        town(INFECTION, RECOVERY, "-> I @ 1e-4 * (S + R)"),
        town(INFECTION, RECOVERY, IMPORT, "S -> V @ S", "V -> I @ V * (1e-3 * I + 2e-4)", V=0),
        town(INFECTION, RECOVERY, IMPORT, "S -> V @ S * I", "V -> I @ V * (1e-3 * I + 5e-5)", V=0),
    ],
)
def test_imports_are_not_taken_for_carriers(model):
    assert se.r0(model) == approx(2)


def million(beta, *more, recovery="I -> R @ 0.4 * I", **options):
    infection = f"S -> I @ ({beta}) * S * I / 1e6"
    return build({"S": 1e6 - 10, "I": 10, "R": 0}, infection, recovery, *more, **options)


def test_the_final_size_includes_the_wave_after_a_lull():
    assert theory.final_size(million("1 - 0.9 * between(t, 10, 400)")) == approx(890_864, abs=1)


def test_the_final_size_includes_a_late_import():
    # Each of the 10 first and 100 imported cases leads to 1 / (1 - 0.5) in all.
    model = million(0.2, "S -> I @ 100 * between(t, 5000, 5001)")
    assert theory.final_size(model) == approx(10 + 200, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        million(1, "R -> S @ R / 3650"),
        million(1, "R -> S @ R / 36500"),
        million(1, "-> S @ 30", "S -> @ 3e-5 * S", "R -> @ 3e-5 * R"),
        million(1, events={"waning": {"every": 365, "move": {"R -> S": "0.02 * R"}}}),
        million(1, "R -> S after fixed(3650)"),
        million("1 - 0.9 * between(t, 10, 4000)"),
        million("1 - 0.9 * between(t, 10, 400)", recovery="I -> R after gamma(mean=2.5, shape=2)"),
    ],
)
def test_an_infection_that_can_return_has_no_final_size(model):
    with pytest.raises(se.StochepiError, match="endemic"):
        theory.final_size(model)


def test_births_and_eradication_need_not_make_an_infection_endemic():
    assert theory.final_size(million(0.2, "-> S @ 30", "S -> @ 3e-5 * S")) == approx(10, rel=1e-3)
    ended = million(1, events={"cull": {"at": 5, "move": {"I -> R": "I"}}})
    assert theory.final_size(ended) == approx(10 * math.expm1(3) / 0.6, rel=1e-3)


def households(count, size, within, between):
    return build(
        {"S[h]": [size - 1] + [size] * (count - 1), "I[h]": [1] + [0] * (count - 1), "R[h]": 0},
        f"S[k] -> I[k] @ S[k] * ({within / size} * I[k] + {between} * sum(I) / {count * size})",
        "I[k] -> R[k] @ I[k]",
        groups={"h": [f"h{k}" for k in range(count)]},
    )


@pytest.mark.parametrize("measure", [se.r0, theory.growth_rate, theory.minor_outbreak, theory.final_size])
def test_households_are_too_small_unless_they_mix_freely(measure):
    with pytest.warns(se.StochepiWarning, match="own group"):
        measure(households(50, 4, 2, 1))
    assert measure(households(50, 4, 0, 3)) == approx(measure(households(1, 200, 3, 0)), rel=1e-5)


def test_very_many_households_are_sampled():
    with pytest.warns(se.StochepiWarning, match="own group"):
        assert se.r0(households(420, 4, 2, 1)) == approx(3, abs=0.01)


def test_many_households_in_changing_times_are_refused_before_the_long_work():
    model = households(250, 4, 2, "(1 - 0.5 * between(t, 3, 9))")
    with pytest.warns(se.StochepiWarning, match="own group"), pytest.raises(se.StochepiError, match="groups"):
        theory.minor_outbreak(model)


def test_groups_large_enough_agree_with_simulation():
    model = households(10, 100, 2, 1)
    simulated = se.minor_outbreak(model, threshold=50, precision=0.01, seed=1, workers=1)
    assert theory.minor_outbreak(model) == approx(simulated.value, abs=0.02)  # four standard errors


def test_a_small_population_and_a_town_that_may_be_missed_are_mentioned():
    with pytest.warns(se.StochepiWarning, match="population is only 9"):
        theory.minor_outbreak(households(1, 10, 2, 0))
    with pytest.warns(se.StochepiWarning, match="often miss"):
        theory.final_size(households(3, 10_000, 2, 1e-4))
    share = optimize.brentq(lambda z: 1 - math.exp(-2.1 * z) - z, 0.1, 1)
    assert theory.final_size(households(3, 10_000, 2, 0.1)) == approx(30_000 * share, rel=1e-3)


def test_small_groups_are_mentioned_once_by_the_commands(capsys, tmp_path):
    model = households(30, 4, 2, 1)
    options = ("--threshold", "20", "--precision", "0.1", "--seed", "1", "--workers", "1", "--json")
    shown = command(capsys, tmp_path, "extinction", model, *options)
    assert shown.err.count("own group") == len(json.loads(shown.out)["theory_warnings"]) == 1
    assert "".join(command(capsys, tmp_path, "check", model)).count("own group") == 1


def daily(*transitions, **actions):
    return town(*transitions, W=0, events={"day": {"every": 1} | actions})


REED_FROST = daily(move={"S -> I": "binomial(S, 1 - (1 - 0.002)^I)", "I -> R": "I"})


@pytest.mark.parametrize(
    "model",
    [
        REED_FROST,
        daily(set={"I": "round(5e-4 * S * I)", "S": "S - round(5e-4 * S * I)"}),
        daily(RECOVERY, set={"I": "2 * I"}),
        daily(RECOVERY, "-> W @ I", move={"S -> I": "binomial(S, 1 - exp(-0.01 * W))"}),
        daily(RECOVERY, move={"S -> I": "poisson(0.5 * I) * between(t, 10, 20)"}),
    ],
)
@pytest.mark.parametrize("measure", [se.r0, theory.final_size, theory.final_size_distribution])
def test_theory_refuses_infections_by_events(model, measure):
    with pytest.raises(se.StochepiError, match=r"event 'day'.*not counted.*as a transition"):
        measure(model)


def test_estimates_say_that_infections_by_events_are_not_counted(capsys, tmp_path):
    how = {"until": 60, "seed": 1, "workers": 1}
    runs = se.simulate(REED_FROST, replicates=5, **how)
    for question in (
        runs.outcomes,
        runs.outcome_quantiles,
        lambda: runs.minor_outbreak(20),
        lambda: se.minor_outbreak(REED_FROST, threshold=20, precision=0.2, **how),
        lambda: se.compare(REED_FROST, replicates=5, **how),
    ):
        with pytest.warns(se.StochepiWarning) as caught:
            question()
        assert sum("not counted" in str(each.message) for each in caught) == 1
    shown = command(capsys, tmp_path, "check", REED_FROST).out
    assert shown.count("not counted") == 1
    assert "No faults" not in shown


def test_a_report_says_it_once(tmp_path):
    se.report(REED_FROST, tmp_path / "report.html", until=60, replicates=5, precision=0.2, seed=1, workers=1)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("not counted") == 1


@pytest.mark.parametrize(
    "actions",
    [
        {"set": {"I": "I + 5", "S": "S - 5"}},
        {"set": {"I": "max(I, 1)"}},
        {"move": {"S -> I": "binomial(S, 5 / (S + I + R))"}},
        {"move": {"-> I": "round(0.001 * (S + I + R))"}},
        {"move": {"S -> I": "if(I == 0, 1, 0)"}},
    ],
)
def test_events_that_seed_cases_are_sound(actions):
    assert se.r0(daily(INFECTION, RECOVERY, **actions)) == approx(2)


def test_recovery_by_a_repeated_event_is_mentioned():
    with pytest.warns(se.StochepiWarning, match="again and again"):
        se.r0(daily(INFECTION, RECOVERY, move={"I -> R": "binomial(I, 0.5)"}))


def campaign(amount):
    events = {"campaign": {"at": 4, "move": {"S -> V": amount}}}
    definitions = {"doses": "ceil(S / 2)"}
    return build({"S": 1000, "V": 0}, "S -> @ 0.1 * S", infected=(), events=events, definitions=definitions)


ALIVE = math.exp(-0.4)


@pytest.mark.parametrize(
    "amount", ["round(0.5 * S)", "floor(0.5 * S)", "doses", "round(S * floor(t / 3) / 2)"]
)
def test_rounded_amounts_pass_fluctuations_on(amount):
    bands = theory.linear_noise(campaign(amount), times=[4])
    expected = math.sqrt(1000 * ALIVE * (1 - ALIVE)) / 2
    assert [bands[name, "sd"].item() for name in "SV"] == approx([expected, expected], rel=1e-5)


@pytest.mark.parametrize(
    ("amount", "variance"),
    [
        ("binomial(S, 0.5)", 500 * ALIVE * (1 - ALIVE / 2)),
        ("binomial(binomial(S, 0.5), 0.5)", 250 * ALIVE * (1 - ALIVE / 4)),
        ("binomial(S, 1)", 1000 * ALIVE * (1 - ALIVE)),
        ("poisson(100)", 100),
    ],
)
def test_random_amounts_add_their_variance(amount, variance):
    assert theory.linear_noise(campaign(amount), times=[4])["V", "sd"].item() ** 2 == approx(
        variance, rel=1e-5
    )


@pytest.mark.parametrize("amount", ["min(S, 670)", "670", "100 * floor(S / 200)", "if(S > 675, 100, 0)"])
def test_amounts_that_bend_within_the_fluctuations_are_mentioned(amount):
    with pytest.warns(se.StochepiWarning, match="in some runs and not in others"):
        theory.linear_noise(campaign(amount), times=[4])


def strains(**more):
    return build(
        {"S": 1e5, "I[strain]": [10, 0], "R": 0},
        "S -> I[s] @ b[s] * S * I[s] / 1e5",
        "I[s] -> R @ I[s]",
        groups={"strain": ["old", "new"]},
        parameters={"b[strain]": [1.5, 3]},
        **more,
    )


def test_rt_is_that_of_the_strains_that_are_there():
    seeding = {"variant": {"at": 20, "move": {"S -> I['new']": 1}}}
    runs = se.simulate(strains(events=seeding), until=30, every=3, engine="ode")
    assert theory.rt(runs) == approx(np.where(runs.times < 20, 1.5, 3) * runs["S"] / 1e5)
    runs = se.simulate(strains(), until=60, every=20, replicates=3, seed=1, workers=1)
    assert not runs["I"][:, -1].all()
    assert theory.rt(runs) == approx(1.5 * runs["S"] / 1e5)


@pytest.mark.parametrize(("measure", "present"), [(se.r0, "1.5"), (theory.growth_rate, "0.5")])
def test_an_absent_strain_that_decides_the_number_is_named(measure, present):
    with pytest.warns(se.StochepiWarning, match=rf"I\[new\].*it is {present}"):
        measure(strains())
    assert measure(strains(), initial={"I": [0, 1]}) == measure(strains(), initial={"I": 0})


def test_a_comparison_can_be_copied():
    comparison = se.compare("school", replicates=20, seed=1, workers=1)
    for other in (copy.deepcopy(comparison), pickle.loads(pickle.dumps(comparison))):
        assert repr(other) == repr(comparison)
        assert np.array_equal(other.runs["ode"]["I"], comparison.runs["ode"]["I"])


def test_a_plainly_endemic_infection_is_refused_without_following_it_for_ever():
    transitions = {"infection": "S -> I @ 2 * S * I / 1000", "recovery": "I -> S @ I"}
    model = se.Model(infected=["I"], compartments={"S": 990, "I": 10}, transitions=transitions)
    with pytest.raises(se.StochepiError, match=r"still go on at t=\d{1,3}(\.\d+)?,.* endemic"):
        se.theory.final_size(model)
