"""The instruction set, and each operation on NumPy arrays, for folding constants."""

import math
from collections.abc import Callable

import numpy as np

# An instruction is (operation, result row, a, b, c). Unused operands repeat a.
(
    COPY, ADD, SUBTRACT, MULTIPLY, MULTIPLY3, DIVIDE, SQUARE, POWER,
    EXP, LOG, SQRT, SIN, COS, NORMCDF, HAZARD, ABS, MIN, MAX,
    LESS, LESS_EQUAL, EQUAL, FLOOR, CEIL, ROUND, MOD, IF,
    GATE,  # a if b >= c, else 0: a rate, while its source holds enough
    RAMP,  # a < b, smoothed over a hair's breadth so that an ODE can slide along a threshold
    BLEND,  # a*b + (1 - a)*c: `if` with a smoothed test
    DOT,  # the weighted sum of terms b to c
    INTERP, STEPS,  # of a, with terms b to c: the times, then the values
    DRAW,  # a random value with arguments a and b, from law c
) = range(33)  # fmt: skip
WIDTH = 5

JUMPING = (LESS, LESS_EQUAL, EQUAL, FLOOR, CEIL, ROUND, MOD, STEPS)
WITH_TERMS = (DOT, INTERP, STEPS)
OPERAND_COUNTS = dict.fromkeys(
    (MULTIPLY3, IF, GATE, BLEND), 3
) | dict.fromkeys(  # the rest have one, or terms
    (ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MIN, MAX, LESS, LESS_EQUAL, EQUAL, MOD, RAMP, DRAW), 2
)

(
    UNIFORM, LOGUNIFORM, NORMAL, LOGNORMAL, GAMMA, BETA, POISSON, BINOMIAL, FIXED, EXPONENTIAL, WEIBULL,
    NEGBINOMIAL,
) = range(12)  # fmt: skip
LAWS = {
    "uniform": UNIFORM,
    "loguniform": LOGUNIFORM,
    "normal": NORMAL,
    "lognormal": LOGNORMAL,
    "gamma": GAMMA,
    "beta": BETA,
    "poisson": POISSON,
    "binomial": BINOMIAL,
    "fixed": FIXED,
    "exponential": EXPONENTIAL,
    "weibull": WEIBULL,
    "negbinomial": NEGBINOMIAL,
}
RANGED = (UNIFORM, LOGUNIFORM)  # their arguments are their ends

SET, MOVE = range(2)

# What a value depends on, as bits. LIVE: a parameter that differs between replicates or is set by events.
LIVE, STATE, TIME, PERSON = 1, 2, 4, 32


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _test(compare: np.ufunc) -> Callable[..., np.ndarray]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _mod(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    rest = a - b * np.floor(a / b)
    return np.where(rest * b < 0, 0.0, rest)


FOLDS: dict[int, Callable[..., np.ndarray]] = {
    ADD: np.add,
    SUBTRACT: np.subtract,
    MULTIPLY: _times,
    DIVIDE: lambda a, b: np.where(a == 0, 0.0, a / b),
    SQUARE: np.square,
    POWER: np.power,
    EXP: np.exp,
    LOG: np.log,
    SQRT: np.sqrt,
    SIN: np.sin,
    COS: np.cos,
    NORMCDF: np.vectorize(lambda z: 0.5 * math.erfc(-z * math.sqrt(0.5)), otypes=[float]),
    HAZARD: lambda p: -np.log1p(-p),
    ABS: np.abs,
    MIN: np.minimum,
    MAX: np.maximum,
    LESS: _test(np.less),
    LESS_EQUAL: _test(np.less_equal),
    EQUAL: _test(np.equal),
    FLOOR: np.floor,
    CEIL: np.ceil,
    ROUND: np.rint,
    MOD: _mod,
    IF: lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
}
