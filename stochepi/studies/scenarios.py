"""Named variants of a model, compared by paired intervals on common random numbers.

Replicate k has the same random numbers in every scenario (see Glasserman and Yao 1992), so much of the chance
cancels in d[k] = scenario[k] - baseline[k]. A difference of means has the paired interval of Student (1908):

    mean(d) ± t(n - 1) * sd(d) / sqrt(n)

A difference of probabilities is P(d = 1) - P(d = -1). Each term gets the exact interval of Clopper and
Pearson (1934) at 97.5%, so that by Bonferroni's inequality their difference is covered at 95% or more.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from stochepi import arguments
from stochepi.errors import StochepiError, suggestion
from stochepi.files import PathLike
from stochepi.language.model import Model, declarations_of
from stochepi.language.overrides.applying import ARGUMENT_KINDS
from stochepi.montecarlo.batches.dispatch import Batch, Execution
from stochepi.montecarlo.progress import Report, progress
from stochepi.montecarlo.run_options import as_model
from stochepi.results.arrays import Results
from stochepi.results.estimate import LEVEL, interval
from stochepi.studies.averages import Curves, Moments, curves_frame, half_width, mention_undecided
from stochepi.studies.outcomes import R0, Outcome, Outcomes, usual_outcomes
from stochepi.studies.study import RunOptions, Setup, Study
from stochepi.studies.variants import with_shared_overrides

BASELINE = "baseline"
_REPLICATES = 1000
_UNIT = 32  # runs whose curves are added up together
_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Scenarios(Study):
    """What `scenarios` found. Print it for a short table.

    Attributes:
        table: A row for each `outcome` and `scenario`: the `mean` with its 95% interval (`low`, `high`), the
            `undecided` runs, the quantiles `q05`, `median` and `q95`, the `difference` from the baseline
            (`difference_low`, `difference_high`), and `narrowing`, how many times wider that interval would
            be without pairing.
        baseline: The name of the scenario that differences are taken from.
        models: Each scenario's model, by name.
        samples: The outcomes of each scenario and replicate.
        curves: Each scenario's mean of the infected, or of the names in `record`, over time; None if
            nothing was recorded.
        engine, seed, replicates: How it was made.
    """

    baseline: str
    models: Mapping[str, Model]
    samples: pd.DataFrame
    curves: pd.DataFrame | None

    def plot(
        self,
        *,
        outcomes: Sequence[str] | None = None,
        log: bool = False,
        title: str | None = None,
        ax: Any = None,
    ) -> np.ndarray:
        """Draw the mean curves, and each outcome's differences from the baseline.

        Args:
            outcomes: Draw only these, and no curves.
            log: Whether the curves have a logarithmic scale.
            title: Replaces the figure's own title and small print.
            ax: Matplotlib axes to draw on, one for each panel. By default there is a new figure.

        Returns:
            An array of the axes.
        """
        from stochepi.views.figures.canvas import titled
        from stochepi.views.figures.studies.scenarios import plot_scenarios

        return titled(plot_scenarios(self, outcomes=outcomes, log=log, ax=ax), title, ax)

    def __repr__(self) -> str:
        from stochepi.views.text.studies import scenarios_text

        return scenarios_text(self)


def scenarios(
    model: Model | PathLike,
    scenarios: Mapping[str, Mapping[str, Any] | Model] | Sequence[str] | None = None,
    *,
    baseline: str = BASELINE,
    outcomes: Sequence[str] | None = None,
    threshold: float | None = None,
    **options: Unpack[RunOptions],
) -> Scenarios:
    """Run variants of a model on the same random numbers, and measure how each differs from a baseline.

    Args:
        model: A Model, a library name or a path.
        scenarios: Maps names to changes: `{"u": 0.01}`, `{"parameters": ..., "initial": ...}` or a whole
            Model. It may instead list some of the model's [scenarios], and is all of them by default.
        baseline: The scenario to take differences from; "baseline" is the unchanged model.
        outcomes: What to measure, such as "peak", "final_D" or "peak > 500". By default the peak, the new
            infections, and the final counts of the other compartments and of the totals.
        threshold: The new infections that make an outbreak major, for the outcome "minor_outbreak".
        **options: Those of `simulate`, with 1,000 `replicates` by default. `parameters` and `initial` apply
            before each scenario's own changes, which for a Model are the values that differ from `model`.

    Returns:
        `Scenarios`, whose `table` has the means and their paired differences.

    Example:
        >>> import stochepi as se
        >>> found = se.scenarios("school", {"slower": {"beta": 0.001}}, outcomes=["peak"], engine="ode")
        >>> found.table.set_index("scenario")["difference"].round().to_dict()
        {'baseline': 0.0, 'slower': -206.0}
    """
    model = as_model(model)
    setup = Setup.of(model, options, _REPLICATES)
    models = _models(model, setup.plan.model, scenarios, baseline, options)
    plan = setup.suited_to(models.values())
    names = usual_outcomes(plan, threshold, finals=True) if outcomes is None else outcomes
    recorded = [Curves.planned(replace(plan, model=variant)) for variant in models.values()]
    measures = [Outcomes(own, names, threshold) for own, _ in recorded]
    values, curves = {}, []
    with progress(len(models) * plan.replicates) as report:
        for k, name in enumerate(models):
            tell = partial(_report_after, report, k * plan.replicates)
            values[name], kept = _run(setup.execution, measures[k], recorded[k][1], tell)
            if (frame := curves_frame(plan, kept, 1)) is not None:
                curves.append(frame.assign(set=name).rename(columns={"set": "scenario"}))
    each, stacked = measures[0].each, np.concatenate(list(values.values()))
    index = pd.MultiIndex.from_product(
        [list(models), range(plan.replicates)], names=["scenario", "replicate"]
    )
    undecided = list(zip(each, np.isnan(stacked).sum(axis=0), strict=True))
    return Scenarios(
        table=pd.DataFrame(_rows(each, values, baseline, plan.draws)),
        baseline=baseline,
        models=models,
        samples=pd.DataFrame(stacked, index, list(measures[0].names)),
        curves=pd.concat(curves, ignore_index=True) if curves else None,
        _plan=plan,
        _notes=mention_undecided(undecided, len(stacked), plan.until),
    )


def _models(
    original: Model, model: Model, given: Any, baseline: Any, options: Mapping[str, Any]
) -> dict[str, Model]:
    """The baseline first. `model` is the `original` with the overrides of the `options`."""
    declared = declarations_of(model).scenarios
    names = arguments.names(declared if given is None else given, "scenarios")
    wanted = dict(given) if isinstance(given, Mapping) else {name: declared.get(name) for name in names}
    if not isinstance(baseline, str) or baseline not in (BASELINE, *wanted, *declared):
        hint = suggestion(baseline, [BASELINE, *wanted, *declared])
        raise StochepiError(f"baseline: unknown scenario {baseline!r}; {hint}")
    wanted = {baseline: None} | wanted
    if len(wanted) < 2:
        raise StochepiError(
            "there is no scenario to compare with the baseline; give some, as in {'slower': {'beta': 0.1}}, "
            "or add [scenarios.NAME] to the model"
        )
    models = {}
    for name, changes in wanted.items():
        if changes is None and name not in (BASELINE, *declared):
            raise StochepiError(f"the model has no scenario {name!r}; {suggestion(name, declared)}")
        try:
            if isinstance(changes, Model):
                models[name] = with_shared_overrides(changes, original, model, options)
            else:
                models[name] = _changed(model, declared.get(name, {}) if changes is None else changes)
        except StochepiError as error:
            raise StochepiError(f"scenario {name!r}: {error}") from None
    return models


def _changed(model: Model, changes: Any) -> Model:
    if not isinstance(changes, Mapping):
        raise StochepiError("expected changes such as {'beta': 0.1}, or a Model")
    quantities = declarations_of(model).quantities
    for key, value in changes.items():
        quantity = quantities.get(str(key).partition("[")[0].strip())
        if key in ARGUMENT_KINDS and (quantity is None or isinstance(value, Mapping)):
            model = model.replace(**{key: value})
        elif key != "about" or quantity:
            argument = "initial" if quantity and quantity.kind == "compartment" else "parameters"
            model = model.replace(**{argument: {key: value}})
    return model


def _report_after(report: Report, earlier: int, done: int) -> None:
    report(earlier + done)


def _kept(outcomes: Outcomes, averager: Curves, results: Results) -> dict[str, np.ndarray]:
    return {"values": outcomes.of(results)} | averager.sums(outcomes.plan, results, _UNIT)


def _run(
    execution: Execution, outcomes: Outcomes, averager: Curves, report: Report
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """(replicate, outcome), and the sums of the curves."""
    plan, columns = outcomes.plan, {}
    if len(outcomes.simulated) < len(outcomes.each):
        from stochepi.theory.next_generation.reproduction import r0

        columns = {o.name: np.full(plan.replicates, r0(plan.model)) for o in outcomes.each if o.column == R0}
    keeping = f"values of {outcomes.description} and {averager}"
    kept = execution.gather(
        Batch(plan, unit=_UNIT), partial(_kept, outcomes, averager), keeping=keeping, report=report
    )
    columns |= {outcome.name: kept["values"][:, k] for k, outcome in enumerate(outcomes.simulated)}
    return np.column_stack([columns[name] for name in outcomes.names]), kept


def _rows(
    outcomes: Sequence[Outcome], values: Mapping[str, np.ndarray], baseline: str, draws: bool
) -> Iterator[dict[str, Any]]:
    for k, outcome in enumerate(outcomes):
        is_random = draws and outcome.column != R0
        is_probability = outcome.is_probability and is_random
        for name, table in values.items():
            own, base = (runs[:, k] if is_random else runs[:1, k] for runs in (table, values[baseline]))
            moments = Moments.of(own) if is_random or np.isnan(own[0]) else Moments.exact(own[0])
            estimates = moments.estimates(is_probability=is_probability, is_random=is_random)
            row = {"outcome": outcome.name, "scenario": name}
            row |= {key: value.item() for key, value in estimates.items()}
            quantiles = np.quantile(own, list(_QUANTILES.values()), method="inverted_cdf")
            row |= dict(zip(_QUANTILES, quantiles * (math.nan if is_probability else 1), strict=True))
            if name == baseline or not is_random:
                gap = 0.0 if name == baseline else float(own[0]) - float(base[0])
                paired = (gap, gap, gap, math.nan)
            else:
                paired = _paired_risks(own, base) if is_probability else _paired_means(own, base)
            keys = ("difference", "difference_low", "difference_high", "narrowing")
            yield row | dict(zip(keys, paired, strict=True))


def _paired_means(own: np.ndarray, base: np.ndarray) -> tuple[float, float, float, float]:
    """The difference, its interval, and how many times wider independent runs would leave that."""
    gaps = own - base
    if len(gaps) < 2:
        return gaps[0], math.nan, math.nan, math.nan
    mean, variance = gaps.mean(), gaps.var(ddof=1)
    reach = half_width(variance, len(gaps))
    narrowing = math.sqrt((own.var(ddof=1) + base.var(ddof=1)) / variance) if variance > 0 else math.nan
    return mean, mean - reach, mean + reach, narrowing


def _paired_risks(own: np.ndarray, base: np.ndarray) -> tuple[float, float, float, float]:
    """The chances of a pair that gains and of one that loses get exact intervals, each at half the error
    rate."""
    limits = []
    for one, other in ((own, base), (base, own)):
        surely, maybe = np.sum((one == 1) & (other == 0)), np.sum((one != 0) & (other != 1))
        limits.append(interval(surely, len(own), maybe - surely, level=(1 + LEVEL) / 2))
    (gain_low, gain_high), (loss_low, loss_high) = limits
    difference = (np.nansum(own) - np.nansum(base)) / len(own)
    return difference, float(gain_low - loss_high), float(gain_high - loss_low), math.nan
