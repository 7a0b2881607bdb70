"""Explicit SIMD: a value that holds one number for each of several replicates.

Kernels are written once against a *cursor*, which says where in a row to load and store: a column number
gives scalars, a Stretch gives neighbouring columns, and lanes of column numbers give scattered ones. Every
operation here is exactly defined by IEEE 754, so all three give the same bits on any processor.
"""

import ast
from typing import Any

from stochepi.compiler.routines import intrinsic
from stochepi.compiler.target import LANES as LANES
from stochepi.compiler.translation import records
from stochepi.compiler.translation.arithmetic import binary, builtin, extreme, reinterpreted, select
from stochepi.compiler.translation.function import Function
from stochepi.compiler.translation.values import (
    FLOAT,
    INT,
    STRETCH,
    Kind,
    Value,
    common,
    kind_of,
    literal,
    shaped,
)

Values = Any  # a number or a truth, or lanes of them
Cursor = Any


def _of_floats(name: str) -> Any:
    return intrinsic(lambda f, *values: builtin(name, FLOAT, f, *values))


def _reinterpreted(element: Kind) -> Any:
    return intrinsic(lambda f, x: reinterpreted(element, f, x))


sqrt, floor, ceil, rint = map(_of_floats, ("sqrt", "floor", "ceil", "rint"))
fma = _of_floats("fma")  # a * b + c, rounded once
bits_of, from_bits = _reinterpreted(INT), _reinterpreted(FLOAT)
rotate_left = intrinsic(lambda f, a, b: builtin("fshl", INT, f, a, a, b))
where = intrinsic(select)
# Both give `a` when either is NaN.
lesser = intrinsic(lambda f, a, b: extreme(ast.Lt, f, a, b))
greater = intrinsic(lambda f, a, b: extreme(ast.Gt, f, a, b))
stretch = intrinsic(records.as_stretch)  # the cursor for LANES columns, starting at this one
onward = intrinsic(lambda f, cursor, columns: records.in_row(f, columns, cursor))
column_of = intrinsic(records.column_of)  # a stretch's first


@intrinsic
def shift_right(f: Function, word: Values, places: Values) -> Values:
    """Zeros come in, where `>>` repeats the sign."""
    kind = common(word, places)
    return f.pure(f"lshr {f.converted(word, kind)}, {f.converted(places, kind).name}", kind)


@intrinsic
def polynomial(f: Function, x: Values, coefficients: tuple[float, ...]) -> Values:
    """Coefficients ascend. Estrin's scheme, whose chains are short."""
    terms: list[Values] = list(coefficients)
    while len(terms) > 1:
        pairs = [terms[k : k + 2] for k in range(0, len(terms), 2)]
        terms = [
            builtin("fma", FLOAT, f, pair[1], x, pair[0]) if len(pair) == 2 else pair[0] for pair in pairs
        ]
        x = binary(f, ast.Mult, x, x) if len(terms) > 1 else x
    return terms[0]


@intrinsic
def filled(f: Function, like: Cursor, value: Values) -> Values:
    """`value` in as many lanes as a cursor, or another value, has."""
    return f.converted(value, shaped(kind_of(value), like)) if kind_of(like).is_wide else value


@intrinsic
def lane_bits(f: Function, truths: Values) -> Values:
    """The truths as the bits of an integer: non-zero if any holds."""
    if type(truths) is not Value:
        return int(truths)
    if truths.kind.is_wide:
        packed = f.pure(f"bitcast {truths} to i{LANES}", INT).name
        return f.pure(f"zext i{LANES} {packed} to i64", INT)
    return f.converted(truths, INT)


def _shuffled(f: Function, a: Value, b: Value, picks: list[int]) -> Value:
    return f.pure(f"shufflevector {a}, {b}, <{LANES} x i32> <{', '.join(f'i32 {k}' for k in picks)}>", a.kind)


@intrinsic
def running_sum(f: Function, x: Values) -> Values:
    """Each lane plus all before it. For whole numbers, which add up the same in any order."""
    for shift in (1 << k for k in range(LANES.bit_length() - 1)):
        earlier = _shuffled(f, literal(0, x.kind), x, list(range(LANES - shift, 2 * LANES - shift)))
        x = binary(f, ast.Add, x, earlier)
    return x


@intrinsic
def last_lane(f: Function, x: Values) -> Values:
    """In every lane."""
    return _shuffled(f, x, x, [LANES - 1] * LANES)


@intrinsic
def is_known(f: Function, value: Values) -> bool:
    """Whether it is a constant here, as a `Size` is in emitted code. It must decide no result."""
    return type(value) is not Value


@intrinsic
def transposed(f: Function, array: records.Array, firsts: Values) -> tuple[Values, ...]:
    """Of the stretches that start at these indices: their first elements, their second, and so on."""
    rows = [records.load(f, array, records.as_stretch(f, first)) for first in records.lanes_of(f, firsts)]
    for span in (1 << k for k in range(LANES.bit_length() - 1)):
        picks = [k - span + LANES if k & span else k for k in range(LANES)]
        rows = [
            _shuffled(f, rows[k & ~span], rows[k | span], [pick + (k & span) for pick in picks])
            for k in range(LANES)
        ]
    return tuple(rows)


@intrinsic
def lowest_bit(f: Function, bits: Values) -> Values:
    return f.call("llvm.cttz.i64", INT, [f.converted(bits, INT), literal(0, kind_of(False))], is_pure=True)


@intrinsic
def cursor_at(f: Function, like: Cursor, column: Values) -> Cursor:
    """A cursor of the same kind, at another column."""
    return records.as_stretch(f, column) if kind_of(like) is STRETCH else column


@intrinsic
def lane_count(f: Function, cursor: Cursor) -> int:
    return LANES if kind_of(cursor).is_wide else 1


@intrinsic
def load(f: Function, array: records.Array, row: Values, cursor: Cursor) -> Values:
    """`row` is the offset of the row's first column."""
    return records.load(f, array, records.in_row(f, row, cursor))


@intrinsic
def store(f: Function, array: records.Array, row: Values, cursor: Cursor, value: Values) -> None:
    records.store(f, array, records.in_row(f, row, cursor), value)


@intrinsic
def atomic_add(f: Function, array: records.Array, index: Values, amount: Values) -> Values:
    """Add to an integer that other threads share, and give what it was."""
    return f.fresh(
        f"atomicrmw add {records.address(f, array, index)}, {f.converted(amount, INT)} monotonic", INT
    )


@intrinsic
def prefetch(f: Function, array: records.Array, index: Values) -> None:
    """Start fetching an element into the cache. Any index is harmless."""
    how = [Value(str(number), Kind("i32", INT.rank, False)) for number in (0, 3, 1)]  # to read, soon, as data
    f.call("llvm.prefetch.p0", None, [records.address(f, array, index), *how], is_pure=False)
