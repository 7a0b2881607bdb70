"""Explicit Runge-Kutta methods, laid out as `runge_kutta` reads them."""

from collections.abc import Sequence

import numpy as np

from stochepi.engines.ode.runge_kutta import ERROR_LINE, LINE, NODE_LINES, STAGES

Lines = Sequence[Sequence[float]]


def _tableau(stages: Lines, dense: Lines, error: Sequence[float] = ()) -> np.ndarray:
    """The last of `stages` gives the step. `dense` has each stage's weight in powers of x, from the first."""
    table = np.zeros((NODE_LINES + 3, LINE))
    for line, weights in enumerate(stages, 1):
        table[line, : len(weights)], table[line, STAGES] = weights, round(sum(weights), 14)
    table[ERROR_LINE, : len(error)] = error
    powers = np.array([[0.25], [0.5], [0.75]]) ** np.arange(1, len(dense[0]) + 1)
    table[NODE_LINES:, : len(dense)] = powers @ np.transpose(dense)
    return table


EULER = _tableau([[1]], [[1]])
RK4 = _tableau(
    [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
    [[1, -3 / 2, 2 / 3], [0, 1, -2 / 3], [0, 1, -2 / 3], [0, -1 / 2, 2 / 3]],
)
# Dormand and Prince (1980), with Shampine's (1986) interpolant.
DORMAND_PRINCE = _tableau(
    [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    [
        [1, -8048581381 / 2820520608, 8663915743 / 2820520608, -12715105075 / 11282082432],
        [0, 0, 0, 0],
        [0, 131558114200 / 32700410799, -68118460800 / 10900136933, 87487479700 / 32700410799],
        [0, -1754552775 / 470086768, 14199869525 / 1410260304, -10690763975 / 1880347072],
        [0, 127303824393 / 49829197408, -318862633887 / 49829197408, 701980252875 / 199316789632],
        [0, -282668133 / 205662961, 2019193451 / 616988883, -1453857185 / 822651844],
        [0, 40617522 / 29380423, -110615467 / 29380423, 69997945 / 29380423],
    ],
    [-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40],
)
FIXED_STEP = {"euler": (EULER, 1), "rk4": (RK4, 4)}  # with their numbers of stages
