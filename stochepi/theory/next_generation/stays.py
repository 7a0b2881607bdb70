"""The stay of one case in one infected cell, and the cases that come of it.

A *type* is an infected cell at one of several frozen states, which are worked on side by side. The stay lasts
until the case leaves its clock: moving between groups of a compartment with a waiting time does not end it.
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
class Acts:
    """What cases do at a rate or, for the ends of waits, with a probability."""

    owners: np.ndarray
    weights: np.ndarray
    becomes: (
        np.ndarray
    )  # the type that the stay goes on in, or -1; for an end, which of the racing waits it is
    offspring: sparse.csr_array  # (act, type): the stays that begin, the owner's next among them
    new: sparse.csr_array  # the part of `offspring` that is new infections

    def any_survives(self, survival: np.ndarray) -> np.ndarray:
        """For each act, the chance that the line of at least one of its offspring lasts."""
        dying, born = np.ones(len(self.owners)), self.offspring
        some = np.diff(born.indptr) > 0
        dying[some] = np.multiply.reduceat((1 - survival[born.indices]) ** born.data, born.indptr[:-1][some])
        return 1 - dying


class Lives:
    def __init__(self, size: int, count: int, acts: Acts, endings: Acts, laws: np.ndarray) -> None:
        self.size, self.count, self.types = size, count, size * count
        self.acts, self.endings, self.laws, self.racing = acts, endings, laws, laws.shape[1]
        self.stays = acts.becomes == acts.owners
        self.moves = (acts.becomes >= 0) & ~self.stays
        self.clocked = np.flatnonzero((laws[..., 0] >= 0).any(axis=1))
        self._by_owner = _summing(acts.owners, acts.weights, self.types)
        self._by_end = _summing(
            endings.owners * self.racing + endings.becomes, endings.weights, self.types * self.racing
        )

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
        return self._by_owner @ ~self.stays

    @property
    def lengths(self) -> np.ndarray:
        """The mean length of a stay in each type."""
        stay = Stay(self, self.leaving, self.moving(self.acts.weights))
        return stay.expected(np.ones((self.types, 1)), np.zeros((self.types * self.racing, 1)))[:, 0]

    def means(self, *, new: bool, discount: float = 0.0) -> Mean:
        """A stay's expected offspring that are, or are not, new infections, discounted at a rate."""
        acts, endings = (a.new if new else a.offspring - a.new for a in (self.acts, self.endings))
        stay = Stay(self, self.leaving + discount, self.moving(self.acts.weights))
        return Mean(stay, self._by_owner @ acts, self._by_end @ endings)

    def generations(self) -> np.ndarray:
        """(state, parent, child): the next-generation matrix, written out."""
        new, onward = (self.means(new=new).dense() for new in (True, False))
        return np.linalg.solve(np.eye(self.size) - (1 - _LEAK) * onward, new)

    def reachable(self, seeded: np.ndarray) -> np.ndarray:
        """For each type, whether cases of the seeded types can lead to it."""
        if seeded.all():
            return seeded
        links = self._by_owner @ self.acts.offspring + self.moving(self.acts.weights)
        links += _summing(self.endings.owners, self.endings.weights, self.types) @ self.endings.offspring
        graph = sparse.csr_array(sparse.vstack([links > 0, sparse.csr_array(seeded[None])]))
        graph.resize((self.types + 1, self.types + 1))
        found = np.zeros(self.types + 1, bool)
        found[breadth_first_order(graph, self.types, return_predecessors=False)] = True
        return found[:-1]

    def survival(self, later: np.ndarray) -> np.ndarray:
        """The chance that a stay's line lasts, given that chance for the stays that come of it."""
        hit = self.acts.any_survives(later)
        stay = Stay(
            self, self._by_owner @ np.where(self.stays, hit, 1), self.moving(self.acts.weights * (1 - hit))
        )
        return stay.expected((self._by_owner @ hit)[:, None], self.at_ends(later)[:, None])[:, 0]

    def at_ends(self, later: np.ndarray) -> np.ndarray:
        """(type × racing wait): the chance that a line lasts from the end of that wait."""
        return self._by_end @ self.endings.any_survives(later)

    def moving(self, rates: np.ndarray) -> sparse.csr_array:
        pairs = self.acts.owners[self.moves], self.acts.becomes[self.moves]
        return sparse.csr_array((rates[self.moves], pairs), shape=(self.types, self.types))


class Stay:
    """Solves g' = income - decay·g + moving·g in the time left on the clock, and averages over that time."""

    def __init__(self, lives: Lives, decay: np.ndarray, moving: sparse.csr_array) -> None:
        self.lives, self.decay, self.moving = lives, decay, moving

    def expected(self, income: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """From (type, column) earned per unit time, and (type × racing wait, column) when a wait ends."""
        lives, clocked = self.lives, self.lives.clocked
        result = income / np.maximum(self.decay, _NEVER)[:, None]
        if len(clocked):
            income, ends = income[clocked, None], ends.reshape(lives.types, lives.racing, -1)[clocked]
            if self.moving.nnz:
                result[clocked] = self._uniformised(income, ends)
            else:
                lengths, reached = self.at_rest
                result[clocked] = lengths[:, None] * income[:, 0] + np.einsum("tk,tkc->tc", reached, ends)
        return result

    @cached_property
    def at_rest(self) -> tuple[np.ndarray, np.ndarray]:
        """For clocked types, if nobody moves: the stay's mean length, and each wait's chance of ending it."""
        kinds, durations, masses = self.lives.races
        pairs, inverse = np.unique(kinds + 1j * self.decay[self.lives.clocked], return_inverse=True)
        durations, masses = durations[pairs.real.astype(int)], masses[pairs.real.astype(int)]
        exponents = np.minimum(-pairs.imag[:, None] * durations, 300)
        lengths = np.einsum("tkd,td->t", masses, durations * special.exprel(exponents))
        return lengths[inverse], np.einsum("tkd,td->tk", masses, np.exp(exponents))[inverse]

    def _uniformised(self, income: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Everything happens at the ticks of one Poisson process, so a stay is a sum over their number."""
        (kinds, durations, masses), clocked = self.lives.races, self.lives.clocked
        decay, moving = self.decay[clocked], self.moving[clocked][:, clocked]
        pace = max(np.abs(decay).max(), moving.sum(axis=1).max())
        tick = sparse.diags_array(1 - decay / pace) + moving / pace
        left, result, ticks = masses.sum(axis=2), np.zeros_like(ends), pace * durations
        for n in range(_MOST_TICKS):
            poisson = np.exp(special.xlogy(n, ticks) - ticks - special.gammaln(n + 1))
            weights = np.einsum("rkd,rd->rk", masses, poisson)
            result += weights[kinds, :, None] * ends
            left = left - weights
            before, ends = ends, (tick @ ends.reshape(len(ends), -1)).reshape(ends.shape) + income / pace
            if n % 8 == 7:
                tail = np.einsum("rkd,rd->r", masses, special.pdtrc(n, ticks)).max()
                if not tail * np.abs(ends - before).max() * n > 1e-14 * np.abs(result).max():
                    return (result + left.clip(min=0)[kinds, :, None] * ends).sum(axis=1)
        raise StochepiError(
            "cases move between groups too many times within one waiting time for theory to follow; "
            "slow the movement, use a wait with a lighter tail, or simulate the model instead"
        )


@dataclass(frozen=True, eq=False)
class Mean:
    """A matrix of expected offspring (parent, child), known by its product with values of the children."""

    stay: Stay
    during: sparse.csr_array
    at_ends: sparse.csr_array

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        columns = values.reshape(len(values), -1)
        return self.stay.expected(self.during @ columns, self.at_ends @ columns).reshape(values.shape)

    def dense(self) -> np.ndarray:
        """(state, parent, child)."""
        size, count = self.stay.lives.size, self.stay.lives.count
        return (self @ np.tile(np.eye(size), (count, 1))).reshape(count, size, size)


def _summing(groups: np.ndarray, weights: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((weights, (groups, np.arange(len(groups)))), shape=(count, len(groups)))
