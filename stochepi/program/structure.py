"""Tables that some engines derive from a Program: who reads what, exits by source, and clock traffic."""

import numpy as np

from stochepi.program import operations as op
from stochepi.program.program import Program, grouped, joined, spans


def change_channels(program: Program) -> np.ndarray:
    return np.repeat(np.arange(program.channel_count), np.diff(program.channels.change_starts))


def effects(program: Program) -> dict[str, np.ndarray]:
    """The stoichiometry by cell."""
    order, starts = grouped(program.channels.change_rows, program.cells)
    return {
        "effect_starts": starts,
        "effect_channels": change_channels(program)[order],
        "effect_amounts": program.channels.change_amounts[order],
    }


def movable_events(program: Program) -> np.ndarray:
    """Those whose `at` or `every` is not a constant."""
    events = program.events
    owners = np.repeat(np.arange(len(events.every_rows)), np.diff(events.at_starts))
    periodic = np.flatnonzero((events.every_rows >= 0) & (program.levels[events.every_rows] != 0))
    return np.union1d(owners[program.levels[events.at_rows] != 0], periodic)


def reads(program: Program, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of an instruction, from `first` to `stop`, and a row that it reads."""
    code, ids = program.code[first:stop], np.arange(first, stop)
    termed = np.isin(code[:, 0], op.WITH_TERMS)
    lengths = code[termed, 4] - code[termed, 3]
    readers, rows = [np.repeat(ids[termed], lengths)], [program.term_rows[spans(code[termed, 3], lengths)]]
    for operand in (2, 3, 4):
        used = code[:, 0] != op.DOT if operand == 2 else ~termed & (code[:, operand] != code[:, 2])
        readers.append(ids[used])
        rows.append(code[used, operand])
    return joined(readers), joined(rows)


def spread(marked: np.ndarray, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """All that the marked rows lead to, along these pairs."""
    marked = marked.copy()
    while len(reached := targets[marked[origins] & ~marked[targets]]):
        marked[reached] = True
    return marked


def carries(program: Program) -> dict[str, np.ndarray]:
    """For each channel: how many people leave a clock, enter one, or move between two of one compartment."""
    channels, clocks, amounts = _clock_changes(program)
    families = channels * program.cells + program.waits.clock_families[clocks]
    found = []
    while True:
        leaving, entering = np.flatnonzero(amounts < 0), np.flatnonzero(amounts > 0)
        _, a, b = np.intersect1d(families[leaving], families[entering], return_indices=True)
        if not len(a):
            break
        a, b = leaving[a], entering[b]
        moved = np.minimum(-amounts[a], amounts[b])
        found.append((channels[a], clocks[a], clocks[b], moved))
        amounts[a] += moved
        amounts[b] -= moved
    found.append((channels[leaving], clocks[leaving], np.full(len(leaving), -1), -amounts[leaving]))
    found.append((channels[entering], np.full(len(entering), -1), clocks[entering], amounts[entering]))
    owners, origins, targets, people = (np.concatenate(column) for column in zip(*found, strict=True))
    order, starts = grouped(owners, program.channel_count)
    return {
        "carry_starts": starts,
        "carry_origins": origins[order],
        "carry_targets": targets[order],
        "carry_amounts": people[order],
    }


def _clock_changes(program: Program) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Net changes of clocked cells. Whoever's wait has ended is off the clock, so is not taken again."""
    waits, count = program.waits, max(len(program.waits.clock_rows), 1)
    clocks = waits.clock_of_cell[program.channels.change_rows]
    clock_of_wait = np.repeat(np.arange(len(waits.clock_rows)), np.diff(waits.wait_starts))
    expired = waits.branch_channels * count + np.repeat(clock_of_wait, np.diff(waits.branch_starts))
    changed = (change_channels(program) * count + clocks)[clocks >= 0]
    keys, inverse = np.unique(np.append(changed, expired), return_inverse=True)
    amounts = np.append(program.channels.change_amounts[clocks >= 0], np.ones(len(expired)))
    return keys // count, keys % count, np.bincount(inverse, amounts, len(keys)).astype(float)
