import pytest

import stochepi as se


def test_normcdf_with_a_negative_sd_is_an_error():
    model = se.Model(compartments={"X": 0}, transitions={"birth": "-> X @ normcdf(t, 1, -1)"})
    with pytest.raises(se.StochepiError, match="the rate is nan"):
        se.simulate(model, until=1)


def test_the_peak_of_a_plateau_is_at_its_start():
    transitions = {"onset": "E -> I after gamma(mean=5, shape=4)", "recovery": "I -> after fixed(10)"}
    model = se.Model(infected=["E", "I"], compartments={"E": 9, "I": 0}, transitions=transitions)
    assert se.simulate(model, until=30, engine="ode").outcomes()["peak_time"][0] == 0
