"""Those who are waiting, between steps. See `transport` for how they are held, and for within a step."""

import math

import numpy as np

from stochepi.engines.assembly import fill
from stochepi.engines.job import Clocks
from stochepi.engines.ode.crossings import UNSEEN_FLOOR
from stochepi.engines.ode.system import System
from stochepi.engines.ode.waits import transport
from stochepi.engines.ode.waits.blocks import Blocks, Family
from stochepi.engines.ode.waits.cohorts import Cohorts, rounded
from stochepi.engines.ode.waits.meshes import FAINTEST_TAIL, MOST_CELLS, USUAL_TAIL, mesh_for
from stochepi.engines.ode.waits.saved_blocks import block_records, blocks_of, holds_blocks
from stochepi.engines.ode.waits.transport import (
    ATOM,
    BEGIN,
    CLOSED_DENSITY,
    COHORT,
    DENSITY,
    DENSITY_MOMENTS,
    END,
    FIRST,
    KIND,
    WINNER,
)
from stochepi.engines.ode.waits.troughs import Troughs
from stochepi.kernels import status
from stochepi.kernels.evaluation import execute
from stochepi.kernels.replicates import set_up
from stochepi.kernels.waits.clocks import ARGUMENTS, CLOCK, COUNT, ORIGIN, SHARE
from stochepi.memory import require_memory
from stochepi.program import operations as op
from stochepi.program.program import grouped, joined

_NEVER = 1e100
_FIRST_STEP = 2e-5  # of the shortest wait
_TAIL_MARGIN = 1e-6  # of a trough's depth: the share of a random wait that may be cut off
_BYTES_PER_NUMBER = 400  # of a block, with its stages and nodes


class Waiting:
    def __init__(self, system: System) -> None:
        self._system, self._m, self._waits = system, system.m, system.program.waits
        if system.job.dt:
            raise system.failure(status.WAITS_NEED_ADAPTIVE)
        _, firsts, members = np.unique(self._waits.clock_families, return_index=True, return_counts=True)
        self._families = [Family(int(first), int(size)) for first, size in zip(firsts, members, strict=True)]
        self._family_of = [family for family in self._families for _ in range(family.members)]
        channels = system.program.channels
        rated = len(channels.rate_rows)
        counts = np.arange(system.program.cells + rated, system.program.time_row)
        # These are known no better than the blocks that feed or drain them.
        self._touched = joined(
            [self._waits.clock_rows, channels.change_rows[channels.change_starts[rated] :], counts]
        )
        self._equip()
        self._lines = self._find_lines()
        self._coarseness, self._floor, self._blocks = 1.0, 0.0, Blocks()
        self.troughs, self._tail = Troughs(system), USUAL_TAIL

    def _equip(self) -> None:
        m, program, waits = self._m, self._system.program, self._waits
        # Equal constants get one row, so that the groups of a compartment share their cohorts.
        rows = self._argument_rows = waits.wait_argument_rows.copy()
        constant = np.flatnonzero(program.levels[rows] == 0)
        _, first, inverse = np.unique(
            program.template[rows[constant]], return_index=True, return_inverse=True
        )
        rows[constant] = rows[constant][first][inverse]
        self._given_rows = (self._system.spare_rows(len(rows)) + np.arange(len(rows))).astype(np.int32)
        moves = np.flatnonzero((m.carry_origins >= 0) & (m.carry_targets >= 0))
        order, starts = grouped(m.carry_origins[moves], m.clock_count)
        nodes, weights = np.polynomial.legendre.leggauss(transport.QUADRATURE_NODES)
        fill(
            m, wait_argument_rows=rows, move_starts=starts, move_carries=moves[order], largest_heap_entry=0.0
        )
        m.carry_channels = np.repeat(np.arange(program.channel_count), np.diff(m.carry_starts))
        m.quadrature = np.concatenate([(nodes + 1) / 2, weights, np.zeros(len(nodes) * m.record_size)])
        m.clock_work = np.zeros((m.clock_count, transport.WORK_SIZE))
        m.argument_ranges = np.zeros((len(waits.wait_laws), transport.RANGE_SIZE))
        if carried := self._system.job.carried:
            is_event = ~holds_blocks(carried.clocks.records)
            m.carried_clocks = carried.clocks.records[is_event]
            m.carried_clock_starts = np.append(0, np.cumsum(is_event))[carried.clocks.starts]

    def _find_lines(self) -> dict[tuple[Family, int, int], int]:
        program, waits, rows = self._system.program, self._waits, self._argument_rows
        may_be_zero = (program.levels[rows[1::2]] != 0) | (program.template[rows[1::2]] == 0)
        fixed = (waits.wait_laws == op.FIXED) | ((waits.wait_laws == op.LOGNORMAL) & may_be_zero)
        lines = {}
        for wait in np.flatnonzero(fixed):
            clock = np.searchsorted(waits.wait_starts, wait, side="right") - 1
            lines[self._family_of[clock], int(wait - waits.wait_starts[clock]), int(rows[2 * wait])] = int(
                wait
            )
        return lines

    def resolve(self, resolution: int) -> None:
        """Each resolution halves the last, and knows the arguments that the earlier ones met."""
        self._coarseness = 0.5**resolution
        if not resolution:
            self._m.argument_ranges[:, : transport.MOST_B + 1] = math.inf, 0, math.inf, 0
            self._tail = USUAL_TAIL

    def lengthen_tails(self) -> bool:
        """The longest waits carry an outbreak through a trough. Tells whether the last run cut them off."""
        needed = max(_TAIL_MARGIN * self.troughs.depth, FAINTEST_TAIL)
        if needed >= self._tail or not self._blocks.of_kind(DENSITY).any():
            return False
        self._tail = max(1e-3 * needed, FAINTEST_TAIL)
        return True

    def begin(self, position: int) -> None:
        """Start the clocks of those who are there before any event."""
        system, m = self._system, self._m
        m.position[0] = position
        set_up(m, 0)
        system.check()
        execute(m, m.static_first, m.outputs_first, 0)
        transport.note_arguments(m)
        self._counts, self.troughs = m.values[system.rows], Troughs(system)
        means = m.values[self._argument_rows[::2]]
        m.step = _FIRST_STEP * means.min(initial=system.job.until or 1.0, where=means > 0)
        self._floor = min(1e-11 * (self._counts[: m.cells].sum() or 1.0), 1e-7)
        self._floors = system.floors.copy()
        self._floors[self._touched] = max(1e-3 * self._floor, 2 * UNSEEN_FLOOR)
        self._blocks = (
            _carried_blocks(system.job.carried.clocks, position) if system.job.carried else Blocks()
        )
        self._lay_densities()
        self._cohorts = Cohorts(system, self._blocks, self._lines, self._coarseness)
        for clock in range(0 if system.job.carried else m.clock_count):
            self._enter(clock, self._counts[self._waits.clock_rows[clock]])
        self._publish()

    def _lay_densities(self) -> None:
        m, waits, blocks = self._m, self._waits, self._blocks
        blocks.table[blocks.of_kind(DENSITY), KIND] = CLOSED_DENSITY
        columns = np.zeros(len(waits.wait_laws), int)
        for family in self._families:
            starts = waits.wait_starts[family.first : family.first + family.members + 1]
            own = slice(starts[0], starts[-1])
            is_random = waits.wait_laws[own] != op.FIXED
            if not is_random.any():
                continue
            corners = np.unique(m.argument_ranges[own, transport.LATEST][~is_random])
            mesh = mesh_for(
                waits.wait_laws[own], m.argument_ranges[own], corners, 2 * self._coarseness, self._tail
            )
            if len(mesh) > MOST_CELLS:
                raise self._system.failure(status.WAITS_UNRESOLVED, starts[0], math.inf)
            source, size = blocks.add_mesh(mesh), DENSITY_MOMENTS * (len(mesh) - 1)
            require_memory(_BYTES_PER_NUMBER * size * len(is_random), "the waiting times", "use fewer groups")
            ranks = np.arange(starts[0], starts[-1]) - np.repeat(starts[:-1], np.diff(starts))
            for winner in np.unique(ranks[is_random]):
                density = blocks.add(CLOSED_DENSITY, family, winner, size, source=source)
                blocks.table[density, KIND] = DENSITY
            m.clock_work[family.first : family.first + family.members, transport.MESH :] = (
                source,
                len(mesh) - 1,
            )
            columns[own] = size
        fill(
            m,
            edges=blocks.edges,
            profile_starts=np.append(0, np.cumsum(columns)),
            profiles=np.zeros(columns.sum()),
        )
        m.argument_ranges[:, transport.PROFILED_A] = np.nan

    def _publish(self) -> None:
        """Hand the counts and the blocks to the machine, and keep views of them."""
        system, blocks = self._system, self._blocks
        solved = len(system.rows)
        floors = np.append(self._floors, self._floor * self._units())
        system.hold(np.append(self._counts, blocks.people), floors)
        self._counts, blocks.people = self._m.solution[:solved], self._m.solution[solved:]
        self._floors = self._m.floors[:solved]
        table = blocks.table.copy()
        table[:, transport.OFFSET] += solved
        fill(self._m, blocks=table, block_count=len(table))

    def _units(self) -> np.ndarray:
        """Of each number in the blocks. An open cohort's moments are people times powers of a time."""
        blocks, units = self._blocks, np.ones(len(self._blocks.people))
        for line in blocks.table[blocks.table[:, KIND] == transport.OPEN].tolist():
            time = max(self._m.values[int(line[transport.SOURCE])] / 4, line[END] - self._m.now, 1e-30)
            first, size = int(line[transport.OFFSET]), int(line[transport.MEMBERS]) * transport.COHORT_MOMENTS
            units[first : first + size] = min(time, 1e30) ** (np.arange(size) % transport.COHORT_MOMENTS)
        return units

    def _profile(self, clock: int, arguments: np.ndarray) -> None:
        m, first = self._m, 2 * self._waits.wait_starts[clock]
        m.values[self._given_rows[first : first + len(arguments)]] = arguments
        m.wait_argument_rows = self._given_rows
        trouble = transport.profile(m, clock)
        transport.note_arguments_of(m, clock)
        m.wait_argument_rows = self._argument_rows
        self._system.check(trouble)

    def _enter(self, clock: int, people: float, arguments: np.ndarray | None = None) -> None:
        """Start the clocks of people who all enter now."""
        if people <= 0:
            return
        m, blocks, family = self._m, self._blocks, self._family_of[clock]
        first, stop = self._waits.wait_starts[clock : clock + 2]
        if arguments is None:
            arguments = m.values[self._argument_rows[2 * first : 2 * stop]]
        self._profile(clock, arguments)
        share, duration, rank, mesh, cells = m.clock_work[clock, transport.SHARE :]
        deadline = rounded(m.now + float(duration))
        if share == 1:
            atom = blocks.add(ATOM, family, rank, 1, begin=deadline, end=deadline)
            blocks.matrix(atom)[clock - family.first] += people
            return
        is_random = self._waits.wait_laws[first:stop] != op.FIXED
        if duration < math.inf:
            # A density cut off at the fixed wait would ring. These get their own densities, emptied then.
            is_random &= (arguments[1::2] != 0) | (self._waits.wait_laws[first:stop] != op.LOGNORMAL)
            self._profile(
                clock, np.where(np.repeat(is_random, 2), arguments, np.tile([_NEVER, 0], stop - first))
            )
        kind, ending = (
            (DENSITY, {}) if duration == math.inf else (CLOSED_DENSITY, {"begin": rank, "end": deadline})
        )
        for winner in np.flatnonzero(is_random).tolist():
            density = blocks.add(kind, family, winner, DENSITY_MOMENTS * int(cells), source=mesh, **ending)
            profile = m.profiles[slice(*m.profile_starts[first + winner : first + winner + 2])]
            blocks.matrix(density)[clock - family.first] += people * profile

    def expire(self) -> bool:
        """End the waits that are due at this instant. Tells whether a count has jumped."""
        m, blocks = self._m, self._blocks
        over = (blocks.table[:, END] <= m.now) & ~blocks.of_kind(transport.OPEN, transport.IDLE)
        due = np.flatnonzero(over & ~blocks.of_kind(COHORT))
        m.flows[:] = 0
        for block in due.tolist():
            is_density = blocks.table[block, KIND] == CLOSED_DENSITY
            first, winner = blocks.table[block, [FIRST, BEGIN if is_density else WINNER]].astype(int)
            leaving = blocks.matrix(block)[:, ::DENSITY_MOMENTS].sum(axis=1)
            for member in np.flatnonzero(leaving):
                wait = int(self._waits.wait_starts[first + member] + winner)
                self._system.check(transport.end_waits(m, wait, leaving[member]))
        blocks.drop(over)
        if not len(due):
            return False
        has_jumped = m.flows.max() > 100 * self._floor
        self._fire(m.flows.copy())
        return bool(has_jumped)

    def _fire(self, flows: np.ndarray) -> None:
        m, program = self._m, self._system.program
        for carry in np.flatnonzero((flows[m.carry_channels] > 0) & (m.carry_origins < 0)):
            self._enter(int(m.carry_targets[carry]), flows[m.carry_channels[carry]] * m.carry_amounts[carry])
        amounts, (cells, channels) = program.stoichiometry()
        changes = np.bincount(cells, amounts * flows[channels], program.cells)
        counts = self._counts[: program.cells]
        counts += changes
        counts[np.abs(counts) <= -1e-13 * changes] = 0  # what rounding leaves of those who have all gone
        self._counts[program.cells : program.time_row] += flows
        self._publish()
        self._system.show()

    def follow_events(self) -> None:
        """Take the counts that events have changed, and do to the clocks what they did to the people."""
        counts = self._m.values[self._system.rows]
        changed = counts != np.maximum(self._counts, 0)
        on_their_way: list[tuple[int, list[np.ndarray]]] = []
        for move in self._logged_moves():
            origin, target = int(move[ORIGIN]), int(move[CLOCK])
            if origin >= 0:
                taken = self._take(origin, move[SHARE])
                on_their_way += [(target, taken)] if target >= 0 else []
                continue
            while on_their_way:
                self._give(*on_their_way.pop())
            racing = np.diff(self._waits.wait_starts[target : target + 2])[0]
            self._enter(target, move[COUNT], move[ARGUMENTS : ARGUMENTS + 2 * racing])
        self._counts[changed] = counts[changed]
        if changed.any() or len(self._counts) + len(self._blocks.people) != self._m.size:
            self._publish()

    def _logged_moves(self) -> np.ndarray:
        """Empties the log that `kernels.events.actions` keeps in the machine's last list."""
        m = self._m
        first, length = m.lists[3 * m.list_count - 3 : 3 * m.list_count - 1]
        m.lists[3 * m.list_count - 2] = 0
        return m.arena[first : first + length * m.record_size].reshape(length, m.record_size).copy()

    def _take(self, clock: int, share: float) -> list[np.ndarray]:
        """Gives those taken from each block of the clock's compartment."""
        family = self._family_of[clock]
        lines = [self._blocks.matrix(block)[clock - family.first] for block in self._blocks.of_family(family)]
        taken = [share * line for line in lines]
        for line, people in zip(lines, taken, strict=True):
            line -= people
        return taken

    def _give(self, clock: int, taken: list[np.ndarray]) -> None:
        family = self._family_of[clock]
        for block, people in zip(self._blocks.of_family(family), taken, strict=False):
            self._blocks.matrix(block)[clock - family.first] += people

    def go_on(self, *, is_sharp: bool) -> None:
        for clock in np.flatnonzero(self._m.dry[self._waits.clock_rows]):
            self._take(int(clock), 1.0)
        self._cohorts.renew(is_sharp=is_sharp)
        self._publish()
        self.troughs.follow(self._floor)

    def next_stop(self) -> float:
        table, now = self._blocks.table, self._m.now
        begins = table[self._blocks.of_kind(COHORT), BEGIN]
        return float(
            max(min(table[:, END].min(initial=math.inf), begins[begins > now].min(initial=math.inf)), now)
        )

    def records(self) -> np.ndarray:
        """The blocks, as lines of `Clocks`."""
        self._cohorts.close()
        return block_records(self._blocks.table, self._blocks.people, self._blocks.edges, self._m.record_size)


def _carried_blocks(clocks: Clocks, position: int) -> Blocks:
    blocks, records = Blocks(), clocks.records[clocks.starts[position] : clocks.starts[position + 1]]
    blocks.table, blocks.people, blocks.edges = blocks_of(records)
    return blocks
