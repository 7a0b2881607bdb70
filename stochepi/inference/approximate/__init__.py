"""Approximate Bayesian computation: fits to the outcomes of whole outbreaks, which need no likelihood."""
