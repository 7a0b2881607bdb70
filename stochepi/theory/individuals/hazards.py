"""How the infection spreads while cases are few, read from the transitions.

A susceptible y is infected at the hazard Σ_r a_r(y) Σ_x b_r(x, stage of x), over *routes* r. The inner sum is
over all cases x, or over y's contacts in the route's network. A case leaves its stage by whichever of its
rates and waits ends first, and these depend on its own traits alone. Any other model is refused.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.errors import StochepiError
from stochepi.language.declarations import Branch, Term, Transition
from stochepi.language.grammar.syntax import Node, Number, multiply
from stochepi.program import operations as op
from stochepi.program.channels import CHANCE_TOLERANCE
from stochepi.program.functions import WAIT_NEEDS, are_possible_waits
from stochepi.theory.individuals.polynomials import NONLINEAR, Count, Expansion, Obstacle, Polynomial
from stochepi.theory.system import ON_AGENTS

OVER = -1  # the stage of whoever is no longer infected
_UNLISTED = "makes cases by way of {}, which `infected` does not list"


@dataclass(frozen=True, eq=False)
class Route:
    network: str | None
    susceptibility: np.ndarray  # (occupied compartment, kind)
    infectiousness: np.ndarray  # (kind, stage)


class Wait(NamedTuple):
    law: int
    mean: np.ndarray  # or a bounded law's first argument; by kind, as are the others
    second: np.ndarray  # the law's last argument
    chances: dict[int, np.ndarray]  # by the next stage


class Hazards:
    """A *stage* is an infected compartment. `entries` is (occupied compartment, kind, stage): where a new
    case starts. `people` is (occupied compartment, kind)."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion, self.parts = expansion, expansion.parts
        self.stages, self._occupied = self.parts.infected, list(expansion.occupied)
        self.people = np.outer(list(expansion.occupied.values()), expansion.shares)
        shape = *self.people.shape, len(self.stages)
        self._forces: dict[Count, np.ndarray] = defaultdict(lambda: np.zeros(shape))
        self.rates: list[dict[int, np.ndarray]] = [{} for _ in self.stages]  # by stage, then the next stage
        self.waits: list[list[Wait]] = [[] for _ in self.stages]
        self._onward: dict[str, set[str]] = defaultdict(set)
        for transition in self.parts.transitions.values():
            self._read(transition)
        self.entries = self._entries(sum(self._forces.values(), np.zeros(shape)))
        self.routes = self._routes()
        self._refuse_returns()

    def _read(self, transition: Transition) -> None:
        if transition.rate is None:
            self._read_wait(transition)
            return
        for branch in transition.branches:
            formula = multiply(transition.rate, branch.probability or Number(1))
            rate = self._expansion.of(formula, transition.source)
            if not rate or _counted(transition.left) == _counted(branch.right):
                continue
            origin, target = self._move(transition, branch)
            if origin in self.stages or target in self.stages:
                self._chances(transition)
                read = self._read_exit if origin in self.stages else self._read_infection
                read(transition, self._early(transition, rate), origin, target)

    def _move(self, transition: Transition, branch: Branch) -> tuple[str, str]:
        """Where one person goes; an empty text is the outside. Whoever else stands on both sides stays."""
        left, right = _counted(transition.left), _counted(branch.right)
        origin, target = next(iter(left), ""), "".join(right - left)
        if left - right != {origin: 1} or (right - left).total() > 1:
            raise _refusal(transition, "does not just move or remove the one person who stands first")
        if origin in self._occupied and (transition.wait or target not in self.stages):
            raise _refusal(transition, "moves uninfected people, so their numbers do not stay as they are")
        self._onward[origin].add(target)
        return origin, target

    def _early(self, transition: Transition, polynomial: Polynomial) -> Polynomial:
        for factor in (factor for monomial in polynomial for factor in monomial):
            if isinstance(factor, Obstacle):
                raise factor.source.error(_problem(factor.problem), factor.span, ON_AGENTS)
        weights = [
            np.frombuffer(x.weights) for m in polynomial for x in m if isinstance(x, Count) and x.weights
        ]
        if not all(((own >= 0) & (own < np.inf)).all() for own in (*polynomial.values(), *weights)):
            raise _refusal(transition, "has a term that can be negative, or is not finite")
        return self._expansion.early(polynomial)

    def _constant(self, transition: Transition, formula: Node) -> np.ndarray:
        found = self._early(transition, self._expansion.of(formula, transition.source))
        if any(found):
            raise _refusal(transition, NONLINEAR)
        return found.get((), 0 * self._expansion.shares)

    def _chances(self, transition: Transition) -> list[np.ndarray]:
        chances = [self._constant(transition, b.probability or Number(1)) for b in transition.branches]
        if np.abs(sum(chances) - 1).max() > CHANCE_TOLERANCE:
            raise transition.source.error("the branch probabilities do not add up to 1 for everybody")
        return chances

    def _stage(self, name: str) -> int:
        return self.stages.index(name) if name in self.stages else OVER

    def _read_wait(self, transition: Transition) -> None:
        assert transition.wait is not None
        origin = transition.left[0].compartment.name
        targets = [self._move(transition, branch)[1] for branch in transition.branches]
        if origin not in self.stages:
            if any(target in self.stages for target in targets):
                raise _refusal(transition, _UNLISTED.format(origin))
            return
        chances: dict[int, np.ndarray] = {}
        for stage, chance in zip(map(self._stage, targets), self._chances(transition), strict=True):
            chances[stage] = chances.get(stage, 0) + chance
        law = op.LAWS[transition.wait.function]
        mean, second = (self._constant(transition, transition.wait.arguments[k]) for k in (0, -1))
        if not are_possible_waits(law, mean, second).all():
            raise transition.source.error("the wait is impossible for some people", None, WAIT_NEEDS)
        self.waits[self._stage(origin)].append(Wait(law, mean, second, chances))

    def _read_exit(self, transition: Transition, rate: Polynomial, origin: str, target: str) -> None:
        if list(rate) != [(Count(origin),)]:
            raise _refusal(transition, NONLINEAR)
        rates, stage = self.rates[self._stage(origin)], self._stage(target)
        rates[stage] = rates.get(stage, 0) + rate[Count(origin),]

    def _read_infection(self, transition: Transition, rate: Polynomial, origin: str, target: str) -> None:
        for monomial, coefficient in rate.items():
            counts = [factor for factor in monomial if isinstance(factor, Count) and factor != Count(origin)]
            if not counts:
                imports = "brings in cases while nobody is infected"
                raise _refusal(transition, imports if origin in self._occupied else _UNLISTED.format(origin))
            if len(counts) > 1:
                raise _refusal(transition, NONLINEAR)
            if counts[0].compartment not in self.stages:
                raise _refusal(transition, _UNLISTED.format(counts[0].compartment))
            if origin in self._occupied:
                hazard = coefficient / self._expansion.occupied[origin]
                self._forces[counts[0]][self._occupied.index(origin), :, self._stage(target)] += hazard

    def _entries(self, total: np.ndarray) -> np.ndarray:
        entries = total / total.sum(axis=2, keepdims=True).clip(min=1e-300)
        for force in self._forces.values():
            if not np.allclose(force, entries * force.sum(axis=2, keepdims=True), rtol=1e-9, atol=1e-250):
                raise self._refusal("a new case's first stage depends on who infected it, as with strains")
        return entries

    def _routes(self) -> list[Route]:
        """Terms with one network and proportional susceptibilities are one route."""
        routes: list[Route] = []
        for count, force in self._forces.items():
            scale = (hazard := force.sum(axis=2)).max()
            new = Route(count.network, hazard / scale, np.zeros(force.shape[1:]))
            alike = (
                r for r in routes if r.network == new.network and is_close(r.susceptibility, hazard / scale)
            )
            if (route := next(alike, new)) is new:
                routes.append(new)
            weights = np.frombuffer(count.weights) if count.weights else 1
            route.infectiousness[:, self._stage(count.compartment)] += scale * weights
        return routes

    def _refuse_returns(self) -> None:
        """Lives must end. And on a network, a case's infector must not be open to infection again."""
        has_network = any(route.network for route in self.routes)
        links = {name: onward for name, onward in self._onward.items() if has_network or name in self.stages}
        if circle := _circle(links, self.stages):
            raise self._refusal(f"a case can come back to a stage that it has left ({' -> '.join(circle)})")

    def _refusal(self, problem: str) -> StochepiError:
        return refusal(self.parts.place("the model"), problem)


def _counted(side: tuple[Term, ...]) -> Counter[str]:
    return sum((Counter({term.compartment.name: term.count}) for term in side), Counter())


def is_close(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, rtol=1e-12, atol=0)


def _circle(links: dict[str, set[str]], stages: tuple[str, ...]) -> list[str]:
    """A shortest way from some stage back to itself, if there is any."""
    for stage in stages:
        ways, seen = [[stage]], set[str]()
        for way in ways:
            if stage in (onward := links.get(way[-1], set())):
                return [*way, stage]
            ways += [[*way, name] for name in sorted(onward - seen)]
            seen |= onward
    return []


def refusal(place: str, problem: str) -> StochepiError:
    return StochepiError(f"{place}: {problem}, which theory for individuals cannot follow; {ON_AGENTS}")


def _problem(problem: str) -> str:
    return f"theory for individuals cannot follow this, as it {problem}"


def _refusal(transition: Transition, problem: str) -> StochepiError:
    return transition.source.error(_problem(problem), None, ON_AGENTS)
