"""The options of `simulate` to a Plan: checked, and completed from the model's [run]."""

from __future__ import annotations

import datetime
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stochepi import arguments
from stochepi.errors import StochepiError, StochepiWarning, suggestion
from stochepi.files import PathLike
from stochepi.formats.loading import load
from stochepi.language.model import Model, declarations_of
from stochepi.language.reading import read_date
from stochepi.language.series.reading import is_series
from stochepi.montecarlo.engine_choice import choose_engine
from stochepi.montecarlo.engine_limits import check_well_mixed
from stochepi.results.output_times import Moment, output_times, time_of
from stochepi.results.plan import FIXED_STEP_METHODS, Plan

ENGINES = ("auto", "gillespie", "binomial", "hybrid", "agents", "ode")
_ALIASES = {"tau-leap": "binomial", "chain-binomial": "binomial"}
_ADAPTIVE_METHODS = ("adaptive", "LSODA", "DOP853", "RK45", "RK23", "Radau", "BDF")
_MOST_STEPS = 1e10


def as_model(model: Model | PathLike) -> Model:
    """Every public function takes a model, a library name or a path."""
    return load(model) if isinstance(model, str | os.PathLike) else model


def plan_runs(
    model: Model | PathLike,
    *,
    until: Moment | None = None,
    every: float | None = None,
    times: Sequence[float] | np.ndarray | None = None,
    engine: str | None = None,
    dt: float | None = None,
    method: str | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    peaks: Sequence[str] = (),
    record: Sequence[str] | None = None,
    start: datetime.date | str | None = None,
    tree: bool = False,
    beside_agents: bool = False,
) -> Plan:
    """`beside_agents` is for a well-mixed counterpart that is shown as such, and so needs no warning."""
    model = as_model(model)
    defaults = declarations_of(model).run
    given, engine = engine, engine_named(_given(engine, defaults.get("engine", "auto")))
    if not isinstance(tree, bool | np.bool_):
        raise StochepiError(f"tree is True or False, not {tree!r}")
    if tree and given is not None and engine not in ("auto", "agents"):
        raise StochepiError(
            f"only engine 'agents' knows who infected whom, not {engine!r}; leave out the engine"
        )
    engine = "agents" if tree else engine
    method = _method(engine, method, defaults)
    dt = _step(engine, method, dt, defaults)
    if times is not None and (until is not None or every is not None):
        raise StochepiError("give either times, or until and every")
    if times is None and until is None and every is None:
        times = defaults.get("times")
    start = _given(start, defaults.get("start"))
    until = time_of(_given(until, defaults.get("until")), start, model, "until")
    grid = output_times(0.0, until, _given(every, defaults.get("every")), times, dt)
    if dt and grid[-1] / dt > _MOST_STEPS:
        raise StochepiError(f"dt={dt:g} makes more than {_MOST_STEPS:.0e} steps; give a larger dt")
    count = _given(replicates, 1 if engine == "ode" else defaults.get("replicates", 1))
    plan = Plan(
        model.replace(parameters=parameters, initial=initial),
        engine,
        grid,
        arguments.whole(count, "replicates"),
        arguments.seed_or_fresh(_given(seed, defaults.get("seed"))),
        dt,
        method,
        draws=engine != "ode" or replicates is not None,
        peaks=arguments.names(_given(peaks, ()), "peaks"),
        record=None if record is None else arguments.names(record, "record"),
        start=None if start is None else read_date(start, "simulate"),
        tree=bool(tree),
    )
    _mention_moved_series(plan, defaults.get("start"))
    if engine not in ("auto", "agents") and not beside_agents:
        check_well_mixed(model, engine)
    return replace(plan, engine=choose_engine(plan.model, plan.until)) if engine == "auto" else plan


def _mention_moved_series(plan: Plan, own_start: Any) -> None:
    if own_start is None or plan.start in (None, read_date(own_start, "start")):
        return
    if names := [q.name for q in declarations_of(plan.model).quantities.values() if is_series(q)]:
        warnings.warn(
            f"series {names[0]!r} counts from the model's start, {own_start}, so start={plan.start} moves it "
            "to other dates; to keep its dates, change start under [run] in the model",
            StochepiWarning,
            stacklevel=4,
        )


def engine_named(name: Any) -> str:
    if not isinstance(name, str) or _ALIASES.get(name, name) not in ENGINES:
        raise StochepiError(f"unknown engine {name!r}; {suggestion(name, [*ENGINES, *_ALIASES])}")
    return _ALIASES.get(name, name)


def _given(value: Any, default: Any) -> Any:
    return default if value is None else value


def _method(engine: str, method: Any, defaults: Mapping[str, Any]) -> str | None:
    if engine != "ode":
        if method is not None:
            raise StochepiError(
                f"method is for engine 'ode', not {engine!r}; leave it out, or change the engine"
            )
        return None
    known = {name.casefold(): name for name in (*FIXED_STEP_METHODS, *_ADAPTIVE_METHODS)}
    method = str(_given(method, defaults.get("method", "adaptive")))
    if method.casefold() not in known:
        raise StochepiError(f"unknown method {method!r}; {suggestion(method, known.values())}")
    return known[method.casefold()]


def _step(engine: str, method: str | None, dt: Any, defaults: Mapping[str, Any]) -> float | None:
    if engine == "binomial" or method in FIXED_STEP_METHODS:
        if (dt := _given(dt, defaults.get("dt"))) is None:
            what = f"method {method!r}" if method else "engine 'binomial'"
            raise StochepiError(f"{what} needs a step; give dt, or put dt under [run] in the model")
        return arguments.positive(dt, "dt")
    if dt is not None:
        raise StochepiError(
            f"dt has no meaning for engine {engine!r}, which chooses its own steps; leave it out, "
            "or use engine 'binomial', or engine 'ode' with method 'euler' or 'rk4'"
        )
    return None
