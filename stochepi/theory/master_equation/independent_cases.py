"""Whether cases act independently however many they are, so that the chain is exactly a branching process.

That holds if every rate that changes the cases is a fixed sum of multiples of their numbers. The expected
cases x then obey dx/dt = x M. If M's leading eigenvalue is above 0 the infection may last for ever. If it is
0, the chance of lasting until t falls no faster than 1/t (Kolmogorov 1938), so the mean time is infinite too.
"""

from enum import Enum

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from stochepi.program import operations as op
from stochepi.theory.system import System

_ROUNDING = 1e-14  # of the fastest rate
_FIXED, _LINEAR, _OTHER = 0, 1, 2  # a row's degree in the cases


class Fate(Enum):
    UNKNOWN = "the cases are not independent"
    DWINDLES = "the mean time to extinction is finite"
    PERSISTS = "some cases never end, but they do not multiply"
    MULTIPLIES = "while the infection lasts, the cases grow without limit"


def fate_of(system: System, changes: np.ndarray) -> Fate:
    """Of the initial cases and the kinds that they lead to.

    Independence is read off the formulas, since no sample of states could rule out a limit further on.
    """
    program, infected = system.program, system.infected
    channels = np.flatnonzero(changes[:, infected].any(axis=1))
    rows, effects = program.channels.rate_rows[channels], changes[np.ix_(channels, infected)]
    states = np.tile(system.start, (len(infected) + 1, 1))
    states[:, infected] = np.eye(len(infected) + 1, len(infected))
    values = system.at(states, np.arange(len(program.levels)))
    per_case, degrees = values[:-1, rows], _degrees(system, changes, values[-1])
    if (degrees[rows] == _OTHER).any() or values[-1, rows].any() or not (per_case >= 0).all():
        return Fate.UNKNOWN
    if not np.isfinite(per_case).all() or not system.start[infected].any():
        return Fate.UNKNOWN
    means = per_case @ effects
    links = means > 0
    arises = np.isfinite(shortest_path(links, indices=np.flatnonzero(system.start[infected]))).any(axis=0)
    classes = connected_components(links, connection="strong")[1]
    fate = Fate.DWINDLES
    for own in (classes == k for k in set(classes[arises])):  # kinds of case that lead to each other
        growth = np.linalg.eigvals(means[np.ix_(own, own)]).real.max()
        if growth >= -_ROUNDING * per_case[own].max(initial=0):
            if per_case[own][:, effects[:, own].sum(axis=1) > 0].any():
                return Fate.MULTIPLIES
            if not per_case[own][:, effects[:, own].sum(axis=1) < 0].any():
                fate = Fate.PERSISTS
    return fate


def _degrees(system: System, changes: np.ndarray, without_cases: np.ndarray) -> np.ndarray:
    """Of every row. Linear rows may have a constant term."""
    program = system.program
    degrees = np.where(program.levels & op.STATE, _OTHER, _FIXED)
    degrees[: program.cells][~changes.any(axis=0)] = _FIXED
    degrees[system.infected] = _LINEAR
    for kind, result, *operands in program.code[slice(*program.of_state)].tolist():
        if kind in op.WITH_TERMS:
            terms = program.term_rows[operands[1] : operands[2]].tolist()
            operands = terms if kind == op.DOT else [operands[0], *terms]
        else:
            operands = operands[: op.OPERAND_COUNTS.get(kind, 1)]
        own = degrees[operands]
        if kind in (op.COPY, op.ADD, op.SUBTRACT, op.DOT):
            degrees[result] = own.max(initial=_FIXED)
        elif kind in (op.MULTIPLY, op.MULTIPLY3):
            is_zero = ((own == _FIXED) & (without_cases[operands] == 0)).any()
            degrees[result] = _FIXED if is_zero else min(own.sum(), _OTHER)
        elif kind == op.DIVIDE and own[1] == _FIXED:
            degrees[result] = own[0]
        else:
            degrees[result] = _OTHER if own.any() else _FIXED
    return degrees
