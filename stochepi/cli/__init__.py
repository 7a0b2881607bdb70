"""The command line: arguments in, a study called, a view out."""

from stochepi.cli.entry import main

__all__ = ["main"]
