"""Kolmogorov's backward equations for a branching process whose rates change in time (Kendall 1948).

Let u_i(t) be the chance that the line of a case of type i, present at t, survives to a horizon. Then

    -du_i/dt = Σ r(t) · (h + (1 - h)·v - u_i),

summed over the case's transitions. Here r is the rate, h the chance that a line of the transition's offspring
survives, and v is u of the type that the stay goes on in, or 0 if it ends. For births at b and recoveries at
d, that is -du/dt = b u (1 - u) - d u. The classical Runge-Kutta method steps it back from the horizon.

With waiting times, u_i(t, e) depends also on the time e when the wait will end. It obeys the same equation
for each e, from u_i(e, e) = the h of the wait's ending. A stay that begins at t averages it over e.
"""

from collections.abc import Sequence

import numpy as np

from stochepi.theory.branching.constant_rates import SIMULATE
from stochepi.theory.branching.disease_free import DiseaseFreePath, subdivided
from stochepi.theory.next_generation.racing_waits import race

_STEP_WITH_WAITS = 0.08  # times the fastest rate per case: that scheme is of second order only
_MOST_WORK = 2e9


def survival_until(path: DiseaseFreePath, until: float, shares: Sequence[float] = (1.0,)) -> np.ndarray:
    """(share, type): the chance that the line of a case at the path's start is still spreading at `until`.

    Each case alive then is noticed with the probability `share`.
    """
    count, ends = int(np.searchsorted(path.times, until)), np.outer(shares, _can_spread(path))
    if not len(path.endings.owners):
        return np.array([_without_waits(path, count, end) for end in ends])
    times = path.times[: count + 1]
    # Waits that change bend the solution more than the rates tell.
    step = _STEP_WITH_WAITS / (1 if np.allclose(path.laws, path.laws[:1]) else 2)
    times = subdivided(path.linear, times, np.diff(times) * path.total_rates[:count] / step)
    solver = _WithWaits(DiseaseFreePath(path.linear, times))
    return np.array([solver.solve(end) for end in ends])


def _can_spread(path: DiseaseFreePath) -> np.ndarray:
    """The types from which a new infection can follow. The isolated do not keep an outbreak going."""
    owners, effects, _ = path.flows
    infects = np.append(path.transitions.new.sum(axis=1), path.endings.new.sum(axis=1)) > 0
    spreads, leads = np.zeros(path.linear.size, bool), effects.T > 0
    while len(found := owners[(infects | (leads @ spreads)) & ~spreads[owners]]):
        spreads[found] = True
    return spreads


def _without_waits(path: DiseaseFreePath, count: int, survival: np.ndarray) -> np.ndarray:
    transitions, size = path.transitions, path.linear.size

    def change(rates: np.ndarray, survival: np.ndarray) -> np.ndarray:
        survives, own = transitions.any_survives(survival), survival[transitions.owners]
        after = survives + (1 - survives) * own * (transitions.becomes >= 0)
        return np.bincount(transitions.owners, rates * (after - own), size)

    for k in reversed(range(count)):
        step = path.times[k + 1] - path.times[k]
        early, middle, late = path.rates[3 * k : 3 * k + 3]
        a = change(late, survival)
        b = change(middle, survival + step / 2 * a)
        c = change(middle, survival + step / 2 * b)
        d = change(early, survival + step * c)
        survival = survival + step / 6 * (a + 2 * b + 2 * c + d)
    return survival.clip(0, 1)


class _WithWaits:
    """`due[type, wait, k]` is the chance of survival for a case whose wait will end at `times[k]`.
    A type without waits has the same value throughout. Heun's method steps all of them back at once."""

    def __init__(self, path: DiseaseFreePath) -> None:
        self.path, self.times, self.size = path, path.times, path.linear.size
        self.racing = path.laws.shape[2]
        self.clocked = (path.laws[0, :, :, 0] >= 0).any(axis=1)
        self.due = np.ones((self.size, self.racing, len(self.times)))
        self.moves = np.flatnonzero(path.transitions.moves)
        sampled = path.laws[:: max(len(path.laws) // 200, 1), self.clocked]
        laws = np.unique(sampled.reshape(-1, self.racing, 3), axis=0)
        self.reach = 1.5 * max(race(waits)[0].max() for waits in laws)
        if self.due[:, :, : self._stop(0)].size * len(self.times) > _MOST_WORK:
            raise path.linear.system.refusal(
                f"it has too many groups with waits to follow until t={self.times[-1]:g}; {SIMULATE}"
            )

    def solve(self, survival: np.ndarray) -> np.ndarray:
        self.due[:], rates = survival[:, None, None], self.path.rates
        for k in reversed(range(len(self.times) - 1)):
            step, live = self.times[k + 1] - self.times[k], slice(k + 1, self._stop(k))
            if self._waits_jump(k + 1):  # this step must start from the earlier side of the jump
                survival = self._entering(k + 1, 3 * k + 2, self._stop(k + 1), survival)
            before = self.due[:, :, live].copy()
            first = self._change(rates[3 * k + 2], survival, before)
            self.due[:, :, live] += step * first
            survival = self._entering(k, 3 * k, live.stop, survival)
            second = self._change(rates[3 * k], survival, self.due[:, :, live])
            self.due[:, :, live] = before + step / 2 * (first + second)
            survival = self._entering(k, 3 * k, live.stop, survival)
        return survival.clip(0, 1)

    def _waits_jump(self, k: int) -> bool:
        sides = slice(3 * k - 1, 3 * k + 1)
        return k < len(self.times) - 1 and any(
            np.abs(np.diff(values[sides], axis=0)).max() > 1e-4 * np.abs(values[sides]).max()
            for values in (self.path.laws[..., 1:], self.path.chances)
        )

    def _stop(self, k: int) -> int:
        return min(int(np.searchsorted(self.times, self.times[k] + self.reach)) + 2, len(self.times))

    def _change(self, rates: np.ndarray, survival: np.ndarray, due: np.ndarray) -> np.ndarray:
        transitions = self.path.transitions
        survives = transitions.any_survives(survival)
        reward = np.bincount(transitions.owners, rates * survives, self.size)
        decay = np.bincount(transitions.owners, rates * np.where(transitions.remains, survives, 1), self.size)
        change = reward[:, None, None] - decay[:, None, None] * due
        for k in self.moves:
            change[transitions.owners[k]] += rates[k] * (1 - survives[k]) * due[transitions.becomes[k]]
        return change

    def _entering(self, k: int, state: int, stop: int, survival: np.ndarray) -> np.ndarray:
        """The chance for stays that begin at `times[k]`. Very short waits make that depend on itself."""
        endings, times = self.path.endings, self.times[k:stop]
        survival = np.where(self.clocked, survival, self.due[:, 0, k + 1])
        self.due[~self.clocked, :, k] = self.due[~self.clocked, :, k + 1]
        later, at_once = np.where(self.clocked, 0.0, survival), np.zeros((self.size, self.racing))
        for cell in np.flatnonzero(self.clocked):
            durations, masses = race(self.path.laws[state, cell])
            self.due[cell, :, k] = 0
            at_once[cell, : len(masses)] = masses @ (1 - durations / (times[1] - times[0])).clip(min=0)
            for wait, chances in enumerate(masses):
                later[cell] += chances @ np.interp(times[0] + durations, times, self.due[cell, wait, k:stop])
        for _ in range(30):
            surviving = self.path.chances[state] * endings.any_survives(survival)
            ends = np.bincount(endings.owners * self.racing + endings.becomes, surviving, at_once.size)
            ends = ends.reshape(at_once.shape)
            previous, survival = survival, later + (at_once * ends).sum(axis=1)
            if np.all(np.abs(survival - previous) <= 1e-6 * survival):
                break
        self.due[self.clocked, :, k] = ends[self.clocked]
        return survival
