"""More workers, and more work."""

import tracemalloc
from collections.abc import Callable

import numpy as np

import stochepi as se
from experiments.benchmarks.exact import ours, towns_model
from experiments.benchmarks.racing import Contender, Settings, race
from experiments.benchmarks.stepped import DAYS, DT, seir_model


def workers(settings: Settings) -> None:
    cases = {
        "school, exact": (se.load("school"), {"replicates": settings.sized(100_000)}),
        "SEIR, binomial": (
            seir_model(),
            {"engine": "binomial", "dt": DT, "until": DAYS, "replicates": settings.sized(10_000)},
        ),
    }
    for title, (model, options) in cases.items():
        contenders = [ours(f"{count} worker(s)", model, "R", workers=count, **options) for count in (2, 1)]
        race(f"{title}: two workers against one", contenders, settings)


def _growth(
    title: str, work: Callable[[int], object], sizes: list[int], unit: str, settings: Settings
) -> None:
    contenders = [
        Contender(f"{n:,}", lambda _, n=n: np.array([work(n) is None]), lambda _, n=n: n) for n in sizes
    ]
    race(title, contenders, settings, unit=unit, same_law=False)
    for size in sizes:
        tracemalloc.start()
        work(size)
        print(f"  {size:<34,}{tracemalloc.get_traced_memory()[1] / size:10,.0f} bytes allocated per {unit}")
        tracemalloc.stop()


def growth(settings: Settings) -> None:
    """A ratio of at most 1 is growth that is at most linear."""
    options = {"engine": "gillespie", "seed": 1, "workers": 1}
    replicates, towns = settings.sized(100_000), max(settings.sized(10_000), 10)
    _growth(
        "school: ten times the replicates",
        lambda n: se.simulate("school", replicates=n, **options),
        [replicates, 10 * replicates],
        "run",
        settings,
    )
    _growth(
        "sis: ten times the horizon",
        lambda n: se.simulate("sis", until=n, replicates=settings.sized(1000), **options),
        [300, 3000],
        "day",
        settings,
    )
    _growth(
        "building a sparse graph, up to its first output: ten times the towns",
        lambda n: se.simulate(towns_model(n), until=0, **options),
        [towns, 10 * towns],
        "town",
        settings,
    )
    _growth(
        "binomial steps on a sparse graph: ten times the towns",
        lambda n: se.simulate(
            towns_model(n), times=[0, 50], engine="binomial", dt=0.5, replicates=16, seed=1, workers=1
        ),
        [towns // 10, towns],
        "town",
        settings,
    )
