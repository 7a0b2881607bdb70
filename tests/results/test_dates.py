import datetime

import pytest

import stochepi as se
from stochepi.cli import main

CALENDAR = {"start": "1978-01-21", "replicates": 200, "seed": 1}


def test_dates_stand_for_times_where_there_is_a_start():
    runs = se.simulate("school", until="1978-01-31", **CALENDAR)
    assert runs.times[-1] == 10
    assert runs.extinction(datetime.date(1978, 1, 22)) == runs.extinction(1) != runs.extinction(10)
    assert runs.resume(until="1978-02-02").times[-1] == 12
    summary = se.summarize("school", until="1978-01-31", **CALENDAR)
    assert summary.extinction("1978-01-22") == runs.extinction(1)
    assert se.compare("school", until="1978-01-31", **CALENDAR).runs["ode"].times[-1] == 10


def test_the_commands_take_dates(capsys):
    dates = ["--start", "1978-01-21", "--until", "1978-03-01", "--at", "1978-01-23"]
    assert main(["extinction", "school", "--threshold", "50", "--seed", "1", "--json", *dates]) == 0
    assert '"at": 2' in capsys.readouterr().out


@pytest.mark.parametrize(("start", "words"), [(None, "no calendar"), ("1979-01-01", "before the start")])
def test_a_date_needs_an_earlier_start(start, words):
    with pytest.raises(se.StochepiError, match=words):
        se.simulate("school", until="1978-01-31", start=start)
