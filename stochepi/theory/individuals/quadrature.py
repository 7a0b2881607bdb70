"""Laws as a few weighted points, so that every average is a weighted sum.

A continuous law is F⁻¹(Φ(z)) of a normal z, at evenly spaced z. That trapezoidal rule converges exponentially
(Trefethen and Weideman 2014), even where the density has a pole; across a jump it does not, so the law is cut
into pieces there. `gauss_rule` shrinks a long list of points to a short one with the same moments of
log(1 + x / scale), by the Lanczos recurrence (Golub and Welsch 1969).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

_LARGEST = 3e7  # numbers in one array
_SMALL = 0.05  # of the mean: below this, the functions that are averaged are nearly linear


class OutOfReach(Exception):
    """The quadrature would be too large."""


@dataclass(frozen=True)
class Resolution:
    level: int

    @property
    def points(self) -> int:
        return round(12 * 1.5**self.level)

    @property
    def scores(self) -> np.ndarray:
        """They also reach further at each level, so that a mean that is infinite never seems to settle."""
        reach = 7 + self.level / 2
        return np.linspace(-reach, reach, round(4 * reach * 2**self.level) + 1)


def require_room(size: float, most: float = _LARGEST) -> None:
    if size > most:
        raise OutOfReach


def quantiles(law: str, a: Any, b: Any, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The values with these chances below and above them. The smaller of the two is the accurate one."""
    is_low = below < above
    scores = np.where(is_low, special.ndtri(below), -special.ndtri(above))
    match law:
        case "uniform":
            return a * above + b * below
        case "loguniform":
            return a**above * b**below
        case "normal":
            return a + b * scores
        case "lognormal":
            variance = np.log1p((b / np.where(a > 0, a, 1)) ** 2)
            return a * np.exp(np.sqrt(variance) * scores - variance / 2)
        case "exponential" | "weibull":
            power = 1 / np.where((a > 0) & (law == "weibull"), b, 1)
            return a * (-special.log_ndtr(-scores)) ** power / special.gamma(1 + power)
        case "gamma":
            b = np.where(a > 0, b, 1)
            return a / b * np.where(is_low, special.gammaincinv(b, below), special.gammainccinv(b, above))
    inside = np.where(is_low, special.betaincinv(a, b, below), 1 - special.betaincinv(b, a, above))
    return np.where(a * b > 0, inside, np.where(a > 0, 1.0, 0.0))


def continuous_rule(
    law: str, a: np.ndarray, b: np.ndarray, cuts: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(line, point) values and weights. `a` and `b` are columns, and `cuts` the normal scores of jumps."""
    require_room(len(a) * (len(cuts) + 1) * len(scores), _LARGEST / 10)
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])[:, None]
    below, above = special.ndtr(edges), special.ndtr(-edges)
    widths = np.where(edges[1:] < 0, np.diff(below, axis=0), -np.diff(above, axis=0))
    below, above = below[:-1] + widths * special.ndtr(scores), above[1:] + widths * special.ndtr(-scores)
    values = quantiles(law, a, b, below.ravel().clip(max=1), above.ravel().clip(max=1))
    return values, np.broadcast_to((widths * special.softmax(-(scores**2) / 2)).ravel(), values.shape)


def counting_rule(law: str, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for a law of counts: every value that has any chance."""
    if law == "negbinomial":
        return _negbinomial_rule(a, np.where(a > 0, b, 1))
    a = a if law == "poisson" else np.rint(a)
    mean = a if law == "poisson" else a * b
    reach = 9 * np.sqrt(mean) + 12
    require_room(2 * len(a) * reach.max(), _LARGEST / 10)
    k = np.floor(mean - reach).clip(min=0) + np.arange(np.ceil(np.minimum(mean + reach, 2 * reach).max()))
    if law == "binomial":
        return np.minimum(k, a), binomial_chances(k, a, b)
    return k, np.exp(special.xlogy(k, a) - a - special.gammaln(k + 1))


def _negbinomial_rule(mean: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    most = (mean / shape * special.gammainccinv(shape, 1e-18)).max()
    require_room(len(mean) * (size := most + 9 * np.sqrt(most) + 12), _LARGEST / 10)
    k = np.arange(np.ceil(size)) + 0 * mean
    ways = -special.betaln(k + 1, shape) - np.log(k + shape)
    return k, np.exp(ways + special.xlogy(k, mean / (mean + shape)) - shape * np.log1p(mean / shape))


def binomial_chances(k: np.ndarray, n: np.ndarray, p: np.ndarray | float) -> np.ndarray:
    rest = (n - k).clip(min=0)
    ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(rest + 1)
    return np.exp(ways + special.xlogy(k, p) + special.xlog1py(rest, -p)) * (k <= n)


def gauss_rule(values: np.ndarray, weights: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Both are (line, point), with no value below 0. Each line keeps its total weight."""
    used = weights.any(axis=0)
    values, weights = values[:, used], weights[:, used]
    if values.shape[1] <= points:
        return values, weights
    require_room(len(values) * points**2)
    total = weights.sum(axis=1, keepdims=True)
    shares = weights / total.clip(min=1e-300)
    scale = _SMALL * (shares * values).sum(axis=1, keepdims=True).clip(min=1e-200)
    logs = np.log1p(values * (weights > 0) / scale)
    nodes, vectors = np.linalg.eigh(_jacobi_matrices(logs, np.sqrt(shares), points))
    return scale * np.expm1(nodes.clip(min=0)), total * vectors[:, 0] ** 2


def _jacobi_matrices(x: np.ndarray, current: np.ndarray, points: int) -> np.ndarray:
    matrices = np.zeros((len(x), points + 1, points))  # only the lower triangle is read
    before, link = np.zeros_like(current), np.zeros((len(x), 1))
    for k in range(points):
        centre = (x * current**2).sum(axis=1, keepdims=True)
        rest = (x - centre) * current - link * before
        link = np.linalg.norm(rest, axis=1, keepdims=True)
        matrices[:, k : k + 2, k] = np.hstack([centre, link])
        before, current = current, rest / np.where(link > 1e-13, link, np.inf)
    return matrices[:, :points]


def distinct(columns: list[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """One line of each combination of the columns' values, and the combination of each line."""
    codes = np.zeros(size, np.int64)
    for column in columns:
        codes = np.unique(codes * size + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    return np.unique(codes, return_index=True)[1], codes
