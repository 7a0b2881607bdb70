"""Stochastic epidemic models: write one, run it exactly, in steps or as an ODE."""

import importlib
from typing import TYPE_CHECKING, Any

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.version import __version__

# Imported on first use, so that `stochepi --help` does not wait for NumPy and Numba.
_HOMES = {
    "Estimate": "montecarlo.estimate",
    "Fit": "studies.fitting.result",
    "Summary": "montecarlo.summary",
    "Model": "language.model",
    "Runs": "montecarlo.runs",
    "compare": "studies.comparison",
    "control": "studies.control",
    "explore": "views.explorer",
    "fit": "studies.fitting",
    "load": "formats.loading",
    "load_runs": "montecarlo.simulation",
    "log_likelihood": "studies.fitting",
    "major_outbreak": "studies.outbreaks",
    "minor_outbreak": "studies.outbreaks",
    "r0": "theory.reproduction",
    "read_table": "formats.tables",
    "report": "views.report",
    "scenarios": "studies.scenarios",
    "sensitivity": "studies.sensitivity",
    "simulate": "montecarlo.simulation",
    "summarize": "montecarlo.summary",
    "sweep": "studies.sweeps",
}

if TYPE_CHECKING:
    from stochepi import theory
    from stochepi.formats.loading import load
    from stochepi.formats.tables import read_table
    from stochepi.language.model import Model
    from stochepi.montecarlo.estimate import Estimate
    from stochepi.montecarlo.runs import Runs
    from stochepi.montecarlo.simulation import load_runs, simulate
    from stochepi.montecarlo.summary import Summary, summarize
    from stochepi.studies.comparison import compare
    from stochepi.studies.control import control
    from stochepi.studies.fitting import fit, log_likelihood
    from stochepi.studies.fitting.result import Fit
    from stochepi.studies.outbreaks import major_outbreak, minor_outbreak
    from stochepi.studies.scenarios import scenarios
    from stochepi.studies.sensitivity import sensitivity
    from stochepi.studies.sweeps import sweep
    from stochepi.theory.reproduction import r0
    from stochepi.views.explorer import explore
    from stochepi.views.report import report

__all__ = [
    "Estimate",
    "Fit",
    "Model",
    "Runs",
    "StochepiError",
    "StochepiWarning",
    "Summary",
    "__version__",
    "compare",
    "control",
    "explore",
    "fit",
    "load",
    "load_runs",
    "log_likelihood",
    "major_outbreak",
    "minor_outbreak",
    "r0",
    "read_table",
    "report",
    "scenarios",
    "sensitivity",
    "simulate",
    "summarize",
    "sweep",
    "theory",
]


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("stochepi.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'stochepi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"stochepi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
