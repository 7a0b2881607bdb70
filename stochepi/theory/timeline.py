"""Time cut into smooth pieces, for methods that need events to follow a fixed schedule."""

from collections.abc import Callable, Iterator

import numpy as np

from stochepi.engines.assembly import failure_of, grid_of, machine_for, prototype
from stochepi.engines.job import Job
from stochepi.kernels.evaluation import refresh
from stochepi.kernels.events.schedule import arrive, next_instant
from stochepi.kernels.intervals import MAY_BEND
from stochepi.kernels.jumps import find_break
from stochepi.kernels.machine import Machine
from stochepi.kernels.replicates import set_up
from stochepi.kernels.waits.clocks import clear_clocks
from stochepi.montecarlo.failures import explained
from stochepi.program import operations as op
from stochepi.program.program import Program
from stochepi.theory.system import System

_MOST_PIECES, _MOST_BENDS = 20_000, 2000


def require_markov(system: System, method: str, *, random_counts: bool = False) -> None:
    """The counts and the time alone must decide what happens next. With `random_counts`, events may move
    binomial and Poisson numbers of people."""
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
    state_rows = np.append(np.arange(program.cells), history)
    for event in range(len(events.trigger_rows)):
        if problem := _irregularity(system, event, state_rows, random_counts):
            raise system.refusal(f"{problem}, which {method} cannot follow; simulate the model", event=event)


def _irregularity(system: System, event: int, state_rows: np.ndarray, random_counts: bool) -> str | None:
    events, cells = system.program.events, system.program.cells
    actions = slice(*events.action_starts[event : event + 2])
    amounts, sets_parameter = events.action_amount_rows[actions], events.action_target_rows[actions] >= cells
    timing = np.array([events.trigger_rows[event], events.delay_rows[event]])
    if system.is_random(np.append(amounts[sets_parameter] if random_counts else amounts, timing)):
        return "it draws random values"
    code = system.program.code
    laws = code[(code[:, 0] == op.DRAW) & system.needed_by(amounts)[code[:, 1]], 4]
    if not np.isin(laws, (op.BINOMIAL, op.POISSON)).all():
        return "it draws random values other than binomial and Poisson counts"
    if system.needed_by(timing)[state_rows].any():
        return "its time depends on the counts"
    if system.needed_by(amounts[sets_parameter])[state_rows].any():
        return "it sets a parameter from the counts"
    if not sets_parameter.all() and (events.delay_rows >= 0).any():
        return "it changes counts in a model with delayed events"
    return None


class Timeline:
    """The parameters' course, with the engines' own kernel firing the events."""

    def __init__(self, system: System, until: float, program: Program | None = None) -> None:
        self._system, self._job = system, Job(np.zeros(0), until)
        self._program = program or system.program
        m = self._machine = machine_for(Machine, self._program, self._job)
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
        cells, fired, after = self._system.program.cells, self.trial_firing(), counts.copy()
        changes = (self._system.program.events.action_target_rows < cells).any()
        stream = self._machine.streams.copy()
        for line in after if changes else after[:1]:
            line[:] = fired(line)[:cells]
            self.check()
        if not np.array_equal(stream, self._machine.streams):
            raise self._system.refusal(
                "an event's moves ask for more people than their source holds, and share the last at random; "
                "make their amounts add up to at most the source, or simulate the model"
            )
        return after

    def trial_firing(self) -> Callable[..., np.ndarray]:
        """A function that fires what is due now, anew at each call, and gives every row afterwards.
        It takes the counts, and perhaps other rows with their values, and a program that differs only in its
        operations. The last call stands: `check` it."""
        m = self._machine
        before = self._values.copy(), m.next_timed[0], m.next_jump[0]

        def fired(
            counts: np.ndarray,
            rows: np.ndarray | slice = slice(0),
            values: np.ndarray | float = 0.0,
            program: Program = self._program,
        ) -> np.ndarray:
            self._values[:], m.next_timed[0], m.next_jump[0] = before
            self._values[: len(counts)], self._values[rows] = counts, values
            m.status, m.event_marks[:], m.code = 0, 0, prototype(program).code
            arrive(m, 0)
            return self._values.copy()

        return fired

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

    def last_bend(self) -> float:
        """The last jump or bend in what depends on time alone, or 0 if they go on and on."""
        refresh(self._machine, 0)
        last = 0.0
        for _ in range(_MOST_BENDS):
            if (bend := self._next_bend(last)) >= self._job.until:
                return last
            last = bend
        return 0.0

    def _next_bend(self, time: float) -> float:
        m = self._machine
        bend = find_break(m, 0, time, self._job.until, m.of_both_first, MAY_BEND) if m.timed else np.inf
        self.check()
        return min(bend, self._job.until)

    def check(self) -> None:
        if self._machine.status:
            with explained(self._system.model, self._system.program):
                raise failure_of(self._machine, self._job)

    def _too_many(self) -> Exception:
        return self._system.refusal(
            f"it has over {_MOST_PIECES:,} events and jumps by t={self._job.until:g}, "
            "too many for theory; simulate it"
        )
