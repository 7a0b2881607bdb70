"""A saved fit answers as the one that was saved, and a spoilt file is refused."""

import json
import warnings
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochepi as se
from stochepi.inference.fit_result import posterior_of
from stochepi.inference.saved_fits import load_posterior, save_posterior
from stochepi.results.storage import packed_table, read_archive, unpacked_table, write_archive

WAITS = se.Model(
    infected=["I"],
    compartments={"I": "poisson(20)"},
    parameters={"b": 5.0},
    transitions={"arrival": "-> I @ b", "recovery": "I -> after gamma(mean=2, shape=2)"},
)
DECAY = se.Model(
    infected=["I"], compartments={"I": 12}, parameters={"mu": 0.5}, transitions={"end": "I -> @ mu * I"}
)
CHAINS = {"chains": 2, "draws": 10, "warmup": 10, "starts": 1}
WEEKS = pd.DataFrame({"year": 2021, "week": range(1, 7), "so far": [30, 68, 99, 140, 171, 209]})
DAYS = pd.DataFrame(
    {"day": [3, 1, 2, 4, 5, 6], "ill": [3, 8, 5, 2, 1, 1], "note": ["a", None, "$x", "", "b", "c"]}
)
YEARS = pd.DataFrame({"year": range(2001, 2007), "new": [4, 9, None, 12, 8, 11]})
# The model, the data with two rows to spare, and the rest of the call.
CALLS = {
    "ode, weeks": (
        se.Model(**WAITS.to_dict() | {"compartments": {"I": 20}, "transitions": {"arrival": "-> I @ b"}}),
        se.read_table(WEEKS, weeks="iso", cumulative=["so far"]),
        {
            "observe": {"so far": "negbinomial(mean=incidence(arrival), shape=k)"},
            "parameters": {"k": 50},
        }
        | {"estimate": {"b": (0, np.inf)}, "start": "2021-01-04", "starts": 1},
    ),
    "exact": (
        DECAY,
        DAYS,
        {"observe": {"ill": "exact(I)"}, "estimate": ["mu"], "algorithm": "mle", "starts": 1},
    ),
    "iterated filtering": (
        DECAY,
        DAYS,
        {
            "observe": {"ill": "poisson(I + 0.5)"},
            "estimate": ["mu"],
            "algorithm": "mle",
            "particles": 30,
            "starts": 1,
        },
    ),
    "filter, waits": (
        WAITS,
        YEARS,
        {"observe": {"new": "poisson(incidence(recovery, over=2))"}, "estimate": ["b"], "particles": 30}
        | {"priors": {"log(b)": "normal(1.5, 1)"}, "start": 1999, "time": "year", **CHAINS},
    ),
}


@cache
def fitted(name):
    model, data, options = CALLS[name]
    with warnings.catch_warnings(action="ignore", category=se.StochepiWarning):  # the chains are short
        return se.fit(model, data[:4], **options, seed=1, workers=1)


def answers(fit, later):
    end = fit.paths(replicates=4, workers=1)
    ahead = fit.forecast(
        until=2005 if "year" in later and "new" in later else end.times[-1] * 2, replicates=9
    )
    own = fit.profiles if fit.algorithm == "mle" else fit.draws
    tables = [fit.estimates, own, fit.predictions, end.to_frame(), end.drawn, ahead.to_frame()]
    return [*tables, ahead.observations(), fit.score(later, replicates=9)]


@pytest.mark.parametrize("name", CALLS)
def test_a_fit_comes_back_whole(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "a.fit")
    loaded = se.load_fit(tmp_path / "a.fit")
    for fact in ("model", "log_likelihood", "converged", "warnings", "engine", "particles", "seed"):
        assert getattr(loaded, fact) == getattr(fit, fact)
    assert repr(loaded) == repr(fit)
    for found, expected in zip(answers(loaded, CALLS[name][1]), answers(fit, CALLS[name][1]), strict=True):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_a_fit_by_abc_comes_back_whole(tmp_path):
    how = {
        "estimate": {"mu": (0.1, 1)},
        "algorithm": "abc",
        "draws": 100,
        "until": 99,
        "seed": 1,
        "workers": 1,
    }
    fit = se.fit(DECAY, pd.DataFrame({"duration": [9.0]}), **how)
    fit.save(tmp_path / "a.fit")
    loaded = se.load_fit(tmp_path / "a.fit")
    assert repr(loaded) == repr(fit) and loaded.model == fit.model
    for table in (
        lambda own: own.estimates,
        lambda own: own.draws,
        lambda own: own.predictions,
        lambda own: own.paths(replicates=5).to_frame(),
        lambda own: own.forecast(until=3, replicates=5).to_frame(),
    ):
        pd.testing.assert_frame_equal(table(loaded), table(fit), check_exact=True)


def test_a_repeated_filter_is_stored_once_and_notes_come_back(tmp_path):
    posterior = posterior_of(fitted("filter, waits"))
    save_posterior(posterior, tmp_path / "a.fit", header={"format": "the caller's own"})
    loaded, notes = load_posterior(tmp_path / "a.fit")
    assert notes == {"format": "the caller's own"}
    assert len(set(loaded.estimation.outcomes)) == len(set(posterior.estimation.outcomes)) < 20


@pytest.fixture
def path(tmp_path):
    fitted("filter, waits").save(tmp_path / "a.fit")
    return tmp_path / "a.fit"


def test_no_array_can_be_lost_or_cut_unnoticed(path):
    with read_archive(path, "fit") as (header, arrays):
        assert len(arrays["clock records"]) and arrays["window counts"].size
    for name, array in arrays.items():
        for spoilt in ({k: v for k, v in arrays.items() if k != name}, arrays | {name: array[:-1]}):
            write_archive(path, "fit", header, spoilt)
            with pytest.raises(se.StochepiError, match="is damaged"):
                se.load_fit(path)
                pytest.fail(name)


def test_short_later_and_foreign_files_are_refused(path):
    with pytest.raises(se.StochepiError, match=r"is a fit file.*load_fit"):
        se.load_runs(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(se.StochepiError, match=r"cut short.*fit again"):
        se.load_fit(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"stochepi": "fit", "format": 99}))
    with pytest.raises(se.StochepiError, match=r"format 99.*upgrade"):
        se.load_fit(path)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.floats(), st.integers(-9, 9), st.dates(), st.text()), min_size=1, max_size=4))
def test_a_table_comes_back(rows):
    frame, arrays = pd.DataFrame(rows, columns=["a/b", "", "date", "text"]), {}
    frame["date"] = frame["date"].to_numpy("datetime64[s]")
    columns = json.loads(json.dumps(packed_table(frame, "data", arrays)))
    pd.testing.assert_frame_equal(unpacked_table(columns, "data", arrays), frame, check_exact=True)
