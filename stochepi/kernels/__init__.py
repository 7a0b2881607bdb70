"""Numba code: random streams, samplers and the evaluation of a Program."""
