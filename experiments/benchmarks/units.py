"""The cost of an exact event on harder models, in units: what rebop spends on an event of a plain SIR."""

import numpy as np

import stochepi as se
from experiments.benchmarks.exact import by_event, sir_model, sir_network, towns_model
from experiments.benchmarks.exact_peers import rebop_loop
from experiments.benchmarks.racing import Contender, Settings, race

_SEASONAL = "0.3 * (1 + 0.3 * cos(2 * pi * t / 365))"
_RATES = {
    "constant rates": "0.3",
    "a power": "0.36 * (I + 1)^-0.03",
    "a logarithm": "0.3 / (1 + 0.02 * log(1 + I))",
    "a series of time": "interp(t, [0, 30, 60, 120], [0.3, 0.25, 0.35, 0.3])",
    "a series of the state": "interp(I, [0, 500, 1500, 3000], [0.3, 0.28, 0.25, 0.2])",
}
_WAITS = ("gamma(mean=10, shape=2.5)", "lognormal(mean=10, sd=5)", "fixed(10)")


def unit(people: int) -> Contender:
    """Whoever has recovered was infected too, but for the first cases."""
    cases = max(people // 10_000, 10)
    peer = rebop_loop(sir_network(people - cases, cases, 0.3 / people, 0.1, 300), 2, sparse=False)
    return Contender("rebop, native loop, plain SIR", lambda seed: 2 * peer.run(seed) - cases, np.sum)


def _race(title: str, contenders: list[Contender], settings: Settings) -> None:
    first = unit(max(settings.sized(1_000_000), 1000))
    race(f"{title}: the ratios are units", [first, *contenders], settings, unit="event", same_law=False)


def rates(settings: Settings) -> None:
    count = settings.sized(1024)
    contenders = [
        by_event(name, sir_model(rate), until=200, replicates=count) for name, rate in _RATES.items()
    ]
    _race(f"SIR at 10,000 people, exact, {count:,} replicates", contenders, settings)


def seasonal_path(settings: Settings) -> None:
    people = max(settings.sized(1_000_000), 1000)
    contender = by_event("seasonal", sir_model(_SEASONAL, people=people), until=200)
    _race(f"one SIR path at {people:,} people, exact", [contender], settings)


def waits(settings: Settings) -> None:
    count = settings.sized(256)
    contenders = [
        by_event(law, sir_model("0.3", f"after {law}"), until=200, replicates=count) for law in _WAITS
    ]
    _race(f"SIR at 10,000 people with a wait, exact, {count:,} replicates", contenders, settings)


def ages_model(ages: int, people: int) -> se.Model:
    """An SEIR with so many people of each age, who meet all others, but mostly those of a like age."""
    contacts = np.exp(-np.abs(np.subtract.outer(range(ages), range(ages))) / 3)
    return se.Model(
        infected=["E", "I"],
        groups={"age": range(ages)},
        compartments={"S[age]": people - 2, "E[age]": 0, "I[age]": 2, "R[age]": 0},
        parameters={"N[age]": people, "C[age, age]": 0.3 * contacts / np.linalg.eigvalsh(contacts).max()},
        transitions={
            "infection": "S[a] -> E[a] @ S[a] * sum(C[a, b] * I[b] / N[b] for b in age)",
            "onset": "E[a] -> I[a] @ 0.2 * E[a]",
            "recovery": "I[a] -> R[a] @ 0.1 * I[a]",
        },
    )


def exact_ages(settings: Settings) -> None:
    count, people = settings.sized(128), max(settings.sized(50_000), 100)
    contenders = [
        by_event(f"{ages} ages, {name}", ages_model(ages, size), until=300, every=10, replicates=replicates)
        for name, size, replicates in ((f"{count:,} replicates", 1000, count), ("one path", people, 1))
        for ages in (16, 20)
    ]
    _race("SEIR by age, exact", contenders, settings)


def _groups_model(groups: int, people: int, infection: str) -> se.Model:
    return se.Model(
        infected=["I"],
        groups={"town": range(groups)},
        compartments={"S[town]": people - 2, "I[town]": 2, "R[town]": 0},
        transitions={"infection": f"S[a] -> I[a] @ {infection}", "recovery": "I[a] -> R[a] @ 0.1 * I[a]"},
    )


def towns(settings: Settings) -> None:
    count = max(settings.sized(10_000), 10)
    models = {
        "uncoupled": _groups_model(count, 200, "0.3 * S[a] * I[a] / (S[a] + I[a] + R[a])"),
        "sparsely coupled": towns_model(count),
    }
    contenders = [by_event(name, model, times=[0, 150]) for name, model in models.items()]
    _race(f"one SIR path in {count:,} towns of 200, exact", contenders, settings)


def shared_sum(settings: Settings) -> None:
    count = max(settings.sized(3000), 10)
    model = _groups_model(count, 200, f"0.3 * S[a] * sum(I) / {200 * count}")
    contender = by_event("under one sum(I)", model, times=[0, 150])
    _race(f"one SIR path in {count:,} groups of 200, exact", [contender], settings)
