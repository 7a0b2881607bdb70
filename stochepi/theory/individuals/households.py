"""The outbreak within one clique, as a single step of the branching process (Ball, Mollison and Scalia-Tomba
1997).

Who is infected in the end does not depend on the order, so the cases take turns. One whose dose infects a
given member with the chance p infects Binomial(s, p) of the s still susceptible. Let u be the chance that its
own infections elsewhere start a surviving line. With i cases yet to take their turn, some line survives with

    U(s, i) = E[u + (1 - u) Σ_j Binomial(j; s, p) U(s - j, i - 1 + j)],        U(s, 0) = 0.

Nothing here cancels, whereas the usual triangular equations fail for cliques of a few dozen.
"""

import numpy as np

from stochepi.language.people.population import Cliques, GivenCliques
from stochepi.theory.individuals.quadrature import binomial_chances, require_room

LARGEST_CLIQUE = 100


def size_law(cliques: Cliques | GivenCliques) -> tuple[np.ndarray, np.ndarray]:
    """The sizes that a random person's clique may have, and their chances."""
    if isinstance(cliques, Cliques):
        sizes, people = np.array(cliques.sizes), np.multiply(cliques.sizes, cliques.shares)
    else:
        sizes, counts = np.unique(np.bincount(cliques.members[cliques.members >= 0]), return_counts=True)
        sizes, people = np.append(sizes, 1), np.append(sizes * counts, (cliques.members < 0).sum())
    return sizes, people / people.sum()


class Household:
    """A `share` of the members are susceptible. `infecting` is p and `later` the law of a case infected at
    home, both by (sort, life)."""

    def __init__(
        self, cliques: Cliques | GivenCliques, share: float, infecting: np.ndarray, later: np.ndarray
    ) -> None:
        sizes, chances = size_law(cliques)
        counts = np.arange(sizes.max())
        require_room(infecting.size * len(counts) ** 2)
        self._later = later
        self._others = chances @ binomial_chances(counts, sizes[:, None] - 1, min(share, 1))
        self._infected = binomial_chances(counts, counts[:, None], infecting[..., None, None])

    def survival(self, own: np.ndarray) -> np.ndarray:
        """(sort, life) of the clique's first case: the chance of a surviving line, from its own u."""
        size = len(self._others)
        direct, steps = (self._later * own).sum(), np.tensordot(self._later * (1 - own), self._infected)
        table, after_first = np.zeros((size, size)), np.zeros((size, size))
        for left in range(size):
            j = np.arange(left + 1)
            for waiting in range(1, size - left):
                table[left, waiting] = direct + steps[left, j] @ table[left - j, waiting - 1 + j]
            after_first[left, j] = self._others[left] * table[left - j, j]
        return own + (1 - own) * np.tensordot(self._infected, after_first)
