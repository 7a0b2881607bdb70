"""Events whose times the new parameters of a resumed run change."""

import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from stochepi.engines.evaluator import Evaluator
from stochepi.engines.job import Job
from stochepi.errors import StochepiWarning
from stochepi.language.grammar.syntax import names_in
from stochepi.language.model import declarations_of
from stochepi.montecarlo.engine_call import carried_from, input_columns
from stochepi.montecarlo.failures import explained
from stochepi.results.arrays import Results
from stochepi.results.plan import Plan


def events_done(plan: Plan, leg: Plan, results: Results, changed: Collection[str]) -> np.ndarray | None:
    """(replicate, event): whether it has had its turn at the join. None if no schedule changes."""
    timings = (e for event in declarations_of(plan.model).events.values() for e in (*event.at, event.every))
    if not any(name in changed for timing in timings if timing for name in names_in(timing.root)):
        return None
    live = tuple(name for name in results.final if results.axes[name].kind == "parameter")
    join, old = plan.until, replace(plan, inputs=live)
    before, periods = _schedule(old, results, ())
    after, _ = _schedule(leg, results, changed)
    with np.errstate(all="ignore"):
        repeats = np.maximum(np.rint(join / periods), 1) * periods
    done = (old.program.events.every_rows >= 0) & _is_at(repeats, join)
    for event, (was, will_be) in enumerate(zip(before, after, strict=True)):
        done[:, event] |= _is_at(was, join).any(axis=1)
        is_new = np.isin(will_be, was, invert=True)
        if len(missed := will_be[is_new & (will_be < join) & ~_is_at(will_be, join)]):
            place = declarations_of(plan.model).place("event", old.program.layout.events[event])
            warnings.warn(
                f"{place}: the new parameters put it at t={missed.max():g}, which these runs have "
                f"passed, so it does not fire then; give a time from {join:g} on, or simulate from the start",
                StochepiWarning,
                stacklevel=4,
            )
    return done


def _is_at(times: np.ndarray, join: float) -> np.ndarray:
    return np.abs(times - join) <= 1e-15 * join


def _schedule(plan: Plan, results: Results, changed: Collection[str]) -> tuple[list[np.ndarray], np.ndarray]:
    """Each event's `at` as (replicate, time), and the periods as (replicate, event)."""
    program, events = plan.program, plan.program.events
    inputs = input_columns(program, results.final, plan.replicates)[:1] if plan.inputs else None
    carried = carried_from(results, program, leaving_out=changed)
    with explained(plan.model, program):
        evaluator = Evaluator(
            program, Job(np.zeros(0), plan.until, seed=plan.seed, leg=plan.leg, inputs=inputs)
        )
    found = evaluator.at(carried.rows, carried.values, np.append(events.at_rows, events.every_rows))
    *instants, periods = np.split(found, events.at_starts[1:], axis=1)
    return instants, periods
