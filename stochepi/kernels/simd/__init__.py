"""Several replicates in one value, with the same bits as one at a time."""
