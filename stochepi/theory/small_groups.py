"""Whether groups are too small for theory, which takes each case to meet an endless supply of susceptibles.

In a household, a case soon runs out of people to infect (Ball, Mollison and Scalia-Tomba 1997). If a share
s of a case's line returns to its own group of n, about 2s/(1 - s) of that group are already its kin,
and so about 2s²/((1 - s) n) of all contacts are wasted. Groups that mix freely have a tiny s.
Likewise siblings compete for the same few people, whatever their own group: if shares s of a case's contacts
go to pools of n, about the sum of 2s²/n are wasted.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from stochepi.theory.next_generation.carriers import with_later
from stochepi.theory.next_generation.linearisation import Linearisation
from stochepi.theory.next_generation.spectra import LARGEST_DENSE, solved

_ERROR = 0.03  # relative; a larger one is mentioned
_TOWN = 200  # an outbreak that takes off among so many is major by itself
_VILLAGE = 90  # no larger population is too small as a whole
_EARLY = 3  # generations, which are all that R0 and the growth rate speak of
_SAMPLED = 12


class Groups:
    """A *group* is an infected cell that new cases enter, with the susceptibles whom they come from."""

    def __init__(self, linear: Linearisation, state: np.ndarray) -> None:
        self.linear, self.system, self.state = linear, linear.system, state
        system, program = linear.system, linear.system.program
        infecting = np.flatnonzero(program.channels.gains > 0)
        takes = (system.changes[infecting] < 0).multiply(program.is_infected == 0).astype(float)
        self._pools = sparse.csr_array(((linear.changes[infecting] > 0).astype(float).T @ takes) > 0)
        self.sizes = self._pools @ state[: program.cells]
        self.population = state[: program.cells] @ (self._pools.sum(axis=0) > 0)
        self.cases = state[system.infected]
        if not self.cases.any():
            self.cases = 1.0 * linear.seeded_by_events
        self._totals, self._positions = np.zeros(linear.size), np.zeros(linear.size, np.int64)
        for name in system.parts.infected:
            cells = np.flatnonzero(np.isin(system.infected, program.layout.state[name].rows))
            self._totals[cells] = state[: program.cells] @ (self._pools[cells].sum(axis=0) > 0)
            self._positions[cells] = np.arange(len(cells))

    @property
    def any_small(self) -> bool:
        """Whether there are groups that could be too small."""
        return self._any_small_own or self._crowding[0] > 0

    @property
    def _any_small_own(self) -> bool:
        return bool(((self.sizes > 0) & (self.sizes < np.minimum(self._totals, 10 * _TOWN))).any())

    def mention_if_small(self, number: float, *, outbreak: bool = False, enough: float = _TOWN) -> None:
        """`number` is R0. The fate of an `outbreak` is the more sensitive the nearer that is to 1.
        A group of `enough` people is not small, if it can keep an outbreak going."""
        if not 0 < number < np.inf:
            return
        if outbreak and self._is_small_population(number):
            self._warn(f"the susceptible population is only {self.population:.3g}")
            return
        allowed = _ERROR * (max(abs(number - 1), 0.1) if outbreak else 2)
        if self._any_small_own:
            chosen, share = self._chosen, self._own_share(number)
            sizes = self.sizes[chosen]
            generations = np.minimum(1 / (1 - share), np.inf if outbreak else _EARLY)
            wasted = 2 * share**2 * generations / sizes * (1 - sizes / self._totals[chosen]) ** 2
            small = (wasted > allowed) & ((sizes < enough) | (share * number < 0.9))
            if self._matter(small):
                worst = chosen[small][np.argmax(self._first_offspring[small])]
                name = self.system.label(self.system.infected[worst])
                self._warn(f"cases in {name} infect largely their own group, of {self.sizes[worst]:.3g}")
                return
        wasted, worst = self._crowding
        if wasted > allowed:
            name = self.system.label(self.system.infected[worst])
            self._warn(f"cases in {name} infect largely the same few people")

    def mention_for_final_size(self, number: float, infections: np.ndarray) -> None:
        """In the ODE, a fraction of a case sets off a town that real outbreaks would often miss."""
        self.mention_if_small(number, outbreak=True, enough=_VILLAGE)
        if not 1 < number < np.inf or not (self.sizes < self._totals).any():
            return
        chosen, own = self._chosen, self._own_share(number) * number
        elsewhere = self._positions[:, None] != self._positions[chosen]
        sparks = (infections + self.cases) @ (self._generations[0] * elsewhere)
        missed = np.exp(-sparks * (1 - 1 / own.clip(min=1))) * infections[chosen]
        missed *= (own > 1) & ~self._seeded[chosen] & (self.sizes[chosen] >= _VILLAGE)
        if missed.sum() > _ERROR * infections[chosen].sum():
            name = self.system.label(self.system.infected[chosen[missed.argmax()]])
            self.system.warn(
                f"only about {sparks[missed.argmax()]:.2g} cases reach {name} from other groups, so "
                "outbreaks often miss it. The ODE never does, and its final size is too large; "
                "simulate the model"
            )

    @cached_property
    def _crowding(self) -> tuple[float, int]:
        """The share of contacts that small pools waste beyond what free mixing would, and the cell whose
        cases waste most. A pool is a cell that infections take from, or a channel that takes nobody."""
        linear, program = self.linear, self.system.program
        takes = (self.system.changes[linear.channels] < 0).multiply(program.is_infected == 0).astype(float)
        unnamed = (takes.sum(axis=1) == 0) & (linear.gains[linear.channels] > 0)
        pools = sparse.hstack([takes, sparse.diags_array(1.0 * unnamed)], format="csr")
        pools = sparse.csr_array(pools.multiply(linear.gains[linear.channels, None] > 0))
        unnamed_sizes = self._unnamed_sizes() if unnamed.any() else 0 * unnamed
        sizes = np.append(self.state[: program.cells], unnamed_sizes)
        sizes *= pools.sum(axis=0) > 0
        small = (sizes > 0) & (sizes < min(_VILLAGE, sizes.sum()))
        if not small.any():
            return 0.0, 0
        contacts = linear.per_case(self.state[None]).T @ pools
        rates = contacts.sum(axis=1).clip(min=1e-300)
        wasted = 2 * (contacts.power(2) @ (small / sizes.clip(min=1))) / rates
        return wasted.sum() / rates.sum() - 2 / sizes.sum(), int(wasted.argmax())

    def _unnamed_sizes(self) -> np.ndarray:
        """For each channel, the n of a factor such as (n - I - R), or 0 if the rate has none."""
        linear, steps = self.linear, np.array([[0.01], [0.4]])
        states = linear.emptied(np.tile(self.state, (5, 1)), np.vstack([[0], steps, 2 * steps]))
        rates = self.system.at(states, linear.rate_rows)
        with np.errstate(all="ignore"):
            left = (rates[3:] - rates[0]) / (2 * (rates[1:3] - rates[0]))
            sizes = steps * (2 - left) / (1 - left)
            return np.where((sizes[0] > 0) & (abs(sizes[1] / sizes[0] - 1) < 1e-3), sizes[0], 0)

    def _is_small_population(self, number: float) -> bool:
        sensitivity = max(number / max(abs(number - 1), 0.1) ** 2, 1)
        return 0 < self.population < _VILLAGE and sensitivity > _ERROR * self.population

    def _warn(self, reason: str) -> None:
        self.system.warn(
            f"{reason}. That is too small for theory, in which a case never runs out of people to infect, "
            "so it overstates the spread; simulate the model"
        )

    def _matter(self, small: np.ndarray) -> bool:
        """Whether these groups hold a fair part of the people, or of those whom the first cases infect."""
        weights = self.sizes[self._chosen] if self.linear.size <= LARGEST_DENSE else np.ones(len(small))
        return any(part[small].sum() > 0.1 * part.sum() for part in (weights, self._first_offspring))

    def _own_share(self, number: float) -> np.ndarray:
        """What returns in one generation, or in two through a neighbour, a vector or a reservoir."""
        once, twice = (matrix[self._chosen, np.arange(len(self._chosen))] for matrix in self._generations)
        return (once / number + (twice - once**2) / number**2).clip(0, 1 - 1e-9)

    @cached_property
    def _seeded(self) -> np.ndarray:
        seeded = self.linear.seeded(with_later(self.system, self.state[None])).any(axis=0)
        return np.isin(self._positions, self._positions[seeded | self.linear.seeded_by_events])

    @cached_property
    def _first_offspring(self) -> np.ndarray:
        return self.cases @ sum(self._generations)

    @cached_property
    def _chosen(self) -> np.ndarray:
        """All groups or, of very many, those of the first cases and of people at even intervals."""
        groups = np.flatnonzero(self.sizes > 0)
        if self.linear.size <= LARGEST_DENSE:
            return groups
        people = np.cumsum(self.sizes[groups])
        spread = np.searchsorted(people, people[-1] * (np.arange(1, _SAMPLED) * 0.618034 % 1))
        return np.union1d(groups[spread], groups[self._seeded[groups]][:2])

    @cached_property
    def _generations(self) -> tuple[np.ndarray, np.ndarray]:
        """(parent, chosen group): a case's expected children, and grandchildren."""
        stays = self.linear.stays(self.state[None])
        new, onward = stays.means(new=True), stays.means(new=False)
        if stays.size <= LARGEST_DENSE:
            matrix = stays.generations()[0]
            return matrix[:, self._chosen], matrix @ matrix[:, self._chosen]

        def parents(columns: np.ndarray) -> np.ndarray:
            return np.array([solved(onward.__matmul__, x, 1e-3, strictly=False) for x in (new @ columns).T]).T

        children = parents(1.0 * (np.arange(stays.size)[:, None] == self._chosen))
        return children, parents(children)
