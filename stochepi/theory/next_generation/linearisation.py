"""The model linearised at a disease-free state: the transitions of one case, while cases are few.

With x cases in each infected cell, the rate a_c of channel c (a transition in one group) is, to first order,

    a_c(x) = a_c(0) + Σ_i r_ci x_i,        r_ci = the limit of ∂a_c/∂x_i as x falls to 0.

So a_c(0) is the rate of imports, and each case in cell i fires the channel at the rate r_ci, independently of
all others. A net gain of the infected compartments is a new infection, and any other change is a case's own
progress: the F and V of van den Driessche and Watmough (2002). A model with no such limit is refused.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from stochepi.program.functions import WAIT_NEEDS, are_possible_waits
from stochepi.program.program import spans
from stochepi.theory.derivatives import Derivatives
from stochepi.theory.next_generation.stays import CaseTransitions, Stays
from stochepi.theory.system import System

# Two vanishing numbers of cases. Slopes there are the one-sided limits, if the two agree.
_TRACES = (1e-120, 1e-100)
_NOTHING = 1e-25  # a rate or slope below this is an artefact of the trace
_SIMULATE = "simulate the model instead"


class Linearisation:
    def __init__(self, system: System) -> None:
        self.system, program = system, system.program
        self.size = len(system.infected)
        self.changes = sparse.csr_array(system.changes[:, system.infected])
        self.gains = program.channels.gains
        self.channels = np.flatnonzero(np.diff(self.changes.indptr)[: len(program.channels.rate_rows)])
        self.rate_rows = program.channels.rate_rows[self.channels]
        self._derivatives = Derivatives(system, self.rate_rows)
        clocks = program.waits.clock_of_cell[system.infected]
        self._families = np.append(program.waits.clock_families, -1)[clocks]
        self._first_waits = program.waits.wait_starts[clocks]
        self._wait_counts = np.append(np.diff(program.waits.wait_starts), 0)[clocks]

    def emptied(self, states: np.ndarray, trace: float | np.ndarray = 0.0) -> np.ndarray:
        """The states with `trace` cases in each infected cell."""
        states = states.copy()
        states[:, self.system.infected] = trace
        return states

    def imports(self, states: np.ndarray) -> np.ndarray:
        """(state, channel): the rates of infection while nobody is infected."""
        rates = self.system.at(self.emptied(states), self.rate_rows)
        return np.where(self.gains[self.channels] > 0, rates, 0)

    def per_case(self, states: np.ndarray) -> sparse.csr_array:
        """(state × channel, infected cell): how much one case adds to each rate."""
        uneven = 1 + np.arange(self.size) * 0.618034 % 1
        traced = self.emptied(states, _TRACES[0])
        self._check_rates(traced)
        slopes, others = (
            self._derivatives.at(near)[:, self.system.infected]
            for near in (traced, self.emptied(states, _TRACES[1] * uneven))
        )
        apart = sparse.coo_array(abs(slopes - others) - 1e-7 * abs(slopes))
        self._refuse(
            apart.row[apart.data > _NOTHING],
            "its rate per case has no limit as the cases vanish, so neither R0 nor a branching process is "
            "defined; cap that factor, as in min(..., a limit), or " + _SIMULATE,
        )
        slopes.data[np.abs(slopes.data) < _NOTHING] = 0
        slopes.eliminate_zeros()
        self._refuse(
            slopes.tocoo().row[slopes.data < 0],
            "its rate is negative, or falls as the first cases appear; check its parameters, or " + _SIMULATE,
        )
        return slopes

    def stays(self, states: np.ndarray) -> Stays:
        """The stay of a case in each infected cell, with the rates frozen at each of the states."""
        slopes = self.per_case(states).tocoo()
        state, position = np.divmod(slopes.row.astype(np.int64), max(len(self.channels), 1))
        transitions = self.transitions(len(states), state, self.channels[position], slopes.col, slopes.data)
        return Stays(self.size, transitions, *self.waits(states))

    def transitions(
        self, count: int, state: np.ndarray, channels: np.ndarray, owners: np.ndarray, rates: np.ndarray
    ) -> CaseTransitions:
        """What each channel does when a case of its owner fires it, at one of `count` states."""
        change = self.changes[channels].tocoo()
        which, cell, amounts = change.row, change.col, change.data.copy()
        if len(bad := which[(amounts < 0) & ((cell != owners[which]) | (amounts < -1))]):
            problem = "one case removes others, so cases are not independent however few; " + _SIMULATE
            raise self.system.refusal(problem, channel=channels[bad[0]])
        becomes = owners.astype(np.int64)
        becomes[which[amounts < 0]] = -1
        family = self._families[owners[which]]
        keeps_clock = (family >= 0) & (self._families[cell] == family)
        kept = np.flatnonzero((amounts > 0) & (becomes[which] < 0) & keeps_clock)
        kept = kept[np.unique(which[kept], return_index=True)[1]]
        becomes[which[kept]] = cell[kept]
        amounts[kept] -= 1
        offsets = state * self.size
        offspring = self._offspring(count, offsets, which, cell, amounts.clip(min=0))
        new = _new_share(offspring, self.gains[channels])
        becomes = np.where(becomes < 0, -1, offsets + becomes)
        return CaseTransitions(offsets + owners, rates, becomes, offspring, new)

    def waits(self, states: np.ndarray) -> tuple[CaseTransitions, np.ndarray]:
        """The branches that waits end in, and (state × infected cell, racing wait, law and two arguments)."""
        waits, count = self.system.program.waits, len(states)
        listed = spans(self._first_waits, self._wait_counts)
        owners = np.repeat(np.arange(self.size), self._wait_counts)
        slots = listed - self._first_waits[owners]
        lengths = np.diff(waits.branch_starts)[listed]
        branches = spans(waits.branch_starts[listed], lengths)
        rows = np.append(waits.wait_argument_rows.reshape(-1, 2)[listed], waits.branch_chance_rows[branches])
        values = self.system.at(self.emptied(states, _TRACES[0]), rows) if len(rows) else np.zeros((count, 0))
        arguments, chances = values[:, : 2 * len(listed)].reshape(count, -1, 2), values[:, 2 * len(listed) :]
        self._check_waits(listed, arguments, chances, lengths)
        laws = np.full((count, self.size, self._wait_counts.max(initial=0), 3), -1.0)
        laws[:, owners, slots, 0], laws[:, owners, slots, 1:] = waits.wait_laws[listed], arguments
        channels, owners, slots = (
            np.tile(column, count)
            for column in (waits.branch_channels[branches], owners.repeat(lengths), slots.repeat(lengths))
        )
        offsets, change = np.arange(count).repeat(len(branches)) * self.size, self.changes[channels].tocoo()
        gained = self._offspring(count, offsets, change.row, change.col, change.data)
        itself = self._offspring(count, offsets, np.arange(len(owners)), owners, np.ones(len(owners)))
        new = _new_share(gained.maximum(0), self.gains[channels])
        endings = CaseTransitions(offsets + owners, chances.ravel(), slots, gained + itself, new)
        return endings, laws.reshape(count * self.size, *laws.shape[2:])

    def seeded(self, states: np.ndarray) -> np.ndarray:
        """(state, infected cell): whether it has cases, or imports are bringing some."""
        arriving = (self.imports(states) > 0) @ (self.changes[self.channels] > 0)
        return (states[:, self.system.infected] > 0) | arriving

    @property
    def seeded_by_events(self) -> np.ndarray:
        """For each infected cell, whether an event can bring new cases to it."""
        events, infected = self.system.program.events, self.system.infected
        return np.isin(infected, events.action_target_rows[~np.isin(events.action_origin_rows, infected)])

    def _offspring(
        self, count: int, offsets: np.ndarray, which: np.ndarray, cell: np.ndarray, amounts: np.ndarray
    ) -> sparse.csr_array:
        matrix = sparse.csr_array(
            (amounts, (which, offsets[which] + cell)), shape=(len(offsets), count * self.size)
        )
        matrix.eliminate_zeros()
        return matrix

    def _check_rates(self, traced: np.ndarray) -> None:
        rates = self.system.at(traced, self.rate_rows).ravel()
        self._refuse(
            np.flatnonzero(~np.isfinite(rates) | (rates < -_NOTHING)),
            "its rate is negative or not finite as the cases vanish; check its parameters",
        )
        takes = (self.changes[self.channels] < 0).sum(axis=1) > 0
        self._refuse(
            np.flatnonzero((rates > _NOTHING) & np.tile(takes, len(traced))),
            "it takes cases at a rate that does not shrink with their number, so neither R0 nor a branching "
            "process is defined; multiply the rate by its source, or " + _SIMULATE,
        )

    def _check_waits(
        self, listed: np.ndarray, arguments: np.ndarray, chances: np.ndarray, lengths: np.ndarray
    ) -> None:
        if not len(listed):
            return
        waits, firsts = self.system.program.waits, np.cumsum(lengths) - lengths
        good = are_possible_waits(waits.wait_laws[listed], arguments[..., 0], arguments[..., 1])
        good &= np.abs(np.add.reduceat(np.abs(chances), firsts, axis=1) - 1) < 1e-6
        if len(bad := listed[~good.all(axis=0)]):
            raise self.system.refusal(
                f"{WAIT_NEEDS}; and branch probabilities must add up to 1; check its parameters",
                channel=waits.branch_channels[waits.branch_starts[bad[0]]],
            )

    def _refuse(self, lines: np.ndarray, problem: str) -> None:
        if len(lines):
            raise self.system.refusal(problem, channel=self.channels[lines[0] % len(self.channels)])


def _new_share(offspring: sparse.csr_array, gains: np.ndarray) -> sparse.csr_array:
    """The net gain, shared among the cells that gain."""
    shares = gains.clip(min=0) / np.maximum(offspring.sum(axis=1), 1)
    return sparse.csr_array(offspring.multiply(shares[:, None]))
