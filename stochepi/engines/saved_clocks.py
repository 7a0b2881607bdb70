"""Waiting people and pending events as files hold them: see "The file format" in docs/results.md.

That layout is promised, and the kernels' records are not. This is the one place where the two meet.
"""

import numpy as np

from stochepi.kernels import clocks, delays

# The kernels' field behind each of a saved line's first columns. The arguments of the waits follow.
_COHORT = [clocks.CLOCK, clocks.COUNT, clocks.ENTERED, clocks.SPREAD, clocks.CHECKED]
_PERSON = [clocks.CLOCK, clocks.COUNT, clocks.DEADLINE, clocks.WINNER]
_CLOCK, _PEOPLE = range(2)
_DENSITY = -1  # in place of a clock: the line holds part of the ODE's blocks

# The same for a block of the ODE, and for its kinds.
_BLOCK = [delays.KIND, delays.OFFSET, delays.COLUMNS, delays.FIRST, delays.MEMBERS]
_BLOCK += [delays.WINNER, delays.SOURCE, delays.BEGIN, delays.END]
_KINDS = np.array([delays.TAPE, delays.OLD_TAPE, delays.OPEN, delays.IDLE, delays.PARCEL, delays.ATOM])


def _fields(record_size: int) -> list[int]:
    return [*_COHORT, *range(clocks.ARGUMENTS, record_size)]


def saved_lines(records: np.ndarray) -> np.ndarray:
    lines = records[:, _fields(records.shape[1])]
    people = _are_people(lines)
    lines[people, : len(_PERSON)] = records[people][:, _PERSON]
    return lines


def records_of(lines: np.ndarray) -> np.ndarray:
    records = np.zeros((len(lines), lines.shape[1] - len(_COHORT) + clocks.ARGUMENTS))
    records[:, _fields(records.shape[1])] = lines
    people = _are_people(lines)
    records[np.flatnonzero(people)[:, None], _PERSON] = lines[people, : len(_PERSON)]
    return records


def _are_people(lines: np.ndarray) -> np.ndarray:
    """Or pending events, which are kept in the same way."""
    return (lines[:, _PEOPLE] == 0) & (lines[:, _CLOCK] != _DENSITY)


def holds_blocks(records: np.ndarray) -> np.ndarray:
    return records[:, clocks.CLOCK] == _DENSITY


def block_records(table: np.ndarray, people: np.ndarray, edges: np.ndarray, record_size: int) -> np.ndarray:
    """The ODE's blocks, run together and cut into lines."""
    table = table[:, _BLOCK]
    table[:, 0] = np.argmax(table[:, :1] == _KINDS, axis=1)
    numbers = np.concatenate([(table.size, len(people), len(edges)), table.ravel(), people, edges])
    width = len(_fields(record_size)) - 1
    lines = np.append(numbers, np.zeros(-len(numbers) % width)).reshape(-1, width)
    return records_of(np.insert(lines, _CLOCK, _DENSITY, axis=1))


def blocks_of(records: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table, the people and the edges."""
    numbers = saved_lines(records[holds_blocks(records)])[:, 1:].ravel()
    saved, people, edges, _ = np.split(numbers[3:], np.cumsum(numbers[:3]).astype(int))
    table = np.zeros((len(saved) // len(_BLOCK), delays.BLOCK_SIZE))
    table[:, _BLOCK] = saved.reshape(-1, len(_BLOCK))
    table[:, delays.KIND] = _KINDS[table[:, delays.KIND].astype(int)]
    return table, people, edges
