"""Gathers what the engine `agents` needs. The fields are described in its `state`.

People are made up only when something first looks at them. Until then they are *unseen*, and only counted.
That is possible in a cell whose people have no clocks, and add nothing to sums that must be kept current.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.language.people.population import Cliques, Degrees, EdgeList
from stochepi.program import operations as op
from stochepi.program.channels import Placed
from stochepi.program.people import attribution, records
from stochepi.program.people.contacts import ContactSum, Personal
from stochepi.program.people.graph import Graph
from stochepi.program.people.movers import mover_tables
from stochepi.program.people.routes import Pool, Route, Routing
from stochepi.program.people.tracing import rule_rows, tracing_tables
from stochepi.program.program import Channels, People, Segment, Waits
from stochepi.program.scopes import Scope

_CHANGING = op.STATE | op.TIME


class PeopleTables:
    """`on_demand` is a scope whose code is run for one person at a time."""

    def __init__(self, personal: Personal, main: Scope, on_demand: Scope, infected: np.ndarray) -> None:
        self._personal, self._main, self._on_demand = personal, main, on_demand
        self._parts, self._assembler = main.frames.parts, main.math.assembler
        self._infected, self._cells = set(np.flatnonzero(infected).tolist()), len(infected)
        self._networks = {name: k for k, name in enumerate(self._parts.population.networks)}
        self._tables: dict[str, Any] = {}
        self._lists, self._fields = records.Lists(), records.Fields()
        self._places: list[str] = []
        self._pools: list[Pool] = []
        self._routes: list[Route] = []

    def lower(
        self, placed: list[Placed], channels: Channels, waits: Waits, families: np.ndarray, *, has_tree: bool
    ) -> Channels:
        """Gives the channels with rates that are the sums of their routes'."""
        parts, tables = self._parts, self._tables
        self._sums = [own for own in self._personal.sums.values() if own.network]
        has_tree |= any(way not in self._networks for rule in parts.tracing.values() for way in rule.reach)
        tables |= mover_tables(placed, self._main, families)
        tables |= tracing_tables(placed, self._main, tables["actor_cells"], self._cells)
        rules = [rule_rows(rule, self._on_demand) for rule in parts.tracing.values()]
        self._add_up_everybody()
        channels = replace(channels, rate_rows=self._route(channels.rate_rows, placed))
        self._graph = Graph(self._assembler)
        self._lay_out_records(len(waits.clock_rows) > 0, has_tree)
        self._formulas = records.Formulas(self._graph, self._fields, self._lists)
        self._add_pools()
        self._add_sums(waits)
        self._add_waits_and_rules(waits, rules)
        self._follow_infection(waits, has_tree)
        code = self._graph.code[self._formulas.instructions]
        self._assembler.write("formulas", code[:, 0], *code[:, 1:].T)
        return channels

    def finish(self, segments: dict[str, Segment]) -> People:
        tables = self._tables | self._lists.tables() | self._strata()
        tables["formula_starts"] = segments["formulas"].first + np.array(self._formulas.code_starts)
        tables["traits_first"], tables["traits_stop"] = segments["traits"]
        return People(self._parts.population, tables, tuple(self._places))

    def _place(self, text: str) -> int:
        self._places.append(text)
        return len(self._places) - 1

    def _add_up_everybody(self) -> None:
        """`contacts(x)` is the total weight of a pool in each cell that adds to it."""
        for own in (own for own in self._personal.sums.values() if not own.network):
            totals = self._assembler.allocate(len(own.cells), op.STATE).data
            self._pools += [
                Pool(c, own.term_row, int(t), place=own.place) for c, t in zip(own.cells, totals, strict=True)
            ]
            first = self._assembler.terms(totals, np.ones(len(totals)))
            self._assembler.write(
                "of_pools", op.DOT, *np.array([[own.row, own.row, first, first + len(totals)]]).T
            )

    def _route(self, rate_rows: np.ndarray, placed: list[Placed]) -> np.ndarray:
        graph, rows, lengths = Graph(self._assembler), rate_rows.tolist(), []
        routing = Routing(self._main.math, graph, {own.row for own in self._sums})
        for channel, source in enumerate(self._tables["actor_cells"][: len(rows)].tolist()):
            routes = [Route(rows[channel], None)]
            if graph.levels[rows[channel]] & op.PERSON:
                if source < 0:
                    line = next(p.transition.source for p in reversed(placed) if p.firsts[0] <= channel)
                    raise line.error(
                        "this rate differs between people, but nobody is on the left", None, "name a source"
                    )
                rows[channel], routes = routing.split(channel, rows[channel], source)
            self._routes += routes
            lengths.append(len(routes))
        self._pools += [route.pool for route in self._routes if route.pool]
        self._pools.sort(key=lambda pool: pool.cell)
        numbers = {pool: k for k, pool in enumerate(self._pools)}
        self._tables["route_starts"] = np.cumsum([0, *lengths])
        self._tables["route_rows"] = [route.rate_row for route in self._routes]
        self._tables["route_pools"] = [numbers[route.pool] if route.pool else -1 for route in self._routes]
        return np.array(rows, np.int64)

    def _edges(self, own: ContactSum) -> EdgeList | None:
        structure = self._parts.population.networks[str(own.network)].structure
        return structure if isinstance(structure, EdgeList) else None

    def _is_timed(self, own: ContactSum) -> bool:
        return (edges := self._edges(own)) is not None and edges.starts is not None

    def _lay_out_records(self, has_clocks: bool, has_tree: bool) -> None:
        """First what is most used, and can be worked out again; then what is kept between legs."""
        fields, personal, tables = self._fields, self._personal, self._tables
        tables["sum_fields"] = [fields.add(4 if self._is_timed(own) else 2, own.row) for own in self._sums]
        self._is_pulled = self._pulled_sums()
        tables["awake_field"] = fields.add(any(self._is_pulled))
        tables["stamp_field"] = fields.add(bool(self._parts.tracing))
        tables["first_kept_field"] = fields.size
        tables["clock_field"] = fields.add(records.CLOCK_FIELDS * has_clocks)
        tables["infection_field"] = fields.add(has_tree)
        traits = {name: int(own.value.data[0]) for name, own in personal.traits.items() if own.value.level}
        columns = self._parts.population.trait_columns
        names = sorted(traits, key=lambda name: name not in columns)
        tables["trait_rows"], tables["trait_fields"] = (
            [traits[n] for n in names],
            [fields.add(1, traits[n]) for n in names],
        )
        tables["trait_places"] = [self._place(self._parts.place("trait", name)) for name in names]
        tables |= {"trait_count": len(names), "column_count": len(columns)}
        tables["trait_columns"] = np.array(
            [self._parts.population.columns[columns[n]] for n in names[: len(columns)]], float
        ).T
        networks = self._parts.population.networks.values()
        are_drawn = [isinstance(network.structure, Cliques | Degrees) for network in networks]
        tables["network_fields"] = [fields.add(records.NETWORK_FIELDS * drawn) for drawn in are_drawn]
        tables["degree_rows"] = [personal.degrees.get(name, -1) for name in self._networks]
        tables["network_places"] = [
            self._place(self._parts.place("network", name)) for name in self._networks
        ]
        tables |= {"network_count": len(networks), "person_size": fields.size}
        tables["first_indicator"] = int(personal.indicators[0]) if personal.sums else -1

    def _pulled_sums(self) -> list[bool]:
        """Those that the readers add to themselves, such as the size of a household. Most people add to them,
        so they are worked out only for those who are *awake*, having met somebody who adds to another sum."""
        readers = defaultdict(set)
        for pool in self._pools:
            for row in self._graph.behind([pool.weight_row], only_personal=True)[1]:
                readers[row].add(pool.cell)
        self._readers = [readers[own.row] for own in self._sums]
        return [not (self._is_timed(own) or readers[own.row].isdisjoint(own.cells)) for own in self._sums]

    def _add_pools(self) -> None:
        pools, formulas, tables = self._pools, self._formulas, self._tables
        tables["pool_count"], tables["pool_cells"] = len(pools), [pool.cell for pool in pools]
        tables["cell_pool_starts"] = np.searchsorted(tables["pool_cells"], np.arange(self._cells + 1))
        tables["pool_formulas"] = numbers = [formulas.add([pool.weight_row]) for pool in pools]
        tables["weight_rows"], tables["pool_rows"] = (
            [p.weight_row for p in pools],
            [p.total_row for p in pools],
        )
        tables["pool_channels"] = [pool.channel for pool in pools]
        tables["pool_places"] = [self._place(pool.place) if pool.place else -1 for pool in pools]
        inputs = [formulas.inputs(number, _CHANGING) for number in numbers]
        banded = sorted({row for own in inputs for row in own})
        for own in inputs:
            self._lists.add("pool_band", numbers=np.searchsorted(banded, own).tolist())
        tables |= {"banded_rows": banded, "banded_count": len(banded)}

    def _add_sums(self, waits: Waits) -> None:
        sums, formulas, tables = self._sums, self._formulas, self._tables
        tables |= {
            "sum_count": len(sums),
            "sum_rows": [own.row for own in sums],
            "is_pulled": self._is_pulled,
        }
        tables["sum_networks"] = [self._networks[str(own.network)] for own in sums]
        tables["sum_term_rows"] = [own.term_row for own in sums]
        tables["sum_formulas"] = [formulas.add([own.term_row]) for own in sums]
        tables["sum_places"] = [self._place(own.place) for own in sums]
        # By sum and cell, after a place for the dead.
        adds, reads = np.zeros((2, len(sums), self._cells + 1), bool)
        for k, own in enumerate(sums):
            adds[k, np.array(own.cells, int) + 1], reads[k, np.array(list(self._readers[k]), int) + 1] = (
                True,
                True,
            )
        tables |= {"adds_to_sum": adds.ravel(), "reads_sum": reads.ravel()}
        watched = sorted({row for k in range(len(formulas.given)) for row in formulas.inputs(k, op.LIVE)})
        watched = [row for row in watched if not self._graph.levels[row] & _CHANGING]
        tables |= {"parameter_rows": watched, "parameter_count": len(watched)}
        is_seen = adds[~np.array(self._is_pulled, bool), 1:].any(axis=0) | (waits.clock_of_cell >= 0)
        is_seen[list(self._infected)] = True
        for pool, formula in zip(self._pools, tables["pool_formulas"], strict=True):
            is_seen[pool.cell] |= bool(pool.place and formulas.given[formula] & set(tables["trait_rows"]))
        tables["is_all_awake"] = self._must_wake_all()
        tables["is_seen"] = is_seen | tables["is_all_awake"]

    def _must_wake_all(self) -> bool:
        pulled = {own.row for own, is_pulled in zip(self._sums, self._is_pulled, strict=True) if is_pulled}
        asleep = {own.row: 0.0 for own in self._sums if own.row not in pulled}
        formulas = zip(self._pools, self._tables["pool_formulas"], strict=True)
        rows = [pool.weight_row for pool, formula in formulas if pulled & self._formulas.given[formula]]
        values = self._graph.folded(rows, asleep)
        return any(values.get(row) != 0 for row in rows)

    def _add_waits_and_rules(self, waits: Waits, rules: list[tuple[int, int, list[int]]]) -> None:
        add, tables = self._formulas.add, self._tables
        arguments = np.split(waits.wait_argument_rows, 2 * waits.wait_starts[1:])[:-1]
        chances = np.split(waits.branch_chance_rows, waits.branch_starts[1:])[:-1]
        tables["clock_formulas"] = [add(rows.tolist()) for rows in arguments]
        tables["branch_formulas"] = [add(rows.tolist()) for rows in chances]
        tables["chance_rows"] = [chance for chance, _, _ in rules]
        tables["chance_formulas"] = [add([chance]) for chance, _, _ in rules]
        tables["delay_laws"] = [law for _, law, _ in rules]
        tables["delay_argument_rows"] = [row for _, _, rows in rules for row in rows]
        tables["delay_formulas"] = [add(rows) for _, _, rows in rules]
        tables["rule_places"] = [
            self._place(self._parts.place("tracing", name)) for name in self._parts.tracing
        ]

    def _follow_infection(self, waits: Waits, has_tree: bool) -> None:
        """What can be other than 0 with nobody infected, and the ways back to an infector."""
        graph, infected, tables = self._graph, self._infected, self._tables
        if has_tree and not infected:
            raise StochepiError(
                f'{self._parts.place("the model")} needs infected = ["I"] or the like, for a tree'
            )
        known = dict.fromkeys(infected, 0.0) | {p.total_row: 0.0 for p in self._pools if p.cell in infected}
        known |= {own.row: 0.0 for own in self._sums if infected.issuperset(own.cells)}
        weights = [pool.weight_row for pool in self._pools]
        known |= graph.folded(weights, known)
        known |= {pool.total_row: 0.0 for pool in self._pools if known.get(pool.weight_row) == 0}
        # Tracing may fill a cell, and a person's own chances may be anything.
        movers = zip(tables["mover_origins"].tolist(), tables["mover_targets"].tolist(), strict=True)
        traced = list(movers)[
            tables["mover_starts"][len(tables["route_starts"]) - 1 + len(waits.branch_channels)] :
        ]
        rows = [target for origin, target in traced if target >= 0 and not infected >= {origin, target}]
        rows += [row for row in waits.branch_chance_rows.tolist() if graph.levels[row] & op.PERSON]
        tables["open_rows"] = rows + [pool.total_row for pool in self._pools]
        tables["open_limits"] = [np.inf] * len(rows) + [known.get(p.total_row, np.inf) for p in self._pools]
        tables["open_count"] = len(tables["open_rows"])
        if has_tree:
            tables |= self._signposts(graph.folded(tables["route_rows"], known) | known)

    def _signposts(self, without_infection: dict[int, float]) -> dict[str, np.ndarray]:
        signs = attribution.Signposts(self._graph, without_infection)
        for cell in self._infected:
            signs.end_at(cell, attribution.MEMBER, cell)
        for k, own in enumerate(self._sums):
            if not self._infected.isdisjoint(own.cells):
                signs.end_at(own.row, attribution.CONTACT, k)
        for k, pool in enumerate(self._pools):
            if pool.place and pool.cell in self._infected:
                signs.end_at(pool.total_row, attribution.WEIGHTED_MEMBER, k)
        signs.lead_from([pool.weight_row for pool in self._pools])
        for k, pool in enumerate(self._pools):
            if not pool.place:
                signs.stand_for(pool.total_row, k, pool.weight_row)
        signs.lead_from(self._tables["route_rows"])
        return signs.tables()

    def _strata(self) -> dict[str, Any]:
        """A *stratum* is a combination of the groups that a file of people gives. The last is of no one."""
        population, groups = self._parts.population, self._parts.groups
        shape = [len(groups[group]) for group in population.groups]
        count, by_cell, placed = int(np.prod(shape)), [], []
        of_people = np.zeros(len(population.ids), np.int64)
        for extent, positions in zip(shape, population.groups.values(), strict=True):
            of_people = of_people * extent + positions
        for name in self._parts.names_of("compartment"):
            quantity = self._parts.quantities[name]
            own, cells = self._main.frames.shape(quantity.dimensions), self._main.named(name).value.data
            labels = dict(
                zip(quantity.dimensions, np.indices(own).reshape(len(own), len(cells)), strict=True)
            )
            strata = np.full(len(cells), count if population.groups.keys() - labels.keys() else 0)
            if shape and population.groups.keys() <= labels.keys():
                strata = np.ravel_multi_index([labels[group] for group in population.groups], shape)
            by_cell.append(strata)
            for person in population.placed.get(name, np.zeros(0, int)).tolist():
                position = [population.groups[group][person] for group in quantity.dimensions]
                placed.append((person, cells[np.ravel_multi_index(position, own) if own else 0]))
        people, cells = np.array(placed, np.int64).reshape(-1, 2).T
        tables = {
            "cell_strata": np.concatenate(by_cell),
            "person_strata": of_people.astype(np.int32),
            "stratum_count": count + 1,
        }
        return tables | {"placed_people": people, "placed_cells": cells, "placed_count": len(people)}
