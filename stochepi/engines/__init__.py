"""One module for each engine, each with `run(program, job, threads) -> Paths`."""
