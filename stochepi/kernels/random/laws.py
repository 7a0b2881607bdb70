"""The language's random values and waiting times: draws, and cumulative hazards.

Gammas are drawn by Marsaglia and Tsang's rejection (2000), and betas from two gammas. The gamma's hazard
comes from the incomplete gamma function, by its series or its continued fraction.
"""

import math
from math import inf, nan, pi

from stochepi.compiler.routines import inlined, routine
from stochepi.kernels.machine import Machine
from stochepi.kernels.random.discrete import binomial, poisson_at
from stochepi.kernels.random.streams import mixed, uniform, uniform_where
from stochepi.kernels.simd.elementary import exp, hazard_of, log, sine
from stochepi.kernels.simd.lanes import Cursor, Values, bits_of, filled, lane_bits, rint, sqrt, where
from stochepi.program import operations as op

HAZARD_MEMO_ENTRIES = 4096
_TAIL, _MOST_SDS = 40.0, 9.0  # minus the logarithm of a negligible chance; the same in a normal law
_CERTAIN = 1e3  # a cumulative hazard that nobody outlives


@inlined
def _normal(m: Machine, at: Cursor, wanted: Values) -> Values:
    radius = sqrt(-2.0 * log(uniform_where(m, at, wanted)))
    return radius * sine(2 * pi * uniform_where(m, at, wanted), 0.0)


@inlined
def _gamma(m: Machine, at: Cursor, shape: Values, wanted: Values) -> tuple[Values, Values]:
    """x and y, where the draw is x * exp(y): small shapes would underflow."""
    small, boost, cube = shape < 1.0, filled(at, 0.0), filled(at, 1.0)
    if lane_bits(small):
        boost = where(small, log(uniform_where(m, at, wanted & small)) / shape, 0.0)
    d = where(small, shape + 1.0, shape) - 1 / 3
    scale = 1.0 / sqrt(9.0 * d)
    while lane_bits(wanted):
        z = _normal(m, at, wanted)
        root, square = 1.0 + z * scale, z * z
        possible = wanted & (root > 1e-100)
        u, cube = uniform_where(m, at, possible), where(wanted, root * root * root, cube)
        wanted &= ~(possible & (u < 1.0 - 0.0331 * square * square))
        if lane_bits(wanted):
            wanted &= ~(possible & (log(u) < 0.5 * square + d * (1.0 - cube + log(cube))))
    return d * cube, boost


@routine
def _log_gamma_draw(m: Machine, column: int, shape: float) -> float:
    size, boost = _gamma(m, column, shape, filled(column, True))
    return log(size) + boost


@inlined
def _has_lanes(law: int) -> bool:
    """The laws that models draw from at every step."""
    return law == op.NORMAL or law == op.LOGNORMAL or law == op.GAMMA or law == op.POISSON


@inlined
def is_noise(law: int, a: Values, b: Values) -> Values:
    """Whether `noise` gives what `draw` would."""
    return _has_lanes(law) & ((a > 0.0) | (law == op.NORMAL)) & (abs(a) < inf) & (b > 0.0) & (b < inf)


@inlined
def noise(m: Machine, at: Cursor, law: int, a: Values, b: Values, wanted: Values) -> Values:
    if law == op.POISSON:
        return poisson_at(m, at, where(wanted, a, 0.0))
    if law == op.GAMMA:
        size, boost = _gamma(m, at, b, wanted)
        return a / b * (size * exp(boost) if lane_bits(boost < 0.0) else size)
    z = _normal(m, at, wanted)
    if law == op.NORMAL:
        return a + b * z
    variance = _log_variance(a, b)
    return a * exp(sqrt(variance) * z - 0.5 * variance)


@inlined
def is_possible(law: int, a: float, b: float) -> bool:
    """A law may have no spread. A shape of 0 needs a mean of 0, the only one that its limit can keep."""
    if not (abs(a) < inf and abs(b) < inf):
        return False
    if law == op.UNIFORM or law == op.LOGUNIFORM:
        return a <= b and (a > 0.0 or law == op.UNIFORM or (a == 0.0 and b == 0.0))
    if law == op.NORMAL or law == op.LOGNORMAL:
        return b >= 0.0 and (a >= 0.0 or law == op.NORMAL)
    if law == op.BINOMIAL:
        return a >= 0.0 and abs(a - rint(a)) <= 1e-9 and 0.0 <= b <= 1.0
    if law == op.BETA:
        return a >= 0.0 and b >= 0.0 and a + b > 0.0
    return a >= 0.0 and (b > 0.0 or (a == 0.0 and b == 0.0) or (law != op.GAMMA and law != op.WEIBULL))


@inlined
def _log_variance(mean: Values, sd: Values) -> Values:
    spread = sd / mean
    return -hazard_of(-spread * spread)


@routine
def draw(m: Machine, column: int, law: int, a: float, b: float) -> float:
    """NaN if the arguments are impossible."""
    if not is_possible(law, a, b):
        return nan
    if law == op.BETA and (a == 0.0 or b == 0.0):
        return a / (a + b)
    if a == 0.0 and (law == op.LOGNORMAL or (b == 0.0 and law != op.UNIFORM and law != op.NORMAL)):
        return 0.0
    if law == op.UNIFORM:
        return a + (b - a) * uniform(m, column)
    if law == op.LOGUNIFORM:
        return a * exp(log(b / a) * uniform(m, column))
    if _has_lanes(law):
        return noise(m, column, law, a, b, filled(column, True))
    if law == op.BETA:
        first = _log_gamma_draw(m, column, a)
        return 1.0 / (1.0 + exp(_log_gamma_draw(m, column, b) - first))
    if law == op.BINOMIAL:
        return binomial(m, column, rint(a), b)
    if law == op.EXPONENTIAL:
        return -a * log(uniform(m, column))
    if law == op.WEIBULL:
        return a * exp(log(-log(uniform(m, column))) / b - math.lgamma(1.0 + 1.0 / b))
    return a


@inlined
def practical_range(law: int, a: tuple[float, float], b: tuple[float, float]) -> tuple[float, float]:
    """What a draw with arguments in these ranges stays within, but for a chance below 1e-17."""
    if law == op.UNIFORM or law == op.LOGUNIFORM:
        return a[0], b[1]
    if law == op.NORMAL:
        return a[0] - _MOST_SDS * b[1], a[1] + _MOST_SDS * b[1]
    if law == op.LOGNORMAL:
        spread = min(sqrt(_log_variance(a[0], b[1])), _MOST_SDS) if a[0] > 0.0 else _MOST_SDS
        return 0.0, a[1] * exp(spread * (_MOST_SDS - 0.5 * spread))
    if law == op.GAMMA:  # these two by Bernstein's inequality
        return 0.0, a[1] * (1.0 + sqrt(2.0 * _TAIL / b[0]) + _TAIL / b[0]) if b[0] > 0.0 else inf
    if law == op.POISSON:
        return 0.0, a[1] + _TAIL / 3 + sqrt(_TAIL * _TAIL / 9 + 2.0 * _TAIL * a[1])
    return 0.0, 1.0 if law == op.BETA else a[1] if law == op.BINOMIAL else inf


@inlined
def is_fixed(law: int, a: float, b: float) -> bool:
    return law == op.FIXED or a == 0.0 or (law == op.LOGNORMAL and b == 0.0)


@inlined
def _gamma_hazard(shape: float, x: float) -> float:
    """-log Q(shape, x): by its series below the mean, and by Lentz's continued fraction above."""
    log_front = shape * math.log(x) - x - math.lgamma(shape)
    if x < shape + 1.0:
        term = total = 1.0 / shape
        while term > 1e-16 * total:
            shape += 1.0
            term *= x / shape
            total += term
        return -math.log1p(-min(total * math.exp(log_front), 1.0))
    b, c, k = x + 1.0 - shape, 1e300, 0.0
    d = fraction = change = 1.0 / b
    while k == 0.0 or abs(change - 1.0) > 1e-14:
        k, b = k + 1.0, b + 2.0
        d, c = 1.0 / (b + k * (shape - k) * d), b + k * (shape - k) / c
        change = d * c
        fraction *= change
    return -log_front - math.log(fraction)


@routine
def cumulative_hazard(m: Machine, law: int, a: float, b: float, age: float) -> float:
    """-log P(the wait is longer than `age`), for a law that is not fixed."""
    if age <= 0.0:
        return 0.0
    if law == op.EXPONENTIAL:
        return age / a
    # Cohorts pass through the same ages again and again.
    memo = m.hazard_memo
    at = 5 * ((mixed(bits_of(age) ^ mixed(bits_of(a))) + law) & (HAZARD_MEMO_ENTRIES - 1))
    if memo[at] == age and memo[at + 1] == a and memo[at + 2] == b and memo[at + 3] == law:
        return memo[at + 4]
    if law == op.GAMMA:
        hazard = _gamma_hazard(b, age * b / a)
    elif law == op.WEIBULL:
        hazard = math.exp(b * (math.log(age / a) + math.lgamma(1.0 + 1.0 / b)))
    else:
        variance = _log_variance(a, b)
        hazard = -math.log(0.5 * math.erfc((math.log(age / a) + 0.5 * variance) / sqrt(2.0 * variance)))
    hazard = min(hazard, _CERTAIN)
    memo[at], memo[at + 1], memo[at + 2], memo[at + 3], memo[at + 4] = age, a, b, law, hazard
    return hazard
