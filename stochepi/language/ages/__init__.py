"""Age bands: reading their labels, and merging data in finer ones."""
