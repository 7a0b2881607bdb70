import random
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from montecarlo.small_models import assert_same_runs, model, towns

import stochepi as se
from stochepi.montecarlo.batches import chunks
from stochepi.montecarlo.batches.dispatch import Batch, Execution
from stochepi.montecarlo.run_options import plan_runs

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and resource limits")
PLAN = replace(plan_runs(model(), seed=1, until=1, initial={"I": 500}), inputs=("gamma",))


def final_sizes(results):
    return {"R": results.final["R"]}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("chunk-*")}


@given(
    st.integers(1, 6),
    st.integers(1, 9),
    st.sampled_from([None, 1, 2, 3]),
    st.integers(1, 4),
    st.integers(0, 99),
)
def test_any_cuts_give_the_runs_of_one_call(unit, units, period, size, first):
    count = unit * units
    inputs = {"gamma": np.linspace(0.1, 2, count)}
    batch = Batch(replace(PLAN, replicates=count), first, period and period * unit, inputs, unit)
    execution = Execution(workers=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "CHUNK_BYTES", 0)
        patch.setattr(chunks, "_FEWEST_PER_THREAD", size * unit + 1)
        pieces = [arrays["R"] for _, arrays in execution.chunks(batch, final_sizes, keeping="sizes")]
    assert all(len(piece) % unit == 0 and len(piece) <= size * unit + 1 for piece in pieces)
    np.testing.assert_array_equal(np.concatenate(pieces), execution.results(batch).final["R"])


def test_a_checkpoint_holds_several_batches_and_knows_their_inputs(tmp_path):
    def study(*rates, keeping="sizes"):
        execution = Execution(workers=1, checkpoint=tmp_path)
        plan = replace(PLAN, replicates=20, seed=execution.seed(None, PLAN.model))
        batches = (Batch(plan, inputs={"gamma": np.full(20, rate)}) for rate in rates)
        return [execution.gather(batch, final_sizes, keeping=keeping)["R"] for batch in batches]

    first, both = study(1), study(1, 2)
    np.testing.assert_array_equal(first[0], both[0])
    np.testing.assert_array_equal(both, study(1, 2))
    with pytest.raises(se.StochepiError, match="other parameter values"):
        study(1, 3)
    with pytest.raises(se.StochepiError, match="another kind of call"):
        study(1, keeping="peaks")


def test_every_replicate_is_run_and_written_once(tmp_path, monkeypatch):
    counts, run_plan = [], chunks.run_plan

    def interrupted(plan, **options):
        if len(counts) == 3:
            counts.append(0)
            raise KeyboardInterrupt
        counts.append(options["count"])
        return run_plan(plan, **options)

    monkeypatch.setattr(chunks, "run_plan", interrupted)
    with pytest.raises(KeyboardInterrupt):
        se.simulate(towns(), replicates=500, checkpoint=tmp_path, workers=1)
    early = contents(tmp_path)
    runs = se.simulate(towns(), replicates=500, checkpoint=tmp_path, workers=2)
    assert sum(counts) == 500
    assert len(early) == 3 and early.items() < contents(tmp_path).items()
    assert_same_runs(runs, se.simulate(towns(), replicates=500, seed=runs.seed))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed=1, not 2"),
        ({"parameters": {"gamma": 2}}, "another model"),
        ({"replicates": 31}, "replicates=30, not 31"),
        ({"engine": "hybrid"}, "engine='gillespie', not 'hybrid'"),
        ({"every": 2}, "other output times"),
        ({"record": ["I"]}, "record=None"),
    ],
)
def test_another_calls_checkpoint_is_refused_and_unharmed(tmp_path, change, message):
    options = {"seed": 1, "replicates": 30, "checkpoint": tmp_path, "workers": 1}
    se.simulate(model(), **options)
    next(tmp_path.glob("chunk-0-0-*")).unlink()
    before = contents(tmp_path)
    with pytest.raises(se.StochepiError, match=message):
        se.simulate(model(), **options | change)
    assert contents(tmp_path) == before


def test_another_function_or_folder_is_refused(tmp_path):
    se.simulate(model(), checkpoint=tmp_path / "kept")
    with pytest.raises(se.StochepiError, match="another kind of call"):
        se.summarize(model(), checkpoint=tmp_path / "kept")
    with pytest.raises(se.StochepiError, match="holds other files"):
        se.simulate(model(), checkpoint=tmp_path)
    with pytest.raises(se.StochepiError, match="cannot keep a checkpoint"):
        se.simulate(model(), checkpoint=next((tmp_path / "kept").iterdir()))


def test_a_truncated_chunk_is_named_and_can_be_made_again(tmp_path):
    options = {"replicates": 100, "checkpoint": tmp_path, "workers": 1}
    runs = se.simulate(towns(), **options)
    for path in list(tmp_path.iterdir()):
        path.write_bytes(path.read_bytes()[:-40])
        with pytest.raises(se.StochepiError, match=f"{path.name} is damaged.*delete that file"):
            se.simulate(towns(), **options)
        path.unlink()
        assert_same_runs(se.simulate(towns(), **options), runs)


def test_overlapping_chunks_of_two_processes_count_once(tmp_path):
    for workers in (1, 3):
        runs = se.simulate(
            towns(), replicates=200, seed=1, checkpoint=tmp_path / str(workers), workers=workers
        )
    shutil.copytree(tmp_path / "1", tmp_path / "3", dirs_exist_ok=True)
    assert_same_runs(se.simulate(towns(), replicates=200, checkpoint=tmp_path / "3"), runs)


LONG_RUN = """
import stochepi as se
from stochepi.montecarlo.batches import chunks
chunks.CHUNK_BYTES = 4e4
se.simulate("school", replicates=30_000, every=10, workers=1, checkpoint="kept")
"""


@posix
def test_a_run_killed_at_random_moments_resumes_to_the_same_result(tmp_path):
    chance, kept = random.Random(1), tmp_path / "kept"
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGKILL):
        wanted = len(contents(kept)) + chance.randint(1, 10)
        with subprocess.Popen(
            [sys.executable, "-c", LONG_RUN], cwd=tmp_path, stderr=subprocess.DEVNULL
        ) as run:
            while len(list(kept.glob("chunk-*"))) < wanted and run.poll() is None:
                time.sleep(0.002)
            time.sleep(chance.uniform(0, 0.01))
            run.send_signal(stop)
        assert run.returncode == -stop
    early = contents(kept)
    runs = se.simulate("school", replicates=30_000, every=10, checkpoint=kept)
    assert early.items() < contents(kept).items()
    assert not list(kept.glob(".*"))
    assert_same_runs(runs, se.simulate("school", replicates=30_000, every=10, seed=runs.seed))


FULL_DISK = """
import resource
import stochepi as se
runs = se.simulate("school", replicates=3000, seed=1, workers=1)
runs.to_parquet("earlier.parquet", names=["I"])
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for write in (
    lambda: runs.save("earlier.runs"),
    lambda: runs.to_parquet("earlier.parquet"),
    lambda: se.simulate("school", replicates=3000, seed=1, workers=1, checkpoint="kept"),
):
    try:
        write()
    except se.StochepiError as error:
        print(error)
"""


@posix
def test_a_full_disk_gives_a_clear_error_and_harms_nothing(tmp_path):
    import pandas as pd

    (earlier := se.simulate(towns())).save(tmp_path / "earlier.runs")
    said = subprocess.run(
        [sys.executable, "-c", FULL_DISK], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert ["cannot write" in line and "has room" in line for line in said.stdout.splitlines()] == [True] * 3
    assert not list(tmp_path.rglob(".*"))
    assert_same_runs(se.load_runs(tmp_path / "earlier.runs"), earlier)
    assert list(pd.read_parquet(tmp_path / "earlier.parquet")) == ["replicate", "time", "I"]
    assert contents(tmp_path / "kept")
    resumed = se.simulate("school", replicates=3000, checkpoint=tmp_path / "kept")
    assert_same_runs(resumed, se.simulate("school", replicates=3000, seed=1))
