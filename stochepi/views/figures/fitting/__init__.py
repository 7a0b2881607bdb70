"""The figures of a fit, other than its data against its predictions."""
