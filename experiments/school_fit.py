"""Fit the `school` model to the boys in bed in 1978, on the ODE and by particle MCMC.

    python experiments/school_fit.py [FILE] [--draws 500]

FILE has the columns date and in_bed. Without it, the counts are those that de Vries and others read from
the figure in BMJ 1978; 1:578, as distributed with the R package outbreaks.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import stochepi as se

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
START, OVER_BY = "1978-01-21", "1978-02-14"
OUTPUT = Path(__file__).parent / "output"


def run(file=None, draws=500, warmup=None):
    data = file or pd.DataFrame({"date": pd.date_range("1978-01-22", periods=14), "in_bed": IN_BED})
    shared = {"observe": {"in_bed": "poisson(I)"}, "estimate": ["beta", "alpha"], "start": START, "seed": 1}
    fits = {
        "ode": se.fit("school", data, **shared),
        "gillespie": se.fit("school", data, engine="gillespie", draws=draws, warmup=warmup, **shared),
    }
    figure, panels = plt.subplots(1, 2, figsize=(12, 4.4), layout="constrained", sharey=True)
    for panel, fit in zip(panels, fits.values(), strict=True):
        print(fit, f"R0 at the estimates: {se.r0(fit.model):.2f}\n", sep="\n")
        fit.plot(ax=panel)
    over = fits["gillespie"].forecast(until=OVER_BY, replicates=10_000).extinction()
    print(f"probability that it is over by {OVER_BY}: {over}")
    table = pd.concat({engine: fit.estimates for engine, fit in fits.items()}, names=["engine"])
    return figure, {"estimates": table}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--output", type=Path, default=OUTPUT)
    args = parser.parse_args()
    figure, tables = run(args.file, args.draws)
    args.output.mkdir(parents=True, exist_ok=True)
    tables["estimates"].to_csv(args.output / "school_fit-estimates.csv")
    figure.savefig(args.output / "school_fit.png", dpi=100)


if __name__ == "__main__":
    main()
