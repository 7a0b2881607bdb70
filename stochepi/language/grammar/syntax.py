"""The tree that an expression is parsed into."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from stochepi.errors import StochepiError

Span = tuple[int, int]


@dataclass(frozen=True)
class Node:
    span: Span = field(default=(0, 0), compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Number(Node):
    value: float


@dataclass(frozen=True)
class Label:
    """One group, as in I["elder"]."""

    text: str


@dataclass(frozen=True)
class Name(Node):
    """A declared name, `t` or `pi`. An index is a Label or the name of an index variable."""

    name: str
    indices: tuple[str | Label, ...] = ()


@dataclass(frozen=True)
class Addition(Node):
    """Terms added from the left. A minus sign is an Addition of one term."""

    terms: tuple[Node, ...]
    subtracted: tuple[bool, ...]


@dataclass(frozen=True)
class Product(Node):
    """Factors multiplied from the left."""

    factors: tuple[Node, ...]
    divides: tuple[bool, ...]


@dataclass(frozen=True)
class Call(Node):
    """A function or law, with its arguments in signature order, or one of ^ < <= > >= == != and or not."""

    function: str
    arguments: tuple[Node, ...]


@dataclass(frozen=True)
class Items(Node):
    """A list in brackets."""

    items: tuple[Node, ...]


@dataclass(frozen=True)
class Sum(Node):
    """`sum(body for index in group ...)`. With no ranges, the body is a bare name, summed over all groups."""

    body: Node
    ranges: tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Contacts(Node):
    """`contacts(body, network)`: added over a person's contacts or, with no network, everybody else."""

    body: Node
    network: str | None = None


@dataclass(frozen=True)
class Source:
    """A line as the user wrote it, and where it stands."""

    text: str
    place: str

    def error(self, problem: str, span: Span | None = None, hint: str = "") -> StochepiError:
        """An error that shows this line and points at a part of it."""
        start, stop = span or (0, len(self.text))
        first = max(0, start - 60)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : start + 100])
        pointer = " " * (start - first) + "^" * max(1, min(stop - start, 100))
        return StochepiError(f"{self.place}: {problem}\n    {shown}\n    {pointer} {hint}".rstrip())


@dataclass(frozen=True)
class Expression:
    root: Node
    source: Source


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Addition(parts) | Product(parts) | Call(_, parts) | Items(parts):
            return parts
        case Sum(body) | Contacts(body):
            return (body,)
    return ()


def walk(node: Node) -> Iterator[Node]:
    """The node and everything below it, in reading order."""
    waiting = [node]
    while waiting:
        current = waiting.pop()
        yield current
        waiting.extend(reversed(children(current)))


def names_in(node: Node) -> list[str]:
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def free_indices(node: Node) -> tuple[str, ...]:
    """The index variables that no sum inside the node binds, in order of appearance."""
    if isinstance(node, Name):
        return tuple(dict.fromkeys(index for index in node.indices if isinstance(index, str)))
    bound = {index for index, _ in node.ranges} if isinstance(node, Sum) else ()
    found = (index for child in children(node) for index in free_indices(child))
    return tuple(dict.fromkeys(index for index in found if index not in bound))


def multiply(*factors: Node) -> Product:
    return Product(factors, (False,) * len(factors))
