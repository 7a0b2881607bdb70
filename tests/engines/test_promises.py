"""Replicate k depends on the seed and k alone; counts are whole and never negative."""

import hashlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from engines_help import PATHS, model_of, on, results_of, run

import stochepi as se
from stochepi.montecarlo.engine_call import run_plan
from stochepi.montecarlo.run_options import plan_runs

PEOPLE = {"S": 1500, "I": 5, "R": 0}
INFECTION, RECOVERY = "S -> I @ beta * S * I / 1500", "I -> R @ 0.3 * I"


def epidemic(*transitions, beta=0.9, **table):
    return model_of(PEOPLE, *transitions, infected=["I"], parameters={"beta": beta}, **table)


MODELS = {
    "plain": epidemic(INFECTION, RECOVERY, "R -> S @ 0.05 * R", totals={"ill": "I"}),
    "seasonal": epidemic(INFECTION + " * (1 + 0.5 * sin(t)) * (mod(t, 7) < 5)", RECOVERY, "-> I @ 0.1"),
    "events": epidemic(
        INFECTION,
        RECOVERY,
        beta="uniform(0.7, 1.1)",
        events={
            "lockdown": {"when": "I > 100", "delay": "uniform(0, 2)", "set": {"beta": "0.7 * beta"}},
            "doses": {"every": 3, "move": {"S -> R": "binomial(S, 0.05)"}},
        },
    ),
    "waits": epidemic(
        INFECTION, "I -> R: 0.9 | S: 0.1 after gamma(mean=3, shape=2)", "R -> S after fixed(4)"
    ),
    "totals": epidemic(
        INFECTION,
        RECOVERY,
        totals={"ill": "I", "discounted": "exp(-0.1 * t) * I"},
        events={"budget": {"when": "ill > 300", "set": {"beta": 0.3}}},
    ),
}
every_model = pytest.mark.parametrize("name", MODELS)


def assert_same(runs, whole, replicates=slice(None), times=slice(None)):
    for name in whole.names:
        np.testing.assert_array_equal(runs[name], whole[name][replicates, times], name)


@on(*PATHS)
@every_model
def test_a_replicate_does_not_depend_on_how_it_is_run(name, path):
    def paths(replicates=70, **options):
        return run(MODELS[name], path, replicates, dt=0.05, **options)

    whole = paths(until=14, every=0.1)
    assert len(np.unique(whole["I"], axis=0)) == 70
    assert all(whole[name].min() >= 0 and whole[name].dtype == np.int64 for name in PEOPLE)
    assert not np.array_equal(paths(1, until=14, every=0.1, seed=2)["I"], whole["I"][:1])
    for workers in (2, 7):
        assert_same(paths(until=14, every=0.1, workers=workers), whole)
    for replicates in (1, 2, 17):  # few replicates take a single column, and no lanes
        assert_same(paths(replicates, until=14, every=0.1), whole, replicates=slice(replicates))
    coarse = paths(until=14, every=7)
    assert_same(coarse, whole, times=slice(None, None, 70))
    assert coarse.outcomes().equals(whole.outcomes())
    assert paths(until=14, record=()).outcomes().equals(whole.outcomes())
    assert_same(paths(times=[0.3, 6.1, 9.7]), whole, times=[3, 61, 97])


@pytest.mark.parametrize("engine", ["gillespie", "hybrid", "binomial"])
@every_model
def test_a_range_of_replicates_can_be_run_on_its_own(name, engine):
    dt = 0.05 if engine == "binomial" else None
    plan = plan_runs(MODELS[name], until=10, engine=engine, dt=dt, replicates=30, seed=4)
    whole, part = run_plan(plan, workers=1), run_plan(plan, first=21, count=9, workers=1)
    np.testing.assert_array_equal(part.series["I"], whole.series["I"][21:])


def digest():
    arrays = (run(model, path, 5, until=8, dt=0.05)["I"] for model in MODELS.values() for path in PATHS)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def test_another_process_gives_the_same_replicates():
    folders = [str(Path(__file__).parent), str(Path(__file__).parents[1])]
    script = f"import sys; sys.path += {folders}; import test_promises; print(test_promises.digest())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == digest()


def test_every_engine_draws_the_same_parameters():
    drawn = [results_of(run(MODELS["events"], path, 30, until=1)).drawn["beta"] for path in PATHS]
    assert len(set(drawn[0])) == 30 and all((other == drawn[0]).all() for other in drawn)


@on(*PATHS)
@pytest.mark.parametrize("people", [3, 3000])
def test_the_value_at_a_time_includes_all_that_happened_then(path, people):
    events = {
        "first": {"at": 0, "set": {"X": 1}},
        "often": {"every": 0.1, "set": {"X": "X + 1"}},
        "late": {"when": "t >= 0.1", "delay": 0.2, "set": {"Y": "B"}},
    }
    model = model_of({"A": people, "B": 0, "X": 0, "Y": 0}, "A -> B after fixed(0.3)", events=events)
    runs = run(model, path, 5, until=0.3, every=0.1, dt=0.1)
    assert (runs["X"] == [1, 2, 3, 4]).all()
    assert (runs["B"] == [0, 0, 0, people]).all() and (runs["Y"] == runs["B"]).all()


LIBRARY = sorted(file.stem for file in (Path(se.__file__).parent / "library").glob("*.toml"))


@pytest.mark.filterwarnings("ignore:.*runs the well-mixed counterpart")
@pytest.mark.parametrize("engine", ["dense", "hybrid", "binomial", "ode"])
@pytest.mark.parametrize("name", LIBRARY)
def test_every_library_model_runs_on_every_engine(name, engine):
    if se.load(name).tracing:
        with pytest.raises(se.StochepiError, match="use engine 'agents'"):
            run(name, engine, until=8)
        engine = "agents"
    runs = run(name, engine, 2, until=8, dt=0.05)
    assert all(np.isfinite(runs[recorded]).all() for recorded in runs.names)
    assert all(runs[compartment.partition("[")[0]].min() >= -1e-6 for compartment in runs.model.compartments)
    assert any(runs[transition][:, -1].any() for transition in runs.model.transitions)
