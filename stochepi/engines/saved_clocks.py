"""Waiting people and pending events as files hold them: see "The file format" in docs/results.md.

That layout is promised, and the kernels' records are not. This is the one place where the two meet.
"""

import numpy as np

from stochepi.kernels.waits import clocks

# The kernels' field behind each of a saved line's first columns. The arguments of the waits follow.
_COHORT = [clocks.CLOCK, clocks.COUNT, clocks.ENTERED, clocks.SPREAD, clocks.CHECKED]
_PERSON = [clocks.CLOCK, clocks.COUNT, clocks.DEADLINE, clocks.WINNER]
CLOCK_COLUMN, _PEOPLE = range(2)
OF_THE_ODE = -1  # in place of a clock: the line holds part of the ODE's blocks


def saved_fields(record_size: int) -> list[int]:
    return [*_COHORT, *range(clocks.ARGUMENTS, record_size)]


def saved_lines(records: np.ndarray) -> np.ndarray:
    lines = records[:, saved_fields(records.shape[1])]
    people = _are_people(lines)
    lines[people, : len(_PERSON)] = records[people][:, _PERSON]
    return lines


def records_of(lines: np.ndarray) -> np.ndarray:
    records = np.zeros((len(lines), lines.shape[1] - len(_COHORT) + clocks.ARGUMENTS))
    records[:, saved_fields(records.shape[1])] = lines
    people = _are_people(lines)
    records[np.flatnonzero(people)[:, None], _PERSON] = lines[people, : len(_PERSON)]
    return records


def _are_people(lines: np.ndarray) -> np.ndarray:
    """Or pending events, which are kept in the same way."""
    return (lines[:, _PEOPLE] == 0) & (lines[:, CLOCK_COLUMN] != OF_THE_ODE)
