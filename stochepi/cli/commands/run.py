"""Run a model, and summarise the runs.

stochepi run school -n 10000 --seed 1 --set beta=0.002 --out runs.csv --plot runs.png
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from stochepi.cli import options, output, targets

if TYPE_CHECKING:
    from stochepi.montecarlo.runs import Runs

_SIMULATION = (*options.TIMES, *options.ENGINE, *options.SAMPLING, *options.RECORDING, "checkpoint")
_SAVED = (".runs", ".zip")


def configure(parser: ArgumentParser) -> None:
    options.add_model(parser)
    options.add(parser, *_SIMULATION, "scheduler")
    targets.add_outputs(parser, out="every path", plot="the runs", suffixes=(*targets.TABLES, *_SAVED))


def execute(args: Namespace) -> None:
    from stochepi.montecarlo.simulation import simulate
    from stochepi.views.digest import digest_of, digest_text

    model = options.model_of(args)
    with options.cluster(args) as client:
        runs = simulate(model, **options.given(args, *_SIMULATION), **client)
    if args.out:
        _save(runs, args.out)
    if args.plot:
        output.save_plot(runs.plot(), args.plot)
    if args.json:
        output.show_json(digest_of(runs))
    else:
        output.show(digest_text(digest_of(runs)))


def _save(runs: Runs, path: Path) -> None:
    if path.suffix.lower() in _SAVED:
        runs.save(path)
        output.notice(f"wrote {path}")
    else:
        output.save_table(runs.to_frame(), path)
