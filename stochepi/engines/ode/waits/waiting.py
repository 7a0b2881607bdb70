"""Equips a machine for waiting times, and lays out its blocks before each solution. See `transport`."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from stochepi.engines.assembly import fill
from stochepi.engines.ode.crossings import UNSEEN_FLOOR
from stochepi.engines.ode.system import System, make_room
from stochepi.engines.ode.waits import transport
from stochepi.engines.ode.waits.blocks import block_for
from stochepi.engines.ode.waits.cohorts import close_cohorts
from stochepi.engines.ode.waits.meshes import FAINTEST_TAIL, MOST_CELLS, USUAL_TAIL, mesh_for
from stochepi.engines.ode.waits.saved_blocks import block_records, blocks_of, holds_blocks
from stochepi.engines.ode.waits.transport import (
    BLOCK_SIZE,
    CLOSED_DENSITY,
    DENSITY,
    DENSITY_MOMENTS,
    KIND,
    OFFSET,
)
from stochepi.engines.ode.waits.troughs import TROUGH_SIZE
from stochepi.kernels import status
from stochepi.kernels.evaluation import execute
from stochepi.kernels.replicates import set_up
from stochepi.memory import require_memory
from stochepi.program import operations as op
from stochepi.program.functions import mean_waits
from stochepi.program.program import grouped, joined

_FIRST_STEP = 2e-5  # of the shortest wait
_TAIL_MARGIN = 1e-6  # of a trough's depth: the share of a random wait that may be cut off
_BYTES_PER_NUMBER = 400  # of a block, with its stages, its nodes and room to grow
_FIRST_ROOM = 4096  # numbers
_NUMBERS_PER_BLOCK = 4


class Waiting:
    def __init__(self, system: System) -> None:
        self._system, self._m, self._waits = system, system.m, system.program.waits
        if system.job.dt:
            raise system.failure(status.WAITS_NEED_ADAPTIVE)
        _, firsts, members = np.unique(self._waits.clock_families, return_index=True, return_counts=True)
        self._families = [slice(first, first + size) for first, size in zip(firsts, members, strict=True)]
        fill(self._m, family_firsts=np.repeat(firsts, members), family_sizes=np.repeat(members, members))
        channels = system.program.channels
        rated = len(channels.rate_rows)
        counts = np.arange(system.program.cells + rated, system.program.time_row)
        # These are known no better than the blocks that feed or drain them.
        self._touched = joined(
            [self._waits.clock_rows, channels.change_rows[channels.change_starts[rated] :], counts]
        )
        self._equip()
        self._add_lines()
        self._tail = USUAL_TAIL

    def _equip(self) -> None:
        m, program, waits = self._m, self._system.program, self._waits
        # Equal constants get one row, so that the groups of a compartment share their cohorts.
        rows = waits.wait_argument_rows.copy()
        constant = np.flatnonzero(program.levels[rows] == 0)
        _, first, inverse = np.unique(
            program.template[rows[constant]], return_index=True, return_inverse=True
        )
        rows[constant] = rows[constant][first][inverse]
        moves = np.flatnonzero((m.carry_origins >= 0) & (m.carry_targets >= 0))
        order, starts = grouped(m.carry_origins[moves], m.clock_count)
        fill(
            m, wait_argument_rows=rows, move_starts=starts, move_carries=moves[order], largest_heap_entry=0.0
        )
        m.carry_channels = np.repeat(np.arange(program.channel_count), np.diff(m.carry_starts))
        m.quadrature = np.append(_quadrature(), np.zeros(transport.QUADRATURE_NODES * m.record_size))
        m.clock_work = np.zeros((m.clock_count, transport.WORK_SIZE))
        m.argument_ranges = np.zeros((len(waits.wait_laws), transport.RANGE_SIZE))
        fill(m, given=np.zeros(len(rows)), troughs=np.zeros(TROUGH_SIZE * program.cells))
        if carried := self._system.job.carried:
            is_event = ~holds_blocks(carried.clocks.records)
            m.carried_clocks = carried.clocks.records[is_event]
            m.carried_clock_starts = np.append(0, np.cumsum(is_event))[carried.clocks.starts]

    def _add_lines(self) -> None:
        m, program, waits = self._m, self._system.program, self._waits
        rows = m.wait_argument_rows
        may_be_zero = (program.levels[rows[1::2]] != 0) | (program.template[rows[1::2]] == 0)
        fixed = (waits.wait_laws == op.FIXED) | ((waits.wait_laws == op.LOGNORMAL) & may_be_zero)
        varies, ends = program.levels[rows].reshape(-1, 2).any(axis=1), program.template[rows]
        fixed |= np.isin(waits.wait_laws, op.RANGED) & (varies | (ends[::2] == ends[1::2]))
        found = {}
        for wait in np.flatnonzero(fixed):
            clock = np.searchsorted(waits.wait_starts, wait, side="right") - 1
            found[m.family_firsts[clock], wait - waits.wait_starts[clock], rows[2 * wait]] = wait
        lines = [(first, winner, wait) for (first, winner, _), wait in found.items()]
        fill(m, lines=lines, line_count=len(lines), wait_of_row=np.zeros(len(program.levels)))
        for (_, _, row), wait in found.items():
            m.wait_of_row[row] = wait

    def resolve(self, resolution: int) -> None:
        """Each resolution halves the last, and knows the arguments that the earlier ones met."""
        self._m.coarseness = 0.5**resolution
        if not resolution:
            self._m.argument_ranges[:, : transport.MOST_B + 1] = math.inf, 0, math.inf, 0
            self._tail = USUAL_TAIL

    def lengthen_tails(self) -> bool:
        """The longest waits carry an outbreak through a trough. Tells whether the last run cut them off."""
        needed = max(_TAIL_MARGIN * self._m.trough_depth, FAINTEST_TAIL)
        if needed >= self._tail or not np.any(self._table()[:, KIND] == DENSITY):
            return False
        self._tail = max(1e-3 * needed, FAINTEST_TAIL)
        return True

    def make_room(self, numbers: int) -> None:
        """For the next solution. The present one is lost."""
        m = self._m
        if numbers > m.stride or not m.block_room:
            numbers = max(numbers, _FIRST_ROOM)
            require_memory(_BYTES_PER_NUMBER * numbers // 2, "the waiting times", "use fewer groups")
            make_room(m, numbers)
            m.block_room = numbers // _NUMBERS_PER_BLOCK
            fill(m, blocks=np.empty((m.block_room, BLOCK_SIZE)), echoes=np.empty(2 * m.block_room))

    def lay_out(self, position: int) -> None:
        """The counts and the blocks of a replicate, before anybody's clock starts."""
        system, m = self._system, self._m
        m.position[0] = position
        set_up(m, 0)
        system.check()
        execute(m, m.static_first, m.outputs_first, 0)
        transport.note_arguments(m)
        means = mean_waits(self._waits.wait_laws, m.values[m.wait_argument_rows])
        m.step = _FIRST_STEP * means.min(initial=system.job.until or 1.0, where=means > 0)
        m.block_floor = min(1e-11 * (m.values[: m.cells].sum() or 1.0), 1e-7)
        m.first_floors[self._touched] = max(1e-3 * m.block_floor, 2 * UNSEEN_FLOOR)
        m.argument_ranges[:, transport.PROFILED_A], m.argument_ranges[:, transport.LONGEST] = np.nan, 0
        table, people, m.edges = self._carried(position)
        densities = list(self._densities())
        needed = len(people) + sum(columns * (own.stop - own.start) for own, _, columns, _ in densities)
        self.make_room(2 * (m.solved_count + needed + _NUMBERS_PER_BLOCK * (len(table) + m.clock_count)))
        self._hold(table, people)
        for family, winner, columns, mesh in densities:
            density = block_for(m, CLOSED_DENSITY, int(family.start), winner, columns, mesh, 0.0, math.inf)
            system.check()
            m.blocks[density, KIND] = DENSITY

    def _carried(self, position: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not (carried := self._system.job.carried):
            return np.zeros((0, BLOCK_SIZE)), np.zeros(0), np.zeros(0)
        return blocks_of(carried.clocks.records[slice(*carried.clocks.starts[position : position + 2])])

    def _hold(self, table: np.ndarray, people: np.ndarray) -> None:
        m, solved = self._m, self._m.solved_count
        table[table[:, KIND] == DENSITY, KIND] = CLOSED_DENSITY
        table[:, OFFSET] += solved
        fill(m, block_count=len(table), size=solved + len(people), echo_count=0)
        m.blocks[: len(table)] = table
        m.solution[:solved], m.solution[solved : m.size] = m.values[m.solved_rows], people

    def _densities(self) -> Iterator[tuple[slice, int, int, int]]:
        """Lays the meshes. Gives the clocks, the winner, the columns and the mesh of each density."""
        m, waits = self._m, self._waits
        columns = np.zeros(len(waits.wait_laws), int)
        for family in self._families:
            starts = waits.wait_starts[family.start : family.stop + 1]
            own = slice(starts[0], starts[-1])
            is_random = waits.wait_laws[own] != op.FIXED
            if not is_random.any():
                continue
            corners = np.unique(m.argument_ranges[own, transport.LATEST][~is_random])
            mesh = mesh_for(
                waits.wait_laws[own], m.argument_ranges[own], corners, 2 * m.coarseness, self._tail
            )
            if len(mesh) > MOST_CELLS:
                raise self._system.failure(status.WAITS_UNRESOLVED, starts[0], math.inf)
            source, size = self._add_mesh(mesh), DENSITY_MOMENTS * (len(mesh) - 1)
            require_memory(_BYTES_PER_NUMBER * size * len(is_random), "the waiting times", "use fewer groups")
            m.clock_work[family, transport.MESH :], columns[own] = (source, len(mesh) - 1), size
            ranks = np.arange(starts[0], starts[-1]) - np.repeat(starts[:-1], np.diff(starts))
            yield from ((family, winner, size, source) for winner in np.unique(ranks[is_random]).tolist())
        fill(m, profile_starts=np.append(0, np.cumsum(columns)), profiles=np.zeros(columns.sum()))

    def _add_mesh(self, mesh: np.ndarray) -> int:
        """Where it starts in `edges`."""
        m = self._m
        for start in np.flatnonzero(m.edges == 0):
            if np.array_equal(m.edges[start : start + len(mesh)], mesh):
                return int(start)
        m.edges = np.append(m.edges, mesh)
        return len(m.edges) - len(mesh)

    def _table(self) -> np.ndarray:
        return self._m.blocks[: self._m.block_count]

    def records(self) -> np.ndarray:
        """The blocks, as lines of `Clocks`."""
        m = self._m
        close_cohorts(m, 0)
        table = self._table().copy()
        table[:, OFFSET] -= m.solved_count
        return block_records(table, m.solution[m.solved_count : m.size], m.edges, m.record_size)


@cache
def _quadrature() -> np.ndarray:
    """The nodes on [0, 1], then their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(transport.QUADRATURE_NODES)
    return np.append((nodes + 1) / 2, weights)
