"""Data over time that a model reads by name."""
