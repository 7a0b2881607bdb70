"""What the ODE and the branching process give for the sets of a sweep, to draw beside its runs."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.montecarlo.batches.dispatch import Execution
from stochepi.results.plan import Plan
from stochepi.studies.factors import Factor, run_sets
from stochepi.studies.individuals import engine_label
from stochepi.studies.outcomes import Outcomes
from stochepi.studies.sweeps import Sweep
from stochepi.warning_filters import caught_warnings

_MOST_VALUES = {1: 41, 2: 11}  # of each name, by how many vary
_MOST_SECONDS = 5.0  # of processor time; a figure is not worth a longer wait


@dataclass(frozen=True)
class Reference:
    label: str
    axes: list[np.ndarray]  # rising values of each swept name
    values: np.ndarray  # with a dimension for each; NaN where it does not apply


def references(found: Sweep, outcomes: Sequence[str]) -> dict[str, Reference]:
    """For those of the outcomes that have one."""
    plan = found._plan
    if plan.engine == "ode":
        return {}
    axes = [np.unique(values) for values in found.values.values()]
    most = _MOST_VALUES[max(sum(len(axis) > 1 for axis in axes), 1)]
    axes = [axis[np.unique(np.linspace(0, len(axis) - 1, most).round().astype(int))] for axis in axes]
    sets = np.column_stack([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")])
    ode = replace(plan, engine="ode", method="adaptive", dt=None, draws=False, replicates=1)
    sources = {
        engine_label(plan.model, "ode"): (
            [name for name in outcomes if _is_solvable(ode, name)],
            partial(_solved, ode, found._major_from),
        ),
        "branching process": (
            [name for name in outcomes if name.strip() == "minor_outbreak"],
            partial(_branching, plan),
        ),
    }
    drawn = {}
    for label, (names, source) in sources.items():
        columns = _if_quick(partial(source, found._factors, names), sets, len(names)).T if names else ()
        for name, column in zip(names, columns, strict=True):
            if np.isfinite(column).any():
                drawn[name] = Reference(label, axes, column.reshape([len(axis) for axis in axes]))
    return drawn


def _is_solvable(ode: Plan, name: str) -> bool:
    with suppress(StochepiError), caught_warnings(action="ignore", category=StochepiWarning):
        outcomes = Outcomes(ode, [name]).simulated
        return bool(outcomes) and not (outcomes[0].is_probability or ode.model.tracing)
    return False


def _if_quick(source: Callable[[np.ndarray], np.ndarray], sets: np.ndarray, columns: int) -> np.ndarray:
    """(set, column), in batches that double. It is all NaN if that would take long. The first set is not
    timed, since it may load the solver."""
    values, start, began = np.full((len(sets), columns), np.nan), 0, 0.0
    while start < len(sets):
        part = slice(start, max(2 * start, 1))
        with suppress(StochepiError), caught_warnings(action="ignore", category=StochepiWarning):
            values[part] = source(sets[part])
        start, began = part.stop, began or time.process_time()
        is_begun = 1 < start < len(sets)
        spent = time.process_time() - began
        if is_begun and spent > _MOST_SECONDS / 10 and spent * len(sets) / start > _MOST_SECONDS:
            return np.full(values.shape, np.nan)
    return values


def _solved(
    ode: Plan, major_from: float | None, factors: Sequence[Factor], names: Sequence[str], sets: np.ndarray
) -> np.ndarray:
    given = None if major_from is None else "major"
    return run_sets(ode, Execution(workers=1), factors, sets, names, major_from, given=given).means


def _branching(plan: Plan, factors: Sequence[Factor], names: Sequence[str], sets: np.ndarray) -> np.ndarray:
    """NaN where theory refuses, or would warn that it does not hold."""
    from stochepi.theory.branching.extinction import minor_outbreak

    chances = np.full((len(sets), len(names)), np.nan)
    for k, values in enumerate(sets.tolist()):
        with (
            suppress(StochepiError, StochepiWarning),
            caught_warnings(action="error", category=StochepiWarning),
        ):
            model = plan.model
            for factor, value in zip(factors, values, strict=True):
                model = factor.set_in(model, value)
            chances[k] = minor_outbreak(model)
    return chances
