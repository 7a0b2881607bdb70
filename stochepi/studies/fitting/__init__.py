"""Fitting a model to data."""

from stochepi.studies.fitting.requests import fit, log_likelihood
from stochepi.studies.fitting.result import Fit

__all__ = ["Fit", "fit", "log_likelihood"]
