"""Saved clocks have the layout that the manual gives, whatever the kernels keep."""

import json

import numpy as np
from engines_help import model_of, run


def saved_clocks(path, folder):
    model = model_of(
        {"A": 2, "B": 100},
        *("A -> after fixed(9)", "A -> B after fixed(7)", "B -> after lognormal(mean=50, sd=0)"),
        events={"never": {"at": 99, "move": {"A ->": 1}}, "late": {"at": 1, "delay": 5, "move": {"A ->": 1}}},
    )
    run(model, path, times=[3], dt=1).save(folder / "saved.runs")
    with np.load(folder / "saved.runs") as archive:
        return archive[str(json.loads(archive["header.json"])["arrays"].index("clock records"))].tolist()


def test_people_cohorts_and_pending_events(tmp_path):
    person, cohort, event = [0, 0, 7, 1, 0], [1, 100, 0, 0, 3, 50], [2, 0, 6, 1, 0]
    expected = [line + [0] * (9 - len(line)) for line in (person, person, cohort, event)]
    assert saved_clocks("binomial", tmp_path) == expected


def test_the_odes_blocks(tmp_path):
    event, *lines = saved_clocks("ode", tmp_path)
    assert event[:4] == [2, 0, 6, 1] and {line[0] for line in lines} == {-1}
    numbers = np.array(lines)[:, 1:].ravel()
    table, people, *_ = np.split(numbers[3:], np.cumsum(numbers[:3]).astype(int))
    at_once = [block for block in table.reshape(-1, 9) if block[0] == 5]
    assert [(b[3], b[5], b[8], people[int(b[1])]) for b in at_once] == [(0, 1, 7, 2), (1, 0, 50, 100)]
