"""The first generations as a multitype branching process, in a population so large that they never meet.

A *type* of new case is a well-mixed route, or a network with one susceptibility a. Let v be the chance that
the line of each type survives. A case with the doses B (see `lives`) starts no surviving line with the chance

    exp(-Σ_r B_r A_r v_r) · Π_l G_l(1 - ψ_l),        ψ_l = Σ_a share(a) · (1 - exp(-a·B)) · v_(l, a).

A_r is the total susceptibility to the well-mixed route r, and G_l generates the case's edges in network l.
Averaging over whom each type reaches gives v = F(v). Its largest solution gives the chance of a minor
outbreak (Harris 1963), and the spectral radius of its slope at 0 is R0. Whoever is more susceptible or has
more contacts is reached more often, so later cases differ from the first. With cliques, a step of the process
is a whole clique's outbreak, and the radius is R*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from stochepi.language.people.population import Cliques, Degrees, GivenCliques
from stochepi.theory.individuals.configuration_model import DegreeLaw
from stochepi.theory.individuals.hazards import Hazards, refusal
from stochepi.theory.individuals.households import Household
from stochepi.theory.individuals.kinds import Kinds
from stochepi.theory.individuals.lives import Lives
from stochepi.theory.individuals.quadrature import distinct, require_room
from stochepi.theory.next_generation.spectra import largest_fixed_point, leading_eigenvalue

_TRACE = 1e-150  # F is worked out with no cancellation, so its slope is F(trace) / trace
_ENDLESS = 1e50  # cases that never recover cause more


@dataclass(frozen=True, eq=False)
class _Layer:
    """The types of one network, or those of well-mixed routes if there are no `degrees`."""

    offspring: np.ndarray  # (sort, life, type): the mean number, in all or by one edge
    arrivals: np.ndarray  # (type, sort, stage): the law of such a new case
    degrees: DegreeLaw | None = None


class BranchingProcess:
    def __init__(self, hazards: Hazards, kinds: Kinds, cases: np.ndarray) -> None:
        self._hazards, self._cases, networks = hazards, cases, hazards.parts.population.networks
        used = {r.network: networks[r.network].structure for r in hazards.routes if r.network}
        laws = {name: DegreeLaw(own.degree, kinds) for name, own in used.items() if isinstance(own, Degrees)}
        first = hazards.entries.any(axis=(0, 1)) | (cases > 0)
        self._lives = Lives(hazards, [law.lines for law in laws.values()], first, kinds.resolution.points)
        self._shares = self._lives.pooled(kinds.shares[None, :, None]).ravel()
        self._layers = [self._well_mixed(), *(self._by_edge(name, law) for name, law in laws.items())]
        homes = (self._at_home(n, own) for n, own in used.items() if isinstance(own, Cliques | GivenCliques))
        self._household = next(homes, None)
        self._ends = np.cumsum([len(layer.arrivals) for layer in self._layers])

    def reproduction_number(self) -> float:
        def slope(directions: np.ndarray) -> np.ndarray:
            return np.apply_along_axis(lambda v: self._next(_TRACE * v) / _TRACE, 0, directions)

        number = leading_eigenvalue(slope, self._ends[-1]) if self._ends[-1] else 0.0
        return np.inf if number > _ENDLESS else number

    def extinction(self) -> float:
        """From the first cases, who are random people with all their edges."""
        if self.reproduction_number() <= 1 + 1e-12:
            return 1.0
        survival = largest_fixed_point(lambda v: self._next(v.clip(min=0)), self._ends[-1])
        first = self._shares @ self._survival(survival, [None])[0]
        return float(np.prod((1 - first).clip(min=0) ** self._cases))

    def _next(self, survival: np.ndarray) -> np.ndarray:
        found = zip(self._layers, self._survival(survival, self._layers), strict=True)
        return np.concatenate([np.tensordot(layer.arrivals, own) for layer, own in found])

    def _survival(self, survival: np.ndarray, ways: Sequence[_Layer | None]) -> list[np.ndarray]:
        """(sort, first stage), for a case that was infected in each of some ways."""
        shares = zip(self._layers, np.split(survival, self._ends[:-1]), strict=True)
        means = {layer: layer.offspring @ own for layer, own in shares}

        @cache
        def escape(layer: _Layer, came_by_it: bool) -> np.ndarray:
            if layer.degrees is None:
                return -means[layer]
            return layer.degrees.escape(means[layer], self._lives.kinds, came_by_one=came_by_it)

        found = [-np.expm1(sum(escape(layer, layer is way) for layer in self._layers)) for way in ways]
        found = [self._household.survival(own) for own in found] if self._household else found
        stages = self._lives.starts[:, None] == np.arange(len(self._cases))
        return [(self._lives.chances * own) @ stages for own in found]

    def _routes(self, network: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Their (route, occupied compartment, kind) susceptibilities, and (sort, life, route) doses."""
        routes = self._hazards.routes
        chosen = [k for k, route in enumerate(routes) if route.network == network]
        return np.array([route.susceptibility for route in routes])[chosen], self._lives.doses[..., chosen]

    def _reached(self, people: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (type, occupied compartment, kind) weights: each type's total, and the law of its cases."""
        totals = people.sum(axis=(1, 2))
        arrivals = self._lives.pooled(np.einsum("tck,cks->tks", people, self._hazards.entries))
        return totals, arrivals / totals.clip(min=1e-300)[:, None, None]

    def _well_mixed(self) -> _Layer:
        susceptibility, doses = self._routes(None)
        totals, arrivals = self._reached(susceptibility * self._hazards.people)
        return _Layer(doses * totals, arrivals)

    def _contacts(self, network: str, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each susceptibility but 0: its share of contacts, the chance of infecting one, and its law."""
        susceptibility, doses = self._routes(network)
        table = susceptibility.reshape(len(susceptibility), -1)
        firsts, codes = distinct(list(table), table.shape[1])
        types = np.flatnonzero(table[:, firsts].any(axis=0))
        require_room(len(types) * max(self._lives.chances.size, self._hazards.entries.size))
        ends = self._hazards.people * degrees
        shares, arrivals = self._reached((codes.reshape(ends.shape) == types[:, None, None]) * ends)
        return shares / max(ends.sum(), 1e-300), -np.expm1(-doses @ table[:, firsts[types]]), arrivals

    def _by_edge(self, network: str, law: DegreeLaw) -> _Layer:
        shares, infecting, arrivals = self._contacts(network, law.means)
        return _Layer(infecting * shares, arrivals, law)

    def _at_home(self, network: str, cliques: Cliques | GivenCliques) -> Household:
        shares, infecting, arrivals = self._contacts(network, np.ones(1))
        if len(shares) > 1:
            place = self._hazards.parts.place("network", network)
            raise refusal(place, "the members of a clique differ in their susceptibility to each other")
        later = arrivals[0][:, self._lives.starts] * self._lives.chances
        return Household(cliques, shares[0], infecting[..., 0], later)
