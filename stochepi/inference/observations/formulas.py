"""Adding expressions to a model, so that the kernels work them out like any definition."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from stochepi.engines.evaluator import Evaluator
from stochepi.errors import StochepiError
from stochepi.inference.observations.densities import LAWS
from stochepi.language.declarations import Quantity
from stochepi.language.grammar.parser import parse_expression
from stochepi.language.grammar.syntax import Call, Expression
from stochepi.language.model import Model, with_quantities
from stochepi.language.values import shown
from stochepi.montecarlo.failures import explained
from stochepi.program.lowering import Options, lower
from stochepi.program.program import rows_of


def parse_law(text: Any, place: str, example: str) -> tuple[str, list[Expression]]:
    """The name of a law, and its arguments."""
    if not isinstance(text, str):
        raise StochepiError(f'{place}: expected a law in quotes, such as "{example}", found {shown(text)}')
    expression = parse_expression(text, place)
    root = expression.root
    if not isinstance(root, Call) or root.function not in (*LAWS, "fixed"):
        raise expression.source.error("this is no law", None, f"write, for example, {example}")
    name = "exact" if root.function == "fixed" else root.function
    return name, [Expression(argument, expression.source) for argument in root.arguments]


def extended(model: Model, quantities: Iterable[Quantity]) -> Model:
    """With more quantities, and without the cost of watching the infected."""
    return with_quantities(model, quantities, infected_entries=model.infected if model.tracing else ())


def starting_values(model: Model, expressions: Sequence[Expression]) -> np.ndarray:
    """The values of some expressions at time 0, with random values at their means."""
    added = [Quantity("definition", f"(value {k})", e) for k, e in enumerate(expressions)]
    model = extended(model, added)
    program = lower(model, Options(record=[q.name for q in added], whole=False, draws="none"))
    with explained(model, program):
        return Evaluator(program).start[rows_of(program.layout.reals)]
