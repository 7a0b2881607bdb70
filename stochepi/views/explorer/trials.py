"""One position of the controls, and all that is worked out for it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from stochepi import arguments
from stochepi.errors import StochepiError
from stochepi.language.model import Model, declarations_of
from stochepi.montecarlo.coarse_steps import warn_if_coarse
from stochepi.montecarlo.engine_call import run_plan
from stochepi.montecarlo.progress import Report
from stochepi.montecarlo.run_options import plan_runs
from stochepi.results import extinctions
from stochepi.results.estimate import proportion
from stochepi.results.event_infections import mention_event_infections
from stochepi.results.plan import Plan
from stochepi.results.runs import Runs, contents_of
from stochepi.studies.comparison.gaps import round_spacing, split_between
from stochepi.views import pages
from stochepi.views.explorer.sliders import with_values
from stochepi.views.pages import Card

MOST_REPLICATES = 100_000
_FEWEST_TIMES = 120


@dataclass(frozen=True)
class Choices:
    """All that decides the runs."""

    until: float
    engine: str
    replicates: int
    seed: int
    dt: float | None = None
    threshold: float | None = None
    parameters: Mapping[str, str] = field(default_factory=dict)  # only those that were changed
    names: tuple[str, ...] = ()  # to record besides the compartments and totals


@dataclass(frozen=True, eq=False)
class Trial:
    choices: Choices
    runs: Runs
    ode: Runs | None  # None if it failed, or if the runs are the ODE
    cards: list[Card]
    warnings: list[str]


def plan_of(model: Model, choices: Choices, *, beside_agents: bool = False) -> Plan:
    if arguments.whole(choices.replicates, "replicates") > MOST_REPLICATES:
        raise StochepiError(f"the explorer runs up to {MOST_REPLICATES:,} replicates; for more, use simulate")
    if choices.threshold is not None:
        arguments.positive(choices.threshold, "threshold")
    until, is_ode = arguments.positive(choices.until, "until"), choices.engine == "ode"
    dt = arguments.positive(choices.dt, "dt") if choices.engine == "binomial" else None
    return plan_runs(
        with_values(model, choices.parameters),
        until=until,
        every=round_spacing(until / _FEWEST_TIMES, dt),
        engine=choices.engine,
        dt=dt,
        method="adaptive" if is_ode else None,
        replicates=None if is_ode else choices.replicates,
        seed=choices.seed,
        record=list(dict.fromkeys([*model.compartments, *model.totals, *choices.names])),
        beside_agents=beside_agents,
    )


def run_trial(model: Model, choices: Choices, workers: int | None, report: Report) -> Trial:
    """`report` hears of progress, and may raise to abandon the runs."""
    with pages.warnings_kept() as remarks:
        plan = plan_of(model, choices)
    runs = Runs(plan, run_plan(plan, keep_clocks=False, workers=workers, report=report))
    ode = None
    if plan.engine != "ode":
        solved = plan_of(model, replace(choices, engine="ode"), beside_agents=True)
        solved = replace(solved, times=plan.times)
        try:
            ode = Runs(solved, run_plan(solved, workers=1, report=lambda _: report(plan.replicates)))
        except StochepiError as error:
            remarks.append(f"The ODE is left out: {error}")
    with pages.warnings_kept() as cautions:
        warn_if_coarse(plan)
        mention_event_infections(plan.model)
        cards = _cards(runs, choices.threshold) if model.infected else []
    return Trial(choices, runs, ode, pages.referring(cards, cautions), remarks + cautions)


def model_file(trial: Trial) -> str:
    """A model whose [run] gives the very runs of the trial."""
    plan = contents_of(trial.runs)[0]
    every = round_spacing(plan.until / _FEWEST_TIMES, plan.dt)
    start = declarations_of(plan.model).run.get("start")
    run = {"until": plan.until, "every": every, "engine": plan.engine, "dt": plan.dt}
    run |= {"replicates": plan.replicates, "seed": plan.seed, "start": start}
    table = plan.model.to_dict() | {"run": {key: value for key, value in run.items() if value is not None}}
    return Model(**table).to_toml()


def _cards(runs: Runs, threshold: float | None) -> list[Card]:
    model, results = runs.model, contents_of(runs)[1]
    if runs.engine == "ode":
        return [pages.r0_card(model), pages.branching_card(model)]
    minor = Card("Minor outbreak, simulated", "–", "the runs do not fall into two kinds; give a threshold")
    if threshold := threshold or split_between(results.infections):
        small, undecided = extinctions.minor_and_undecided(results, threshold)
        minor = pages.minor_card(proportion(small.sum(), runs.replicates, undecided.sum()), threshold)
    over = pages.estimate_card(f"Nobody infected at t = {runs.times[-1]:g}", runs.extinction())
    return [pages.r0_card(model), minor, pages.branching_card(model), over]
