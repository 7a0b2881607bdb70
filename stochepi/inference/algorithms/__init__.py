"""Maximising a likelihood, and sampling from it."""
