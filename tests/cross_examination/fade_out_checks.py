"""The time to extinction by resampling, against plain runs of generated endemic models that are small."""

import numpy as np
from cross_examination.cases import require, unwarned
from cross_examination.rules import Statistic, gap, mean

import stochepi as se

HORIZON = 4096.0


def extinction_time(case):
    require(case.draft.size <= 300 and case.effort >= 1 and case.cost("gillespie") < 5000)
    options = {"engine": "gillespie", "workers": 1}
    with unwarned():
        runs = se.simulate(
            case.central,
            times=[HORIZON],
            record=[],
            replicates=400 * case.more,
            seed=case.seed("plain"),
            **options,
        )
        durations = runs.outcomes()["duration"]
    require(np.isfinite(durations).all())
    found = se.extinction_time(
        case.central, until=400, relative_precision=0.2 / case.more**0.5, seed=case.seed("time"), **options
    )
    return {("time",): gap(Statistic(found.value, (found.high - found.low) / 4, 20), mean(durations))}


CHECKS = [extinction_time]
