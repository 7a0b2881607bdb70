"""The options that commands share. Each is stored under the name of its Python argument."""

from __future__ import annotations

from argparse import Action, ArgumentError, ArgumentParser, Namespace, _ArgumentGroup
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from stochepi.cli.parsing import assignment, moment, number, numbers, words
from stochepi.errors import StochepiError

if TYPE_CHECKING:
    from stochepi.language.model import Model

Group = ArgumentParser | _ArgumentGroup  # either takes options
OVERRIDES = ("parameters", "initial")
TIMES = ("until", "every", "times")
ENGINE = ("engine", "dt", "method")
SAMPLING = ("replicates", "seed", "workers")
CURVES = ("names", "log", "shares")
RECORDING = ("start", "peaks", "record")


class Collect(Action):
    """Gathers repeated NAME=VALUE options into a dictionary."""

    def __call__(self, parser: ArgumentParser, args: Namespace, pair: Any, flag: str | None = None) -> None:
        found = getattr(args, self.dest) or {}
        if pair[0] in found:
            raise ArgumentError(self, f"{pair[0]!r} is given twice; keep one")
        setattr(args, self.dest, found | {pair[0]: pair[1]})


def _option(flags: str, metavar: str, help: str, **more: Any) -> tuple[list[str], dict[str, Any]]:
    return flags.split(), {"metavar": metavar, "help": help, **more}


_PAIRS: dict[str, Any] = {"type": assignment, "action": Collect}
_NAMES: dict[str, Any] = {"type": words, "action": "extend"}
_OPTIONS = {
    "population": _option("--population", "N", "turn an SBML model's shares into people", type=number),
    "infected": _option(
        "--infected", "NAME,...", "who carries the infection, as for an SBML model", **_NAMES
    ),
    "parameters": _option("--set", "NAME=VALUE", "change a parameter; may be repeated", **_PAIRS),
    "initial": _option("--initial", "NAME=VALUE", "change an initial count; may be repeated", **_PAIRS),
    "until": _option("--until", "T|DATE", "when the run ends (default: the model's [run])", type=moment),
    "every": _option("--every", "T", "the time between outputs", type=number),
    "times": _option("--times", "T,T,...", "output times, in place of --until and --every", type=numbers),
    "engine": _option("--engine", "NAME", "auto (default), gillespie, hybrid, binomial, agents or ode"),
    "engines": _option("--engines --engine", "NAME,...", "the engines to set beside the ODE", **_NAMES),
    "dt": _option("--dt", "STEP", "the step of binomial, euler and rk4, as in 0.1 or 1/12", type=number),
    "method": _option("--method", "NAME", "for ode: adaptive (default), euler, rk4 or a SciPy solver"),
    "replicates": _option("-n --replicates", "N", "how many runs", type=number),
    "seed": _option("--seed", "N", "repeats a result (default: a fresh one, which is printed)", type=number),
    "workers": _option("--workers", "N", "threads (default: one for each core)", type=number),
    "start": _option("--start", "DATE", "the calendar date of time 0, as in 2020-03-01"),
    "peaks": _option("--peaks", "NAME,...", "also track the peaks of these", **_NAMES),
    "record": _option("--record", "NAME,...", "keep only these names", **_NAMES),
    "threshold": _option("--threshold", "N", "new infections that make an outbreak major", type=number),
    "given": _option("--given", "major", "keep to the runs that reach --threshold"),
    "precision": _option("--precision", "P", "the half-width wanted of the 95%% interval", type=number),
    "scheduler": _option("--scheduler", "ADDRESS", "run on this Dask cluster"),
    "checkpoint": _option("--checkpoint", "PATH", "keep finished work here, and go on from it next time"),
}


def add(parser: Group, *names: str, **helps: str) -> None:
    """Add shared options by their Python names. `helps` adds some with other words: `replicates="..."`."""
    for name in dict.fromkeys((*names, *helps)):
        flags, settings = _OPTIONS[name]
        parser.add_argument(*flags, dest=name, **settings).help = helps.get(name, settings["help"])


def add_model(parser: ArgumentParser) -> None:
    """MODEL, --set, --initial, --population and --infected; `model_of` applies them all."""
    parser.add_argument("model", metavar="MODEL", help="a library name, or a .toml or SBML file")
    add(parser, *OVERRIDES, "population", "infected")


def model_of(args: Namespace) -> Model:
    return loaded(args).replace(**given(args, *OVERRIDES))


def loaded(args: Namespace) -> Model:
    """The model without --set and --initial, for a function that applies those itself."""
    from stochepi.formats.loading import load

    return load(args.model, **given(args, "population", "infected"))


def add_figure(
    parser: Group, *, names: str = "what --plot shows (default: the infected)", shares: bool = True
) -> None:
    """The options of a figure of names against time; `CURVES` names them."""
    parser.add_argument("--names", metavar="NAME,...", help=names, **_NAMES)
    parser.add_argument("--log", action="store_const", const=True, help="draw on a logarithmic scale")
    if shares:
        parser.add_argument(
            "--shares", action="store_const", const=True, help="draw shares of the population"
        )


def figure_options(args: Namespace, *names: str) -> dict[str, Any]:
    """--title and those of the named options that were given, for `plot`."""
    found = given(args, "title", *names)
    if found and not args.plot:
        raise StochepiError(f"--{next(iter(found))} is for a figure; add --plot PATH, or leave it out")
    return found


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that the user gave, as keyword arguments."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


@contextmanager
def cluster(args: Namespace) -> Iterator[dict[str, Any]]:
    """Yields `client=` as a keyword argument if --scheduler was given, and disconnects afterwards."""
    if args.scheduler is None:
        yield {}
        return
    from stochepi.montecarlo.batches.cluster import connect

    with connect(args.scheduler) as client:
        yield {"client": client}
