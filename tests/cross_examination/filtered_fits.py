"""Iterated filtering on runs of a generated model: it finds values as likely as the truth, or says that it
failed. Its fit is the same from a file, and its paths keep the data's calendar."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from cross_examination.cases import require, summed
from cross_examination.fits import CLEARLY, epidemic

import stochepi as se

WORST_START = 10  # times the truth, or as many times less
WITHIN = 1.0  # of a log-likelihood: the 1.92 that ends an interval, less an allowance for the filters' noise


def examine_filtered_fit(seed: int) -> list[str]:
    random = np.random.default_rng([seed, 3])
    label, parts, span = epidemic(random)
    model, rows = se.Model(**parts), int(random.integers(8, 30))
    interval = float(span / rows)
    engine = "gillespie" if parts["parameters"]["N"] < 2000 else "binomial"
    running = {"engine": engine, "dt": interval / 4 if engine == "binomial" else None, "workers": 1}
    seen = "sum(infection)" if "groups" in parts else "infection"
    observe = {"y": f"negbinomial(mean=rho * incidence({seen}) + 0.1, shape=20)"}
    known = parts["parameters"] | {"rho": random.uniform(0.2, 0.9)}
    truth = {
        name: known[name]
        for name in ("b", "g", "rho", "cut")
        if name == "b" or (name in known and random.random() < 0.5)
    }
    bounds = {name: (0, 1) if name in ("rho", "cut") else None for name in truth}
    start = {
        name: random.uniform(0.05, 0.95) if bounds[name] else value * WORST_START ** random.uniform(-1, 1)
        for name, value in truth.items()
    }
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", se.StochepiWarning)
        times = interval * np.arange(rows + 1)
        means = (
            known["rho"]
            * summed(se.simulate(model, times=times, seed=seed, **running).incidence("infection"))[0]
            + 0.1
        )
        require(means.sum() > 20)
        data = pd.DataFrame({"time": times[1:], "y": random.negative_binomial(20, 20 / (20 + means))})
        running |= {"seed": seed + 1}
        fit = se.fit(
            model,
            data,
            observe,
            estimate=bounds,
            parameters={"rho": known["rho"]} | start,
            algorithm="mle",
            **running,
        )
        heights = [
            se.log_likelihood(
                model, data, observe, parameters={"rho": known["rho"]} | values, particles=5000, **running
            )
            for values in (truth, fit.estimates["estimate"].to_dict())
        ]
        fit.save(Path(folder) / "fit")
        paths = [own.paths(replicates=2, particles=50) for own in (fit, se.load_fit(Path(folder) / "fit"))]
    shortfall, problems = heights[0] - heights[1], []
    if fit.converged and shortfall > CLEARLY:
        problems.append(f"converged, but {shortfall:.4g} below the truth's log-likelihood")
    if fit.converged and shortfall > -WITHIN:
        ends = fit.estimates[["low", "high"]].itertuples()
        problems += [
            f"leaves the true {name} out of {low:g} to {high:g}"
            for name, low, high in ends
            if not low <= truth[name] <= high
        ]
    if not np.array_equal(paths[0]["I"], paths[1]["I"]) or not np.allclose(paths[0].times, times):
        problems.append("has other paths once saved, or at other times")
    return [
        f"filtered fit {seed} ({label}; truth {truth}; start {start}): {text}\n{fit!r}" for text in problems
    ]
