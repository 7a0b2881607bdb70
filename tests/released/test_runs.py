"""The saved runs of 0.1.0 open whole and go on. What should happen next is read from the raw files."""

import json
from pathlib import Path

import numpy as np
import pytest
from montecarlo.small_models import assert_same_runs

import stochepi as se
from stochepi.results.runs import contents_of

FOLDER = Path(__file__).with_name("0.1.0")
STOCHASTIC = ["gillespie", "hybrid", "binomial"]
ENGINES = [*STOCHASTIC, "ode"]
STEP = 0.05  # that of the binomial runs
# The first field of a clock record: a cell that people wait in, or the delayed event. The third is its time.
CLOCKS = {"onset": (0, 1), "recovery": (2, 3)}
CLOSURE = 4


def opened(name):
    return se.load_runs(FOLDER / f"{name}.runs")


def raw(name):
    with np.load(FOLDER / f"{name}.runs") as archive:
        names = json.loads(archive["header.json"])["arrays"]
        return {name: archive[str(position)] for position, name in enumerate(names)}


def due_times(engine, clock):
    """For each replicate."""
    arrays = raw(engine)
    each = np.split(arrays["clock records"], np.cumsum(arrays["clock counts"])[:-1])
    return [np.sort(records[records[:, 0] == clock, 2]) for records in each]


def assert_happen_when_due(times, counts, due, engine):
    """`counts` is a running total over `times`. The binomial engine acts within a step of the time."""
    slack = 1e-9 + STEP * (engine == "binomial")
    assert np.all(np.searchsorted(due, times - slack) <= counts)
    assert np.all(counts <= np.searchsorted(due, times + slack))


def test_the_model_keeps_names_that_later_features_might_want():
    model = se.load(FOLDER / "model.toml")
    assert {"contacts", "noise", "people", "next", "step", "on", "dt"} < set(model.parameters)
    assert all(opened(engine).model == model for engine in ENGINES)


@pytest.mark.parametrize("name", [*ENGINES, "towns"])
def test_every_saved_number_is_there(name):
    runs, arrays = opened(name), raw(name)
    kept = contents_of(runs)[1].arrays()
    for key in arrays.keys() - {"clock records", "clock counts"}:
        np.testing.assert_array_equal(kept[key], arrays[key], key)
    assert runs.names == tuple(key.removeprefix("series/") for key in arrays if key.startswith("series/"))
    np.testing.assert_array_equal(runs["I"], arrays["series/I"])
    np.testing.assert_array_equal(runs.drawn["beta"], arrays["drawn/beta"])
    np.testing.assert_array_equal(runs.outcomes()["infections"], arrays["infections"])
    assert runs.provenance["version"] == "0.1.0"


@pytest.mark.parametrize("engine", STOCHASTIC)
@pytest.mark.parametrize(("transition", "until"), [("onset", 30), ("recovery", 11.9)])
def test_people_in_mid_wait_leave_when_they_were_due(engine, transition, until):
    # Nobody else is infected, and whoever falls ill after t = 8 recovers after t = 12.
    later = opened(engine).resume(until=until, every=STEP, parameters={"contacts": 0})
    counts = later[transition][:, 8:] - later[transition][:, 8:9]
    assert counts[:, -1].sum() > 100
    for age, clock in enumerate(CLOCKS[transition]):
        for replicate, due in enumerate(due_times(engine, clock)):
            assert_happen_when_due(later.times[8:], counts[replicate, :, age], due, engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_pending_event_fires_when_it_was_due_and_a_spent_one_never(engine):
    later = opened(engine).resume(until=15, every=STEP, parameters={"mixing": 1})
    pending = due_times(engine, CLOSURE)
    assert [len(due) for due in pending] == list(raw(engine)["final/mixing"] == 1)
    for mixing, due in zip(later["mixing"], pending, strict=True):
        assert_happen_when_due(later.times[9:], mixing[9:] == 0.5, due, engine)


@pytest.mark.parametrize("engine", STOCHASTIC)
def test_infection_goes_on_at_each_replicates_own_rate(engine):
    later = opened(engine).resume(until=20, every=STEP)
    S, ill, mixing = (later[name][:, 8:-1] for name in ("S", "I", "mixing"))
    rates = (S * (ill @ np.array([[8, 2], [3, 4]]).T)).sum(axis=2) * mixing / 250
    expected = STEP * rates.sum(axis=1) @ later.drawn["beta"]
    infected = (later["infection"][:, -1] - later["infection"][:, 8]).sum()
    assert abs(infected - expected) < 4 * np.sqrt(expected) < 0.2 * expected
    np.testing.assert_array_equal(sum(later[name] for name in "SEIR").sum(axis=2), 506)


def test_the_ode_goes_on_as_if_it_had_never_stopped():
    later = opened("ode").resume(until=20)
    for replicate, beta in enumerate(later.drawn["beta"]):
        whole = se.simulate(later.model, engine="ode", until=20, parameters={"beta": beta})
        for name in later.names:
            np.testing.assert_allclose(later[name][replicate], whole[name][0], 1e-3, 1e-3, err_msg=name)


@pytest.mark.parametrize("engine", ENGINES)
def test_saved_again_they_go_on_the_same(engine, tmp_path):
    (runs := opened(engine)).save(tmp_path / "again.runs")
    later = se.load_runs(tmp_path / "again.runs").resume(until=13)
    assert_same_runs(later, runs.resume(until=13))
    np.testing.assert_array_equal(later["I"][:, :9], raw(engine)["series/I"])
