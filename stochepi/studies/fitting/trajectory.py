"""The likelihood on the ODE."""

import numpy as np

from stochepi.engines.evaluator import Evaluator
from stochepi.program.program import NOW
from stochepi.studies.fitting.problem import Outcome, Problem


class Trajectory:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def outcomes(self, values: np.ndarray) -> list[Outcome]:
        seen, rows = self.problem.observations, np.arange(len(self.problem.plan.times))
        return [Outcome(seen.log_density(rows, path, whole=False)) for path in self.predictions(values)]

    def predictions(self, values: np.ndarray) -> np.ndarray:
        """(line of values, row, argument of a law)."""
        problem, inputs = self.problem, self.problem.inputs(values)
        recorded = problem.run(problem.job(problem.plan.times, inputs)).reals
        if not problem.observations.settings:
            return recorded[..., problem.columns(problem.observations.arguments)]
        return np.array([self._with_settings(*pair) for pair in zip(inputs, recorded, strict=True)])

    def _with_settings(self, inputs: np.ndarray, recorded: np.ndarray) -> np.ndarray:
        """Evaluates the arguments again on the recorded states, now that each row's settings are known."""
        problem, seen, layout = self.problem, self.problem.observations, self.problem.program.layout
        counts = recorded[:, problem.columns(seen.counts)]
        settings = seen.settings_at(slice(None), np.vstack([np.zeros_like(counts[:1]), counts[:-1]]))
        names = [name for name in layout.reals if name in layout.state]
        states = [recorded[:, layout.reals[name].columns] for name in names]
        return Evaluator(problem.program, problem.job(problem.plan.times, inputs[None])).at(
            problem.state_rows([*names, NOW, *seen.settings]),
            np.column_stack([*states, problem.plan.times, settings]),
            np.array([layout.reals[name].rows[0] for name in seen.arguments]),
        )
