"""Models and results as printed text."""
