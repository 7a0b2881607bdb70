"""Compartments that carry the infection although `infected` leaves them out.

While nobody is infected, imports may still make cases of the susceptible. A carrier is a compartment that
fills during a run, and whose members give rise to cases faster than the susceptible do: the exposed, the
asymptomatic, vectors, or a reservoir.
"""

import numpy as np
from scipy import sparse

from stochepi.theory.derivatives import Derivatives
from stochepi.theory.system import System

_TRACE, _NOTHING = 1e-120, 1e-25
_MOST_COUPLED = 600  # cells


def omitted_carrier(system: System, states: np.ndarray) -> str | None:
    """What to tell the user, if there is one at any of these states."""
    program, events = system.program, system.program.events
    blocks = {name: b.rows for name, b in program.layout.state.items() if b.kind == "compartment"}
    filled = system.changes.maximum(0).sum(axis=0) > 0
    filled |= np.isin(np.arange(program.cells), events.action_target_rows)
    slopes = _Slopes(system, states, list(blocks.values()))
    susceptible, exposed = slopes.susceptible_and_exposed()
    yields = slopes.cases_from(susceptible)
    made = yields.sum(axis=0)
    carriers = filled & ~susceptible & (made > max(made[susceptible].max(initial=0) * (1 + 1e-6), _NOTHING))
    waited = system.changes[program.waits.branch_channels].tocoo()
    channels = program.waits.branch_channels[waited.row]
    incubating = (waited.data < 0) & (program.channels.gains[channels] > 0) & slopes.others[waited.col]
    moved = np.isin(events.action_target_rows, system.infected) & (events.action_origin_rows >= 0)
    moved &= exposed[events.action_origin_rows]
    if len(found := np.flatnonzero(carriers & (program.is_infected == 0))):
        cell, place = found[0], system.place(channel=int(yields[:, [found[0]]].toarray().argmax()))
    elif len(found := np.flatnonzero(incubating)):
        cell, place = waited.col[found[0]], system.place(channel=channels[found[0]])
    elif len(found := np.flatnonzero(moved)):
        event = int(np.searchsorted(events.action_starts, found[0], "right") - 1)
        cell, place = events.action_origin_rows[found[0]], system.place(event=event)
    else:
        return None
    name = next(name for name, rows in blocks.items() if cell in rows)
    return (
        f"{place}: cases arise from {name!r} while nobody is infected; "
        "if it carries the infection, add it to infected"
    )


class _Slopes:
    """How the rates of transitions that feed one compartment from another respond to each cell."""

    def __init__(self, system: System, states: np.ndarray, blocks: list[np.ndarray]) -> None:
        self.system, self.states, self.blocks = system, states, blocks
        program = system.program
        self.rated, self.others = len(program.channels.rate_rows), program.is_infected == 0
        self.changes, self.infects = system.changes[: self.rated], program.channels.gains[: self.rated] > 0
        # In a large model, births or doses that follow the whole population would couple all groups.
        self._channels = np.flatnonzero(self.infects | (program.cells <= _MOST_COUPLED))
        self._derivatives = Derivatives(system, program.channels.rate_rows[self._channels])

    def susceptible_and_exposed(self) -> tuple[np.ndarray, np.ndarray]:
        """By cell: those whom others turn into cases, and those whom cases turn into something else."""
        takes, gives = (self.changes < 0).astype(float), (self.changes > 0).astype(float)
        rising = self._rising(self.others)
        driving = rising - rising.multiply(takes)
        transfers = (takes @ ~self.others == 0) & (takes @ self.others > 0)
        by_cases = transfers & (driving @ ~self.others > _NOTHING)
        # A rate that grows with the whole population grows with the cases too.
        by_cases &= driving @ ~self.others > (driving @ self.others) * 1e-6
        exposed = self._whole(by_cases @ gives > 0) & self.others
        infecting = transfers & self.infects & (driving.sum(axis=1) > _NOTHING)
        susceptible = self._whole(infecting @ takes > 0) & ~exposed
        if not susceptible.any():
            sizes = self.states[0, : len(exposed)] * (self.others & ~exposed)
            largest = max(self.blocks, key=lambda rows: sizes[rows].sum())
            susceptible[largest] = sizes[largest].any()
        return susceptible, exposed

    def cases_from(self, occupied: np.ndarray) -> sparse.csr_array:
        """(channel, cell): the rate of new cases that each member adds, where all else is empty."""
        return sparse.csr_array(self._rising(occupied).multiply(self.infects[:, None]))

    def _rising(self, occupied: np.ndarray) -> sparse.csr_array:
        """(channel, cell): positive slopes, summed over the states."""
        states, cells = self.states.copy(), len(occupied)
        states[:, :cells] = np.where(occupied, states[:, :cells].clip(min=1), _TRACE)
        slopes = self._derivatives.at(states).tocoo()
        kept = slopes.data > _NOTHING
        where = self._channels[slopes.row[kept] % max(len(self._channels), 1)], slopes.col[kept]
        return sparse.csr_array((slopes.data[kept], where), shape=(self.rated, cells))

    def _whole(self, marked: np.ndarray) -> np.ndarray:
        """`infected` lists whole compartments, so one marked group marks them all."""
        for rows in self.blocks:
            marked[rows] = marked[rows].any()
        return marked
