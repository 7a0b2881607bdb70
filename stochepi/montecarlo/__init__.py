"""From a request for runs to their results.

`simulate` and `summarize` take the request, `run_options` makes it a Plan, `batches` cuts that into chunks,
and `engine_call` runs each one. `resuming` goes on from the end. `engine_limits`, `coarse_steps` and
`empty_species` look for runs that would mislead, and `failures` says why one stopped.
"""
