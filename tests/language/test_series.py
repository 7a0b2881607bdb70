"""Series over time and groups, and units of time."""

import numpy as np
import pandas as pd
import pytest
from engines_help import PATHS, model_of, on, run
from statistics_help import assert_mean

import stochepi as se

AGES = {"age": ["0-19", "20+"]}
DOSES = [[1, 10], [1, 10], [3, 10], [3, 40], [3, 40]]  # on 1 to 5 March
TABLES = {
    "long": "date,age,doses\n2021-03-02,0-19,1\n2021-03-02,20+,10\n2021-03-04,20+,40\n2021-03-03,0-19,3\n",
    "wide": "Datum;20+;0-19\n02.03.2021;10;1\n03.03.2021;;3\n14.03.2021;40;\n04.03.2021;40;3\n",
    "days, and another name": "band,n,day\n0-19,1,1\n20+,10,1\n0-19,3,2\n20+,40,3\n",
    "finer bands": "date,0-9,10-19,20-64,65+\n2021-03-02,0,1,4,6\n2021-03-03,1,2,5,5\n2021-03-04,3,0,39,1\n",
}


def with_series(series, *transitions, **table):
    table = {"groups": AGES, "run": {"start": "2021-03-01"}} | table
    return model_of({"V[age]": 0}, *transitions, series=series, **table)


@pytest.mark.parametrize("shape", TABLES)
def test_a_value_holds_from_its_time_on_and_the_first_also_before(shape, tmp_path):
    (path := tmp_path / "doses.csv").write_text(TABLES[shape])
    model = with_series({"doses[age]": {"file": path}})
    path.unlink()
    (tmp_path / "again.toml").write_text(model.to_toml())
    assert se.load(tmp_path / "again.toml") == model and "steps(t, " in str(model)
    assert se.simulate(model, until=4)["doses"][0].tolist() == DOSES


@on(*PATHS, "ode")
def test_series_drive_every_engine(path):
    series = {
        "doses[age]": {"times": [0, 2], "values": [[1, 10], [3, 0]]},
        "ramp": {"file": pd.Series([0, 8], index=[1990, 1994]), "start": 1990, "interpolate": True},
    }
    model = with_series(series, "-> V[a] @ doses[a] + ramp")
    runs = run(model, path, 2 if path == "ode" else 4000, times=[4], dt=0.002)
    for given, expected in zip(runs["V"][:, 0].T, (24, 36), strict=True):
        assert_mean(given, expected, resolves=0.02, bias=1e-3)


def test_a_series_is_overridden_like_a_parameter():
    halved = {"halved": {"parameters": {"doses": "doses / 2"}}}
    model = with_series({"doses[age]": {"times": [0], "values": [[2, 4]]}}, scenarios=halved)
    assert se.Model(**model.to_dict()) == model
    for value, expected in (("doses / 2", [1, 2]), (0, [0, 0]), ({"times": [5], "values": [[7, 8]]}, [7, 8])):
        changed = model.replace(parameters={"doses": "3 * doses"}).replace(parameters={"doses": value})
        found = se.simulate(se.Model(**changed.to_dict()), until=0)["doses"][0, 0]
        assert found.tolist() == [3 * x if isinstance(value, str) else x for x in expected]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,age,n\n2021-03-02,0-19,1\n", r"no value for '20\+'|gap|reach"),
        (
            "date,age,n\n2021-03-02,0-19,1\n2021-03-02,0-19,2\n2021-03-02,20+,2\n",
            "more than one value for 0-19 at t=1",
        ),
        ("date,age,n,m\n2021-03-02,0-19,1,1\n2021-03-02,20+,2,1\n", "Add column ="),
        ("x,age,n\n1,0-19,1\n1,20+,2\n", "Add time ="),
        ("date,young,old\n2021-03-02,1,2\n", "has no label 'young'"),
    ],
)
def test_a_table_of_the_wrong_shape_names_the_remedy(text, message, tmp_path):
    (tmp_path / "doses.csv").write_text(text)
    with pytest.raises(se.StochepiError, match=message):
        with_series({"doses[age]": {"file": tmp_path / "doses.csv"}})


@pytest.mark.parametrize(
    ("unit", "days"), [("hour", 1 / 24), ("week", 7), ("month", 30.4375), ("year", 365.25)]
)
def test_a_model_in_another_unit_agrees_with_the_same_in_days(unit, days, tmp_path):
    (tmp_path / "season.csv").write_text("date,season\n2021-03-01,1\n2021-03-20,0.5\n2021-04-30,1.2\n")

    def solved(unit, days):
        model = model_of(
            {"S": 990, "I": 10, "R": 0},
            f"S -> I @ {0.3 * days} * season * interp(t, dates, [1, 1, 2]) * S * I / 1000",
            f"I -> R after gamma(mean={5 / days}, shape=3)",
            infected=["I"],
            time_unit=unit,
            parameters={"dates": {"file": tmp_path / "season.csv", "column": "date"}},
            series={"season": {"file": tmp_path / "season.csv", "interpolate": True}},
            events={"campaign": {"at": "2021-03-10", "move": {"S -> R": 200}}},
            run={"start": "2021-03-01"},
        )
        assert se.Model(**model.to_dict()).time_unit == unit
        return se.simulate(model, engine="ode", until="2021-04-12", every=7 / days).resume(until="2021-04-26")

    found, expected = solved(unit, days), solved("day", 1)
    assert found.dates.equals(expected.dates) and len(found.dates) == 9
    np.testing.assert_allclose(found["I"], expected["I"], rtol=1e-3)
    assert np.allclose(
        found.plot().lines[0].get_xdata()[[0, -1]], expected.plot().lines[0].get_xdata()[[0, -1]]
    )


def test_the_unit_labels_the_axis():
    assert se.simulate(model_of({"X": 1}, time_unit="week"), until=2).plot().get_xlabel() == "Time (weeks)"
    with pytest.raises(se.StochepiError, match="time_unit is 'weeks'; did you mean 'week'"):
        model_of({"X": 1}, time_unit="weeks")


def test_an_initial_count_reads_a_series_at_time_0():
    census = {"times": [-10, 10], "values": [[0, 100], [20, 300]], "interpolate": True}
    model = model_of({"V[age]": "pop[a] / 2"}, groups=AGES, series={"pop[age]": census})
    for parameters, expected in [({}, [5, 100]), ({"pop": "2 * pop"}, [10, 200])]:
        assert run(model, "ode", until=5, parameters=parameters)["V"][0, -1].tolist() == expected
    with pytest.raises(se.StochepiError, match="'pop' changes during a run"):
        model_of({"V": 1}, parameters={"N": "pop"}, series={"pop": 3})


def test_resumed_runs_may_scale_a_series_and_then_replace_it():
    model = model_of({"V": 0}, "-> V @ doses", series={"doses": {"times": [0, 2], "values": [1, 10]}})
    runs = run(model, "ode", until=1, every=1).resume(until=3, parameters={"doses": "2 * doses"})
    runs = runs.resume(until=4, parameters={"doses": 100})
    assert runs["V"][0] == pytest.approx([0, 1, 3, 23, 123])
    assert "doses_before_1" not in runs


def test_another_start_is_said_to_move_a_series():
    model = with_series({"doses": {"times": ["2021-03-05"], "values": [1]}})
    run(model, "ode", until=1, start="2021-03-01")
    with pytest.warns(se.StochepiWarning, match="series 'doses' counts from the model's start, 2021-03-01"):
        run(model, "ode", until=1, start="2021-02-01")


def test_calendar_years_need_the_year_of_time_0():
    def model(**more):
        census = {"file": pd.DataFrame({"year": [1950, 1960], "people": [1, 2]}), **more}
        return model_of({"V": 0}, series={"pop": census}, time_unit="year")

    assert model(start=1955).series["pop"]["times"] == [-5, 5]
    with pytest.raises(se.StochepiError, match=r"calendar years.*start = 1950"):
        model()


def test_weeks_are_not_taken_for_the_days_of_a_calendar():
    with pytest.raises(se.StochepiError, match="seems to count weeks, but the model counts days"):
        with_series({"doses": {"file": pd.DataFrame({"week": [1, 2], "doses": [5, 6]})}})
