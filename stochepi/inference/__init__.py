"""Fitting a model to data, and forecasting from the fit."""
