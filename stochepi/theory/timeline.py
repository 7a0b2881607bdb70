"""Time cut into smooth pieces, for methods that need events to follow a fixed schedule."""

from collections.abc import Iterator

import numpy as np

from stochepi.engines.assembly import failure_of, grid_of, machine_for
from stochepi.engines.job import Job
from stochepi.kernels.bounds import MAY_BEND
from stochepi.kernels.clocks import clear_clocks
from stochepi.kernels.evaluation import refresh
from stochepi.kernels.events import arrive, next_instant
from stochepi.kernels.replicates import set_up
from stochepi.kernels.timing import find_break
from stochepi.montecarlo.failures import explained
from stochepi.theory.system import System

_MOST_PIECES = 20_000


def require_markov(system: System, method: str) -> None:
    """The counts and the time alone must decide what happens next."""
    program, events = system.program, system.program.events
    if len(program.waits.branch_channels):
        raise system.refusal(
            f"{method} needs every transition to have a rate, not a waiting time; "
            "write it as one or several stages with rates, or simulate the model",
            channel=program.waits.branch_channels[0],
        )
    history = np.append(np.arange(program.cells, program.time_row), program.totals.total_rows)
    read = system.needed_by(np.append(program.channels.rate_rows, events.action_amount_rows))
    if len(found := history[read[history]]):
        raise system.refusal(
            f"it depends on {system.label(found[0])!r}, a running sum, which {method} does not keep; "
            "count it in a compartment, or simulate the model"
        )
    for event in range(len(events.trigger_rows)):
        if problem := _irregularity(system, event, np.append(np.arange(program.cells), history)):
            raise system.refusal(f"{problem}, which {method} cannot follow; simulate the model", event=event)


def _irregularity(system: System, event: int, state_rows: np.ndarray) -> str | None:
    events, cells = system.program.events, system.program.cells
    actions = slice(*events.action_starts[event : event + 2])
    amounts, sets_parameter = events.action_amount_rows[actions], events.action_target_rows[actions] >= cells
    timing = np.array([events.trigger_rows[event], events.delay_rows[event]])
    if system.is_random(np.append(amounts, timing)):
        return "it draws random values"
    if system.needed_by(timing)[state_rows].any():
        return "its time depends on the counts"
    if system.needed_by(amounts[sets_parameter])[state_rows].any():
        return "it sets a parameter from the counts"
    if not sets_parameter.all() and (events.delay_rows >= 0).any():
        return "it changes counts in a model with delayed events"
    return None


class Timeline:
    """The parameters' course, with the engines' own kernel firing the events."""

    def __init__(self, system: System, until: float) -> None:
        self._system, self._job = system, Job(np.zeros(0), until)
        m = self._machine = machine_for(system.program, self._job)
        set_up(m, 0)
        m.next_jump[0] = 0.0 if m.timed else np.inf
        self._values = grid_of(m)[:, 0]

    def pieces(self) -> Iterator[float]:
        """When each begins; the last is at the horizon. At each, call `fire` once, then `next_stop`."""
        m, begin, until = self._machine, 0.0, self._job.until
        if m.event_count:
            clear_clocks(m, 0)
        for _ in range(_MOST_PIECES):
            self._values[m.time_row] = begin
            yield begin
            if begin >= until:
                return
            begin = self.next_stop(begin)
        raise self._too_many()

    def next_stop(self, time: float) -> float:
        return min(self._machine.next_stop[0], self._next_bend(time))

    def fire(self, counts: np.ndarray) -> np.ndarray:
        """What the events that are due make of each line of counts."""
        m, cells = self._machine, self._system.program.cells
        changes = (self._system.program.events.action_target_rows < cells).any()
        before, after = (self._values.copy(), m.next_timed[0], m.next_jump[0]), counts.copy()
        for line in after if changes else after[:1]:
            self._values[:], m.next_timed[0], m.next_jump[0] = before
            self._values[:cells] = line
            arrive(m, 0)
            self._check()
            line[:] = self._values[:cells]
        return after

    def states(self, counts: np.ndarray, times: float | np.ndarray) -> np.ndarray:
        """Full states, with the present parameters."""
        states = np.tile(self._values[self._system.rows], (len(counts), 1))
        states[:, : counts.shape[1]], states[:, self._machine.time_row] = counts, times
        return states

    def breaks(self, begin: float) -> np.ndarray:
        """The jumps, bends and scheduled events from `begin` on, as far as the starting parameters tell."""
        m, found = self._machine, [begin]
        refresh(m, 0)
        while found[-1] < self._job.until:
            instants = (next_instant(m, 0, event, found[-1], 0) for event in range(m.event_count))
            found.append(min([self._next_bend(found[-1]), *instants]))
            if len(found) > _MOST_PIECES:
                raise self._too_many()
        return np.array(found)

    def _next_bend(self, time: float) -> float:
        m = self._machine
        bend = find_break(m, 0, time, self._job.until, m.of_both_first, MAY_BEND) if m.timed else np.inf
        self._check()
        return min(bend, self._job.until)

    def _check(self) -> None:
        if self._machine.status:
            with explained(self._system.model, self._system.program):
                raise failure_of(self._machine, self._job)

    def _too_many(self) -> Exception:
        return self._system.refusal(
            f"it has over {_MOST_PIECES:,} events and jumps by t={self._job.until:g}, "
            "too many for theory; simulate it"
        )
