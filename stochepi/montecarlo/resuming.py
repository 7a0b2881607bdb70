"""Continuing runs from where they ended."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.kernels.watches import ARRIVAL, END, PEAK, PEAK_TIME
from stochepi.language.grammar.syntax import names_in
from stochepi.language.model import Model, declarations_of
from stochepi.montecarlo.engine_call import carried_from, require_room, run_plan
from stochepi.montecarlo.progress import progress
from stochepi.montecarlo.rescheduling import events_done
from stochepi.results.arrays import Results
from stochepi.results.output_times import output_times, time_of
from stochepi.results.plan import Plan


def later_times(plan: Plan, until: Any, every: Any, times: Any) -> np.ndarray:
    if times is not None and (until is not None or every is not None):
        raise StochepiError("give either times, or until and every")
    if times is None and until is None:
        raise StochepiError(f"say how far to go on from t={plan.until:g}; give until, or times")
    if times is None and every is None and len(plan.times) > 1:
        every = _usual_step(plan.times)
    grid = output_times(plan.until, time_of(until, plan.start, "until"), every, times, plan.dt)
    if grid[-1] <= plan.until:
        raise StochepiError(f"these runs have reached t={plan.until:g} already; give a later until")
    return grid[grid > plan.until]


def _usual_step(times: np.ndarray) -> float:
    """The latest interval but for a short last one, without the rounding of the subtraction."""
    step = float(np.diff(times[-3:]).max())
    tidy = float(f"{step:.9g}")
    return tidy if abs(tidy - step) <= 1e-15 * times[-1] else step


def resumed(
    plan: Plan, results: Results, times: np.ndarray, parameters: Mapping[str, Any] | None, workers: int | None
) -> tuple[Plan, Results]:
    """The plan and results of the whole, from the first start to the new end."""
    model = plan.model.replace(parameters=parameters)
    changed = with_dependents(model, names_given(parameters))
    kept = {
        n: v for n, v in results.final.items() if results.axes[n].kind == "parameter" and n not in changed
    }
    leg = replace(plan, model=model, times=times, begin=plan.until, leg=plan.leg + 1, inputs=tuple(kept))
    _require_same_layout(leg, results)
    # The new leg, and the whole history joined.
    require_room(replace(plan, times=np.concatenate([plan.times, times, times])), plan.replicates)
    carried = carried_from(results, leg.program, leaving_out=changed)
    carried = replace(carried, events_done=events_done(plan, leg, results, changed))
    with progress(plan.replicates) as report:
        later = run_plan(leg, inputs=kept, carried=carried, workers=workers, report=report)
    times = np.append(plan.times, times)
    times.flags.writeable = False
    whole = replace(
        later,
        axes=results.axes | later.axes,
        series={
            name: np.concatenate([results.series[name], later.series[name]], axis=1) for name in later.series
        },
        drawn=results.drawn,
        extremes={name: _merged(results.extremes[name], later.extremes[name]) for name in later.extremes},
    )
    return replace(leg, times=times, begin=plan.begin, inputs=()), whole


def names_given(parameters: Mapping[str, Any] | None) -> list[str]:
    """The parameters that some overrides name, whole or by one label."""
    keys = [] if parameters is None else [key for key, _ in parameters.items()]
    return list(dict.fromkeys(key.partition("[")[0].strip() for key in keys))


def with_dependents(model: Model, given: Iterable[str]) -> set[str]:
    """Some parameters, and the parameters and definitions worked out from them."""
    parts, names = declarations_of(model), set(given)
    for name in parts.order:
        quantity = parts.quantities[name]
        used = {used for expression in quantity.expressions for used in names_in(expression.root)}
        if quantity.kind in ("parameter", "definition") and used & names:
            names.add(name)
    return names


def _require_same_layout(leg: Plan, results: Results) -> None:
    layout = leg.program.layout
    for name, block in (layout.state | layout.counts | layout.reals).items():
        if name in results.axes and not np.array_equal(block.keys, results.axes[name].keys):  # type: ignore[arg-type]
            raise StochepiError(
                f"the new parameters change which pairs {name!r} exists on; "
                "give a sparse matrix with the same pairs, using 0 for any that close"
            )


def _merged(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    merged, higher = later.copy(), later[:, PEAK] > earlier[:, PEAK]
    for what in (PEAK, PEAK_TIME):
        merged[:, what] = np.where(higher, later[:, what], earlier[:, what])
    merged[:, ARRIVAL] = np.minimum(earlier[:, ARRIVAL], later[:, ARRIVAL])
    untouched = np.isinf(later[:, ARRIVAL]) & np.isfinite(earlier[:, END])
    merged[:, END] = np.where(untouched, earlier[:, END], later[:, END])
    return merged
