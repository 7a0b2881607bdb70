"""Estimate parameters from a table of data, and forecast from the fit.

stochepi fit school cases.csv --observe "in_bed=poisson(I)" --estimate beta,alpha --plot fit.png
stochepi fit school cases.csv --observe "in_bed=poisson(I)" --estimate beta,alpha --engine auto --until 30
"""

import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from typing import Any

from stochepi.cli import options, output, parsing, targets
from stochepi.errors import StochepiError

_COUNTS = {
    "particles": "of the filter (default: chosen during the warm-up)",
    "chains": "of MCMC (default: 4)",
    "draws": "kept from each chain (default: 1000)",
    "warmup": "steps of each chain before those kept (default: 500)",
    "starts": "of the search for the best values (default: 3)",
}
_READING = {
    "header_row": "the line of the header, counted from 1",
    "sheet": "the workbook's sheet",
    "encoding": "the code page, such as cp1250",
    "separator": "the character between cells",
    "decimal": "the decimal mark, . or ,",
    "missing": "a further mark for a missing value; may be repeated",
    "weeks": "iso or mmwr: how a year and a week give a date",
}
_READING_AS: dict[str, Any] = {"header_row": {"type": parsing.number}, "missing": {"action": "append"}}
_FITTING = ("priors", "algorithm", "time", "start", "seed", "workers", *_COUNTS)
_FIELDS = ("engine", "algorithm", "particles", "seed", "estimates", "log_likelihood", "converged", "warnings")


def configure(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("data", metavar="DATA", help="a CSV, TSV or xlsx table, with a row for each time")
    pairs: dict[str, Any] = {"type": parsing.name_and_text, "action": options.Collect}
    add = parser.add_argument
    add(
        "--observe", metavar="COLUMN=LAW", required=True, help="how a column arises; may be repeated", **pairs
    )
    add(
        "--estimate",
        metavar="NAME,...",
        required=True,
        type=_unknowns,
        action="extend",
        help="parameters and initial counts, each with bounds if wished: rho=0:1",
    )
    add("--prior", dest="priors", metavar="NAME=LAW", help="of NAME or log(NAME); may be repeated", **pairs)
    add("--algorithm", metavar="NAME", help="mle (the default on the ODE) or mcmc")
    add("--time", metavar="COLUMN", help="the column of times or dates (default: time, day or date)")
    options.add(parser, *options.ENGINE, engine="ode (default), auto, gillespie, hybrid or binomial")
    for name, words in _COUNTS.items():
        add(f"--{name}", metavar="N", type=parsing.number, help=words)
    options.add(parser, "seed", "workers")
    add(
        "--start",
        metavar="DATE|T",
        help="the date, or the data's time (such as the year 2000), at which the model starts",
    )
    add(
        "--until",
        metavar="T|DATE",
        type=parsing.moment,
        help="forecast from the last row to this time or date",
    )
    options.add(parser, every="the time between the forecast's outputs", replicates="runs of the forecast")
    targets.add_outputs(parser, out="the estimates", plot="the fit against the data")
    table_path = targets.writable(targets.TABLES)
    add("--forecast", type=table_path, metavar="PATH", help="write the forecast's quantiles")
    _add_selection(parser)
    _add_reading(parser)


def _add_selection(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("taking a series from an export").add_argument
    add(
        "--where",
        metavar="NAME=VALUE",
        type=_condition,
        action="append",
        help="keep these rows; may be repeated",
    )
    add(
        "--cumulative",
        metavar="NAME,...",
        nargs="?",
        type=parsing.words,
        action="append",
        help="the columns of running totals (alone: all that are observed)",
    )
    add("--first", metavar="DATE|T", help="the first row to keep")
    add("--last", metavar="DATE|T", help="the last row to keep")
    add("--count", metavar="NAME", help="count a list of cases by this column of dates, as the column count")


def _condition(text: str) -> tuple[str, str]:
    """Unlike a model's names, a column's may hold any sign, and an empty value asks for an empty cell."""
    name, has_value, value = text.partition("=")
    if not has_value:
        raise ArgumentTypeError(f"expected NAME=VALUE, such as state=Ohio, not {text[:60]!r}")
    return name.strip(), value.strip()


def _selection(args: Namespace) -> dict[str, Any]:
    found = options.given(args, "first", "last", "count", "time")
    for name, value in args.where or ():
        found.setdefault("where", {}).setdefault(name, []).append(value)
    for names in args.cumulative or ():
        found.setdefault("cumulative", []).extend(args.observe if names is None else names)
    return found


def _add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the data, where the file leaves it open").add_argument
    for name, words in _READING.items():
        flag, metavar = f"--{name.replace('_', '-')}", name.split("_")[-1].upper()
        add(flag, metavar=metavar, help=words, **_READING_AS.get(name, {}))
    add("--dayfirst", action=BooleanOptionalAction, help="whether 01/02/2024 is in February")


def _unknowns(text: str) -> list[tuple[str, Any]]:
    found = []
    for item in filter(str.strip, re.split(r",(?![^\[]*\])", text)):
        name, has_bounds, bounds = item.partition("=")
        if has_bounds and bounds.count(":") != 1:
            raise ArgumentTypeError(f"write bounds as NAME=LOW:HIGH, not {item[:60]!r}")
        found.append((name.strip(), tuple(map(parsing.number, bounds.split(":"))) if has_bounds else None))
    return found


def execute(args: Namespace) -> None:
    from stochepi.formats.tables.reading import read_table
    from stochepi.inference.requests import fit

    if args.until is None and (stray := options.given(args, "every", "replicates", "forecast")):
        raise StochepiError(f"--{next(iter(stray))} is for a forecast; add --until, or leave it out")
    figure, model = options.figure_options(args), options.loaded(args)
    data = read_table(args.data, **options.given(args, *_READING, "dayfirst"), **_selection(args))
    given = options.given(args, *_FITTING, *options.OVERRIDES, *options.ENGINE)
    found = fit(model, data, args.observe, estimate=dict(args.estimate), **given)
    if args.out:
        output.save_table(found.estimates, args.out)
    if args.plot:
        output.save_plot(found.plot(**figure), args.plot)
    if not args.json:
        output.show(found)  # first, so that a forecast that is refused does not lose the fit
    forecast = {} if args.until is None else _forecast(found, args)
    if args.json:
        fields = {name: getattr(found, name) for name in _FIELDS}
        output.show_json({"model": found.model.name} | fields | forecast)


def _forecast(found: Any, args: Namespace) -> dict[str, Any]:
    from stochepi.inference.observations.data import read_start

    runs = found.forecast(**options.given(args, "until", "every", "replicates"))
    quantiles = runs.quantiles()
    if isinstance(origin := read_start(args.start), float) and quantiles.index.dtype.kind == "f":
        quantiles.index += origin  # the data's time, as --until is
    if args.forecast:
        output.save_table(quantiles, args.forecast)
    extinction, _ = output.answer_or_refusal(runs.extinction)
    if not args.json:
        last = quantiles.iloc[-1].unstack(sort=False).rename_axis(index="name", columns=None)
        chance = f"probability that nobody is infected then: {extinction}" if extinction else ""
        output.show(f"\nquantiles of the forecast at {args.until}:\n{output.frame_text(last)}", chance)
    return {"forecast": quantiles, "extinction": extinction}
