"""Following the ODE until its epidemic is over for good, and not merely in a lull.

The counts x, and the number of times n_c that channel c has fired, obey

    dx/dt = Σ_c change_c · a_c(x, t),        dn_c/dt = a_c(x, t).

The horizon T is doubled until the infections Z have paused: Z(T) - Z(T/2) ≤ 1e-7 Z(T/2), with cases not
growing. It is then pushed further while a drifting population, imports or R_t > 1 could bring them back.
"""

from contextlib import suppress

import numpy as np

from stochepi.errors import StochepiError
from stochepi.montecarlo.engine_call import run_plan
from stochepi.program import operations as op
from stochepi.results.plan import Plan
from stochepi.results.runs import Runs
from stochepi.theory.branching.disease_free import disease_free_states
from stochepi.theory.next_generation.linearisation import Linearisation
from stochepi.theory.next_generation.reproduction import recorded_states, reproduction_numbers
from stochepi.theory.system import System
from stochepi.theory.timeline import Timeline

_SETTLED = 1e-7  # the share of the infections that the second half of a run may add
_DOUBLINGS = 8
_STILL = 1e-5  # the share of the people who may move in the second half of a run
_FARTHEST = 512  # times the length of the epidemic: how long a drifting population is followed
_LOST, _LOST_WITH_WAITS = 1e-90, 1e-7  # the solver cannot be trusted to bring back fewer cases
_FEW_CELLS = 50
_OCTAVES = 12  # halvings of a run, in each of which its state is sampled


def final_counts(system: System) -> np.ndarray:
    """Each channel's count at the end."""
    usual, full = _horizons(system)
    # With waits, long runs are slow, so a wave that would follow a deep trough is foreseen, not solved.
    until = usual / 8 if len(system.program.waits.clock_rows) else 2 * full
    while until < 2 * full:
        trajectory = _Trajectory(system, until)
        until = 2 * full if trajectory.has_lost_cases else min(2 * until, 2 * full)
        trajectory.require_no_lost_wave(ahead=until)
    farthest, unsettled = np.inf, 1
    while unsettled < _DOUBLINGS:
        trajectory = _Trajectory(system, until)
        if not trajectory.has_paused():
            # A return after a pause is already far out, and so is given fewer doublings.
            until, unsettled = 2 * until, unsettled + (1 if farthest == np.inf else 3)
            if trajectory.is_plainly_endemic():
                break
            continue
        farthest = min(farthest, _FARTHEST * until)
        is_over = until >= farthest or not trajectory.may_return()
        trajectory.require_no_lost_wave(ahead=None if is_over else 8 * until)
        if is_over:
            return trajectory.fired[-1]
        until *= 8
    raise system.refusal(
        f"infections still go on at t={until / 2:g}, so there is no final size: births, waning "
        "immunity or imports keep the infection endemic; "
        "count infections to a fixed time with simulate(engine='ode')"
    )


def _horizons(system: System) -> tuple[float, float]:
    """One that is long for the turnover of the cases, and one that is also past all that is scheduled."""
    program, events, counts = system.program, system.program.events, system.start[: system.program.cells]
    moved = abs(system.changes[: len(program.channels.rate_rows)][:, system.infected]).sum(axis=1)
    turnover = system.rates(system.starts)[0] @ moved / max(counts[system.infected].sum(), 1e-300)
    usual = 200 / turnover if 0 < turnover < 1e100 else 1000.0

    def latest(rows: np.ndarray) -> float:
        values = system.at(system.starts, rows[rows >= 0])
        return values[np.isfinite(values)].max(initial=0)

    scheduled = max(
        latest(events.at_rows), latest(events.every_rows), Timeline(system, 1e5 * usual).last_bend()
    )
    firsts, seconds = program.waits.wait_argument_rows.reshape(-1, 2).T
    durations = np.where(np.isin(program.waits.wait_laws, op.RANGED), seconds, firsts)
    waited = latest(events.delay_rows) + latest(durations[program.waits.wait_laws != op.BETA])
    return usual, max(2 * system.parts.run.get("until", 0.0), 2 * (scheduled + waited), usual)


class _Trajectory:
    """The ODE to a horizon, seen at uneven times so that no season is favoured."""

    def __init__(self, system: System, until: float) -> None:
        self.system, self.linear, program = system, Linearisation(system), system.program
        self.lost = _LOST_WITH_WAITS if len(program.waits.clock_rows) else _LOST
        self.each = 32 if self.linear.size <= _FEW_CELLS else 2
        within = np.append(np.sort(1 + np.arange(1, self.each) * 0.618034 % 1), 2)
        self.times = (until * 0.5 ** np.arange(_OCTAVES, 0, -1)[:, None] * within).ravel()
        kinds = ("compartment", "transition", "total", "parameter")
        names = tuple(name for name, block in program.layout.state.items() if block.kind in kinds)
        plan = Plan(system.model, "ode", self.times, 1, 0, method="adaptive", draws=False, record=names)
        runs = Runs(plan, run_plan(plan, workers=1))
        self.states = recorded_states(self.linear, runs, slice(None))
        self.fired = self.states[:, program.cells : program.time_row]
        self.cases, self.half = self.states[:, system.infected].sum(axis=1), -1 - self.each

    @property
    def has_lost_cases(self) -> bool:
        return bool(self.cases[-1] <= self.lost < self.cases.max())

    def has_paused(self) -> bool:
        """Whether the second half adds no infections, and its cases are not growing."""
        before, after = self.fired[[self.half, -1]] @ self.system.program.channels.gains.clip(min=0)
        slack = _SETTLED * before
        return bool(abs(after - before) <= slack and self.cases[-1] <= self.cases[self.half] + slack)

    def is_plainly_endemic(self) -> bool:
        """Whether infections go on unabated with everybody infected ten times over, and no test or running
        sum could yet stop them. Longer runs would then only be slow."""
        system, program = self.system, self.system.program
        sums = np.append(np.arange(program.cells, program.time_row), program.totals.total_rows)
        if (program.events.trigger_rows >= 0).any() or system.needed_by(program.channels.rate_rows)[
            sums
        ].any():
            return False
        quarter, half, whole = self.fired[[self.half - self.each, self.half, -1]] @ program.channels.gains
        people = self.states[:, : program.cells].sum(axis=1).max()
        return bool(whole > 10 * people and whole - half >= 1.99 * (half - quarter))

    def may_return(self) -> bool:
        """Whether the population is still changing, or time alone will bring imports or growth."""
        system, program = self.system, self.system.program
        timing = np.append(self.linear.rate_rows, program.events.trigger_rows)
        read = system.needed_by(timing)[system.rows]
        read[system.infected] = read[program.time_row] = False
        change = np.abs(self.states[-1] - self.states[self.half])
        scale = np.abs(self.states[-1])
        scale[: program.cells] = scale[: program.cells].sum()
        if (change > _STILL * scale)[read].any() and self._drift_matters():
            return True
        cases = self.states[:, system.infected]
        if ((cases[-1] > 2 * cases[self.half]) & (cases[-1] > self.lost)).any():
            return True
        if not program.is_timed(self.linear.rate_rows):
            return False
        later = np.tile(self.states[-1], (len(self.times), 1))
        later[:, program.time_row] = self.times * 2**_OCTAVES
        imports = self.linear.imports(later).sum(axis=1) * later[:, program.time_row]
        return bool((imports > _SETTLED * self.fired[-1].max()).any() or self._growth(later) is not None)

    def _drift_matters(self) -> bool:
        """Long runs are slow with waits or many groups, so there R_t must be heading for 1."""
        if self.lost == _LOST and self.linear.size <= _FEW_CELLS:
            return True
        states = self.states[[self.half, -1]]
        states[0, self.system.program.time_row] = self.times[-1]
        try:
            before, after = reproduction_numbers(self.linear, states)
        except StochepiError:
            return True
        return bool(after > before and after + _FARTHEST * (after - before) > 1)

    def require_no_lost_wave(self, ahead: float | None) -> None:
        """Refuse if cases dwindled past what the solver can hold, and could grow again by `ahead`."""
        if not self.has_lost_cases:
            return
        seen = np.flatnonzero(self.cases > self.lost)
        events = self.system.program.events
        touched = np.isin([events.action_origin_rows, events.action_target_rows], self.system.infected).any()
        if touched and self.cases[seen[-1]] > 1e-3 and not self.cases[seen[-1] + 1] > 0:
            return  # an event has removed the last case
        time = self._growth(self.states[seen[-1] + 1 :])
        if time is None and ahead and self.lost == _LOST_WITH_WAITS:
            later = self.times * (ahead / self.times[-1])
            with suppress(StochepiError):  # too many groups to look ahead
                states = disease_free_states(self.linear, later, self.states[-1])
                time = self._growth(states[later > self.times[-1] / 2])
        if time is not None:
            raise self.system.refusal(
                f"the cases all but vanish by t={self.times[seen[-1]]:.3g}, yet could grow again by "
                f"t={time:.3g}, so there is no final size: a long lull ends, or births or waning immunity "
                "make the infection endemic; count infections to a fixed time with simulate(engine='ode')"
            )

    def _growth(self, states: np.ndarray) -> float | None:
        """The first time by which R_t has been above 1 on average, over a doubling of the time."""
        system, states = self.system, states[len(states) % self.each :]
        seeded = (self.states[:, system.infected] > 0).any(axis=0) | (system.start[system.infected] > 0)
        if not len(states) or not seeded.any():
            return None
        try:
            numbers = reproduction_numbers(self.linear, states, np.tile(seeded, (len(states), 1)))
        except StochepiError:  # without an R_t, the ODE alone must tell
            return None
        growing = numbers.reshape(-1, self.each).mean(axis=1) > 1
        times = states[self.each - 1 :: self.each, system.program.time_row]
        return times[growing.argmax()] if growing.any() else None
