"""The checkpoints of another release are read, and finished."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import stochepi as se
from stochepi.montecarlo.batches import checkpoints, dispatch
from stochepi.montecarlo.batches.dispatch import Batch, Execution
from stochepi.montecarlo.run_options import plan_runs

FOLDER = Path(__file__).with_name("0.1.0")
SCHOOL = {"until": 10, "replicates": 300, "seed": 3}
BRIEF = {"until": 10, "replicates": 20, "seed": 3}
RANGES = {"beta": (0.001, 0.003), "alpha": (0.3, 0.6)}
CALLS = {
    "simulate": partial(se.simulate, "school", **SCHOOL),
    "summarize": partial(se.summarize, "school", **SCHOOL),
    "sweep": partial(se.sweep, "school", {"beta": [0.001, 0.003]}, replicates=50, seed=3),
    "waits": partial(se.simulate, FOLDER / "model.toml", until=8, replicates=6, seed=2),
    "ode-waits": partial(se.simulate, FOLDER / "model.toml", until=8, replicates=2, seed=2, engine="ode"),
    "compare": partial(se.compare, "school", **BRIEF),
    "minor-outbreak": partial(se.minor_outbreak, "school", threshold=20, precision=0.1, seed=3),
    "scenarios": partial(se.scenarios, "school", scenarios={"slower": {"beta": 0.0015}}, **BRIEF),
    "local": partial(se.sensitivity, "school", RANGES, analysis="local", **BRIEF),
    "prcc": partial(se.sensitivity, "school", RANGES, analysis="prcc", samples=64, **BRIEF),
    "sobol": partial(se.sensitivity, "school", RANGES, analysis="sobol", samples=64, **BRIEF),
    # The best policy lies on a bound, so that every release finds the same one.
    "control": partial(se.control, "school", minimize="peak", constants={"alpha": (0.5, 1)}, **BRIEF),
}


def answer(result):
    """Some numbers that depend on every run."""
    if isinstance(result, se.Estimate):
        return [result.value, result.replicates]
    if isinstance(result, se.Runs | se.Summary):
        return result.means(names=["I"]).to_numpy().ravel().tolist()
    if hasattr(result, "runs"):
        return answer(result.runs["gillespie"])
    if hasattr(result, "samples"):
        return result.samples["peak"].tolist()
    return result.table["mean"].tolist()


def copied(name, tmp_path):
    return shutil.copytree(FOLDER / f"checkpoint-{name}", tmp_path / "kept")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def last_chunk(folder):
    return max(folder.iterdir(), key=lambda path: [int(part) for part in path.stem.split("-")[1:]])


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_checkpoint_is_only_read(name, tmp_path, capsys):
    before = contents(folder := copied(name, tmp_path))
    result = CALLS[name](checkpoint=folder, seed=None, workers=1)
    np.testing.assert_allclose(answer(result), json.loads((FOLDER / "answers.json").read_text())[name], 1e-12)
    assert contents(folder) == before
    assert capsys.readouterr().err.count("holds runs made by stochepi 0.1.0") == 1


def test_the_published_values_are_read(tmp_path):
    for name in ("simulate", "summarize"):
        means = CALLS[name](checkpoint=copied(name, tmp_path / name)).means()
        assert means["I"][6] == pytest.approx(152.91, abs=0.005)
    means = CALLS["sweep"](checkpoint=copied("sweep", tmp_path)).table["mean"]
    assert means.tolist() == pytest.approx([18.82, 289.02, 98.84, 617.98], abs=0.005)


@pytest.mark.parametrize("name", CALLS)
def test_missing_chunks_are_drawn_anew_with_one_warning(name, tmp_path):
    last_chunk(folder := copied(name, tmp_path)).unlink()
    before, answers = contents(folder), []
    for _ in range(2):
        with pytest.warns(se.StochepiWarning, match="stochepi 0.1.0; the rest are drawn anew") as caught:
            answers.append(answer(CALLS[name](checkpoint=folder, workers=1)))
        assert len(caught) == 1 and before.items() < contents(folder).items()
    assert answers[0] == answers[1]
    assert len(answers[0]) == len(json.loads((FOLDER / "answers.json").read_text())[name])


def test_old_and_new_chunks_make_one_set_of_runs_and_one_summary(tmp_path):
    old, mixed = CALLS["simulate"](checkpoint=copied("simulate", tmp_path / "whole")), {}
    for name in ("simulate", "summarize"):
        (copied(name, tmp_path / name) / "chunk-0-7-47.zip").unlink()
        with pytest.warns(se.StochepiWarning, match="drawn anew"):
            mixed[name] = CALLS[name](checkpoint=tmp_path / name / "kept")
    expected = np.concatenate([old["I"][:7], CALLS["simulate"]()["I"][7:47], old["I"][47:]])
    np.testing.assert_array_equal(mixed["simulate"]["I"], expected)
    np.testing.assert_allclose(mixed["summarize"].means()["I"], expected.mean(axis=0), 1e-12)


@pytest.mark.parametrize(("name", "atol"), [("waits", 0), ("ode-waits", 0.01)])
def test_old_and_new_chunks_go_on_with_their_waits_and_events(name, atol, tmp_path):
    (removed := last_chunk(folder := copied(name, tmp_path))).unlink()
    kept = int(removed.stem.split("-")[2])
    with pytest.warns(se.StochepiWarning, match="drawn anew"):
        later = CALLS[name](checkpoint=folder).resume(until=15)
    # Everyone is ill for exactly 4 days.
    np.testing.assert_allclose(later["recovery"][:, 5:], later["onset"][:, 1:-4] + [6, 0], 0, atol)
    saved = se.load_runs(FOLDER / f"{later.engine}.runs").resume(until=15)
    np.testing.assert_array_equal(later["I"][:kept], saved["I"][:kept])
    np.testing.assert_array_equal(later["mixing"][:kept], saved["mixing"][:kept])


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        *((name, {"seed": 4}, "seed=., not 4") for name in CALLS),
        ("simulate", {"parameters": {"beta": 0.002}}, "another model"),
        ("summarize", {"replicates": 301}, "replicates=300, not 301"),
        ("sweep", {"outcomes": ["peak"]}, "another kind of call"),
        ("scenarios", {"scenarios": {"slower": {"beta": 0.001}}}, "another model"),
    ],
)
def test_another_request_is_refused(name, change, message, tmp_path):
    before = contents(folder := copied(name, tmp_path))
    with pytest.raises(se.StochepiError, match=f"by stochepi 0.1.0 .*{message}"):
        CALLS[name](checkpoint=folder, **change)
    assert contents(folder) == before


def become(release, monkeypatch):
    for module in (checkpoints, dispatch):
        monkeypatch.setattr(module, "__version__", release)


def test_a_later_release_reads_its_forerunners_chunks_and_does_not_draw_them(tmp_path, monkeypatch):
    def marks(mark):
        batch = Batch(plan_runs("school", **BRIEF))
        run = Execution(workers=1, checkpoint=tmp_path)
        return run.gather(batch, lambda r: {"mark": np.full(len(r.infections), mark)}, keeping="marks")[
            "mark"
        ]

    marks(1)
    next(tmp_path.glob("chunk-0-0-*")).unlink()
    become("99", monkeypatch)
    with pytest.warns(se.StochepiWarning, match=f"stochepi {se.__version__}; the rest"):
        assert marks(2).tolist() == [2] + [1] * 19


@pytest.mark.parametrize("later", [{"mark": (), "more": ()}, {"mark": (2,)}])
def test_chunks_that_a_later_release_cannot_join_are_drawn_anew(later, tmp_path, monkeypatch):
    def marks(mark, shapes):
        def reduce(results):
            return {name: np.full((len(results.infections), *shape), mark) for name, shape in shapes.items()}

        run = Execution(workers=1, checkpoint=tmp_path)
        return run.gather(Batch(plan_runs("school", **BRIEF)), reduce, keeping="marks")

    marks(1, {"mark": ()})
    last_chunk(tmp_path).unlink()
    become("99", monkeypatch)
    with pytest.warns(se.StochepiWarning, match="drawn anew"):
        kept = marks(2, later)
    assert all(len(kept[name]) == 20 and np.all(kept[name] == 2) for name in later)
