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


def _hard_to_leap() -> dict[str, tuple[se.Model, float]]:
    """Models, with their horizons, whose rates are stiff or switch."""

    def model(counts: dict[str, int], *transitions: str, **table: object) -> se.Model:
        named = {f"t{k}": text for k, text in enumerate(transitions)}
        return se.Model(compartments={"R": 0, **counts}, transitions=named, **table)

    town, recovery = {"S": 99_900, "I": 100}, "I -> R @ 0.2 * I"
    sir = ("S -> I @ 0.4 * S * I / 1e5", recovery)
    exchange = ("A -> B @ 100 * A", "B -> A @ 100 * B", "-> R @ A / 10")
    measures = {
        "shut": {"when": "I > 520", "set": {"beta": 0.1}},
        "open": {"when": "I < 480", "set": {"beta": 0.4}},
    }
    return {
        "300 beds": (model(town | {"H": 0}, *sir, "I -> H @ (H < 300) * 0.01 * I", "H -> R @ 0.1 * H"), 150),
        "sliding along a threshold": (
            model(town, "S -> I @ if(I > 1000, 0.1, 0.4) * S * I / 1e5", recovery),
            200,
        ),
        "measures that come and go": (
            model(town, "S -> I @ beta * S * I / 1e5", recovery, parameters={"beta": 0.4}, events=measures),
            400,
        ),
        "a fast exchange among 20": (model({"A": 10, "B": 10}, *exchange), 50),
        "a fast exchange among 200": (model({"A": 100, "B": 100}, *exchange), 5),
        "a fast exchange among 2,000": (model({"A": 1000, "B": 1000}, *exchange), 1),
        "one switch that a large flow hangs on": (
            model({"A": 1, "B": 0, "X": 10_000}, *exchange[:2], "-> X @ 2e4 * A", "X -> R @ X"),
            5,
        ),
        "a switch at every tenth of a day": (
            model(town, "S -> I @ if(mod(t, 0.2) < 0.1, 0.8, 0) * S * I / 1e5", recovery),
            150,
        ),
        "sliding, with a gamma wait": (
            model(
                town, "S -> I @ if(I > 1000, 0.1, 0.4) * S * I / 1e5", "I -> R after gamma(mean=5, shape=3)"
            ),
            40,
        ),
    }


def switching(settings: Settings) -> None:
    for title, (model, until) in _hard_to_leap().items():
        for count in (1, settings.sized(160)):
            contenders = [
                ours(engine, model, "R", engine=engine, times=[0, until], replicates=count)
                for engine in ("gillespie", "hybrid")
            ]
            race(f"{title}, {count} replicates", contenders, settings)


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
