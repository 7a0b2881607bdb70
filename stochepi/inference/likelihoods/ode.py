"""The likelihood on the ODE, known as trajectory matching (as in King, Nguyen and Ionides 2016).

The path x(t) is fixed by the parameters, so all scatter is put down to observation, and rows are independent.
With f the density of the laws in `observe`, and y_k the data at time t_k,

    log L = sum over rows k of log f(y_k | x(t_k))
"""

import numpy as np
from scipy import sparse

from stochepi.engines.evaluator import Evaluator
from stochepi.engines.ode.system import RelativeJob
from stochepi.inference.outcomes import Outcome
from stochepi.inference.problem import Problem
from stochepi.language.grammar.syntax import names_in
from stochepi.language.model import declarations_of
from stochepi.program.program import NOW, spans


class OdeLikelihood:
    particles = 0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._rows = np.searchsorted(problem.stops, problem.plan.times)
        self._counted_rows, self._windows = _counted_rows(problem), _window_sums(problem)

    def outcomes(self, values: np.ndarray, first: int = 0) -> list[Outcome]:
        seen, rows = self.problem.observations, np.arange(len(self.problem.plan.times))
        arguments = np.concatenate(self.predictions(values))
        by_row = seen.log_density(np.tile(rows, len(values)), arguments, whole=False)
        return [Outcome(line) for line in by_row.reshape(len(values), -1)]

    def predictions(self, values: np.ndarray) -> np.ndarray:
        """(line of values, row, argument of a law)."""
        inputs = self.problem.inputs(values)
        lines = {line.tobytes(): line for line in inputs}
        found = dict(zip(lines, self._solved(np.array(list(lines.values()))), strict=True))
        return np.array([found[line.tobytes()] for line in inputs])

    def _solved(self, inputs: np.ndarray) -> np.ndarray:
        problem = self.problem
        increments = np.zeros((len(inputs), len(problem.stops), len(self._counted_rows)))
        job = problem.job(problem.stops, inputs)
        job = RelativeJob(**vars(job), counted_rows=self._counted_rows, increments=increments)
        recorded = problem.run(job).reals[:, self._rows]
        if not problem.observations.settings:
            return recorded[..., problem.columns(problem.observations.arguments)]
        return self._with_settings(Evaluator(problem.program, job, job.count), recorded, increments)

    def _with_settings(
        self, evaluator: Evaluator, recorded: np.ndarray, increments: np.ndarray
    ) -> np.ndarray:
        """Evaluates the arguments again on the recorded states, now that each row's settings are known."""
        problem, seen, layout = self.problem, self.problem.observations, self.problem.program.layout
        names = [name for name in layout.reals if name in layout.state]
        states = [recorded[..., layout.reals[name].columns] for name in names]
        rows = np.tile(np.arange(len(self._rows)), len(recorded))
        settings = seen.settings_at(rows, self._growths(evaluator, increments))
        known = np.column_stack([problem.plan.times[rows], settings]).reshape(*recorded.shape[:2], -1)
        return evaluator.at(
            problem.state_rows([*names, NOW, *seen.settings]),
            np.concatenate([*states, known], axis=-1),
            self._rows_of(seen.arguments),
        )

    def _growths(self, evaluator: Evaluator, increments: np.ndarray) -> np.ndarray:
        """(row of each solution, window). Increments are added up: a difference of totals loses the small."""
        counts, lines = self.problem.observations.counts, len(increments) * len(self._rows)
        if not counts:
            return np.zeros((lines, 0))
        is_transition = self._counted_rows < self.problem.program.time_row
        increments = np.where(is_transition, np.maximum(increments, 0.0), increments)
        pieces = evaluator.at(self._counted_rows, increments, self._rows_of(counts))
        return (self._windows @ pieces.reshape(len(pieces), -1).T).T.reshape(lines, -1)

    def _rows_of(self, definitions: list[str]) -> np.ndarray:
        return np.array([self.problem.program.layout.reals[name].rows[0] for name in definitions])


def _counted_rows(problem: Problem) -> np.ndarray:
    """Of the transitions, with their branches, and the totals that stand inside `incidence`."""
    quantities = declarations_of(problem.observations.model).quantities
    formulas = (e.root for name in problem.observations.counts for e in quantities[name].expressions)
    named = {name for formula in formulas for name in names_in(formula)}
    state = problem.program.layout.state
    return problem.state_rows([name for name in state if {name, name.partition(".")[0]} & named])


def _window_sums(problem: Problem) -> sparse.csr_array:
    """The matrix that adds (stop, window) up into (row, window)."""
    stops, begins = problem.stops, problem.observations.begins
    count = begins.shape[1]
    firsts = np.searchsorted(stops, begins, side="right")
    lengths = (np.searchsorted(stops, problem.plan.times, side="right")[:, None] - firsts).ravel()
    sums = np.repeat(np.arange(begins.size), lengths)
    pieces = spans(firsts.ravel(), lengths) * count + sums % max(count, 1)
    return sparse.csr_array((np.ones(len(sums)), (sums, pieces)), shape=(begins.size, len(stops) * count))
