"""The random numbers of studies: like models stay in step, and each keeps its law and its promises."""

import numpy as np
import pytest
from engines_help import emission_is, model_of, on, pairing, run
from scipy import stats
from statistics_help import LEVEL, count_fit, same_law

import stochepi as se

PAIRED = ("hybrid", "binomial", "agents")
pytestmark = pytest.mark.filterwarnings("ignore:dt=.* is coarse")


def seir(people, *, cases=2, onset="@ E / 2", **first):
    transitions = {
        "infection": f"S -> E @ 0.8 * S * I / {people}",
        "onset": f"E -> I {onset}",
        "recovery": "I -> R @ 0.3 * I",
        "death": "I -> D @ 0.05 * I",
    }
    counts = {"S": people - cases, "E": 0, "I": cases, "R": 0, "D": 0}
    return se.Model(infected=["E", "I"], compartments=counts, transitions=first | transitions)


def narrowing(model, changes, engine, outcome="final_D", **options):
    dt = 0.25 if engine == "binomial" else None
    found = se.scenarios(
        model, changes, outcomes=[outcome], engine=engine, dt=dt, seed=1, workers=1, **options
    )
    # Of the engine's pairs themselves: the table's also allows for pairs that might have parted.
    base, *others = (own[outcome].to_numpy() for _, own in found.samples.groupby("scenario", sort=False))
    return np.array([np.sqrt((own.var() + base.var()) / (own - base).var()) for own in others])


@on("hybrid", "binomial")
def test_small_changes_narrow_three_times(path):
    changes = {"doses": {"u": 0.002}, "distancing": {"r": 0.45}}
    assert narrowing("sird", changes, path, parameters={"N": 5000}).min() > 3


@on(*PAIRED)
@pytest.mark.parametrize("onset", ["@ E / 2", "after gamma(mean=2, shape=3)"])
def test_an_added_transition_leaves_the_take_off_alone(path, onset):
    added = {"doses": seir(1500, onset=onset, vaccination="S -> R @ 0.0005 * S")}
    assert narrowing(seir(1500, onset=onset), added, path, replicates=100, until=120) > 3


def test_leaps_stay_in_step_though_they_fall_at_other_times():
    assert narrowing("sird", {"distancing": {"r": 0.45}}, "hybrid", replicates=200) > 3


def test_the_same_cases_meet_the_same_traits():
    """A shorter period with the same R0 moves every infection in time, and changes no final size."""
    options = {"parameters": {"N": 300}, "replicates": 200, "until": 2000}
    found = se.scenarios(
        "superspreading", {"brief": {"period": 5}}, outcomes=["infections"], seed=1, **options
    )
    sizes = found.samples["infections"]
    assert sizes["baseline"].std() > 20 and np.mean(sizes["baseline"] == sizes["brief"]) > 0.8


@on(*PAIRED)
def test_like_transitions_are_independent_and_keep_their_laws(path):
    size = 20 if path == "agents" else 3000
    model = se.Model(
        groups={"town": ["a", "b"]},
        compartments={"X[town]": 100, "Y": 100},
        transitions={"x": f"-> X[town] @ {size}", "y": f"-> Y @ {size}"},
    )
    with pairing():
        runs = run(model, path, 4000, dt=0.25, times=[0, 1, 2])
    counts = np.concatenate([np.diff(runs["X"], axis=1).reshape(-1, 4), np.diff(runs["Y"], axis=1)], axis=1)
    assert count_fit(counts.ravel(), stats.poisson(size)) > LEVEL
    assert count_fit(counts.sum(axis=1), stats.poisson(6 * size)) > LEVEL
    assert count_fit(counts[:, 0].reshape(-1, 2).sum(axis=1), stats.poisson(2 * size)) > LEVEL


@on(*PAIRED)
def test_the_first_cases_have_the_law_of_a_branching_process(path):
    model = model_of({"I": 1}, "I -> 2 I @ 0.5 * I", "I -> @ 0.25 * I", infected=["I"])
    with pairing():
        found = run(model, path, 4000, dt=0.5, times=[0, 14])["I"][:, -1]
    expected = run(model, "binomial" if path == "binomial" else "dense", 4000, dt=0.5, times=[0, 14], seed=2)
    assert same_law(found, expected["I"][:, -1]) > LEVEL


@on(*PAIRED)
@pytest.mark.parametrize("onset", ["@ E / 2", "after gamma(mean=2, shape=3)"])
def test_a_replicate_depends_on_the_seed_and_its_number_alone(path, onset):
    model = seir(2000 if path == "agents" else 30_000, onset=onset)
    with pairing():
        many = run(model, path, 70 if onset[0] == "@" else 12, dt=0.25, until=90, every=1, workers=2)["I"]
        few = run(model, path, 3, dt=0.25, times=[0, 7, 45])["I"]
        some = run(model, path, 12, dt=0.25, until=90, every=3)["I"]
    assert few[:, -1].max() > 20
    assert np.array_equal(few, many[:3, [0, 7, 45]]) and np.array_equal(some, many[:12, ::3])


@on(*PAIRED)
def test_emitted_code_gives_the_same_paths(path):
    model, found = seir(2000, onset="after gamma(mean=2, shape=3)"), []
    for is_emitted in (False, True):
        with pairing(), emission_is(is_emitted):
            found.append(run(model, path, 10, dt=0.25, until=60)["I"])
    assert np.array_equal(*found)
