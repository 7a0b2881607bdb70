"""The chain-binomial and the particle filter against NumPy vectorised over replicates, and epydemix."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

import stochepi as se
from experiments.benchmarks.exact import both_outputs
from experiments.benchmarks.racing import Contender, Settings, race

DT, DAYS, ONSET, RECOVERY = 0.25, 200, 0.2, 0.1


def numpy_seir(people: np.ndarray, cases: np.ndarray, contacts: np.ndarray, replicates: int) -> Contender:
    """Daily output of the four compartments. `contacts` includes the chance of transmission."""
    exposure = -DT * (contacts / people).T
    onset, recovery = -np.expm1(-ONSET * DT), -np.expm1(-RECOVERY * DT)

    def run(seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        output = np.zeros((DAYS + 1, 4, replicates, len(people)), np.int64)
        output[0, 0], output[0, 2] = people - cases, cases
        state = output[0].copy()
        susceptible, exposed, infectious, recovered = state
        for day in range(1, DAYS + 1):
            for _ in range(round(1 / DT)):
                force = infectious @ exposure if len(people) > 1 else infectious * exposure[0, 0]
                infections = rng.binomial(susceptible, -np.expm1(force))
                onsets, recoveries = rng.binomial(exposed, onset), rng.binomial(infectious, recovery)
                susceptible -= infections
                exposed += infections - onsets
                infectious += onsets - recoveries
                recovered += recoveries
            output[day] = state
        return output[-1, 3].sum(axis=1)

    return Contender("NumPy, vectorised", run)


def _epydemix_seir(people: np.ndarray, cases: np.ndarray, contacts: np.ndarray, replicates: int) -> Contender:
    from epydemix import EpiModel
    from epydemix.population import Population

    population = Population()
    population.add_population(people)
    population.add_contact_matrix(contacts)
    model = EpiModel(compartments=["S", "E", "I", "R"], use_default_population=True)
    model.set_population(population)
    model.add_transition("S", "E", "mediated", (1.0, "I"))
    model.add_transition("E", "I", "spontaneous", ONSET)
    model.add_transition("I", "R", "spontaneous", RECOVERY)
    start, initial = (
        pd.Timestamp("2020-01-01"),
        {"S": people - cases, "E": 0 * cases, "I": cases, "R": 0 * cases},
    )

    def run(seed: int) -> np.ndarray:
        results = model.run_simulations(
            start, start + pd.Timedelta(days=DAYS), initial, replicates, dt=DT, rng=seed
        )
        return results.get_stacked_compartments()["R_total"][:, -1]

    return Contender("epydemix", run)


def seir_model() -> se.Model:
    parameters = {"N": 1_000_000, "beta": 0.3, "sigma": ONSET, "gamma": RECOVERY}
    return se.load("seir").replace(parameters=parameters, initial={"I": 10})


def seir(settings: Settings) -> None:
    count = settings.sized(10_000)
    peer = np.array([1_000_000]), np.array([10]), np.array([[0.3]])
    contenders = [
        *both_outputs(seir_model(), "R", engine="binomial", dt=DT, until=DAYS, replicates=count),
        numpy_seir(*peer, count),
        _epydemix_seir(*peer, settings.sized(20)),
    ]
    race(
        f"SEIR at 1,000,000 people, binomial, dt={DT}, {DAYS} days, {count:,} replicates",
        contenders,
        settings,
    )


def ages(settings: Settings) -> None:
    count, folder = settings.sized(1000), settings.data / "contacts"
    people = pd.read_csv(folder / "population2020_GBR.csv", index_col=0)["population"]
    contacts = pd.read_csv(folder / "prem2021_GBR_all.csv", index_col=0)
    contacts *= 0.3 / np.abs(np.linalg.eigvals(contacts)).max()
    model = se.Model(
        infected=["E", "I"],
        groups={"age": list(people.index)},
        compartments={"S[a]": "N[a] - I[a]", "E[age]": 0, "I[age]": 10, "R[age]": 0},
        parameters={"N[age]": people, "C[age, age]": contacts},
        transitions={
            "infection": "S[a] -> E[a] @ S[a] * sum(C[a, b] * I[b] / N[b] for b in age)",
            "onset": f"E[a] -> I[a] @ {ONSET} * E[a]",
            "recovery": f"I[a] -> R[a] @ {RECOVERY} * I[a]",
        },
    )
    peer = people.to_numpy(), np.full(len(people), 10), contacts.to_numpy()
    contenders = [
        *both_outputs(model, "R", engine="binomial", dt=DT, until=DAYS, replicates=count),
        numpy_seir(*peer, count),
        _epydemix_seir(*peer, settings.sized(10)),
    ]
    race(f"16-age SEIR of the UK, binomial, dt={DT}, {DAYS} days, {count:,} replicates", contenders, settings)


BETA, MU_I, MU_R1, RHO = 3.572351, 1.941685, 0.3324675, 0.984544
SCHOOL_OPTIONS = {
    "observe": {"B": "poisson(rho * R1 + 1e-6)"},
    "engine": "binomial",
    "dt": 1 / 12,
    "workers": 1,
}


def _numpy_filter(in_bed: np.ndarray, particles: int, seed: int) -> float:
    rng, total = np.random.default_rng(seed), 0.0
    susceptible, infectious, resting = (np.full(particles, count) for count in (762, 1, 0))
    to_bed, from_bed = -np.expm1(-MU_I / 12), -np.expm1(-MU_R1 / 12)
    for observed in in_bed:
        for _ in range(12):
            infections = rng.binomial(susceptible, -np.expm1(infectious * (-BETA / 763 / 12)))
            bedded, risen = rng.binomial(infectious, to_bed), rng.binomial(resting, from_bed)
            susceptible -= infections
            infectious += infections - bedded
            resting += bedded - risen
        mean = RHO * resting + 1e-6
        log_weights = observed * np.log(mean) - mean - gammaln(observed + 1)
        cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
        total += log_weights.max() + np.log(cumulative[-1] / particles)
        kept = np.searchsorted(
            cumulative, (rng.random() + np.arange(particles)) * (cumulative[-1] / particles)
        )
        susceptible, infectious, resting = susceptible[kept], infectious[kept], resting[kept]
    return total


def school_data(settings: Settings) -> pd.DataFrame:
    return pd.read_csv(settings.data / "boarding_school_1978" / "pomp_bsflu.csv")[["day", "B"]]


def school_model() -> se.Model:
    return se.Model(
        compartments={"S": 762, "I": 1, "R1": 0},
        parameters={"beta": BETA, "rho": RHO},
        transitions={
            "infection": "S -> I @ beta * S * I / 763",
            "bed": f"I -> R1 @ {MU_I} * I",
            "rising": f"R1 -> @ {MU_R1} * R1",
        },
    )


def particle_filter(settings: Settings) -> None:
    data, model, options = school_data(settings), school_model(), SCHOOL_OPTIONS
    particles, filters = max(settings.sized(10_000), 500), 5
    one_filter = {
        "stochepi": lambda seed: se.log_likelihood(model, data, particles=particles, seed=seed, **options),
        "NumPy, vectorised": lambda seed: _numpy_filter(data["B"].to_numpy(), particles, seed),
    }
    contenders = [
        Contender(name, lambda seed, one=one: np.array([one(filters * seed + k) for k in range(filters)]))
        for name, one in one_filter.items()
    ]
    race(f"boarding-school particle filter, {particles:,} particles", contenders, settings, unit="filter")
