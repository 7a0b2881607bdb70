"""A Monte-Carlo probability with its interval."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi.errors import StochepiWarning

LEVEL = 0.95


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A probability, and an interval that holds the truth with probability `level`.

    `undecided` runs were cut off by the horizon: they count against `value` and `low`, and for `high`.
    """

    value: float
    low: float
    high: float
    level: float = LEVEL
    replicates: int
    undecided: int = 0

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        undecided = f", {self.undecided:,} undecided" if self.undecided else ""
        interval = f"{self.level:.0%} interval {self.low:.4g} to {self.high:.4g}"
        return f"{self.value:.4g} ({interval}; {self.replicates:,} replicates{undecided})"


def interval(hits: Any, replicates: Any, undecided: Any = 0, level: float = LEVEL) -> tuple[Any, Any]:
    """Clopper and Pearson's, which covers at least at its level for any probability. Takes arrays."""
    from scipy.special import betaincinv

    most, tail = hits + undecided, (1 - level) / 2
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), replicates - hits + 1, tail), 0.0)
    return low, np.where(
        most < replicates, betaincinv(most + 1, np.maximum(replicates - most, 1), 1 - tail), 1.0
    )


def proportion(hits: int, replicates: int, undecided: int = 0) -> Estimate:
    low, high = interval(hits, replicates, undecided)
    return Estimate(
        value=int(hits) / replicates,
        low=float(low),
        high=float(high),
        replicates=replicates,
        undecided=int(undecided),
    )


def mention_undecided(estimate: Estimate, until: float) -> Estimate:
    if estimate.undecided:
        warnings.warn(
            f"{estimate.undecided:,} of {estimate.replicates:,} runs were undecided at t={until:g} "
            "(still infected, or open to reseeding), and widen the interval; a later until may settle them",
            StochepiWarning,
            stacklevel=3,
        )
    return estimate
