"""An event's moves take from the people who were there before it, and events keep their appointments."""

import numpy as np
import pytest
from engines_help import PATHS, model_of, on, run
from hypothesis import given
from hypothesis import strategies as st
from statistics_help import assert_mean

import stochepi as se

ENGINES = (*PATHS, "ode")
STILL = "Z -> @ Z"


def after(event, path, counts, replicates=1):
    model = model_of({"Z": 0, **counts}, STILL, events={"once": {"at": 1, **event}})
    runs = run(model, path, replicates, times=[2], dt=1)
    return {name: runs[name][:, 0].tolist() for name in counts}


@on(*ENGINES)
@pytest.mark.parametrize("people", [4, 100])
@pytest.mark.parametrize("order", [1, -1])
def test_nobody_is_moved_twice_and_movers_keep_their_clocks(path, people, order):
    moves = [("I['a'] -> I['b']", "I['a']"), ("I['b'] -> I['c']", "I['b']")][::order]
    model = model_of(
        {"I[age]": [people, people, 0], "R[age]": 0},
        "I[k] -> R[k] after fixed(D[k])",
        groups={"age": ["a", "b", "c"]},
        parameters={"D[age]": [3, 10, 10]},
        events={"birthday": {"at": 2, "move": dict(moves)}},
    )
    recovered = run(model, path, 5, times=[4, 11], dt=1)["R"]
    np.testing.assert_allclose(recovered, [[[0, people, 0], [0, people, people]]] * 5, atol=1e-9)


@on(*ENGINES)
def test_a_chain_of_moves_passes_nobody_on(path):
    found = after({"move": {"A -> B": 100, "B -> C": 50}}, path, {"A": 100, "B": 0, "C": 0})
    assert found == {"A": [0], "B": [100], "C": [0]}


@on(*ENGINES)
def test_moves_that_ask_too_much_share_their_source(path):
    found = after({"move": {"A -> B": 120, "A -> C": 80}}, path, {"A": 100, "B": 0, "C": 0})
    assert found == {"A": [0], "B": [60], "C": [40]}


def test_the_last_people_are_shared_fairly():
    found = after({"move": {"A -> B": 1, "A -> C": 2, "A ->": 5}}, "dense", {"A": 3, "B": 0, "C": 0}, 20_000)
    assert_mean(found["B"], 3 / 8, resolves=0.05)
    assert_mean(found["C"], 6 / 8, resolves=0.02)
    assert set(found["A"]) == {0}


@on("dense", "ode")
def test_a_set_and_a_move_of_one_count_happen_as_written(path):
    counts, move = {"A": 30, "B": 0}, {"A -> B": 50}
    assert after({"move": move, "set": {"A": 500}}, path, counts) == {"A": [500], "B": [30]}
    assert after({"set": {"A": 500}, "move": move}, path, counts) == {"A": [470], "B": [30]}
    assert after({"set": {"A": 20}, "move": move}, path, counts) == {"A": [0], "B": [20]}


@on(*ENGINES)
@pytest.mark.parametrize("duration", ["D", "2 * D / 2"])
def test_a_wait_sees_a_parameter_set_before_the_move(path, duration):
    events = {"start": {"at": 1, "set": {"D": 5}, "move": {"-> V": 100}}}
    model = model_of({"V": 0}, f"V -> after fixed({duration})", parameters={"D": 2}, events=events)
    assert run(model, path, times=[5, 7], dt=1)["V"][0] == pytest.approx([100, 0], abs=1e-9)


ARROWS = [f"{a} -> {b}" for a in "ABC" for b in "ABC" if a != b]


@given(
    st.dictionaries(st.sampled_from(ARROWS), st.integers(0, 50), min_size=1),
    st.lists(st.integers(0, 60), min_size=3, max_size=3),
)
def test_any_moves_conserve_people_and_are_the_odes_to_within_rounding(moves, held):
    counts = dict(zip("ABC", held, strict=True))
    smooth, backwards = (
        after({"move": own}, "ode", counts) for own in (moves, dict(reversed(moves.items())))
    )
    whole = after({"move": moves}, "dense", counts)
    assert sum(whole[name][0] for name in counts) == sum(held)
    for name in counts:
        assert smooth[name] == pytest.approx(backwards[name], abs=1e-9)
        assert whole[name][0] >= 0 and abs(whole[name][0] - smooth[name][0]) < 2


def appointment(day, **timing):
    events = {"visit": {"move": {"-> V": 1}, **(timing or {"at": "day"})}}
    return model_of({"Z": 0, "V": 0}, STILL, parameters={"day": day, "other": 1}, events=events)


def visits(model, path, **parameters):
    runs = run(model, path, 2, times=[20], dt=1, resume={"times": [21, 35], "parameters": parameters})
    return runs["V"][0].tolist()


@on(*ENGINES)
def test_an_event_moved_to_the_join_fires_there_once(path):
    assert visits(appointment(30), path, day=20) == [0, 1, 1]
    assert visits(appointment(20), path, day=20) == visits(appointment(20), path, other=2) == [1, 1, 1]
    assert visits(appointment(30, every="day"), path, day=10) == [0, 1, 2]
    assert visits(appointment(5, every="day"), path, day=10) == [4, 4, 5]
    assert visits(appointment(30, at="day", delay=3), path, day=20) == [0, 0, 1]
    assert visits(appointment(10, at="day", once=True), path, day=20) == [1, 1, 1]


@on("dense", "ode")
def test_each_replicate_knows_whether_its_event_has_fired_at_the_join(path):
    model = appointment("20 + 10 * binomial(1, 0.5)")
    runs = run(model, path, 40, times=[20], resume={"times": [35], "parameters": {"day": 20}})
    assert set(runs["V"][:, 0]) == {0, 1} and set(runs["V"][:, 1]) == {1}


def test_an_event_moved_into_the_past_is_pointed_out():
    with pytest.warns(se.StochepiWarning, match=r"event 'visit'.* t=15, which these runs have passed"):
        assert visits(appointment(30), "dense", day=15) == [0, 0, 0]
    with pytest.warns(se.StochepiWarning, match="t=10, which"):
        assert visits(appointment([5, 30]), "dense", day=[10, 22]) == [1, 1, 2]
    assert visits(appointment([5, 30]), "dense", day=[5, 22]) == [1, 1, 2]


@on(*ENGINES)
def test_an_event_can_call_another_for_this_very_instant(path):
    events = {
        "visit": {"at": "day", "move": {"-> V": 1}},
        "call": {"at": [4, 6], "set": {"day": "min(t, 4)"}},
    }
    model = model_of({"Z": 0, "V": 0}, STILL, parameters={"day": 99}, events=events)
    assert run(model, path, times=[3, 4, 9], dt=1)["V"][0].tolist() == [0, 1, 1]


@on("hybrid", "binomial")
def test_a_cohort_that_an_event_empties_at_the_join_leaves_nobody_behind(path):
    events = {"all": {"at": 2, "move": {"V -> W": "V"}}}
    model = model_of({"V": 1000, "W": 0, "R": 0}, "V -> R after fixed(5)", events=events)
    runs = run(model, path, times=[2], dt=1, resume={"times": [9]})
    assert [runs[name][0, -1] for name in "VWR"] == [0, 1000, 0]
