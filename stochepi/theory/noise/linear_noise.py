"""The linear noise approximation (Kurtz 1971; van Kampen 1981): Gaussian fluctuations round the ODE.

If channel c fires at the rate a_c and adds v_c to the counts, their mean m and covariance C obey

    dm/dt = Σ_c v_c a_c(m, t),
    dC/dt = J C + C J' + Σ_c v_c v_c' a_c(m, t),        C(0) = 0,

where J is the Jacobian of the first equation, and ' transposes. `events` carries both across an event.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from stochepi.errors import StochepiError
from stochepi.files import PathLike
from stochepi.language.model import Model
from stochepi.memory import require_memory
from stochepi.montecarlo.run_options import as_model, plan_runs
from stochepi.program import operations as op
from stochepi.program.program import INFECTED
from stochepi.theory.derivatives import Derivatives
from stochepi.theory.next_generation.linearisation import Linearisation
from stochepi.theory.next_generation.reproduction import most_transmissible
from stochepi.theory.noise.events import NoisyEvents
from stochepi.theory.small_groups import Groups
from stochepi.theory.system import Overrides, System, require_well_mixed
from stochepi.theory.timeline import require_markov

_METHOD = "the linear noise approximation"
_MOST_CELLS = 200
_MOST_EVALUATIONS = 300_000
_STEPS_AT_ONCE = 48


def linear_noise(
    model: Model | PathLike,
    *,
    until: float | None = None,
    every: float | None = None,
    times: Sequence[float] | np.ndarray | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
) -> pd.DataFrame:
    """The mean and standard deviation of the counts over time, by the linear noise approximation.

    The mean is the ODE. Both are good where every count is large, and know nothing of extinction. The model
    must have no waiting times, and any events must follow a fixed schedule.

    Args:
        model: A `Model`, a library name or a path.
        until, every, times: The times to report, as in `simulate`.
        parameters, initial: Values by name that replace the model's own. Any that it draws at random
            must be replaced with numbers.

    Returns:
        A DataFrame with a line for each time, and a `mean` and an `sd` for each compartment, as in
        `frame["I", "sd"]`. A grouped compartment has its sum and each `"I[label]"`.
        `"(infected)"` is the sum of the infected.

    Example:
        >>> import stochepi as se
        >>> bands = se.theory.linear_noise("sir", until=10, parameters={"beta": 0}, initial={"I": 100})
        >>> bands["I"].iloc[-1].round(1).to_dict()  # binomial, as cases only recover
        {'mean': 36.8, 'sd': 4.8}
    """
    model = as_model(model)
    require_well_mixed(model)
    plan = plan_runs(
        model,
        until=until,
        every=every,
        times=times,
        engine="ode",
        method="adaptive",
        parameters=parameters,
        initial=initial,
    )
    system = System(plan.model)
    require_markov(system, _METHOD, random_counts=True)
    if system.program.cells > _MOST_CELLS:
        raise system.refusal(
            f"{_METHOD} follows at most {_MOST_CELLS} counts, not {system.program.cells:,}; simulate it"
        )
    sums = _sums(system)
    require_memory(48.0 * len(sums) * len(plan.times), "these bands", "give a larger every")
    solver = _Moments(system, plan.times, np.array(list(sums.values())))
    moments = solver.solve()
    _mention_doubts(system, solver.events)
    columns = pd.MultiIndex.from_product([list(sums), ["mean", "sd"]], names=["name", "statistic"])
    return pd.DataFrame(moments.reshape(len(plan.times), -1), pd.Index(plan.times, name="time"), columns)


def _mention_doubts(system: System, events: NoisyEvents) -> None:
    if events.nonlinear:
        time, cell = events.nonlinear
        system.warn(
            f"at t={time:g} an event changes {system.label(cell)} by an amount that "
            f"meets a cap, a threshold or a coarse rounding in some runs and not in others, which "
            f"{_METHOD} cannot follow; simulate the model"
        )
    if len(system.infected):
        with suppress(StochepiError):  # the bands need no R0
            linear = Linearisation(system)
            state, number = most_transmissible(linear)
            Groups(linear, state).mention_if_small(number, outbreak=True)


def covariance_at(system: System, time: float) -> np.ndarray:
    moments = _Moments(system, np.array([time]), np.zeros((0, system.program.cells)))
    moments.solve()
    return moments.covariance


def _sums(system: System) -> dict[str, np.ndarray]:
    cells, sums = np.eye(system.program.cells), {}
    for name, block in system.program.layout.state.items():
        if block.kind == "compartment":
            sums[name] = cells[block.rows].sum(axis=0)
            sums |= {system.cell_names[row]: cells[row] for row in block.rows}
    return sums | ({INFECTED: system.program.is_infected} if len(system.infected) else {})


class _Moments:
    """The mean is solved first, so that the derivatives along it can be taken many at a time."""

    def __init__(self, system: System, times: np.ndarray, sums: np.ndarray) -> None:
        self.system, self.times, self.sums = system, times, sums
        program, self.size = system.program, system.program.cells
        self.events = NoisyEvents(system, times[-1])
        self.timeline, self.changes = self.events.timeline, system.changes.toarray()
        self.derivatives = Derivatives(system, program.channels.rate_rows)
        self.mean, self.covariance = system.start[: self.size].copy(), np.zeros((self.size, self.size))
        self.found, self.evaluations = np.zeros((len(times), len(sums), 2)), 0
        code = program.code[system.needed_by(program.channels.rate_rows)[program.code[:, 1]]]
        self.switches = code[np.isin(code[:, 0], op.JUMPING) & (program.levels[code[:, 1]] & op.STATE > 0), 1]

    def solve(self) -> np.ndarray:
        for begin in self.timeline.pieces():
            self.mean, self.covariance = self.events.fire(begin, self.mean, self.covariance)
            self._record(self.times == begin, self.mean[None], self.covariance[None])
            if begin < self.times[-1]:
                self._advance(begin, self.timeline.next_stop(begin))
        return self.found

    def _advance(self, begin: float, end: float) -> None:
        last = np.nextafter(end, begin)

        def states(times: Any, counts: np.ndarray) -> np.ndarray:
            return self.timeline.states(counts.clip(min=0), np.minimum(times, last))

        def drift(time: float, counts: np.ndarray) -> np.ndarray:
            return self.system.rates(states(time, counts[None]))[0] @ self.changes

        if end - begin <= 1e-12 * end:
            return
        first = min(1e-10 * end, end - begin)  # LSODA's own choice can be lost in rounding
        options = {"rtol": 1e-10, "dense_output": True, "first_step": first}
        path = self._solved(drift, begin, end, self.mean, "LSODA", **options)
        self._check_path(path.y.T, states(path.t, path.y.T))
        for first in range(0, len(path.t) - 1, _STEPS_AT_ONCE):
            steps = path.t[first : first + _STEPS_AT_ONCE + 1]
            knots = np.interp(np.arange(0, len(steps) - 0.9, 0.25), np.arange(len(steps)), steps)
            knots = np.unique(knots)
            self._advance_covariance(knots, states(knots, path.sol(knots).T), path.sol)
        self.mean = path.y[:, -1].clip(min=0)

    def _advance_covariance(self, knots: np.ndarray, states: np.ndarray, mean: Callable) -> None:
        slopes = self.derivatives.at(states)
        count, size = len(self.changes), self.size
        drifts = [self.changes.T @ slopes[k * count : (k + 1) * count] for k in range(len(knots))]
        drift, rates = CubicSpline(knots, drifts), CubicSpline(knots, self.system.rates(states))
        changes = self.changes if count <= 4 * size else self.system.changes

        def change(time: float, flat: np.ndarray) -> np.ndarray:
            half = drift(time) @ flat.reshape(size, size)
            return (half + half.T + (changes.T * rates(time)) @ changes).ravel()

        wanted = (self.times > knots[0]) & (self.times <= knots[-1])
        stops = np.union1d(self.times[wanted], knots[-1])
        start = self.covariance.ravel()
        path = self._solved(change, knots[0], knots[-1], start, "RK45", rtol=1e-8, t_eval=stops)
        covariances = path.y.T.reshape(-1, size, size)
        self._record(wanted, mean(stops).T[: wanted.sum()], covariances[: wanted.sum()])
        self.covariance = covariances[-1]

    def _solved(
        self, change: Callable, begin: float, end: float, start: np.ndarray, method: str, **options: Any
    ) -> Any:
        def counted(time: float, values: np.ndarray) -> np.ndarray:
            self.evaluations += 1
            if self.evaluations > _MOST_EVALUATIONS or not np.abs(values).max() < 1e100:
                raise self._failure(time)
            return change(time, values)

        path = solve_ivp(counted, (begin, end), start, method, atol=1e-12, **options)
        if not path.success:
            raise self._failure(begin)
        return path

    def _failure(self, time: float) -> Exception:
        return self.system.refusal(
            f"{_METHOD} explodes, or is too stiff or too long to follow, near t={time:g}; "
            "shorten the run, or simulate the model"
        )

    def _check_path(self, counts: np.ndarray, states: np.ndarray) -> None:
        if len(drained := np.nonzero(counts < -1e-6)[1]):
            raise self.system.refusal(
                f"{self.system.label(drained[0])} runs empty while a rate still draws on it, and {_METHOD} "
                "has no such boundary; multiply that rate by its source, or simulate the model"
            )
        # Counts that are 0 only at the start, or have decayed to nothing, cross no threshold that matters.
        tests = self.system.at(states[1:] + 1e-9 * (np.arange(states.shape[1]) < self.size), self.switches)
        if (tests != tests[:1]).any():
            raise self.system.refusal(
                f"a rate jumps as the counts cross a threshold, where {_METHOD} has no derivative; "
                "make the change gradual, or simulate the model"
            )

    def _record(self, where: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> None:
        variances = ((self.sums @ covariances) * self.sums).sum(axis=2)
        self.found[where] = np.stack([means @ self.sums.T, variances], axis=2).clip(min=0) ** [1, 0.5]
