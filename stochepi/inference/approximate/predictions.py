"""The observed outcomes beside those of new outbreaks from the posterior."""

import numpy as np
import pandas as pd

from stochepi.inference.approximate.outbreaks import OutbreakProblem
from stochepi.results.estimate import LEVEL

_MOST_VALUES = 30


def prediction_table(problem: OutbreakProblem, predicted: np.ndarray) -> pd.DataFrame:
    """Of one outbreak, each outcome. Of many, the share with `at_least` some of the values seen."""
    tables = []
    for k, name in enumerate(problem.columns):
        is_seen = ~np.isnan(problem.observed[:, k])
        sets, where = np.vstack([problem.observed[is_seen, k], predicted[:, is_seen, k]]), {}
        if len(problem.observed) > 1:
            where = {"at_least": _thresholds(sets[0])}
            sets = np.column_stack([(sets >= value).mean(axis=1) for value in where["at_least"]])
        low, high = np.quantile(sets[1:], [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0, method="nearest")
        found = {"observed": sets[0], "mean": sets[1:].mean(axis=0), "low": low, "high": high}
        tables.append(pd.DataFrame({"series": name, **where, **found}))
    return pd.concat(tables, ignore_index=True)


def _thresholds(seen: np.ndarray) -> np.ndarray:
    return np.unique(np.quantile(np.unique(seen), np.linspace(0, 1, _MOST_VALUES), method="nearest"))
