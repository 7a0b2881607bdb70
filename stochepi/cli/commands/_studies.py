"""What the commands scenarios, sweep, sensitivity and control share."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Mapping
from typing import Any

from stochepi.cli import options, output, parsing, targets

_SHARED = (
    *options.TIMES,
    *options.ENGINE,
    *options.SAMPLING,
    "start",
    "record",
    "threshold",
    "given",
    "checkpoint",
)


def add_shared(parser: ArgumentParser, *, replicates: str, plot: str) -> None:
    parser.add_argument(
        "--outcomes",
        "--outcome",
        type=expressions,
        action="extend",
        metavar="NAME,...",
        help="what to measure: peak, peak_time, duration, infections, final_X, peak_X, r0, minor_outbreak, "
        "extinction, or an expression of final counts, totals and parameters",
    )
    options.add(parser, *_SHARED, "scheduler", replicates=replicates)
    targets.add_outputs(parser, out="the table", plot=plot)


def expressions(text: str) -> list[str]:
    """A list with commas, of which those in brackets do not separate."""
    items, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += letter
    return [item.strip() for item in items if item.strip()]


def name_and_range(text: str) -> tuple[str, list[float] | None]:
    """NAME=LOW:HIGH, or a NAME alone for its range in the model."""
    if "=" not in text:
        return text.strip(), None
    name, ends = parsing.name_and_text(text)
    if ends.count(":") != 1:
        raise ArgumentTypeError(f"expected NAME=LOW:HIGH, as in beta=0.1:0.5, not {text[:60]!r}")
    return name, [parsing.number(end) for end in ends.split(":")]


def add_ranges(parser: ArgumentParser, flag: str, help: str) -> None:
    parser.add_argument(
        flag,
        type=name_and_range,
        action=options.Collect,
        metavar="NAME[=LOW:HIGH]",
        help=f"{help}; may be repeated",
    )


def run(args: Namespace, study: Callable[..., Any], *own: str, **more: Any) -> Any:
    """Call a study with the shared options, and those of its `own` that were given."""
    options.figure_options(args)  # refuses a stray option before the work
    model = options.loaded(args)
    with options.cluster(args) as where:
        return study(
            model, **options.given(args, *options.OVERRIDES, *_SHARED, "outcomes", *own), **more, **where
        )


def deliver(args: Namespace, found: Any, *fields: str, figure: Mapping[str, Any] | None = None) -> None:
    """Write the files asked for, and print the result, or its settings, table and other `fields` as JSON."""
    from stochepi.views.text.runs import settings_of

    if args.out:
        output.save_table(found.table, args.out)
    if args.plot:
        output.save_plot(found.plot(**options.figure_options(args), **figure or {}), args.plot)
    if args.json:
        output.show_json(
            settings_of(found._plan) | {name: getattr(found, name) for name in (*fields, "table")}
        )
    else:
        output.show(found)
