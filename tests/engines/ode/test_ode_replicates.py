"""Many solutions in one job: each is what it would be alone, on any thread."""

import _thread
import threading
from copy import copy

import numpy as np
import pytest
from engines_help import emission_is

import stochepi as se
from stochepi.compiler import emission
from stochepi.engines.job import Job, Threads
from stochepi.engines.ode import driver
from stochepi.engines.ode.waits import waiting
from stochepi.montecarlo.run_options import plan_runs


def sir(recovery="@ I / 2", **rest):
    return se.Model(
        infected=["I"],
        compartments={"S": 762, "I": 1, "R": 0},
        parameters={"beta": "uniform(0.001, 0.004)", "b": 1},
        transitions={"infection": "S -> I @ b * beta * S * I", "recovery": f"I -> R {recovery}"},
        **rest,
    )


MODELS = {
    "plain": sir(),
    "a wait": sir("after fixed(2)"),
    "a delayed event": sir(events={"close": {"when": "I > 50", "delay": 15, "set": {"b": 0.2}}}),
    "longer than one turn": sir(events={"swing": {"every": 0.1, "set": {"b": "2.5 - b"}}}),
}


@pytest.fixture
def teams(monkeypatch):
    """The size of each team of threads."""
    sizes, work_together = [], driver._work_together

    def noted(team, report):
        sizes.append(len(team))
        work_together(team, report)

    monkeypatch.setattr(driver, "_work_together", noted)
    return sizes


@pytest.mark.parametrize("name", MODELS)
def test_neither_threads_nor_other_replicates_change_a_solution(name, teams):
    def solved(replicates, workers):
        runs = se.simulate(
            MODELS[name], engine="ode", until=18, replicates=replicates, seed=1, workers=workers
        )
        return runs.resume(until=30, workers=workers)

    alone, few = solved(300, 1), solved(3, 1)
    assert not teams
    shared = solved(300, 3)
    assert 3 in teams
    assert np.array_equal(alone["I"], shared["I"]) and alone.outcomes().equals(shared.outcomes())
    assert np.array_equal(alone["I"][:3], few["I"])


def test_a_solution_keeps_nothing_from_the_one_before():
    model = sir("after gamma(mean=2, shape=3)")
    runs = se.simulate(model, engine="ode", until=40, replicates=4, seed=1, workers=1)
    alone = se.simulate(model, engine="ode", until=40, parameters={"beta": runs.drawn["beta"][3]})
    np.testing.assert_allclose(runs["I"][3], alone["I"][0], rtol=1e-9)


def test_threads_report_the_earliest_replicate_that_fails(teams):
    model = se.Model(
        compartments={"X": 1},
        parameters={"end": "uniform(99, 200)"},
        transitions={"gain": "-> X @ (end - t) * (2 + cos(t))"},
    )
    errors = []
    for workers in (1, 4):
        with pytest.raises(se.StochepiError, match="the rate is -") as caught:
            se.simulate(model, engine="ode", until=102, replicates=500, seed=1, workers=workers)
        errors.append(str(caught.value))
    assert teams == [4] and errors[0] == errors[1]


def test_ctrl_c_ends_the_solutions_on_every_thread(monkeypatch):
    model = se.Model(compartments={"X": "uniform(1, 2)"}, transitions={"loss": "X -> @ 1e-9 * X"})
    work_together = driver._work_together

    def endless(team, report):
        for worker in team:
            worker.m.dt = 1e-9
        threading.Timer(0.1, _thread.interrupt_main).start()
        work_together(team, report)

    monkeypatch.setattr(driver, "_work_together", endless)
    with pytest.raises(KeyboardInterrupt):
        se.simulate(model, engine="ode", method="rk4", dt=1, times=[1e5], replicates=20, workers=2)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("stochepi")]


def test_blocks_that_outgrow_their_room_give_the_same_solution(monkeypatch):
    model = sir("after fixed(8 + 2 * sin(t))")
    monkeypatch.setattr(waiting, "_FIRST_ROOM", 1 << 18)
    roomy = se.simulate(model, engine="ode", until=30)
    asked, make_room = [], waiting.Waiting.make_room
    monkeypatch.setattr(waiting, "_FIRST_ROOM", 1)
    monkeypatch.setattr(waiting.Waiting, "make_room", lambda own, n: (asked.append(n), make_room(own, n)))
    assert np.array_equal(se.simulate(model, engine="ode", until=30)["I"], roomy["I"])
    assert max(asked) > asked[0]


def in_both_forms(solve):
    """What general code gives, and what emitted code does."""
    for is_emitted in (False, True):
        with emission_is(is_emitted):
            yield solve()
            assert [bool(own._addresses) for own in emission._kept.values()] == [is_emitted]


@pytest.mark.parametrize("options", [{}, {"method": "rk4", "dt": 0.25}])
@pytest.mark.parametrize("towns", [1, 5], ids=["in registers", "in lanes"])
def test_emitted_code_gives_the_same_bits(towns, options):
    model = se.Model(
        infected=["I"],
        groups={"town": range(towns)},
        compartments={"S[town]": 500, "I[town]": 1, "R[town]": 0},
        parameters={"beta": "uniform(0.6, 1)"},
        totals={"load": "sum(I)"},
        transitions={
            "infection": "S[a] -> I[a] @ if(I[a] > 80, 0.8, 1) * beta * (1 + sin(t) / 4) * S[a] * I[a] / 500",
            "recovery": "I[a] -> R[a] @ I[a]^0.97 / 4",
            "vaccination": "S[a] -> R[a] @ 8",
        },
    )
    general, emitted = in_both_forms(
        lambda: se.simulate(model, engine="ode", until=40, replicates=16, seed=1, **options)
    )
    assert general["S"][:, -1].max() == 0 and general["I"].max() > 80
    assert all(np.array_equal(general[name], emitted[name]) for name in ("S", "I", "infection", "load"))
    assert general.outcomes(by_group=True).equals(emitted.outcomes(by_group=True))


@pytest.mark.parametrize(("rate", "total"), [("end - t", "X"), ("1", "sqrt(end - t)")])
def test_emitted_code_gives_the_same_errors(monkeypatch, rate, total):
    model = se.Model(
        compartments={"X": 1},
        parameters={"end": "uniform(1, 2)"},
        totals={"area": total},
        transitions={"gain": f"-> X @ {rate}"},
    )

    def error():
        with pytest.raises(se.StochepiError, match=r"t=1\.") as caught:
            se.simulate(model, engine="ode", until=3, replicates=16, seed=1)
        return str(caught.value)

    general, emitted = in_both_forms(error)
    assert general == emitted


@pytest.mark.parametrize("name", MODELS)
def test_a_job_keeps_nothing_from_the_one_whose_workspace_it_takes(name):
    def final(program, until, seed):
        return driver.run(program, Job(np.zeros(0), until, count=2, seed=seed), Threads())

    fresh, used = (
        copy(plan_runs(MODELS[name], engine="ode", replicates=2, until=1).program) for _ in range(2)
    )
    final(used, 10.0, 1)
    expected, found = final(fresh, 18.0, 2), final(used, 18.0, 2)
    assert np.array_equal(found.final, expected.final) and np.array_equal(found.extremes, expected.extremes)
    assert np.array_equal(found.clocks.records, expected.clocks.records)
