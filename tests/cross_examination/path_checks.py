"""A fit's hidden paths against plain runs, each kept with the chance that it gives the data."""

import numpy as np
import pandas as pd
from cross_examination.cases import require, summed, unwarned
from cross_examination.drafts import TIMES
from cross_examination.engine_checks import COARSE_DT, ERRORS
from cross_examination.rules import compare_samples

import stochepi as se

PARTICLES = 20
SEEN = [2, -2]  # positions in TIMES
LEAST = 0.3  # the likelihood of a row where many are infected; with weights so even, few particles suffice


def paths_against_rejection(case):
    engines = [("gillespie", None), ("hybrid", None), ("binomial", COARSE_DT)]
    engines = [engine for engine in engines if case.affords(*engine) and case.replicates(*engine) >= 800]
    require(engines)
    engine, dt = case.choose("paths", engines)
    runs = case.runs(engine, dt)
    infected = summed(runs["I"])[:, SEEN]
    limits = np.median(infected, axis=0)
    chances = np.where(infected <= limits, 1, LEAST).prod(axis=1)
    kept = np.flatnonzero(np.random.default_rng(case.seed("rejection")).random(len(chances)) < chances)
    kept = kept[: runs.replicates // 10]

    data = pd.DataFrame({"time": TIMES[1:], "limit": np.nan, "spare": 3})
    data.loc[np.arange(len(TIMES))[SEEN] - 1, "limit"] = limits
    ill = "sum(I)" if runs["I"].ndim > 2 else "I"
    observe = {
        "limit": f"likelihood(if({ill} <= limit, 1, {LEAST}))",
        "spare": "likelihood(exp(-spare_rate))",
    }
    options = {
        "engine": engine,
        "dt": dt,
        "particles": 1,
        "chains": 1,
        "draws": 10,
        "warmup": 0,
        "workers": 1,
    }
    with unwarned():
        fit = se.fit(
            case.model, data, observe, estimate={"spare_rate": (0, 1)}, seed=case.seed("paths"), **options
        )
        found = case.sample(fit.paths(replicates=len(kept), particles=PARTICLES))
    sample = case.sample(runs)
    gaps = compare_samples(found, {key: sample[key][kept] for key in found}, **ERRORS[engine])
    return {(engine, *name): gap for name, gap in gaps.items()}


CHECKS = [paths_against_rejection]
