"""A model with no groups, as syntax trees: what the reader builds, and what the writer starts from."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

from stochepi.errors import StochepiError
from stochepi.formats.sbml.algebra import ZERO, Names, renamed, worked_out
from stochepi.language.grammar.notation import as_text
from stochepi.language.grammar.syntax import Name, Node, Number, names_in
from stochepi.language.reading import SECTIONS


@dataclass(frozen=True)
class Entry:
    kind: str  # as of a Quantity
    value: Node
    about: str = ""


@dataclass(frozen=True)
class Flow:
    """A transition: how many of each compartment it takes and gives."""

    left: dict[str, int]
    right: dict[str, int]
    rate: Node
    about: str = ""


@dataclass(frozen=True)
class Change:
    """An event. Its `timing` holds some of when, at and delay."""

    timing: dict[str, Node]
    sets: dict[str, Node]
    about: str = ""
    once: bool = False


@dataclass
class Draft:
    origin: str
    names: Names
    entries: dict[str, Entry] = field(default_factory=dict)
    flows: dict[str, Flow] = field(default_factory=dict)
    changes: dict[str, Change] = field(default_factory=dict)  # in the order in which they run

    def add(self, wanted: str, kind: str, value: Node, about: str = "") -> Name:
        name = self.names.fresh(wanted)
        self.entries[name] = Entry(kind, value, about)
        return Name(name)

    def order(self) -> list[str]:
        """The entries, each after those that its value at the start depends on."""
        needs = {name: [] if e.kind == "total" else names_in(e.value) for name, e in self.entries.items()}
        try:
            return [name for name in TopologicalSorter(needs).static_order() if name in self.entries]
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise StochepiError(
                f"{self.origin}: {cycle[0]!r} depends on itself ({' -> '.join(cycle[:12])}); "
                "give one of these a value of its own"
            ) from None

    def starting_values(self) -> dict[str, float]:
        """Those that are easily worked out."""
        known = {"t": 0.0}
        for name in self.order():
            entry = self.entries[name]
            if (value := 0.0 if entry.kind == "total" else worked_out(entry.value, known)) is not None:
                known[name] = value
        return known

    def each_following(self, groups: Iterable[Iterable[str]]) -> Iterator[set[str]]:
        """Each group of names, with the definitions that depend on them."""
        readers = defaultdict(list)
        for name, entry in self.entries.items():
            for used in names_in(entry.value) if entry.kind == "definition" else ():
                readers[used].append(name)
        for names in groups:
            found = set(waiting := list(names))
            while waiting:
                new = [name for name in readers[waiting.pop()] if name not in found]
                found.update(new)
                waiting += new
            yield found

    def varying(self, set_by_events: Iterable[str] = ()) -> set[str]:
        """Every name whose value can change during a run."""
        state = [name for name, entry in self.entries.items() if entry.kind in ("compartment", "total")]
        return next(self.each_following([["t", *state, *set_by_events]]))

    def settle_starts(self) -> None:
        """An initial assignment may read anything at time 0, but a parameter reads only parameters.
        So whatever else it reads gets a parameter that holds its starting value."""
        varying = self.varying()
        waiting = [name for name, e in self.entries.items() if e.kind in ("parameter", "compartment")]
        fixed: dict[str, Node] = {"t": ZERO}

        def at_start(name: Name, reader: str) -> Node:
            if name.name not in varying or name.name == "t":
                return fixed.get(name.name, name)
            entry = self.entries[name.name]
            if entry.kind == "total" or entry.kind == reader == "compartment":
                return ZERO if entry.kind == "total" else name
            if name.name not in fixed:
                start = self.add(
                    f"{name.name}_initial", "parameter", entry.value, f"{name.name} at the start"
                )
                fixed[name.name] = start
                waiting.append(start.name)
                if entry.kind == "compartment":
                    self.entries[name.name] = Entry(entry.kind, start, entry.about)
            return fixed[name.name]

        def settle(name: str) -> None:
            entry = self.entries[name]
            value = renamed(entry.value, lambda used: at_start(used, entry.kind))
            self.entries[name] = Entry(entry.kind, value, entry.about)

        while waiting:
            settle(waiting.pop())

    def table(self) -> dict[str, Any]:
        """The sections of a model file."""
        table: dict[str, Any] = {
            section: {
                n: _described(_plain(e.value), e.about) for n, e in self.entries.items() if e.kind == kind
            }
            for section, kind in SECTIONS.items()
        }
        table["transitions"] = {name: _described(_transition(f), f.about) for name, f in self.flows.items()}
        table["events"] = {name: _event(change) for name, change in self.changes.items()}
        return table


def _plain(node: Node) -> float | str:
    return node.value if isinstance(node, Number) else as_text(node)


def _described(value: float | str, about: str) -> Any:
    return {"value": value, "about": about} if about else value


def _transition(flow: Flow) -> str:
    return " ".join(filter(None, [_side(flow.left), "->", _side(flow.right), "@", as_text(flow.rate)]))


def _side(counts: dict[str, int]) -> str:
    return " + ".join(name if count == 1 else f"{count} {name}" for name, count in counts.items())


def _event(change: Change) -> dict[str, Any]:
    timing = {key: _plain(node) for key, node in change.timing.items()}
    sets = {name: _plain(node) for name, node in change.sets.items()}
    return {**timing, "set": sets, "once": change.once, "about": change.about}
