"""A kernel's Python to LLVM's intermediate form, by partial evaluation (Jones, Gomard and Sestoft 1993).

The kernel is walked as if it were run. Whatever is known is worked out, and the rest is written down. With
only the source's constants known, that gives code for all models. With a model's tables known too, the
interpreter's loops unroll and its decisions fold, and the model's own arithmetic is what remains (Futamura
1971). Both come from one source by exact operations, so they give the same bits.
"""

import ast
import builtins
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from stochepi.compiler.sources import definition_of
from stochepi.compiler.translation import records
from stochepi.compiler.translation.arithmetic import FUNCTIONS, binary, inverted, negated, truth
from stochepi.compiler.translation.function import Function, Path
from stochepi.compiler.translation.loops import Loop
from stochepi.compiler.translation.memory import Memory
from stochepi.compiler.translation.values import KernelError, Value

_LONGEST_UNROLLED = 400
_LARGEST_UNROLLED = 12_000  # lines of a function, after which its loops stay loops
_MOST_CASES = 24


def cases(value: int, count: int) -> tuple[int]:
    """For a loop of one turn, over a value below `count`. Emitted code has a copy for each of the first few
    values, so that what is looked up by it is known."""
    return (value,)


def in_registers(wanted: bool) -> AbstractContextManager[None]:
    """If this is known to be wanted, the loops inside keep what they load and store in registers, and bring
    memory up to date only before they call a routine. That suits a small state, at fixed addresses."""
    return nullcontext()


class Call:
    """The walk through one call of a kernel. `variables` is None where no path leads."""

    def __init__(self, f: Function, kernel: Any, invoke: Callable[..., Any], *, unrolls: bool) -> None:
        self._f, self._kernel, self._invoke, self._unrolls = f, kernel, invoke, unrolls
        self._variables: Any = None
        self._returns: list[Path] = []
        self._loops: list[tuple[list[Path], list[Path]]] = []  # the paths that continue, and that break

    def result(self, arguments: list[Any]) -> Any:
        definition = definition_of(self._kernel)
        names = [argument.arg for argument in definition.args.args]
        if len(names) != len(arguments):
            raise KernelError(f"{definition.name} takes {len(names)} arguments")
        self._variables = dict(zip(names, arguments, strict=True))
        self._block(definition.body)
        if self._variables is not None:
            self._returns.append(self._f.path({"": None}))
        return self._chosen(self._returns)

    def _chosen(self, paths: list[Path]) -> Any:
        merged = self._f.join(paths)
        if "" not in merged:
            raise KernelError("the results of the branches differ in type")
        return merged[""]

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            if self._variables is None:
                return
            try:
                _STATEMENTS.get(type(statement), _unknown)(self, statement)
            except KernelError as error:
                error.add_note(f"  in {self._kernel.__code__.co_filename}, line {statement.lineno}")
                raise

    def _leave(self, paths: list[Path]) -> None:
        if self._variables is not None:
            paths.append(self._f.path(self._variables))
        self._variables = None

    def _meet(self, paths: list[Path]) -> None:
        self._variables = self._f.join(paths) if paths else None

    def _return(self, node: ast.Return) -> None:
        self._variables = {"": self._value(node.value) if node.value else None}
        self._leave(self._returns)

    def _assign(self, node: ast.Assign) -> None:
        value = self._value(node.value)
        for target in node.targets:
            self._set(target, value)

    def _update(self, node: ast.AugAssign) -> None:
        f, target, sign = self._f, node.target, type(node.op)
        if isinstance(target, ast.Subscript):  # whose index must be worked out once
            place = self._value(target.value), self._value(target.slice)
            records.store(f, *place, binary(f, sign, records.load(f, *place), self._value(node.value)))
        else:
            self._set(target, binary(f, sign, self._value(target), self._value(node.value)))

    def _set(self, target: Any, value: Any) -> None:
        if type(target) is ast.Name:
            self._variables[target.id] = value
        elif type(target) is ast.Tuple:
            for part, own in zip(target.elts, value, strict=True):
                self._set(part, own)
        elif type(target) is ast.Subscript:
            records.store(self._f, self._value(target.value), self._value(target.slice), value)
        else:
            records.write_field(self._f, self._value(target.value), target.attr, value)

    def _if(self, node: ast.If) -> None:
        test, ends = self._test(node.test), list[Path]()
        if type(test) is not Value:
            return self._block(node.body if test else node.orelse)
        for path, body in zip(self._f.fork(test, self._variables), (node.body, node.orelse), strict=True):
            self._variables = self._f.resume(path)
            self._block(body)
            self._leave(ends)
        return self._meet(ends)

    def _turn(self, body: list[ast.stmt], broken: list[Path]) -> None:
        continued: list[Path] = []
        self._loops.append((continued, broken))
        self._block(body)
        self._loops.pop()
        self._leave(continued)
        self._meet(continued)

    def _for(self, node: ast.For) -> None:
        source = self._value(node.iter.func) if isinstance(node.iter, ast.Call) else None
        if source is not range and source is not cases:
            return self._unrolled(node, self._value(node.iter))
        arguments = [self._value(argument) for argument in node.iter.args]  # type: ignore[attr-defined]
        if source is cases:
            return self._switch(node, *arguments)
        first, stop, step = (0, *arguments, 1) if len(arguments) == 1 else (*arguments, 1)[:3]
        if Value not in map(type, arguments):
            turns = range(first, stop, step)
            fits = self._unrolls and self._f.size < _LARGEST_UNROLLED
            if len(turns) <= (_LONGEST_UNROLLED if fits else 1):
                return self._unrolled(node, turns)
        return self._counted(node, first, stop, step)

    def _unrolled(self, node: ast.For, items: Any) -> None:
        broken: list[Path] = []
        for item in items:
            if self._variables is not None:
                self._set(node.target, item)
                self._turn(node.body, broken)
        self._leave(broken)
        self._meet(broken)

    def _switch(self, node: ast.For, value: Any, count: Any) -> None:
        if type(value) is not Value or type(count) is Value:
            return self._unrolled(node, [value])
        known = list(range(count)) if count <= _MOST_CASES else [*range(_MOST_CASES), value]
        paths, ends = self._f.branches(len(known), self._variables), list[Path]()
        labels = " ".join(f"i64 {k}, label %{path.block.label}" for k, path in enumerate(paths[:-1]))
        self._f.do(f"switch {value}, label %{paths[-1].block.label} [{labels}]")
        for case, path in zip(known, paths, strict=True):
            self._variables = self._f.resume(path)
            self._unrolled(node, [case])
            self._leave(ends)
        return self._meet(ends)

    def _counted(self, node: ast.For, first: Any, stop: Any, step: Any) -> None:
        """A step that is not known must be above 0."""
        counter, sign = f"turn {node.lineno}", ast.Gt if type(step) is int and step < 0 else ast.Lt
        self._variables[counter] = first

        def enter() -> None:
            self._set(node.target, self._variables[counter])
            self._variables[counter] = binary(self._f, ast.Add, self._variables[counter], step)

        self._loop(node, lambda: binary(self._f, sign, self._variables[counter], stop), enter, counter)

    def _while(self, node: ast.While) -> None:
        has_effects = any(type(part) is ast.Call for part in ast.walk(node.test))
        if has_effects or self._test(node.test) is not False:
            self._loop(node, lambda: self._test(node.test), lambda: None)

    def _loop(self, node: Any, test: Callable[[], Any], enter: Callable[[], None], *counter: str) -> None:
        """Walk it again until what comes round is what went in."""
        f, entry = self._f, self._f.path(self._variables)
        blocks, returns = len(f.blocks), len(self._returns)
        loop = Loop(f, entry, [*_assigned_in(node), *counter])
        while True:
            self._variables, ends, again = loop.begin(), list[Path](), list[Path]()
            self._go_on_if(test(), ends)
            if self._variables is not None:
                enter()
                self._turn(node.body, ends)
            self._leave(again)
            if loop.closes(again):
                return self._meet(ends)
            del f.blocks[blocks:], self._returns[returns:]

    def _with(self, node: ast.With) -> None:
        call: Any = node.items[0].context_expr
        if self._value(call.func) is not in_registers or any(type(n) is ast.Return for n in ast.walk(node)):
            _unknown(self, node)
        if self._test(call.args[0]) is True:
            self._f.memory, self._f.deferring_since = Memory(), self._f.size + 1
        self._block(node.body)
        self._f.memory.save()
        self._f.deferring_since = 0

    def _go_on_if(self, test: Any, ends: list[Path]) -> None:
        if type(test) is Value:
            goes_on, stops = self._f.fork(test, self._variables)
            self._variables = self._f.resume(goes_on)
            ends.append(stops)
        elif not test:
            self._leave(ends)

    def _value(self, node: Any) -> Any:
        return _EXPRESSIONS.get(type(node), _unknown)(self, node)

    def _test(self, node: Any) -> Any:
        if type(node) is ast.BoolOp:
            return self._logical(node.op, node.values, self._test)
        return truth(self._f, self._value(node))

    def _name(self, node: ast.Name) -> Any:
        if node.id in self._variables:
            return self._variables[node.id]
        if node.id in self._kernel.__code__.co_varnames:
            raise KernelError(f"{node.id!r} has no value here, or values of different types")
        return self._kernel.__globals__.get(node.id, getattr(builtins, node.id, None))

    def _attribute(self, node: ast.Attribute) -> Any:
        owner = self._value(node.value)
        if type(owner) is records.Record:
            return records.read_field(self._f, owner, node.attr)
        return getattr(owner, node.attr)

    def _subscript(self, node: ast.Subscript) -> Any:
        items, index = self._value(node.value), self._value(node.slice)
        return records.load(self._f, items, index) if type(items) is records.Array else items[index]

    def _binary(self, node: ast.BinOp) -> Any:
        return binary(self._f, type(node.op), self._value(node.left), self._value(node.right))

    def _unary(self, node: ast.UnaryOp) -> Any:
        if type(node.op) is ast.Not:
            return inverted(self._f, self._test(node.operand))
        return (negated if type(node.op) is ast.USub else inverted)(self._f, self._value(node.operand))

    def _compare(self, node: ast.Compare) -> Any:
        """Every operand of a chain is evaluated."""
        left, holds = self._value(node.left), None
        for sign, operand in zip(node.ops, node.comparators, strict=True):
            right = self._value(operand)
            own, left = binary(self._f, type(sign), left, right), right
            holds = own if holds is None else binary(self._f, ast.BitAnd, holds, own)
        return holds

    def _either(self, test: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        if type(test) is not Value:
            return then() if test else otherwise()
        ends = []
        for path, branch in zip(self._f.fork(test, {}), (then, otherwise), strict=True):
            self._f.resume(path)
            result = branch()
            ends.append(self._f.path({"": result}))
        return self._chosen(ends)

    def _conditional(self, node: ast.IfExp) -> Any:
        return self._either(
            self._test(node.test), lambda: self._value(node.body), lambda: self._value(node.orelse)
        )

    def _logical(self, sign: ast.boolop, operands: list[Any], evaluate: Callable[[Any], Any]) -> Any:
        first = evaluate(operands[0])
        if len(operands) == 1:
            return first
        test, is_and = truth(self._f, first), type(sign) is ast.And
        decided = (not is_and) if test is first else first
        ways = (lambda: self._logical(sign, operands[1:], evaluate), lambda: decided)
        return self._either(test, *(ways if is_and else ways[::-1]))

    def _call(self, node: ast.Call) -> Any:
        callee, arguments = self._value(node.func), [self._value(argument) for argument in node.args]
        if node.keywords:
            raise KernelError("arguments go by position")
        return (
            FUNCTIONS[callee](self._f, *arguments) if callee in FUNCTIONS else self._invoke(callee, arguments)
        )


@cache
def _assigned_in(loop: ast.stmt) -> list[str]:
    names = (node.id for node in ast.walk(loop) if type(node) is ast.Name and type(node.ctx) is ast.Store)
    return list(dict.fromkeys(names))


def _unknown(call: Call, node: ast.AST) -> Any:
    raise KernelError(f"a kernel cannot have `{ast.unparse(node):.60}`")


_STATEMENTS: dict[type, Callable[[Call, Any], None]] = {
    ast.Assign: Call._assign,
    ast.AugAssign: Call._update,
    ast.If: Call._if,
    ast.For: Call._for,
    ast.While: Call._while,
    ast.With: Call._with,
    ast.Return: Call._return,
    ast.Continue: lambda call, node: call._leave(call._loops[-1][0]),
    ast.Break: lambda call, node: call._leave(call._loops[-1][1]),
    ast.Expr: lambda call, node: call._value(node.value),
    ast.Pass: lambda call, node: None,
}
_EXPRESSIONS: dict[type, Callable[[Call, Any], Any]] = {
    ast.Constant: lambda call, node: node.value,
    ast.Tuple: lambda call, node: tuple(map(call._value, node.elts)),
    ast.BoolOp: lambda call, node: call._logical(node.op, node.values, call._value),
    ast.Name: Call._name,
    ast.Attribute: Call._attribute,
    ast.Subscript: Call._subscript,
    ast.BinOp: Call._binary,
    ast.UnaryOp: Call._unary,
    ast.Compare: Call._compare,
    ast.IfExp: Call._conditional,
    ast.Call: Call._call,
}
