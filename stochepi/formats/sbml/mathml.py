"""libsbml's formulas to our syntax trees, with calls of function definitions written out."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from stochepi.errors import StochepiError, import_extra
from stochepi.formats.sbml.algebra import (
    MOST_IN_FORMULA,
    Budget,
    added,
    formula,
    joined,
    multiplied,
    too_deep,
    too_large,
)
from stochepi.formats.sbml.document import Annotations, unsupported
from stochepi.language.grammar.syntax import Call, Node, Number
from stochepi.language.grammar.vocabulary import MAX_HEIGHT

_UNDEFINED = "sqrt(-1)"
_LONGEST_CHAIN = 8  # of nested ifs
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_CONSTANTS = {
    "NAME_TIME": "t",
    "NAME_AVOGADRO": "6.02214179e23",
    "CONSTANT_E": "exp(1)",
    "CONSTANT_PI": "pi",
    "CONSTANT_TRUE": "1",
    "CONSTANT_FALSE": "0",
}
_OF_ONE = {
    **{name.upper(): f"{name}(a)" for name in ("abs", "exp", "floor", "sin", "cos")},
    "CEILING": "ceil(a)",
    "LN": "log(a)",
    "LOG": "log(a) / log(10)",
    "ROOT": "sqrt(a)",
    "NOT": "not a",
    "MINUS": "-a",
    "MIN": "a",
    "MAX": "a",
    "TAN": "sin(a) / cos(a)",
    "COT": "cos(a) / sin(a)",
    "SEC": "1 / cos(a)",
    "CSC": "1 / sin(a)",
    "SINH": "(exp(a) - exp(-a)) / 2",
    "COSH": "(exp(a) + exp(-a)) / 2",
    "TANH": "1 - 2 / (exp(2 * a) + 1)",
    "COTH": "1 + 2 / (exp(2 * a) - 1)",
    "SECH": "2 / (exp(a) + exp(-a))",
    "CSCH": "2 / (exp(a) - exp(-a))",
    "ARCSINH": "if(a < 0, -1, 1) * log(abs(a) + sqrt(a^2 + 1))",
    "ARCCOSH": "log(a + sqrt(a^2 - 1))",
    "ARCTANH": "log((1 + a) / (1 - a)) / 2",
    "ARCCOTH": "log((a + 1) / (a - 1)) / 2",
    "ARCSECH": "log((1 + sqrt(1 - a^2)) / a)",
    "ARCCSCH": "if(a < 0, -1, 1) * log(1 / abs(a) + sqrt(1 / a^2 + 1))",
}
_OF_TWO = {
    "POWER": "a^b",
    "LOG": "log(b) / log(a)",
    "ROOT": "b^(1 / a)",
    "IMPLIES": "not a or b",
    "QUOTIENT": "if(a / b < 0, ceil(a / b), floor(a / b))",
    "REM": "if(a < 0, -1, 1) * mod(abs(a), abs(b))",
}


@dataclass(frozen=True)
class _Scope:
    place: str
    bound: Mapping[str, Node]
    calls: tuple[str, ...] = ()  # the function definitions being written out
    depth: int = 0


class Translator:
    """`symbol` and `rate_of` give the meaning of an id, and of its derivative, in a place."""

    def __init__(
        self,
        model: Any,
        annotations: Annotations,
        symbol: Callable[[str, str], Node],
        rate_of: Callable[[str, str], Node],
    ) -> None:
        libsbml = import_extra("libsbml", "sbml")
        self._kinds = {code: _kind(name) for name, code in vars(libsbml).items() if name.startswith("AST_")}
        self._functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._annotations = annotations
        self._symbol, self._rate_of = symbol, rate_of
        self.budget, self._steps = Budget(), 0

    def __call__(self, element: Any, place: str, local: Mapping[str, Node] | None = None) -> Node:
        """The math of an SBML element. `local` names hide the model's."""
        if element.getMath() is None:
            raise StochepiError(f"{place}: there is no math; give it a formula, or remove it")
        self._steps = 0
        node = self._node(element.getMath(), _Scope(place, local or {}))
        self.budget.spend(self._steps // 2, place)
        return self.budget.admit(node, place)

    def _node(self, ast: Any, scope: _Scope) -> Node:
        self._steps += 1
        if self._steps > MOST_IN_FORMULA:
            raise too_large(scope.place)
        if scope.depth > 2 * MAX_HEIGHT:
            raise too_deep(scope.place)
        kind, inner = self._kinds.get(ast.getType(), ""), replace(scope, depth=scope.depth + 1)
        if ast.isNumber():
            return number(_value(ast, kind))
        if kind == "NAME":
            return self._name(ast.getName(), scope)
        if kind in _CONSTANTS:
            return formula(_CONSTANTS[kind])
        if self._continues(ast, "PLUS", "MINUS"):
            return added(*self._chain(ast, "PLUS", "MINUS", inner))
        if self._continues(ast, "TIMES", "DIVIDE"):
            return multiplied(*self._chain(ast, "TIMES", "DIVIDE", inner))
        if kind == "RATE_OF" or (kind == "FUNCTION" and ast.getName() in self._annotations.derivatives):
            return self._derivative(ast, scope)
        operands = [self._node(child, inner) for child in _children(ast)]
        if kind == "FUNCTION":
            return self._call(ast.getName(), operands, inner)
        return _applied(kind, operands, scope.place)

    def _name(self, name: str, scope: _Scope) -> Node:
        if name in scope.bound:
            return scope.bound[name]
        if scope.calls:
            raise StochepiError(
                f"{scope.place}: function {scope.calls[-1]!r} uses {name!r}, which is none of its arguments; "
                "pass it as one"
            )
        return self._symbol(name, scope.place)

    def _continues(self, ast: Any, direct: str, inverse: str) -> bool:
        kind = self._kinds.get(ast.getType())
        return kind == direct or (kind == inverse and ast.getNumChildren() == 2)

    def _chain(self, ast: Any, direct: str, inverse: str, scope: _Scope) -> tuple[list[Node], list[bool]]:
        """libsbml reads a long sum or product as a deep tree; this makes it flat again."""
        backwards: list[tuple[Any, bool]] = []
        while self._continues(ast, direct, inverse) and ast.getNumChildren():
            inverted = self._kinds[ast.getType()] == inverse
            ast, *rest = _children(ast)
            backwards += [(operand, inverted) for operand in reversed(rest)]
        if not self._continues(ast, direct, inverse):
            backwards.append((ast, False))
        operands = backwards[::-1]
        return [self._node(operand, scope) for operand, _ in operands], [flag for _, flag in operands]

    def _derivative(self, ast: Any, scope: _Scope) -> Node:
        target = ast.getChild(0) if ast.getNumChildren() == 1 else None
        if target is None or self._kinds.get(target.getType()) != "NAME" or scope.calls:
            raise unsupported(scope.place, "rateOf in a function, or of a formula,", "apply it to a species")
        is_local = target.getName() in scope.bound
        return Number(0.0) if is_local else self._rate_of(target.getName(), scope.place)

    def _call(self, name: str, operands: list[Node], scope: _Scope) -> Node:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise StochepiError(f"{scope.place}: function {name!r} is not defined; add its definition")
        if name in scope.calls:
            raise StochepiError(f"{scope.place}: function {name!r} calls itself; write it without recursion")
        if name in self._annotations.random:
            raise unsupported(scope.place, f"the random function {name!r}", "replace it by a value")
        arguments = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(arguments) != len(operands):
            raise StochepiError(
                f"{scope.place}: function {name!r} takes {len(arguments)} arguments, not {len(operands)}; "
                "correct the call"
            )
        bound = dict(zip(arguments, operands, strict=True))
        return self._node(function.getBody(), replace(scope, bound=bound, calls=(*scope.calls, name)))


def number(value: float) -> Node:
    if math.isfinite(value):
        return Number(value)
    return formula(_UNDEFINED if math.isnan(value) else "1 / 0" if value > 0 else "-1 / 0")


def _value(ast: Any, kind: str) -> float:
    if kind == "REAL_E" and math.isfinite(ast.getReal()) and "e" not in repr(ast.getMantissa()):
        return float(f"{ast.getMantissa()!r}e{ast.getExponent()}")  # multiplying would move the last digit
    return float(ast.getValue())


def _kind(name: str) -> str:
    for prefix in ("AST_", "FUNCTION_", "LOGICAL_", "RELATIONAL_"):
        name = name.removeprefix(prefix)
    return name


def _children(ast: Any) -> list[Any]:
    return [ast.getChild(k) for k in range(ast.getNumChildren())]


def _applied(kind: str, operands: list[Node], place: str) -> Node:
    if kind == "ROOT" and len(operands) == 2 and operands[0] == Number(2.0):
        operands = operands[1:]
    if template := {1: _OF_ONE, 2: _OF_TWO}.get(len(operands), {}).get(kind):
        return formula(template, **dict(zip("ab", operands, strict=False)))
    if kind in _RELATIONS and len(operands) > 1:
        return joined("and", [Call(_RELATIONS[kind], pair) for pair in pairwise(operands)])
    if kind in ("AND", "OR"):
        return joined(kind.lower(), operands)
    if kind == "XOR":
        return formula("mod(a, 2) == 1", a=added([formula("a != 0", a=test) for test in operands]))
    if kind in ("MIN", "MAX") and operands:
        return Call(kind.lower(), tuple(operands))
    if kind == "PIECEWISE":
        otherwise = operands.pop() if len(operands) % 2 else formula(_UNDEFINED)
        return _first_that_holds(operands[1::2], operands[::2], otherwise)
    if kind in {*_OF_ONE, *_OF_TWO, *_RELATIONS, "DIVIDE"}:
        raise StochepiError(f"{place}: {kind.lower()} has {len(operands)} arguments; correct the formula")
    raise unsupported(place, f"the function {kind.lower()!r}", "write the formula without it")


def _first_that_holds(tests: Sequence[Node], values: Sequence[Node], otherwise: Node) -> Node:
    """A long list is halved, to stay within the limit on nesting."""
    if not tests:
        return otherwise
    half = len(tests) // 2 if len(tests) > _LONGEST_CHAIN else 1
    early = _first_that_holds(tests[: half - 1], values[: half - 1], values[half - 1])
    late = _first_that_holds(tests[half:], values[half:], otherwise)
    return Call("if", (joined("or", tests[:half]), early, late))
