"""Other exact simulators, each at the quickest settings that we could find, with daily output."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments.benchmarks.racing import Contender


@dataclass(frozen=True)
class Reaction:
    reactants: tuple[str, ...]
    products: tuple[str, ...]
    rate: float | str  # a mass-action constant, or the whole rate

    @property
    def formula(self) -> str:
        return self.rate if isinstance(self.rate, str) else "*".join([repr(self.rate), *self.reactants])


@dataclass(frozen=True)
class Network:
    initial: dict[str, int]
    reactions: list[Reaction]
    until: int
    measured: str  # the species whose final count is compared


def rebop_loop(network: Network, replicates: int, *, sparse: bool) -> Contender:
    """The native loop: the public `run` spends most of its time building an xarray."""
    import rebop

    simulator = rebop.Gillespie()
    for reaction in network.reactions:
        simulator.add_reaction(reaction.rate, list(reaction.reactants), list(reaction.products))
    native, until = simulator.gillespie, network.until
    native.set_init(network.initial)

    def run(seed: int) -> np.ndarray:
        seeds = range(seed * replicates, (seed + 1) * replicates)
        return np.array(
            [native.run(until, until, {}, seed=s, sparse=sparse)[1][network.measured][-1] for s in seeds]
        )

    return Contender(f"rebop, native loop, {'sparse' if sparse else 'dense'}", run)


def gillespy2_cpp(network: Network, replicates: int) -> Contender:
    """Compiled for the model beforehand, off the clock."""
    import gillespy2

    # Its build looks for SCons on the path, and otherwise outside the virtual environment.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    model = gillespy2.Model()
    model.add_species(
        [gillespy2.Species(name=n, initial_value=v, mode="discrete") for n, v in network.initial.items()]
    )
    for k, reaction in enumerate(network.reactions):
        sides = (
            {name: side.count(name) for name in side} for side in (reaction.reactants, reaction.products)
        )
        model.add_reaction(gillespy2.Reaction(f"r{k}", *sides, propensity_function=reaction.formula))
    model.timespan(np.arange(network.until + 1.0))
    solver = gillespy2.SSACSolver(model=model, variable=False)

    def run(seed: int) -> np.ndarray:
        return np.array(
            [path[network.measured][-1] for path in solver.run(number_of_trajectories=replicates, seed=seed)]
        )

    return Contender("GillesPy2, C++ solver", run)


def roadrunner_gillespie(network: Network, replicates: int) -> Contender:
    import roadrunner

    runner = roadrunner.RoadRunner()
    runner.addCompartment("cell", 1, False)
    for name, count in network.initial.items():
        runner.addSpecies(name, "cell", initAmount=count, hasOnlySubstanceUnits=True, forceRegenerate=False)
    for k, reaction in enumerate(network.reactions):
        runner.addReaction(
            f"r{k}", list(reaction.reactants), list(reaction.products), reaction.formula, False
        )
    runner.regenerateModel()
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.timeCourseSelections = list(network.initial)
    column = list(network.initial).index(network.measured)

    def one() -> float:
        runner.reset()
        return runner.simulate(0, network.until, network.until + 1)[-1, column]

    def run(seed: int) -> np.ndarray:
        runner.integrator.seed = seed
        return np.array([one() for _ in range(replicates)])

    return Contender("libRoadRunner", run)
