"""The instructions at which a small change in the counts can make a large one, and those around them."""

from dataclasses import dataclass

import numpy as np

from stochepi.program import operations as op
from stochepi.program.program import Program, grouped
from stochepi.program.structure import reads, spread

# Of values that are not negative, these change by no greater a share than a few of their operands together.
_TAME = [op.COPY, op.ADD, op.DOT, op.MULTIPLY, op.MULTIPLY3, op.DIVIDE, op.SQUARE, op.SQRT]
_TAME += [op.MIN, op.MAX, op.IF, op.GATE]


@dataclass(frozen=True, eq=False)
class Sharpness:
    """Masks of rows, as far as they bear on some results. A sharp row also feeds and follows."""

    is_read: np.ndarray
    is_sharp: np.ndarray
    feeds: np.ndarray  # it changes during a run, and a sharp instruction depends on it
    follows: np.ndarray  # it depends on a sharp instruction
    operand_starts: np.ndarray  # by instruction
    operand_rows: np.ndarray


def sharpness_for(program: Program, result_rows: np.ndarray) -> Sharpness:
    stop = program.of_both.stop
    readers, operands = reads(program, program.of_state.first, stop)
    results = program.code[readers, 1]
    negative = program.template[operands] < 0
    sharp = np.zeros(len(program.levels), bool)
    sharp[results[negative | ~np.isin(program.code[readers, 0], _TAME)]] = True
    sums = program.code[program.of_state.first : stop]
    sums, minuses = sums[sums[:, 0] == op.DOT], np.append(0, np.cumsum(program.term_weights < 0))
    sharp[sums[minuses[sums[:, 4]] > minuses[sums[:, 3]], 1]] = True

    squares = program.code[program.code[:, 0] == op.SQUARE]
    sharp[squares[np.isin(squares[:, 2], squares[:, 1]), 1]] = True  # a high power in disguise

    changing = (program.levels[operands] & (op.STATE | op.TIME)) != 0
    readers, operands, results = readers[changing], operands[changing], results[changing]
    is_result = np.zeros(len(sharp), bool)
    is_result[result_rows] = True
    is_read = spread(is_result, results, operands)
    sharp &= is_read & ((program.levels & op.STATE) != 0)
    order, starts = grouped(readers, stop)
    feeds, follows = spread(sharp, results, operands), spread(sharp, operands, results) & is_read
    return Sharpness(is_read, sharp, feeds, follows, starts, operands[order])
