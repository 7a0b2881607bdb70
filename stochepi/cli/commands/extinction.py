"""How likely the outbreak is to die out: by simulation, with theory beside it.

stochepi extinction school --threshold 50 --precision 0.002
stochepi extinction school --threshold 50 --set beta=0.0003 --major
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from stochepi.cli import options, output, parsing, targets
from stochepi.errors import StochepiError
from stochepi.wording import aligned, readable

if TYPE_CHECKING:
    from stochepi.language.model import Model
    from stochepi.results.runs import Runs

_HOW = ("until", "engine", "dt", "workers")
_WHOLE_RUNS = 2000


def configure(parser: ArgumentParser) -> None:
    options.add_model(parser)
    options.add(
        parser,
        *_HOW,
        "seed",
        "every",
        "start",
        "scheduler",
        "checkpoint",
        threshold="new infections that make an outbreak major (required)",
        precision="the half-width wanted of the 95%% interval (default: 0.005)",
        engine="auto (default), gillespie, hybrid, binomial or agents",
        replicates=f"whole runs for --at and --plot (default: {_WHOLE_RUNS})",
    )
    parser.add_argument(
        "--major", action="store_true", help="estimate a major outbreak instead, however rare"
    )
    parser.add_argument(
        "--relative-precision",
        type=parsing.number,
        metavar="SHARE",
        help="for --major: the interval's half-width as a share of the value (default: 0.05)",
    )
    parser.add_argument(
        "--at",
        type=parsing.moment,
        metavar="T|DATE",
        help="also give the chance that nobody is infected at this time",
    )
    targets.add_outputs(parser, plot="the chance of having died out, against time")


def execute(args: Namespace) -> None:
    from stochepi import arguments
    from stochepi.language.model import declarations_of
    from stochepi.montecarlo.batches.dispatch import Execution
    from stochepi.results.output_times import time_of
    from stochepi.studies.extinction.outbreaks import major_outbreak, minor_outbreak

    _check(args)
    figure = options.figure_options(args)
    model = options.model_of(args)
    start = args.start or declarations_of(model).run.get("start")
    args.until = time_of(args.until, start, model, "--until")
    at = (
        None
        if args.at is None
        else arguments.positive(time_of(args.at, start, model, "--at"), "--at", or_zero=True)
    )
    seed = Execution(checkpoint=args.checkpoint).seed(args.seed, model)
    how = options.given(args, *_HOW, "threshold", "precision", "relative_precision", "checkpoint")
    found = {"model": model.name, "outbreak": "major" if args.major else "minor", "threshold": args.threshold}
    with options.cluster(args) as where:
        simulated = (major_outbreak if args.major else minor_outbreak)(model, seed=seed, **how, **where)
        found |= {"seed": seed, "simulated": simulated, **_theory(model, major=args.major)}
        if at is not None:
            runs = _whole_runs(model, args, seed, times=[at], **where)
            found |= {"at": at, "extinction": runs.extinction(at)}
        if args.plot:
            runs = _whole_runs(model, args, seed, **options.given(args, "until", "every", "start"), **where)
            output.save_plot(runs.plot("extinction", **figure), args.plot)
    if args.json:
        output.show_json(found)
    else:
        output.show(*_paragraphs(found))


def _theory(model: Model, *, major: bool) -> dict[str, Any]:
    from stochepi import theory
    from stochepi.studies.individuals import r0_name
    from stochepi.views.pages import warnings_kept

    with warnings_kept() as doubts:
        minor, refusal = output.answer_or_refusal(lambda: theory.minor_outbreak(model))
        number = output.answer_or_refusal(lambda: theory.r0(model))[0]
    for doubt in doubts:
        output.notice(f"warning: {doubt}")
    return {
        "theory": 1 - minor if major and not refusal else minor,
        "theory_refusal": refusal,
        "theory_warnings": doubts,
        "r0": number,
        "r0_name": r0_name(model),
    }


def _check(args: Namespace) -> None:
    if args.threshold is None:
        raise StochepiError(
            "give --threshold, the number of new infections that makes an outbreak major; "
            "'stochepi compare' suggests one"
        )
    if args.major and args.precision is not None:
        raise StochepiError("--major takes --relative-precision, not --precision")
    if args.major and (unused := options.given(args, "scheduler", "checkpoint")):
        raise StochepiError(f"--major runs on this machine and in one go; leave out --{next(iter(unused))}")
    if not args.major and args.relative_precision is not None:
        raise StochepiError("--relative-precision is for --major; add that, or give --precision")
    if args.replicates is not None and args.at is None and not args.plot:
        raise StochepiError("--replicates is for --at and --plot; the estimate itself takes --precision")
    if not args.plot and args.every is not None:
        raise StochepiError("--every is for a figure; add --plot PATH, or leave it out")


def _whole_runs(model: Model, args: Namespace, seed: int, **more: Any) -> Runs:
    from stochepi.language.model import declarations_of
    from stochepi.montecarlo.simulate import simulate

    engine = "auto" if declarations_of(model).run.get("engine") == "ode" else None
    how: dict[str, Any] = {"replicates": _WHOLE_RUNS, "engine": engine}
    how |= options.given(args, "engine", "dt", "workers", "replicates")
    return simulate(model, seed=seed, record=declarations_of(model).infected, **how, **more)


def _paragraphs(found: dict[str, Any]) -> list[str]:
    size = f"{readable(found['threshold'])} new infections"
    event = f"at least {size}" if found["outbreak"] == "major" else f"dying out with fewer than {size}"
    theory = f"{readable(found['theory'])} (branching process: the limit of a large population and threshold)"
    if found["theory_warnings"]:
        theory = f"{readable(found['theory'])} (branching process; see the warning)"
    if found["theory_refusal"]:
        theory = f"none: {found['theory_refusal']}"
    answers = aligned([["  simulated", str(found["simulated"])], ["  theory", theory]])
    reproduction = "" if found["r0"] is None else f"{found['r0_name']} = {readable(found['r0'])}, "
    paragraphs = [
        f"{found['model']}\n{reproduction}seed {found['seed']}",
        f"Probability of a {found['outbreak']} outbreak ({event})\n{answers}",
    ]
    if "at" in found:
        question = f"Probability that nobody is infected at t = {found['at']:g}"
        paragraphs.append(f"{question}\n  simulated  {found['extinction']}")
    return paragraphs
