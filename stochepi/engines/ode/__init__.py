"""The ODE engine."""

from stochepi.engines.ode.replicates import run

__all__ = ["run"]
