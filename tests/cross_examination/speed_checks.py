"""What is done for speed must change no bit where code is emitted, and no law where bands are set."""

from unittest import mock

import numpy as np
from cross_examination.cases import require
from cross_examination.engine_checks import COARSE_DT
from cross_examination.rules import Gap, compare_samples
from engines_help import emission_is, exact_engine_with, results_of

from stochepi.engines.gillespie import dependencies


def same_bits(one, other):
    found, expected = results_of(one).arrays(), results_of(other).arrays()
    differing = [name for name in expected if not np.array_equal(found[name], expected[name], equal_nan=True)]
    return Gap(float(not differing), f"these differ: {differing}")


def emitted_code(case):
    """One engine, in lanes or alone, since each is a compilation."""
    engines = [("gillespie", None), ("hybrid", None), ("binomial", COARSE_DT), ("ode", None)]
    engines = [engine for engine in engines if case.affords(*engine)]
    require(engines)
    engine, dt = case.choose("emitting", engines)
    options = {"dt": dt, "seed": case.seed("emitting"), "replicates": case.choose("lanes", [1, 2, 20])}
    runs = []
    for is_emitted in (False, True):
        with emission_is(is_emitted):
            runs.append(case.simulate(case.model, engine, **options))
    return {(engine,): same_bits(*runs)}


def bands_and_batches(case):
    """As if the model were large, and whatever two rates read were a hub."""
    expected = case.runs("gillespie")
    with (
        exact_engine_with(_MOST_DENSE_WORK=-1, _FEWEST_FOR_BATCHES=case.choose("batches", [1, 512])),
        mock.patch.multiple(dependencies, FEW_CHANNELS=0, _HUB_READERS=case.choose("hubs", [1, 2, 8])),
    ):
        found = case.simulate(
            case.model, "gillespie", replicates=expected.replicates, seed=case.seed("bands")
        )
    return compare_samples(case.sample(found), case.sample(expected))


CHECKS = [emitted_code, bands_and_batches]
