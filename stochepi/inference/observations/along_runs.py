"""The arguments of the observations' laws along runs that are already made."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stochepi.engines.evaluator import Evaluator
from stochepi.engines.job import Job
from stochepi.inference.observations.observation_model import Observations
from stochepi.montecarlo.engine_call import input_columns
from stochepi.montecarlo.failures import explained
from stochepi.program.program import NOW, joined
from stochepi.results.arrays import Results
from stochepi.results.plan import Plan

SAME_TIME = 1e-11  # times closer than this share of the latest differ only by rounding
_MOST_NUMBERS_AT_ONCE = 2_000_000
_ODE_NOISE = 1e-9  # of a running total


def positions_of(wanted: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Where each stands among some sorted times, but for rounding; -1 if it is not there."""
    slack = SAME_TIME * times[-1]
    positions = np.minimum(np.searchsorted(times, wanted - slack), len(times) - 1)
    return np.where(np.abs(times[positions] - wanted) <= slack, positions, -1)


def stops_of(seen: Observations) -> np.ndarray:
    """The times of the rows, and those at which their windows open."""
    pairs = zip(seen.series, seen.windows_read.values(), strict=True)
    opens = [seen.begins[series.rows, window] for series, windows in pairs for window in windows]
    return np.unique(np.concatenate([seen.data.times, *opens]))


class RunReader:
    """`seen` has its windows as parameters, as on the ODE. The runs hold all names, at all of its rows."""

    def __init__(self, seen: Observations, plan: Plan, results: Results) -> None:
        self._seen, self._times, self._results = seen, plan.times, results
        self._count, self._is_ode = len(results.infections), plan.engine == "ode"
        live = [name for name in results.final if results.axes[name].kind == "parameter"]
        record = (*seen.arguments, *seen.counts)
        program = replace(plan, model=seen.model, record=record, inputs=(*live, *seen.settings)).program
        first = {name: results.final[name][:1] for name in live} | dict.fromkeys(seen.settings, np.zeros(1))
        with explained(seen.model, program):
            job = Job(np.zeros(0), 0.0, inputs=input_columns(program, first, 1) if first else None)
            self._evaluator, self._layout = Evaluator(program, job), program.layout
        self._names = [name for name in program.layout.state if name in results.series or name in live]
        self._rows = joined([self._layout.state[name].rows for name in (*self._names, NOW, *seen.settings)])

    def arguments(self, opened: Mapping[float, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """(replicate, row, argument of a law), and whether each (row, window) is known. `opened` holds the
        counts (replicate, window) at some times before the runs began."""
        seen = self._seen
        rows = positions_of(seen.data.times, self._times)
        growths, is_known = self._growths(rows, opened)
        lines = growths.reshape(self._count * len(rows), len(seen.counts))
        settings = seen.settings_at(np.tile(np.arange(len(rows)), self._count), lines)
        shape = (self._count, len(rows), len(seen.settings))
        return self._evaluated(seen.arguments, rows, settings.reshape(shape)), is_known

    def _growths(self, rows: np.ndarray, opened: Mapping[float, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        seen, times = self._seen, self._times
        if not seen.counts:
            return np.zeros((self._count, len(rows), 0)), np.ones(seen.begins.shape, bool)
        unset = np.zeros((self._count, len(times), len(seen.settings)))
        counts = self._evaluated(seen.counts, np.arange(len(times)), unset)
        earlier = {0.0: np.zeros_like(counts[:, 0])} | dict(sorted(opened.items()))
        earlier = {time: own for time, own in earlier.items() if time < times[0] or time == 0}
        known = np.concatenate([np.stack(list(earlier.values()), axis=1), counts], axis=1)
        opens = positions_of(seen.begins, np.append(list(earlier), times))
        growths = counts[:, rows] - known[:, opens, np.arange(len(seen.counts))]
        if self._is_ode:
            growths[(growths < 0) & (growths > -_ODE_NOISE * (1 + np.abs(counts[:, rows])))] = 0
        return growths, opens >= 0

    def _evaluated(self, definitions: list[str], positions: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """(replicate, position among the runs' times, definition)."""
        wanted = np.array([self._layout.reals[name].rows[0] for name in definitions])
        batch, found = max(_MOST_NUMBERS_AT_ONCE // (self._count * len(self._rows)), 1), []
        for first in range(0, len(positions), batch):
            chosen = positions[first : first + batch]
            now = np.broadcast_to(self._times[chosen, None], (self._count, len(chosen), 1))
            given = [
                *(self._state(name, chosen) for name in self._names),
                now,
                settings[:, first:][:, :batch],
            ]
            lines = np.concatenate(given, axis=-1, dtype=float).reshape(-1, len(self._rows))
            found.append(self._evaluator.at(self._rows, lines, wanted).reshape(self._count, len(chosen), -1))
        return np.concatenate(found, axis=1)

    def _state(self, name: str, positions: np.ndarray) -> np.ndarray:
        """A parameter is recorded if events set it. Otherwise it was all along what it is at the end."""
        series, final = self._results.series, self._results.final
        values = (
            series[name][:, positions] if name in series else final[name][:, None].repeat(len(positions), 1)
        )
        return values.reshape(self._count, len(positions), -1)
