"""Spread along the edges of a random graph with given degrees (Newman 2002; Kenah and Robins 2007).

Early on the graph is a tree. If each of a case's edges starts a surviving line with the chance ψ, and G
generates the number of its edges, none does with the chance G(1 - ψ). An edge reaches people in proportion to
their degree K, and leaves them K - 1 others. Layers are independent, given a person's traits.
"""

import numpy as np

from stochepi.language.grammar.syntax import Call, Expression, Node
from stochepi.program.scopes import is_random
from stochepi.theory.individuals.kinds import Kinds
from stochepi.theory.individuals.quadrature import gauss_rule


class DegreeLaw:
    """`means` is by kind, and kinds with the same `lines` have one law."""

    def __init__(self, degree: Expression, kinds: Kinds) -> None:
        self.lines, degrees, chances = kinds.conditional_law(degree)
        if (((degrees < 0) | (np.abs(degrees - np.rint(degrees)) > 1e-9)) & (chances > 0)).any():
            hint = "use poisson(...), round(...) or max(0, ...)"
            raise degree.source.error("a degree must be a whole number of 0 or more", None, hint)
        degrees, points = np.rint(degrees).clip(min=0), kinds.resolution.points
        means = (degrees * chances).sum(axis=1, keepdims=True)
        self.means, self._is_poisson = means[self.lines, 0], _is_poisson(degree.root)
        biased = (degrees - 1).clip(min=0), degrees * chances / means.clip(min=1e-300)
        laws = [] if self._is_poisson else [(degrees, chances), biased]
        self._rules = [gauss_rule(values, weights, points) for values, weights in laws]

    def escape(self, by_edge: np.ndarray, kinds: np.ndarray, *, came_by_one: bool) -> np.ndarray:
        """log G(1 - ψ), from ψ, with a line for each of some kinds."""
        if self._is_poisson:
            return -self.means[kinds, None] * by_edge
        degrees, chances = (part[self.lines[kinds], :, None] for part in self._rules[came_by_one])
        logs, some = _log_of_rest(by_edge), np.zeros_like(by_edge)
        for k in range(degrees.shape[1]):
            some -= chances[:, k] * np.expm1(degrees[:, k] * logs)
        return _log_of_rest(some)


def _is_poisson(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "poisson" and not is_random(node.arguments[0])


def _log_of_rest(chances: np.ndarray) -> np.ndarray:
    return np.log1p(-chances.clip(max=1 - 1e-16))
