"""The parts of a report that come from runs: the comparison, the extinction study and the provenance."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import partial
from typing import Any

from stochepi.language.model import Model, declarations_of
from stochepi.language.people.population import EdgeList
from stochepi.results.estimate import Estimate
from stochepi.results.runs import Runs, contents_of
from stochepi.studies.comparison.compare import Comparison
from stochepi.studies.extinction.outbreaks import minor_outbreak
from stochepi.studies.individuals import engine_label
from stochepi.views import pages
from stochepi.views.figures import series
from stochepi.views.pages import Card, Markup, tag
from stochepi.views.report.description import table
from stochepi.views.report.pictures import figure
from stochepi.views.text.runs import plan_text
from stochepi.wording import readable

_USUAL_THRESHOLD = 50.0  # where the runs show no gap, and the user gave none
_MOST_GROUP_PANELS, _MOST_TOTALS = 12, 6
_MOST_LISTED = 1000


@dataclass(frozen=True)
class Extinction:
    threshold: float
    is_arbitrary: bool
    seed: int
    simulated: Estimate
    branching: Card


def stochastic_runs(comparison: Comparison) -> Runs:
    return next(iter(comparison.runs.values()))


def study_extinction(comparison: Comparison, precision: float, workers: int | None) -> Extinction:
    runs = stochastic_runs(comparison)
    plan, threshold = contents_of(runs)[0], comparison.threshold or _USUAL_THRESHOLD
    seed = runs.seed + len(comparison.runs)  # not that of the runs from which the threshold was chosen
    is_free = runs.engine != "binomial" and not declarations_of(runs.model).is_individual
    engine, dt = "auto" if is_free else runs.engine, plan.dt
    how: dict[str, Any] = {"until": plan.until, "engine": engine, "dt": dt, "seed": seed, "workers": workers}
    simulated = minor_outbreak(runs.model, threshold=threshold, precision=precision, **how)
    return Extinction(threshold, not comparison.threshold, seed, simulated, pages.branching_card(runs.model))


def headlines(model: Model, study: Extinction) -> Markup:
    return pages.cards_markup(
        [pages.r0_card(model), pages.minor_card(study.simulated, study.threshold), study.branching]
    )


def comparison_section(comparison: Comparison) -> list[Markup]:
    runs = stochastic_runs(comparison)
    _, rows, *explanation = repr(comparison).removeprefix(runs.model.name.lstrip()).split("\n\n")
    found = [
        figure(
            comparison.plot, f"The mean of the stochastic runs beside the {engine_label(runs.model, 'ode')}."
        ),
        tag("pre", rows),
        *(tag("p", paragraph) for paragraph in explanation),
        figure(runs.plot, "The spread of all the runs."),
    ]
    shown = series.chosen_names(runs.model, runs.names, None)
    each = [series.dimensions_of(runs, name) for name in shown]
    if group := next((group for group in each[0] if all(group in other for other in each)), None):
        kind = "groups" if len(runs.model.groups[group]) <= _MOST_GROUP_PANELS else "heatmap"
        found.append(figure(partial(runs.plot, kind, by=group), f"The same runs by {group}."))
    for total in list(runs.model.totals)[:_MOST_TOTALS]:
        found.append(figure(partial(runs.plot, names=[total]), f"The total {total}, as it adds up."))
    return found


def extinction_section(comparison: Comparison, study: Extinction) -> list[Markup]:
    runs = stochastic_runs(comparison)
    until = f"t = {runs.times[-1]:g}"
    words = (
        f"A minor outbreak dies out by {until} with fewer than {readable(study.threshold)} new infections."
    )
    if study.is_arbitrary:
        words += " The runs show no gap between small and large outbreaks, so that threshold is arbitrary."
    words += (
        " Theory takes the population and the threshold to be large and sets no horizon, so it may differ."
    )
    rows = [
        _estimate_row("Minor outbreak, simulated", study.simulated),
        (*study.branching[:3], ""),
        _estimate_row(f"Nobody infected at {until}", runs.extinction()),
    ]
    return [
        tag("p", words),
        table(("", "Probability", "Note", "Runs"), rows),
        figure(partial(runs.plot, "extinction"), "The chance that the infection has died out for good."),
    ]


def _estimate_row(title: str, estimate: Estimate) -> tuple[str, ...]:
    return *pages.estimate_card(title, estimate)[:3], readable(estimate.replicates)


def provenance_section(comparison: Comparison, study: Extinction | None, call: str) -> list[Markup]:
    runs = stochastic_runs(comparison)
    made, text = runs.provenance, runs.model.to_toml()
    versions = {"stochepi": made["version"], **made["libraries"]}
    rows: list[tuple[str, object]] = [
        ("Made", made["created"]),
        ("Software", ", ".join(f"{name} {version}" for name, version in versions.items())),
        *(("Runs", plan_text(contents_of(each)[0])) for each in comparison.runs.values()),
        *([("Minor outbreaks", f"{study.simulated.replicates:,} runs, seed {study.seed}")] if study else []),
        ("SHA-256 of model.toml", tag("code", hashlib.sha256(text.encode()).hexdigest())),
        ("To make it again", tag("code", call)),
    ]
    if (listed := _listed(runs.model)) > _MOST_LISTED:
        words = (
            f"The model lists {listed:,} people and edges, so it is left out here. model.to_toml() writes it."
        )
        return [table((), rows), tag("p", words)]
    source = tag("details", tag("summary", "model.toml: the model as it was run"), tag("pre", text))
    return [table((), rows), source]


def _listed(model: Model) -> int:
    population = declarations_of(model).population
    structures = (network.structure for network in population.networks.values())
    return len(population.ids) + sum(len(s.sources) for s in structures if isinstance(s, EdgeList))
