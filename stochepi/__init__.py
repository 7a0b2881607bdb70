"""Stochastic epidemic models: write one, run it exactly, in steps or as an ODE."""

import importlib
from typing import TYPE_CHECKING, Any

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.version import __version__

# Imported on first use, so that `stochepi --help` does not wait for NumPy and Numba.
_HOMES = {
    "Estimate": "results.estimate",
    "Fit": "inference.fit_result",
    "Summary": "results.summaries.summary",
    "Model": "language.model",
    "Runs": "results.runs",
    "compare": "studies.comparison.compare",
    "control": "studies.control.optimal_control",
    "explore": "views.explorer",
    "fit": "inference.requests",
    "load": "formats.loading",
    "load_runs": "results.runs",
    "log_likelihood": "inference.requests",
    "major_outbreak": "studies.extinction.outbreaks",
    "minor_outbreak": "studies.extinction.outbreaks",
    "r0": "theory.next_generation.reproduction",
    "read_table": "formats.tables.reading",
    "report": "views.report",
    "scenarios": "studies.scenarios",
    "sensitivity": "studies.sensitivity.analysis",
    "simulate": "montecarlo.simulate",
    "summarize": "montecarlo.summarize",
    "sweep": "studies.sweeps",
}

if TYPE_CHECKING:
    from stochepi import theory
    from stochepi.formats.loading import load
    from stochepi.formats.tables.reading import read_table
    from stochepi.inference.fit_result import Fit
    from stochepi.inference.requests import fit, log_likelihood
    from stochepi.language.model import Model
    from stochepi.montecarlo.simulate import simulate
    from stochepi.montecarlo.summarize import summarize
    from stochepi.results.estimate import Estimate
    from stochepi.results.runs import Runs, load_runs
    from stochepi.results.summaries.summary import Summary
    from stochepi.studies.comparison.compare import compare
    from stochepi.studies.control.optimal_control import control
    from stochepi.studies.extinction.outbreaks import major_outbreak, minor_outbreak
    from stochepi.studies.scenarios import scenarios
    from stochepi.studies.sensitivity.analysis import sensitivity
    from stochepi.studies.sweeps import sweep
    from stochepi.theory.next_generation.reproduction import r0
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
