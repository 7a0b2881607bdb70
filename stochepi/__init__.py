"""Stochastic epidemic models: write one, run it exactly, in steps or as an ODE."""

import importlib
from typing import TYPE_CHECKING, Any

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.version import __version__

# Imported on first use, so that `stochepi --help` does not wait for NumPy and Numba.
_HOMES = {
    "Model": "language.model",
    "load": "formats.loading",
    "read_table": "formats.tables",
}

if TYPE_CHECKING:
    from stochepi.formats.loading import load
    from stochepi.formats.tables import read_table
    from stochepi.language.model import Model

__all__ = [
    "Model",
    "StochepiError",
    "StochepiWarning",
    "__version__",
    "load",
    "read_table",
]


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("stochepi.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'stochepi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"stochepi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
