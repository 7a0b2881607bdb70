import io
import json
import sys
from functools import partial

import numpy as np
import pytest
import tqdm
from hypothesis import given
from hypothesis import strategies as st
from montecarlo.small_models import assert_same_runs, model, towns

import stochepi as se
from stochepi import memory
from stochepi.montecarlo.batches import chunks
from stochepi.results.output_times import output_times


@pytest.mark.parametrize("function", ["simulate", "summarize"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": -1}, "until must be"),
        ({"until": float("inf")}, "until must be"),
        ({"until": "30"}, "until must be"),
        ({"every": 0}, "every must be"),
        ({"every": 1e-15}, "larger every"),
        ({"times": [1, 1]}, "must rise"),
        ({"times": []}, "list of finite"),
        ({"times": [[1], [1, 2]]}, "list of finite"),
        ({"times": [1], "until": 2}, "either times"),
        ({"replicates": 0}, "replicates must be"),
        ({"replicates": 2.5}, "replicates must be"),
        ({"replicates": True}, "replicates must be"),
        ({"seed": -1}, "seed must be"),
        ({"workers": 0}, "workers must be"),
        ({"engine": "gilespie"}, "did you mean 'gillespie'"),
        ({"engine": "binomial"}, "needs a step"),
        ({"engine": "binomial", "dt": 0.3, "every": 1}, "not a multiple of dt"),
        ({"engine": "binomial", "dt": 1e-12}, "larger dt"),
        ({"engine": "gillespie", "dt": 0.1}, "dt has no meaning"),
        ({"method": "rk4"}, "method is for engine 'ode'"),
        ({"engine": "ode", "method": "eular"}, "did you mean 'euler'"),
        ({"parameters": {"gama": 1}}, "did you mean 'gamma'"),
        ({"parameters": {"gamma": -1}}, "recovery"),
        ({"initial": {"i": 1}}, "did you mean 'I'"),
        ({"initial": {"I": 0.99}}, "whole people"),
        ({"record": ["recover"]}, "did you mean 'recovery'"),
        ({"record": [1]}, "list of names"),
        ({"peaks": ["r"]}, "did you mean 'R'"),
        ({"start": "soon"}, "date"),
        ({"client": "tcp://somewhere"}, "must be a Dask client"),
        ({"checkpoint": True}, "checkpoint must be"),
    ],
)
def test_mistakes_are_named(function, options, message):
    with pytest.raises(se.StochepiError, match=message):
        getattr(se, function)(model(), **options)


def test_a_run_needs_a_model_and_an_end():
    with pytest.raises(se.StochepiError, match="give until"):
        se.simulate(model(run={}))
    with pytest.raises(se.StochepiError, match="expected a Model"):
        se.simulate(3)
    with pytest.raises(se.StochepiError, match=r"Model\(\*\*table\)"):
        se.simulate(model().to_dict())


@pytest.mark.parametrize(
    ("options", "times"),
    [
        ({"until": 0.3, "every": 0.1}, [0, 0.1, 0.2, 0.3]),
        ({"until": 2.5}, [0, 1, 2, 2.5]),
        ({"until": 0}, [0]),
        ({"until": 1, "every": 7}, [0, 1]),
        ({"times": range(2, 4)}, [2, 3]),
    ],
)
def test_output_times(options, times):
    runs = se.simulate(model(), **options)
    assert runs.times.tolist() == times
    assert runs["I"].shape == (1, len(times))


@given(st.integers(1, 2000), st.integers(1, 999), st.sampled_from([1, 10, 100, 1000]))
def test_decimal_grids_hold_the_numbers_as_written(count, step, scale):
    times = output_times(0.0, count * step / scale, step / scale, None, None)
    assert times.tolist() == [k * step / scale for k in range(count + 1)]


def test_arguments_override_the_models_defaults():
    own = model(run={"until": 2, "every": 0.5, "replicates": 3, "seed": 7, "engine": "binomial", "dt": 0.05})
    runs = se.simulate(own)
    assert (runs["I"].shape, runs.seed, runs.engine) == ((3, 5), 7, "binomial")
    runs = se.simulate(own, engine="gillespie", replicates=1e1, seed=0, times=[1])
    assert (runs["I"].shape, runs.seed, runs.engine) == ((10, 1), 0, "gillespie")


@pytest.mark.parametrize(
    "engine", [{"engine": "gillespie"}, {"engine": "hybrid"}, {"engine": "tau-leap", "dt": 0.05}]
)
def test_a_replicate_depends_on_seed_and_number_alone(engine):
    run = partial(se.simulate, "school", until=10, **engine)
    runs = run(replicates=70, seed=1, workers=1)
    assert_same_runs(runs, run(replicates=70, seed=1, workers=7))
    np.testing.assert_array_equal(run(replicates=2, seed=1, every=5, record=["I"])["I"], runs["I"][:2, ::5])
    assert (run(replicates=70, seed=2)["I"] != runs["I"]).any()
    assert len(np.unique(runs["I"], axis=0)) > 35


def test_provenance_replays_through_json_without_a_given_seed():
    runs = se.simulate(towns(), replicates=5, initial={"I": [3, 1]}, peaks=["share"], start="2020-03-01")
    again = se.simulate(json.loads(json.dumps(runs.provenance)))
    assert_same_runs(runs, again)
    assert again.dates.equals(runs.dates)
    assert se.simulate(towns()).seed != runs.seed
    with pytest.raises(se.StochepiError, match="replayed as it is"):
        se.simulate(runs.provenance, seed=1)
    with pytest.warns(se.StochepiWarning, match="made by stochepi 0.0.0"):
        se.simulate(runs.provenance | {"version": "0.0.0"})


def test_a_coarse_step_warns_and_the_suggested_one_does_not():
    with pytest.warns(se.StochepiWarning, match="dt=0.25 is coarse") as caught:
        se.simulate("school", engine="binomial", dt=0.25)
    assert caught[0].filename == __file__
    suggested = float(str(caught[0].message).split("use a dt of ")[1].split()[0])
    assert se.simulate("school", engine="binomial", dt=suggested, times=[10 * suggested]).engine == "binomial"


def test_auto_chooses_from_the_model_alone():
    assert {se.simulate("school", replicates=n).engine for n in (1, 3000)} == {"gillespie"}
    assert se.simulate(model(), initial={"I": 10**8}).engine == "hybrid"


def test_output_that_cannot_fit_is_refused(monkeypatch, tmp_path):
    for checkpoint in (None, tmp_path):
        with pytest.raises(se.StochepiError, match=r"would take [\d,.]+ TB of memory.*summarize"):
            se.simulate("school", replicates=10**12, checkpoint=checkpoint)
    assert not list(tmp_path.iterdir())
    runs = se.simulate(model(), replicates=1000)
    monkeypatch.setattr(memory, "available_memory", lambda: 100e6)
    with pytest.raises(se.StochepiError, match="100 MB is available"):
        runs.resume(until=5000)
    with pytest.raises(se.StochepiError, match=r"a summary at 40,001 times.*record fewer"):
        se.summarize(model(), every=1e-4)


@pytest.mark.parametrize("function", ["simulate", "summarize"])
@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_at_a_terminal(monkeypatch, function, terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    bar = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: bar(**options | {"mininterval": 0}))
    monkeypatch.setattr("stochepi.montecarlo.progress._DELAY", 0)
    monkeypatch.setattr(sys, "stderr", Stream())
    getattr(se, function)(model(), replicates=500, workers=1)
    assert "500/500" in sys.stderr.getvalue() if terminal else not sys.stderr.getvalue()


def test_a_plain_call_is_one_run_with_no_copy(monkeypatch):
    made, run_plan = [], chunks.run_plan
    monkeypatch.setattr(chunks, "run_plan", lambda *a, **k: made.append(run_plan(*a, **k)) or made[-1])
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 1000)
    runs = se.simulate(model(), replicates=1000)
    assert len(made) == 1
    assert np.shares_memory(runs["I"], made[0].series["I"])


def test_short_floats_are_read_as_they_print():
    short = np.array([0, 0.1, 0.2, 0.3], np.float32)
    for grid in ({"until": short[3], "every": short[1]}, {"times": short}):
        runs = se.simulate("sir", engine="ode", method="rk4", dt=short[1], seed=np.float16(2), **grid)
        assert runs.times.tolist() == [0, 0.1, 0.2, 0.3]


def test_resume_takes_a_series_of_parameters():
    import pandas as pd

    runs = se.simulate("school", until=1, seed=1)
    given = {"beta": 0.001, "alpha": 0.3}
    assert_same_runs(
        runs.resume(until=3, parameters=pd.Series(given)), runs.resume(until=3, parameters=given)
    )


def test_a_model_too_large_for_memory_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    wide = se.Model(
        groups={"town": [f"t{k}" for k in range(1000)]},
        compartments={"S[town]": 1},
        transitions={"travel": "S[a] -> S[b] @ S[a]"},
    )
    with pytest.raises(se.StochepiError, match="1,000,000 transitions, would take"):
        se.simulate(wide, until=1)


def test_many_large_entries_are_refused_together():
    groups = {"town": [f"t{k}" for k in range(3000)]}
    model = se.Model(
        groups=groups, compartments={"S": 1}, parameters={f"p{k}[town, town]": "2 * pi" for k in range(5)}
    )
    with pytest.raises(se.StochepiError, match="more than 40,000,000 values"):
        se.simulate(model, until=1)
