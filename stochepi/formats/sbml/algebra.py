"""Building, rewriting and working out syntax trees that have no groups."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any

from stochepi.errors import StochepiError
from stochepi.language.grammar.parser import parse_expression
from stochepi.language.grammar.syntax import Addition, Call, Name, Node, Number, Product, children, walk
from stochepi.language.grammar.vocabulary import MAX_HEIGHT

ZERO, ONE, TIME = Number(0.0), Number(1.0), Name("t")
MOST_IN_FORMULA = 20_000
MOST_IN_MODEL = 500_000

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "not": operator.not_,
    "and": lambda *tests: all(tests),
    "or": lambda *tests: any(tests),
    "if": lambda *parts: next(
        (a for test, a in zip(parts[:-1:2], parts[1::2], strict=True) if test), parts[-1]
    ),
    "^": math.pow,
    "abs": abs,
    "min": min,
    "max": max,
    "round": round,
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "floor", "ceil")},
}


def formula(template: str, **parts: Node) -> Node:
    """An expression of the model language, with trees in place of some names."""
    return renamed(_parsed(template), lambda name: parts.get(name.name, name))


@cache
def _parsed(template: str) -> Node:
    return parse_expression(template, "").root


def renamed(node: Node, meaning: Callable[[Name], Node]) -> Node:
    if isinstance(node, Name):
        return meaning(node)
    return with_children(node, tuple(renamed(child, meaning) for child in children(node)))


def with_children(node: Node, parts: tuple[Node, ...]) -> Node:
    match node:
        case Addition():
            return replace(node, terms=parts)
        case Product():
            return replace(node, factors=parts)
        case Call():
            return replace(node, arguments=parts)
    return node


def added(terms: Sequence[Node], subtracted: Sequence[bool] = ()) -> Node:
    signs = subtracted or [False] * len(terms)
    kept = [(term, minus) for term, minus in zip(terms, signs, strict=True) if term != ZERO]
    if len(kept) == 1 and not kept[0][1]:
        return kept[0][0]
    return Addition(*map(tuple, zip(*kept, strict=True))) if kept else ZERO


def multiplied(factors: Sequence[Node], divides: Sequence[bool] = ()) -> Node:
    pairs = zip(factors, divides or [False] * len(factors), strict=True)
    kept = [(factor, divided) for factor, divided in pairs if factor != ONE]
    if (ZERO, False) in kept:
        return ZERO
    if not kept or kept[0][1]:
        kept.insert(0, (ONE, False))
    return Product(*map(tuple, zip(*kept, strict=True))) if len(kept) > 1 else kept[0][0]


def joined(word: str, tests: Sequence[Node]) -> Node:
    """Tests joined by "and" or "or"."""
    if len(tests) > 1:
        return Call(word, tuple(tests))
    return tests[0] if tests else Number(float(word == "and"))


def worked_out(node: Node, known: Mapping[str, float]) -> float | None:
    """The value, where it is finite and follows from the known names by common operations."""
    try:
        value = _value(node, known)
    except (KeyError, ArithmeticError, ValueError):
        return None
    return value if math.isfinite(value) else None


def _value(node: Node, known: Mapping[str, float]) -> float:
    values = [_value(child, known) for child in children(node)]
    match node:
        case Number(value):
            return value
        case Name(name):
            return math.pi if name == "pi" else known[name]
        case Addition(_, subtracted):
            return sum(-value if minus else value for value, minus in zip(values, subtracted, strict=True))
        case Product(_, divides):
            result = 1.0
            for value, divided in zip(values, divides, strict=True):
                result = result / value if divided else result * value
            return result
    assert isinstance(node, Call)
    return float(_OPERATIONS[node.function](*values))


class Budget:
    """Bounds the work of writing formulas out, since a few lines can stand for billions of terms."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, steps: int, place: str) -> None:
        self._spent += steps
        if self._spent > MOST_IN_MODEL:
            raise StochepiError(
                f"{place}: written out, the model has over {MOST_IN_MODEL:,} terms; use a smaller model"
            )

    def admit(self, node: Node, place: str) -> Node:
        size = sum(1 for _ in islice(walk(node), MOST_IN_FORMULA + 1))
        if size > MOST_IN_FORMULA:
            raise too_large(place)
        level = [node]
        for _ in range(MAX_HEIGHT + 1):
            level = [child for parent in level for child in children(parent)]
        if level:
            raise too_deep(place)
        self.spend(size, place)
        return node


def too_large(place: str) -> StochepiError:
    return StochepiError(
        f"{place}: written out, this has over {MOST_IN_FORMULA:,} terms; give its parts names of their own"
    )


def too_deep(place: str) -> StochepiError:
    return StochepiError(f"{place}: nested more than {MAX_HEIGHT} deep; give its parts names of their own")


class Names:
    """Hands out names that differ from all those taken."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)
        self._tried: dict[str, int] = {}

    def fresh(self, wanted: str) -> str:
        name = wanted
        while name in self._taken:
            self._tried[wanted] = self._tried.get(wanted, 1) + 1
            name = f"{wanted}_{self._tried[wanted]}"
        self._taken.add(name)
        return name
