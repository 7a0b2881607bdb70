"""Elementary functions as polynomials, good to a unit or two in the last place.

A call to the C library would take the lanes one at a time, and differ between platforms.
"""

from math import factorial, inf, nan, pi

from stochepi.compiler.routines import inlined
from stochepi.kernels.simd.lanes import (
    Values,
    bits_of,
    floor,
    fma,
    from_bits,
    greater,
    lane_bits,
    lesser,
    polynomial,
    rint,
    shift_right,
    where,
)

_LN2, _LN2_REST = 0.6931471805599453, 2.3190468138462996e-17
_HALF_PI_REST = 6.123233995736766e-17
_ONE_BITS, _ROOT_HALF_BITS = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_TWO_52, _TWO_52_BITS = 2.0**52, 0x4330000000000000
_LEAST_NORMAL = 2.0**-1022
_LN2_HEAD, _LN2_TAIL = 0.6931471803691238, 1.9082149292705877e-10  # the head times any exponent is exact
_ATANH, _LONG_ATANH = (tuple(2 / (2 * k + 3) for k in range(terms)) for terms in (9, 11))
_MERCATOR = tuple(-1 / (k + 1) for k in range(16))
_EXPM1 = tuple(1 / factorial(k + 2) for k in range(12))
_SINE = tuple((-1) ** (k + 1) / factorial(2 * k + 3) for k in range(8))
_COSINE = tuple((-1) ** (k + 1) / factorial(2 * k + 2) for k in range(8))
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)
# (z + 5) exp(z^2 / 2) P(Z > z) in powers of (z - 5)/(z + 5), through 22 Chebyshev nodes for z from 0 to 39.
_NORMAL_TAIL = (
    0.769193049750063, -0.6653825028900567, 0.49530561596997413, -0.3135331566712971,
    0.1650203661705007, -0.06911863870647982, 0.020795066797569855, -0.002993376769094473,
    -0.0007978693748911934, 0.000544899062695852, -5.937586616736071e-05, -4.9762853165030135e-05,
    1.668170360977268e-05, 3.981182741532577e-06, -2.7703209441469523e-06, -3.374965203524632e-07,
    4.3443907263764586e-07, 4.375841598285575e-08, -6.667529339227571e-08, -1.0618274174239376e-08,
    7.630410417873182e-09, 2.224938767716443e-09,
)  # fmt: skip


@inlined
def _split(x: Values) -> tuple[Values, Values]:
    """A mantissa within a factor sqrt(2) of 1, and its power of two."""
    biased = shift_right(bits_of(x) + (_ONE_BITS - _ROOT_HALF_BITS), 52)
    mantissa = from_bits(bits_of(x) - (biased << 52) + _ONE_BITS)
    return mantissa, from_bits(biased | _TWO_52_BITS) - (_TWO_52 + 1023)


@inlined
def log(x: Values) -> Values:
    """For positive, normal x only."""
    mantissa, exponent = _split(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    return fma(exponent, _LN2, fma(s * square, polynomial(square, _ATANH), s + s))


@inlined
def log1p(x: Values) -> Values:
    """For x above -1 and not huge."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0))


@inlined
def _long_log(x: Values) -> tuple[Values, Values]:
    """log(x) for positive, finite x, and what rounding left out of it."""
    tiny = x < _LEAST_NORMAL
    mantissa, exponent = _split(x * where(tiny, _TWO_52, 1.0))
    exponent -= where(tiny, 52.0, 0.0)
    excess, inverse = mantissa - 1.0, 1.0 / (mantissa + 1.0)
    s = excess * inverse
    square, s_rest = s * s, fma(-s, excess, excess - (s + s)) * inverse
    whole = exponent * _LN2_HEAD
    head = whole + (s + s)
    rest = fma(exponent, _LN2_TAIL, fma(s_rest, fma(square, 2.0, 2.0), (whole - head) + (s + s)))
    rest = fma(s * square, polynomial(square, _LONG_ATANH), rest)
    total = head + rest
    return total, (head - total) + rest


@inlined
def _log_or_edge(x: Values, value: Values) -> Values:
    """`value` where x is positive and finite, and log(x) elsewhere."""
    return where(x > 0.0, where(x < inf, value, inf), where(x == 0.0, -inf, nan))


@inlined
def any_log(x: Values) -> Values:
    """Nearly always rounded as NumPy rounds it, since users compare it with constants that NumPy folded."""
    return _log_or_edge(x, _long_log(x)[0])


@inlined
def hazard_of(chance: Values) -> Values:
    """-log(1 - chance), for any number."""
    rounded = 1.0 - chance
    head, rest = _long_log(rounded)
    value = head + (rest + ((1.0 - rounded) - chance) / rounded)
    return where(chance == 0.0, chance, -_log_or_edge(rounded, value))


@inlined
def _power_of_two(exponent: Values) -> Values:
    return from_bits(bits_of(exponent + (_TWO_52 + 1023)) << 52)


@inlined
def _small_expm1(x: Values) -> Values:
    return fma(x * x, polynomial(x, _EXPM1), x)


@inlined
def _reduced_exp(x: Values) -> tuple[Values, Values]:
    """k and e, where exp(x) = 2^k * (1 + e)."""
    k = rint(x * (1 / _LN2))
    r = fma(k, -_LN2_REST, fma(k, -_LN2, x))
    return k, _small_expm1(r)


@inlined
def _scaled(x: Values, exponent: Values) -> Values:
    """x * 2^exponent, which may overflow or underflow."""
    half = floor(0.5 * exponent)
    return x * _power_of_two(half) * _power_of_two(exponent - half)


@inlined
def exp(x: Values) -> Values:
    k, excess = _reduced_exp(lesser(greater(x, -746.0), 710.0))
    return _scaled(1.0 + excess, k)


@inlined
def _positive_power(x: Values, y: Values) -> Values:
    """exp(y log x), with digits to spare, so that 3^3 is 27."""
    head, rest = _long_log(x)
    y = lesser(greater(y, -1e300), 1e300)
    product = lesser(greater(y * head, -746.0), 710.0)
    lost = lesser(greater(fma(y, rest, fma(y, head, -product)), -1e-9), 1e-9)
    k = rint(product * (1 / _LN2))
    r = fma(k, -_LN2, product)
    lead = 1.0 + r
    curve = r * r * polynomial(r, _EXPM1)
    return _scaled(lead + fma(fma(k, -_LN2_REST, lost), lead + curve, curve + ((1.0 - lead) + r)), k)


@inlined
def power(x: Values, y: Values) -> Values:
    """x^y for any numbers, with the special cases of IEEE 754."""
    size = abs(x)
    regular = (size > 0.0) & (size < inf)
    value = where(regular, _positive_power(where(regular, size, 1.0), y), 0.0)
    sign = bits_of(x) ^ bits_of(size)
    is_plain = (from_bits(sign | _ONE_BITS) > 0.0) & (size < inf) & (where(regular, abs(y), y) > 0.0)
    if not lane_bits(~is_plain):
        return value
    value = where(regular, value, where((size == 0.0) ^ (y < 0.0), 0.0, inf))
    whole = rint(y) == y
    value = where(whole & (rint(0.5 * y) != 0.5 * y), from_bits(bits_of(value) | sign), value)
    undefined = (x != x) | (y != y) | ((x < 0.0) & regular & ~whole)
    return where((x == 1.0) | (y == 0.0), 1.0, where(undefined, nan, value))


@inlined
def chance_within(exposure: Values) -> Values:
    """1 - exp(-exposure), without losing small hazards."""
    if not lane_bits(exposure > 0.34):  # k is 0
        return -_small_expm1(-exposure)
    k, excess = _reduced_exp(-lesser(exposure, 700.0))
    scale = _power_of_two(k)
    return fma(-scale, excess, 1.0 - scale)


@inlined
def chance_of_none(trials: Values, chance: Values) -> Values:
    """(1 - chance)^trials, where that is a normal number."""
    per_trial, large = chance * polynomial(chance, _MERCATOR), chance > 0.11
    if lane_bits(large):  # else there is no division to wait for
        per_trial = where(large, log1p(-chance), per_trial)
    k, excess = _reduced_exp(trials * per_trial)
    return (1.0 + excess) * _power_of_two(k)


@inlined
def normcdf(z: Values) -> Values:
    size = lesser(abs(z), 39.0)  # beyond which no float is small enough
    square, inverse = size * size, 1.0 / (size + 5.0)
    ratio = polynomial((size - 5.0) * inverse, _NORMAL_TAIL) * inverse
    tail = exp(-0.5 * square) * fma(-0.5 * fma(size, size, -square), ratio, ratio)
    return where(z == 0.0, 0.5, where(z < 0.0, lesser(tail, 0.5), 1.0 - lesser(tail, 0.5)))


@inlined
def sine(x: Values, quarter_turns: float) -> Values:
    """sin(x + quarter_turns * pi/2)."""
    k = rint(x * (2 / pi))
    r = fma(k, -_HALF_PI_REST, fma(k, -pi / 2, x))
    square = r * r
    quadrant = k + quarter_turns
    quadrant = fma(floor(0.25 * quadrant), -4.0, quadrant)
    even = (quadrant == 0.0) | (quadrant == 2.0)
    size = where(
        even, fma(r * square, polynomial(square, _SINE), r), fma(square, polynomial(square, _COSINE), 1.0)
    )
    return where(quadrant >= 2.0, -size, size)


@inlined
def stirling_error(k: Values, inverse: Values) -> Values:
    """log(k!) - [(k + 1/2) log(k + 1) - (k + 1) + log(2 pi)/2], given the inverse of k + 1."""
    series = inverse * polynomial(inverse * inverse, _STIRLING)
    return where(k == 0.0, 0.08106146679532726, where(k == 1.0, 0.04134069595540929, series))


@inlined
def snapped(time: Values) -> Values:
    """Clears rounding from a computed time, so that 3 * 0.1 is the 0.3 that a user writes."""
    decimal = rint(time * 1e9) / 1e9
    return where(abs(decimal - time) <= 1e-15 * abs(time), decimal, time)


@inlined
def next_float(time: float, steps: int) -> float:
    """For times, which are never negative."""
    return time if time == inf else from_bits(max(bits_of(time + 0.0) + steps, 0))
