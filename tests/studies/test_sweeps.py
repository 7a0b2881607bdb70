import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochepi as se
from stochepi.montecarlo.batches import chunks
from stochepi.results import plan

QUICK = {"seed": 1, "workers": 1}


def test_extinction_risk_and_r0_over_two_names():
    over = {"beta": [0.002, 0.004], "I": [1, 2, 3]}
    found = se.sweep(
        "school", over, outcomes=["r0", "minor_outbreak"], threshold=50, until=100, replicates=3000, **QUICK
    )
    r0 = np.array(over["beta"])[:, None] * 762 / 0.5
    np.testing.assert_allclose(found.grid("r0"), np.broadcast_to(r0, (2, 3)))
    risk = (1 / r0) ** np.array(over["I"])
    assert (
        np.abs((found.grid("minor_outbreak") - risk) / np.sqrt(risk * (1 - risk) / 3000)).max(axis=None) < 4
    )


@pytest.mark.parametrize(
    "engine", [{"engine": "gillespie"}, {"engine": "hybrid"}, {"engine": "binomial", "dt": 0.05}]
)
def test_each_set_has_replicate_numbers_of_its_own(engine):
    found = se.sweep("school", {"N": [300, 500]}, outcomes=["peak"], replicates=20, **QUICK, **engine)
    second = se.simulate("school", parameters={"N": 500}, replicates=40, **QUICK, **engine)
    assert found.table["mean"][1] == pytest.approx(second.outcomes().peak[20:].mean())
    np.testing.assert_allclose(found.curves.query("N == 500")["mean"], second["I"][20:].mean(axis=0))


@settings(max_examples=10)
@given(st.lists(st.floats(0.05, 1), min_size=1, max_size=3), st.integers(0, 30))
def test_one_group_is_swept_as_an_override_would_set_it(contacts, cases):
    found = se.sweep(
        "groups", {"k[child, adult]": contacts, "I[elder]": [cases]}, outcomes=["R", "r0"], engine="ode"
    )
    model = se.load("groups").replace(
        parameters={"k[child, adult]": contacts[-1]}, initial={"I[elder]": cases}
    )
    assert found.grid("R").iloc[-1, 0] == pytest.approx(se.simulate(model, engine="ode")["R"][0, -1].sum())
    assert found.grid("r0").iloc[-1, 0] == pytest.approx(se.r0(model))


def test_many_sets_share_one_lowering_and_keep_no_paths(monkeypatch):
    lowered, lower = [], plan.lower
    monkeypatch.setattr(plan, "lower", lambda *given: lowered.append(1) or lower(*given))
    found = se.sweep("school", {"beta": np.linspace(0.001, 0.003, 10_000)}, replicates=1, **QUICK)
    assert (len(lowered), len(found.table), found.curves) == (1, 20_000, None)
    assert found.table.low.isna().all()  # one run says nothing of the spread


def test_auto_suits_the_whole_range():
    options = {"until": 1, "replicates": 2, **QUICK}
    assert se.sweep("sird", {"N": [1e3, 1e7]}, **options).engine == "hybrid"
    assert se.sweep("sird", {"N": [1e3, 1e4]}, parameters={"N": 1e7}, **options).engine == "gillespie"


def test_a_step_that_is_coarse_at_one_end_is_mentioned():
    with pytest.warns(se.StochepiWarning, match="coarse"):
        se.sweep("school", {"beta": [0.001, 0.02]}, engine="binomial", dt=0.05, replicates=2, **QUICK)


STUDIES = {
    "sweep": lambda **more: se.sweep("school", {"beta": [0.002, 0.003], "I": [1, 4]}, replicates=30, **more),
    "scenarios": lambda **more: se.scenarios("school", {"slow": {"beta": 0.001}}, replicates=100, **more),
    "sensitivity": lambda **more: se.sensitivity("school", samples=16, **more),
}


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.table, other.table, check_exact=True)
    if hasattr(one, "curves"):
        pd.testing.assert_frame_equal(one.curves, other.curves, check_exact=True)


@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_chunks_threads_and_checkpoints_change_nothing(study, tmp_path, monkeypatch):
    options = {"outcomes": ["peak", "R / N"], "checkpoint": tmp_path}
    first = study(workers=2, **options)
    assert_same(first, study(outcomes=options["outcomes"], seed=first.seed, workers=1))
    monkeypatch.setattr(chunks, "run_plan", None)  # so that running anything again fails
    assert_same(first, study(**options))
    with pytest.raises(se.StochepiError, match="checkpoint"):
        study(outcomes=["peak", "S / N"], checkpoint=tmp_path)


def test_a_cluster_changes_nothing():
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        for study in STUDIES.values():
            options = {"outcomes": ["peak", "R / N"], "seed": 1}
            assert_same(study(client=client, **options), study(workers=1, **options))


@pytest.mark.parametrize(
    ("over", "words"),
    [
        ({}, "one or two"),
        (["beta", "alpha", "N"], "one or two"),
        ({"bta": [1]}, "did you mean 'beta'"),
        ({"beta": []}, "list of finite numbers"),
        ({"beta": [1, np.nan]}, "list of finite numbers"),
        ({"beta": ["fast"]}, "list of finite numbers"),
        ({"I": [1, 1.5]}, "1.5 is no whole number"),
        ("I", "has no range"),
        ({"beta": range(10**6), "alpha": range(10**6)}, "fewer sets"),
    ],
)
def test_mistakes(over, words):
    with pytest.raises(se.StochepiError, match=words):
        se.sweep("school", over)
