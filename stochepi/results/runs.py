"""The result of `simulate`."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi import arguments
from stochepi.errors import StochepiError, suggestion
from stochepi.files import PathLike, checked_path
from stochepi.results import extinctions
from stochepi.results.arrays import Axes, Results
from stochepi.results.estimate import Estimate, mention_undecided, proportion
from stochepi.results.event_infections import mention_event_infections
from stochepi.results.output_times import Moment
from stochepi.results.plan import Plan
from stochepi.results.provenance import circumstances, describe, plan_described
from stochepi.results.run_settings import RunSettings
from stochepi.results.statistics import quantiles_of
from stochepi.results.storage import packed, read_archive, unpacked, write_archive

if TYPE_CHECKING:
    import pandas as pd


class Runs(RunSettings):
    """Replicates of one model on one engine. Made by `simulate` and `load_runs`."""

    def __init__(self, plan: Plan, results: Results, notes: Mapping[str, Any] | None = None) -> None:
        self._plan, self._results = plan, results
        self._notes = circumstances() | dict(notes or {})

    @property
    def names(self) -> tuple[str, ...]:
        """What was recorded."""
        return tuple(self._results.series)

    @property
    def drawn(self) -> pd.DataFrame:
        """Each replicate's random parameters and initial counts, and what was worked out from them."""
        from stochepi.results.frames import drawn_frame

        return drawn_frame(self._results, self.model.groups)

    @property
    def provenance(self) -> dict[str, Any]:
        """How these runs were made, as plain values. `simulate(runs.provenance)` makes them again."""
        return describe(self._plan) | deepcopy(self._notes)

    def __getitem__(self, name: str) -> np.ndarray:
        """(replicate, time, *groups). A transition gives its count since the start."""
        series, members = self._results.series, self._members(name)
        values = series[name].view() if members == [name] else np.sum([series[m] for m in members], axis=0)
        values.flags.writeable = False
        return values

    def __contains__(self, name: object) -> bool:
        return any(name in (recorded, recorded.partition(".")[0]) for recorded in self.names)

    __iter__ = None

    def __repr__(self) -> str:
        size = f"{self.replicates:,} replicate{'s' * (self.replicates != 1)} to t={self._plan.until:g}"
        names = ", ".join(self.names)
        return f"<Runs of {self.model.name!r} on {self.engine}: {size}, seed {self.seed}; {names}>"

    def labels(self, name: str) -> pd.MultiIndex:
        """The groups of a name's cells, in the order of its flattened array; if sparse, its pairs."""
        from stochepi.results.frames import cell_index

        if not self._axes(name).dimensions:
            raise StochepiError(f"{name!r} has no groups, and so no labels")
        return cell_index(self._axes(name), self.model.groups)

    def incidence(self, name: str) -> np.ndarray:
        """A transition's count (or a total's growth) in each output interval, aligned with `times[1:]`."""
        if (kind := self._axes(name).kind) not in ("transition", "total"):
            hint = suggestion(name, self.model.transitions)
            raise StochepiError(f"{name!r} is a {kind}, but incidence counts a transition; {hint}")
        return np.diff(self[name], axis=1)

    def quantiles(
        self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), *, names: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """A line for each time, and a column for each name and quantile: `frame["I", 0.5]` is the median."""
        from stochepi.results.frames import checked_levels, quantiles_frame

        levels = checked_levels(quantiles)
        series, axes = self._selected(names)
        found = {name: quantiles_of(values, levels) for name, values in series.items()}
        return quantiles_frame(self._plan, found, axes, levels.tolist())

    def means(self, *, names: Sequence[str] | None = None) -> pd.DataFrame:
        """A line for each time, and a column for each name and group."""
        return self._statistic(lambda values: values.mean(axis=0), names)

    def sds(self, *, names: Sequence[str] | None = None) -> pd.DataFrame:
        """The standard deviation between replicates (NaN for one), laid out as `means`."""
        if self.replicates == 1:
            return self.means(names=names) * np.nan
        return self._statistic(lambda values: values.std(axis=0, ddof=1), names)

    def to_frame(self, *, names: Sequence[str] | None = None, long: bool = False) -> pd.DataFrame:
        """A line for each replicate and time, and a column for each name and group; or, if `long`, a line
        for each value, with columns `name`, one for each group, and `value`."""
        from stochepi.results.frames import paths_frame

        return paths_frame(self._plan, *self._selected(names), long)

    def to_xarray(self, *, names: Sequence[str] | None = None) -> Any:
        """An xarray Dataset over `replicate`, `time` (with `date`, given a `start`) and the groups."""
        from stochepi.results.datasets import paths_dataset

        return paths_dataset(self._plan, *self._selected(names), {"provenance": json.dumps(self.provenance)})

    def to_parquet(self, path: PathLike, *, names: Sequence[str] | None = None, long: bool = False) -> None:
        """Write `to_frame` as a Parquet file, with the provenance in its metadata."""
        from stochepi.formats.tables.export import write_table

        if checked_path(path).suffix.lower() != ".parquet":
            raise StochepiError(f"cannot write {path} as Parquet; end its name in .parquet")
        frame = self.to_frame(names=names, long=long)
        frame.attrs["provenance"] = json.dumps(self.provenance)
        write_table(frame, path)

    def outcomes(self, *, by_group: bool = False) -> pd.DataFrame:
        """For each replicate: `peak`, `peak_time`, `duration`, `infections`, and `final_` counts and totals.
        `by_group` gives a line for each group too, with the `arrival` of its first case."""
        from stochepi.results.frames import group_outcomes_frame, outcomes_frame

        mention_event_infections(self.model)
        frame = group_outcomes_frame if by_group else outcomes_frame
        return frame(self._results, self.model.groups, whole=self.engine != "ode")

    def outcome_quantiles(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """A line for each quantile, and a column for each outcome. Runs that the horizon cuts off count as
        the longest, and a duration that falls among them is NaN."""
        from stochepi.results.frames import checked_levels, outcome_columns, outcome_quantiles_frame

        mention_event_infections(self.model)
        levels, columns = checked_levels(quantiles), outcome_columns(self._results, self.model.groups)
        return outcome_quantiles_frame({name: quantiles_of(v, levels) for name, v in columns.items()}, levels)

    def extinction(self, at: Moment | None = None, *, group: str | None = None) -> Estimate:
        """The probability that nobody is infected at a time (the end, by default), or nobody in one group."""
        extinctions.require_chance(self._plan)
        at = extinctions.checked_time(self._plan, at)
        return proportion(
            extinctions.nobody_infected(self._plan, self._results, at, group).sum(), self.replicates
        )

    def extinction_times(self) -> pd.DataFrame:
        """The distribution of the time of dying out: for each output time, the `probability` (with `low` and
        `high`) of having done so for good. Each replicate's own time is its `duration` in `outcomes`."""
        from stochepi.results.frames import extinction_frame

        extinctions.require_chance(self._plan)
        revivable = extinctions.quiet_but_revivable(self._results, self.times)
        return extinction_frame(self._plan, extinctions.ended(self._results, self.times), revivable)

    def minor_outbreak(self, threshold: float) -> Estimate:
        """The probability of dying out with fewer than `threshold` new infections."""
        extinctions.require_chance(self._plan)
        mention_event_infections(self.model)
        minor, undecided = extinctions.minor_and_undecided(
            self._results, arguments.positive(threshold, "threshold")
        )
        return mention_undecided(proportion(minor.sum(), self.replicates, undecided.sum()), self._plan.until)

    def resume(
        self,
        *,
        until: Moment | None = None,
        every: float | None = None,
        times: Sequence[float] | None = None,
        parameters: Mapping[str, Any] | None = None,
        workers: int | None = None,
    ) -> Runs:
        """Go on from the end, with other parameters if wished. The result holds the whole history."""
        from stochepi.montecarlo.resuming import later_times, names_given, resumed

        later = later_times(self._plan, until, every, times)
        plan, results = resumed(self._plan, self._results, later, parameters, workers)
        given = names_given(parameters)
        leg = {"times": later.tolist(), "parameters": {name: plan.model.parameters[name] for name in given}}
        first = self._notes.get("first_leg") or describe(self._plan)
        return Runs(plan, results, {"first_leg": first, "legs": [*self._notes.get("legs", ()), leg]})

    def plot(self, kind: str = "fan", **options: Any) -> Any:
        """Draw the runs, and return the matplotlib axes."""
        from stochepi.views.figures.runs import plot_runs

        return plot_runs(self, kind, **options)

    def save(self, path: PathLike) -> None:
        """Write everything to one file, which `load_runs` opens without the model's own files."""
        header, arrays = packed(self._results)
        write_archive(path, "runs", {"provenance": self.provenance, **header}, arrays)

    def _statistic(self, of: Callable[[np.ndarray], np.ndarray], names: Sequence[str] | None) -> pd.DataFrame:
        from stochepi.results.frames import statistic_frame

        series, axes = self._selected(names)
        with np.errstate(invalid="ignore", over="ignore"):  # a definition may be infinite
            return statistic_frame(self._plan, {name: of(values) for name, values in series.items()}, axes)

    def _members(self, name: str) -> list[str]:
        """A recorded name, or the branches of a transition."""
        if not isinstance(name, str):
            raise StochepiError('give one name as text, such as "I"; runs.names lists them')
        if name in self.names:
            return [name]
        if branches := [recorded for recorded in self.names if recorded.partition(".")[0] == name]:
            return branches
        raise StochepiError(f"these runs did not record {name!r}; {suggestion(name, self.names)}")

    def _axes(self, name: str) -> Axes:
        return self._results.axes[self._members(name)[0]]

    def _selected(self, names: Sequence[str] | None) -> tuple[dict[str, np.ndarray], dict[str, Axes]]:
        chosen = self.names if names is None else arguments.names(names, "names")
        if not chosen:
            raise StochepiError("there is nothing to tabulate; record and name at least one thing")
        return {name: self[name] for name in chosen}, {name: self._axes(name) for name in chosen}


def contents_of(runs: Runs) -> tuple[Plan, Results]:
    """For the rest of the package."""
    return runs._plan, runs._results


_NOTES = ("version", "created", "libraries", "first_leg", "legs")


def load_runs(path: PathLike) -> Runs:
    """Open a file written by `Runs.save`."""
    with read_archive(path, "runs") as (header, arrays):
        provenance = header["provenance"]
        notes = {key: provenance[key] for key in _NOTES if key in provenance}
        plan = plan_described(provenance)
        return Runs(plan, unpacked(header, arrays, plan.replicates, len(plan.times)), notes)
