"""The explorer's numbers and its server, without a browser."""

import socket
import sys
import tomllib
from urllib.parse import urlsplit

import numpy as np
import pytest

import stochepi as se
from stochepi.cli import main
from stochepi.views.explorer.curves import Switches, panels_of
from stochepi.views.explorer.sliders import sliders_of, with_values
from stochepi.views.explorer.trials import Choices, model_file, run_trial

QUIET = {"browser": False, "wait": False, "workers": 1}
MIXED = se.Model(
    groups={"town": ["a", "b"]},
    compartments={"X[town]": "N"},
    parameters={
        "N": 20,
        "rate": {"value": 0.5, "range": [0.1, 2]},
        "twice": "2 * rate",
        "luck": "uniform(1, 3)",
        "p": {"value": 0.9, "about": "share who leave"},
        "m[town, town]": {"edges": [["a", "b", 0.25]]},
        "size[town]": [1, "1 + 1"],
        "scaled[k]": "size[k] * rate",
    },
    transitions={"move": "X[k] -> X[l] @ m[k, l] * X[k] * twice * luck * p * scaled[k]"},
)


def trial_of(name, **choices):
    choices = {"until": 30, "engine": "gillespie", "replicates": 50, "seed": 1} | choices
    return run_trial(se.load(name), Choices(**choices), 1, lambda done: None)


def test_each_kind_of_parameter_gets_a_fitting_slider():
    sliders = {spec.name: spec for spec in sliders_of(MIXED)}
    assert list(sliders) == ["N", "rate", "twice", "luck", "p", "m", "size"]
    assert (sliders["rate"].low, sliders["rate"].high) == (0.1, 2)
    assert sliders["N"].step == 1
    assert sliders["p"].high == 1
    assert (sliders["twice"].kind, sliders["twice"].value) == ("derived", 1)
    assert (sliders["luck"].kind, sliders["luck"].value) == ("random", 2)


def test_a_factor_scales_every_value():
    changed = with_values(MIXED, {"m": "2", "size": "3"}).parameters
    assert changed["m"] == {"edges": [["a", "b", 0.5]]}
    assert changed["size"] == [3, "3.0 * (1 + 1)"]
    with pytest.raises(se.StochepiError, match="one number"):
        with_values(MIXED, {"m": "nan"})


def test_the_fan_is_that_of_simulate_on_the_model_file():
    trial = trial_of("school", parameters={"beta": "0.003"})
    again = se.simulate(se.Model(**tomllib.loads(model_file(trial))), workers=1)
    fan = panels_of(trial, None, Switches(("I",)))[0].curves[0].current
    assert again.model.parameters["beta"] == 0.003
    np.testing.assert_allclose(fan.quantiles, np.quantile(again["I"], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0))
    np.testing.assert_allclose(fan.ode, se.simulate(again.model, engine="ode")["I"][0])


def test_daily_change_is_over_a_whole_day():
    trial = trial_of("school")
    fan = panels_of(trial, None, Switches(("R",), daily=True, shares=True))[0].curves[0].current
    by_day = se.simulate("school", engine="gillespie", replicates=5, seed=1, workers=1)["R"]
    np.testing.assert_allclose(fan.paths[:, fan.times % 1 == 0], np.diff(by_day) / 763, atol=1e-12)


def test_shares_by_group_are_of_that_group():
    trial = trial_of("groups", engine="ode")
    panels = panels_of(trial, trial, Switches(("S",), shares=True, separate=True, group="age"))
    assert [panel.title for panel in panels] == ["S [child]", "S [adult]", "S [elder]"]
    assert [panel.curves[0].pinned.quantiles[2, 0] for panel in panels] == pytest.approx([1, 5990 / 6000, 1])


def test_it_listens_on_loopback_until_stopped():
    with se.explore("school", **QUIET) as explorer:
        place = urlsplit(explorer.url)
        assert place.hostname == "127.0.0.1"
        assert f'<iframe src="{explorer.url}"' in explorer._repr_html_()
        with pytest.raises(se.StochepiError, match="cannot listen"):
            se.explore("school", port=place.port, **QUIET)
    socket.create_server(("127.0.0.1", place.port)).close()


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--engine=exact", "unknown engine"),
        ("--port=70000", "port must"),
        ("--address=here", "address must"),
        ("--replicates=1e6", "up to 100,000"),
        ("--until=0", "until must"),
    ],
)
def test_mistakes_are_refused_before_serving(option, words, capsys):
    assert main(["explore", "school", "--no-browser", option]) == 2
    assert words in capsys.readouterr().err


def test_a_missing_extra_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    with pytest.raises(se.StochepiError, match=r"stochepi\[explore\]"):
        se.explore("school", **QUIET)


def test_only_a_well_mixed_engine_warns_of_individuals():
    own, mixed = trial_of("households", engine="agents"), trial_of("households")
    assert own.ode and own.warnings == [] and own.cards[0][:2] == ("R*", "1.87")
    assert "well-mixed counterpart" in mixed.warnings[0]
