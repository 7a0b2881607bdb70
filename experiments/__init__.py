"""Studies of the library's models. Each module's `run` returns a figure and its tables, by name."""
