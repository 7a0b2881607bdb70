"""What scenarios, sweeps, sensitivity and control share: their options, their engine and their results."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypedDict

from stochepi.errors import StochepiError, suggestion
from stochepi.files import PathLike
from stochepi.language.model import Model, declarations_of
from stochepi.montecarlo.batches.dispatch import Execution
from stochepi.montecarlo.coarse_steps import warn_if_coarse
from stochepi.montecarlo.empty_species import warn_if_overdrawn
from stochepi.montecarlo.engine_choice import choose_engine
from stochepi.montecarlo.run_options import as_model, engine_named, plan_runs
from stochepi.results.plan import Plan
from stochepi.results.run_settings import Replication

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

_WHERE = ("workers", "client", "checkpoint")


class RunOptions(TypedDict, total=False):
    """The options of `simulate`."""

    until: float | None
    every: float | None
    times: Sequence[float] | np.ndarray | None
    engine: str | None
    dt: float | None
    method: str | None
    replicates: int | None
    seed: int | None
    parameters: Mapping[str, Any] | None
    initial: Mapping[str, Any] | None
    peaks: Sequence[str]
    record: Sequence[str] | None
    start: datetime.date | str | None
    workers: int | None
    client: Any
    checkpoint: PathLike | None


@dataclass(frozen=True)
class Setup:
    """A study's plan for one set of values, and where it runs."""

    plan: Plan
    execution: Execution
    is_auto: bool

    @staticmethod
    def of(model: Model | PathLike, options: Mapping[str, Any], replicates: int) -> Setup:
        """`replicates` is the study's default on stochastic engines, unless the model asks for several."""
        require_known(options)
        model = as_model(model)
        defaults = declarations_of(model).run
        words = {name: value for name, value in options.items() if name not in _WHERE}
        engine = engine_of(model, options)
        if words.get("replicates") is None and engine != "ode" and defaults.get("replicates", 1) == 1:
            words["replicates"] = replicates
        plan = replace(plan_runs(model, **words), is_paired=True)
        execution = Execution(**{name: options.get(name) for name in _WHERE})
        return Setup(execution.seeded(plan, options.get("seed")), execution, engine == "auto")

    def suited_to(self, models: Iterable[Model]) -> Plan:
        """The plan, on one engine that suits all these variants. Warns if a step is coarse for any, or if
        one draws on an empty species."""
        plan = self.plan
        models = list(models) if declarations_of(plan.model).is_from_sbml else models
        if self.is_auto and plan.engine != "agents":
            is_large = any(choose_engine(model, plan.until) == "hybrid" for model in models)
            plan = replace(plan, engine="hybrid" if is_large else "gillespie")
        elif plan.engine == "binomial":
            warn_if_coarse(*(replace(plan, model=model) for model in models))
        if declarations_of(plan.model).is_from_sbml:
            any(warn_if_overdrawn(replace(plan, model=model)) for model in models)
        return plan


def require_known(options: Mapping[str, Any]) -> None:
    for name in options:
        if name not in RunOptions.__annotations__:
            known = [*RunOptions.__annotations__, "outcomes", "threshold", "given"]
            raise StochepiError(f"unknown option {name!r}; {suggestion(name, known)}")


def engine_of(model: Model, options: Mapping[str, Any]) -> str:
    given = options.get("engine")
    return engine_named(declarations_of(model).run.get("engine", "auto") if given is None else given)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study(Replication):
    """What every study's result has."""

    table: pd.DataFrame
    _plan: Plan
    _notes: tuple[str, ...] = ()
    _major_from: float | None = None  # the threshold, if the study keeps to the runs that took off
    _took_off: np.ndarray | None = None  # how many did, in each scenario or set
