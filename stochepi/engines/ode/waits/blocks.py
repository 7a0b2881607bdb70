"""The table of blocks that `transport` reads, and the people in them."""

import math
from typing import NamedTuple

import numpy as np

from stochepi.engines.ode.waits.transport import (
    BEGIN,
    BLOCK_SIZE,
    COLUMNS,
    END,
    FIRST,
    KIND,
    MEMBERS,
    OFFSET,
    SOURCE,
    WINNER,
)


class Family(NamedTuple):
    """The clocks of one compartment."""

    first: int
    members: int


class Blocks:
    def __init__(self) -> None:
        self.table = np.zeros((0, BLOCK_SIZE))  # with offsets into `people`
        self.people = np.zeros(0)
        self.edges = np.zeros(0)

    def of_kind(self, *kinds: int) -> np.ndarray:
        """A range of kinds, given by its first and last."""
        return (self.table[:, KIND] >= kinds[0]) & (self.table[:, KIND] <= kinds[-1])

    def of_family(self, family: Family) -> np.ndarray:
        return np.flatnonzero(self.table[:, FIRST] == family.first)

    def matrix(self, block: int) -> np.ndarray:
        """A view: (clock of the family, column)."""
        offset, members, columns = (int(self.table[block, field]) for field in (OFFSET, MEMBERS, COLUMNS))
        return self.people[offset : offset + members * columns].reshape(members, columns)

    def add(
        self,
        kind: int,
        family: Family,
        winner: int,
        columns: int,
        *,
        source: int = 0,
        begin: float = 0.0,
        end: float = math.inf,
    ) -> int:
        """The block that fits this description, which is made if there is none."""
        line = np.zeros(BLOCK_SIZE)
        line[[KIND, COLUMNS, FIRST, MEMBERS, WINNER, SOURCE, BEGIN, END]] = (
            *(kind, columns, *family),
            *(winner, source, begin, end),
        )
        line[OFFSET] = len(self.people)
        found = np.flatnonzero((self.table != line).sum(axis=1) == 1)  # all but the offset
        if len(found):
            return int(found[0])
        self.table = np.vstack([self.table, line])
        self.people = np.append(self.people, np.zeros(family.members * columns))
        return len(self.table) - 1

    def drop(self, unwanted: np.ndarray) -> None:
        if unwanted.any():
            sizes = (self.table[:, MEMBERS] * self.table[:, COLUMNS]).astype(int)
            self.people, self.table = self.people[np.repeat(~unwanted, sizes)], self.table[~unwanted]
            self.table[:, OFFSET] = np.cumsum(sizes[~unwanted]) - sizes[~unwanted]

    def add_mesh(self, mesh: np.ndarray) -> int:
        """Where it starts in `edges`."""
        for start in np.flatnonzero(self.edges == 0):
            if np.array_equal(self.edges[start : start + len(mesh)], mesh):
                return int(start)
        self.edges = np.append(self.edges, mesh)
        return len(self.edges) - len(mesh)
