"""Runs that are stopped at a level of new infections, and copied to go on from there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.engines.job import Carried, Clocks
from stochepi.montecarlo.engine_call import carried_from, run_plan
from stochepi.program.program import NOW
from stochepi.results.arrays import Results
from stochepi.results.extinctions import minor_and_undecided
from stochepi.results.plan import Plan

# Work is reckoned in events, not by the clock, so that a seed repeats every choice that rests on it.
_START, _COPY, _PER_NUMBER = 3.0, 6.0, 0.15
_CALL = 40_000
_ON_NETWORKS = 15  # an event there visits every contact
_NUMBERS_AT_ONCE = 1_500_000
_STREAM_BITS = 36  # of a replicate's number, left to each family


def call_work(plan: Plan) -> float:
    """Of calling the engine at all. Where nobody waits, the events are cheaper beside it."""
    return _CALL if plan.program.people or len(plan.program.waits.clock_rows) else 2.5 * _CALL


def work_done(plan: Plan, results: Results) -> np.ndarray:
    """By each run since its very start."""
    program = plan.program
    if plan.dt:
        return _START + results.final[NOW] / plan.dt * program.channel_count / 2
    work = np.full(len(results.infections), _START + _PER_NUMBER * program.cells)
    for name, block in program.layout.state.items():
        if len(block.rows) and program.cells <= block.rows[0] < program.time_row:
            work += results.final[name].reshape(len(work), -1).sum(axis=1)
    return work * _ON_NETWORKS if program.people and program.people.population.networks else work


@dataclass(frozen=True)
class Particles:
    states: Carried
    work: np.ndarray  # see `work_done`

    def __len__(self) -> int:
        return len(self.work)

    @property
    def numbers(self) -> int:
        """How many are stored."""
        own = self.states
        return own.values.size + own.clocks.records.size + (own.people.records.size if own.people else 0)

    def take(self, positions: np.ndarray) -> Particles:
        own = self.states
        people = own.people and own.people.take(positions)
        states = Carried(own.rows, own.values[positions], own.clocks.take(positions), people=people)
        return Particles(states, self.work[positions])

    @staticmethod
    def joined(parts: Sequence[Particles]) -> Particles:
        own = [part.states for part in parts]
        values, clocks = np.concatenate([s.values for s in own]), _joined([s.clocks for s in own])
        people = own[0].people and _joined([s.people for s in own if s.people])
        work = np.concatenate([part.work for part in parts])
        return Particles(Carried(own[0].rows, values, clocks, people=people), work)


def _joined(parts: Sequence[Clocks]) -> Clocks:
    lengths = np.concatenate([np.diff(part.starts) for part in parts])
    return Clocks(np.concatenate([part.records for part in parts]), np.append(0, np.cumsum(lengths)))


@dataclass(frozen=True)
class Leg:
    """How some runs fared on their way to a level."""

    infections: np.ndarray
    through: np.ndarray
    undecided: np.ndarray
    survivors: Particles  # those that got through
    work: float  # for each run


class TooBulky(Exception):
    """The runs that reach a level are too large to keep."""


class Family:
    """Runs on random streams of their own, which no plain run and no other `number` uses."""

    def __init__(self, plan: Plan, number: int, workers: int | None, *, room: float = np.inf) -> None:
        """`room` is for the numbers that the survivors of a leg hold."""
        self.plan, self._workers, self._room = plan, workers, room
        self._first = (number + 1) << _STREAM_BITS
        self.rng = np.random.default_rng([plan.seed, number])
        self.fired = np.zeros(plan.program.channel_count)  # by channel, with repeats in copies
        self.bulk = _NUMBERS_AT_ONCE / 64  # numbers in a run, until some have been seen

    def advance(self, parents: Particles | None, picks: np.ndarray, level: float) -> Leg:
        """Take a copy of each picked parent to a level. With no parents, as many runs start afresh."""
        stage, legs, done = self.plan.changed(stop_at=level, leg=1), list[Leg](), 0
        while done < len(picks):
            some = picks[done : done + max(int(_NUMBERS_AT_ONCE / self.bulk), 1)]
            legs.append(self._run(stage, None if parents is None else parents.take(some), len(some)))
            done += len(some)
            if sum(leg.survivors.numbers for leg in legs) > self._room:
                raise TooBulky
        if len(legs) == 1:
            return legs[0]
        infections, through, undecided = (
            np.concatenate([getattr(leg, name) for leg in legs])
            for name in ("infections", "through", "undecided")
        )
        work = sum(leg.work * len(leg.through) for leg in legs) / len(picks)
        return Leg(infections, through, undecided, Particles.joined([leg.survivors for leg in legs]), work)

    def _run(self, stage: Plan, copies: Particles | None, count: int) -> Leg:
        goes_on = stage.stop_at < self.plan.stop_at
        results = run_plan(
            stage,
            first=self._first,
            count=count,
            carried=None if copies is None else copies.states,
            keep_clocks=goes_on,
            keep_people=goes_on,
            workers=self._workers,
        )
        self._first += count
        ended = Particles(carried_from(results, stage.program), work_done(stage, results))
        self.bulk = ended.numbers / count
        self.fired += ended.states.values[:, stage.program.cells : stage.program.time_row].sum(axis=0)
        work = ended.work.sum() + _PER_NUMBER * ended.numbers
        if copies is not None:
            work += _COPY * count + _PER_NUMBER * copies.numbers - copies.work.sum()
        through, undecided = (
            results.infections >= stage.stop_at,
            minor_and_undecided(results, stage.stop_at)[1],
        )
        return Leg(results.infections, through, undecided, ended.take(np.flatnonzero(through)), work / count)
