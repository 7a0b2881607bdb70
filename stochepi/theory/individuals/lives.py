"""The law of a case's *doses*: for each route r, its infectiousness b_r added up over its whole illness,

    B_r = Σ_j b_r(kind, j) · T_j,        where T_j is the time that it spends in stage j.

A case infects all its contacts during the same illness, so their fates depend on each other, but only through
B. Given the stages that it passes through, their lengths are independent (see `racing_waits`). Stages whose
infectiousness is proportional share a *clock*, on which their lengths add up to one Gauss rule. A *life* is a
path through the stages, with one point of each clock's rule.
"""

from collections.abc import Iterator

import numpy as np

from stochepi.program import operations as op
from stochepi.theory.individuals.hazards import OVER, Hazards, Wait, is_close
from stochepi.theory.individuals.quadrature import distinct, gauss_rule, require_room
from stochepi.theory.next_generation.racing_waits import race

_NEVER = 1e-100  # the rate of leaving, for whoever has no way out
_MOST_RACES, _MOST_PATHS = 10_000, 2_000
Rule = tuple[np.ndarray, np.ndarray]  # (course, point) times and weights


class Lives:
    """Kinds that differ only in susceptibility are one *sort* of case, unless a column of `apart` parts them.
    Sorts whose clocks run alike have one *course*. `kinds` has one kind of each sort.

    `doses` is (sort, life, route), and `chances` (sort, life), given the stage that the life `starts` in."""

    def __init__(self, hazards: Hazards, apart: list[np.ndarray], first: np.ndarray, points: int) -> None:
        size, self._points = hazards.people.shape[1], points
        races = [_racing(*exits, size) for exits in zip(hazards.waits, hazards.rates, strict=True)]
        infectiousness = np.stack([route.infectiousness for route in hazards.routes], axis=2)
        self._clocks, speeds = _clocks(infectiousness)
        columns = [x for waits in races for w in waits for x in (w.mean, w.second, *w.chances.values())]
        firsts, courses = distinct([*columns, *speeds.T], size)
        self._stays, self._speeds = [_stay(waits, firsts, points) for waits in races], speeds[firsts]
        self.kinds, self._sorts = distinct([courses, *apart, *infectiousness.reshape(size, -1).T], size)
        self._courses, self._infectiousness = courses[self.kinds], infectiousness[self.kinds]
        self.starts, self.doses, self.chances = self._listed(np.flatnonzero(first))

    def pooled(self, by_kind: np.ndarray) -> np.ndarray:
        """From (line, kind, stage) to (line, sort, stage)."""
        totals = np.zeros((len(by_kind), len(self.kinds), by_kind.shape[2]))
        np.add.at(totals.swapaxes(0, 1), self._sorts, by_kind.swapaxes(0, 1))
        return totals

    def _listed(self, stages: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        starts, doses, chances = list[int](), [], []
        for stage in stages:
            for rules in self._paths(stage, {}):
                dose, chance = self._combined(rules)
                doses.append(dose)
                chances.append(chance)
                starts += [stage] * chance.shape[1]
                require_room(len(starts) * dose[:, 0].size)
                require_room(len(doses), _MOST_PATHS)
        return np.array(starts), np.concatenate(doses, axis=1), np.concatenate(chances, axis=1)

    def _paths(self, stage: int, rules: dict[int, Rule]) -> Iterator[dict[int, Rule]]:
        """For each way on from a stage, each clock's rule. Their total weights multiply to its chance."""
        if stage == OVER:
            yield rules
            return
        clock, speed = self._clocks[stage], self._speeds[:, stage, None]
        for following, (times, weights) in self._stays[stage].items():
            if not weights.any():
                continue
            if not speed.any():
                times, weights = times[:, :1], weights.sum(axis=1, keepdims=True)
            rule = speed * times, weights
            if clock in rules:
                sums, chances = map(_pairs, (np.add, np.multiply), rules[clock], rule)
                rule = gauss_rule(sums, chances, self._points)
            yield from self._paths(following, rules | {clock: rule})

    def _combined(self, rules: dict[int, Rule]) -> tuple[np.ndarray, np.ndarray]:
        doses, chances = np.zeros((len(self.kinds), 1, 1)), np.ones((len(self.kinds), 1))
        for clock, (times, weights) in rules.items():
            own = times[self._courses, :, None] * self._infectiousness[:, None, clock]
            doses, chances = _pairs(np.add, doses, own), _pairs(np.multiply, chances, weights[self._courses])
        return doses, chances


def _pairs(combine: np.ufunc, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    require_room(first.shape[1] * second.size)
    return combine(first[:, :, None], second[:, None]).reshape(len(first), -1, *second.shape[2:])


def _clocks(infectiousness: np.ndarray) -> tuple[list[int], np.ndarray]:
    """For each stage, the first that uses the routes in the same proportions; and their ratio, by kind."""
    peaks = infectiousness.max(axis=2)
    shapes = (infectiousness / np.where(peaks > 0, peaks, 1)[..., None]).swapaxes(0, 1)
    clocks = [next(k for k, other in enumerate(shapes) if is_close(other, own)) for own in shapes]
    return clocks, peaks / np.where(peaks > 0, peaks, 1)[:, clocks]


def _racing(waits: list[Wait], rates: dict[int, np.ndarray], size: int) -> list[Wait]:
    """A stage's waits, and all its rates as one exponential wait with branches."""
    if waits and not rates:
        return waits
    rates = rates | {OVER: rates.get(OVER, np.zeros(size)) + _NEVER * (sum(rates.values()) == 0)}
    mean = 1 / np.sum(list(rates.values()), axis=0)
    return [*waits, Wait(op.EXPONENTIAL, mean, mean, {stage: rate * mean for stage, rate in rates.items()})]


def _stay(waits: list[Wait], firsts: np.ndarray, points: int) -> dict[int, Rule]:
    """By the next stage. Races that differ only in their unit of time are worked out once."""
    unit = np.where((waits[0].mean > 0) & all(w.law != op.BETA for w in waits), waits[0].mean, 1)
    seconds = [w.second if w.law in (op.GAMMA, op.WEIBULL) else w.second / unit for w in waits]
    laws = np.array([[w.law + 0 * unit, w.mean / unit, x] for w, x in zip(waits, seconds, strict=True)])
    laws, unit = laws[..., firsts], unit[firsts]
    chosen, codes = distinct(list(laws.reshape(-1, len(unit))), len(unit))
    require_room(len(chosen), _MOST_RACES)
    ends = np.zeros((2, len(chosen), len(waits), points))
    for line, course in enumerate(chosen):
        durations, masses = race(laws[..., course])
        rule = np.array(gauss_rule(np.broadcast_to(durations, masses.shape), masses, points))
        ends[:, line, :, : rule.shape[2]] = rule
    require_room(len(unit) * ends[0, 0].size)
    times, stays = (ends[0, codes] * unit[:, None, None]).reshape(len(unit), -1), {}
    for stage in dict.fromkeys(stage for wait in waits for stage in wait.chances):
        chances = np.array([wait.chances.get(stage, 0 * wait.mean)[firsts] for wait in waits]).T
        stays[stage] = gauss_rule(times, (ends[1, codes] * chances[..., None]).reshape(times.shape), points)
    return stays
