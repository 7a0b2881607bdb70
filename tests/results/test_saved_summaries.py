"""A saved summary answers as the one that was saved, and a spoilt file is refused."""

import pandas as pd
import pytest

import stochepi as se
from stochepi.results.storage import read_archive, write_archive

CALLS = {
    "groups and dates": {"model": "groups", "until": 6, "replicates": 30, "start": "2020-03-01"},
    "coarsened bins": {"model": "school", "times": [0, 9], "replicates": 5000, "record": ["I"]},
    "the ODE": {"model": "school", "until": 5, "engine": "ode"},
}
TABLES = ("quantiles", "quantile_errors", "means", "sds", "outcome_quantiles", "outcome_quantile_errors")


def reloaded(summary, folder):
    summary.save(folder / "a.summary")
    return se.load_summary(folder / "a.summary")


def assert_same(found, expected):
    assert (repr(found), found.model) == (repr(expected), expected.model)
    for table in TABLES + ("extinction_times",) * (expected.engine != "ode"):
        pd.testing.assert_frame_equal(getattr(found, table)(), getattr(expected, table)(), check_exact=True)
    if expected.engine != "ode":
        assert found.extinction() == expected.extinction()
        assert found.minor_outbreak(3) == expected.minor_outbreak(3)


@pytest.mark.filterwarnings("ignore::stochepi.StochepiWarning")  # of undecided runs
@pytest.mark.parametrize("name", CALLS)
def test_a_summary_comes_back_whole(name, tmp_path):
    summary = se.summarize(**CALLS[name], seed=1, workers=1)
    loaded = reloaded(summary, tmp_path)
    assert_same(loaded, summary)
    assert loaded.provenance == summary.provenance


def test_saved_summaries_merge_and_remember_their_seeds(tmp_path):
    first, second = (se.summarize("school", until=40, replicates=50, seed=s, workers=1) for s in (1, 2))
    both = reloaded(reloaded(first, tmp_path).merge(second), tmp_path)
    assert_same(both, first.merge(second))
    with pytest.raises(se.StochepiError, match="both summaries hold the runs of seed 2"):
        both.merge(second)


@pytest.mark.parametrize("name", ["sketch/keys", "sketch/sizes", "sketch/ends", "count/ended"])
def test_arrays_that_disagree_are_damage(name, tmp_path):
    path = tmp_path / "a.summary"
    se.summarize("school", until=3, replicates=20, seed=1, workers=1).save(path)
    with read_archive(path, "summary") as (header, arrays):
        write_archive(path, "summary", header, arrays | {name: arrays[name][:-1]})
    with pytest.raises(se.StochepiError, match="is damaged"):
        se.load_summary(path)


def test_runs_are_no_summary(tmp_path):
    se.simulate("school", until=1, replicates=2, seed=1).save(tmp_path / "a.zip")
    with pytest.raises(se.StochepiError, match=r"not a summary file.*load_runs"):
        se.load_summary(tmp_path / "a.zip")
