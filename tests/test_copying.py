"""Every result can be pickled and copied, as `multiprocessing` needs."""

import copy
import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from montecarlo.small_models import imports, model, towns

import stochepi as se

BRIEF = {"until": 10, "replicates": 20, "seed": 1, "workers": 1}
BEDS = pd.DataFrame({"day": [1, 2, 3, 4, 5], "beds": [3, 8, 26, 76, 225]})
SIS = model(transitions={"infection": "R -> I @ R * I", "recovery": "I -> R @ I"})


def mistake():
    with pytest.raises(se.StochepiError) as caught:
        se.simulate(model(), engine="gillespie", parameters={"gamma": -1})
    return caught.value


def plotted(result):
    result.plot()
    plt.close("all")
    return repr(result)


def tabled(result):
    return plotted(result), result.table.to_csv()


def use_runs(runs):
    assert not runs.times.flags.writeable
    return plotted(runs), runs.provenance, runs.resume(until=14).to_frame().to_csv()


def use_summary(summary):
    merged = summary.merge(se.summarize(towns(), **BRIEF | {"seed": 2}))
    return plotted(summary), merged.quantiles().to_csv(), summary.extinction()


def use_fit(fit):
    return plotted(fit), fit.predictions.to_csv(), fit.forecast(until=8, replicates=5, seed=1)["I"].tolist()


# How to make each, and a use of it whose answer is plain values.
RESULTS = {
    "model": (towns, lambda m: (m.to_toml(), m in {towns()}, se.simulate(m, **BRIEF)["I"].tolist())),
    "runs": (partial(se.simulate, towns(), **BRIEF), use_runs),
    "ode runs": (partial(se.simulate, towns(), engine="ode", **BRIEF | {"replicates": 1}), use_runs),
    "summary": (partial(se.summarize, towns(), **BRIEF), use_summary),
    "estimate": (lambda: se.simulate(model(), **BRIEF).extinction(), repr),
    "comparison": (partial(se.compare, "school", **BRIEF), lambda c: (tabled(c), use_runs(c.runs["ode"]))),
    "scenarios": (
        partial(se.scenarios, "school", {"slower": {"beta": 0.0015}}, outcomes=["peak / 2"], **BRIEF),
        lambda s: (tabled(s), s.curves.to_csv(), s.models["slower"].to_toml()),
    ),
    "sweep": (
        partial(se.sweep, "school", {"beta": [0.001, 0.003]}, **BRIEF),
        lambda s: (tabled(s), s.curves.to_csv(), s.grid("peak").to_csv()),
    ),
    "sensitivity": (partial(se.sensitivity, "school", ["beta"], analysis="local", **BRIEF), tabled),
    "control": (
        partial(
            se.control,
            "school",
            minimize="alpha",
            constants={"alpha": (0.5, 2)},
            limits={"peak": 200},
            **BRIEF,
        ),
        tabled,
    ),
    "fit": (
        partial(se.fit, "school", BEDS, {"beds": "poisson(I)"}, estimate=["beta"], starts=1, seed=1),
        use_fit,
    ),
    "distribution": (partial(se.theory.distribution, model(), 1), repr),
    "final sizes": (partial(se.theory.final_size_distribution, "school", initial={"S": 20}), repr),
    "quasi-stationary": (partial(se.theory.quasi_stationary, SIS), repr),
    "linear noise": (partial(se.theory.linear_noise, imports()), repr),
    "rt": (lambda: se.theory.rt(se.simulate("school", **BRIEF)), np.ndarray.tolist),
    "error": (mistake, repr),
}


@pytest.fixture(scope="module")
def pickled():
    """Each result as it was made, the same once used, and what that use gave."""
    return {}


def prepare(name, pickled):
    make, use = RESULTS[name]
    if name not in pickled:
        result = make()
        twin, fresh = copy.deepcopy(result), pickle.dumps(result)
        expected = use(result)
        pickled[name] = ([twin, copy.deepcopy(result)], [fresh, pickle.dumps(result)], expected)
    return pickled[name]


@pytest.mark.parametrize("name", RESULTS)
def test_copies_made_before_and_after_use_work_as_the_original(name, pickled):
    twins, pickles, expected = prepare(name, pickled)
    for twin in (*twins, pickle.loads(pickles[0])):
        assert RESULTS[name][1](twin) == expected


def test_results_work_in_a_fresh_process(pickled):
    script = """if True:
        import pickle, sys
        sent = {name: pickle.loads(data) for name, data in pickle.load(sys.stdin.buffer).items()}
        from test_copying import RESULTS
        pickle.dump({name: RESULTS[name][1](result) for name, result in sent.items()}, sys.stdout.buffer)
    """
    sent = {name: prepare(name, pickled)[1][1] for name in RESULTS}
    path = os.pathsep.join(map(str, [Path(__file__).parent, Path(se.__file__).parents[1]]))
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps(sent),
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": path},
        check=True,
    )
    assert pickle.loads(done.stdout) == {name: pickled[name][2] for name in RESULTS}
