"""The backward equations of a branching process whose rates change in time."""

from collections.abc import Sequence

import numpy as np

from stochepi.theory.branching.constant_rates import SIMULATE
from stochepi.theory.branching.disease_free import Backdrop, subdivided
from stochepi.theory.next_generation.racing_waits import race

_STEP_WITH_WAITS = 0.08  # times the fastest rate per case: that scheme is of second order only
_MOST_WORK = 2e9


def lasting(backdrop: Backdrop, until: float, shares: Sequence[float] = (1.0,)) -> np.ndarray:
    """(share, type): the chance that a case at the backdrop's start has a line that is still spreading at
    `until`, if each case alive then is noticed with the probability `share`."""
    count, ends = int(np.searchsorted(backdrop.times, until)), np.outer(shares, _can_spread(backdrop))
    if not len(backdrop.endings.owners):
        return np.array([_without_waits(backdrop, count, end) for end in ends])
    times = backdrop.times[: count + 1]
    # Waits that change bend the solution more than the rates tell.
    step = _STEP_WITH_WAITS / (1 if np.allclose(backdrop.laws, backdrop.laws[:1]) else 2)
    times = subdivided(backdrop.linear, times, np.diff(times) * backdrop.paces[:count] / step)
    solver = _WithWaits(Backdrop(backdrop.linear, times))
    return np.array([solver.solve(end) for end in ends])


def _can_spread(backdrop: Backdrop) -> np.ndarray:
    """The types from which a new infection can follow. The isolated do not keep an outbreak going."""
    owners, effects, _ = backdrop.flows
    infects = np.append(backdrop.acts.new.sum(axis=1), backdrop.endings.new.sum(axis=1)) > 0
    spreads, leads = np.zeros(backdrop.linear.size, bool), effects.T > 0
    while len(found := owners[(infects | (leads @ spreads)) & ~spreads[owners]]):
        spreads[found] = True
    return spreads


def _without_waits(backdrop: Backdrop, count: int, survival: np.ndarray) -> np.ndarray:
    acts, size = backdrop.acts, backdrop.linear.size

    def change(rates: np.ndarray, survival: np.ndarray) -> np.ndarray:
        hit, own = acts.any_survives(survival), survival[acts.owners]
        return np.bincount(acts.owners, rates * (hit + (1 - hit) * own * (acts.becomes >= 0) - own), size)

    for k in reversed(range(count)):
        step, (early, middle, late) = (
            backdrop.times[k + 1] - backdrop.times[k],
            backdrop.rates[3 * k : 3 * k + 3],
        )
        a = change(late, survival)
        b = change(middle, survival + step / 2 * a)
        c = change(middle, survival + step / 2 * b)
        d = change(early, survival + step * c)
        survival = survival + step / 6 * (a + 2 * b + 2 * c + d)
    return survival.clip(0, 1)


class _WithWaits:
    """`due[type, wait, k]` is the chance of lasting for a case whose wait will end at `times[k]`.
    A type without waits has the same value throughout. Heun's method steps all of them back at once."""

    def __init__(self, backdrop: Backdrop) -> None:
        self.backdrop, self.times, self.size = backdrop, backdrop.times, backdrop.linear.size
        self.racing = backdrop.laws.shape[2]
        self.clocked = (backdrop.laws[0, :, :, 0] >= 0).any(axis=1)
        self.due = np.ones((self.size, self.racing, len(self.times)))
        self.moves = np.flatnonzero(
            (backdrop.acts.becomes >= 0) & (backdrop.acts.becomes != backdrop.acts.owners)
        )
        laws = np.unique(
            backdrop.laws[:: max(len(backdrop.laws) // 200, 1), self.clocked].reshape(-1, self.racing, 3),
            axis=0,
        )
        self.reach = 1.5 * max(race(waits)[0].max() for waits in laws)
        if self.due[:, :, : self._stop(0)].size * len(self.times) > _MOST_WORK:
            raise backdrop.linear.system.refusal(
                f"it has too many groups with waits to follow until t={self.times[-1]:g}; {SIMULATE}"
            )

    def solve(self, survival: np.ndarray) -> np.ndarray:
        self.due[:], rates = survival[:, None, None], self.backdrop.rates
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
            for values in (self.backdrop.laws[..., 1:], self.backdrop.chances)
        )

    def _stop(self, k: int) -> int:
        return min(int(np.searchsorted(self.times, self.times[k] + self.reach)) + 2, len(self.times))

    def _change(self, rates: np.ndarray, survival: np.ndarray, due: np.ndarray) -> np.ndarray:
        acts = self.backdrop.acts
        hit = acts.any_survives(survival)
        income = np.bincount(acts.owners, rates * hit, self.size)
        decay = np.bincount(acts.owners, rates * np.where(acts.becomes == acts.owners, hit, 1), self.size)
        change = income[:, None, None] - decay[:, None, None] * due
        for act in self.moves:
            change[acts.owners[act]] += rates[act] * (1 - hit[act]) * due[acts.becomes[act]]
        return change

    def _entering(self, k: int, state: int, stop: int, survival: np.ndarray) -> np.ndarray:
        """The chance for stays that begin at `times[k]`. Very short waits make that depend on itself."""
        endings, times = self.backdrop.endings, self.times[k:stop]
        survival = np.where(self.clocked, survival, self.due[:, 0, k + 1])
        self.due[~self.clocked, :, k] = self.due[~self.clocked, :, k + 1]
        later, at_once = np.where(self.clocked, 0.0, survival), np.zeros((self.size, self.racing))
        for cell in np.flatnonzero(self.clocked):
            durations, masses = race(self.backdrop.laws[state, cell])
            self.due[cell, :, k] = 0
            at_once[cell, : len(masses)] = masses @ (1 - durations / (times[1] - times[0])).clip(min=0)
            for wait, chances in enumerate(masses):
                later[cell] += chances @ np.interp(times[0] + durations, times, self.due[cell, wait, k:stop])
        for _ in range(30):
            lasts = self.backdrop.chances[state] * endings.any_survives(survival)
            ends = np.bincount(endings.owners * self.racing + endings.becomes, lasts, at_once.size)
            ends = ends.reshape(at_once.shape)
            previous, survival = survival, later + (at_once * ends).sum(axis=1)
            if np.all(np.abs(survival - previous) <= 1e-6 * survival):
                break
        self.due[self.clocked, :, k] = ends[self.clocked]
        return survival
