"""The interpreter, which emitted code unrolls."""

from math import nan

from stochepi.compiler.routines import folded, inlined, routine
from stochepi.kernels.machine import Machine
from stochepi.kernels.random.laws import draw
from stochepi.kernels.simd.elementary import any_log, exp, hazard_of, normcdf, power, sine
from stochepi.kernels.simd.lanes import (
    LANES,
    Cursor,
    Values,
    ceil,
    column_of,
    filled,
    floor,
    fma,
    greater,
    is_known,
    lane_bits,
    lane_count,
    lesser,
    load,
    rint,
    sqrt,
    store,
    stretch,
    where,
)
from stochepi.program import operations as op

_RAMP_WIDTH = 1e-6
_FEW_KNOTS, _MOST_SCANNED_KNOTS = 6, 64


@inlined
def decoded(m: Machine, instruction: int) -> tuple[int, int, int, int, int]:
    code, at = m.code, op.WIDTH * instruction
    return code[at], code[at + 1], code[at + 2], code[at + 3], code[at + 4]


@inlined
def times(a: Values, b: Values) -> Values:
    product = fma(a, b, 0.0)  # never -0
    if lane_count(product) > 1 or product != product:
        return where((a == 0.0) | (b == 0.0), 0.0, product)
    return product


@inlined
def over(a: Values, b: Values) -> Values:
    return where(a == 0.0, 0.0, a / b)


@inlined
def modulo(a: Values, b: Values) -> Values:
    rest = a - b * floor(a / b)
    return where(rest * b < 0.0, 0.0, rest)


@inlined
def _unless_nan(a: Values, b: Values, result: Values) -> Values:
    return where((a != a) | (b != b), nan, result)


@inlined
def _common(m: Machine, operation: int, a: int, b: int, c: int, at: Cursor) -> Values:
    values = m.values
    if operation == op.MULTIPLY:
        return times(load(values, a, at), load(values, b, at))
    if operation == op.MULTIPLY3:
        return times(times(load(values, a, at), load(values, b, at)), load(values, c, at))
    if operation == op.DIVIDE:
        return over(load(values, a, at), load(values, b, at))
    if operation == op.ADD:
        return load(values, a, at) + load(values, b, at)
    if operation == op.COPY:
        return load(values, a, at)
    total = filled(at, 0.0)
    for term in range(b, c):
        total = fma(load(values, m.term_rows[term], at), m.term_weights[term], total)
    return total


_COMMON = sum(1 << k for k in (op.MULTIPLY, op.MULTIPLY3, op.DIVIDE, op.ADD, op.COPY, op.DOT))


@inlined
def _other(operation: int, a: Values, b: Values, c: Values) -> Values:
    if operation == op.SUBTRACT:
        return a - b
    if operation == op.SQUARE:
        return a * a
    if operation == op.EXP:
        return exp(a)
    if operation == op.POWER:
        return power(a, b)
    if operation == op.LOG:
        return any_log(a)
    if operation == op.HAZARD:
        return hazard_of(a)
    if operation == op.NORMCDF:
        return normcdf(a)
    if operation == op.SQRT:
        return sqrt(a)
    if operation == op.SIN or operation == op.COS:
        return sine(a, 1.0 if operation == op.COS else 0.0)
    if operation == op.ABS:
        return abs(a)
    if operation == op.MIN or operation == op.MAX:
        return _unless_nan(a, b, lesser(a, b) if operation == op.MIN else greater(a, b))
    if operation == op.LESS or operation == op.LESS_EQUAL or operation == op.EQUAL:
        holds = a < b if operation == op.LESS else a <= b if operation == op.LESS_EQUAL else a == b
        return _unless_nan(a, b, where(holds, 1.0, 0.0))
    if operation == op.FLOOR or operation == op.CEIL or operation == op.ROUND:
        return floor(a) if operation == op.FLOOR else ceil(a) if operation == op.CEIL else rint(a)
    if operation == op.MOD:
        return modulo(a, b)
    if operation == op.IF:
        return _unless_nan(a, a, where(a != 0.0, b, c))
    if operation == op.GATE:
        return where(b >= c, a, 0.0)
    if operation == op.RAMP:
        width = fma(lesser(abs(a), abs(b)), _RAMP_WIDTH, _RAMP_WIDTH**2)
        return lesser(greater((b - a) / width, 0.0), 1.0)
    if operation == op.BLEND:
        return times(a, b) + times(1.0 - a, c)
    return a


@inlined
def knots_passed(m: Machine, first: int, stop: int, column: int, x: float) -> int:
    """How many of a series' times are at most x."""
    low, high = 0, (stop - first) // 2
    while low < high:
        middle = (low + high) // 2
        if m.values[m.term_rows[first + middle] + column] <= x:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def series_at(m: Machine, operation: int, first: int, stop: int, column: int, x: float) -> float:
    values, rows, length = m.values, m.term_rows, (stop - first) // 2
    passed = knots_passed(m, first, stop, column, x)
    knot = first + max(passed - 1, 0)
    height = values[rows[knot + length] + column]
    if operation == op.STEPS or passed == 0 or passed == length:
        return height if x == x else nan
    begin, end = values[rows[knot] + column], values[rows[knot + 1] + column]
    share = (x - begin) / (end - begin)
    return height + share * (values[rows[knot + 1 + length] + column] - height)


@inlined
def _shared_bisection(m: Machine, first: int, length: int, at: Cursor, x: Values) -> tuple[int, int]:
    """The bisection of `knots_passed`, for as long as all lanes take the same turns."""
    low, high = 0, length
    while high - low > _FEW_KNOTS:
        middle = (low + high) // 2
        passed = load(m.values, m.term_rows[first + middle], at) <= x
        if not lane_bits(~passed):
            low = middle + 1
        elif not lane_bits(passed):
            high = middle
        else:
            break
    return low, high


@inlined
def _scanned_series(m: Machine, operation: int, first: int, stop: int, at: Cursor, x: Values) -> Values:
    """As `series_at`, bit for bit, or else NaN: where the lanes lie far apart, or the times out of order."""
    values, rows, length = m.values, m.term_rows, (stop - first) // 2
    low, high = _shared_bisection(m, first, length, at, x)
    if high - low > _MOST_SCANNED_KNOTS:
        return filled(at, nan)
    left, right = first + max(low - 1, 0), first + min(low, length - 1)
    begin, height = load(values, rows[left], at), load(values, rows[left + length], at)
    end, next_height = load(values, rows[right], at), load(values, rows[right + length], at)
    count, usable = filled(at, float(low)), x == x
    for knot in range(low, high):
        passed = load(values, rows[first + knot], at) <= x
        usable &= ~passed | (count == float(knot))
        count, right = where(passed, knot + 1.0, count), first + min(knot + 1, length - 1)
        begin, height = where(passed, end, begin), where(passed, next_height, height)
        end = where(passed, load(values, rows[right], at), end)
        next_height = where(passed, load(values, rows[right + length], at), next_height)
    if operation == op.INTERP:
        inside = (count > 0.0) & (count < float(length))
        height = where(inside, height + (x - begin) / (end - begin) * (next_height - height), height)
    return where(usable, height, nan)


@folded
def _uncommon(m: Machine, operation: int, a: int, b: int, c: int, column: int) -> float:
    x = m.values[a + column]
    if operation == op.INTERP or operation == op.STEPS:
        return series_at(m, operation, b, c, column, x)
    y = m.values[b + column]
    if operation == op.DRAW:
        return draw(m, column, c, x, y)
    return _other(operation, x, y, m.values[c + column])


@inlined
def value_of(m: Machine, operation: int, a: int, b: int, c: int, column: int) -> float:
    if (_COMMON >> operation) & 1:
        return _common(m, operation, a, b, c, column)
    return _uncommon(m, operation, a, b, c, column)


@inlined
def computed(m: Machine, instruction: int, column: int) -> tuple[int, float]:
    """An instruction's row, and its value in one column."""
    operation, result, a, b, c = decoded(m, instruction)
    return result, value_of(m, operation, a, b, c, column)


@inlined
def execute_inline(m: Machine, first: int, stop: int, column: int) -> None:
    for instruction in range(first, stop):
        row, value = computed(m, instruction, column)
        m.values[row + column] = value


@folded
def execute(m: Machine, first: int, stop: int, column: int) -> None:
    execute_inline(m, first, stop, column)


@routine
def _execute_singly(m: Machine, instruction: int, first: int) -> None:
    for column in range(first, first + LANES):
        execute_inline(m, instruction, instruction + 1, column)


@inlined
def _execute_in_lanes(m: Machine, instruction: int, first: int, columns: int) -> None:
    operation, result, a, b, c = decoded(m, instruction)
    values = m.values
    for own in (op.MULTIPLY, op.MULTIPLY3, op.DOT):  # the commonest, in loops where nothing is decided
        if operation == own:
            for k in range(0, columns, LANES):
                store(values, result, stretch(first + k), _common(m, own, a, b, c, stretch(first + k)))
            return
    for k in range(0, columns, LANES):
        at = stretch(first + k)
        if (_COMMON >> operation) & 1:
            store(values, result, at, _common(m, operation, a, b, c, at))
        elif operation == op.INTERP or operation == op.STEPS:
            value = _scanned_series(m, operation, b, c, at, load(values, a, at))
            store(values, result, at, value)
            if lane_bits(value != value):
                _execute_singly(m, instruction, first + k)
        elif operation == op.DRAW:
            _execute_singly(m, instruction, first + k)
        else:
            store(
                values,
                result,
                at,
                _other(operation, load(values, a, at), load(values, b, at), load(values, c, at)),
            )


@folded
def _execute_stretches(m: Machine, first: int, stop: int, column: int, columns: int) -> None:
    for instruction in range(first, stop):
        _execute_in_lanes(m, instruction, column, columns)


@inlined
def columns_at_once(m: Machine, like: Cursor, columns: int) -> int:
    """General code decodes an instruction once for all columns. Emitted code has nothing to decode, so it
    takes a stretch through all the instructions, in registers."""
    return lane_count(like) if is_known(m.width) or lane_count(like) == 1 else max(columns, 1)


@inlined
def execute_at(m: Machine, first: int, stop: int, at: Cursor, columns: int) -> None:
    """In one column, or in so many from a stretch on, rounded up to whole stretches."""
    if lane_count(at) > 1:
        _execute_stretches(m, first, stop, column_of(at), columns)
    else:
        execute(m, first, stop, at)


@folded
def execute_block(m: Machine, first: int, stop: int, columns: int) -> None:
    """In the first columns."""
    at_once = columns_at_once(m, stretch(0), columns)
    for column in range(0, columns if first < stop else 0, at_once):
        execute_at(m, first, stop, stretch(column), at_once)


@folded
def refresh(m: Machine, column: int) -> None:
    """Bring a column's rates, triggers and the like up to date with its parameters, state and time."""
    execute(m, m.static_first, m.outputs_first, column)
