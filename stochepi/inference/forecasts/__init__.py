"""Forecasts: runs from the last row of the data, what they would report, and their scores."""
