"""The deterministic final size: the new infections of the ODE, followed to its end."""

from contextlib import suppress
from typing import Literal, overload

import numpy as np
import pandas as pd

from stochepi.errors import StochepiError
from stochepi.files import PathLike
from stochepi.language.model import Model
from stochepi.program.program import INFECTED_BY_GROUP
from stochepi.results.arrays import Axes
from stochepi.results.frames import cell_index
from stochepi.theory.final_sizes.end_of_epidemic import final_counts
from stochepi.theory.next_generation.carriers import omitted_carrier
from stochepi.theory.next_generation.linearisation import Linearisation
from stochepi.theory.next_generation.reproduction import most_transmissible
from stochepi.theory.small_groups import Groups
from stochepi.theory.system import Overrides, System, warn_caller


@overload
def final_size(
    model: Model | PathLike,
    *,
    by_group: Literal[False] = False,
    parameters: Overrides = None,
    initial: Overrides = None,
) -> float: ...


@overload
def final_size(
    model: Model | PathLike,
    *,
    by_group: Literal[True],
    parameters: Overrides = None,
    initial: Overrides = None,
) -> pd.Series: ...


def final_size(
    model: Model | PathLike,
    *,
    by_group: bool = False,
    parameters: Overrides = None,
    initial: Overrides = None,
) -> float | pd.Series:
    """The number of new infections by the time the ODE's epidemic is over. The initial cases are not counted.

    `by_group` gives a Series: by group, if the infected all have the same groups, else by compartment."""
    system = System.of(model, parameters, initial)
    system.require_infected("the final size")
    gained = system.changes[:, system.infected].maximum(0)
    shares = system.program.channels.gains.clip(min=0) / np.maximum(gained.sum(axis=1), 1)
    infections = (final_counts(system) * shares) @ gained
    _mention_doubts(system, infections)
    if not by_group:
        return float(infections.sum())
    if block := system.program.layout.watches.get(INFECTED_BY_GROUP):
        index = cell_index(Axes(block.kind, block.dimensions), system.model.groups)
        index = index.get_level_values(0) if index.nlevels == 1 else index
        return pd.Series(infections.reshape(-1, len(index)).sum(axis=0), index, name="infections")
    return pd.Series(infections, [system.cell_names[cell] for cell in system.infected], name="infections")


def _mention_doubts(system: System, infections: np.ndarray) -> None:
    if problem := omitted_carrier(system, system.starts):
        warn_caller(f"{problem}. The final size counts only those who reach the infected")
        return
    with suppress(StochepiError):  # the final size needs no R0
        linear = Linearisation(system)
        state, number = most_transmissible(linear)
        Groups(linear, state).mention_for_final_size(number, infections)
