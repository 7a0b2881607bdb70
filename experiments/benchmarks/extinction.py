"""The hybrid engine and the outbreak estimators."""

import stochepi as se
from experiments.benchmarks.exact import ours
from experiments.benchmarks.racing import Settings, clock, race


def hybrid(settings: Settings) -> None:
    people = settings.sized(10_000_000)
    model = se.load("sars").replace(parameters={"N0": people}, initial={"Iu": 20})
    contenders = [
        ours("hybrid", model, "D", engine="hybrid", replicates=settings.sized(500)),
        ours("gillespie, with its lanes full", model, "D", replicates=16),
    ]
    few = Settings(min(settings.repeats, 2), settings.scale, settings.data)
    race(f"sars at {people:,} people, from 20 cases so that every run takes off", contenders, few)


def outbreaks(settings: Settings) -> None:
    precision = min(0.001 / settings.scale**0.5, 0.1)
    clock(
        f"minor outbreak of sars (threshold 100) to ±{precision:g}, two workers",
        lambda seed: se.minor_outbreak("sars", threshold=100, precision=precision, seed=seed, workers=2),
        settings,
    )
    threshold = settings.sized(1000)
    model = se.Model(
        infected=["I"],
        compartments={"I": 1},
        transitions={"birth": "I -> 2 I @ 0.8 * I", "death": "I -> @ I"},
    )
    clock(
        f"at least {threshold:,} infections at R0 = 0.8, to within 10%, two workers",
        lambda seed: se.major_outbreak(
            model, threshold=threshold, relative_precision=0.1, seed=seed, workers=2
        ),
        settings,
    )
