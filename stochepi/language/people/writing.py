"""A model's people and networks as plain values, which need no other file."""

from typing import Any

import numpy as np

from stochepi.language.people.population import Cliques, Degrees, EdgeList, GivenCliques, Network, Population
from stochepi.language.values import plain_expression, plain_numbers


def people_table(population: Population) -> dict[str, list[Any]]:
    if not population.is_listed:
        return {}
    key = "id"
    while key in population.columns or key in population.groups:
        key += "_"
    columns = {name: _column(column) for name, column in sorted(population.columns.items())}
    return {key: population.ids.tolist(), **columns}


def networks_table(population: Population) -> dict[str, Any]:
    table = {name: _network(network, population.ids) for name, network in population.networks.items()}
    with_edges = [entry for entry in table.values() if "edges" in entry]
    if with_edges and not population.is_listed:  # edges alone lose the ids' order, and whoever is isolated
        with_edges[0]["nodes"] = population.ids.tolist()
    return table


def _column(column: np.ndarray) -> list[Any]:
    return (column if column.dtype.kind == "O" else plain_numbers(column)).tolist()


def _network(network: Network, ids: np.ndarray) -> dict[str, Any]:
    entry: dict[str, Any]
    match network.structure:
        case Cliques(sizes, shares):
            entry = {"cliques": dict(zip(map(str, sizes), shares, strict=True)) if sizes[1:] else sizes[0]}
        case GivenCliques(column):
            entry = {"cliques": {"column": column}}
        case Degrees(degree):
            entry = {"degree": plain_expression(degree)}
        case EdgeList() as edges:
            entry = _edges(edges, ids)
    return entry | ({"about": network.about} if network.about else {})


def _edges(edges: EdgeList, ids: np.ndarray) -> dict[str, Any]:
    columns = {"source": ids[edges.sources], "target": ids[edges.targets]}
    numbers = {"weight": edges.weights, "start": edges.starts, "end": edges.ends}
    columns |= {name: column for name, column in numbers.items() if column is not None}
    options = {"directed": edges.is_directed, "period": edges.period}
    written = {name: _column(column) for name, column in columns.items()}
    return {key: value for key, value in options.items() if value} | {"edges": written}
