"""The bootstrap particle filter (Gordon, Salmond and Smith 1993).

N runs, the particles, are simulated from one row of the data to the next. At row k, particle i is weighted by
the density of the observations given its state, w_ki = f(y_k | x_ki). Systematic resampling
then copies the particles in proportion to their weights. The estimate

    L = product over rows k of (w_k1 + ... + w_kN) / N

is unbiased (Del Moral 2004), though its log is not. Several filters go through the kernels together, but each
depends only on its values and on the numbers of its particles.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from stochepi.engines.job import Carried, Job, Paths
from stochepi.engines.reruns import Reruns
from stochepi.inference.likelihoods.resampling import resampled, resampler
from stochepi.inference.outcomes import Outcome, States
from stochepi.inference.problem import Problem, carried_blocks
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
        self.reruns = Reruns(problem.run, problem.program, problem.threads, float(problem.stops[-1]))
        if len(problem.program.totals.total_rows):  # `run_plan` refuses those that an engine cannot follow
            run_plan(replace(problem.plan, times=np.zeros(1)), count=1, workers=1)

    def outcomes(self, values: np.ndarray, first: int = 0) -> list[Outcome]:
        """Unbiased estimates. Their particles are numbered from `first`."""
        with self.reruns.running() as run:
            batches = self.batches(values, first)
            return [outcome for lines, own in batches for outcome in self._filter(lines, own, run)]

    def batches(self, lines: np.ndarray, first: int, times: int = 1) -> Iterator[tuple[np.ndarray, int]]:
        """As many lines as should be filtered at once, with the number of their first particle."""
        shapes = Paths.shapes(self.problem.program, 1, times)
        size = 32 * self.particles * sum(map(math.prod, shapes.values()))
        require_memory(size, f"{self.particles:,} particles", "give fewer particles")
        most = max(int(_MOST_BYTES_AT_ONCE // size), 1)
        return ((lines[k : k + most], first + k * self.particles) for k in range(0, len(lines), most))

    def _filter(self, values: np.ndarray, first: int, run: Callable[[Job], Paths]) -> list[Outcome]:
        problem = self.problem
        sweep = Sweep(self, np.repeat(problem.inputs(values), self.particles, axis=0), first)
        sampled = sweep.sampled(_SAMPLES)
        shape = (*sampled.shape, len(problem.plan.times), len(problem.observations.arguments))
        predicted = np.full(shape, np.nan)
        for job, row in sweep.jobs():
            sweep.resample(run(job))
            if row is not None:
                predicted[:, :, row] = sweep.arguments.take(sampled, axis=0)
        lines = zip(sweep.by_row, predicted, sampled, sweep.is_possible, strict=True)
        return [
            Outcome(by_row, arguments, sweep.states(own)) if is_possible else Outcome(by_row)
            for by_row, arguments, own, is_possible in lines
        ]


class Sweep:
    """Some filters on their way through the data. Each of `jobs` is to be run, and given to `resample`."""

    def __init__(self, owner: ParticleFilter, inputs: np.ndarray, first: int) -> None:
        problem, self._particles = owner.problem, owner.particles
        self._problem, self._first, self.inputs = problem, first, inputs
        seen, layout = problem.observations, problem.program.layout
        self._rows = rows_of(layout.state, layout.drawn)
        self._arguments, self._counts = problem.columns(seen.arguments), problem.columns(seen.counts)
        self._settings = [layout.state[name].offset for name in seen.settings]
        numbers = range(first, first + len(inputs), self._particles)
        self.randoms = [np.random.default_rng([problem.plan.seed, 1, number]) for number in numbers]
        self._offsets = np.array([random.random(len(problem.plan.times)) for random in self.randoms])
        self._resampler, self._everyone = resampler(len(numbers), self._particles), np.arange(len(inputs))
        self._opened = {0.0: np.zeros((len(inputs), len(self._counts)))}  # the counts where windows began
        self.by_row = np.zeros(self._offsets.shape)
        self.is_possible = np.ones(len(numbers), bool)
        self.carried: Carried | None = None

    def sampled(self, count: int) -> np.ndarray:
        """(filter, count): the positions of some of each filter's particles, drawn at random."""
        drawn = [random.integers(self._particles, size=count) for random in self.randoms]
        return self._everyone[:: self._particles, None] + drawn

    def jobs(self) -> Iterator[tuple[Job, int | None]]:
        """From each stop to the next, with its row if it is one. They end once no filter is possible."""
        problem, times, begin = self._problem, self._problem.plan.times, 0.0
        rows = np.searchsorted(times, problem.stops).tolist()
        for stop, (time, row) in enumerate(zip(problem.stops.tolist(), rows, strict=True)):
            self._time, self._row, self._is_row = time, row, bool(times[row] == time)
            leg = row if self._is_row else _LEGS_BETWEEN_ROWS + stop
            how = {"begin": begin, "first": self._first, "leg": leg, "carried": self.carried}
            yield problem.job(np.array([time]), self.inputs, **how), row if self._is_row else None
            if True not in self.is_possible.tolist():
                return
            begin = time

    def resample(self, paths: Paths) -> np.ndarray:
        """Gives the position of each new particle's parent, until the next call."""
        seen, row, chosen, reals = self._problem.observations, self._row, self._everyone, paths.reals[:, -1]
        if self._is_row:
            self.arguments = reals.take(self._arguments, axis=1)
        if self._is_row and seen.is_seen[row]:
            weights = seen.log_density(row, self.arguments, whole=True)
            self.by_row[:, row], chosen = resampled(self._resampler, weights, self._offsets[:, row])
            self.is_possible &= self.by_row[:, row] > -np.inf
        next_row = min(row + self._is_row, len(seen.is_seen) - 1)
        if len(self._counts):
            self._opened[self._time] = reals.take(self._counts, axis=1)
            earliest = min(seen.begins[next_row].tolist())
            self._opened = {t: own.take(chosen, axis=0) for t, own in self._opened.items() if t >= earliest}
        state = paths.final.take(chosen, axis=0)
        if self._settings:
            state[:, self._settings] = self._settings_at(next_row)
        self.carried = Carried(self._rows, state, paths.clocks.take(chosen))
        return chosen

    def states(self, positions: np.ndarray) -> States:
        assert self.carried
        state, blocks = self.carried.values[positions], carried_blocks(self._problem.program)
        values = {name: state[:, block.columns] for name, block in blocks.items()}
        opened = {time: counts[positions] for time, counts in self._opened.items() if len(self._counts)}
        return States(values, self.carried.clocks.take(positions), opened)

    def _settings_at(self, row: int) -> np.ndarray:
        seen, before = self._problem.observations, np.zeros((len(self.inputs), len(self._counts)))
        for window, since in enumerate(seen.begins[row]):
            if since in self._opened:  # otherwise there is another stop before the row
                before[:, window] = self._opened[since][:, window]
        return seen.settings_at(row, before)
