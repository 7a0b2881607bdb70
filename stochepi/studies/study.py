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
from stochepi.montecarlo.empty_species import warn_if_overdrawn
from stochepi.montecarlo.engine_call import warn_if_coarse
from stochepi.montecarlo.engine_choice import choose_engine
from stochepi.montecarlo.run_options import as_model, engine_named, plan_runs
from stochepi.results.plan import Plan
from stochepi.wording import aligned, counted, readable

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

_WHERE = ("workers", "client", "checkpoint")
_MOST_ROWS = 80


class RunOptions(TypedDict, total=False):
    """The words of `simulate`."""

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
class Setting:
    """A study's plan for one set of values, and where it runs."""

    plan: Plan
    execution: Execution
    is_auto: bool

    @staticmethod
    def of(model: Model | PathLike, options: Mapping[str, Any], replicates: int) -> Setting:
        """`replicates` is the study's default on stochastic engines, unless the model asks for several."""
        require_known(options)
        model = as_model(model)
        defaults = declarations_of(model).run
        words = {name: value for name, value in options.items() if name not in _WHERE}
        engine = engine_of(model, options)
        if words.get("replicates") is None and engine != "ode" and defaults.get("replicates", 1) == 1:
            words["replicates"] = replicates
        plan = plan_runs(model, **words)
        execution = Execution(**{name: options.get(name) for name in _WHERE})
        return Setting(execution.seeded(plan, options.get("seed")), execution, engine == "auto")

    def suited_to(self, models: Iterable[Model]) -> Plan:
        """The plan, on one engine that suits all these variants. Warns if a step is coarse for any, or if
        one draws on an empty species."""
        plan = self.plan
        models = list(models) if declarations_of(plan.model).is_from_sbml else models
        if self.is_auto:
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
            known = [*RunOptions.__annotations__, "outcomes", "threshold"]
            raise StochepiError(f"unknown option {name!r}; {suggestion(name, known)}")


def engine_of(model: Model, options: Mapping[str, Any]) -> str:
    given = options.get("engine")
    return engine_named(declarations_of(model).run.get("engine", "auto") if given is None else given)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study:
    """What every study's result has."""

    table: pd.DataFrame
    _plan: Plan
    _notes: tuple[str, ...] = ()

    @property
    def seed(self) -> int:
        """Pass it as `seed` to repeat the study."""
        return self._plan.seed

    @property
    def engine(self) -> str:
        return self._plan.engine

    @property
    def replicates(self) -> int:
        """For each scenario or set of values."""
        return self._plan.replicates

    def _how(self) -> str:
        plan = self._plan
        details = ", ".join(filter(None, [plan.method, f"dt = {plan.dt:g}" if plan.dt else ""]))
        engine = f"engine {plan.engine}" + (f" ({details})" if details else "")
        if not plan.draws:
            return f"{engine}, to t = {plan.until:g}"
        return (
            f"{engine}, {counted(plan.replicates, 'replicate')} each to t = {plan.until:g}, seed {plan.seed}"
        )

    def _text(self, what: str, *paragraphs: str) -> str:
        heading = "\n".join(filter(None, [self._plan.model.name, what, self._how()]))
        return "\n\n".join(filter(None, [heading, *paragraphs, "\n".join(self._notes)]))


def span_text(low: float, high: float) -> str:
    """An interval in brackets, or nothing if it has no width or is unknown."""
    if not low < high:
        return ""
    digits = next((n for n in range(4, 9) if readable(low, n) != readable(high, n)), None)
    return "" if digits is None else f"({readable(low, digits)} to {readable(high, digits)})"


def rows_text(header: Sequence[str], rows: Sequence[Sequence[Any]], total: int | None = None) -> str:
    """A table for reading, cut short if it is long, and without the columns that are blank throughout."""
    shown, total = rows[:_MOST_ROWS], total or len(rows)
    kept = [k for k in range(len(header)) if any(row[k] != "" for row in shown)]
    rest = f"\n... and {total - len(shown):,} more rows in the table" if total > len(shown) else ""
    return aligned([[row[k] for k in kept] for row in (header, *shown)]) + rest
