"""Adding and dropping the blocks that `transport` reads. Their people lie end to end in the solution."""

from math import inf

from stochepi.compiler.routines import inlined, routine
from stochepi.engines.ode.state import OdeMachine
from stochepi.engines.ode.waits.transport import (
    BEGIN,
    BLOCK_SIZE,
    COHORT,
    COLUMNS,
    END,
    FIRST,
    IDLE,
    KIND,
    MEMBERS,
    OFFSET,
    OPEN,
    SOURCE,
    WINNER,
    field_of,
    interval_of,
)
from stochepi.kernels import status
from stochepi.kernels.status import fail

OUTGROWN = -1  # the item of a NO_ROOM that is the solution's, not the arena's
_DROPPED = -1


@inlined
def is_open(m: OdeMachine, block: int) -> bool:
    return OPEN <= field_of(m, block, KIND) <= IDLE


@routine
def new_block(
    m: OdeMachine, kind: int, clock: int, winner: int, columns: int, source: int, begin: float, end: float
) -> int:
    """An empty one for a clock's compartment, or -1 if there is no room."""
    block, size = m.block_count, m.size + m.family_sizes[clock] * columns
    if block == m.block_room or size > m.stride:
        fail(m, 0, status.NO_ROOM, OUTGROWN, 0.0)
        return -1
    blocks, at = m.blocks, BLOCK_SIZE * block
    blocks[at + KIND], blocks[at + OFFSET], blocks[at + COLUMNS] = kind, m.size, columns
    blocks[at + FIRST], blocks[at + MEMBERS] = m.family_firsts[clock], m.family_sizes[clock]
    blocks[at + WINNER], blocks[at + SOURCE] = winner, source
    blocks[at + BEGIN], blocks[at + END] = begin, end
    for k in range(m.size, size):
        m.solution[k] = 0.0
    m.block_count, m.size = block + 1, size
    return block


@routine
def block_for(
    m: OdeMachine, kind: int, clock: int, winner: int, columns: int, source: int, begin: float, end: float
) -> int:
    """The block that fits this description, which is made if there is none."""
    for block in range(m.block_count):
        first, last = interval_of(m, block)
        if (
            field_of(m, block, FIRST) == m.family_firsts[clock]
            and field_of(m, block, KIND) == kind
            and field_of(m, block, WINNER) == winner
            and field_of(m, block, COLUMNS) == columns
            and field_of(m, block, SOURCE) == source
            and first == begin
            and last == end
        ):
            return block
    return new_block(m, kind, clock, winner, columns, source, begin, end)


@inlined
def drop(m: OdeMachine, block: int) -> None:
    """It goes at the next `close_gaps`."""
    m.blocks[BLOCK_SIZE * block + KIND] = _DROPPED


@routine
def close_gaps(m: OdeMachine) -> None:
    count, size = 0, m.solved_count
    for block in range(m.block_count):
        if field_of(m, block, KIND) == _DROPPED:
            continue
        offset = field_of(m, block, OFFSET)
        numbers = field_of(m, block, MEMBERS) * field_of(m, block, COLUMNS)
        if count < block:
            for k in range(numbers):
                m.solution[size + k] = m.solution[offset + k]
            for field in range(BLOCK_SIZE):
                m.blocks[BLOCK_SIZE * count + field] = m.blocks[BLOCK_SIZE * block + field]
            m.blocks[BLOCK_SIZE * count + OFFSET] = size
        count, size = count + 1, size + numbers
    m.block_count, m.size = count, size


@routine
def next_deadline(m: OdeMachine) -> float:
    """When a block next ends, or begins to pay out."""
    soonest = inf
    for block in range(m.block_count):
        begin, end = interval_of(m, block)
        soonest = min(soonest, end)
        if field_of(m, block, KIND) == COHORT and begin > m.now:
            soonest = min(soonest, begin)
    return max(soonest, m.now)
