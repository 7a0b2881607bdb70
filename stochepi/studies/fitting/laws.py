"""The language's laws as densities. `log_density` is the filter's inner loop; SciPy's forms do the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, xlog1py, xlogy

Array = np.ndarray


@dataclass(frozen=True)
class Law:
    needs: str
    allows: Callable[..., Any]
    distribution: Callable[..., Any]  # a frozen SciPy distribution of the arguments
    quick_density: Callable[..., Array] | None = None
    is_discrete: bool = False

    def log_density(self, value: Any, *arguments: Any) -> Array:
        with np.errstate(all="ignore"):
            if self.quick_density:
                density = self.quick_density(value, *arguments)
            else:
                density = self.distribution(*arguments).logpdf(value)
        return np.fmax(density, -np.inf)  # NaN comes of a mean of 0, which allows no other value

    def predict(self, arguments: list[Array], random: np.random.Generator) -> tuple[float, Array]:
        """The mean, and a draw for each set of arguments. A law with no spread gives its first argument."""
        drawn, means = arguments[0].copy(), arguments[0].copy()
        with np.errstate(all="ignore"):
            spreads = np.isfinite(self.distribution(*arguments).mean())
            law = self.distribution(*(x[spreads] for x in arguments))
            if spreads.any():
                drawn[spreads], means[spreads] = law.rvs(random_state=random), law.mean()
        return float(means.mean()), drawn


def _poisson(count: Array, mean: Array) -> Array:
    return count * np.log(np.where(count == 0, 1.0, mean)) - mean - gammaln(count + 1)


def _negbinomial(count: Array, mean: Array, shape: Array) -> Array:
    # betaln keeps its digits as the shape grows, where a difference of gammaln loses them.
    ways = -betaln(count + 1, shape) - np.log(count + shape)
    return ways + xlogy(count, mean / (mean + shape)) - shape * np.log1p(mean / shape)


def _binomial(count: Array, n: Array, p: Array) -> Array:
    """The gamma function extends it to the fractional `n` of an ODE."""
    rest = np.maximum(n - count, 0)
    density = gammaln(n + 1) - gammaln(rest + 1) - gammaln(count + 1) + xlogy(count, p) + xlog1py(rest, -p)
    return np.where(count <= n + 1e-9, density, -np.inf)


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


LAWS = {
    "poisson": Law("a mean of 0 or more", lambda mean: mean >= 0, stats.poisson, _poisson, True),
    "negbinomial": Law(
        "a mean of 0 or more and a shape above 0",
        lambda mean, shape: (mean >= 0) & (shape > 0),
        _negbinomial_distribution,
        _negbinomial,
        True,
    ),
    "binomial": Law(
        "a whole n of 0 or more, and p from 0 to 1",
        lambda n, p: (n >= 0) & (p >= 0) & (p <= 1),
        lambda n, p: stats.binom(np.rint(n).astype(np.int64), p),
        _binomial,
        True,
    ),
    "normal": Law("an sd above 0", lambda mean, sd: sd > 0, stats.norm, _normal),
    "exact": Law("a finite value", np.isfinite, lambda x: stats.norm(x, 0), _exact),
    "uniform": Law("a below b", lambda a, b: a < b, lambda a, b: stats.uniform(a, b - a)),
    "loguniform": Law("0 < a < b", lambda a, b: (a > 0) & (a < b), stats.loguniform),
    "lognormal": Law(
        "a mean of 0 or more and an sd above 0",
        lambda mean, sd: (mean >= 0) & ((sd > 0) | (mean == 0)),
        _lognormal,
    ),
    "gamma": Law(
        "a mean of 0 or more and a shape above 0",
        lambda mean, shape: (mean >= 0) & (shape > 0),
        lambda mean, shape: stats.gamma(shape, scale=mean / shape),
    ),
    "beta": Law("a and b above 0", lambda a, b: (a > 0) & (b > 0), stats.beta),
}
