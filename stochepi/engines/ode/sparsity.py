"""Which components of the solution each slope depends on."""

from typing import Any

import numpy as np
from scipy import sparse

from stochepi.program.program import Program
from stochepi.program.structure import reads

_WIDEST_SUM = 100  # wider ones would make the Jacobian dense, and hardly move with any one term


def jacobian_pattern(program: Program, solved_rows: np.ndarray) -> Any:
    size, row_count = len(solved_rows), len(program.levels)
    readers, operands = reads(program, program.of_state.first, program.of_both.stop)
    narrow = np.bincount(readers)[readers] <= _WIDEST_SUM
    graph = _marks(program.code[readers[narrow], 1], operands[narrow], (row_count, row_count))
    _, (cells, channels) = program.stoichiometry()
    rates, rated = program.channels.rate_rows, channels < len(program.channels.rate_rows)
    slopes = [cells[rated], program.cells + np.arange(len(rates)), np.arange(program.time_row, size)]
    sources = [rates[channels[rated]], rates, program.totals.integrand_rows]
    frontier = reached = _marks(np.concatenate(slopes), np.concatenate(sources), (size, row_count))
    while frontier.nnz:
        frontier = frontier @ graph
        reached = reached + frontier
    return (reached.tocsc()[:, solved_rows] + sparse.eye_array(size, dtype=bool)).tocsc()


def _marks(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)
