"""The exact likelihood of a Markov chain whose counts are observed without error.

If the counts tell how often each transition fired between two rows, the firings form a multivariate birth
process (Ho, Crawford and Suchard 2018). It moves inside a box, from no firings to those seen, which is small
enough to solve. With x_k the state at time t_k, and Q_k the generator within the box that leads to it,

    log L = sum over rows k of log exp(Q_k (t_k - t_(k-1)))[x_(k-1), x_k]

`uniformisation` computes each entry.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from stochepi.engines.evaluator import Evaluator
from stochepi.engines.job import Carried, Clocks, record_size
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.likelihoods.uniformisation import log_probability
from stochepi.inference.outcomes import Outcome, States
from stochepi.inference.problem import Problem
from stochepi.language.grammar.syntax import Label, Name
from stochepi.montecarlo.failures import explained
from stochepi.program import operations as op
from stochepi.program.program import Program

_MOST_STATES, _MOST_CHANNELS, _MOST_WORK = 500_000, 12, 2e9


@dataclass(frozen=True, eq=False)
class _Box:
    firings: int
    states: np.ndarray  # (state, compartments' cells and then channels' counts)
    stays_inside: np.ndarray  # (channel, state): one more firing does not overshoot
    strides: np.ndarray


class ExactLikelihood:
    """`known` holds the cells and counts at time 0, and then at each row up to the first impossible one."""

    def __init__(
        self, problem: Problem, fallback: ParticleFilter, changes: np.ndarray, known: np.ndarray
    ) -> None:
        self.problem, self._fallback, self._known = problem, fallback, known
        self.particles = fallback.particles
        firings = np.diff(known[:, problem.program.cells :], axis=0)
        self._boxes = [_box(start, fired, changes) for start, fired in zip(known[:-1], firings, strict=True)]

    def outcomes(self, values: np.ndarray, first: int = 0) -> list[Outcome]:
        """Where the rates are out of reach or not valid, the filter gives its estimate or words the error."""
        return [
            self._outcome(line) or self._fallback.outcomes(line[None], first + k * self.particles)[0]
            for k, line in enumerate(values)
        ]

    def predictions(self, values: np.ndarray) -> np.ndarray:
        """(line of values, row, argument of a law): a run from each row to the next."""
        problem, times, found = self.problem, self.problem.plan.times, []
        inputs = problem.inputs(values)
        for row, begin in enumerate([0.0, *times[:-1]]):
            state = np.tile(np.append(self._known[row], begin), (len(values), 1))
            carried = Carried(np.arange(state.shape[1]), state, self._no_clocks(len(values)))
            job = problem.job(times[row : row + 1], inputs, begin=begin, leg=row, carried=carried)
            found.append(problem.run(job).reals[:, 0, problem.columns(problem.observations.arguments)])
        return np.stack(found, axis=1)

    def end(self) -> States:
        state = np.append(self._known[-1], self.problem.plan.until)[None]
        blocks = self.problem.program.layout.state.items()
        return States({n: state[:, b.rows] for n, b in blocks if b.kind != "parameter"}, self._no_clocks(1))

    def _no_clocks(self, count: int) -> Clocks:
        return Clocks(np.zeros((0, record_size(self.problem.program))), np.zeros(count + 1, np.int64))

    def _outcome(self, values: np.ndarray) -> Outcome | None:
        problem, program, times = self.problem, self.problem.program, self.problem.plan.times
        with explained(problem.observations.model, program):
            evaluator = Evaluator(program, problem.job(times, problem.inputs(values[None])))
        by_row = np.full(len(times), -np.inf)
        for row, (box, length) in enumerate(zip(self._boxes, np.diff(times, prepend=0), strict=False)):
            rates = evaluator.at(np.arange(program.time_row), box.states, program.channels.rate_rows)
            rates = np.where((box.states >= 0).all(axis=1), rates.T * length, 0.0)
            if not (rates >= 0).all() or not (ceiling := rates.sum(axis=0).max()) < _MOST_WORK / rates.size:
                return None
            # The steps that fire nothing are fewer than a Poisson number with this mean.
            steps = box.firings + math.ceil(ceiling + 7 * math.sqrt(ceiling)) + 15
            inside = np.ascontiguousarray(rates * box.stays_inside)
            by_row[row] = log_probability(inside, rates.sum(axis=0), box.strides, steps)
        return Outcome(by_row)


def exact_likelihood_for(problem: Problem, fallback: ParticleFilter) -> ExactLikelihood | None:
    """None unless the model is a plain Markov chain, and the data determine every count."""
    program, cells = problem.program, _observed_cells(problem)
    if cells is None or problem.plan.engine != "gillespie" or not _is_plain(program):
        return None
    changes = np.zeros((program.cells, program.channel_count))
    amounts, positions = program.stoichiometry()
    changes[positions] = amounts
    if np.linalg.matrix_rank(changes[cells]) < program.channel_count:
        return None
    with explained(problem.plan.model, problem.plan.program):
        start = Evaluator(problem.plan.program).start[: program.cells]
    seen = np.array([series.values for series in problem.observations.series]) - start[cells, None]
    counts = np.rint(np.linalg.lstsq(changes[cells], seen, rcond=None)[0])
    firings = np.diff(counts, prepend=0)
    is_possible = (np.abs(changes[cells] @ counts - seen) < 1e-9).all(axis=0) & (firings >= 0).all(axis=0)
    is_possible &= (start[:, None] + changes @ counts >= 0).all(axis=0)
    rows = int(np.append(is_possible, False).argmin())
    if np.prod(firings[:, :rows] + 1, axis=0).sum() > _MOST_STATES:
        return None
    counts = np.vstack([np.zeros(program.channel_count), counts.T[:rows]])
    return ExactLikelihood(problem, fallback, changes, np.hstack([start + counts @ changes.T, counts]))


def _is_plain(program: Program) -> bool:
    layout = program.layout
    return not (
        layout.events
        or layout.waits
        or len(program.totals.total_rows)
        or program.is_timed(program.channels.rate_rows)
        or (program.code[:, 0] == op.DRAW).any()
        or any(block.kind == "compartment" for block in layout.drawn.values())
        or not 0 < program.channel_count <= _MOST_CHANNELS
    )


def _observed_cells(problem: Problem) -> list[int] | None:
    cells, groups = [], problem.plan.model.groups
    for series in problem.observations.series:
        root = series.expressions[0].root
        if series.law_name != "exact" or not isinstance(root, Name) or np.isnan(series.values).any():
            return None
        block = problem.program.layout.state.get(root.name)
        if block is None or block.kind != "compartment":
            return None
        labels = (index.text for index in root.indices if isinstance(index, Label))
        position = tuple(groups[g].index(text) for g, text in zip(block.dimensions, labels, strict=True))
        cells.append(int(block.rows.reshape(block.shape)[position]))
    return cells


def _box(start: np.ndarray, firings: np.ndarray, changes: np.ndarray) -> _Box:
    shape = firings.astype(np.int64) + 1
    fired = np.indices(shape.tolist()).reshape(len(shape), -1)
    strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1)
    states = start + np.vstack([changes @ fired, fired]).T
    return _Box(int(firings.sum()), states, fired < firings[:, None], strides)
