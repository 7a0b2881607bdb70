"""Many replicates, in chunks: on threads or a Dask cluster, with or without a checkpoint."""
