"""What the chosen engine cannot follow in a model: refused, or warned of, before the run starts."""

import warnings

import numpy as np

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.language.model import Model, declarations_of
from stochepi.program import operations as op
from stochepi.program.sharpness import sharpness_for
from stochepi.results.plan import Plan


def check_well_mixed(model: Model, engine: str) -> None:
    parts = declarations_of(model)
    if parts.tracing:
        raise StochepiError(
            f"{parts.place('tracing', next(iter(parts.tracing)))} needs to know who met whom, "
            f"which engine {engine!r} does not; use engine 'agents'"
        )
    if parts.personal or parts.population.networks:
        warnings.warn(
            f"engine {engine!r} runs the well-mixed counterpart of this model, with traits and numbers of "
            "contacts at their means; engine 'agents' runs it person by person",
            StochepiWarning,
            stacklevel=4,
        )


def check_totals(plan: Plan) -> None:
    """Exact engines follow a total between events as a straight line, where something depends on it."""
    program, totals = plan.program, plan.program.totals
    rows, integrands = totals.total_rows[totals.is_read], totals.integrand_rows[totals.is_read]
    if plan.engine not in ("gillespie", "hybrid", "agents") or not program.is_timed(integrands):
        return
    row = next(row for k, row in enumerate(rows) if program.is_timed(integrands[k : k + 1]))
    name = next(name for name, block in program.layout.state.items() if row in block.rows)
    raise StochepiError(
        f"{declarations_of(plan.model).place('total', name)} depends on t or on a total, "
        f"and also feeds a rate, an event or a total, which engine {plan.engine!r} cannot follow exactly; "
        "use engine 'binomial' or 'ode', or change its rate of growth with events"
    )


def warn_if_peaks_jump(plan: Plan) -> None:
    program = plan.program
    for name in plan.peaks if plan.engine == "hybrid" else ():
        found = sharpness_for(program, program.layout.watches[name].rows)
        if np.isin(program.code[found.is_sharp[program.code[:, 1]], 0], op.JUMPING).any():
            warnings.warn(
                f"peaks: {name!r} jumps with a count, and engine 'hybrid' reads it only at the ends of "
                "leaps, so its peak may be too low; use engine 'gillespie'",
                StochepiWarning,
                stacklevel=3,
            )
