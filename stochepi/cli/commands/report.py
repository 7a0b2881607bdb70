"""Write one HTML file with the model's diagram, tables, equations and first results.

stochepi report school
stochepi report mine.toml --set beta=0.4 --seed 1 --out mine.html
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from stochepi.cli import options, output, targets

_SHARED = ("until", "every", "seed", "workers", "start")


def configure(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument(
        "--out",
        type=targets.writable((".html", ".htm")),
        metavar="PATH",
        help="the file to write (default: MODEL-report.html, in this folder)",
    )
    options.add(
        parser,
        "engines",
        *_SHARED,
        engines="the engines to set beside the ODE (default: auto, or hybrid for a large model)",
        replicates="runs on each engine (default: 1000, or 400 for a large model)",
        dt="also run binomial with this step",
        threshold="new infections that make an outbreak major (default: chosen from the runs)",
        precision="the half-width wanted for the chance of a minor outbreak (default: 0.01)",
    )


def execute(args: Namespace) -> None:
    from stochepi.views.report import report

    path = args.out or f"{Path(args.model).stem}-report.html"
    how = options.given(args, *_SHARED, "engines", "replicates", "dt", "threshold", "precision")
    report(options.model_of(args), path, **how)
    output.notice(f"wrote {path}")
