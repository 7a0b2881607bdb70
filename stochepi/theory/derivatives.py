"""Automatic differentiation: exact derivatives of a Program's rows with respect to its cells.

If L holds each instruction's partial derivatives by its operands, the chain rule makes the whole derivative
I + L + L² + ..., a sum that ends because no row depends on itself.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from stochepi.memory import require_memory
from stochepi.program import operations as op
from stochepi.program.program import joined, spans
from stochepi.theory.system import System

_NEGLIGIBLE = 1e-18  # of a row's whole sensitivity

# From the result and the operands, the partial derivative by each operand. Steps and tests have none.
_PARTIALS: dict[int, Callable[..., tuple]] = {
    op.COPY: lambda y, a, b, c: (1.0,),
    op.ADD: lambda y, a, b, c: (1.0, 1.0),
    op.SUBTRACT: lambda y, a, b, c: (1.0, -1.0),
    op.MULTIPLY: lambda y, a, b, c: (b, a),
    op.MULTIPLY3: lambda y, a, b, c: (b * c, a * c, a * b),
    op.DIVIDE: lambda y, a, b, c: (1 / b, -y / b),
    op.SQUARE: lambda y, a, b, c: (2 * a,),
    op.POWER: lambda y, a, b, c: (b * a ** (b - 1), y * np.log(a)),
    op.EXP: lambda y, a, b, c: (y,),
    op.LOG: lambda y, a, b, c: (1 / a,),
    op.SQRT: lambda y, a, b, c: (0.5 / y,),
    op.SIN: lambda y, a, b, c: (np.cos(a),),
    op.COS: lambda y, a, b, c: (-np.sin(a),),
    op.NORMCDF: lambda y, a, b, c: (np.exp(-0.5 * a * a) / np.sqrt(2 * np.pi),),
    op.HAZARD: lambda y, a, b, c: (1 / (1 - a),),
    op.ABS: lambda y, a, b, c: (np.where(a < 0, -1.0, 1.0),),
    op.MIN: lambda y, a, b, c: (a <= b, a > b),
    op.MAX: lambda y, a, b, c: (a >= b, a < b),
    op.MOD: lambda y, a, b, c: (1.0, -np.floor(a / b)),
    op.IF: lambda y, a, b, c: (0.0, a != 0, a == 0),
}
_Links = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]  # results, operands, and (state, link) partials


class Derivatives:
    """Of some `rows`. Where a slope is infinite exactly at the state, as for a root at 0, it counts as 0:
    callers who want the one-sided limit put the state a hair above."""

    def __init__(self, system: System, rows: np.ndarray) -> None:
        program = system.program
        self._system, self._rows, self._size = system, rows, len(program.levels)
        code = program.code[program.of_state.first : program.of_both.stop]
        code = code[system.needed_by(rows)[code[:, 1]] & (program.levels[code[:, 1]] & op.STATE > 0)]
        self._code = {int(kind): code[code[:, 0] == kind] for kind in np.unique(code[:, 0])}

    def at(self, states: np.ndarray) -> sparse.csr_array:
        """(state × row, cell)."""
        cells, count = self._system.program.cells, len(states)
        offsets = self._size * np.arange(count)[:, None]
        local = self._local(self._system.at(states, np.arange(self._size)), offsets)
        seeded = (offsets + np.arange(cells)).ravel()
        seeds = sparse.csr_array(
            (np.ones(len(seeded)), (seeded, seeded % self._size)), shape=(count * self._size, cells)
        )
        local = _pruned(local, seeds.sum(axis=1))
        reach = sparse.eye_array(count * self._size, format="csr")[(offsets + self._rows).ravel()]
        found, widths = reach @ seeds, np.diff(local.indptr)
        while reach.nnz:
            require_memory(
                100.0 * widths[reach.indices].sum(),
                "the derivatives of so many groups that all affect each other",
                "couple the groups through a sparse matrix (edges), or use fewer",
            )
            reach = reach @ local
            found = found + reach @ seeds
        return sparse.csr_array(found)

    def _local(self, values: np.ndarray, offsets: np.ndarray) -> sparse.csr_array:
        levels, results, operands, slopes = self._system.program.levels, [], [], []
        with np.errstate(all="ignore"):
            for result, operand, partials in self._links(values):
                kept = np.isfinite(partials) & (partials != 0) & (levels[operand] & op.STATE > 0)
                results.append((offsets + result)[kept])
                operands.append((offsets + operand)[kept])
                slopes.append(partials[kept])
        shape = (values.size, values.size)
        return sparse.csr_array((joined(slopes, float), (joined(results), joined(operands))), shape=shape)

    def _links(self, values: np.ndarray) -> _Links:
        program = self._system.program
        for kind, code in self._code.items():
            if kind == op.DOT:
                lengths = code[:, 4] - code[:, 3]
                terms = spans(code[:, 3], lengths)
                weights = np.broadcast_to(program.term_weights[terms], (len(values), len(terms)))
                yield np.repeat(code[:, 1], lengths), program.term_rows[terms], weights
            elif kind in op.WITH_TERMS:
                for _, result, argument, first, stop in code:
                    yield from self._series(kind, result, argument, program.term_rows[first:stop], values)
            elif kind in _PARTIALS:
                arguments = [values[:, rows] for rows in code.T[1:]]
                for operand, partial in zip(code.T[2:], _PARTIALS[kind](*arguments), strict=False):
                    yield code[:, 1], operand, np.broadcast_to(partial, arguments[0].shape)

    @staticmethod
    def _series(kind: int, result: int, argument: int, terms: np.ndarray, values: np.ndarray) -> _Links:
        knots, heights = np.split(values[:, terms], 2, axis=1)
        x, lines, length = values[:, argument], np.arange(len(values)), len(terms) // 2
        passed = (knots <= x[:, None]).sum(axis=1)
        left = np.maximum(passed - 1, 0)
        right = np.minimum(passed, length - 1) if kind == op.INTERP else left
        width = np.where(left == right, np.inf, knots[lines, right] - knots[lines, left])
        slope = (heights[lines, right] - heights[lines, left]) / width
        share = (x - knots[lines, left]) / width
        partials = np.zeros((len(values), len(terms) + 1))
        partials[:, -1] = slope
        for knot, weight in ((left, 1 - share), (right, share)):
            partials[lines, knot] -= slope * weight
            partials[lines, length + knot] += weight
        yield np.full(len(terms) + 1, result), np.append(terms, argument), partials


def _pruned(local: sparse.csr_array, seeds: np.ndarray) -> sparse.csr_array:
    """Without the links that carry nothing: a total population would otherwise couple every pair of towns."""
    sizes, total, wave = abs(local), seeds.copy(), seeds
    while wave.any():
        wave = sizes @ wave
        total += wave
    results = np.repeat(np.arange(len(total)), np.diff(local.indptr))
    local.data[sizes.data * total[local.indices] <= _NEGLIGIBLE * total[results]] = 0
    local.eliminate_zeros()
    return local
