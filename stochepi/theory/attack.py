"""The deterministic final size: the new infections of the ODE, followed to its end."""

from typing import Literal, overload

import numpy as np
import pandas as pd

from stochepi.files import PathLike
from stochepi.language.model import Model
from stochepi.montecarlo.frames import cell_index
from stochepi.montecarlo.planning import Plan
from stochepi.montecarlo.results import Axes
from stochepi.montecarlo.runner import run_plan
from stochepi.program.program import INFECTED_BY_GROUP
from stochepi.theory.system import Overrides, System

_SETTLED = 1e-7  # the share of the infections that the second half of a run may add
_DOUBLINGS = 8


@overload
def final_size(
    model: Model | PathLike,
    *,
    by_group: Literal[False] = False,
    parameters: Overrides = None,
    initial: Overrides = None,
) -> float: ...


@overload
def final_size(
    model: Model | PathLike,
    *,
    by_group: Literal[True],
    parameters: Overrides = None,
    initial: Overrides = None,
) -> pd.Series: ...


def final_size(
    model: Model | PathLike,
    *,
    by_group: bool = False,
    parameters: Overrides = None,
    initial: Overrides = None,
) -> float | pd.Series:
    """The number of new infections by the time the ODE's epidemic is over. The initial cases are not counted.

    `by_group` gives a Series: by group, if the infected all have the same groups, else by compartment."""
    system = System.of(model, parameters, initial)
    system.require_infected("the final size")
    gained = system.changes[:, system.infected].maximum(0)
    shares = system.program.channels.gains.clip(min=0) / np.maximum(gained.sum(axis=1), 1)
    infections = (_fired(system) * shares) @ gained
    if not by_group:
        return float(infections.sum())
    if block := system.program.layout.watches.get(INFECTED_BY_GROUP):
        index = cell_index(Axes(block.kind, block.dimensions), system.model.groups)
        index = index.get_level_values(0) if index.nlevels == 1 else index
        return pd.Series(infections.reshape(-1, len(index)).sum(axis=0), index, name="infections")
    return pd.Series(infections, [system.cell_names[cell] for cell in system.infected], name="infections")


def _fired(system: System) -> np.ndarray:
    """Each channel's count, once doubling the run adds no more infections and the cases are not growing."""
    program, gains = system.program, system.program.channels.gains.clip(min=0)
    until, before, cases_before = _first_horizon(system), np.nan, np.nan
    for _ in range(_DOUBLINGS):
        plan = Plan(system.model, "ode", np.array([until]), 1, 0, method="adaptive", draws=False, record=())
        final = run_plan(plan, workers=1).final
        blocks = (
            name
            for name, block in program.layout.state.items()
            if block.kind in ("compartment", "transition")
        )
        values = np.concatenate([final[name].ravel() for name in blocks])
        fired, cases = values[program.cells :], values[system.infected].sum()
        if abs(fired @ gains - before) <= _SETTLED * before and cases <= cases_before + _SETTLED * before:
            return fired
        until, before, cases_before = 2 * until, fired @ gains, cases
    raise system.refusal(
        f"infections still go on at t={until / 2:g}, so there is no final size: births, waning "
        "immunity or imports keep the infection endemic; "
        "count infections to a fixed time with simulate(engine='ode')"
    )


def _first_horizon(system: System) -> float:
    """Past the model's own horizon and scheduled events, and long for the pace of its cases."""
    events, counts = system.program.events, system.start[: system.program.cells]
    scheduled = system.at(system.starts, events.at_rows)
    moved = abs(system.changes[: len(system.program.channels.rate_rows)][:, system.infected]).sum(axis=1)
    pace = system.rates(system.starts)[0] @ moved / max(counts[system.infected].sum(), 1e-300)
    horizons = [system.parts.run.get("until", 0.0), *scheduled[np.isfinite(scheduled)]]
    return max(2 * max(horizons), 200 / pace if 0 < pace < 1e100 else 1000.0)
