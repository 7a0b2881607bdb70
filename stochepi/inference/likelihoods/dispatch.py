"""Where a fit's likelihoods are worked out: on threads or a Dask cluster, and kept in any checkpoint.

An outcome depends only on its values and on the numbers of its particles. So neither place changes a result,
and an algorithm that starts again asks for the very outcomes that its checkpoint holds.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from stochepi.engines.job import Threads
from stochepi.errors import StochepiError
from stochepi.inference.checkpoints import FitCheckpoint
from stochepi.inference.likelihoods.choice import Likelihood, likelihood_for
from stochepi.inference.likelihoods.particle_filter import ParticleFilter
from stochepi.inference.outcomes import Outcome, impossible
from stochepi.montecarlo.batches.cluster import Remote
from stochepi.montecarlo.progress import Report, progress

Task = Callable[[Any, np.ndarray, int], list[Outcome]]  # of a likelihood, some lines and a first number

_WORTH_SENDING = 0.05  # seconds; less is done sooner than a cluster answers


def likelihoods(likelihood: Likelihood, values: np.ndarray, first: int) -> list[Outcome]:
    return likelihood.outcomes(values, first)


class Dispatch:
    """Particles are numbered on from `first`, so that all filters are independent."""

    def __init__(
        self,
        likelihood: Likelihood,
        *,
        first: int = 0,
        client: Any = None,
        checkpoint: FitCheckpoint | None = None,
    ) -> None:
        self._likelihood, self._next, self._checkpoint = likelihood, first, checkpoint
        self._remote = None if client is None else Remote(client, _Copies(likelihood))
        self._seconds_each, self._done = 0.0, 0
        self._report: Report = lambda done: None

    @contextmanager
    def counting(self, unit: str, total: int | None = None) -> Iterator[None]:
        """Shows a progress bar of the outcomes."""
        before, self._done = self._report, 0
        try:
            with progress(total, unit) as self._report:
                yield
        finally:
            self._report = before

    def outcomes(self, lines: np.ndarray, task: Task = likelihoods) -> list[Outcome]:
        """One for each line. Where the model cannot be run, it is impossible and says why."""
        particles, first = self._likelihood.particles, self._next
        self._next += len(lines) * max(particles, 1)
        found = self._checkpoint and self._checkpoint.read(lines, first, particles)
        if not found and len(lines):
            found = self._worked_out(task, lines, first)
            if self._checkpoint:
                self._checkpoint.add(lines, first, particles, found)
        self._done += len(lines)
        self._report(self._done)
        return found or []

    def _worked_out(self, task: Task, lines: np.ndarray, first: int) -> list[Outcome]:
        if not self._remote or len(lines) == 1 or self._seconds_each * len(lines) < _WORTH_SENDING:
            found, seconds = _timed(self._likelihood, task, lines, first)
        else:
            particles, count = self._likelihood.particles, min(self._remote.threads(), len(lines))
            futures = [
                self._remote.submit(_Copies.run, particles, task, lines[own], first + int(own[0]) * particles)
                for own in np.array_split(np.arange(len(lines)), count)
            ]
            answers = [self._remote.result(future) for future in futures]
            found, seconds = [each for own, _ in answers for each in own], sum(own for _, own in answers)
        self._seconds_each = seconds / len(lines)
        return found


class _Copies:
    """On a worker, a likelihood for each thread: a filter keeps its machines, and they cannot be shared."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._problem = replace(likelihood.problem, threads=Threads(1))
        self._is_filter = isinstance(likelihood, ParticleFilter)
        self._by_thread: dict[int, Likelihood] = {}

    def run(self, particles: int, task: Task, lines: np.ndarray, first: int) -> tuple[list[Outcome], float]:
        if (thread := threading.get_ident()) not in self._by_thread:
            self._by_thread[thread] = likelihood_for(self._problem, 1 if self._is_filter else None, particles)
        self._by_thread[thread].particles = particles
        return _timed(self._by_thread[thread], task, lines, first)


def _timed(likelihood: Likelihood, task: Task, lines: np.ndarray, first: int) -> tuple[list[Outcome], float]:
    began = time.perf_counter()
    return _guarded(likelihood, task, lines, first), time.perf_counter() - began


def _guarded(likelihood: Likelihood, task: Task, lines: np.ndarray, first: int) -> list[Outcome]:
    try:
        return task(likelihood, lines, first)
    except StochepiError as error:
        if len(lines) == 1:
            return [impossible(str(error))]
    half = len(lines) // 2
    later = _guarded(likelihood, task, lines[half:], first + half * likelihood.particles)
    return _guarded(likelihood, task, lines[:half], first) + later
