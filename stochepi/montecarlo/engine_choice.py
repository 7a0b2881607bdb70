"""Which engine `auto` stands for, by the model's size and its rates at the start."""

from stochepi.engines.evaluator import Evaluator
from stochepi.language.model import Model, declarations_of
from stochepi.montecarlo.failures import explained
from stochepi.program.lowering import Options, lower

# An exact run of this size takes about a millisecond.
_MOST_EXACT_PEOPLE, _MOST_EXACT_EVENTS = 200_000, 2_000_000


def choose_engine(model: Model, until: float) -> str:
    if declarations_of(model).is_individual:
        return "agents"
    program = lower(model, Options(record=(), whole=False, draws="none"))
    with explained(model, program):
        start = Evaluator(program).start
    people, events = start[: program.cells].sum(), start[program.channels.rate_rows].sum() * until
    return "hybrid" if people > _MOST_EXACT_PEOPLE or events > _MOST_EXACT_EVENTS else "gillespie"
