"""What can be worked out from a model without simulating it."""

import importlib
from typing import TYPE_CHECKING, Any

# Imported on first use, so that `r0` does not wait for pandas.
_HOMES = {
    "distribution": "master_equation.forward",
    "final_size": "final_sizes.deterministic",
    "final_size_distribution": "master_equation.absorption",
    "growth_rate": "next_generation.reproduction",
    "linear_noise": "noise.linear_noise",
    "mean_extinction_time": "master_equation.absorption",
    "minor_outbreak": "branching.extinction",
    "quasi_stationary": "master_equation.absorption",
    "r0": "next_generation.reproduction",
    "rt": "next_generation.reproduction",
}

if TYPE_CHECKING:
    from stochepi.theory.branching.extinction import minor_outbreak
    from stochepi.theory.final_sizes.deterministic import final_size
    from stochepi.theory.master_equation.absorption import (
        final_size_distribution,
        mean_extinction_time,
        quasi_stationary,
    )
    from stochepi.theory.master_equation.forward import distribution
    from stochepi.theory.next_generation.reproduction import growth_rate, r0, rt
    from stochepi.theory.noise.linear_noise import linear_noise

__all__ = [
    "distribution",
    "final_size",
    "final_size_distribution",
    "growth_rate",
    "linear_noise",
    "mean_extinction_time",
    "minor_outbreak",
    "quasi_stationary",
    "r0",
    "rt",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stochepi.theory' has no attribute {name!r}")
    return getattr(importlib.import_module(f"stochepi.theory.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
