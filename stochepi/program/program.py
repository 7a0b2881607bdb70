"""A model as flat arrays: all that an engine knows of it.

Every number of a replicate lives in a *row*: first the compartments' cells, then the count of each
*channel* (one branch of a transition in one group), then the time, and then parameters, constants and
intermediate results. Fields named `*_rows` hold row numbers, with -1 for none. A field `x_starts` cuts the
arrays after it into consecutive lists.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stochepi.language.people.population import Population
from stochepi.program.operations import TIME


class Segment(NamedTuple):
    """A stretch of `Program.code`."""

    first: int
    stop: int


@dataclass(frozen=True, eq=False)
class Block:
    """The rows of one name, and where they stand in an array of results."""

    kind: str
    rows: np.ndarray
    dimensions: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    keys: np.ndarray | None = None  # flat positions of the listed cells, if sparse
    offset: int = 0

    @property
    def columns(self) -> slice:
        return slice(self.offset, self.offset + len(self.rows))

    def of(self, values: np.ndarray) -> np.ndarray:
        """This block's part of the last axis of `values`, with an axis for each group (one, if sparse)."""
        part = values[..., self.columns]
        return part if self.keys is not None else part.reshape(values.shape[:-1] + self.shape)


@dataclass(frozen=True, eq=False)
class Layout:
    """Names for the rows. Kernels never see it; errors and results are worded from it."""

    state: dict[str, Block]  # compartments, branches, totals, live parameters, and events' memory
    drawn: dict[str, Block]  # starting values that are random or given per replicate; kept after `state`
    inputs: dict[str, Block]
    counts: dict[str, Block]  # recorded whole numbers
    reals: dict[str, Block]  # recorded real numbers
    watches: dict[str, Block]  # whose peak, arrival and end are tracked; INFECTED comes first
    events: tuple[str, ...]  # the name behind each flat event
    waits: tuple[str, ...]  # the transition behind each flat wait


# Keys of Layout that no user's name can equal.
NOW, INFECTED, INFECTED_BY_GROUP = "t", "(infected)", "(infected by group)"


@dataclass(frozen=True, eq=False)
class Channels:
    """Those with a rate come first; the rest are the branches of waiting times."""

    rate_rows: np.ndarray
    change_starts: np.ndarray
    change_rows: np.ndarray
    change_amounts: np.ndarray  # net, and never 0
    gains: np.ndarray  # new infections per firing
    guarded: np.ndarray  # of the rated: the rate does not vanish by itself when a source is empty


@dataclass(frozen=True, eq=False)
class Waits:
    """A *clock* is a cell of a compartment that waiting times lead out of."""

    clock_rows: np.ndarray
    clock_of_cell: np.ndarray
    clock_families: np.ndarray  # equal for the cells of one compartment
    wait_starts: np.ndarray  # by clock
    wait_laws: np.ndarray
    wait_argument_rows: np.ndarray  # two for each wait
    branch_starts: np.ndarray  # by wait
    branch_channels: np.ndarray
    branch_chance_rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Events:
    trigger_rows: np.ndarray
    every_rows: np.ndarray
    delay_rows: np.ndarray
    was_true_rows: np.ndarray
    spent_rows: np.ndarray  # -1 unless the event fires once only
    event_code: np.ndarray  # four for each event: the segment of its delay, and that of its actions
    at_starts: np.ndarray
    at_rows: np.ndarray
    action_starts: np.ndarray
    action_kinds: np.ndarray
    action_origin_rows: np.ndarray
    action_target_rows: np.ndarray
    action_amount_rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Totals:
    """A total at time t is `total + slope * (t - since)`."""

    total_rows: np.ndarray
    slope_rows: np.ndarray
    since_rows: np.ndarray
    integrand_rows: np.ndarray
    is_read: np.ndarray  # a rate, trigger, integrand or watch depends on it


@dataclass(frozen=True, eq=False)
class People:
    """What only the engine `agents` needs."""

    population: Population
    tables: dict[str, Any]  # its machine's fields
    places: tuple[str, ...]  # of the formulas that can fail


@dataclass(frozen=True, eq=False)
class Program:
    layout: Layout
    whole: bool  # counts are whole people
    cells: int
    template: np.ndarray  # every row's value before a replicate starts: the constants, else 0
    levels: np.ndarray  # what every row depends on: LIVE | STATE | TIME
    code: np.ndarray
    term_rows: np.ndarray
    term_weights: np.ndarray
    draw_keys: np.ndarray  # for each random value of `setup`: what tells its stream from the others
    setup: Segment  # once per replicate: parameters and initial counts
    # These four are consecutive, and give the rates, triggers, integrands, watches and waits' arguments.
    static: Segment  # of live parameters alone
    of_state: Segment
    of_time: Segment
    of_both: Segment
    outputs: Segment  # recorded definitions and totals
    channels: Channels
    waits: Waits
    events: Events
    totals: Totals
    is_infected: np.ndarray  # by cell
    infected_row: int
    infections_row: int  # new infections so far, if asked for
    people: People | None = None

    @property
    def channel_count(self) -> int:
        return len(self.channels.gains)

    @property
    def time_row(self) -> int:
        return self.cells + self.channel_count

    def is_timed(self, rows: np.ndarray) -> bool:
        return bool(np.any(self.levels[rows[rows >= 0]] & TIME))

    def stoichiometry(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Amounts, and their (cell, channel) positions, as SciPy's sparse arrays take them."""
        channels = np.repeat(np.arange(self.channel_count), np.diff(self.channels.change_starts))
        return self.channels.change_amounts, (self.channels.change_rows, channels)


def rows_of(*tables: dict[str, Block]) -> np.ndarray:
    """The rows of some tables of a Layout, in the order of their offsets."""
    return joined([block.rows for table in tables for block in table.values()])


def joined(arrays: list[np.ndarray], dtype: type = np.int64) -> np.ndarray:
    return np.concatenate(arrays).astype(dtype) if arrays else np.zeros(0, dtype)


def grouped(owners: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that lists items owner by owner, and where each owner's list starts."""
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(owners, minlength=count), out=starts[1:])
    return np.argsort(owners, kind="stable"), starts


def spans(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`range(start, start + length)` for each pair, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
