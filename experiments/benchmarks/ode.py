"""The ODE engine against libRoadRunner, on many solutions with random parameters."""

import numpy as np

import stochepi as se
from experiments.benchmarks.racing import Contender, Settings, race

UNTIL, SPECIES = 30, ["S", "I", "R"]
RANDOM = {"beta": "uniform(0.0015, 0.003)", "alpha": "uniform(0.3, 0.7)"}
# Against an exact solution, its worst count is then out by 4e-9 and ours by 5e-9. At 1e-9 it is 9e-8.
PEER_TOLERANCE = 1e-10
AGREEMENT = 1e-7


class DifferentSolutions(Exception):
    pass


class RoadRunnerSchool:
    """Compiled beforehand, off the clock. Adams' methods are quicker here than the default, BDF."""

    def __init__(self) -> None:
        import roadrunner

        runner = self._runner = roadrunner.RoadRunner()
        runner.addCompartment("cell", 1, False)
        for name, count in zip(SPECIES, (762, 1, 0), strict=True):
            runner.addSpecies(
                name, "cell", initAmount=count, hasOnlySubstanceUnits=True, forceRegenerate=False
            )
        for name in RANDOM:
            runner.addParameter(name, 0, False)
        runner.addReaction("infection", ["S", "I"], ["I", "I"], "beta * S * I", False)
        runner.addReaction("recovery", ["I"], ["R"], "alpha * I", False)
        runner.regenerateModel()
        runner.integrator.stiff, runner.integrator.relative_tolerance = False, PEER_TOLERANCE
        runner.timeCourseSelections = SPECIES

    def paths(self, parameters: np.ndarray) -> np.ndarray:
        """(solution, day, species), from (solution, parameter)."""
        runner, paths = self._runner, np.empty((len(parameters), UNTIL + 1, len(SPECIES)))
        for k, line in enumerate(parameters):
            runner.reset()
            runner.model.setGlobalParameterValues(line)
            paths[k] = runner.simulate(0, UNTIL, UNTIL + 1)
        return paths


def ode(settings: Settings) -> None:
    count, model, peer = (
        settings.sized(1000),
        se.load("school").replace(parameters=RANDOM),
        RoadRunnerSchool(),
    )

    def solved(seed: int, **options: object) -> se.Runs:
        return se.simulate(
            model, engine="ode", replicates=count, until=UNTIL, seed=seed, workers=1, **options
        )

    # The peer is handed the same parameters, off the clock.
    runs = {seed: solved(seed) for seed in range(1, settings.repeats + 2)}
    drawn = {seed: np.ascontiguousarray(found.drawn[list(RANDOM)]) for seed, found in runs.items()}
    ours = np.stack([runs[1][name] for name in SPECIES], axis=-1)
    difference = np.abs(peer.paths(drawn[1])[:, 1:] / ours[:, 1:] - 1).max()
    if not difference < AGREEMENT:
        raise DifferentSolutions(f"stochepi and libRoadRunner differ by {difference:.1e} of a count")
    contenders = [
        Contender("stochepi", lambda seed: solved(seed, record=SPECIES)["R"][:, -1]),
        Contender("stochepi, recording everything", lambda seed: solved(seed)["R"][:, -1]),
        Contender("libRoadRunner", lambda seed: peer.paths(drawn[seed])[:, -1, -1]),
    ]
    title = f"school, ODE, {count:,} random parameters, daily to day {UNTIL}; agreeing to {difference:.0e}"
    race(title, contenders, settings, unit="solution", same_law=False)
