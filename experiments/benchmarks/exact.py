"""The exact engine against its peers, and against itself on harder models."""

import numpy as np

import stochepi as se
from experiments.benchmarks.exact_peers import (
    Network,
    Reaction,
    gillespy2_cpp,
    rebop_loop,
    roadrunner_gillespie,
)
from experiments.benchmarks.racing import Contender, Settings, race


def ours(name: str, model: se.Model, measured: str, *, workers: int = 1, **options: object) -> Contender:
    options = {"engine": "gillespie", "workers": workers, **options}

    def run(seed: int) -> np.ndarray:
        final = se.simulate(model, seed=seed, **options)[measured][:, -1]
        return final.reshape(len(final), -1).sum(axis=1)  # a copy, so the paths are freed on our own time

    return Contender(name, run)


def both_outputs(model: se.Model, measured: str, **options: object) -> list[Contender]:
    """With the peers' output, which is the compartments, and with our default, which is more."""
    return [
        ours("stochepi", model, measured, record=list(model.compartments), **options),
        ours("stochepi, recording everything", model, measured, **options),
    ]


def _peers(network: Network, replicates: int, slow_replicates: int) -> list[Contender]:
    return [
        rebop_loop(network, replicates, sparse=False),
        rebop_loop(network, replicates, sparse=True),
        gillespy2_cpp(network, slow_replicates),
        roadrunner_gillespie(network, slow_replicates),
    ]


def sir_network(susceptible: int, cases: int, infection: float, recovery: float, until: int) -> Network:
    reactions = [Reaction(("S", "I"), ("I", "I"), infection), Reaction(("I",), ("R",), recovery)]
    return Network({"S": susceptible, "I": cases, "R": 0}, reactions, until, "R")


def school(settings: Settings) -> None:
    count = settings.sized(100_000)
    contenders = both_outputs(se.load("school"), "R", replicates=count, until=30)
    contenders += _peers(sir_network(762, 1, 0.00218, 0.5, 30), count, settings.sized(5000))
    race(f"school, exact, {count:,} replicates, daily to day 30", contenders, settings)


def sars(settings: Settings) -> None:
    people, count = settings.sized(100_000), 1024
    model = se.load("sars").replace(parameters={"N0": people})
    k, b, q, u, p, v, m, w = (model.parameters[name] for name in "kbqupvmw")
    infections = {"E": b * (1 - q), "Eq": b * q, "Sq": q * (1 - b)}
    # N0 - D is the cheapest way to write the living.
    reactions = [
        Reaction(("S",), (to,), f"{k * share!r}*S*Iu/({people} - D)") for to, share in infections.items()
    ]
    linear = [("Sq", "S", u), ("E", "Iu", p), ("Eq", "Iq", p), ("Iu", "Id", w), ("Iq", "Id", w)]
    linear += [(source, to, rate) for source in ("Iu", "Iq", "Id") for to, rate in (("R", v), ("D", m))]
    reactions += [Reaction((source,), (to,), rate) for source, to, rate in linear]
    network = Network(dict.fromkeys(model.compartments, 0) | {"S": people - 1, "Iu": 1}, reactions, 1000, "D")
    contenders = [*both_outputs(model, "D", replicates=count), *_peers(network, 64, 16)]
    # The peers run fewer replicates, of which a varying share takes off; deaths measure the work done.
    contenders = [Contender(c.name, c.run, lambda deaths: deaths.sum() + 1) for c in contenders]
    race(f"sars at {people:,} people, exact, {count:,} replicates", contenders, settings, unit="death")


def single_path(settings: Settings) -> None:
    people = settings.sized(1_000_000)
    model = se.load("sir").replace(parameters={"N": people}, initial={"I": 100})
    contenders = [
        ours("stochepi", model, "R", until=200),
        *_peers(sir_network(people - 100, 100, 0.3 / people, 0.1, 200), 1, 1),
    ]
    race(f"one SIR path at {people:,} people, exact", contenders, settings)


def by_event(name: str, model: se.Model, **options: object) -> Contender:
    def run(seed: int) -> np.ndarray:
        runs = se.simulate(model, engine="gillespie", seed=seed, workers=1, **options)
        return sum(
            runs[transition][:, -1].reshape(runs.replicates, -1).sum(axis=1)
            for transition in model.transitions
        )

    return Contender(name, run, np.sum)


def sir_model(infection: str, recovery: str = "@ 0.1 * I", *, people: int = 10_000) -> se.Model:
    transitions = {"infection": f"S -> I @ {infection} * S * I / {people}", "recovery": f"I -> R {recovery}"}
    return se.Model(infected=["I"], compartments={"S": people - 10, "I": 10, "R": 0}, transitions=transitions)


def interventions(settings: Settings) -> None:
    models = {
        "constant rates": sir_model("0.3"),
        "seasonal": sir_model("0.3 * (1 + 0.3 * cos(2 * pi * t / 365))"),
        "weekends": sir_model("if(mod(t, 7) >= 5, 0.2, 0.34)"),
        "gamma infectious period": sir_model("0.3", "after gamma(mean=10, shape=4)"),
    }
    contenders = [
        by_event(name, model, until=200, replicates=settings.sized(1024)) for name, model in models.items()
    ]
    race(
        "SIR at 10,000 people, exact: what time and waits cost",
        contenders,
        settings,
        unit="event",
        same_law=False,
    )


def towns_model(towns: int) -> se.Model:
    """Each town is coupled to itself and to four others picked at random, so memory is reached at random."""
    from scipy.sparse import coo_array

    rows = np.repeat(np.arange(towns), 5)
    columns = np.where(
        np.arange(5 * towns) % 5, np.random.default_rng(1).integers(towns, size=5 * towns), rows
    )
    return se.Model(
        infected=["I"],
        groups={"town": range(towns)},
        compartments={"S[town]": 198, "I[town]": 2, "R[town]": 0},
        parameters={
            "C[town, town]": coo_array(
                (np.where(rows == columns, 0.2, 0.025), (rows, columns)), (towns, towns)
            )
        },
        definitions={"N[a]": "S[a] + I[a] + R[a]"},
        transitions={
            "infection": "S[a] -> I[a] @ S[a] * sum(C[a, b] * I[b] / N[b] for b in town)",
            "recovery": "I[a] -> R[a] @ 0.1 * I[a]",
        },
    )


def graph(settings: Settings) -> None:
    most = max(settings.sized(10_000), 100)
    contenders = [
        by_event(f"{n:,} towns", towns_model(n), times=[0, 150], replicates=most // n) for n in (100, most)
    ]
    race("exact SIR on a sparse graph", contenders, settings, unit="event", same_law=False)
