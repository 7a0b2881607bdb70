"""What events do to the compartments that have clocks.

The kernel that fires events keeps the clocks of whole people only. So it is told of no clocks, and each such
action is preceded by others that copy what it is about to see to spare rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stochepi.engines.assembly import fill
from stochepi.engines.ode.system import System
from stochepi.program import operations as op


class Movement(NamedTuple):
    origin: int  # a clock, or -1
    target: int
    people: float
    share: float  # of those in the origin
    arguments: np.ndarray  # of the target's waits


class ActionLog:
    def __init__(self, system: System) -> None:
        self._m, self._program = system.m, system.program
        events, waits, m = system.program.events, system.program.waits, system.m
        origins, targets = (
            self._clocks(rows) for rows in (events.action_origin_rows, events.action_target_rows)
        )
        self._actions = np.flatnonzero((origins >= 0) | (targets >= 0))
        self._origins, self._targets = origins[self._actions], targets[self._actions]
        copied = []
        for action, target in zip(self._actions, self._targets, strict=True):
            source = (
                events.action_target_rows
                if events.action_kinds[action] == op.SET
                else events.action_origin_rows
            )[action]
            arguments = slice(*2 * waits.wait_starts[target : target + 2]) if target >= 0 else slice(0)
            copied.append(
                [events.action_amount_rows[action], max(source, 0), *waits.wait_argument_rows[arguments]]
            )
        self._starts = system.spare_rows(sum(map(len, copied))) + np.cumsum([0, *map(len, copied)])
        places = np.repeat(self._actions, np.diff(self._starts))
        fill(
            m,
            clock_of_cell=np.full(system.program.cells, -1),
            action_starts=events.action_starts + np.searchsorted(places, events.action_starts),
            action_kinds=np.insert(events.action_kinds, places, op.SET),
            action_origin_rows=np.insert(events.action_origin_rows, places, -1),
            action_target_rows=np.insert(
                events.action_target_rows, places, np.arange(*self._starts[[0, -1]])
            ),
            action_amount_rows=np.insert(
                events.action_amount_rows, places, [row for rows in copied for row in rows]
            ),
        )
        system.written_actions = np.insert(np.arange(len(origins)), places, places)

    def _clocks(self, rows: np.ndarray) -> np.ndarray:
        is_cell = (rows >= 0) & (rows < self._program.cells)
        return np.where(is_cell, self._program.waits.clock_of_cell[rows * is_cell], -1)

    def clear(self) -> None:
        self._m.values[self._starts[:-1]] = np.nan

    def movements(self) -> Iterator[Movement]:
        """Those since the log was cleared, in the order written."""
        values, events = self._m.values, self._program.events
        for k in np.flatnonzero(~np.isnan(values[self._starts[:-1]])):
            action, origin, target = self._actions[k], int(self._origins[k]), int(self._targets[k])
            logged = values[self._starts[k] : self._starts[k + 1]]
            people, held = max(logged[0], 0.0), logged[1]
            if events.action_kinds[action] == op.SET:
                origin, target = (target, -1) if people < held else (-1, target)
                people = abs(people - held)
            elif events.action_origin_rows[action] >= 0:
                people = min(people, held)
            if people > 0:
                yield Movement(origin, target, people, people / held if origin >= 0 else 0.0, logged[2:])
