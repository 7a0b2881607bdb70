"""Interval arithmetic (Moore 1966) on the instructions: the bounds that an expression itself provides.

Rows whose level meets a mask have a lower and an upper bound in two further planes of `values`; other rows
are their own bounds. Each instruction also tells whether it is sure not to jump, or not to bend.
"""

from math import inf, pi

from stochepi.compiler.routines import inlined, routine
from stochepi.kernels.evaluation import decoded, knots_passed, modulo, over, series_at, times
from stochepi.kernels.machine import Machine, row_number
from stochepi.kernels.simd.elementary import any_log, exp, hazard_of, normcdf, power, sine
from stochepi.kernels.simd.lanes import (
    Cursor,
    Values,
    ceil,
    column_of,
    filled,
    floor,
    fma,
    greater,
    lane_count,
    lesser,
    load,
    onward,
    rint,
    sqrt,
    store,
    where,
)
from stochepi.program import operations as op

Range = tuple[Values, Values]

WINDOW, SEARCH = 1, 3  # the plane of the lower bounds; the upper ones follow
PLANES = 5
SMOOTH, MAY_BEND, MAY_JUMP = range(3)

ARITHMETIC = sum(1 << k for k in (op.ADD, op.SUBTRACT, op.MULTIPLY, op.MULTIPLY3, op.DIVIDE, op.GATE, op.DOT))


@inlined
def range_of(m: Machine, row: int, at: Cursor, plane: int, mask: int) -> Range:
    if m.levels[row_number(m, row)] & mask:
        return load(m.values, row + plane * m.plane, at), load(m.values, row + (plane + 1) * m.plane, at)
    value = load(m.values, row, at)
    return value, value


@inlined
def set_range(m: Machine, row: int, at: Cursor, plane: int, low: Values, high: Values) -> None:
    store(m.values, row + plane * m.plane, at, where(low == low, low, -inf))
    store(m.values, row + (plane + 1) * m.plane, at, where(high == high, high, inf))


@inlined
def _hull(a: Values, b: Values, c: Values, d: Values) -> Range:
    low = lesser(lesser(lesser(lesser(inf, a), b), c), d)
    high = greater(greater(greater(greater(-inf, a), b), c), d)
    return where(low <= high, low, -inf), where(low <= high, high, inf)


@inlined
def _product(a: Range, b: Range) -> Range:
    return _hull(times(a[0], b[0]), times(a[0], b[1]), times(a[1], b[0]), times(a[1], b[1]))


@inlined
def _quotient(a: Range, b: Range) -> Range:
    b = b[0] + 0.0, b[1]  # a lower bound of -0 would put the pole on the wrong side
    low, high = _hull(over(a[0], b[0]), over(a[0], b[1]), over(a[1], b[0]), over(a[1], b[1]))
    pole = (b[0] < 0.0) & (b[1] >= 0.0) & ((a[0] != 0.0) | (a[1] != 0.0))
    return where(pole, -inf, low), where(pole, inf, high)


@inlined
def _arithmetic(m: Machine, instruction: int, at: Cursor, plane: int, mask: int) -> Range:
    operation, _, a, b, c = decoded(m, instruction)
    if operation == op.DOT:
        low = high = filled(at, 0.0)
        for term in range(b, c):
            x, weight = range_of(m, m.term_rows[term], at, plane, mask), m.term_weights[term]
            low = fma(x[0] if weight > 0.0 else x[1], weight, low)
            high = fma(x[1] if weight > 0.0 else x[0], weight, high)
        return low, high
    x, y = range_of(m, a, at, plane, mask), range_of(m, b, at, plane, mask)
    has_third = operation == op.MULTIPLY3 or operation == op.GATE
    return arithmetic_range(operation, x, y, range_of(m, c, at, plane, mask) if has_third else x)


@inlined
def arithmetic_range(operation: int, x: Range, y: Range, z: Range) -> Range:
    """For the operations of `ARITHMETIC` other than sums of terms."""
    if operation == op.ADD:
        return x[0] + y[0], x[1] + y[1]
    if operation == op.SUBTRACT:
        return x[0] - y[1], x[1] - y[0]
    if operation == op.DIVIDE:
        return _quotient(x, y)
    if operation == op.GATE:
        needed = z[0]
        low, high = where(y[1] >= needed, x[0], 0.0), where(y[1] >= needed, x[1], 0.0)
        return where(y[0] >= needed, low, lesser(low, 0.0)), where(y[0] >= needed, high, greater(high, 0.0))
    product = _product(x, y)
    return product if operation == op.MULTIPLY else _product(product, z)


@inlined
def _wave(x: Range, quarter_turns: float) -> Range:
    if not x[1] - x[0] < 2 * pi:
        return -1.0, 1.0
    first, last = sine(x[0], quarter_turns), sine(x[1], quarter_turns)
    begin, end = x[0] / (2 * pi) + quarter_turns / 4, x[1] / (2 * pi) + quarter_turns / 4
    low = -1.0 if floor(end - 0.75) >= ceil(begin - 0.75) else min(first, last)
    return low, 1.0 if floor(end - 0.25) >= ceil(begin - 0.25) else max(first, last)


@routine
def _raised(m: Machine, x: float, y: float) -> float:
    return power(x, y)


@inlined
def _power(m: Machine, x: Range, y: Range) -> Range:
    if x[0] < 0.0 and (y[0] != y[1] or (y[0] < 0.0 and x[1] >= 0.0)):
        return -inf, inf
    first, last = _raised(m, x[0], y[0]), _raised(m, x[1], y[1])
    if x[0] == x[1] or y[0] == y[1]:
        low, high = _hull(first, first, last, last)
    else:
        low, high = _hull(first, _raised(m, x[0], y[1]), _raised(m, x[1], y[0]), last)
    if x[0] < 0.0 and (x[1] >= 0.0 or y[0] != rint(y[0])):
        return (0.0, 0.0) if x[1] < 0.0 else (min(low, 0.0), max(high, 0.0))
    return low, high


@inlined
def _monotone(operation: int, x: float) -> float:
    """Outside a function's domain its nearest value serves: a NaN is reported where a rate meets it."""
    if operation == op.EXP:
        return exp(x)
    if operation == op.LOG:
        return any_log(max(x, 0.0))
    if operation == op.SQRT:
        return sqrt(max(x, 0.0))
    if operation == op.NORMCDF:
        return normcdf(x)
    if operation == op.HAZARD:
        return hazard_of(min(x, 1.0))
    if operation == op.FLOOR or operation == op.CEIL or operation == op.ROUND:
        return floor(x) if operation == op.FLOOR else ceil(x) if operation == op.CEIL else rint(x)
    return x


@inlined
def _test(operation: int, x: Range, y: Range) -> Range:
    if operation == op.EQUAL:
        always, sometimes = x[0] == y[1] and x[1] == y[0], x[0] <= y[1] and y[0] <= x[1]
    elif operation == op.LESS:
        always, sometimes = x[1] < y[0], x[0] < y[1]
    else:
        always, sometimes = x[1] <= y[0], x[0] <= y[1]
    return 1.0 if always else 0.0, 1.0 if sometimes else 0.0


@inlined
def _series(m: Machine, instruction: int, column: int, plane: int, mask: int) -> tuple[float, float, int]:
    operation, _, a, first, stop = decoded(m, instruction)
    x, length = range_of(m, a, column, plane, mask), (stop - first) // 2
    begin, end = knots_passed(m, first, stop, column, x[0]), knots_passed(m, first, stop, column, x[1])
    roughness = SMOOTH if begin == end else MAY_JUMP if operation == op.STEPS else MAY_BEND
    ends = (
        series_at(m, operation, first, stop, column, x[0]),
        series_at(m, operation, first, stop, column, x[1]),
    )
    low, high = min(ends), max(ends)
    if m.term_weights[first] and _has_moving_terms(m, first, stop, column, plane, mask):
        begin, end = 0, length
    for knot in range(begin, end):
        height = range_of(m, m.term_rows[first + length + knot], column, plane, mask)
        low, high = min(low, height[0]), max(high, height[1])
    return low, high, roughness


@inlined
def _has_moving_terms(m: Machine, first: int, stop: int, column: int, plane: int, mask: int) -> bool:
    moving = False
    for term in range(first, stop):
        low, high = range_of(m, m.term_rows[term], column, plane, mask)
        moving |= low != high
    return moving


@inlined
def _function(m: Machine, instruction: int, column: int, plane: int, mask: int) -> tuple[float, float, int]:
    operation, _, a, b, c = decoded(m, instruction)
    if operation == op.INTERP or operation == op.STEPS:
        return _series(m, instruction, column, plane, mask)
    x, y = range_of(m, a, column, plane, mask), range_of(m, b, column, plane, mask)
    # A narrow bump is flat wherever a solver looks, unless it is made to look at the middle.
    through_zero = MAY_BEND if x[0] < 0.0 <= x[1] else SMOOTH
    if operation == op.DRAW:
        is_count = c == op.BINOMIAL or c == op.POISSON or c == op.NEGBINOMIAL
        return (0.0 if is_count else -inf), (0.0 if is_count and x[1] <= 0.0 else inf), SMOOTH
    if operation == op.SQUARE or operation == op.ABS:
        low, high = max(x[0], -x[1], 0.0), max(-x[0], x[1])
        return (low * low, high * high, through_zero) if operation == op.SQUARE else (low, high, through_zero)
    if operation == op.POWER:
        low, high = _power(m, x, y)
        return low, high, through_zero
    if operation == op.SIN or operation == op.COS:
        low, high = _wave(x, 1.0 if operation == op.COS else 0.0)
        return low, high, SMOOTH
    if operation == op.MIN or operation == op.MAX:
        bend = SMOOTH if x[1] <= y[0] or y[1] < x[0] else MAY_BEND
        if operation == op.MIN:
            return min(x[0], y[0]), min(x[1], y[1]), bend
        return max(x[0], y[0]), max(x[1], y[1]), bend
    if operation == op.LESS or operation == op.LESS_EQUAL or operation == op.EQUAL or operation == op.RAMP:
        low, high = _test(operation, x, y)
        return low, high, SMOOTH if low == high else MAY_JUMP
    if operation == op.MOD:
        turns = _quotient(x, y)
        if floor(turns[0]) != floor(turns[1]):
            return min(y[0], 0.0), max(y[1], 0.0), MAY_JUMP
        low, high = _hull(modulo(x[0], y[0]), modulo(x[0], y[1]), modulo(x[1], y[0]), modulo(x[1], y[1]))
        return low, high, SMOOTH
    if operation == op.IF or operation == op.BLEND:
        z = range_of(m, c, column, plane, mask)
        y, z = (z if x[1] == 0.0 else y), (y if x[0] == 1.0 else z)
        return min(y[0], z[0]), max(y[1], z[1]), SMOOTH
    low, high = _monotone(operation, x[0]), _monotone(operation, x[1])
    if operation == op.FLOOR or operation == op.CEIL or operation == op.ROUND:
        return low, high, SMOOTH if low == high else MAY_JUMP
    return low, high, through_zero if operation == op.NORMCDF else SMOOTH


@routine
def bound(m: Machine, first: int, stop: int, column: int, plane: int, mask: int) -> int:
    """Bound the rows of a segment in one column, and tell how rough the roughest may be."""
    roughest = SMOOTH
    for instruction in range(first, stop):
        operation, result, _, _, _ = decoded(m, instruction)
        if (ARITHMETIC >> operation) & 1:
            low, high = _arithmetic(m, instruction, column, plane, mask)
        else:
            low, high, roughness = _function(m, instruction, column, plane, mask)
            roughest = max(roughest, roughness)
        set_range(m, result, column, plane, low, high)
    return roughest


@routine
def _bound_singly(m: Machine, instruction: int, first: int, count: int) -> None:
    for column in range(first, first + count):
        bound(m, instruction, instruction + 1, column, WINDOW, op.TIME)


@inlined
def bound_at(m: Machine, first: int, stop: int, at: Cursor, columns: int) -> None:
    """`bound` over the window of time, in the columns that `execute_at` would take."""
    for instruction in range(first, stop):
        operation, result, _, _, _ = decoded(m, instruction)
        if (ARITHMETIC >> operation) & 1:
            for k in range(0, columns, lane_count(at)):
                low, high = _arithmetic(m, instruction, onward(at, k), WINDOW, op.TIME)
                set_range(m, result, onward(at, k), WINDOW, low, high)
        else:
            _bound_singly(m, instruction, column_of(at), columns)
