"""Fits to simulated data recover the truth or say that they failed, and their intervals cover.

The data are NumPy's noise on a solution of the ODE, and SciPy gives the truth's likelihood.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import stochepi as se

WORST_START = 1000  # times the truth, or as many times less
CLEARLY = 2.0  # of a log-likelihood, by which a maximum may fall short of the truth's
WITHIN = 1.85  # of a log-likelihood: a little less than the 1.92 that ends a 95% profile interval
SIGNIFICANCE = 1e-4  # of each test of coverage


@dataclass
class Case:
    label: str
    model: se.Model  # at the truth
    truth: dict
    bounds: dict
    times: np.ndarray
    observe: dict
    law: object  # SciPy's, of all the rows

    def data(self, random):
        return pd.DataFrame({"time": self.times, "y": self.law.rvs(random_state=random)})

    def fit(self, data, start, **options):
        """Warnings are read from the result."""
        parameters = {name: value for name, value in start.items() if name != "I"}
        options |= {"initial": {"I": start["I"]}} if "I" in start else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", se.StochepiWarning)
            options |= {"estimate": self.bounds, "seed": 1, "workers": 1}
            return se.fit(self.model, data, self.observe, parameters=parameters, **options)


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def epidemic(random):
    """A label, the parts of a model, and the time by which its first wave is over."""
    kind = random.choice(["SIR", "SEIR", "SIRS"])
    feature = random.choice(["plain", "wait", "groups", "event", "switch"], p=[0.35, 0.05, 0.2, 0.2, 0.2])
    size, is_mass_action = round(log_uniform(random, 1e2, 1e8)), random.random() < 0.5
    g, r0 = log_uniform(random, 0.05, 1), random.uniform(1.6, 4)
    cases = max(round(size * log_uniform(random, 1e-5, 1e-2)), 3)
    span = (np.log(size / cases) / (r0 - 1) * (2 if kind == "SEIR" else 1) + 4) / g
    a, axis = ("[a]", "[age]") if feature == "groups" else ("", "")
    force = "(0.3 * I[a] + 0.35 * sum(I))" if a else "I"
    force += "" if is_mass_action else " / N"
    force += {"event": " * mixing", "switch": " * if(t < day, 1, 1 - cut)"}.get(feature, "")
    entered = "E" if kind == "SEIR" else "I"
    transitions = {"infection": f"S{a} -> {entered}{a} @ b * S{a} * {force}"}
    timing = "after gamma(mean=1 / g, shape=3)" if feature == "wait" else f"@ g * I{a}"
    transitions["recovery"] = f"I{a} -> R{a} {timing}"
    if kind == "SEIR":
        transitions["onset"] = f"E{a} -> I{a} @ {1.5 * g} * E{a}"
    if kind == "SIRS":
        transitions["waning"] = f"R{a} -> S{a} @ {g / 15} * R{a}"
    counts = {"S": size - cases, "I": cases, "R": 0} | ({"E": 0} if kind == "SEIR" else {})
    parameters = {"N": size, "b": r0 * g / (size if is_mass_action else 1), "g": g}
    parts = {"compartments": {name + axis: count for name, count in counts.items()}}
    if feature == "groups":
        parts["groups"] = {"age": ["young", "old"]}
    if feature in ("event", "switch"):
        parameters |= {"day": 0.4 * span, "cut": random.uniform(0.2, 0.7), "mixing": 1}
    if feature == "event":
        parts["events"] = {"lockdown": {"at": "day", "set": {"mixing": "1 - cut"}}}
    label = f"{kind}, {feature}, {'mass action' if is_mass_action else 'by frequency'}, N = {size}"
    return label, parts | {"parameters": parameters, "transitions": transitions}, span


def noise(random, mean, means):
    """An observation's law as text and in SciPy, and the true value of any dispersion."""
    name, k = random.choice(["poisson", "poisson", "negbinomial", "normal"]), log_uniform(random, 5, 50)
    if name == "negbinomial":
        return f"negbinomial(mean={mean}, shape=k)", stats.nbinom(k, k / (k + means)), {"k": k}
    if name == "normal":
        return f"normal({mean}, sd)", stats.norm(means, sd := means.max() / k), {"sd": sd}
    return f"poisson({mean})", stats.poisson(means), {}


def generate(random, *, fewest_rows=8):
    label, parts, span = epidemic(random)
    rho, rows = random.uniform(0.2, 0.9), random.integers(fewest_rows, 40)
    times = np.arange(1, rows + 1) * span * random.uniform(0.5, 1.1) / rows
    runs = se.simulate(se.Model(**parts), engine="ode", times=[0, *times])
    is_incidence, is_grouped = random.random() < 0.5, "groups" in parts
    path = runs.incidence("infection")[0] if is_incidence else runs["I"][0, 1:]
    means = rho * np.maximum(path.reshape(rows, -1).sum(axis=1), 1e-12)
    seen = "infection" if is_incidence else "I"
    seen = f"sum({seen})" if is_grouped else seen
    text, law, dispersion = noise(
        random, f"rho * incidence({seen})" if is_incidence else f"rho * {seen}", means
    )
    parts["parameters"] |= {"rho": rho} | dispersion
    known = parts["parameters"] | ({} if is_grouped else {"I": parts["compartments"]["I"]})
    names = ["b", *(n for n in ("g", "rho", "cut", "I", "k", "sd") if n in known and random.random() < 0.55)]
    truth = {name: known[name] for name in names}
    bounds = {name: (0, 1) if name == "cut" else None for name in names}
    for name in ("b", "g"):
        if random.random() < 0.3:
            value = known[name]
            parts["parameters"][name] = {"value": value, "range": [0, value * log_uniform(random, 3, 1e4)]}
    if "rho" in names and random.random() < 0.5:
        bounds["rho"] = (0, 1)
    return Case(f"{label}, {text}", se.Model(**parts), truth, bounds, times, {"y": text}, law)


def wrong_start(random, case):
    """Half of the values are as wrong as allowed."""
    powers = np.clip(random.uniform(-2, 2, len(case.truth)), -1, 1)
    start = {n: value * WORST_START**p for (n, value), p in zip(case.truth.items(), powers, strict=True)}
    return {name: float(min(value, 0.999) if case.bounds[name] else value) for name, value in start.items()}


def attempt(seed):
    """A description, the truth, the fit (or the refusal), and how much less likely it is than the truth."""
    random = np.random.default_rng([seed, 1])
    case = generate(random)
    data, start = case.data(random), wrong_start(random, case)
    options = {"draws": 300, "warmup": 200} if random.random() < 0.15 else {}
    place = f"fit {seed} ({case.label}; truth {case.truth}; start {start}{'; MCMC' * bool(options)})"
    try:
        found = case.fit(data, start, **options)
    except se.StochepiError as refusal:
        return place, case.truth, refusal, np.inf
    density = case.law.logpmf if hasattr(case.law.dist, "pmf") else case.law.logpdf
    return place, case.truth, found, density(data["y"]).sum() - found.log_likelihood


def disagreements(place, truth, found, shortfall):
    if isinstance(found, se.StochepiError):
        return []
    estimates, problems = found.estimates, []
    # The medians of a posterior need not lie together on its ridge.
    is_fair = found.algorithm == "mle" or not any("not identified" in text for text in found.warnings)
    if found.converged and is_fair and shortfall > CLEARLY * (1 if found.algorithm == "mle" else 5):
        problems.append(f"converged, but {shortfall:.4g} below the truth's log-likelihood")
    # A profile is never lower than a point on it, so a truth this likely lies in every interval.
    if found.converged and found.algorithm == "mle" and shortfall > -WITHIN:
        problems += [
            f"leaves the true {name} out of {low:g} to {high:g}, at a shortfall of {shortfall:.3g}"
            for name, low, high in estimates[["low", "high"]].itertuples()
            if not low <= truth[name] <= high
        ]
    if not found.converged and not found.warnings:
        problems.append("did not converge, and gave no warning")
    if shortfall < CLEARLY and any("far outside" in text for text in found.warnings):
        problems.append("is as likely as the truth, but says that the data lie far outside it")
    if (
        not (estimates["low"] <= estimates["estimate"]).all()
        or (estimates["estimate"] > estimates["high"]).any()
    ):
        problems.append("has an estimate outside its own interval")
    return [f"{place}: {text}; found {estimates['estimate'].to_dict()}" for text in problems]


def examine_fit(seed: int) -> list[str]:
    """One generated model, fitted from a start that is wrong by up to 1,000 times."""
    return disagreements(*attempt(seed))


def examine_coverage(seed: int, data_sets: int) -> list[str]:
    """One generated model, fitted to many data sets: 95% intervals of its unknowns and of a forecast hold
    the truth that often. Fits that fail, and forecasts that warn, claim nothing."""
    random = np.random.default_rng([seed, 2])
    case = generate(random, fewest_rows=25)
    until = 1.2 * case.times[-1]
    future = se.simulate(case.model, engine="ode", times=[until])["I"].sum()
    held = {name: [] for name in (*case.truth, "the forecast of I")}
    for _ in range(data_sets):
        found = case.fit(case.data(random), case.truth)
        if not found.converged:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", se.StochepiWarning)
            ahead = found.forecast(until=until, replicates=400)["I"][:, -1].reshape(400, -1).sum(axis=1)
        for name, value in case.truth.items():
            held[name].append(found.estimates.loc[name, "low"] <= value <= found.estimates.loc[name, "high"])
        if not caught:
            held["the forecast of I"].append(np.quantile(ahead, 0.025) <= future <= np.quantile(ahead, 0.975))
    return [
        f"coverage {seed} ({case.label}): the 95% interval of {name} held in {sum(hits)} of {len(hits)} fits"
        for name, hits in held.items()
        if stats.binom.cdf(sum(hits), len(hits), 0.95) < SIGNIFICANCE
    ]
