"""How many people a model has, and the defaults that keep a first look at a large one quick."""

import numpy as np

from stochepi.engines.evaluator import Evaluator
from stochepi.errors import StochepiError
from stochepi.language.model import Model, declarations_of
from stochepi.montecarlo.failures import explained
from stochepi.program.lowering import Options, lower

REPLICATES_IF_LARGE = 400
_MOST_PEOPLE_FOR_AUTO = 20_000


def population(model: Model, group: str | None = None) -> np.ndarray:
    """All the compartments at the start (on average, if random): in all, or for each label of a group."""
    program = lower(model, Options(record=(), whole=False, draws="none"))
    with explained(model, program):
        start = Evaluator(program).start
    people = np.zeros(len(model.groups[group]) if group else ())
    for block in (block for block in program.layout.state.values() if block.kind == "compartment"):
        counts = start[block.rows].reshape(block.shape)
        if group is None:
            people += counts.sum()
        elif group in block.dimensions:
            by_label = np.moveaxis(counts, block.dimensions.index(group), 0)
            people += by_label.reshape(len(people), -1).sum(axis=1)
    if not people.any():
        raise StochepiError("there is nobody at the start to take shares of; leave out shares")
    return np.where(people > 0, people, np.nan)


def is_large(model: Model) -> bool:
    try:
        return bool(population(model) > _MOST_PEOPLE_FOR_AUTO)
    except StochepiError:  # nobody at the start, or a fault that running the model will explain
        return False


def quick_engine(model: Model) -> str:
    """The model's own stochastic engine; else one that leaps sooner than `auto`, as somebody is waiting."""
    own = declarations_of(model).run.get("engine", "auto")
    if own not in ("auto", "ode"):
        return own
    return "agents" if declarations_of(model).is_individual else "hybrid" if is_large(model) else "auto"
