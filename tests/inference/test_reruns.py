"""A filter keeps its machines from row to row, and must get what new machines would give."""

import pickle
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from engines_help import emission_is, model_of

import stochepi as se
from stochepi.compiler import emission
from stochepi.engines import assembly, reruns, threads
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.problem import build_problem

DATA = pd.DataFrame({"time": [1, 2, 3, 5, 6], "y": [9, 20, 30, 60, 20]})
BATCHES = [[1.0, 1.2], [0.9], [1.1, 0.8, 1.3], [1.0, 1.2]]
EVENTS = {
    "noise": {"every": 0.5, "set": {"w": "gamma(mean=1, shape=9)"}},
    "closure": {"when": "I > 25", "delay": 1.5, "move": {"S ->": 20}},
}


def sir(rate="1", recovery="@ 0.5 * I", people=300, **more):
    transitions = f"S -> I @ beta * w * {rate} * S * I / {people}", f"I -> {recovery}"
    return model_of({"S": people, "I": "poisson(6)"}, *transitions, parameters={"beta": 1, "w": 1}, **more)


MODELS = {
    "plain": sir(),
    "large": sir(people=100_000, rate="2"),
    "events": sir("steps(t, [0, 2.2, 4], [1, 0.7, 1.2])", events=EVENTS),
    "own jumps": sir("if(t < 3 * beta, 1, 0.5)"),
    "waits": sir(recovery="after gamma(mean=2, shape=3)", events=EVENTS),
}


def filter_of(model, engine, workers=1, particles=60):
    observe = {"y": "negbinomial(mean=incidence(t0) + 1, shape=3)"}
    options = dict.fromkeys(("parameters", "initial", "time", "start", "method"))
    options |= {"engine": engine, "dt": 0.25 if engine == "binomial" else None, "seed": 1}
    return ParticleFilter(
        build_problem(model, DATA, observe, estimate=["beta"], workers=workers, **options), particles
    )


def found_by(particle_filter):
    outcomes = [
        own
        for k, batch in enumerate(BATCHES)
        for own in particle_filter.outcomes(np.array(batch)[:, None], 1000 * k)
    ]
    return [(own.by_row, own.arguments, own.ends.values, own.ends.clocks.records) for own in outcomes]


def found_afresh(*arguments):
    particle_filter = filter_of(*arguments)
    with mock.patch.object(
        reruns.Reruns, "running", contextmanager(lambda _: iter([particle_filter.problem.run]))
    ):
        return found_by(particle_filter)


@pytest.mark.parametrize("engine", ["gillespie", "hybrid", "binomial"])
@pytest.mark.parametrize("name", MODELS)
def test_kept_machines_give_what_new_ones_do(name, engine):
    with (
        mock.patch.object(reruns, "_PATIENCE", 4.0),
        mock.patch.object(reruns, "_Crew", wraps=reruns._Crew) as built,
    ):
        found = found_by(filter_of(MODELS[name], engine))
    assert built.call_count == 2  # for the first batch, and for the larger one
    np.testing.assert_equal(found, found_afresh(MODELS[name], engine))


@pytest.mark.parametrize(
    "patch",
    [
        mock.patch.object(reruns, "_TOO_SHORT_TO_SHARE", -1.0),
        mock.patch.object(reruns, "_TOO_SHORT_TO_SHARE", 1e3),
        mock.patch.object(reruns, "_PATIENCE", 1e-4),
        mock.patch.object(threads, "_FIRST_ARENA", 64),
        mock.patch.object(assembly, "_MOST_LISTED_JUMPS", 1),
    ],
    ids=["on threads", "in the caller", "cancelled", "out of room", "many jumps"],
)
@pytest.mark.parametrize("engine", ["hybrid", "binomial"])
def test_how_a_row_is_run_changes_nothing(patch, engine):
    model = sir("steps(t, [0, 2.2, 4], [1, 0.7, 1.2])", "after gamma(mean=2, shape=3)")
    with patch:
        found = found_by(filter_of(model, engine, workers=2))
    np.testing.assert_equal(found, found_afresh(model, engine))


@pytest.mark.parametrize("engine", ["gillespie", "hybrid", "binomial"])
def test_a_filter_comes_to_use_emitted_code_and_gets_the_same(engine):
    expected, compiled = found_afresh(MODELS["events"], engine), emission.Emission._compiled
    with (
        emission_is(True),
        mock.patch.object(emission, "_LEAST_COST", 1e-4),
        mock.patch.object(emission.Emission, "_compiled", autospec=True, side_effect=compiled) as compiles,
    ):
        np.testing.assert_equal(found_by(filter_of(MODELS["events"], engine)), expected)
    assert 1 <= compiles.call_count <= 2  # the larger batch may have wider machines


def test_a_row_that_takes_long_moves_to_a_thread_where_ctrl_c_is_heard():
    model = model_of({"X": 1}, "X -> X @ beta * if(t > 1, 1e9, 1)", parameters={"beta": 1})
    interrupted = mock.Mock(side_effect=[mock.DEFAULT, KeyboardInterrupt], wraps=threads.run_threads)
    with mock.patch.object(threads, "run_threads", interrupted), pytest.raises(KeyboardInterrupt):
        filter_of(model, "gillespie").outcomes(np.ones((1, 1)))


def test_an_error_at_a_later_row_is_worded_and_leaves_the_filter_usable():
    particle_filter = filter_of(sir("if(t > 2 and beta > 5, -1, 1 / beta)"), "binomial")
    with pytest.raises(se.StochepiError, match=r"transition 't0': the rate is -\S+ at t=2 "):
        particle_filter.outcomes(np.array([[6.0]]))
    assert np.isfinite(particle_filter.outcomes(np.array([[1.0]]))[0].log_likelihood)


def test_a_pickled_filter_leaves_its_machines_behind():
    particle_filter = filter_of(MODELS["events"], "binomial")
    found_by(particle_filter)
    copy = pickle.loads(pickle.dumps(particle_filter))
    np.testing.assert_equal(found_by(copy), found_by(particle_filter))
