"""The stay of one case in an infected compartment, and its offspring: the basis of R0 and of branching.

A *type* is an infected cell (a compartment in one group) at one of several frozen states, which are worked on
side by side. A *stay* lasts until the case leaves its clock: moving between groups of a compartment with a
waiting time does not end it. Its *offspring* are the stays that come of it, whether new infections or the
case's own next stage.

Every question is the expected reward g of a stay. With a time s left until its wait ends, g solves

    dg/ds = reward - decay·g + moving g,        g(0) = the reward when that wait ends,

which is then averaged over s and over which wait ends first (`racing_waits`). Without a wait, g is
reward / decay. For transitions at rates r, the terms are:

    question           reward           decay                              moving
    mean length        1                Σ r of those that leave or move    r of the moves
    mean offspring     Σ r·offspring    the same, plus any discount        r of the moves
    survival           Σ r·h            the same, plus Σ r·h of the rest   r·(1 - h) of the moves

Here h = 1 - Π (1 - u_j)^n_j is the chance that some line survives among a transition's offspring, n_j of type
j, each surviving with chance u_j. If N holds a stay's mean new infections and P its other offspring, the
next-generation matrix is K = (I - P)⁻¹ N (Diekmann, Heesterbeek and Metz 1990).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import breadth_first_order

from stochepi.errors import StochepiError
from stochepi.theory.next_generation.racing_waits import race

_MOST_TICKS = 200_000
_LEAK = 1e-14  # a hair of loss keeps the matrix regular where cases circle for ever
_NEVER = 1e-100  # the rate of leaving, for whoever has no way out


@dataclass(frozen=True, eq=False)
class CaseTransitions:
    """What can happen to one case: transitions with a rate, or *endings*, the branches of its waits.

    Attributes:
        owners: The type of the case to which each happens.
        weights: The rate per case or, for an ending, the branch's probability.
        becomes: The type that the stay goes on in, or -1 if it ends. For an ending, which racing wait it is.
        offspring: (transition, type): the stays that begin, the owner's next among them.
        new: The part of `offspring` that is new infections.
    """

    owners: np.ndarray
    weights: np.ndarray
    becomes: np.ndarray
    offspring: sparse.csr_array
    new: sparse.csr_array

    @cached_property
    def remains(self) -> np.ndarray:
        """Whether the case stays as it is, as when it infects someone."""
        return self.becomes == self.owners

    @property
    def moves(self) -> np.ndarray:
        """Whether the case goes to another group with its clock running."""
        return (self.becomes >= 0) & ~self.remains

    def any_survives(self, survival: np.ndarray) -> np.ndarray:
        """For each transition, the chance that the line of at least one of its offspring survives."""
        dying, born = np.ones(len(self.owners)), self.offspring
        some = np.diff(born.indptr) > 0
        dying[some] = np.multiply.reduceat((1 - survival[born.indices]) ** born.data, born.indptr[:-1][some])
        return 1 - dying


class Stays:
    """The stays of all types: `size` infected cells at each of `count` states.

    `laws` is (type, racing wait, law and two arguments). The types that have a wait are `clocked`.
    """

    def __init__(
        self, size: int, transitions: CaseTransitions, endings: CaseTransitions, laws: np.ndarray
    ) -> None:
        self.size, self.count, self.types = size, len(laws) // size, len(laws)
        self.transitions, self.endings, self.laws, self.racing = transitions, endings, laws, laws.shape[1]
        self.remains, self.moves = transitions.remains, transitions.moves
        self.clocked = np.flatnonzero((laws[..., 0] >= 0).any(axis=1))
        self._by_owner = _summing(transitions.owners, transitions.weights, self.types)
        waits = endings.owners * self.racing + endings.becomes
        self._by_end = _summing(waits, endings.weights, self.types * self.racing)

    @cached_property
    def races(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each clocked type's race, and for each race its durations and (wait, duration) probabilities."""
        laws, kinds = np.unique(self.laws[self.clocked], axis=0, return_inverse=True)
        found = [race(waits) for waits in laws]
        width = max(len(times) for times, _ in found)
        durations, masses = np.zeros((len(found), width)), np.zeros((len(found), self.racing, width))
        for k, (times, chances) in enumerate(found):
            durations[k, : len(times)], masses[k, : len(chances), : len(times)] = times, chances
        return kinds.ravel(), durations, masses

    @cached_property
    def leaving(self) -> np.ndarray:
        """The rate of leaving each type, waits apart."""
        return self._by_owner @ ~self.remains

    @property
    def lengths(self) -> np.ndarray:
        """The mean length of a stay in each type."""
        equation = StayEquation(self, self.leaving, self.moving())
        return equation.expected(np.ones((self.types, 1)), np.zeros((self.types * self.racing, 1)))[:, 0]

    def means(self, *, new: bool, discount: float = 0.0) -> MeanOffspring:
        """A stay's expected offspring that are, or are not, new infections, discounted at a rate."""
        during, at_ends = (a.new if new else a.offspring - a.new for a in (self.transitions, self.endings))
        equation = StayEquation(self, self.leaving + discount, self.moving())
        return MeanOffspring(equation, self._by_owner @ during, self._by_end @ at_ends)

    def generations(self) -> np.ndarray:
        """(state, parent, child): the next-generation matrix, written out."""
        new, onward = (self.means(new=new).dense() for new in (True, False))
        return np.linalg.solve(np.eye(self.size) - (1 - _LEAK) * onward, new)

    def reachable(self, seeded: np.ndarray) -> np.ndarray:
        """For each type, whether cases of the seeded types can lead to it."""
        if seeded.all():
            return seeded
        links = self._by_owner @ self.transitions.offspring + self.moving()
        links += _summing(self.endings.owners, self.endings.weights, self.types) @ self.endings.offspring
        graph = sparse.csr_array(sparse.vstack([links > 0, sparse.csr_array(seeded[None])]))
        graph.resize((self.types + 1, self.types + 1))
        found = np.zeros(self.types + 1, bool)
        found[breadth_first_order(graph, self.types, return_predecessors=False)] = True
        return found[:-1]

    def survival(self, later: np.ndarray) -> np.ndarray:
        """The chance that a stay's line survives, given that chance for the stays that come of it."""
        survives = self.transitions.any_survives(later)
        decay = self._by_owner @ np.where(self.remains, survives, 1)
        equation = StayEquation(self, decay, self.moving(survives))
        return equation.expected((self._by_owner @ survives)[:, None], self.at_ends(later)[:, None])[:, 0]

    def at_ends(self, later: np.ndarray) -> np.ndarray:
        """(type × racing wait): the chance that a line survives from the end of that wait."""
        return self._by_end @ self.endings.any_survives(later)

    def moving(self, survives: float | np.ndarray = 0.0) -> sparse.csr_array:
        """(from, to): the rates of moving with the clock running, less the share whose offspring survive."""
        rates = self.transitions.weights * (1 - survives)
        pairs = self.transitions.owners[self.moves], self.transitions.becomes[self.moves]
        return sparse.csr_array((rates[self.moves], pairs), shape=(self.types, self.types))


class StayEquation:
    """Solves dg/ds = reward - decay·g + moving g in the time s left on the clock, and averages over s."""

    def __init__(self, stays: Stays, decay: np.ndarray, moving: sparse.csr_array) -> None:
        self.stays, self.decay, self.moving = stays, decay, moving

    def expected(self, reward: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """From (type, column) earned per unit time, and (type × racing wait, column) when a wait ends."""
        stays, clocked = self.stays, self.stays.clocked
        result = reward / np.maximum(self.decay, _NEVER)[:, None]
        if len(clocked):
            reward, ends = reward[clocked, None], ends.reshape(stays.types, stays.racing, -1)[clocked]
            if self.moving.nnz:
                result[clocked] = self._uniformised(reward, ends)
            else:
                lengths, reached = self.without_moves
                result[clocked] = lengths[:, None] * reward[:, 0] + np.einsum("tk,tkc->tc", reached, ends)
        return result

    @cached_property
    def without_moves(self) -> tuple[np.ndarray, np.ndarray]:
        """For clocked types, if nobody moves: the stay's mean length, and each wait's chance of ending it."""
        kinds, durations, masses = self.stays.races
        pairs, inverse = np.unique(kinds + 1j * self.decay[self.stays.clocked], return_inverse=True)
        durations, masses = durations[pairs.real.astype(int)], masses[pairs.real.astype(int)]
        exponents = np.minimum(-pairs.imag[:, None] * durations, 300)
        lengths = np.einsum("tkd,td->t", masses, durations * special.exprel(exponents))
        return lengths[inverse], np.einsum("tkd,td->tk", masses, np.exp(exponents))[inverse]

    def _uniformised(self, reward: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Uniformisation (Jensen 1953): all happens at the ticks of one Poisson process; sum over them."""
        (kinds, durations, masses), clocked = self.stays.races, self.stays.clocked
        decay, moving = self.decay[clocked], self.moving[clocked][:, clocked]
        tick_rate = max(np.abs(decay).max(), moving.sum(axis=1).max())
        tick = sparse.diags_array(1 - decay / tick_rate) + moving / tick_rate
        left, result, ticks = masses.sum(axis=2), np.zeros_like(ends), tick_rate * durations
        for n in range(_MOST_TICKS):
            poisson = np.exp(special.xlogy(n, ticks) - ticks - special.gammaln(n + 1))
            weights = np.einsum("rkd,rd->rk", masses, poisson)
            result += weights[kinds, :, None] * ends
            left = left - weights
            before, ends = ends, (tick @ ends.reshape(len(ends), -1)).reshape(ends.shape) + reward / tick_rate
            if n % 8 == 7:
                tail = np.einsum("rkd,rd->r", masses, special.pdtrc(n, ticks)).max()
                if not tail * np.abs(ends - before).max() * n > 1e-14 * np.abs(result).max():
                    return (result + left.clip(min=0)[kinds, :, None] * ends).sum(axis=1)
        raise StochepiError(
            "cases move between groups too many times within one waiting time for theory to follow; "
            "slow the movement, use a wait with a lighter tail, or simulate the model instead"
        )


@dataclass(frozen=True, eq=False)
class MeanOffspring:
    """A matrix of expected offspring (parent, child), known by its product with values of the children."""

    equation: StayEquation
    during: sparse.csr_array
    at_ends: sparse.csr_array

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        columns = values.reshape(len(values), -1)
        return self.equation.expected(self.during @ columns, self.at_ends @ columns).reshape(values.shape)

    def dense(self) -> np.ndarray:
        """(state, parent, child)."""
        size, count = self.equation.stays.size, self.equation.stays.count
        return (self @ np.tile(np.eye(size), (count, 1))).reshape(count, size, size)


def _summing(groups: np.ndarray, weights: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((weights, (groups, np.arange(len(groups)))), shape=(count, len(groups)))
