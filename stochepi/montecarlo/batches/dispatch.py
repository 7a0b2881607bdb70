"""Sends a batch's chunks to threads or a Dask cluster, and keeps them in any checkpoint."""

from __future__ import annotations

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from stochepi.arguments import seed_or_fresh, worker_count
from stochepi.files import PathLike
from stochepi.language.model import Model, declarations_of
from stochepi.memory import require_memory
from stochepi.montecarlo.batches.checkpoints import Checkpoint, SavedBatch
from stochepi.montecarlo.batches.chunks import Batch, Chunk, Combine, Reduce, Span, Throughput
from stochepi.montecarlo.batches.cluster import Remote, checked_client
from stochepi.montecarlo.engine_call import require_room
from stochepi.montecarlo.progress import Report, progress
from stochepi.results.arrays import Arrays, Results, axes_of
from stochepi.results.plan import Plan
from stochepi.version import __version__

__all__ = ["Batch", "Execution"]

Renew = Callable[[Arrays], Arrays]

_QUEUED_PER_THREAD = 3


class Execution:
    """Where and how one call's batches are run."""

    def __init__(
        self, *, workers: int | None = None, client: Any = None, checkpoint: PathLike | None = None
    ) -> None:
        self._workers = worker_count(workers)
        self._client = None if client is None else checked_client(client)
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)

    def seed(self, given: int | None, model: Model, *, fresh: int | None = None) -> int:
        """The call's seed: that given, or the model's, or the checkpoint's, or a fresh one."""
        saved = self._checkpoint and self._checkpoint.seed
        choices = (given, declarations_of(model).run.get("seed"), saved, fresh)
        seed = seed_or_fresh(next((choice for choice in choices if choice is not None), None))
        if self._checkpoint:
            self._checkpoint.seed = seed
        return seed

    def seeded(self, plan: Plan, given: int | None) -> Plan:
        """A plan that was made with the `given` seed, now with the call's seed."""
        seed = self.seed(given, plan.model, fresh=plan.seed)
        return plan if seed == plan.seed else replace(plan, seed=seed)

    def results(self, batch: Batch, *, report: Report | None = None) -> Results:
        if self._client is None and self._checkpoint is None:
            with _reporting(batch, report) as tell:
                return batch.run(self._workers, tell)
        require_room(batch.plan, batch.plan.replicates)
        opened = partial(Results.from_arrays, axes_of(batch.plan.program))
        arrays = self.gather(
            batch, Results.arrays, keeping="results", renew=lambda old: opened(old).arrays(), report=report
        )
        return opened(arrays)

    def gather(
        self, batch: Batch, reduce: Reduce, *, keeping: str, renew: Renew = dict, report: Report | None = None
    ) -> Arrays:
        """What `reduce` keeps of the chunks, joined in order along the first axis."""
        pieces: dict[str, list[np.ndarray]] = defaultdict(list)
        count = batch.plan.replicates
        for span, arrays in self.chunks(batch, reduce, keeping=keeping, renew=renew, report=report):
            if not pieces:
                sizes = [array.nbytes * count / span.size for array in arrays.values()]
                what, remedy = f"the results of {count:,} runs", "ask for fewer, or record less"
                require_memory(sum(sizes) + max(sizes, default=0), what, remedy)
            for name, array in arrays.items():
                pieces[name].append(array)
        return {name: np.concatenate(pieces.pop(name)) for name in list(pieces)}

    def chunks(
        self,
        batch: Batch,
        reduce: Reduce,
        *,
        keeping: str,
        combine: Combine | None = None,
        renew: Renew = dict,
        report: Report | None = None,
    ) -> Iterator[tuple[Span, Arrays]]:
        """What `reduce` keeps of each chunk, in order, with the chunk's positions in the batch.

        `combine` makes one such piece of several, no larger, so that a cluster's workers send less.
        `renew` brings a piece that another release saved into this one's layout.
        """
        saved = self._checkpoint.next_batch(batch, keeping) if self._checkpoint else None
        finished = _Finished(saved, batch, reduce, combine, renew) if saved else ()
        with _reporting(batch, report) as tell:
            runner = (
                _OnThreads(batch, reduce, self._workers, tell, timed=saved is not None)
                if self._client is None
                else _OnCluster(batch, reduce, combine, self._client)
            )
            for span, arrays in _saved_or_run(batch.plan.replicates, saved, finished, runner.run):
                tell(span.stop)
                yield span, arrays


def _reporting(batch: Batch, report: Report | None) -> Any:
    return progress(batch.plan.replicates) if report is None else nullcontext(report)


def _saved_or_run(
    count: int,
    saved: SavedBatch | None,
    finished: Iterable[tuple[Span, Arrays]],
    run: Callable[[Span], Iterable[tuple[Span, Arrays]]],
) -> Iterator[tuple[Span, Arrays]]:
    position = 0
    for span, kept in chain(finished, [(Span(count, count), {})]):
        if span.start < position:  # two processes shared the folder, and cut differently
            continue
        for made, arrays in run(Span(position, min(span.start, count))):
            if saved:
                saved.write(made, arrays)
            yield made, arrays
        if span.size:
            yield span, kept
        position = span.stop


class _Finished:
    """The saved chunks, but for those of another release that cannot be joined with this one's."""

    def __init__(
        self, saved: SavedBatch, batch: Batch, reduce: Reduce, combine: Combine | None, renew: Renew
    ) -> None:
        self._saved, self._batch, self._reduce = saved, batch, reduce
        self._combine, self._renew = combine, renew

    def __iter__(self) -> Iterator[tuple[Span, Arrays]]:
        for span, release in self._saved.releases.items():
            arrays = self._saved.read(span)
            if release != __version__:
                arrays = self._renew(arrays)
                if self._saved.is_mixed and self._layout(arrays) != self._own_layout:
                    continue
            yield span, arrays

    @cached_property
    def _own_layout(self) -> object:
        batch = self._batch
        smallest = batch.chunk(batch.span_from(0, 1, batch.plan.replicates))
        return self._layout(smallest.reduced(batch.plan, self._reduce, workers=1)[0])

    def _layout(self, arrays: Arrays) -> object:
        if self._combine:  # such pieces vary in shape
            return list(self._combine(iter([arrays])))
        return {name: array.shape[1:] for name, array in arrays.items()}


class _OnThreads:
    """One chunk after another, each on all the threads. If `timed`, they are short enough to checkpoint."""

    def __init__(self, batch: Batch, reduce: Reduce, workers: int, report: Report, *, timed: bool) -> None:
        self._batch, self._reduce, self._workers, self._report = batch, reduce, workers, report
        self._throughput, self._timed = Throughput(batch.plan, workers), timed

    def run(self, wanted: Span) -> Iterator[tuple[Span, Arrays]]:
        span = Span(wanted.start, wanted.start)
        while span.stop < wanted.stop:
            size = (
                min(self._throughput.wanted, self._throughput.most) if self._timed else self._throughput.most
            )
            span = self._batch.span_from(span.stop, size, wanted.stop)
            yield span, self._run(span)

    def _run(self, span: Span) -> Arrays:
        arrays, seconds = self._batch.chunk(span).reduced(
            self._batch.plan, self._reduce, self._workers, lambda done: self._report(span.start + done)
        )
        self._throughput.note(span.size, seconds, [arrays])
        return arrays


def _run_chunks(work: tuple[Plan, Reduce, Combine | None], chunks: list[Chunk]) -> tuple[list[Arrays], float]:
    """On a worker. Gives what is kept of the chunks, and the seconds that they took."""
    began, (plan, reduce, combine) = time.perf_counter(), work
    kept = (chunk.reduced(plan, reduce, workers=1)[0] for chunk in chunks)
    return [combine(kept)] if combine else list(kept), time.perf_counter() - began


class _OnCluster:
    """A few tasks queued for each of the cluster's threads, so that memory stays bounded. A task is several
    chunks where little of each is kept, since Dask's cost is by the task."""

    def __init__(self, batch: Batch, reduce: Reduce, combine: Combine | None, client: Any) -> None:
        self._batch, self._throughput = batch, Throughput(batch.plan, 1)
        self._combines = combine is not None
        self._remote = Remote(client, (replace(batch.plan), reduce, combine))  # a copy has no cached program

    def run(self, wanted: Span) -> Iterator[tuple[Span, Arrays]]:
        queue: deque[tuple[list[Span], Any]] = deque()
        position = wanted.start
        try:
            while queue or position < wanted.stop:
                room = _QUEUED_PER_THREAD * self._remote.threads()
                while position < wanted.stop and len(queue) < room:
                    size = min(self._throughput.wanted, -(-wanted.size // room))
                    spans = self._spans(position, size, wanted.stop)
                    chunks = [self._batch.chunk(span) for span in spans]
                    queue.append((spans, self._remote.submit(_run_chunks, chunks)))
                    position = spans[-1].stop
                kept, seconds = self._remote.result(queue[0][1])
                spans = queue.popleft()[0]
                whole = Span(spans[0].start, spans[-1].stop)
                self._throughput.note(whole.size, seconds, () if self._combines else kept)
                yield from zip([whole] if self._combines else spans, kept, strict=True)
        finally:
            for _, future in queue:
                future.release()

    def _spans(self, start: int, size: int, limit: int) -> list[Span]:
        spans = [self._batch.span_from(start, min(size, self._throughput.most), limit)]
        while spans[-1].stop < limit and len(spans) < size // self._throughput.most:
            spans.append(self._batch.span_from(spans[-1].stop, self._throughput.most, limit))
        return spans
