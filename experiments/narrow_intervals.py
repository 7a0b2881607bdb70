"""How often a fit of the ODE says that its intervals are too narrow, and how often they hold the truth.

    python -m experiments.narrow_intervals

Each case fits an SIR to 30 simulated data sets: daily cases, from the ODE itself or from stochastic runs.
"""

import warnings

import numpy as np
import pandas as pd

import stochepi as se

TRUTH, DAYS = {"beta": 0.5, "gamma": 0.25}, 60
CASES = {  # people, first cases, the engine that makes the data, and the shape of the reports' scatter
    "ODE, a million people": (1_000_000, 1000, "ode", None),
    "ODE, a million people, negbinomial": (1_000_000, 1000, "ode", 5),
    "ODE, a million people, 10 first cases": (1_000_000, 10, "ode", None),
    "stochastic, a million people": (1_000_000, 1000, "hybrid", None),
    "stochastic, 2,000 people": (2000, 5, "gillespie", None),
}


def trials(people, first, engine, shape, count, seed=1):
    """For each data set: whether the printout cautions, and whether the interval of beta holds."""
    model = se.Model(
        infected=["I"],
        compartments={"S": people - first, "I": first},
        parameters=TRUTH,
        transitions={"infection": f"S -> I @ beta * S * I / {people}", "recovery": "I -> @ gamma * I"},
    )
    many = {} if engine == "ode" else {"replicates": 2 * count, "seed": seed}
    means = 0.2 * se.simulate(model, until=DAYS, engine=engine, workers=1, **many).incidence("infection")
    means, random = np.resize(means[means.sum(axis=1) > 20], (count, DAYS)), np.random.default_rng(seed)
    mean = "0.2 * incidence(infection)"
    law = f"negbinomial(mean={mean}, shape={shape})" if shape else f"poisson({mean})"
    found = []
    for cases in random.poisson(means * random.gamma(shape, 1 / shape, means.shape) if shape else means):
        data = pd.DataFrame({"day": np.arange(1, DAYS + 1), "cases": cases})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", se.StochepiWarning)
            fit = se.fit(model, data, {"cases": law}, estimate=list(TRUTH), starts=1, seed=seed, workers=1)
        _, low, high = fit.estimates.loc["beta"]
        found.append({"cautions": "too narrow to trust" in str(fit), "holds": low <= TRUTH["beta"] <= high})
    return pd.DataFrame(found)


if __name__ == "__main__":
    print(pd.DataFrame({name: trials(*case, count=30).sum() for name, case in CASES.items()}).T)
