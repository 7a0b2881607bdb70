"""What can be worked out from a model without simulating it."""

import importlib
from typing import TYPE_CHECKING, Any

# Imported on first use, so that `r0` does not wait for pandas.
_HOMES = {
    "distribution": "master",
    "final_size": "attack",
    "final_size_distribution": "absorption",
    "growth_rate": "reproduction",
    "linear_noise": "noise",
    "mean_extinction_time": "absorption",
    "minor_outbreak": "branching",
    "quasi_stationary": "absorption",
    "r0": "reproduction",
    "rt": "reproduction",
}

if TYPE_CHECKING:
    from stochepi.theory.absorption import final_size_distribution, mean_extinction_time, quasi_stationary
    from stochepi.theory.attack import final_size
    from stochepi.theory.branching import minor_outbreak
    from stochepi.theory.master import distribution
    from stochepi.theory.noise import linear_noise
    from stochepi.theory.reproduction import growth_rate, r0, rt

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
