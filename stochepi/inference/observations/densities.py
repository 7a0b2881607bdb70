"""The language's laws as densities. `log_density` is the filter's inner loop; SciPy's forms do the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, xlog1py, xlogy

from stochepi.inference.observations import rounding
from stochepi.language.grammar.vocabulary import COUNT_LAWS, RANDOM_LAWS

Array = np.ndarray
_BINOMIAL_SHAPE = 1e8  # times n: beyond it a beta-binomial is binomial, and its own formula loses digits


@dataclass(frozen=True)
class Law:
    needs: str
    allows: Callable[..., Any]
    distribution: Callable[..., Any]  # a frozen SciPy distribution of the arguments
    quick_density: Callable[..., Array] | None = None
    is_discrete: bool = False
    only_value: Callable[..., Array] | None = None  # where the arguments leave no spread; elsewhere NaN

    def log_density(self, value: Any, *arguments: Any) -> Array:
        """A law with no spread gives its one value a probability of 1."""
        with np.errstate(all="ignore"):
            if self.quick_density:
                density = self.quick_density(value, *arguments)
            else:
                density = self.distribution(*arguments).logpdf(value)
            if self.only_value and not np.isnan(only := self.only_value(*arguments)).all():
                density = np.where(np.isnan(only), density, _exact(value, only))
        return np.fmax(density, -np.inf)  # NaN comes of a mean too small to compute with

    def predict(self, arguments: list[Array], random: np.random.Generator) -> tuple[float, Array]:
        """The mean, and a draw for each set of arguments."""
        with np.errstate(all="ignore"):
            only = self.only_value(*arguments) if self.only_value else np.full(len(arguments[0]), np.nan)
            drawn = np.where(np.isnan(only), arguments[0], only)
            means, spreads = drawn.copy(), np.isnan(only) & np.isfinite(self.distribution(*arguments).mean())
            law = self.distribution(*(x[spreads] for x in arguments))
            if spreads.any():
                drawn[spreads], means[spreads] = law.rvs(random_state=random), law.mean()
        return float(means.mean()), drawn


class _RoundedLaw(Law):
    """Its `distribution` is that of the value before rounding."""

    def predict(self, arguments: list[Array], random: np.random.Generator) -> tuple[float, Array]:
        drawn = _nearest_count(super().predict(arguments, random)[1])
        return float(drawn.mean()), drawn


class _Expression(Law):
    """A likelihood that the user wrote out, which gives no way to draw."""

    def predict(self, arguments: list[Array], random: np.random.Generator) -> tuple[float, Array]:
        return np.nan, np.full(len(arguments[0]), np.nan)


def _poisson(count: Array, mean: Array) -> Array:
    return count * np.log(np.where(count == 0, 1.0, mean)) - mean - gammaln(count + 1)


def _negbinomial(count: Array, mean: Array, shape: Array) -> Array:
    # betaln keeps its digits as the shape grows, where a difference of gammaln loses them.
    ways = -betaln(count + 1, shape) - np.log(count + shape)
    return ways + xlogy(count, mean / (mean + shape)) - shape * np.log1p(mean / shape)


def _binomial(count: Array, n: Array, p: Array) -> Array:
    """The gamma function extends it to the fractional `n` of an ODE."""
    rest = np.where(n - count > 1e-9, n - count, 0.0)
    density = gammaln(n + 1) - gammaln(rest + 1) - gammaln(count + 1) + xlogy(count, p) + xlog1py(rest, -p)
    return np.where(count <= n + 1e-9, density, -np.inf)


def _betabinomial(count: Array, n: Array, p: Array, shape: Array) -> Array:
    rest, a, b = np.where(n - count > 1e-9, n - count, 0.0), p * shape, (1 - p) * shape
    ways = -betaln(count + 1, rest + 1) - np.log1p(n)
    density = np.where(count <= n + 1e-9, ways + _rising(a, count) + _rising(b, rest), -np.inf)
    return np.where(shape > _BINOMIAL_SHAPE * (1 + n), _binomial(count, n, p), density - _rising(shape, n))


def _rising(x: Array, k: Array) -> Array:
    """The log of x (x + 1) ... (x + k - 1)."""
    return np.where(k > 1e-9, gammaln(k) - betaln(x, k), 0.0)


def _betabinomial_distribution(n: Array, p: Array, shape: Array) -> Any:
    a, b = (np.maximum(share * shape, 1e-300) for share in (p, 1 - p))  # SciPy refuses 0
    return stats.betabinom(np.rint(n).astype(np.int64), a, b)


def _nearest_count(value: Array) -> Array:
    return np.floor(np.maximum(value, 0) + 0.5)


def _written_out(observed: Any, value: Array, log: Array) -> Array:
    """`log` was taken factor by factor, so it does not underflow, but it fails on a negative factor."""
    with np.errstate(all="ignore"):
        return np.where(log < np.inf, log, np.log(value))


def _normal(value: Array, mean: Array, sd: Array) -> Array:
    return -0.5 * ((value - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def _exact(value: Array, x: Array) -> Array:
    return np.where(np.abs(x - value) <= 1e-9 + 1e-15 * np.abs(value), 0.0, -np.inf)


def _negbinomial_distribution(mean: Array, shape: Array) -> Any:
    shape = np.minimum(shape, 1e9 * (1 + mean))  # Poisson by then, and SciPy's p would round to 1
    return stats.nbinom(shape, shape / (shape + mean))


def _lognormal(mean: Array, sd: Array) -> Any:
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def _weibull(mean: Array, shape: Array) -> Any:
    return stats.weibull_min(shape, scale=mean * np.exp(-gammaln(1 + np.divide(1, shape))))


def _zero_if_either_is(mean: Array, shape: Array) -> Array:
    return np.where((mean == 0) | (shape == 0), 0.0, np.nan)


def _where_ends_meet(a: Array, b: Array) -> Array:
    return np.where(a == b, a, np.nan)


def _neither_negative(a: Array, b: Array) -> Array:
    return (a >= 0) & (b >= 0)


LAWS = {
    "poisson": Law("a mean of 0 or more", lambda mean: mean >= 0, stats.poisson, _poisson, True),
    "negbinomial": Law(
        "a mean and a shape of 0 or more",
        _neither_negative,
        _negbinomial_distribution,
        _negbinomial,
        True,
        _zero_if_either_is,
    ),
    "binomial": Law(
        "a whole n of 0 or more, and p from 0 to 1",
        lambda n, p: (n >= 0) & (p >= 0) & (p <= 1),
        lambda n, p: stats.binom(np.rint(n).astype(np.int64), p),
        _binomial,
        True,
    ),
    "normal": Law(
        "an sd of 0 or more",
        lambda mean, sd: sd >= 0,
        stats.norm,
        _normal,
        only_value=lambda mean, sd: np.where(sd == 0, mean, np.nan),
    ),
    "exact": Law("a finite value", np.isfinite, lambda x: stats.norm(x, 0), _exact),
    "uniform": Law(
        "a <= b", lambda a, b: a <= b, lambda a, b: stats.uniform(a, b - a), only_value=_where_ends_meet
    ),
    "loguniform": Law(
        "0 < a <= b",
        lambda a, b: ((a > 0) & (a <= b)) | ((a == 0) & (b == 0)),
        stats.loguniform,
        only_value=_where_ends_meet,
    ),
    "lognormal": Law(
        "a mean and an sd of 0 or more",
        _neither_negative,
        _lognormal,
        only_value=lambda mean, sd: np.where((mean == 0) | (sd == 0), mean, np.nan),
    ),
    "gamma": Law(
        "a mean and a shape of 0 or more",
        _neither_negative,
        lambda mean, shape: stats.gamma(shape, scale=mean / shape),
        only_value=_zero_if_either_is,
    ),
    "exponential": Law(
        "a mean of 0 or more",
        lambda mean: mean >= 0,
        lambda mean: stats.expon(scale=mean),
        only_value=lambda mean: _zero_if_either_is(mean, mean),
    ),
    "weibull": Law(
        "a mean and a shape of 0 or more", _neither_negative, _weibull, only_value=_zero_if_either_is
    ),
    "beta": Law(
        "a and b of 0 or more, and not both 0",
        lambda a, b: _neither_negative(a, b) & (a + b > 0),
        stats.beta,
        only_value=lambda a, b: np.where((a == 0) | (b == 0), a / (a + b), np.nan),
    ),
}
LAWS["betabinomial"] = Law(
    "a whole n of 0 or more, p from 0 to 1, and a shape above 0",
    lambda n, p, shape: LAWS["binomial"].allows(n, p) & (shape > 0),
    _betabinomial_distribution,
    _betabinomial,
    True,
)


def _rounded(name: str, tails: rounding.Tails | None = None) -> Law:
    law = LAWS[name]

    def scipy_tails(value: Array, *arguments: Array) -> tuple[Array, Array]:
        distribution = law.distribution(*arguments)
        return distribution.logcdf(value), distribution.logsf(value)

    def only_value(*arguments: Array) -> Array:
        assert law.only_value
        return _nearest_count(law.only_value(*arguments))

    mass = rounding.normal_log_mass if name == "normal" else partial(rounding.log_mass, tails or scipy_tails)
    return _RoundedLaw(law.needs, law.allows, law.distribution, mass, True, only_value)


_TAILS = {"lognormal": rounding.lognormal_tails, "gamma": rounding.gamma_tails}
LAWS |= {f"rounded({law})": _rounded(law, _TAILS.get(law)) for law in RANDOM_LAWS if law not in COUNT_LAWS}
LAWS["likelihood"] = _Expression(
    "a finite number of 0 or more: the likelihood itself, not its log",
    lambda value, log: _written_out(None, value, log) < np.inf,
    lambda value, log: stats.norm(np.nan * value),
    _written_out,
)
