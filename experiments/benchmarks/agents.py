"""The engine of individuals against EoN on random graphs, and in very large populations."""

import subprocess
import sys
from typing import Any

import numpy as np

import stochepi as se
from experiments.benchmarks.racing import Contender, Settings, clock, race

RATE, DEGREE, CASES, SHAPE = 0.3, 10, 10, 4
RECOVERIES = {"exponential": "@ I", "gamma": f"after gamma(mean=1, shape={SHAPE})"}
DRAWN = {"degree": f"poisson({DEGREE})"}
# Runs in a process of its own, so that its peak of memory is this job's.
_WHOLE_OUTBREAK = """
import re, sys, time
import numpy as np, scipy.sparse
import stochepi as se
from experiments.benchmarks.agents import DEGREE, DRAWN, network_model
people, is_given = int(sys.argv[1]), sys.argv[2] == "given"
se.simulate(network_model(100, DRAWN), until=1)
ends = np.random.default_rng(1).integers(people, size=(2, people * DEGREE // 2 * is_given), dtype=np.int32)
ends = np.sort(ends[:, ends[0] != ends[1]], axis=0)
matrix = scipy.sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(people, people))
del ends
began = time.perf_counter()
model = network_model(people, {"edges": matrix} if is_given else DRAWN)
se.simulate(model, until=1e-9, seed=1, workers=1)
built = time.perf_counter()
runs = se.simulate(model, until=100, seed=1, workers=1)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
ran = time.perf_counter() - built
print(f"built in {built - began:.2f} s; {runs['R'][0, -1]:,} infected in {ran:.2f} s; {peak:,.0f} MB")
"""


def network_model(people: int, network: dict[str, Any], period: str = "exponential") -> se.Model:
    return se.Model(
        infected=["I"],
        compartments={"S": people - CASES, "I": CASES, "R": 0},
        networks={"graph": network},
        transitions={
            "infection": f"S -> I @ {RATE} * S * contacts(I, graph)",
            "recovery": f"I -> R {RECOVERIES[period]}",
        },
    )


def _ours(name: str, model: se.Model, replicates: int, **options: Any) -> Contender:
    def run(seed: int) -> np.ndarray:
        return se.simulate(model, until=100, replicates=replicates, seed=seed, workers=1, **options)["R"][
            :, -1
        ]

    return Contender(name, run, np.sum)


def _eon(graph: Any, period: str, replicates: int) -> Contender:
    """Its quickest function for each period. The graph is built off the clock."""
    import EoN

    def run(seed: int) -> np.ndarray:
        rng, sizes = np.random.default_rng(seed), []
        for _ in range(replicates):
            cases = {"initial_infecteds": rng.choice(len(graph), CASES, replace=False).tolist(), "rng": rng}
            if period == "exponential":
                sizes.append(EoN.fast_SIR(graph, RATE, 1.0, **cases)[3][-1])
            else:
                times = {"trans_and_rec_time_fxn": _gamma_times, "trans_and_rec_time_args": (rng,)}
                sizes.append(EoN.fast_nonMarkov_SIR(graph, **times, **cases)[3][-1])
        return np.array(sizes)

    return Contender("EoN", run, np.sum)


def _gamma_times(
    node: int, susceptible: list[int], rng: np.random.Generator
) -> tuple[dict[int, float], float]:
    delays = rng.exponential(1 / RATE, len(susceptible)).tolist()
    return dict(zip(susceptible, delays, strict=True)), rng.gamma(SHAPE, 1 / SHAPE)


def networks(settings: Settings) -> None:
    import networkx

    large, many = max(settings.sized(100_000), 1000), settings.sized(1000)
    for people, period, replicates in (
        (large, "exponential", 1),
        (large, "gamma", 1),
        (1000, "exponential", many),
    ):
        graph = networkx.fast_gnp_random_graph(people, DEGREE / (people - 1), seed=1)
        given = network_model(people, {"edges": graph}, period)
        title = f"SIR on a random graph of {people:,}, {period} period, {replicates:,} at a time"
        peer = _eon(graph, period, min(replicates, 50))
        race(title, [_ours("stochepi", given, replicates), peer], settings, unit="infection")
        variants = [
            _ours("stochepi", given, replicates),
            _ours("with the tree", given, replicates, tree=True),
            _ours("drawing a graph for each", network_model(people, DRAWN, period), replicates),
        ]
        race("The same", variants, settings, unit="infection", same_law=False)


def crowds(settings: Settings) -> None:
    million = max(settings.sized(1_000_000), 1000)
    for people, kind in ((million, "drawn"), (million, "given"), (10 * million, "drawn")):
        command = [sys.executable, "-c", _WHOLE_OUTBREAK, str(people), kind]
        said = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        print(f"\n{people:,} people with {DEGREE} contacts each, {kind}\n  {said}", end="", flush=True)
    superspreading = se.Model(
        infected=["I"],
        compartments={"S": million - 1, "I": 1, "R": 0},
        traits={"infectiousness": "gamma(mean=1, shape=0.16)"},
        transitions={
            "infection": f"S -> I @ 1.63 * S * contacts(infectiousness * I) / {million}",
            "recovery": "I -> R after fixed(1)",
        },
    )
    clock(
        f"The chance that superspreading dies out among {million:,}, to ±0.005, one worker",
        lambda seed: se.minor_outbreak(superspreading, threshold=500, seed=seed, workers=1),
        settings,
    )
