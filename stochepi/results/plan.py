"""All that decides some runs: the model, the engine, the times and the seed."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stochepi.language.model import Model
from stochepi.program.lowering import Options, lower
from stochepi.program.program import Program

FIXED_STEP_METHODS = ("euler", "rk4")


@dataclass(frozen=True, eq=False)
class Plan:
    """All that decides the results. The model has any overrides applied, and the engine is never `auto`."""

    model: Model
    engine: str
    times: np.ndarray
    replicates: int
    seed: int
    dt: float | None = None
    method: str | None = None
    draws: bool = True  # False for an ODE on the means of random values
    peaks: tuple[str, ...] = ()
    record: tuple[str, ...] | None = None
    start: datetime.date | None = None
    begin: float = 0.0
    leg: int = 0
    inputs: tuple[str, ...] = ()  # parameters and compartments that each replicate brings values for
    stop_at: float = 0.0  # end each run at this many new infections, or when it has died out
    tree: bool = False
    is_paired: bool = False  # draw so as to keep in step with the same replicates of like models

    @property
    def until(self) -> float:
        return float(self.times[-1])

    @property
    def options(self) -> Options:
        draws = "all" if self.engine != "ode" else "start" if self.draws else "none"
        return Options(
            record=self.record,
            peaks=self.peaks,
            inputs=self.inputs,
            whole=self.engine != "ode",
            draws=draws,  # type: ignore[arg-type]
            smooth=self.engine == "ode" and self.method not in FIXED_STEP_METHODS,
            count_infections=bool(self.stop_at),
            people=self.engine == "agents",
            tree=self.tree,
        )

    @cached_property
    def program(self) -> Program:
        return lower(self.model, self.options)

    def changed(self, **changes: Any) -> Plan:
        """As `replace`, but without lowering the model again where the Program stays the same."""
        other = replace(self, **changes)
        if other.model is self.model and other.options == self.options:
            vars(other)["program"] = self.program
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Without the program, which is large and is made again when needed."""
        return {name: value for name, value in vars(self).items() if name != "program"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.times.flags.writeable = False  # results hand it out, and NumPy's copies are writable
