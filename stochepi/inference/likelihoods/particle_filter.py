"""The bootstrap particle filter (Gordon, Salmond and Smith 1993).

N runs, the particles, are simulated from one row of the data to the next. At row k, particle i is weighted by
the density of the observations given its state, w_ki = f(y_k | x_ki). Systematic resampling
then copies the particles in proportion to their weights. The estimate

    L = product over rows k of (w_k1 + ... + w_kN) / N

is unbiased (Del Moral 2004), though its log is not. Several sets of values go through the kernels together.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stochepi.engines.job import Carried, Job, Paths
from stochepi.engines.reruns import Reruns
from stochepi.inference.likelihoods.resampling import resampled, resampler
from stochepi.inference.problem import Outcome, Problem, States, carried_blocks
from stochepi.memory import require_memory
from stochepi.montecarlo.engine_call import run_plan
from stochepi.program.program import rows_of

_SAMPLES = 8  # particles that each filter hands on, for predictions and forecasts
_MOST_BYTES_AT_ONCE = 50e6
# Numbered apart from the rows' legs and a forecast's, so that no stream is used twice.
_LEGS_BETWEEN_ROWS = 1 << 30


class ParticleFilter:
    def __init__(self, problem: Problem, particles: int) -> None:
        self.problem, self.particles = problem, particles
        self._random = np.random.default_rng([problem.plan.seed, 1])
        self._replicates_used = 0
        seen, layout = problem.observations, problem.program.layout
        self._rows = rows_of(layout.state, layout.drawn)
        self._columns = {name: block.columns for name, block in carried_blocks(problem.program).items()}
        self._arguments, self._counts = problem.columns(seen.arguments), problem.columns(seen.counts)
        self._settings = [layout.state[name].offset for name in seen.settings]
        self._particle_bytes = 32 * sum(map(math.prod, Paths.shapes(problem.program, 1, 1).values()))
        self._reruns = Reruns(problem.run, problem.program, problem.threads, float(problem.stops[-1]))
        if len(problem.program.totals.total_rows):  # `run_plan` refuses those that an engine cannot follow
            run_plan(replace(problem.plan, times=np.zeros(1)), count=1, workers=1)

    def outcomes(self, values: np.ndarray) -> list[Outcome]:
        """Each likelihood is an unbiased estimate, independent of all others."""
        size = self.particles * self._particle_bytes
        require_memory(size, f"{self.particles:,} particles", "give fewer particles")
        batch = max(int(_MOST_BYTES_AT_ONCE // size), 1)
        firsts = range(0, len(values), batch)
        with self._reruns.running() as run:
            return [outcome for k in firsts for outcome in self._filter(values[k : k + batch], run)]

    def _filter(self, values: np.ndarray, run: Callable[[Job], Paths]) -> list[Outcome]:
        problem, seen, times = self.problem, self.problem.observations, self.problem.plan.times
        inputs = np.repeat(problem.inputs(values), self.particles, axis=0)
        first, self._replicates_used = self._replicates_used, self._replicates_used + len(inputs)
        offsets = self.particles * np.arange(len(values))[:, None]
        sampled = offsets + self._random.integers(self.particles, size=(len(values), _SAMPLES))
        by_row = np.zeros((len(values), len(times)))
        predicted = np.full((len(values), _SAMPLES, len(times), len(self._arguments)), np.nan)
        carried, begin, everyone = None, 0.0, np.arange(len(inputs))
        opened = {0.0: np.zeros((len(inputs), len(self._counts)))}  # the counts where windows began
        sampler, rows = resampler(len(values), self.particles), np.searchsorted(times, problem.stops)
        for stop, (time, row) in enumerate(zip(problem.stops.tolist(), rows.tolist(), strict=True)):
            is_row = bool(times[row] == time)
            leg = row if is_row else _LEGS_BETWEEN_ROWS + stop
            job = problem.job(np.array([time]), inputs, begin=begin, first=first, leg=leg, carried=carried)
            paths, chosen = run(job), everyone
            if is_row:
                arguments = paths.reals[:, 0].take(self._arguments, axis=1)
                predicted[:, :, row] = arguments.take(sampled, axis=0)
            if is_row and seen.is_seen[row]:
                weights = seen.log_density(row, arguments, whole=True)
                by_row[:, row], chosen = resampled(sampler, weights, self._random)
                if -np.inf in by_row[:, row].tolist() and np.isneginf(by_row).any(axis=1).all():
                    return [Outcome(line) for line in by_row]
            next_row, begin = min(row + is_row, len(times) - 1), time
            if len(self._counts):
                opened[begin] = paths.reals[:, 0].take(self._counts, axis=1)
                earliest = min(seen.begins[next_row].tolist())
                opened = {t: counts.take(chosen, axis=0) for t, counts in opened.items() if t >= earliest}
            carried = self._carried(paths, chosen, next_row, opened)
        assert carried
        ends = [self._states(carried, chosen) for chosen in sampled]
        return list(map(Outcome, by_row, predicted, ends))

    def _carried(
        self, paths: Paths, chosen: np.ndarray, next_row: int, opened: dict[float, np.ndarray]
    ) -> Carried:
        seen, state = self.problem.observations, paths.final.take(chosen, axis=0)
        if self._settings:
            before = np.zeros((len(state), len(self._counts)))
            for window, since in enumerate(seen.begins[next_row]):
                if since in opened:  # otherwise there is another stop before the row
                    before[:, window] = opened[since][:, window]
            state[:, self._settings] = seen.settings_at(next_row, before)
        return Carried(self._rows, state, paths.clocks.take(chosen))

    def _states(self, carried: Carried, chosen: np.ndarray) -> States:
        state = carried.values[chosen]
        values = {name: state[:, columns] for name, columns in self._columns.items()}
        return States(values, carried.clocks.take(chosen))
