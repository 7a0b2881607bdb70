"""A policy as a point in the unit cube, and as a model with the policy built in."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError
from stochepi.language.grammar.syntax import names_in
from stochepi.language.model import Model, declarations_of
from stochepi.studies.factors import Factor, unused_name
from stochepi.studies.outcomes import cell_formula

POLICY = "policy"
_ALIKE = 1e-3  # levels this close, as a share of their range, are one level
_SHORTEST = 1e-3  # a piece shorter than this share of the run is dropped, if the policy can do without it


@dataclass(frozen=True, eq=False)
class Policy:
    """Each scheduled parameter has a level from each of `starts`, and each constant has one throughout.

    A *point* holds the levels parameter by parameter, then the constants, and then, if they `move`, the
    starts after the first. All are scaled to lie from 0 to 1.
    """

    schedule: Mapping[Factor, tuple[float, float]]
    constants: Mapping[Factor, tuple[float, float]]
    starts: np.ndarray
    until: float
    move: bool = False
    whole: frozenset[Factor] = frozenset()  # the constants that count people

    @property
    def level_count(self) -> int:
        return len(self.schedule) * len(self.starts)

    @property
    def size(self) -> int:
        return self.level_count + len(self.constants) + (len(self.starts) - 1) * self.move

    def values(self, points: np.ndarray) -> np.ndarray:
        """(point, the levels, the constants and the later starts), in the model's units."""
        bounds = [pair for pair in self.schedule.values() for _ in self.starts] + list(
            self.constants.values()
        )
        low, high = np.array(bounds).T
        shares, moved = np.hsplit(points.clip(0, 1), [len(bounds)])
        starts = np.sort(moved) * self.until if self.move else np.tile(self.starts[1:], (len(points), 1))
        values = (low * (1 - shares) + high * shares).clip(low, high)
        is_whole = [False] * self.level_count + [factor in self.whole for factor in self.constants]
        return np.hstack([np.where(is_whole, np.rint(values), values), starts])

    def merged(self, point: np.ndarray, *, move: bool) -> tuple[Policy, np.ndarray]:
        """Nearly the same policy, without the pieces that are empty or like the one before."""
        levels = point[: self.level_count].reshape(len(self.schedule), len(self.starts))
        starts = np.append(0.0, self.values(point[None])[0, self.level_count + len(self.constants) :])
        kept: list[int] = []
        for piece in np.flatnonzero(np.diff(starts, append=self.until) > _SHORTEST * self.until):
            if not kept or np.abs(levels[:, piece] - levels[:, kept[-1]]).max(initial=0) > _ALIKE:
                kept.append(int(piece))
        later, constants = starts[kept[1:]], point[self.level_count :][: len(self.constants)]
        shorter = np.concatenate([levels[:, kept].ravel(), constants, later / self.until if move else []])
        return replace(self, starts=np.append(0.0, later), move=move), shorter

    def table(self, point: np.ndarray) -> pd.DataFrame:
        levels, constants, later = self._parts(self.values(point[None])[0].tolist())
        rows: list[tuple[str, float, float, float]] = []
        for factor, own in zip(self.schedule, levels, strict=True):
            changes = [k for k in range(len(own)) if not k or own[k] != own[k - 1]]
            starts = [[0.0, *later][k] for k in changes]
            ends = [*starts[1:], self.until]
            rows += [(factor.name, a, b, own[k]) for k, a, b in zip(changes, starts, ends, strict=True)]
        rows += [(f.name, 0.0, self.until, value) for f, value in zip(self.constants, constants, strict=True)]
        rows = [row for row in rows if row[1] < row[2]]
        return pd.DataFrame(rows, columns=["parameter", "start", "end", "value"])

    def built_into(self, model: Model, point: np.ndarray) -> Model:
        return self._with(model, self.values(point[None])[0].tolist(), {})

    def opened(self, model: Model) -> tuple[Model, tuple[str, ...]]:
        """The model with a new parameter for each column of `values`, and their names."""
        count = self.level_count + len(self.constants) + len(self.starts) - 1
        names = tuple(unused_name(model, f"policy_value_{k}") for k in range(count))
        middle = self.values(np.full((1, self.size), 0.5))[0].tolist()
        return self._with(model, names, dict(zip(names, middle, strict=True))), names

    def _parts(self, values: Sequence[Any]) -> tuple[list[Sequence[Any]], Sequence[Any], Sequence[Any]]:
        pieces, end = len(self.starts), self.level_count + len(self.constants)
        levels = [values[first : first + pieces] for first in range(0, self.level_count, pieces)]
        return levels, values[self.level_count : end], values[end:]

    def _with(self, model: Model, values: Sequence[Any], parameters: Mapping[str, float]) -> Model:
        """Events change the levels, so that exact engines see constant rates between them."""
        levels, constants, later = self._parts(values)
        table = model.to_dict()
        table["parameters"] = table.get("parameters", {}) | dict(parameters)
        for piece, start in enumerate(later, 1):
            changes = {_target(model, f): own[piece] for f, own in zip(self.schedule, levels, strict=True)}
            name = unused_name(model, f"policy_{piece}")
            table.setdefault("events", {})[name] = {"at": start, "set": changes}
        built = Model(**table)
        firsts = [*(own[0] for own in levels), *constants]
        for factor, value in zip([*self.schedule, *self.constants], firsts, strict=True):
            built = factor.set_in(built, value)
        return built


def _target(model: Model, factor: Factor) -> str:
    if factor.is_cell:
        return cell_formula(factor.name)
    indices = [unused_name(model, f"k{axis + 1}") for axis in range(len(factor.quantity.dimensions))]
    return f"{factor.name}[{', '.join(indices)}]" if indices else factor.name


def require_free(model: Model, factor: Factor) -> None:
    """Refuse a schedule that the model would override or not follow."""
    parts, name = declarations_of(model), factor.quantity.name
    if factor.quantity.kind != "parameter":
        raise StochepiError(f"{factor.place} is a compartment; schedule a rate, or put it under constants")
    for event in parts.events.values():
        if any(action.target and action.target.name == name for action in event.actions):
            raise StochepiError(
                f"{factor.place} is also set by event {event.name!r}; remove that event first"
            )
    for other in parts.quantities.values():
        if other.kind == "parameter" and any(name in names_in(e.root) for e in other.expressions):
            raise StochepiError(
                f"{factor.place}: parameter {other.name!r} is worked out from it at the start, and would "
                f"not follow the schedule; move {other.name!r} to [definitions], or schedule that instead"
            )


def simple_points(policy: Policy) -> Iterator[np.ndarray]:
    """Steady policies, and those that switch once between a parameter's bounds."""
    for share in (0.5, 0.0, 1.0, 0.25, 0.75):
        yield np.full(policy.size, share)
    pieces = len(policy.starts)
    for switch in np.unique(np.linspace(1, pieces - 1, 24).round()) if pieces > 1 else ():
        late = np.arange(pieces) >= switch
        for levels in (late, ~late):
            yield np.append(np.tile(levels, len(policy.schedule)), np.full(len(policy.constants), 0.5))
