"""Small models of individuals, built from the hazard of a susceptible."""

import stochepi as se

N = 100_000
EXPONENTIAL, FIXED = "@ I", "after fixed(1)"


def sir(hazard, period=EXPONENTIAL, *, to="I", start=None, transitions=None, infected=("I",), **more):
    return se.Model(
        infected=list(infected),
        compartments={"S": N, "R": 0} | dict.fromkeys(infected, 0) | {"I": 1} | (start or {}),
        parameters={"N": N} | more.pop("parameters", {}),
        transitions={"infection": f"S -> {to} @ S * ({hazard})", "recovery": f"I -> R {period}"}
        | (transitions or {}),
        **more,
    )


def on_graph(degree, hazard="0.3 * contacts(I, work)", period=EXPONENTIAL, **more):
    return sir(hazard, period, networks={"work": {"degree": degree}}, **more)


def at_home(cliques, hazard="0.5 * contacts(I, home) + I / N", period=EXPONENTIAL, **more):
    return sir(hazard, period, networks={"home": {"cliques": cliques}}, **more)


STAGES = {
    "onset": "E -> P: 0.7 | A: 0.3 after lognormal(mean=3, sd=2)",
    "death": "E -> @ 0.05 * E",
    "symptoms": "P -> I after gamma(mean=1, shape=0.4)",
    "isolation": "I -> Q: 0.9 | : 0.1 @ 0.3 * I",
    "release": "Q -> R after fixed(2)",
    "escape": "Q -> A after exponential(mean=5)",
    "clearance": "A -> R @ 0.4 * A",
}


def staged(hazard, **more):
    period, start = "after weibull(mean=2, shape=3)", {"E": 2, "A": 1}
    return sir(hazard, period, to="E", start=start, infected="QEPIA", transitions=STAGES, **more)
