"""Gaussian fluctuations round the ODE."""
