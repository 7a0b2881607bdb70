"""Finds the commands, runs one, and turns whatever ends it into an exit status."""

import argparse
import atexit
import gc
import importlib
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from stochepi.cli import commands
from stochepi.cli.output import notice
from stochepi.errors import StochepiError, StochepiWarning, suggestion
from stochepi.version import __version__

_MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141
_LISTED_FIRST = ("run", "compare", "extinction", "check", "models")
_DESCRIPTION = "Stochastic epidemic models: write one, run it exactly, in steps or as an ODE."
_EPILOG = "To begin: stochepi compare school --plot school.png\nFor a command's options: stochepi run --help"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise StochepiError(f"{message}; see '{self.prog} --help'")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `stochepi` with these arguments (those of the process, by default), and return the exit status."""
    os.environ["MPLBACKEND"] = "agg"  # figures go to files, whatever a notebook or a desktop has asked for
    if arguments is None:
        _spare_the_collector()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", StochepiWarning)
            warnings.showwarning = _show_warning
            _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except SystemExit as leaving:  # argparse, after help
        return int(leaving.code or 0)
    except StochepiError as error:
        notice(f"error: {error}")
        return _MISTAKE
    except MemoryError:
        notice("error: out of memory; ask for fewer replicates, output times or names")
        return _MISTAKE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    return 0


def _spare_the_collector() -> None:
    """Searching the imported modules for cycles, over and over and at exit, slows a short command."""
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)


def command_names() -> list[str]:
    found = {module.name for module in pkgutil.iter_modules(commands.__path__) if module.name[0] != "_"}
    return [*(name for name in _LISTED_FIRST if name in found), *sorted(found.difference(_LISTED_FIRST))]


def _dispatch(arguments: list[str]) -> None:
    names = command_names()
    if not arguments or arguments[0].startswith("-"):
        overview = _overview(names)
        overview.parse_args(arguments[:1])
        overview.print_help()
        return
    if arguments[0] not in names:
        raise StochepiError(f"unknown command {arguments[0]!r}; {suggestion(arguments[0], names)}")
    command = _command(arguments[0])
    parser = _Parser(prog=f"stochepi {arguments[0]}", description=command.__doc__)
    command.configure(parser)
    args, unknown = parser.parse_known_args(arguments[1:])
    if unknown:
        _refuse(parser, unknown[0])
    command.execute(args)


def _command(name: str) -> Any:
    return importlib.import_module(f"{commands.__name__}.{name}")


def _overview(names: list[str]) -> _Parser:
    parser = _Parser(prog="stochepi", description=_DESCRIPTION, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"stochepi {__version__}")
    listed = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in names:
        listed.add_parser(name, help=_command(name).__doc__.partition("\n")[0].replace("%", "%%"))
    return parser


def _refuse(parser: _Parser, argument: str) -> NoReturn:
    if argument.startswith("-"):
        flag = argument.partition("=")[0]
        flags = [known.lstrip("-") for known in parser._option_string_actions if known.startswith("--")]
        hint = suggestion(flag.lstrip("-"), flags)
        nearest = "; " + hint.replace("'", "'--", 1) if hint.startswith("did") else ""
        raise StochepiError(f"unknown option {flag}{nearest or f'; see {parser.prog} --help'}")
    remedy = "put --set or --initial before each NAME=VALUE" if "=" in argument else "lists take commas: S,I"
    parser.error(f"unexpected {argument!r} ({remedy})")


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    notice(f"warning: {message}")
