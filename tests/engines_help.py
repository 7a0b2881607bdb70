"""Runs a model on each way that the stochastic engines have of stepping."""

import math
import warnings
from collections import OrderedDict
from unittest import mock
from weakref import WeakKeyDictionary

import pytest

import stochepi as se
from stochepi.compiler import emission
from stochepi.engines.gillespie import driver as gillespie
from stochepi.engines.job import Job
from stochepi.montecarlo import engine_call
from stochepi.results.runs import contents_of

EXACT = ("dense", "sparse")  # `dense` is the engine's own choice, which is sparse where there are waits
UNSTEPPED = (*EXACT, "agents", "hybrid")
PATHS = (*UNSTEPPED, "binomial")


def on(*paths):
    return pytest.mark.parametrize("path", paths)


def model_of(compartments, *transitions, **table):
    """Transitions are named t0, t1, ..."""
    named = {f"t{k}": text for k, text in enumerate(transitions)}
    return se.Model(compartments=compartments, transitions=named, **table)


def run(model, path, replicates=1, *, dt=0.01, seed=1, workers=1, resume=None, **options):
    """`dt` is for `binomial` alone. `resume` holds the options of a second leg."""
    engine = "gillespie" if path in EXACT else path
    most_work = -1 if path == "sparse" else gillespie._MOST_DENSE_WORK
    with exact_engine_with(_MOST_DENSE_WORK=most_work), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "dt=.* is coarse", se.StochepiWarning)
        step = dt if path == "binomial" else None
        runs = se.simulate(
            model, engine=engine, dt=step, replicates=replicates, seed=seed, workers=workers, **options
        )
        return runs.resume(workers=workers, **resume) if resume else runs


def exact_engine_with(**limits):
    """A context with other limits in the driver, and none of the tables that it made under its own."""
    return mock.patch.multiple(gillespie, _sparse_tables=WeakKeyDictionary(), **limits)


def emission_is(on):
    """A context in which every model gets its own code at once, or none does."""
    return mock.patch.multiple(
        emission, _LEAST_COST=0.0 if on else math.inf, _TRANSLATION_SHARE=math.inf, _kept=OrderedDict()
    )


def results_of(runs):
    return contents_of(runs)[1]


def step_bias(path, share):
    """The allowance for `binomial`'s step; the other paths get none."""
    return share if path == "binomial" else 0.0


def pairing():
    """A context in which all runs draw as those of studies do."""

    def job(*arguments, **options):
        return Job(*arguments, **options | {"is_paired": True})

    return mock.patch.object(engine_call, "Job", job)
