"""Runs on `agents` hold no people, so they go on only while the engine draws its numbers as it did."""

from pathlib import Path

import pandas as pd
import pytest

import stochepi as se

FOLDER = Path(__file__).with_name("0.2.0")


@pytest.mark.parametrize("name", ["drawn", "listed"])
def test_saved_people_are_made_again_and_go_on(name):
    runs = se.load_runs(FOLDER / f"{name}.runs")
    assert runs.model == se.load(FOLDER / f"{name}.toml")
    saved = runs.tree()
    afresh = se.simulate(runs.model, until=10, replicates=3, seed=1, tree=True).tree()
    pd.testing.assert_frame_equal(afresh, saved)
    later = runs.resume(until=30).tree()
    assert 20 < len(saved) < len(later) - 20
    pd.testing.assert_frame_equal(later[later["time"] <= 10].reset_index(drop=True), saved)
