import numpy as np
import pytest
from montecarlo.small_models import assert_same_runs, model

import stochepi as se

RANDOM = model(parameters={"gamma": "uniform(0.5, 1.5)"})


@pytest.mark.parametrize("function", ["simulate", "summarize"])
def test_an_ode_has_no_probabilities(function):
    result = getattr(se, function)(model(), engine="ode")
    for ask in (result.extinction, result.extinction_times, lambda: result.minor_outbreak(5)):
        with pytest.raises(se.StochepiError, match="no probabilities"):
            ask()
    np.testing.assert_allclose(result.means()["I"], 3 * np.exp(-result.times), rtol=1e-5)


def test_replicates_draw_what_they_draw_on_any_engine(tmp_path):
    runs = se.simulate(RANDOM, engine="ode", replicates=12, seed=1)
    rates = se.simulate(RANDOM, replicates=12, seed=1).drawn["gamma"]
    np.testing.assert_allclose(runs["I"], 3 * np.exp(-np.outer(rates, runs.times)), rtol=1e-4)
    assert_same_runs(se.simulate(RANDOM, engine="ode", replicates=12, seed=1, checkpoint=tmp_path), runs)
    assert se.summarize(RANDOM, engine="ode", replicates=12, seed=1).quantiles().equals(runs.quantiles())


def test_a_run_on_mean_values_is_saved_resumed_and_replayed(tmp_path):
    se.simulate(RANDOM, engine="ode", until=1).save(tmp_path / "a")
    runs = se.load_runs(tmp_path / "a").resume(until=2, parameters={"gamma": 2})
    np.testing.assert_allclose(runs["I"][0], 3 * np.exp([0, -1, -3]), rtol=1e-5)
    assert runs.outcomes()["duration"][0] == pytest.approx(1 + (np.log(3) - 1) / 2, rel=1e-5)
    assert_same_runs(se.simulate(runs.provenance), runs)
