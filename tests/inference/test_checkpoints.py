"""A fit is the same on any threads, on a cluster, and after being killed."""

import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from inference.small_chain import DATA, OBSERVE, SIR

import stochepi as se
from stochepi.inference import checkpoints
from stochepi.inference.likelihoods import dispatch

WAITING = se.Model(
    **SIR.to_dict() | {"transitions": SIR.transitions | {"removal": "I -> R after gamma(mean=2, shape=2)"}}
)
REQUESTS = {
    "particle MCMC": {"engine": "gillespie", "draws": 40, "warmup": 40, "model": WAITING},
    "iterated filtering": {"engine": "binomial", "dt": 0.5, "algorithm": "mle", "particles": 100},
    "ODE": {},
}


def fitted(model=SIR, data=DATA, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)
        return se.fit(model, data, OBSERVE, **{"estimate": ["beta"], "seed": 1, "workers": 1} | options)


def assert_same(found, expected):
    assert str(found) == str(expected)
    assert found.estimates.equals(expected.estimates)
    assert found.predictions.equals(expected.predictions)
    ahead = [fit.forecast(until=7, replicates=30)["I"] for fit in (found, expected)]
    assert np.array_equal(*ahead)


@pytest.fixture
def worked_out(monkeypatch):
    """How many batches of likelihoods have been worked out. Setting `limit` interrupts the fit there."""

    class Counter:
        count, limit = 0, None

    def counted(*arguments):
        if Counter.count == Counter.limit:
            raise KeyboardInterrupt
        Counter.count += 1
        return timed(*arguments)

    timed = dispatch._timed
    monkeypatch.setattr(dispatch, "_timed", counted)
    return Counter


@pytest.mark.parametrize("options", REQUESTS.values(), ids=REQUESTS)
@pytest.mark.slow
def test_an_interrupted_fit_goes_on_where_it_was(options, tmp_path, worked_out):
    worked_out.limit = 20
    with pytest.raises(KeyboardInterrupt):
        fitted(**options | {"seed": None}, checkpoint=tmp_path)
    worked_out.count, worked_out.limit = 0, None
    found = fitted(**options | {"seed": None, "workers": 2}, checkpoint=tmp_path)
    rest, worked_out.count = worked_out.count, 0
    again = fitted(**options | {"seed": None}, checkpoint=tmp_path)
    assert worked_out.count == 0
    expected = fitted(**options | {"seed": found.seed})
    assert worked_out.count == rest + 20
    assert_same(found, expected)
    assert_same(again, expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.zip", "request.zip"]


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_result(tmp_path):
    options = REQUESTS["particle MCMC"] | {"model": SIR, "draws": 300}
    script = (
        "from inference.test_checkpoints import *\ncheckpoints._LONGEST_SECONDS = 0.02\n"
        f"fitted(**REQUESTS['particle MCMC'] | dict(model=SIR, draws=300), checkpoint={str(tmp_path)!r})"
    )
    roots = [str(Path(module).parents[1]) for module in (__file__, se.__file__)]
    with subprocess.Popen([sys.executable, "-c", f"import sys; sys.path[:0] = {roots}\n{script}"]) as process:
        while len(list(tmp_path.glob("likelihoods-*"))) < 4 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
    assert not (tmp_path / "fit.zip").exists()
    assert_same(fitted(**options, checkpoint=tmp_path), fitted(**options))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed=1, not 2"),
        ({"data": DATA.assign(new=1)}, "with other data"),
        ({"parameters": {"alpha": 1}}, "another model"),
        ({"estimate": ["alpha"]}, "estimate="),
        ({"draws": 50}, "algorithm='mle', not 'mcmc'"),
    ],
)
def test_another_call_is_refused(change, message, tmp_path):
    fitted(checkpoint=tmp_path)
    with pytest.raises(se.StochepiError, match=message):
        fitted(checkpoint=tmp_path, **change)


def test_a_folder_of_other_files_or_a_damaged_one_is_refused(tmp_path, monkeypatch, worked_out):
    se.simulate(SIR, until=1, checkpoint=tmp_path / "runs")
    with pytest.raises(se.StochepiError, match="holds other files"):
        fitted(checkpoint=tmp_path / "runs")
    monkeypatch.setattr(checkpoints, "_LONGEST_SECONDS", 0.0)
    worked_out.limit = 3
    with pytest.raises(KeyboardInterrupt):
        fitted(checkpoint=tmp_path / "fit")
    (file := tmp_path / "fit" / "likelihoods-2.zip").write_bytes(file.read_bytes()[:100])
    with pytest.raises(se.StochepiError, match=r"likelihoods-2\.zip is damaged.*delete that file"):
        fitted(checkpoint=tmp_path / "fit")
    file.unlink()
    monkeypatch.undo()
    assert_same(fitted(checkpoint=tmp_path / "fit"), fitted())


@pytest.mark.slow
def test_a_cluster_gives_the_same_fits(monkeypatch):
    from montecarlo.test_cluster import distributed, local_cluster

    requests = [REQUESTS["particle MCMC"] | {"draws": 10, "warmup": 10}, REQUESTS["iterated filtering"]]
    expected = [fitted(**options) for options in requests]
    monkeypatch.setattr(dispatch, "_WORTH_SENDING", 0.0)
    with local_cluster(n_workers=2, processes=False) as own, distributed.Client(own) as client:
        for options, local in zip(requests, expected, strict=True):
            assert_same(fitted(**options, client=client), local)
        assert client.cluster.scheduler.n_tasks > 50
