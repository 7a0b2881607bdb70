"""The deterministic final size: the new infections of the ODE, followed to its end.

If channel c has the rate a_c and adds g_c people to the infected compartments, the final size is

    Z = Σ_c max(g_c, 0) ∫ a_c(x(t), t) dt,        from t = 0 to ∞ along the ODE's solution x.

For SIR this solves Z = S(0) (1 - exp(-R0 (Z + I(0)) / S(0))) (Kermack and McKendrick 1927). Most models have
no such relation, so the ODE itself is solved, as far as `end_of_epidemic` finds necessary.
"""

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
    """The number of new infections by the time the ODE's epidemic is over.

    The initial cases are not counted. An endemic infection has no final size, and is refused.

    Args:
        model: A `Model`, a library name or a path.
        by_group: Whether to split the number up.
        parameters, initial: Values by name that replace the model's own. Any that it draws at random
            must be replaced with numbers.

    Returns:
        A float or, with `by_group`, a Series: by group if the infected compartments all have the same groups,
        else by compartment.

    Example:
        >>> import stochepi as se
        >>> round(se.theory.final_size("sir"), -1)  # of 1,000 people
        940.0
    """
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
        by_cell = np.bincount(system.infected, infections, system.program.cells)
        sums = sum(by_cell[system.program.layout.state[name].rows] for name in system.parts.infected)
        return pd.Series(sums, index, name="infections")[system.parts.can_be_infected(block.shape)]
    return pd.Series(infections, [system.cell_names[cell] for cell in system.infected], name="infections")


def _mention_doubts(system: System, infections: np.ndarray) -> None:
    if problem := omitted_carrier(system, system.starts):
        warn_caller(f"{problem}. The final size counts only those who reach the infected")
        return
    with suppress(StochepiError):  # the final size needs no R0
        linear = Linearisation(system)
        state, number = most_transmissible(linear)
        Groups(linear, state).mention_for_final_size(number, infections)
