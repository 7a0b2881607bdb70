"""What any profile of a likelihood tells: an interval, and whether the data identify its unknown."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stochepi.errors import listing
from stochepi.inference.estimation import Estimation
from stochepi.inference.unknowns import Unknown, Unknowns

_NOT_CONVERGED = "the search did not converge; give more starts, better starting values or narrower bounds"


class Profile:
    """`centre` is where its top lies, on the free scale."""

    interval: tuple[float, float]

    def __init__(self, unknown: Unknown, centre: float) -> None:
        self.unknown, self.centre = unknown, centre
        self._flat_for = 0.0  # how far from the estimate the profile has hardly fallen

    def keep(self, free: np.ndarray, heights: np.ndarray, smoothed: np.ndarray, cutoff: float) -> None:
        """Makes its lines of `Fit.profiles`."""
        values = self.unknown.value(free)
        table = {
            "parameter": self.unknown.name,
            "value": np.rint(values) if self.unknown.is_whole else values,
        }
        self.table = pd.DataFrame(table | {"log_likelihood": heights, "smoothed": smoothed, "cutoff": cutoff})

    @property
    def open_ends(self) -> int:
        return (self.interval[0] == self.unknown.low) + (self.interval[1] == self.unknown.high)

    @property
    def is_at_bound(self) -> bool:
        """As good as on one bound, and held away from the other. The end of a level ridge is not."""
        (low, high), value = self.interval, self.unknown.value(self.centre)
        gap = value - low if low == self.unknown.low else high - value
        is_held = self.open_ends == 1 and self._flat_for < 0.1 * (high - low)
        return is_held and math.isfinite(gap) and gap < 0.02 * (high - low) < math.inf

    @property
    def is_unidentified(self) -> bool:
        is_endless = not math.isfinite(self.interval[1] - self.interval[0])
        return self.open_ends == 2 or is_endless or (self._flat_for > 0 and not self.is_at_bound)


def ridge_and_other_axes(covariance: np.ndarray, position: int) -> tuple[np.ndarray, np.ndarray]:
    """How the top moves with one unknown, and a standard error in each direction that leaves it fixed."""
    ridge = covariance[position] / covariance[position, position]
    variances, vectors = np.linalg.eigh(covariance - np.outer(ridge, covariance[position]))
    axes = vectors[:, 1:] * np.sqrt(np.abs(variances[1:]))
    axes[position] = 0.0
    return ridge, axes


def estimation_from(
    unknowns: Unknowns,
    profiles: Sequence[Profile],
    point: np.ndarray,
    height: float,
    converged: bool,
    messages: Sequence[str] = (),
) -> Estimation:
    values, (low, high) = unknowns.values(point), np.array([profile.interval for profile in profiles]).T
    is_whole = [item.is_whole for item in unknowns.items]
    low, high = np.where(is_whole, [np.floor(low + 0.5), np.ceil(high - 0.5)], [low, high]) + 0.0
    table = {"estimate": values, "low": np.minimum(low, values), "high": np.maximum(high, values)}
    return Estimation(
        pd.DataFrame(table, pd.Index(unknowns.names, name="parameter")),
        height,
        values[None, None],
        outcomes=[],
        converged=bool(converged),
        warnings=[*([] if converged else [_NOT_CONVERGED]), *messages, *_warnings(profiles)],
        profiles=pd.concat([profile.table for profile in profiles], ignore_index=True),
    )


def _warnings(profiles: Sequence[Profile]) -> list[str]:
    messages = [
        f"{p.unknown.name!r} is at a bound of its range ({p.unknown.low:g} to {p.unknown.high:g}); "
        "widen the range if other values make sense"
        for p in profiles
        if p.is_at_bound
    ]
    if loose := [p.unknown.name for p in profiles if p.is_unidentified]:
        messages.append(
            f"not identified: {listing(loose)}; very different values fit the data as well, "
            "so fix some under parameters, or observe more"
        )
    return messages
