"""A checkpoint: a folder with one file for each finished chunk, each written once and whole."""

from __future__ import annotations

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.files import DRAFT_PREFIX, PathLike, checked_path
from stochepi.montecarlo.chunks import Arrays, Batch, Span
from stochepi.montecarlo.provenance import describe
from stochepi.montecarlo.storage import read_archive, write_archive
from stochepi.version import __version__

_KIND = "checkpoint"
_NAME = re.compile(r"chunk-(\d+)-(\d+)-(\d+)\.zip")
_IF_DAMAGED = "delete that file, and its runs will be made again"


class Checkpoint:
    """Batches are numbered in the order in which a call runs them."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = checked_path(folder, "checkpoint")
        self.seed: int | None = None  # of the whole call
        self._spans: dict[int, list[Span]] = defaultdict(list)
        self._batches = 0
        for batch, start, stop in self._listed():
            self._spans[batch].append(Span(start, stop))
        if self._spans:
            batch = min(self._spans)
            with read_archive(self.path(batch, self._spans[batch][0]), _KIND, _IF_DAMAGED) as (header, _):
                self.require_same({"version": __version__}, header)
                self.seed = header["seed"]

    def path(self, batch: int, span: Span) -> Path:
        return self.folder / f"chunk-{batch}-{span.start}-{span.stop}.zip"

    def next_batch(self, batch: Batch, keeping: str) -> SavedBatch:
        number, self._batches = self._batches, self._batches + 1
        identity = {"version": __version__, "seed": self.seed} | _identity(batch, keeping)
        return SavedBatch(self, number, identity, self._spans[number])

    def require_same(self, wanted: Mapping[str, Any], header: Mapping[str, Any]) -> None:
        for key, value in wanted.items():
            if header[key] != value:
                raise StochepiError(
                    f"the checkpoint {self.folder} was made {_difference(key, header[key], value)}; "
                    "repeat the call that made it, or delete the folder, or name another"
                )

    def _listed(self) -> list[tuple[int, ...]]:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            names = [path.name for path in self.folder.iterdir()]
        except OSError as error:
            raise StochepiError(
                f"cannot keep a checkpoint in {self.folder}: {error.strerror}; name a new or empty folder"
            ) from None
        found = sorted(tuple(map(int, match.groups())) for match in map(_NAME.fullmatch, names) if match)
        if not found and any(not name.startswith(".") for name in names):
            raise StochepiError(f"{self.folder} holds other files; give a checkpoint a new or empty folder")
        for draft in self.folder.glob(f"{DRAFT_PREFIX}*.zip"):  # left by a kill
            with suppress(OSError):
                draft.unlink()
        return found


class SavedBatch:
    def __init__(self, home: Checkpoint, number: int, identity: dict[str, Any], spans: list[Span]) -> None:
        self._home, self._number, self._identity, self.spans = home, number, identity, spans
        if spans:
            self.read(spans[0])  # a refusal must come before any work

    def read(self, span: Span) -> Arrays:
        with read_archive(self._home.path(self._number, span), _KIND, _IF_DAMAGED) as (header, arrays):
            self._home.require_same(self._identity, header)
            if header["chunk"] != [self._number, *span]:
                raise ValueError("the file was renamed")
            return arrays

    def write(self, span: Span, arrays: Arrays) -> None:
        header = self._identity | {"chunk": [self._number, *span]}
        write_archive(self._home.path(self._number, span), _KIND, header, arrays)


def _identity(batch: Batch, keeping: str) -> dict[str, Any]:
    plan, described = batch.plan, describe(batch.plan)
    inputs = hashlib.sha256(repr(plan.inputs).encode())
    for name in plan.inputs:
        inputs.update(np.ascontiguousarray(batch.inputs[name], dtype=float).data)
    numbering = [plan.seed, plan.leg, plan.begin, plan.stop_at, batch.first, batch.period, batch.unit]
    return {
        "model": _digest(described["model"]),
        "purpose": _digest([keeping, batch.keep_clocks]),
        **{key: described[key] for key in ("engine", "method", "dt", "until", "peaks", "record", "start")},
        "times": _digest(described["times"]),
        "replicates": plan.replicates,
        "inputs": inputs.hexdigest(),
        "numbering": _digest([*map(str, numbering), plan.draws]),
    }


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _difference(key: str, saved: Any, wanted: Any) -> str:
    hidden = {
        "model": "with another model, or other parameters or initial counts",
        "purpose": "by another kind of call",
        "times": "with other output times",
        "inputs": "with other parameter values",
        "numbering": "with other options",
        "version": f"by stochepi {saved}, and this is {wanted}",
    }
    return hidden.get(key, f"with {key}={saved!r}, not {wanted!r}")
