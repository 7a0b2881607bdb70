"""Python's operators and a few of its functions, on numbers and lanes alike. What is known is folded.

Integers wrap at 64 bits, and floats follow IEEE 754 to the letter, so a division by zero is no error.
"""

import ast
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from stochepi.compiler.target import LANES, ONLY_AVX2
from stochepi.compiler.translation.function import Function
from stochepi.compiler.translation.values import (
    FLOAT,
    INT,
    TRUTH,
    VECTORS,
    KernelError,
    Kind,
    Value,
    common,
    kind_of,
    literal,
    shaped,
    wrapped,
)

# For each: Python's own, and LLVM's for integers and for floats.
_OPERATORS: dict[type, tuple[Callable[..., Any], str, str]] = {
    ast.Add: (operator.add, "add", "fadd"),
    ast.Sub: (operator.sub, "sub", "fsub"),
    ast.Mult: (operator.mul, "mul", "fmul"),
    ast.Div: (operator.truediv, "", "fdiv"),
    ast.FloorDiv: (operator.floordiv, "sdiv", ""),
    ast.Mod: (operator.mod, "srem", ""),
    ast.Pow: (operator.pow, "", ""),
    ast.BitAnd: (operator.and_, "and", ""),
    ast.BitOr: (operator.or_, "or", ""),
    ast.BitXor: (operator.xor, "xor", ""),
    ast.LShift: (operator.lshift, "shl", ""),
    ast.RShift: (operator.rshift, "ashr", ""),
    ast.Lt: (operator.lt, "icmp slt", "fcmp olt"),
    ast.LtE: (operator.le, "icmp sle", "fcmp ole"),
    ast.Gt: (operator.gt, "icmp sgt", "fcmp ogt"),
    ast.GtE: (operator.ge, "icmp sge", "fcmp oge"),
    ast.Eq: (operator.eq, "icmp eq", "fcmp oeq"),
    ast.NotEq: (operator.ne, "icmp ne", "fcmp une"),
}
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor)


def binary(f: Function, sign: type, a: Any, b: Any) -> Any:
    fold, for_integers, for_floats = _OPERATORS[sign]
    if type(a) is tuple:
        equal = reduce(partial(binary, f, ast.BitAnd), map(partial(binary, f, ast.Eq), a, b))
        return equal if sign is ast.Eq else inverted(f, equal)
    if type(a) is not Value and type(b) is not Value and (b or sign is not ast.Div):
        return wrapped(fold(a, b))
    if sign is ast.Pow:
        return _power(f, a, b)
    kind = common(a, b, least=TRUTH if sign in _BITWISE else FLOAT if sign is ast.Div else INT)
    name = for_floats if kind.rank == FLOAT.rank else for_integers
    if not name:
        raise KernelError(f"{sign.__name__} takes integers")
    if kind is INT and (shifted := _shifted(f, sign, a, b)):
        return shifted
    if sign is ast.FloorDiv or sign is ast.Mod:
        return _floored(f, sign, a, b)
    if ONLY_AVX2 and kind is VECTORS[TRUTH.rank]:
        return _combined(f, sign, a, b)
    text = f"{name} {f.converted(a, kind)}, {f.converted(b, kind).name}"
    return f.pure(text, shaped(TRUTH, a, b) if "cmp" in name else kind)


def _combined(f: Function, sign: type, a: Any, b: Any) -> Value:
    """Truths in lanes, by way of masks. LLVM would pack them into 16 bits each, and unpack them for use."""
    mask = binary(f, sign, _mask_of(f, a), _mask_of(f, b))
    truths = binary(f, ast.Lt, mask, 0)
    truths.mask = mask
    return truths


def _mask_of(f: Function, truths: Any) -> Any:
    if type(truths) is not Value:
        return -int(truths)
    if truths.mask:
        return truths.mask
    mask = f.pure(f"sext {truths} to {shaped(INT, truths).text}", shaped(INT, truths))
    if not truths.name.startswith("%"):  # a constant, which LLVM should fold
        return mask
    # The fence is no instruction, but keeps LLVM from seeing that these are truths.
    return reinterpreted(INT, f, builtin("arithmetic.fence", FLOAT, f, reinterpreted(FLOAT, f, mask)))


def reinterpreted(element: Kind, f: Function, value: Any) -> Value:
    kind = shaped(element, value)
    return f.pure(f"bitcast {f.converted(value, kind_of(value))} to {kind.text}", kind)


def _shifted(f: Function, sign: type, a: Any, b: Any) -> Value | None:
    """An integer plus a known one."""
    if sign is ast.Add and type(a) is int:
        a, b = b, a
    if type(b) is not int or a.kind is not INT or sign not in (ast.Add, ast.Sub):
        return None
    offset = wrapped(a.offset + (b if sign is ast.Add else -b))
    return Value(f.pure(f"add i64 {a.base}, {offset}", INT).name if offset else a.base, INT, a.base, offset)


def _floored(f: Function, sign: type, a: Any, b: Any) -> Any:
    """LLVM's quotients round towards 0, and Python's down."""
    if type(b) is int and b > 0 and b.bit_count() == 1:
        return (
            binary(f, ast.BitAnd, a, b - 1)
            if sign is ast.Mod
            else binary(f, ast.RShift, a, b.bit_length() - 1)
        )
    operands = f"{f.converted(a, INT)}, {f.converted(b, INT).name}"
    rest = f.pure(f"srem {operands}", INT)
    is_opposed = binary(f, ast.Lt, binary(f, ast.BitXor, rest, b), 0)
    overshoots = binary(f, ast.BitAnd, is_opposed, truth(f, rest))
    if sign is ast.Mod:
        return binary(f, ast.Add, rest, select(f, overshoots, b, 0))
    return binary(f, ast.Sub, f.pure(f"sdiv {operands}", INT), overshoots)


def _power(f: Function, base: Any, exponent: Any) -> Any:
    if type(exponent) is not int or exponent < 1:
        return _from_c("pow", f, base, exponent)
    if exponent == 1:
        return base
    even = _power(f, binary(f, ast.Mult, base, base), exponent // 2)
    return binary(f, ast.Mult, base, even) if exponent % 2 else even


def truth(f: Function, value: Any) -> Any:
    kind = kind_of(value)
    if kind.is_wide:
        raise KernelError("lanes cannot decide a branch; use where() or lane_bits()")
    return value if kind is TRUTH else binary(f, ast.NotEq, value, 0)


def negated(f: Function, value: Any) -> Any:
    if type(value) is not Value or value.kind.rank != FLOAT.rank:
        return -value if type(value) is float else binary(f, ast.Sub, 0, value)
    return f.pure(f"fneg {value}", value.kind)


def inverted(f: Function, value: Any) -> Any:
    return binary(f, ast.BitXor, value, True if kind_of(value).rank == TRUTH.rank else -1)


def select(f: Function, test: Any, a: Any, b: Any) -> Any:
    kind = shaped(common(a, b), test, a, b)
    if type(test) is not Value:
        chosen = a if test else b
        return chosen if kind_of(chosen) is kind else f.converted(chosen, kind)
    if test.mask and kind.rank and type(a) is not Value and literal(a, kind).name == literal(0, kind).name:
        bits = reinterpreted(INT, f, f.converted(b, kind))  # clearing them is cheaper than a blend
        return reinterpreted(kind, f, binary(f, ast.BitAnd, bits, inverted(f, test.mask)))
    test = test if test.kind.rank == TRUTH.rank else binary(f, ast.NotEq, test, 0)
    return f.pure(
        f"select {test}, {f.converted(a, kind)}, {f.converted(b, kind)}, !unpredictable !{{}}", kind
    )


def extreme(sign: type, f: Function, *values: Any) -> Any:
    """As Python's min and max: the earlier value stands unless a later one is sure to beat it."""
    options = values[0] if len(values) == 1 else values
    return reduce(lambda best, other: select(f, binary(f, sign, other, best), other, best), options)


def builtin(name: str, least: Kind, f: Function, *values: Any) -> Value:
    """One of LLVM's own functions."""
    kind = common(*values, least=least)
    suffix = (f"v{LANES}" if kind.is_wide else "") + ("f64" if kind.rank == FLOAT.rank else "i64")
    return f.call(f"llvm.{name}.{suffix}", kind, [f.converted(x, kind) for x in values], is_pure=True)


def _from_c(name: str, f: Function, *values: Any) -> Value:
    if common(*values).is_wide:
        raise KernelError(f"the C library's {name} takes no lanes")
    return f.call(name, FLOAT, [f.converted(x, FLOAT) for x in values], is_pure=True)


def _absolute(f: Function, value: Any) -> Any:
    if type(value) is not Value:
        return abs(value)
    if value.kind.rank == FLOAT.rank:
        return builtin("fabs", FLOAT, f, value)
    return extreme(ast.Gt, f, value, negated(f, value))


def _as_int(f: Function, value: Any) -> Any:
    kind = shaped(INT, value)
    if type(value) is not Value:
        return int(value)
    if value.kind.rank != FLOAT.rank:
        return f.converted(value, kind)
    return f.pure(f"freeze {f.pure(f'fptosi {value} to {kind.text}', kind)}", kind)


def _as_float(f: Function, value: Any) -> Any:
    return f.converted(value, shaped(FLOAT, value)) if type(value) is Value else float(value)


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    min: partial(extreme, ast.Lt),
    max: partial(extreme, ast.Gt),
    abs: _absolute,
    int: _as_int,
    float: _as_float,
    bool: truth,
    len: lambda f, items: len(items),
    math.sqrt: partial(builtin, "sqrt", FLOAT),
    **{getattr(math, name): partial(_from_c, name) for name in ("exp", "log", "log1p", "erfc", "lgamma")},
}
