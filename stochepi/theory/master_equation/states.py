"""Finite state projection (Munsky and Khammash 2006): the master equation on a finite list of states.

States are listed outwards from the start. With Q[x, y] the rate of jumping from x to y, the law p obeys

    dp(y)/dt = Σ_x p(x) Q[x, y] - p(y) Σ_z Q[y, z],

where x runs over the list only, and z over all states. So probability leaks out of the list and never comes
back, and 1 - Σ p bounds the error. The list grows where it leaks, until that error is small enough.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stochepi.theory.system import System

Answer = TypeVar("Answer")
Rates = Callable[[np.ndarray], np.ndarray]  # (state, channel) from (state, column)

MOST_STATES = 1_200_000
MOST_TRUNCATED = 250_000  # where it is known that not all states can be listed
TOLERANCE, WORST_ERROR = 1e-10, 1e-6
_MOST_COLUMNS, _MOST_JUMPS = 64, 1e7
_FIRST_STATES, _GROWTH = 4000, 3


@dataclass(frozen=True, eq=False)
class Jumps:
    """`targets[state, channel]` is a state's position, or the number of states for one that is not listed."""

    states: np.ndarray
    targets: np.ndarray

    def split(self, rates: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The (from, to) rates within the list, and each state's rate of leaving it."""
        size = len(self.states)
        origins, channels = np.nonzero((rates > 0) & (self.targets < size))
        within = sparse.csr_array(
            (rates[origins, channels], (origins, self.targets[origins, channels])), shape=(size, size)
        )
        return within, (rates * (self.targets == size)).sum(axis=1)


class Space:
    """States are lines of counts, known by a linear hash, so that a jump adds a constant to the key."""

    def __init__(
        self, system: System, changes: np.ndarray, rates: Rates, seeds: np.ndarray, most: float
    ) -> None:
        """`most` bounds the number of reachable states."""
        self._most = most
        self.system, self.changes, self.rates = system, changes.astype(np.int64), rates
        self._multipliers = np.random.default_rng(0).integers(2**62, size=changes.shape[1]) * 2 + 1
        self.states = np.rint(seeds).astype(np.int64)
        self._known = set((self.states @ self._multipliers).tolist())

    @staticmethod
    def size_bound(changes: np.ndarray, counts: np.ndarray) -> float:
        """The ways to share each closed population among its free columns; infinite where it can grow."""
        touched = sparse.csr_array((changes != 0).astype(float))
        count, labels = connected_components(touched.T @ touched)
        ways = 1.0
        for label in range(count):
            part, people = changes[:, labels == label], int(counts[labels == label].sum())
            if (part.sum(axis=1) > 0).any():
                return math.inf
            free = int(np.linalg.matrix_rank(part)) if part.any() else 0
            ways *= min(math.comb(people + free, free), 1e30)
        return ways

    def solve(
        self,
        attempt: Callable[[Jumps], tuple[Answer, np.ndarray]],
        *,
        share: float = 1.0,
        whole: bool = False,
    ) -> tuple[Answer, float]:
        """An answer and its truncation error, for which `share` of the tolerance is allowed. An attempt tells
        the error that escapes from each state, and the list grows there. `whole` tries to list all."""
        limit = int(min(MOST_STATES, _MOST_JUMPS / max(len(self.changes), 1)))
        fits = self._most <= limit
        limit = limit if fits else max(min(limit, MOST_TRUNCATED), len(self.states))
        self._grow(self.states, limit if fits and whole else min(len(self.states) + _FIRST_STATES, limit))
        while True:
            answer, escaped = attempt(self._jumps())
            error, size = float(escaped.sum()), len(self.states)
            if error <= TOLERANCE * share:
                return answer, error
            if size < limit:
                leaking = escaped > 0.1 * TOLERANCE * share / np.count_nonzero(escaped)
                self._grow(self.states[leaking], min(_GROWTH * size, limit))
            if len(self.states) == size:
                if error <= WORST_ERROR * share:
                    return answer, error
                raise too_large(self.system, f"more than {size:,} states matter")

    def _grow(self, frontier: np.ndarray, size: int) -> None:
        found, count = [self.states], len(self.states)
        while len(frontier) and count < size:
            reached = self._reached(frontier)
            keys, firsts = np.unique(reached @ self._multipliers, return_index=True)
            fresh = np.fromiter((key not in self._known for key in keys.tolist()), bool, len(keys))
            self._known.update(keys[fresh].tolist())
            frontier = reached[firsts[fresh]]
            found.append(frontier)
            count += len(frontier)
        self.states = np.concatenate(found)

    def _reached(self, frontier: np.ndarray) -> np.ndarray:
        origins, channels = np.nonzero(self.rates(frontier) > 0)
        return frontier[origins] + self.changes[channels]

    def _jumps(self) -> Jumps:
        keys = self.states @ self._multipliers
        order = np.argsort(keys)
        ordered, targets = keys[order], np.empty((len(keys), len(self.changes)), np.int64)
        for channel, step in enumerate(self.changes @ self._multipliers):
            wanted = ordered + step
            found = np.searchsorted(ordered, wanted).clip(max=len(keys) - 1)
            targets[order, channel] = np.where(ordered[found] == wanted, order[found], len(keys))
        return Jumps(self.states, targets)


def dense_changes(system: System) -> np.ndarray:
    if max(system.program.cells, system.program.channel_count / 8) > _MOST_COLUMNS:
        raise too_large(
            system, f"it has {system.program.cells:,} counts and {system.program.channel_count:,} jumps"
        )
    return system.changes.toarray()


def too_large(system: System, reason: str) -> Exception:
    return system.refusal(
        f"its state space is too large for the master equation ({reason}); "
        "use fewer people or compartments or a shorter time, or simulate the model"
    )
