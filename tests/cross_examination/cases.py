"""A generated model, run within a budget that follows from its expected events."""

import contextlib
import warnings
from functools import cached_property

import numpy as np
from cross_examination.drafts import TIMES
from cross_examination.rules import MORE

import stochepi as se

BUDGET = 3e6  # for one sample, in events of `gillespie` or work that takes as long
FEWEST, MOST = 24, 2000  # replicates: fewer could not make a run past a cap a suspect
LAVISH = 4  # the effort from which the slowest ODEs are solved too
PLENTY = 200  # cases, above which chance hardly steers an epidemic


class NotApplicable(Exception):
    """The check's own assumptions do not hold for the model, or it would cost too much."""


class EngineRefusal(Exception):
    """A stochastic engine refused a valid model."""


def require(condition):
    if not condition:
        raise NotApplicable


@contextlib.contextmanager
def unwarned():
    """For calls whose answer must hold whether or not they warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)
        yield


class Case:
    """`attempt` 1 has fresh seeds and more replicates, to confirm what attempt 0 suspects."""

    def __init__(self, draft, seed, attempt=0, effort=1.0):
        self.draft, self.table, self.effort = draft, draft.table(), effort
        self.model = se.Model(**self.table)
        self.central = self.model.replace(**draft.central)
        self.more = MORE**attempt
        self._seed, self._attempt, self._kept = seed, attempt, {}

    def choose(self, purpose, options):
        """The same choice in both attempts."""
        return options[np.random.default_rng([self._seed, *purpose.encode()]).integers(len(options))]

    def seed(self, purpose):
        return int(np.random.default_rng([self._seed, self._attempt, *purpose.encode()]).integers(2**62))

    def cost(self, engine, dt=None):
        draft, waits = self.draft, "waits" in self.draft.traits
        cells = len(self.table["transitions"]) * len(draft.sizes)
        if engine == "binomial":  # each step visits every waiting cohort
            return TIMES[-1] / dt * (cells + waits * min(draft.size / 10, len(draft.sizes) * 30 / dt))
        exact = (draft.size * draft.events_each + 100) * (1 + cells / 20) * (1 + waits)
        if engine == "agents":
            return 8 * exact
        if engine == "gillespie" or waits or "sliding" in draft.traits:  # `hybrid` cannot leap these
            return exact
        return min(exact, 3000 * cells * draft.fastest)

    def affords(self, engine, dt=None):
        if engine == "ode":  # waits make it large, and then anything stiff or rough takes seconds
            draft = self.draft
            rough = draft.traits & {"switching", "repeating", "abrupt waits"}
            slow = "waits" in draft.traits and (rough or draft.fastest > 1 or len(draft.sizes) > 3)
            return not slow or self.effort >= LAVISH
        return self.cost(engine, dt) * FEWEST <= 4 * BUDGET * self.effort

    def replicates(self, engine, dt=None):
        require(self.affords(engine, dt))
        affordable = BUDGET * self.effort / self.cost(engine, dt)
        return self.more * int(np.clip(affordable, FEWEST, MOST * self.effort))

    @property
    def best_engine(self):
        return "gillespie" if self.affords("gillespie") else "hybrid"

    def simulate(self, model, engine, **options):
        require(engine != "ode" or self.affords("ode"))
        peaks = [*self.draft.caps, "I"] if len(self.draft.sizes) <= 3 else [*self.draft.caps]
        options = {"times": TIMES, "peaks": peaks, **options}
        try:
            with unwarned():
                return se.simulate(model, engine=engine, workers=1, **options)
        except se.StochepiError as error:
            if engine == "ode":  # it has documented limits
                raise
            raise EngineRefusal(f"{engine}: {error}") from error

    def runs(self, engine, dt=None):
        """Runs of the model as it is, which several checks share."""
        if (engine, dt) not in self._kept:
            options = {} if engine == "ode" else {"replicates": self.replicates(engine, dt), "dt": dt}
            seed = self.seed(f"{engine} {dt}")
            self._kept[engine, dt] = self.simulate(self.model, engine, seed=seed, **options)
        return self._kept[engine, dt]

    def sample(self, runs, times=TIMES, peaks=True):
        """{(series, reading): a value for each run}. `times` are the runs' own for `TIMES`."""
        sample, columns = {}, np.searchsorted(runs.times, times)
        for name, values in self._series(runs):
            for time, column in zip(TIMES[1:], columns[1:], strict=True):
                sample[name, f"t = {time}"] = values[:, column].astype(float)
        if peaks:
            with unwarned():
                outcomes = runs.outcomes()
            for column in outcomes:
                if column.startswith("peak") and not column.startswith("peak_time"):
                    sample[column[5:] or "infected", "peak"] = outcomes[column].to_numpy(float)
        return sample

    def _series(self, runs):
        for name in (*self.model.compartments, *self.model.totals, *self.draft.inflows):
            yield name, summed(runs[name])
        for label in self.draft.labels[:3]:
            for name in ("S", "I"):
                yield f"{name}[{label}]", runs[name][:, :, list(runs.model.groups["group"]).index(label)]

    @cached_property
    def is_large(self):
        """Whether the law of large numbers holds: groups are large, and no strain grows from a few cases."""
        if min(self.draft.sizes.values()) < 10**4 or min(self.draft.thresholds, default=PLENTY) < PLENTY:
            return False
        path = self.simulate(self.central, "ode", times=np.arange(TIMES[-1] + 1.0))
        for strain in self.draft.strains:
            cases = sum(summed(path[name])[0] for name in strain)
            if np.any((cases[:-1] < PLENTY) & (np.diff(cases) > 1e-3)):
                return False
        return True


def summed(values):
    """(replicate, time), summed over any groups."""
    return values.reshape(*values.shape[:2], -1).sum(axis=2)


def first(sample, runs):
    return {key: values[:runs] for key, values in sample.items()}


def same_size(*samples):
    runs = min(len(next(iter(sample.values()))) for sample in samples)
    return [first(sample, runs) for sample in samples]
