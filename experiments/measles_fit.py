"""Iterated filtering on measles in London (He, Ionides and King 2010), from a start that is 30% off.

    python -m experiments.measles_fit CASES COVARIATES

The files are those of the experiment `measles`. It takes some minutes.
"""

import time

import pandas as pd

import stochepi as se
from experiments.common import SEED, from_command_line
from experiments.measles import REPORTED, YEAR

PUBLISHED = {"R0": 56.8, "amplitude": 0.554, "rho": REPORTED}
START = {"R0": 0.7 * 56.8, "amplitude": 1.3 * 0.554, "rho": 1.3 * REPORTED}
MEAN = "rho * incidence(recovery)"
OBSERVE = {"cases": f"rounded(normal({MEAN}, sqrt({MEAN} * (1 - rho + 0.116^2 * {MEAN}))))"}
RUNNING = {"engine": "binomial", "dt": 1 / YEAR}


def build(covariates):
    """The library's model, from a week before the first report: two days before the year begins."""
    model, first = se.load("measles").to_dict(), 1950 - 2 / YEAR
    table = {"file": str(covariates), "start": first, "interpolate": True}
    model["series"] = {"pop": table | {"column": "pop"}, "births": table | {"column": "birthrate"}}
    model["definitions"]["day"] = f"mod(t * {YEAR} - 2, {YEAR})"
    model["events"]["school_entry"]["when"] = "between(day, 251, 300)"  # and so not at the start
    model["parameters"]["rho"] = {"value": REPORTED, "range": [0, 1], "about": "share of cases reported"}
    return se.Model(**model | {"run": {"start": "1949-12-30"}})


def run(cases, covariates, weeks=None, particles=None):
    model, reports = build(covariates), se.read_table(cases)[:weeks]
    began = time.perf_counter()
    how = {"algorithm": "mle", "particles": particles, "seed": SEED, **RUNNING}
    fit = se.fit(model, reports, OBSERVE, estimate=list(START), parameters=START, **how)
    print(fit, f"in {time.perf_counter() - began:.0f} s", sep="\n")
    values = {"published": PUBLISHED, "start": START, "found": fit.estimates["estimate"].to_dict()}
    how = {"particles": particles or 10_000, "seed": SEED, **RUNNING}
    table = pd.DataFrame(values).T
    table["log_likelihood"] = [
        se.log_likelihood(model, reports, OBSERVE, parameters=own, **how) for own in values.values()
    ]
    print(table)
    return fit.plot("profiles").flat[0].figure, {"estimates": fit.estimates, "likelihoods": table}


if __name__ == "__main__":
    from_command_line(run, "measles_fit", __doc__, ["cases", "covariates"])
