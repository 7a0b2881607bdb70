"""An answer for a model of individuals: refuse what is out of scope, then refine until two answers agree."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import compress

import numpy as np

from stochepi.language.declarations import Declarations
from stochepi.language.grammar.syntax import Contacts, Name, Node
from stochepi.language.people.population import Cliques, Degrees, EdgeList, GivenCliques
from stochepi.program.people.contacts import nodes_behind
from stochepi.theory.individuals.branching_process import BranchingProcess
from stochepi.theory.individuals.hazards import Hazards, refusal
from stochepi.theory.individuals.households import LARGEST_CLIQUE, size_law
from stochepi.theory.individuals.kinds import Kinds, traits_behind
from stochepi.theory.individuals.quadrature import OutOfReach, Resolution
from stochepi.theory.system import ON_AGENTS, System

_LEVELS = 7
_FEW_PEOPLE = 90


def individual_r0(system: System) -> float:
    return _refined(system, np.zeros(len(system.infected)), BranchingProcess.reproduction_number, 0.0)


def individual_extinction(system: System, cases: np.ndarray) -> float:
    """`cases` are by infected cell."""
    by_name = dict(zip(map(system.label, system.infected.tolist()), cases, strict=True))
    cases = np.array([by_name.get(name, 0) for name in system.parts.infected])
    return _refined(system, cases, BranchingProcess.extinction, 1.0)


def _refined(
    system: System, cases: np.ndarray, measure: Callable[[BranchingProcess], float], without_spread: float
) -> float:
    parts = system.parts
    formulas = _checked_formulas(parts, has_cases=bool(cases.any()))
    counts = zip(system.cell_names, system.start, strict=False)
    occupied = {name: count for name, count in counts if count > 0 and name not in parts.infected}
    before = math.nan
    with suppress(OutOfReach), np.errstate(all="ignore"):
        for resolution in map(Resolution, range(_LEVELS)):
            kinds = Kinds.of(parts, formulas, resolution)
            hazards = Hazards(kinds.expansion(occupied))
            _check_networks(parts, {route.network for route in hazards.routes})
            value = measure(BranchingProcess(hazards, kinds, cases)) if hazards.routes else without_spread
            if math.isclose(value, before, rel_tol=3e-6, abs_tol=1e-7):
                _mention_if_few(system, hazards)
                return value
            before = value
    raise system.refusal(
        "the average over its people does not settle. It may have too many traits, distinct values or "
        f"infectious stages, a jump that depends on several traits, or an infinite mean; {ON_AGENTS}"
    )


def _mention_if_few(system: System, hazards: Hazards) -> None:
    if 0 < (people := hazards.people[hazards.entries.any(axis=2)].sum()) < _FEW_PEOPLE:
        system.warn(
            f"the susceptible population is only {people:.3g}. That is too small for theory, "
            f"which overstates the spread; {ON_AGENTS}"
        )


def _checked_formulas(parts: Declarations, *, has_cases: bool) -> list[Node]:
    """Those of the transitions, and of the degrees that they need."""
    for name in parts.tracing:
        raise refusal(parts.place("tracing", name), "it ties the fates of cases to each other")
    for quantity in parts.quantities.values():
        if quantity.kind == "compartment" and quantity.dimensions:
            raise refusal(parts.place("compartment", quantity.name), "it has groups")
    formulas = [formula for transition in parts.transitions.values() for formula in transition.formulas]
    nodes = nodes_behind(formulas, parts)
    _check_events(parts, {node.name for node in nodes if isinstance(node, Name)})
    used = dict.fromkeys(node.network for node in nodes if isinstance(node, Contacts))
    structures = [parts.population.networks[name].structure for name in used if name]
    formulas += [structure.degree.root for structure in structures if isinstance(structure, Degrees)]
    tied = [
        any(isinstance(structure, GivenCliques) for structure in structures),
        not parts.population.trait_columns.keys().isdisjoint(traits_behind(formulas, parts)),
        any(has_cases or name not in parts.infected for name in parts.population.placed),
    ]
    if sum(tied) > 1:
        words = " and ".join(compress(["cliques", "traits", "first compartments"], tied))
        raise refusal(parts.place("people"), f"their {words} are given together, and may go together")
    return formulas


def _check_events(parts: Declarations, read: set[str]) -> None:
    for event in parts.events.values():
        for action in event.actions:
            name = action.target.name if action.target else ""
            if action.kind == "move" or name in read or parts.quantities[name].kind == "compartment":
                raise refusal(parts.place("event", event.name), "it changes the counts or the rates")


def _check_networks(parts: Declarations, used: set[str | None]) -> None:
    networks = [network for name, network in parts.population.networks.items() if name in used]
    for network in networks:
        place, structure = parts.place("network", network.name), network.structure
        if isinstance(structure, EdgeList):
            raise refusal(place, "its edges are given one by one, and not drawn at random")
        if isinstance(structure, Cliques | GivenCliques):
            if len(networks) > 1:
                raise refusal(place, "its cliques overlap with another network")
            if size_law(structure)[0].max() > LARGEST_CLIQUE:
                raise refusal(place, f"it has cliques of over {LARGEST_CLIQUE}")
