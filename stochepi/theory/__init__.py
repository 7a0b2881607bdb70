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
    from stochepi.theory.branching.extinction import minor_outbreak as minor_outbreak
    from stochepi.theory.final_sizes.deterministic import final_size as final_size
    from stochepi.theory.master_equation.absorption import final_size_distribution as final_size_distribution
    from stochepi.theory.master_equation.absorption import mean_extinction_time as mean_extinction_time
    from stochepi.theory.master_equation.absorption import quasi_stationary as quasi_stationary
    from stochepi.theory.master_equation.forward import distribution as distribution
    from stochepi.theory.next_generation.reproduction import growth_rate as growth_rate
    from stochepi.theory.next_generation.reproduction import r0 as r0
    from stochepi.theory.next_generation.reproduction import rt as rt
    from stochepi.theory.noise.linear_noise import linear_noise as linear_noise
else:
    __all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stochepi.theory' has no attribute {name!r}")
    return getattr(importlib.import_module(f"stochepi.theory.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(_HOMES)
