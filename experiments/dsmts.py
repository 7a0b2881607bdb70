"""Judge an engine by the Discrete Stochastic Model Test Suite.

    python experiments/dsmts.py FOLDER [--engine binomial --dt 0.01] [--cases 1 28]

FOLDER holds NNNNN-sbml-l3v1.xml and NNNNN-results.csv, directly or in a folder for each case.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import stochepi as se

SKEWED = 3  # the suite's guide exempts this case from the Y test


def scores(path, *, until=np.inf, replicates=10_000, **options):
    """Z, Y and the two ratios, for each species and time at which there is any variance."""
    exact = pd.read_csv(path.with_name(f"{path.name[:5]}-results.csv")).rename(columns=str.strip)
    exact = exact[exact["time"] <= until]
    species = [name.removesuffix("-mean") for name in exact if name.endswith("-mean")]
    runs = se.simulate(path, times=exact["time"].to_numpy(), replicates=replicates, record=species, **options)
    tables = []
    for name in species:
        mean, sd = exact[f"{name}-mean"].to_numpy(), exact[f"{name}-sd"].to_numpy()
        errors = runs[name] - mean
        if np.any(errors[:, sd == 0]):
            raise ValueError(f"{path.name}: {name} is wrong where its value is certain")
        errors, mean, sd = errors[:, sd > 0], mean[sd > 0], sd[sd > 0]
        bias, variance = errors.mean(axis=0), (errors**2).mean(axis=0)
        columns = {
            "Z": np.sqrt(replicates) * bias / sd,
            "Y": np.sqrt(replicates / 2) * (variance / sd**2 - 1),
            "mean": 1 + bias / mean,
            "sd": np.sqrt(variance) / sd,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def corrected(limit, comparisons):
    """The limit that so many comparisons pass together as often as one passes `limit` (Bonferroni)."""
    return norm.isf(norm.sf(limit) / comparisons)


def verdict(case, table):
    z, y = table["Z"].abs(), table["Y"].abs()
    ratios = (table[["mean", "sd"]] - 1).abs()
    passes = z.max() < corrected(3, len(z)) and (case == SKEWED or y.max() < corrected(5, len(y)))
    return {
        "case": case,
        "comparisons": len(table),
        "Z misses": (z > 3).sum(),
        "Y misses": (y > 5).sum(),
        "worst Z": z.max(),
        "worst Y": y.max(),
        "passes Z and Y": passes,
        "worst mean": ratios["mean"].max(),
        "worst sd": ratios["sd"].max(),
        "within 2%": ratios.max(axis=None) <= 0.02,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--engine", default="gillespie")
    parser.add_argument("--dt", type=float)
    parser.add_argument("--replicates", type=int, default=10_000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--cases", type=int, nargs="+")
    options = vars(parser.parse_args())
    folder, cases = options.pop("folder"), options.pop("cases")
    paths = {int(path.name[:5]): path for path in sorted(folder.rglob("*-sbml-l3v1.xml"))}
    if not paths or not set(cases or ()) <= set(paths):
        parser.error(f"{folder} holds the cases {list(paths)}")
    rows = [verdict(case, scores(paths[case], seed=case, **options)) for case in cases or paths]
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
