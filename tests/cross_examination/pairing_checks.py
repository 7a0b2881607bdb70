"""The random numbers of studies, which belong to transitions, against those of plain runs."""

import numpy as np
from cross_examination.cases import require
from cross_examination.drafts import TIMES
from cross_examination.engine_checks import COARSE_DT
from cross_examination.rules import Gap, compare_samples
from engines_help import pairing


def _engine(case, purpose):
    engines = [("hybrid", None), ("binomial", COARSE_DT), ("agents", None)]
    engines = [engine for engine in engines if case.affords(*engine)]
    require(engines)
    return case.choose(purpose, engines)


def pairing_in_law(case):
    engine, dt = _engine(case, "pairing")
    expected = case.runs(engine, dt)
    with pairing():
        found = case.simulate(
            case.model, engine, dt=dt, replicates=expected.replicates, seed=case.seed("pairs")
        )
    gaps = compare_samples(case.sample(found), case.sample(expected))
    return {(engine, *name): gap for name, gap in gaps.items()}


def pairing_keeps_replicates(case):
    """Whether they run alone or in lanes, and whatever the horizon."""
    engine, dt = _engine(case, "paired replicates")
    options = {"dt": dt, "seed": case.seed("paired replicates")}
    with pairing():
        many = case.simulate(case.model, engine, replicates=9, **options)
        few = case.simulate(case.model, engine, replicates=2, times=TIMES[:-1], **options)
    return {
        (engine, name): Gap(float(np.array_equal(many[name][:2, :-1], few[name])), "the paths differ")
        for name in case.model.compartments
    }


CHECKS = [pairing_in_law, pairing_keeps_replicates]
