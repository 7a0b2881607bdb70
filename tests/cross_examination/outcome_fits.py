"""ABC on the final sizes of a generated model gives the exact posterior, or says that it failed."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import stochepi as se

ERRORS = 4.4  # standard errors of a share of one half
APPROXIMATION = 0.05  # by which a distribution function may be off besides
PRIORS = {
    "uniform(0.2, 6)": stats.uniform(0.2, 5.8),
    "loguniform(0.2, 6)": stats.loguniform(0.2, 6),
    "gamma(mean=2, shape=3)": stats.gamma(3, scale=2 / 3),
}
GRID = np.geomspace(0.2, 6, 60)  # its ends are the bounds


def generate(random):
    kind, size, cases = (
        random.choice(["SIR", "SEIR", "SIRD"]),
        int(random.integers(5, 16)),
        int(random.integers(1, 3)),
    )
    transitions = {
        "infection": f"S -> {'E' if kind == 'SEIR' else 'I'} @ b * S * I / {size}",
        "recovery": "I -> R @ I",
    }
    transitions |= {"SEIR": {"onset": "E -> I @ 2 * E"}, "SIRD": {"death": "I -> D @ 0.3 * I"}}.get(kind, {})
    counts = dict.fromkeys(str(kind), 0) | {"S": size - cases, "I": cases}
    infected = [name for name in "EI" if name in kind]
    model = se.Model(compartments=counts, parameters={"b": 1}, transitions=transitions, infected=infected)
    return f"{kind}, {cases} of {size}", model, size - cases


def law_of_sizes(model, b, most):
    table = se.theory.final_size_distribution(model, parameters={"b": b}).set_index("infections")
    return table["probability"].reindex(range(most + 1), fill_value=0).to_numpy()


def examine_abc(seed: int, draws: int = 500) -> list[str]:
    random = np.random.default_rng([seed, 3])
    label, model, most = generate(random)
    prior, engine = str(random.choice(list(PRIORS))), str(random.choice(["gillespie", "hybrid", "agents"]))
    truth = law_of_sizes(model, random.choice(GRID[10:-5]), most)
    sizes = random.choice(most + 1, random.choice([1, 2, 5, 20, 60]), p=truth / truth.sum())
    data, observe = [
        ({"infections": sizes}, None),
        ({"place": "here", "final_S": most - sizes}, None),
        ({"size": [*(sizes + 1), np.nan]}, {"size": "infections + 1"}),
    ][random.integers(3)]
    options = {"estimate": {"b": (0.2, 6)}, "priors": {"b": prior}, "engine": engine, "until": 500}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)  # they are read from the result
        fit = se.fit(
            model, pd.DataFrame(data), observe, algorithm="abc", draws=draws, seed=seed, workers=1, **options
        )
    place = f"abc {seed} ({label}; {prior}; {engine}; sizes {sizes.tolist()})"
    if not fit.converged:
        is_slander = any("lie outside" in text for text in fit.warnings)
        return [f"{place}: says that its own model's data lie outside it"] * is_slander
    fine = np.linspace(0.2, 6, 2000)
    logs = np.interp(fine, GRID, [np.log(law_of_sizes(model, b, most)[sizes]).sum() for b in GRID])
    below = cumulative_trapezoid(np.exp(logs - logs.max()) * PRIORS[prior].pdf(fine), fine, initial=0)
    error = stats.kstest(np.interp(fit.draws["b"], fine, below / below[-1]), "uniform").statistic
    allowed = APPROXIMATION + ERRORS * 0.5 / np.sqrt(fit.estimates["ess"]["b"])
    return [f"{place}: the posterior is off by {error:.3f}, not {allowed:.3f} or less"] * int(error > allowed)
