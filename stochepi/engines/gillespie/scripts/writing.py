"""Works out each channel's script, all channels at once, and gathers like scripts into families."""

from typing import Any

import numpy as np

from stochepi.engines.gillespie.bands import BOUNDED, HUB, LOOSE
from stochepi.engines.gillespie.dependencies import FEW_CHANNELS, Dependencies, Links
from stochepi.engines.gillespie.scripts import playing
from stochepi.kernels.intervals import ARITHMETIC, WINDOW
from stochepi.kernels.machine import Machine
from stochepi.program import operations as op
from stochepi.program.program import Program, grouped, joined, rows_of

_MOST_STEPS_EACH, _MOST_STEPS = 100, 200_000  # beyond both, finding the steps afresh is no slower
_NOTHING = -1


class _Steps:
    """Every step that a firing could lead to. A step reads and writes *keys*: twice a row for its value, and
    one more for its bounds. Steps run in the order of their ranks."""

    def __init__(self, graph: Dependencies, m: Machine) -> None:
        self._graph, self._lines, self._reads = graph, list[np.ndarray](), list[np.ndarray]()
        self._count = 0
        self._add_instructions()
        self._add_bands()
        self._add_sinks(m)
        lines, reads = np.concatenate(self._lines), np.concatenate(self._reads)
        order = np.argsort(lines[:, 0], kind="stable")
        self.written, self.fields = lines[order, 1], lines[order, 2:]
        self.readers, self.links = (
            np.argsort(order)[reads[:, 1]],
            Links.of(reads[:, 0], 2 * len(graph.levels)),
        )

    def _add(self, rank: Any, written: Any, action: Any, row: np.ndarray, *operands: Any) -> np.ndarray:
        """Gives the steps' numbers."""
        columns = np.broadcast_arrays(rank, written, action, row, *(*operands, 0, 0, 0)[:3])
        self._lines.append(np.column_stack(columns).astype(np.int64))
        self._count += len(row)
        return np.arange(self._count - len(row), self._count)

    def _read(self, keys: np.ndarray, steps: np.ndarray) -> None:
        self._reads.append(np.column_stack([keys, steps]))

    def _has(self, bits: int, rows: np.ndarray) -> np.ndarray:
        return (self._graph.levels[rows] & bits) != 0

    def _key_of_bounds(self, rows: np.ndarray) -> np.ndarray:
        """A hub's band is no step's business: when it moves, the dependency graph takes over."""
        return np.where(self._has(HUB, rows), _NOTHING, 2 * rows + self._has(BOUNDED, rows))

    def _add_instructions(self) -> None:
        graph, program = self._graph, self._graph.program
        numbers = joined([np.arange(*program.of_state), np.arange(*program.of_both)])
        numbers = numbers[~graph.is_linear[program.code[numbers, 1]]]
        rows = program.code[numbers, 1]
        is_bounded = self._has(op.TIME | LOOSE, rows) & graph.feeds_rates[rows]
        exact = numbers[graph.is_needed[rows] | (graph.feeds_rates[rows] & ~is_bounded)]
        operation, row, *operands = program.code[exact].T
        actions = playing.COMPUTE | operation << playing.OPERATION_SHIFT
        self._link(exact, self._add(3 * exact, 2 * row, actions, row, *operands), 2 * graph.operands)
        bounded = numbers[is_bounded]
        operation, row, *operands = program.code[bounded].T
        is_plain = ((ARITHMETIC >> operation) & 1 != 0) & (operation != op.DOT)
        flags = sum(self._has(BOUNDED, operand * is_plain) << k for k, operand in enumerate(operands))
        actions = playing.BOUND | operation << playing.OPERATION_SHIFT | flags << playing.BOUNDED_SHIFT
        operands = [
            np.where(is_plain, own, other) for own, other in zip(operands, (bounded, 0, 0), strict=True)
        ]
        steps = self._add(
            3 * bounded + 1,
            2 * row + 1,
            np.where(is_plain, actions, playing.BOUND_INSTRUCTION),
            row,
            *operands,
        )
        self._link(bounded, steps, self._key_of_bounds(graph.operands))

    def _link(self, instructions: np.ndarray, steps: np.ndarray, keys: np.ndarray) -> None:
        step_of = np.full(self._graph.program.of_both.stop, _NOTHING)
        step_of[instructions] = steps
        readers = step_of[self._graph.readers]
        kept = (readers != _NOTHING) & (keys != _NOTHING)
        self._read(keys[kept], readers[kept])

    def _add_bands(self) -> None:
        graph, code = self._graph, self._graph.program.code
        hubs, ranks = np.flatnonzero(graph.levels & HUB), np.full(len(graph.levels), -1)
        running = np.arange(graph.program.of_state.first, graph.program.of_both.stop)
        ranks[code[running, 1]] = 3 * running + 2
        is_loose = self._has(op.TIME | LOOSE, hubs)
        actions = np.where(is_loose, playing.LOOSE_BAND, playing.BAND)
        self._read(2 * hubs + is_loose, self._add(ranks[hubs], _NOTHING, actions, hubs, np.arange(len(hubs))))

    def _add_sinks(self, m: Machine) -> None:
        program, last = self._graph.program, 3 * len(self._graph.program.code)
        rates, events = program.channels.rate_rows, program.events
        keys = self._key_of_bounds(rates)
        steps = self._add(
            last, _NOTHING, playing.RATE, ceiling_rows(self._graph.levels, m), np.arange(len(rates))
        )
        self._read(keys[keys != _NOTHING], steps[keys != _NOTHING])
        watches, integrands, tested = (
            rows_of(program.layout.watches),
            program.totals.integrand_rows,
            events.trigger_rows >= 0,
        )
        for action, rows, items in (
            (playing.WATCH, watches, np.arange(len(watches))),
            (playing.TALLY, integrands, np.arange(len(integrands))),
            (playing.TRIGGER, events.trigger_rows[tested], events.was_true_rows[tested]),
        ):
            self._read(2 * rows, self._add(last, _NOTHING, action, rows, items))

    def reached(self, channels: np.ndarray, rows: np.ndarray, most: int) -> np.ndarray | None:
        """From the rows that channels change: channel * the count of steps + step. None if too many."""
        found, keys = [np.zeros(0, np.int64)], 2 * rows
        while len(keys):
            most -= self.links.lengths(keys).sum()
            if most < 0:
                return None
            items, links = self.links.follow(keys)
            found.append(_distinct(channels[items] * self._count + self.readers[links]))
            channels, keys = found[-1] // self._count, self.written[found[-1] % self._count]
            channels, keys = channels[keys != _NOTHING], keys[keys != _NOTHING]
        return _distinct(np.concatenate(found))


def _distinct(numbers: np.ndarray) -> np.ndarray:
    numbers = np.sort(numbers)
    return numbers[np.diff(numbers, prepend=-1) != 0]


def ceiling_rows(levels: np.ndarray, m: Machine) -> np.ndarray:
    """Where each rate's upper bound stands, or the rate itself if it is always known."""
    return m.rate_rows + ((levels[m.rate_rows // m.width] & BOUNDED) != 0) * ((WINDOW + 1) * m.plane)


def script_tables(graph: Dependencies, m: Machine, *, in_batches: bool) -> dict[str, Any] | None:
    """For `scripts`, given the Program's one-column prototype. None if the scripts would be too long."""
    program, (channels, rows, amounts), steps = graph.program, graph.shifts, _Steps(graph, m)
    reached = steps.reached(channels, rows, max(_MOST_STEPS_EACH * program.channel_count, _MOST_STEPS))
    if reached is None or not len(amounts) or np.abs(amounts).max() >= 2**31:
        return None
    rates, count = program.channels.rate_rows, max(len(steps.fields), 1)
    is_bounded = (graph.levels[rates] & BOUNDED) != 0
    tested = np.flatnonzero(is_bounded | in_batches)
    carrying = np.flatnonzero(np.diff(m.carry_starts)) if m.clock_count else tested[:0]
    parts = [
        _fields(np.where(is_bounded[tested], playing.THIN, playing.ACCEPT), rates[tested], 0),
        _fields(playing.CARRY, 0, carrying),
        _fields(playing.SHIFT, rows, amounts),
        steps.fields[reached % count].astype(np.int32),
    ]
    order, starts = grouped(joined([tested, carrying, channels, reached // count]), program.channel_count)
    return _families(program, np.concatenate(parts)[order], starts)


def _fields(action: Any, row: Any, item: Any) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(action, row, item, 0, 0)).astype(np.int32)


def _family_of(program: Program, actions: np.ndarray, starts: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Numbered from the largest. Channels are alike if they are of one transition and a hash of their actions
    agrees."""
    if program.channel_count <= FEW_CHANNELS:
        return np.arange(program.channel_count)
    firsts = sorted(block.rows[0] for block in program.layout.state.values() if len(block.rows))
    transitions = np.searchsorted(firsts, program.cells + np.arange(program.channel_count), side="right")
    weights = np.random.default_rng(0).integers(1 << 63, size=places.max() + 2) | 1
    hashes = np.add.reduceat((actions + 1) * weights[places], starts[:-1]) + transitions * weights[-1]
    _, families, sizes = np.unique(hashes, return_inverse=True, return_counts=True)
    if len(sizes) == len(families):
        return np.arange(len(families))
    return np.argsort(np.argsort(-sizes, kind="stable"))[families]


def _families(program: Program, fields: np.ndarray, starts: np.ndarray) -> dict[str, Any]:
    lengths, everyone = np.diff(starts), np.arange(program.channel_count)
    channels = np.repeat(everyone, lengths)
    places = np.arange(len(fields)) - starts[channels]
    families = _family_of(program, fields[:, 0], starts, places)
    order, member_starts = grouped(families, families.max() + 1)
    firsts, lasts = order[member_starts[:-1]], order[member_starts[1:] - 1]
    script_starts = np.append(0, np.cumsum(lengths[firsts]))
    slots, operands = script_starts[families][channels] + places, fields[:, 1:]
    family_of_slot = np.repeat(np.arange(len(firsts)), lengths[firsts])
    within = np.arange(script_starts[-1]) - script_starts[family_of_slot]
    first, last = firsts[family_of_slot], lasts[family_of_slot]
    early, late = fields[starts[first] + within], operands[starts[last] + within]
    strides = (late - early[:, 1:]) // np.maximum(last - first, 1)[:, None]
    bases = early[:, 1:] - strides * first[:, None]
    assert np.array_equal(early[slots, 0], fields[:, 0])
    is_listed = np.abs(bases) >= 2**31
    for k in range(playing.OPERANDS):
        is_listed[slots[operands[:, k] != bases[:, k][slots] + strides[:, k][slots] * channels], k] = True
    listed_before = np.append(0, np.cumsum(is_listed))
    family_offsets = listed_before[playing.OPERANDS * script_starts]
    listed_places = listed_before[:-1].reshape(is_listed.shape) - family_offsets[family_of_slot, None]
    tables = {
        "families": families,
        "script_starts": script_starts,
        "script_steps": early[:, 0],
        "operand_bases": np.where(is_listed, 0, bases),
        "operand_strides": np.where(is_listed, 0, strides),
        "operand_places": np.where(is_listed, listed_places, -1),
        "listed_starts": np.append(0, np.cumsum(np.diff(family_offsets)[families])),
        "listed_operands": operands[is_listed[slots]],
    }
    return {name: table.astype(np.int32) for name, table in tables.items()} | {"family_count": len(firsts)}
