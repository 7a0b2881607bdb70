"""A folder for each engine, whose `driver` has `run(program, job, threads) -> Paths`."""
