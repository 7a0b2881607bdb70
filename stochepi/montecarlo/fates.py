"""Which runs died out, and when."""

import numpy as np

from stochepi.engines.assembly import may_reseed
from stochepi.errors import StochepiError, suggestion
from stochepi.kernels.watching import END
from stochepi.language.model import Model
from stochepi.montecarlo.grid import position_of
from stochepi.montecarlo.planning import Plan
from stochepi.montecarlo.results import Results
from stochepi.program.program import INFECTED


def require_infected(model: Model) -> None:
    if not model.infected:
        raise StochepiError('the model does not say who is infected; add, for example, infected = ["I"]')


def require_chance(plan: Plan) -> None:
    if plan.engine == "ode":
        raise StochepiError("an ODE run has no probabilities; use engine 'gillespie', 'hybrid' or 'binomial'")
    require_infected(plan.model)


def ends(results: Results) -> np.ndarray:
    """When each run died out for good; infinity if it has not, or can still be reseeded."""
    return np.where(results.revivable, np.inf, results.extremes[INFECTED][:, END])


def quiet_but_revivable(results: Results, times: np.ndarray) -> np.ndarray:
    """For each time, how many runs have had no case since then, but might have one after the horizon."""
    return np.searchsorted(np.sort(results.extremes[INFECTED][results.revivable, END]), times, side="right")


def minor_and_undecided(results: Results, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    small, over = results.infections < threshold, np.isfinite(ends(results))
    return small & over, small & ~over


def infected_series(model: Model, results: Results, group: str | None = None) -> np.ndarray:
    """(replicate, time): the sum of the infected, or of those in one group."""
    require_infected(model)
    if missing := [name for name in model.infected if name not in results.series]:
        raise StochepiError(
            f"this needs the infected compartments, and {missing[0]!r} was not recorded; add it to record"
        )
    parts = [results.series[name] for name in model.infected]
    if group is not None:
        parts = _in_group(model, results, str(group))
    return np.sum([part.reshape(*part.shape[:2], -1).sum(axis=2) for part in parts], axis=0)


def _in_group(model: Model, results: Results, label: str) -> list[np.ndarray]:
    dimensions = {group: None for name in model.infected for group in results.axes[name].dimensions}
    owners = [group for group in dimensions if label in model.groups[group]]
    if len(owners) > 1:
        raise StochepiError(
            f"{label!r} is a label of both {owners[0]!r} and {owners[1]!r}; give them different labels"
        )
    if not owners:
        hint = suggestion(label, (known for group in dimensions for known in model.groups[group]))
        raise StochepiError(f"the infected have no group {label!r}; {hint}")
    position = model.groups[owners[0]].index(label)
    return [
        results.series[name].take(position, axis=2 + results.axes[name].dimensions.index(owners[0]))
        for name in model.infected
        if owners[0] in results.axes[name].dimensions
    ]


def nobody_infected(plan: Plan, results: Results, at: float, group: str | None) -> np.ndarray:
    position = position_of(at, plan.times)
    if position is None and not plan.begin <= at <= plan.until:
        raise StochepiError(f"at={at:g} is outside the run, which ends at {plan.until:g}; give a later until")
    if group is None and (at == plan.until or (not plan.leg and not may_reseed(plan.program))):
        return results.extremes[INFECTED][:, END] <= at
    if position is None:
        raise StochepiError(f"at={at:g} is no output time, and cases can come back here; add it to times")
    return infected_series(plan.model, results, group)[:, position] == 0
