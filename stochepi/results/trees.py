"""The transmission tree as a table."""

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError
from stochepi.language.model import declarations_of
from stochepi.results.arrays import Results
from stochepi.results.plan import Plan


def tree_frame(plan: Plan, results: Results) -> pd.DataFrame:
    if results.tree is None:
        raise StochepiError("these runs did not keep who infected whom; simulate again with tree=True")
    population, lines = declarations_of(plan.model).population, results.tree.records
    people, infectors, networks, generations = lines[:, 1:].astype(np.int64).T
    return pd.DataFrame(
        {
            "replicate": np.repeat(np.arange(plan.replicates), np.diff(results.tree.starts)),
            "time": lines[:, 0],
            "person": _named(people, population.ids) if len(population.ids) else people,
            "infector": _named(infectors, population.ids),
            "network": pd.Categorical.from_codes(networks, pd.Index(list(population.networks), dtype=object)),
            "generation": generations,
        }
    )


def _named(people: np.ndarray, ids: np.ndarray) -> np.ndarray | pd.arrays.IntegerArray:
    """By number where nobody has an id. Else those without one are "#n", with more "#" than any id has."""
    if not len(ids):
        return pd.arrays.IntegerArray(people, people < 0)
    names, unnamed = (
        np.append(ids.astype(object), np.array([None]))[np.minimum(people, len(ids))],
        people >= len(ids),
    )
    if unnamed.any():
        mark = "#" * (1 + max(len(own) - len(own.lstrip("#")) for own in ids))
        names[unnamed] = [f"{mark}{number}" for number in people[unnamed]]
    return names
