"""The disease-free path: the population as it would be without cases, and the rates per case along it.

The counts follow the model's ODE and events, with the infected compartments emptied:

    dx/dt = Σ_c change_c · a_c(x, t),

for channels c with rates a_c. The slopes r_ci(t) = ∂a_c/∂x_i in the infected cells i (see `linearisation`)
are the rates of the branching process. The grid of times is refined until each step is short beside 1 / Σ r,
and r is nearly straight across it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from stochepi.montecarlo.engine_call import run_plan
from stochepi.results.plan import Plan
from stochepi.results.runs import Runs
from stochepi.theory.branching.constant_rates import SIMULATE, refuse_imports
from stochepi.theory.next_generation.linearisation import Linearisation
from stochepi.theory.next_generation.reproduction import recorded_states
from stochepi.theory.next_generation.stays import StayEquation
from stochepi.theory.timeline import Timeline

_STEP = 0.2  # times the fastest rate per case
_BEND = 2e-5  # a step times the second difference of a rate across it
_MOST_NUMBERS = 4e7  # states times (rows of the Program + transitions of a case)
MANY_TYPES = 50  # of case; more take long to follow


class DiseaseFreePath:
    """Each step of `times` has three `states`: just inside its two ends, and at its middle.
    `transitions` and `endings` are those of one state; `rates`, `chances` and `laws` have a line for each."""

    def __init__(self, linear: Linearisation, times: np.ndarray) -> None:
        self.linear, self.times, size = linear, times, linear.size
        within_steps = times[:-1, None] + np.diff(times)[:, None] * [1e-7, 0.5, 1 - 1e-7]
        self.states = disease_free_states(linear, within_steps)
        refuse_imports(linear, self.states)
        if size > MANY_TYPES:  # groups that all infect each other have far more transitions than rows
            _require_room(linear, len(self.states), times[-1], linear.per_case(self.states[-1:]).nnz)
        count, slopes = len(self.states), linear.per_case(self.states).tocoo()
        state, position = np.divmod(slopes.row.astype(np.int64), max(len(linear.channels), 1))
        pairs, which = np.unique(position * size + slopes.col, return_inverse=True)
        self.rates = np.zeros((count, len(pairs)))
        self.rates[state, which] = slopes.data
        channels, owners = linear.channels[pairs // size], pairs % size
        self.transitions = linear.transitions(1, 0 * pairs, channels, owners, self.rates[0])
        self.endings = linear.waits(self.states[:1])[0]
        endings, laws = linear.waits(self.states)
        self.chances = endings.weights.reshape(count, -1)
        self.laws = laws.reshape(count, size, *laws.shape[1:])

    @staticmethod
    def first_span(linear: Linearisation, at: float) -> float:
        first_step = DiseaseFreePath(linear, np.array([at, at + 1e-3 * (1 + at)]))
        return 200 * _STEP / (first_step.total_rates.max() or 1.0)

    @staticmethod
    def resolved(linear: Linearisation, begin: float, end: float) -> DiseaseFreePath:
        # An odd number of steps keeps the grid out of tune with weeks and years.
        """The path from `begin` to `end`, on a grid that is fine enough."""
        times = np.union1d(np.linspace(begin, end, 212), Timeline(linear.system, end).breaks(begin))
        times = times[np.append(True, np.diff(times) > 1e-8 * times[1:])]
        for _ in range(6):
            path = DiseaseFreePath(linear, times)
            steps, rates = np.diff(times), path.flows[2]
            bends = np.abs(rates[::3] - 2 * rates[1::3] + rates[2::3]).max(axis=1, initial=0) * steps
            parts = np.maximum(steps * path.total_rates / _STEP, np.minimum(np.cbrt(bends / _BEND), 8))
            parts[steps < 1e-6 * times[1:]] = 1
            if parts.max() <= 1.5:
                break
            times = subdivided(linear, times, parts)
        return path

    @cached_property
    def is_constant(self) -> bool:
        return all(np.allclose(x, x[:1], rtol=1e-10, atol=0) for x in (self.rates, self.chances, self.laws))

    @cached_property
    def total_rates(self) -> np.ndarray:
        """For each step, the greatest sum of one case's rates."""
        owners, _, rates = self.flows
        sums = rates @ sparse.eye_array(self.linear.size, format="csr")[owners]
        return sums.max(axis=1).reshape(-1, 3).max(axis=1)

    @cached_property
    def flows(self) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """Transitions and endings alike as flows: owners, (type, flow) changes, and (state, flow) rates."""
        transitions, endings = self.transitions, self.endings
        unit = sparse.eye_array(self.linear.size + 1, format="csr")[:, :-1]
        owners = np.append(transitions.owners, endings.owners)
        after = sparse.vstack([transitions.offspring + unit[transitions.becomes], endings.offspring])
        effects = sparse.csr_array((after - unit[owners]).T)
        return owners, effects, np.hstack([self.rates, self._ending_rates()])

    def _ending_rates(self) -> np.ndarray:
        """The rates that end as many stays in each way, in the same mean time."""
        if not len(self.endings.owners):
            return self.chances
        sample = np.arange(len(self.states)).reshape(-1, 3)[:: max(len(self.states) // 1500, 1), 1]
        stays = self.linear.stays(self.states[sample])
        moving = stays.moving()
        lengths, reached = StayEquation(stays, stays.leaving - moving.sum(axis=1), moving).without_moves
        rates = np.zeros((stays.types, stays.racing))
        shortest = 0.1 / max(self.rates.max(initial=0), 1 / max(lengths.max(), 1e-9))
        rates[stays.clocked] = reached / np.maximum(lengths, shortest)[:, None]
        rates = rates.reshape(stays.count, stays.size, -1)[:, self.endings.owners, self.endings.becomes]
        return self.chances * rates[np.searchsorted(sample - 1, np.arange(len(self.states)), "right") - 1]


def subdivided(linear: Linearisation, times: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The times, with each step cut into its number of equal `parts`."""
    parts = np.ceil(parts).clip(min=1)
    _require_room(linear, 3 * parts.sum(), times[-1])
    positions = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(positions[-1] + 1), positions, times)


def _require_room(linear: Linearisation, states: float, until: float, transitions: int = 0) -> None:
    if states * (len(linear.system.program.levels) + transitions + 100) > _MOST_NUMBERS:
        raise linear.system.refusal(
            f"it has too many groups, or changes too fast, to follow cases until t={until:g}; {SIMULATE}"
        )


def disease_free_states(
    linear: Linearisation, times: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """The states of the ODE without cases, from the counts of `start` if there is one."""
    system = linear.system
    _require_room(linear, times.size, times.max())
    empty = linear.emptied(system.starts if start is None else start[None])
    state = system.program.layout.state
    inputs = {name: empty[:, block.columns] for name, block in state.items() if block.kind == "compartment"}
    grid, positions = np.unique(times.ravel(), return_inverse=True)
    plan = Plan(system.model, "ode", grid, 1, 0, method="adaptive", draws=False, inputs=tuple(inputs))
    runs = Runs(plan, run_plan(plan, inputs=inputs, workers=1))
    return recorded_states(linear, runs, slice(None))[positions]
