"""What pairing gains in `scenarios`, and what it costs, beside one stream for each replicate."""

import warnings
from typing import Any
from unittest import mock

import numpy as np

import stochepi as se
from experiments.benchmarks.racing import Contender, Settings, race
from stochepi.engines.job import Job
from stochepi.montecarlo import engine_call

_MANUAL = {"u = 0.002": {"u": 0.002}, "r = 0.45": {"r": 0.45}}
_ENGINES = {"gillespie": None, "hybrid": None, "binomial": 0.25, "agents": None}


def _seir(**first: str) -> se.Model:
    transitions = {
        "infection": "S -> E @ 0.4 * S * I / 30000",
        "onset": "E -> I @ E / 3",
        "recovery": "I -> R @ 0.18 * I",
        "death": "I -> D @ 0.02 * I",
    }
    counts = {"S": 29_995, "E": 0, "I": 5, "R": 0, "D": 0}
    return se.Model(infected=["E", "I"], compartments=counts, transitions=first | transitions)


def _compare(title: str, model: Any, changes: dict[str, Any], settings: Settings, **options: Any) -> None:
    options = {"outcomes": ["final_D"], "replicates": max(settings.sized(1000), 8), "workers": 1} | options
    narrowing: dict[tuple[bool, int], np.ndarray] = {}

    def contender(name: str, is_paired: bool) -> Contender:
        def job(*arguments: Any, **words: Any) -> Job:
            return Job(*arguments, **words | {"is_paired": is_paired})

        def run(seed: int) -> np.ndarray:
            with mock.patch.object(engine_call, "Job", job), warnings.catch_warnings():
                warnings.simplefilter("ignore", se.StochepiWarning)
                found = se.scenarios(model, changes, seed=seed, **options)
            narrowing[is_paired, seed] = found.table["narrowing"].to_numpy()[1:]
            return found.samples.to_numpy()[:, 0]

        return Contender(name, run)

    # The two share the draws of random starting values, so their samples are not independent.
    race(title, [contender("one stream", False), contender("paired", True)], settings, same_law=False)
    for k, change in enumerate(changes):
        plain, paired = (
            [narrowing[is_paired, seed + 1][k] for seed in range(settings.repeats)]
            for is_paired in (False, True)
        )
        spread = f"({min(paired):.2f} to {max(paired):.2f})"
        print(f"  narrowing for {change}: from {np.median(plain):.2f} to {np.median(paired):.2f} {spread}")


def pairing(settings: Settings) -> None:
    for engine, dt in _ENGINES.items():
        options = {"engine": engine, "dt": dt, "parameters": {"N": 5000}}
        _compare(f"sird at 5,000 people, on {engine}", "sird", _MANUAL, settings, **options)
    added = {"an added transition": _seir(vaccination="S -> R @ 0.0002 * S")}
    for engine in ("hybrid", "binomial"):
        options = {"engine": engine, "dt": _ENGINES[engine], "until": 300}
        _compare(f"sird at 100,000 people, on {engine}", "sird", _MANUAL, settings, **options)
        _compare(f"SEIR at 30,000 people, on {engine}", _seir(), added, settings, **options)
    for name, changes in (
        ("superspreading", {"R0 = 1.55": {"R0": 1.55}, "k = 0.18": {"k": 0.18}}),
        ("contact-tracing", {"coverage = 0.55": {"coverage": 0.55}, "delay = 1.8": {"delay": 1.8}}),
    ):
        _compare(f"{name}, on agents", name, changes, settings, outcomes=["infections"], until=1000)
