"""What a kernel's expression stands for while it is compiled.

What is known by then is a plain Python number, or a tuple. What is not is a `Value`: a register of LLVM's.
"""

import struct
from dataclasses import dataclass
from typing import Any

from stochepi.compiler.target import LANES


class KernelError(Exception):
    """A kernel goes beyond the part of Python that compiles."""


class Overdue(Exception):
    """Translation has taken longer than it was allowed."""


@dataclass(frozen=True, eq=False)
class Kind:
    text: str  # LLVM's name for it
    rank: int  # truths, then integers, then floats: the higher holds the lower
    is_wide: bool


_ELEMENTS = ("i1", "i64", "double")
TRUTH, INT, FLOAT = SCALARS = tuple(Kind(text, rank, False) for rank, text in enumerate(_ELEMENTS))
VECTORS = tuple(Kind(f"<{LANES} x {text}>", rank, True) for rank, text in enumerate(_ELEMENTS))
STRETCH = Kind("i64", INT.rank, True)  # the first of LANES neighbouring columns
KINDS: dict[type, Kind] = {bool: TRUTH, int: INT, float: FLOAT}


class Value:
    """An integer also tells that it is `base + offset`, so that addresses can be told apart. Lanes of
    truths may also be at hand as a `mask`: integers, with all bits set where they hold."""

    __slots__ = ("base", "kind", "mask", "name", "offset")

    def __init__(self, name: str, kind: Kind, base: str | None = None, offset: int = 0) -> None:
        self.name, self.kind, self.base, self.offset = name, kind, base or name, offset
        self.mask: Value | None = None

    def __str__(self) -> str:
        return f"{self.kind.text} {self.name}"


def kind_of(value: Any) -> Kind:
    if type(value) is Value:
        return value.kind
    if type(value) not in KINDS:
        raise KernelError(f"{value!r:.60} is not a number")
    return KINDS[type(value)]


def shaped(element: Kind, *like: Any) -> Kind:
    """An element's kind, in lanes if any of the values has them."""
    for value in like:
        if type(value) is Value and value.kind.is_wide:
            return VECTORS[element.rank]
    return SCALARS[element.rank]


def common(*values: Any, least: Kind = TRUTH) -> Kind:
    return shaped(SCALARS[max(least.rank, *(kind_of(value).rank for value in values))], *values)


def literal(number: float, kind: Kind) -> Value:
    if kind.rank == FLOAT.rank:
        text = "0x" + struct.pack(">d", number).hex()
    else:
        text = str(int(number) if kind.rank else int(bool(number)))
    return Value(f"splat ({_ELEMENTS[kind.rank]} {text})" if kind.is_wide else text, kind)


def wrapped(number: Any) -> Any:
    """An integer as 64 bits hold it."""
    return (number + 2**63) % 2**64 - 2**63 if type(number) is int else number
