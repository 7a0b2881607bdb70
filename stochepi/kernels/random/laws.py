"""The language's random values and waiting times: draws, and cumulative hazards.

Gammas are drawn by Marsaglia and Tsang's rejection (2000), and betas from two gammas. A negative binomial
is a Poisson with a gamma mean. The hazards of the gamma and the beta come from their incomplete functions.
"""

import math
from math import inf, nan, pi

from stochepi.compiler.routines import inlined, routine
from stochepi.kernels.machine import Machine
from stochepi.kernels.random.discrete import binomial, poisson, poisson_at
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
    has_shape = law == op.GAMMA or law == op.WEIBULL or law == op.NEGBINOMIAL
    return a >= 0.0 and (b > 0.0 or (a == 0.0 and b == 0.0) or not has_shape)


@inlined
def is_possible_wait(law: int, a: float, b: float) -> bool:
    """A wait with no spread lasts for its first argument, which rules out beta(a, 0)."""
    return is_possible(law, a, b) and a >= 0.0 and (b > 0.0 or law != op.BETA)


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
    if law == op.NEGBINOMIAL:
        return poisson(m, column, a / b * exp(_log_gamma_draw(m, column, b)))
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
    if law == op.EXPONENTIAL or law == op.WEIBULL:
        # The bound grows with 1 / shape, up to about this.
        power = 1.0 if law == op.EXPONENTIAL else 1.0 / max(b[0], 1.0 / (_TAIL - 0.5))
        return 0.0, a[1] * exp(power * log(_TAIL) - math.lgamma(1.0 + power))
    if law == op.BETA or law == op.BINOMIAL:
        return 0.0, 1.0 if law == op.BETA else a[1]
    most = a[1]
    if law != op.POISSON:  # the gamma and the Poisson by Bernstein's inequality
        most = most * (1.0 + sqrt(2.0 * _TAIL / b[0]) + _TAIL / b[0]) if b[0] > 0.0 else inf
    return 0.0, most if law == op.GAMMA else most + _TAIL / 3 + sqrt(_TAIL * _TAIL / 9 + 2.0 * _TAIL * most)


@inlined
def is_bounded(law: int) -> bool:
    return law == op.UNIFORM or law == op.LOGUNIFORM or law == op.BETA


@inlined
def is_fixed(law: int, a: float, b: float) -> bool:
    """Then the wait lasts for `a`."""
    if law == op.UNIFORM or law == op.LOGUNIFORM:
        return a == b
    return law == op.FIXED or a == 0.0 or (law == op.LOGNORMAL and b == 0.0)


@inlined
def mean_and_spread(law: int, a: float, b: float) -> tuple[float, float]:
    """Of a wait that is not fixed. The spread is about its sd."""
    if law == op.UNIFORM or law == op.LOGUNIFORM:
        return 0.5 * (a + b) if law == op.UNIFORM else (b - a) / log(b / a), (b - a) / sqrt(12.0)
    if law == op.BETA:
        return a / (a + b), sqrt(a * b / (a + b + 1.0)) / (a + b)
    if law == op.EXPONENTIAL or law == op.LOGNORMAL:
        return a, b
    return a, a / sqrt(b) if law == op.GAMMA else a / b


@inlined
def log_beta_front(a: float, b: float, x: float) -> float:
    """The logarithm of x^a (1 - x)^b / B(a, b)."""
    return a * math.log(x) + b * math.log1p(-x) + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)


@inlined
def _beta_hazard(a: float, b: float, x: float) -> float:
    """By Lentz's continued fraction for the smaller tail."""
    if x >= 1.0:
        return _CERTAIN
    log_front, is_early = log_beta_front(a, b, x), x < (a + 1.0) / (a + b + 2.0)
    if not is_early:
        a, b, x = b, a, 1.0 - x
    c, k = 1.0, 0.0
    d = fraction = change = 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    while k == 0.0 or abs(change - 1.0) > 1e-14:
        k += 1.0
        term = k * (b - k) * x / ((a + 2.0 * k - 1.0) * (a + 2.0 * k))
        d, c = 1.0 / (1.0 + term * d), 1.0 + term / c
        fraction *= d * c
        term = -(a + k) * (a + b + k) * x / ((a + 2.0 * k) * (a + 2.0 * k + 1.0))
        d, c = 1.0 / (1.0 + term * d), 1.0 + term / c
        change = d * c
        fraction *= change
    log_tail = log_front + math.log(fraction / a)
    return -math.log1p(-min(math.exp(log_tail), 1.0)) if is_early else -log_tail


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
    if law == op.UNIFORM or law == op.LOGUNIFORM:
        if not a < age < b:
            return _CERTAIN if age >= b else 0.0
        left = (b - age) / (b - a) if law == op.UNIFORM else math.log(b / age) / math.log(b / a)
        return min(-math.log(left), _CERTAIN)
    # Cohorts pass through the same ages again and again.
    memo = m.hazard_memo
    at = 5 * ((mixed(bits_of(age) ^ mixed(bits_of(a))) + law) & (HAZARD_MEMO_ENTRIES - 1))
    if memo[at] == age and memo[at + 1] == a and memo[at + 2] == b and memo[at + 3] == law:
        return memo[at + 4]
    if law == op.GAMMA:
        hazard = _gamma_hazard(b, age * b / a)
    elif law == op.BETA:
        hazard = _beta_hazard(a, b, age)
    elif law == op.WEIBULL:
        hazard = math.exp(b * (math.log(age / a) + math.lgamma(1.0 + 1.0 / b)))
    else:
        variance = _log_variance(a, b)
        hazard = -math.log(0.5 * math.erfc((math.log(age / a) + 0.5 * variance) / sqrt(2.0 * variance)))
    hazard = min(hazard, _CERTAIN)
    memo[at], memo[at + 1], memo[at + 2], memo[at + 3], memo[at + 4] = age, a, b, law, hazard
    return hazard
