"""Quantiles, means and probabilities of more runs than there is room to keep."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stochepi import arguments
from stochepi.engines.assembly import may_reseed
from stochepi.errors import StochepiError, suggestion
from stochepi.results import extinctions, frames
from stochepi.results.arrays import Axes, axes_of
from stochepi.results.estimate import Estimate, mention_undecided, proportion
from stochepi.results.event_infections import mention_event_infections
from stochepi.results.output_times import Moment, position_of
from stochepi.results.plan import Plan
from stochepi.results.provenance import circumstances, describe
from stochepi.results.run_settings import RunSettings
from stochepi.results.summaries.sketch_loops import MOST_VALUES
from stochepi.results.summaries.tallies import Tallies, added


def require_countable(replicates: int) -> None:
    if replicates > MOST_VALUES:
        raise StochepiError(f"a summary holds at most {MOST_VALUES:,} replicates; give fewer")


class Summary(RunSettings):
    """What `summarize` keeps. Probabilities, means and sds are those of the runs themselves, and quantiles
    lie within `quantile_errors` of theirs."""

    def __init__(self, plan: Plan, tallies: Tallies, seeds: tuple[int, ...]) -> None:
        self._plan, self._tallies, self._seeds, self._notes = plan, tallies, seeds, circumstances()
        self._axes, self._may_reseed = (
            axes_of(plan.program),
            plan.engine != "ode" and may_reseed(plan.program),
        )
        self._recorded = (*plan.program.layout.counts, *plan.program.layout.reals)

    @property
    def names(self) -> tuple[str, ...]:
        """What was recorded."""
        return self._recorded

    @property
    def provenance(self) -> dict[str, Any]:
        """How the runs were made, as plain values. A merged summary has `seeds` in place of `seed`."""
        described = describe(self._plan) | deepcopy(self._notes)
        if len(self._seeds) > 1:
            del described["seed"]
            described["seeds"] = list(self._seeds)
        return described

    def __repr__(self) -> str:
        size = f"{self.replicates:,} replicate{'s' * (self.replicates != 1)} to t={self._plan.until:g}"
        seeds = f"seed{'s' * (len(self._seeds) > 1)} {', '.join(map(str, self._seeds))}"
        return f"<Summary of {self.model.name!r} on {self.engine}: {size}, {seeds}; {', '.join(self.names)}>"

    def quantiles(
        self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), *, names: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """A line for each time, and a column for each name and quantile: `frame["I", 0.5]` is the median."""
        return self._quantiles_frame(quantiles, names, 0)

    def quantile_errors(
        self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), *, names: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """How far at most each of `quantiles` is from that of the runs. Sampling error comes on top."""
        return self._quantiles_frame(quantiles, names, 1)

    def means(self, *, names: Sequence[str] | None = None) -> pd.DataFrame:
        """A line for each time, and a column for each name and group."""
        axes, columns = self._selected(names), self._tallies.columns
        found = {name: self._tallies.sketch.means(columns[f"series/{name}"]) for name in axes}
        return frames.statistic_frame(self._plan, found, axes)

    def sds(self, *, names: Sequence[str] | None = None) -> pd.DataFrame:
        """The standard deviation between replicates, laid out as `means`."""
        axes, columns = self._selected(names), self._tallies.columns
        found = {name: self._tallies.sketch.sds(columns[f"series/{name}"]) for name in axes}
        return frames.statistic_frame(self._plan, found, axes)

    def outcome_quantiles(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """A line for each quantile, and a column for each outcome. A duration past the horizon is NaN."""
        mention_event_infections(self.model)
        return self._outcomes_frame(quantiles, 0)

    def outcome_quantile_errors(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """How far at most each of `outcome_quantiles` is from that of the runs."""
        return self._outcomes_frame(quantiles, 1)

    def extinction(self, at: Moment | None = None, *, group: str | None = None) -> Estimate:
        """The probability that nobody is infected at an output time (or the last), or in one group."""
        extinctions.require_chance(self._plan)
        at = extinctions.checked_time(self._plan, at)
        if (position := position_of(at, self.times)) is None:
            raise StochepiError(
                f"at={at:g} is no output time, and a summary keeps no others; add it to times"
            )
        counts = self._tallies.counts
        if group is None and (position == len(self.times) - 1 or not self._may_reseed):
            return proportion(counts["quiet"][position], self.replicates)
        extinctions.require_recorded(self.model, self.names)
        if group is None:
            return proportion(counts["clear"][position], self.replicates)
        owner, place = extinctions.find_label(self.model, self._axes, str(group))
        return proportion(counts[f"clear/{owner}"][position, place], self.replicates)

    def extinction_times(self) -> pd.DataFrame:
        """For each output time, the `probability` (with `low` and `high`) of having died out for good."""
        extinctions.require_chance(self._plan)
        return frames.extinction_frame(self._plan, *(self._tallies.counts[k] for k in ("ended", "revivable")))

    def minor_outbreak(self, threshold: float) -> Estimate:
        """The probability of dying out with fewer than `threshold` new infections."""
        extinctions.require_chance(self._plan)
        mention_event_infections(self.model)
        minor, undecided = self._tallies.minor_and_undecided(arguments.positive(threshold, "threshold"))
        return mention_undecided(proportion(minor, self.replicates, undecided), self._plan.until)

    def merge(self, other: Summary) -> Summary:
        """The summary of both sets of runs, which must differ only in their seeds and numbers."""
        if not isinstance(other, Summary):
            raise StochepiError(f"a summary merges with another summary, not a {type(other).__name__}")
        own, theirs = describe(self._plan), describe(other._plan)
        if differing := [key for key in own if key not in ("seed", "replicates") and own[key] != theirs[key]]:
            raise StochepiError(f"these summaries differ in {differing[0]}; make them with the same options")
        if not (self._plan.draws and other._plan.draws):
            raise StochepiError("an ODE run on mean values is no sample; give it replicates")
        if shared := set(self._seeds) & set(other._seeds):
            raise StochepiError(f"both summaries hold the runs of seed {min(shared)}; give each its own seed")
        require_countable(replicates := self.replicates + other.replicates)
        tallies = added(summary._tallies.as_part() for summary in (self, other))
        return Summary(replace(self._plan, replicates=replicates), tallies, self._seeds + other._seeds)

    def plot(self, kind: str = "fan", **options: Any) -> Any:
        """Draw a "fan" of quantiles or the chance of "extinction", and return the matplotlib axes."""
        from stochepi.views.figures.runs import plot_summary

        return plot_summary(self, kind, **options)

    def _selected(self, names: Sequence[str] | None) -> dict[str, Axes]:
        chosen = self.names if names is None else arguments.names(names, "names")
        if not chosen:
            raise StochepiError("there is nothing to tabulate; record and name at least one thing")
        owners = {name.partition(".")[0]: name for name in self.names} | {name: name for name in self.names}
        if unknown := [name for name in chosen if name not in owners]:
            raise StochepiError(f"these runs did not record {unknown[0]!r}; {suggestion(unknown[0], owners)}")
        return {name: self._axes[owners[name]] for name in chosen}

    def _quantiles(self, block: str, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tallies = self._tallies
        return tallies.sketch.quantiles(tallies.columns[block], levels, whole=tallies.whole[block])

    def _quantiles_frame(self, quantiles: Any, names: Sequence[str] | None, which: int) -> pd.DataFrame:
        levels, axes = frames.checked_levels(quantiles), self._selected(names)
        found = {name: self._quantiles(f"series/{name}", levels)[which] for name in axes}
        return frames.quantiles_frame(self._plan, found, axes, levels.tolist())

    def _outcomes_frame(self, quantiles: Any, which: int) -> pd.DataFrame:
        levels = frames.checked_levels(quantiles)
        blocks = [block for block in self._tallies.columns if block.startswith("outcome/")]
        found = {block.partition("/")[2]: self._quantiles(block, levels)[which][:, 0] for block in blocks}
        return frames.outcome_quantiles_frame(found, levels)
