"""Whatever carries the infection although `infected` leaves it out.

While nobody is infected, imports may still make cases. A carrier is something that cases themselves feed, and
that then gives rise to cases at some time, faster than the susceptible do: the exposed, the asymptomatic,
vectors or a reservoir, but also a total, a count, or a parameter that an event works out from the cases.
"""

import itertools

import numpy as np
from scipy import sparse

from stochepi.program import operations as op
from stochepi.results.event_infections import Probe, changed_by_cases
from stochepi.theory.derivatives import Derivatives
from stochepi.theory.system import System

_TRACE, _NOTHING = 1e-120, 1e-25
_MOST_COUPLED = 600  # cells
_MOST_NUMBERS, _MOST_TIMES = 400_000, 24
_ADDED = (1.0, 1e3)  # cases: rounding hides one, and a cap many


def omitted_carrier(system: System, states: np.ndarray) -> str | None:
    """What to tell the user, if there is one at any of these states."""
    program, events = system.program, system.program.events
    blocks = {name: b.rows for name, b in program.layout.state.items() if b.kind == "compartment"}
    slopes = _Slopes(system, with_later(system, states), list(blocks.values()))
    susceptible, exposed = slopes.susceptible_and_exposed()
    pools = [name for name, rows in blocks.items() if susceptible[rows].any()]
    fed = changed_by_cases(system.parts, pools, slopes.unaffected_transitions(susceptible))
    filled = np.zeros(program.cells, bool)
    for name in fed & blocks.keys():
        filled[blocks[name]] = True
    yields = slopes.cases_from(susceptible)
    made = yields.sum(axis=0)
    carriers = filled & (made > max(made[susceptible].max(initial=0) * (1 + 1e-6), _NOTHING))
    waited = system.changes[program.waits.branch_channels].tocoo()
    channels = program.waits.branch_channels[waited.row]
    infects = program.channels.gains[channels] > 0
    incubating = (waited.data < 0) & infects & (slopes.others & filled)[waited.col]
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


def hidden_transmission(system: System, states: np.ndarray) -> str | None:
    """What to tell the user, if cases infect others by way of a total, a count or a parameter."""
    program = system.program
    layout = program.layout.state
    channels = np.flatnonzero(program.channels.gains[: len(program.channels.rate_rows)] > 0)
    rows = program.channels.rate_rows[channels]
    read, fed = system.needed_by(rows), changed_by_cases(system.parts, ())
    names = [n for n, b in layout.items() if n in fed and b.kind != "compartment" and read[b.rows].any()]
    if not names:
        return None
    states = with_later(system, states)
    states[:, : program.cells] = np.where(program.is_infected, 0, states[:, : program.cells].clip(min=1))
    probe = Probe(system.model)
    sources = [name for name in fed & layout.keys() if layout[name].kind != "parameter"]
    for name, added in itertools.product(names, _ADDED):
        block, without, after = layout[name], states.copy(), states.copy()
        if block.kind == "parameter":
            times = states[:, program.time_row]
            for each, filled in ((without, []), (after, sources)):
                each[:, block.columns] = [probe.after_events(name, filled, added, time) for time in times]
        else:
            after[:, block.columns] += added
        rising = system.at(after, rows) > system.at(without, rows) * (1 + 1e-9) + _NOTHING
        if len(found := channels[rising.any(axis=0)]):
            return (
                f"{system.place(channel=found[0])}: cases arise from {name!r} while nobody is infected, and "
                "earlier cases change that, which theory cannot follow; write the rate in terms of "
                "compartments and list those that carry the infection in infected, or simulate the model"
            )
    return None


def with_later(system: System, states: np.ndarray) -> np.ndarray:
    """The states, then the first at later times and with other values of the parameters that events set,
    since transmission or imports may be switched on."""
    program, later = system.program, states[:1]
    rows = program.channels.rate_rows
    read, targets = system.needed_by(rows), program.events.action_target_rows
    switched = np.isin(system.rows, targets[targets >= program.cells]) & read[system.rows]
    if switched.any():
        later = np.repeat(later, 2, axis=0)
        later[1, switched] = np.where(later[0, switched] == 0, 0.5, later[0, switched] / 2)
    if program.is_timed(rows):
        # A short spell begins at some number that the rates mention.
        dates = np.unique(system.at(states[:1], np.flatnonzero(read & (program.levels & op.STATE == 0))))
        dates = dates[(dates >= 1) & (dates < 1e4)][:_MOST_TIMES] * (1 + 1e-9)
        times = np.concatenate([[3000], dates, np.geomspace(0.3, 1000, 8)])
        times = times[: max(_MOST_NUMBERS // len(program.levels), 2)]
        later = np.tile(later, (len(times), 1))
        later[:, program.time_row] = times.repeat(len(later) // len(times))
    return np.vstack([states, later]) if len(later) > 1 else states.copy()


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
        # A rate that grows with the whole population grows with the cases too.
        by_cases = driving @ ~self.others > np.maximum(driving @ self.others * 1e-6, _NOTHING)
        by_cases &= takes @ ~self.others == 0
        transfers = (takes @ ~self.others == 0) & (takes @ self.others > 0)
        exposed = self._whole((by_cases & transfers) @ gives > 0) & self.others
        infecting = transfers & self.infects & (driving.sum(axis=1) > _NOTHING)
        susceptible = self._whole(infecting @ takes > 0) & ~exposed
        if not susceptible.any():
            sizes = self.states[0, : len(exposed)] * (self.others & ~self._whole(by_cases @ gives > 0))
            largest = max(self.blocks, key=lambda rows: sizes[rows].sum())
            susceptible[largest] = sizes[largest].any()
        return susceptible, exposed

    def unaffected_transitions(self, susceptible: np.ndarray) -> set[str]:
        """The transitions that nobody speeds up but the susceptible, such as a fixed number of travellers."""
        system, program, states = self.system, self.system.program, self.states.copy()

        def rates(added: float) -> np.ndarray:
            counts = self.states[:, : program.cells].clip(min=1)
            states[:, : program.cells] = np.where(susceptible, counts, added)
            return system.at(states, program.channels.rate_rows)

        without, steady = rates(0), np.zeros(len(program.levels), bool)
        rising = np.any([~(rates(added) <= without) for added in _ADDED], axis=(0, 1))
        steady[program.cells + np.arange(self.rated)] = ~rising & (without > 0).any(axis=0)
        return {name for name, block in program.layout.state.items() if steady[block.rows].all()}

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
