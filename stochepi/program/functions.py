"""The language's functions, tests and random laws, in terms of the instruction set."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from stochepi.language.grammar.syntax import Call, Node, Source
from stochepi.language.grammar.vocabulary import RANDOM_LAWS
from stochepi.program import operations as op
from stochepi.program.arithmetic import Arithmetic, level_of
from stochepi.program.assembler import Value, constant

_DIRECT = {
    "exp": op.EXP,
    "log": op.LOG,
    "sqrt": op.SQRT,
    "abs": op.ABS,
    "floor": op.FLOOR,
    "ceil": op.CEIL,
    "round": op.ROUND,
    "sin": op.SIN,
    "cos": op.COS,
    "mod": op.MOD,
    "hazard": op.HAZARD,
}
_TESTS = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not", "between")

# What each random law asks of its arguments, in words and as a test.
LAW_NEEDS = {
    "uniform": ("a <= b", lambda a, b: a <= b),
    "loguniform": ("0 < a <= b", lambda a, b: ((a > 0) & (a <= b)) | ((a == 0) & (b == 0))),
    "normal": ("sd >= 0", lambda a, b: b >= 0),
    "lognormal": ("mean >= 0 and sd >= 0", lambda a, b: (a >= 0) & (b >= 0)),
    **dict.fromkeys(
        ("gamma", "weibull", "negbinomial"),
        ("mean >= 0 and shape > 0", lambda a, b: ((a >= 0) & (b > 0)) | ((a == 0) & (b == 0))),
    ),
    "exponential": ("mean >= 0", lambda a, b: a >= 0),
    "beta": ("a and b >= 0, and not both 0", lambda a, b: (a >= 0) & (b >= 0) & (a + b > 0)),
    "poisson": ("mean >= 0", lambda a, b: a >= 0),
    "binomial": ("n >= 0 and p from 0 to 1", lambda a, b: (a >= 0) & (b >= 0) & (b <= 1)),
}
WAIT_NEEDS = (
    "a duration, mean or sd must be finite and not negative, and a shape above 0; uniform needs 0 <= a <= b, "
    "loguniform 0 < a <= b, and beta b > 0"
)


def are_possible_waits(laws: np.ndarray | int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    good = (
        np.isfinite(a + b) & (a >= 0) & (b >= 0) & ((b > 0) | ~np.isin(laws, (op.GAMMA, op.WEIBULL, op.BETA)))
    )
    return good & ((a <= b) | ~np.isin(laws, op.RANGED)) & ((a > 0) | (b == 0) | (laws != op.LOGUNIFORM))


def mean_waits(laws: np.ndarray, arguments: np.ndarray) -> np.ndarray:
    """From two arguments for each wait, on the last axis."""
    a, b = arguments[..., ::2], arguments[..., 1::2]
    with np.errstate(all="ignore"):
        means = [(a + b) / 2, np.fmax(a, (b - a) / np.log(b / a)), a / (a + b)]
    return np.select([laws == law for law in (op.UNIFORM, op.LOGUNIFORM, op.BETA)], means, a)


@dataclass(frozen=True)
class Functions:
    math: Arithmetic
    draws: bool = True  # else a random value is its mean
    smooth: bool = False  # tests of the state are narrow ramps

    def call(self, call: Call, arguments: list[Value], source: Source) -> Value:
        apply, (a, *rest) = self.math.apply, arguments
        match call.function:
            case function if function in _DIRECT:
                return apply(_DIRECT[function], *arguments)
            case function if function in RANDOM_LAWS:
                return self._random(call, a, arguments[-1], source)
            case "fixed":
                return a
            case "min" | "max":
                return reduce(
                    lambda x, y: apply(op.MIN if call.function == "min" else op.MAX, x, y), arguments
                )
            case "^":
                return self._power(a, rest[0])
            case "normcdf":
                zero, undefined = constant(0, len(a)), constant(np.nan, len(a))
                z = apply(op.DIVIDE, apply(op.SUBTRACT, a, rest[0]), rest[1])
                return self._choose(apply(op.LESS, rest[1], zero), undefined, apply(op.NORMCDF, z))
            case "if":
                return self._choose(self.truth(call.arguments[0], a), *rest)
        return self._test(call, arguments)

    def truth(self, node: Node, value: Value) -> Value:
        """The value as 0 or 1, so that the instant it turns is an instruction's to report."""
        if isinstance(node, Call) and node.function in _TESTS:
            return value
        return self._not(self.math.apply(op.EQUAL, value, constant(0, len(value))))

    def _test(self, call: Call, arguments: list[Value]) -> Value:
        a, b, size = arguments[0], arguments[-1], len(arguments[0])
        match call.function:
            case "<" | ">" | "<=" | ">=":
                a, b = (a, b) if "<" in call.function else (b, a)
                return self._below(a, b, strictly="=" not in call.function)
            case "==" | "!=":
                equal = self.math.apply(op.EQUAL, a, b)
                return equal if call.function == "==" else self._not(equal)
            case "between":
                begun = self._below(arguments[1], a, strictly=False)
                return self._choose(begun, self._below(a, b, strictly=True), constant(0, size))
        truths = [self.truth(node, value) for node, value in zip(call.arguments, arguments, strict=True)]
        if call.function == "not":
            return self._not(truths[0])
        if call.function == "and":
            return reduce(lambda x, y: self._choose(x, y, constant(0, size)), truths)
        return reduce(lambda x, y: self._choose(x, constant(1, size), y), truths)

    def _not(self, truth: Value) -> Value:
        return self.math.apply(op.SUBTRACT, constant(1, len(truth)), truth)

    def _below(self, a: Value, b: Value, *, strictly: bool) -> Value:
        if self.smooth and level_of([a, b]) & op.STATE:
            return self.math.apply(op.RAMP, a, b) if strictly else self._not(self.math.apply(op.RAMP, b, a))
        return self.math.apply(op.LESS if strictly else op.LESS_EQUAL, a, b)

    def _choose(self, test: Value, a: Value, b: Value) -> Value:
        if test.is_all(0) or test.is_all(1):
            return b if test.is_all(0) else a
        return self.math.apply(op.BLEND if self.smooth and test.level & op.STATE else op.IF, test, a, b)

    def _power(self, base: Value, exponent: Value) -> Value:
        if exponent.is_all(0):
            return constant(1, len(base))
        if exponent.is_all(1):
            return base
        if exponent.is_all(2) or exponent.is_all(0.5):
            return self.math.apply(op.SQUARE if exponent.is_all(2) else op.SQRT, base)
        return self.math.apply(op.POWER, base, exponent)

    def _random(self, call: Call, a: Value, b: Value, source: Source) -> Value:
        words, holds = LAW_NEEDS[call.function]
        if not level_of([a, b]) and not holds(a.data, b.data).all():
            raise source.error(f"impossible arguments for {call.function}", call.span, f"it needs {words}")
        if not self.draws:
            return self._mean(call.function, a, b)
        rows = self.math.assembler.rows
        law = np.full(len(a), op.LAWS[call.function])
        return self.math.instruct(op.DRAW, level_of([a, b]) | op.LIVE, rows(a), rows(b), law)

    def _mean(self, law: str, a: Value, b: Value) -> Value:
        apply, size = self.math.apply, len(a)
        match law:
            case "uniform":
                return apply(op.DIVIDE, apply(op.ADD, a, b), constant(2, size))
            case "loguniform":
                mean = apply(op.DIVIDE, apply(op.SUBTRACT, b, a), apply(op.LOG, apply(op.DIVIDE, b, a)))
                return apply(op.MAX, a, mean)  # 0/0 where a == b
            case "beta":
                return apply(op.DIVIDE, a, apply(op.ADD, a, b))
            case "binomial":
                half = constant(0.5, size)
                possible = apply(op.LESS_EQUAL, apply(op.ABS, apply(op.SUBTRACT, b, half)), half)
                return apply(op.IF, possible, apply(op.MULTIPLY, a, b), constant(np.nan, size))
        return a
