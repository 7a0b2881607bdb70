"""One module for each command, found by its file's name. `run.py` is the pattern.

A command has a docstring (its first line is the summary in `stochepi --help`), `configure(parser)` and
`execute(args)`. It imports NumPy and the rest of the package inside functions, so that help comes at once.
Modules whose names start with `_` are not commands.
"""
