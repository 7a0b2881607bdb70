import json
import shlex

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import stochepi as se
from stochepi.cli import main

CALLS = {
    'scenarios school --scenario "_$slow^$: beta=0.001, I=3" -n 20': lambda **more: se.scenarios(
        "school", {"_$slow^$": {"beta": 0.001, "I": 3}}, replicates=20, **more
    ),
    "sweep school --over beta=0.001:0.004:3:log --over I=1,2 -n 5": lambda **more: se.sweep(
        "school", {"beta": np.geomspace(0.001, 0.004, 3), "I": [1, 2]}, replicates=5, **more
    ),
    "sensitivity school --over beta --over N=100:200 --samples 16": lambda **more: se.sensitivity(
        "school", {"beta": None, "N": (100, 200)}, samples=16, **more
    ),
    "control school --schedule alpha=0.5:1 --pieces 2 --minimize R --limit peak=200 -n 9": lambda **more: (
        se.control(
            "school",
            schedule={"alpha": (0.5, 1)},
            pieces=2,
            minimize="R",
            limits={"peak": 200},
            replicates=9,
            **more,
        )
    ),
}


@pytest.mark.parametrize("line", CALLS, ids=lambda line: line.split()[0])
def test_a_command_gives_what_python_gives(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shared = '--outcomes "peak,max(R, S)" --seed 1 --workers 1 --json --out table.csv --plot figure.svg'
    assert main(shlex.split(f"{line} {shared}")) == 0
    found = CALLS[line](outcomes=["peak", "max(R, S)"], seed=1, workers=1)
    printed = json.loads(capsys.readouterr().out)
    for table in (pd.DataFrame(printed["table"]), pd.read_csv("table.csv")):
        np.testing.assert_allclose(table["high"], found.table["high"])
    assert printed["seed"] == 1 and "seed 1" in str(found)
    assert (tmp_path / "figure.svg").stat().st_size > 1000


def test_a_policy_is_saved_as_a_model(tmp_path):
    path = tmp_path / "policy.toml"
    line = "control school --constants alpha=0.5:0.8 --minimize peak --engine ode --save-model"
    assert main([*line.split(), str(path)]) == 0
    assert se.load(path).parameters["alpha"] == 0.8


def test_a_family_has_a_curve_for_each_value():
    found = se.sweep("school", {"alpha": [0.4, 0.5, 0.6]}, engine="ode")
    curves, peaks, _ = found.plot()
    np.testing.assert_allclose(
        curves.lines[1].get_ydata(), se.simulate("school", engine="ode")["I"][0], rtol=1e-6
    )
    np.testing.assert_array_equal(peaks.lines[0].get_ydata(), found.grid("peak")["peak"])
    plt.close("all")


@pytest.mark.parametrize(
    "line",
    [
        "sweep school --over beta=1:2",
        "sweep school --over beta=0:1:5:log",
        "sweep school --over beta --over beta",
        "sensitivity school --over beta=1",
        "scenarios school --scenario a:beta=1,beta=2",
        "control school --schedule alpha --minimize R --limit peak",
    ],
)
def test_mistakes(line, capsys):
    assert main(line.split()) == 2
    assert "Traceback" not in capsys.readouterr().err
