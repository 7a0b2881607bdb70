"""The ODE's blocks as files hold them: see `engines.saved_clocks`."""

import numpy as np

from stochepi.engines.ode.waits import transport
from stochepi.engines.saved_clocks import CLOCK_COLUMN, OF_THE_ODE, records_of, saved_fields, saved_lines
from stochepi.kernels.waits import clocks

# The kernels' field behind each column of a saved block, and their kind behind each saved kind.
_BLOCK = [transport.KIND, transport.OFFSET, transport.COLUMNS, transport.FIRST, transport.MEMBERS]
_BLOCK += [transport.WINNER, transport.SOURCE, transport.BEGIN, transport.END]

_KINDS = np.array(
    [
        transport.DENSITY,
        transport.CLOSED_DENSITY,
        transport.OPEN,
        transport.IDLE,
        transport.COHORT,
        transport.ATOM,
    ]
)


def holds_blocks(records: np.ndarray) -> np.ndarray:
    return records[:, clocks.CLOCK] == OF_THE_ODE


def block_records(table: np.ndarray, people: np.ndarray, edges: np.ndarray, record_size: int) -> np.ndarray:
    """The ODE's blocks, run together and cut into lines."""
    table = table[:, _BLOCK]
    table[:, 0] = np.argmax(table[:, :1] == _KINDS, axis=1)
    numbers = np.concatenate([(table.size, len(people), len(edges)), table.ravel(), people, edges])
    width = len(saved_fields(record_size)) - 1
    lines = np.append(numbers, np.zeros(-len(numbers) % width)).reshape(-1, width)
    return records_of(np.insert(lines, CLOCK_COLUMN, OF_THE_ODE, axis=1))


def blocks_of(records: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table, the people and the edges."""
    numbers = saved_lines(records[holds_blocks(records)])[:, 1:].ravel()
    saved, people, edges, _ = np.split(numbers[3:], np.cumsum(numbers[:3]).astype(int))
    table = np.zeros((len(saved) // len(_BLOCK), transport.BLOCK_SIZE))
    table[:, _BLOCK] = saved.reshape(-1, len(_BLOCK))
    table[:, transport.KIND] = _KINDS[table[:, transport.KIND].astype(int)]
    return table, people, edges
