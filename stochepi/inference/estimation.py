"""What an algorithm hands to a `Fit`: the estimates, their draws and any warnings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochepi.inference.outcomes import Outcome


@dataclass(frozen=True, eq=False)
class Estimation:
    """The result of `maximise` or `sample`."""

    estimates: pd.DataFrame
    log_likelihood: float
    values: np.ndarray  # (chain, draw, unknown); of maximum likelihood, only the maximum
    outcomes: list[Outcome]  # of a filter: at each draw, chain by chain, or several at the maximum
    converged: bool
    warnings: list[str]
    profiles: pd.DataFrame | None = None  # of maximum likelihood: see `Fit.profiles`
    covariance: np.ndarray | None = None  # of iterated filtering: the inverse curvature, on the free scale
