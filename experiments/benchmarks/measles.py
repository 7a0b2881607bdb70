"""The particle filter on measles in London (He, Ionides and King 2010) against NumPy, and small filters."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import ndtr

import stochepi as se
from experiments.benchmarks.racing import Contender, Settings, race
from experiments.benchmarks.stepped import SCHOOL_OPTIONS, school_data, school_model
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.outcomes import Outcome

YEAR = 365.25
DT, START = 1 / YEAR, 1950 - 2 / YEAR  # a week before the first report
ONSET, RECOVERY, DEATH, IMPORTED, MIXING, NOISE = 28.9, 30.4, 0.02, 2.9, 0.976, 0.0878
CONTACT, AMPLITUDE, COHORT, ENTRY_DAY = 56.8 * (RECOVERY + DEATH), 0.554, 0.557, 251
REPORTED, OVERDISPERSION = 0.488, 0.116
TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))
IN_TERM, IN_HOLIDAYS = 1 + AMPLITUDE * 0.2411 / 0.7589, 1 - AMPLITUDE
SHARES = {"S": 0.0297, "E": 5.17e-5, "I": 5.14e-5}
REPORTS = (
    f"rounded(normal({REPORTED} * incidence(recovery), sqrt({REPORTED} * incidence(recovery)"
    f" * (1 - {REPORTED} + {OVERDISPERSION}^2 * {REPORTED} * incidence(recovery)))))"
)


def _first_counts(covariates: pd.DataFrame) -> dict[str, int]:
    people = np.interp(START, covariates["time"], covariates["pop"]) / (sum(SHARES.values()) + 0.97)
    return {name: round(share * people) for name, share in SHARES.items()}


def measles_model(covariates: pd.DataFrame) -> se.Model:
    """Nothing depends on the recovered, so neither filter follows them."""
    noise = f"gamma(mean=1, shape={DT / NOISE**2})"
    return se.Model(
        compartments=_first_counts(covariates),
        parameters={
            "w": noise,
            "years": list(covariates["time"]),
            "people": list(covariates["pop"]),
            "babies": list(covariates["birthrate"]),
            "entry_times": [year + ENTRY_DAY / YEAR - START for year in range(1950, 1964)],
        },
        definitions={
            "year": f"{START} + t",
            "day": f"mod(year, 1) * {YEAR}",
            "in_term": " or ".join(f"between(day, {first}, {last})" for first, last in TERMS),
            "season": f"if(in_term, {IN_TERM}, {IN_HOLIDAYS})",
            "pop": "interp(year, years, people)",
            "births": "interp(year, years, babies)",
        },
        transitions={
            "birth": f"-> S @ (1 - {COHORT}) * births",
            "infection": f"S -> E @ {CONTACT} * season * (I + {IMPORTED})^{MIXING} / pop * w * S",
            "onset": f"E -> I @ {ONSET} * E",
            "recovery": f"I -> @ {RECOVERY} * I",
            **{f"death_{name}": f"{name} -> @ {DEATH} * {name}" for name in SHARES},
        },
        events={
            "noise": {"every": DT, "set": {"w": noise}},
            "entry": {"at": "entry_times", "move": {"-> S": f"poisson({COHORT} * births)"}},
        },
    )


def _numpy_filter(cases: np.ndarray, covariates: pd.DataFrame, particles: int, seed: int) -> float:
    rng, total = np.random.default_rng(seed), 0.0
    years = START + DT * np.arange(7 * len(cases))
    days = years % 1 * YEAR
    # Our steps end where a term does. Here such a step takes the mean of the two sides.
    in_term = sum(np.clip(days + 1, *term) - np.clip(days, *term) for term in TERMS)
    season = IN_HOLIDAYS + (IN_TERM - IN_HOLIDAYS) * in_term
    contact = CONTACT * season / np.interp(years, covariates["time"], covariates["pop"])
    births = np.interp(years, covariates["time"], covariates["birthrate"])
    births *= (1 - COHORT) * DT + COHORT * ((days <= ENTRY_DAY) & (days + 1 > ENTRY_DAY))
    susceptible, exposed, infectious = (np.full(particles, n) for n in _first_counts(covariates).values())

    def exits(people: np.ndarray, hazard: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        leaving = rng.binomial(people, -np.expm1(-(hazard + DEATH) * DT))
        return leaving, leaving - rng.binomial(leaving, DEATH / (hazard + DEATH))

    for week, reported in enumerate(cases):
        recovered = np.zeros(particles, np.int64)
        for step in range(7 * week, 7 * week + 7):
            noise = rng.gamma(DT / NOISE**2, NOISE**2 / DT, particles)
            left_s, infections = exits(susceptible, contact[step] * (infectious + IMPORTED) ** MIXING * noise)
            (left_e, onsets), (left_i, recoveries) = exits(exposed, ONSET), exits(infectious, RECOVERY)
            susceptible += rng.poisson(births[step], particles) - left_s
            exposed += infections - left_e
            infectious += onsets - left_i
            recovered += recoveries
        mean = REPORTED * recovered
        sd = np.sqrt(mean * (1 - REPORTED + OVERDISPERSION**2 * mean))
        distance = np.abs(reported - mean)  # the lower tail keeps its digits
        with np.errstate(divide="ignore"):
            weights = ndtr((0.5 - distance) / sd) - (reported > 0) * ndtr((-0.5 - distance) / sd)
        cumulative = np.cumsum(weights)
        total += np.log(cumulative[-1] / particles)
        points = (rng.random() + np.arange(particles)) * (cumulative[-1] / particles)
        kept = np.searchsorted(cumulative, points)
        susceptible, exposed, infectious = susceptible[kept], exposed[kept], infectious[kept]
    return total


def measles(settings: Settings) -> None:
    folder, particles = settings.data / "measles_london", max(settings.sized(2000), 200)
    covariates = pd.read_csv(folder / "covariates.csv")
    cases = pd.read_csv(folder / "cases.csv")["cases"].to_numpy()
    cases = cases[: max(settings.sized(len(cases)), 50)]
    data = pd.DataFrame({"time": 7 * DT * np.arange(1, len(cases) + 1), "cases": cases})
    model = measles_model(covariates)
    options = {"observe": {"cases": REPORTS}, "engine": "binomial", "dt": DT, "workers": 1}
    one_filter = {
        "stochepi": lambda seed: se.log_likelihood(model, data, particles=particles, seed=seed, **options),
        "NumPy, vectorised": lambda seed: _numpy_filter(cases, covariates, particles, seed),
    }
    contenders = [
        Contender(name, lambda seed, one=one: np.array([one(seed)])) for name, one in one_filter.items()
    ]
    title = f"London measles filter, {len(cases)} weeks, {particles:,} particles"
    race(title, contenders, settings, unit="filter")


def _chain(settings: Settings, particles: int, chains: int, draws: int) -> Contender:
    """A whole fit, whose unit of work is a particle in one of the filters that it runs."""
    data, model, filters = school_data(settings), school_model(), []
    options = SCHOOL_OPTIONS | {"particles": particles, "chains": chains, "draws": draws, "warmup": 0}
    outcomes = ParticleFilter.outcomes

    def counted(particle_filter: ParticleFilter, values: np.ndarray, first: int = 0) -> list[Outcome]:
        filters.append(len(values))
        return outcomes(particle_filter, values, first)

    def run(seed: int) -> np.ndarray:
        filters.clear()
        with warnings.catch_warnings(), mock.patch.object(ParticleFilter, "outcomes", counted):
            warnings.simplefilter("ignore", se.StochepiWarning)  # such short chains do not converge
            se.fit(model, data, estimate=["beta"], seed=seed, **options)
        return np.array(filters)

    name = f"{particles:,} particles, {chains} chain{'s' * (chains > 1)}"
    return Contender(name, run, lambda batches: particles * batches.sum())


def small_filters(settings: Settings) -> None:
    many, draws = max(settings.sized(10_000), 500), max(settings.sized(1000), 10)
    contenders = [_chain(settings, many, 4, 10), *(_chain(settings, 200, n, draws) for n in (4, 1))]
    race("boarding-school filters inside MCMC", contenders, settings, unit="particle", same_law=False)
