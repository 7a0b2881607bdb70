"""Who becomes what when a channel fires.

Whoever stands on both sides stays. The others are paired: first those who change group within a compartment,
and then in the order written. The rest die, or are born. The first on the left is the *actor*, whose hazard
or wait it is.
"""

from collections import Counter

import numpy as np

from stochepi.program.channels import Placed, signed_terms
from stochepi.program.scopes import Scope

OUTSIDE = -1
Mover = tuple[int, int, int]  # the origin's cell, the target's, and how many people


def mover_tables(placed: list[Placed], scope: Scope, families: np.ndarray) -> dict[str, np.ndarray]:
    actors, movers, lengths = [], [], []
    for place in placed:
        for branch in place.transition.branches:
            terms = signed_terms(place, branch, scope)
            amounts = [amount for _, amount in terms]
            for cells in zip(*(own.tolist() for own, _ in terms), strict=True):
                found = _paired(cells, amounts, families)
                actors.append(cells[0] if place.transition.left else OUTSIDE)
                movers += sorted(found, key=lambda mover: mover[0] != actors[-1])
                lengths.append(len(found))
    origins, targets, people = np.array(movers, np.int64).reshape(-1, 3).T
    return {
        "actor_cells": np.array(actors, np.int64),
        "mover_starts": np.cumsum([0, *lengths]),
        "mover_origins": origins,
        "mover_targets": targets,
        "mover_counts": people,
    }


def _paired(cells: tuple[int, ...], amounts: list[int], families: np.ndarray) -> list[Mover]:
    if amounts == [-1, 1]:
        return [(cells[0], cells[1], 1)] * (cells[0] != cells[1])
    net: Counter[int] = Counter()
    for cell, amount in zip(cells, amounts, strict=True):
        net[cell] += amount
    pairs = [(origin, target) for origin in net if net[origin] < 0 for target in net if net[target] > 0]
    movers = []
    for origin, target in sorted(pairs, key=lambda pair: families[pair[0]] != families[pair[1]]):
        if people := min(-net[origin], net[target]):
            movers.append((origin, target, people))
            net.update({origin: people, target: -people})
    return movers + [(cell, OUTSIDE, -n) if n < 0 else (OUTSIDE, cell, n) for cell, n in net.items() if n]
