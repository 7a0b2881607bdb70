"""Who the people are and whom they meet. Those who have ids are numbered from 0, in the order of `ids`."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from stochepi.language.grammar.syntax import Expression


@dataclass(frozen=True)
class Cliques:
    """Drawn in each replicate. `shares` are those of the cliques that have each size, and add up to 1."""

    sizes: tuple[int, ...]
    shares: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class GivenCliques:
    column: str
    members: np.ndarray  # each person's clique, from 0; -1 for none


@dataclass(frozen=True)
class Degrees:
    """The configuration model. The expression may draw, and read parameters and traits."""

    degree: Expression


@dataclass(frozen=True, eq=False)
class EdgeList:
    """No edge is a self-loop, and an undirected one stands once. Untimed repeats have been added up."""

    sources: np.ndarray  # int32
    targets: np.ndarray
    weights: np.ndarray | None = None  # above 0; None if all are 1
    starts: np.ndarray | None = None  # with `ends`: a contact holds from its start until just before its end
    ends: np.ndarray | None = None
    is_directed: bool = False
    period: float | None = None  # timed contacts repeat, and then lie between 0 and this


@dataclass(frozen=True, eq=False)
class Network:
    name: str
    structure: Cliques | GivenCliques | Degrees | EdgeList
    about: str = ""


@dataclass(frozen=True, eq=False)
class Population:
    """A trait that is a column, and a compartment that names its people, also have a Quantity: the column's
    mean, and the number of people."""

    ids: np.ndarray = field(default_factory=lambda: np.zeros(0, object))  # texts
    is_listed: bool = False  # in `people`, so that there is nobody else
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # those used: floats for traits, else texts
    groups: dict[str, np.ndarray] = field(default_factory=dict)  # each person's label, as its position
    trait_columns: dict[str, str] = field(default_factory=dict)
    placed: dict[str, np.ndarray] = field(default_factory=dict)  # by compartment: who starts there
    networks: dict[str, Network] = field(default_factory=dict)
