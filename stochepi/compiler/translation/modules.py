"""Routines as modules of LLVM's intermediate form: one for all models, or several emitted for one."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from stochepi.compiler.routines import Inlined, Intrinsic, Routine
from stochepi.compiler.translation import records
from stochepi.compiler.translation.arithmetic import truth
from stochepi.compiler.translation.function import Function
from stochepi.compiler.translation.records import POINTER, Record
from stochepi.compiler.translation.values import KINDS, KernelError, Overdue, Value, kind_of
from stochepi.compiler.translation.walking import Call


class Module:
    """Given the `known` fields of a machine of the class `owner`, it is emitted for that model.
    Past the deadline, by `perf_counter`, it raises Overdue."""

    def __init__(
        self, routines: Sequence[Routine], owner: Any = None, known: Any = None, deadline: float = math.inf
    ) -> None:
        self.routines, self._owner, self._known = list(routines), owner, known
        self._deadline = deadline
        self._declarations = {"!0": '!0 = !{!"fields"}'}
        definitions = [self._define(routine) for routine in self.routines]  # which may add more
        own = set(map(self.symbol, self.routines))
        self.text = "\n".join(definitions + [x for name, x in self._declarations.items() if name not in own])

    def symbol(self, routine: Routine) -> str:
        return routine.symbol + (".emitted" if self._known and routine.is_hot else "")

    def _define(self, routine: Routine) -> str:
        f, returns = Function(self._declarations), KINDS.get(routine.result)
        registers = [Value(f"%a{k}", KINDS.get(kind, POINTER)) for k, kind in enumerate(routine.arguments)]
        arguments: list[Any] = [
            register if kind in KINDS else Record(register, kind, {})
            for register, kind in zip(registers, routine.arguments, strict=True)
        ]
        if self._known:
            arguments[0] = Record(registers[0], self._owner, self._known)
        elif routine.slot:
            _defer_to_emitted(f, records.read_field(f, arguments[0], routine.slot), registers, returns)
        result = self._inline(f, routine.function, arguments)
        f.do(f"ret {_passed(f, result, routine.result)}" if returns else "ret void")
        head = f'{returns.text if returns else "void"} @"{self.symbol(routine)}"'
        return f"define {head}({', '.join(map(str, registers))}) nounwind {{\n{f.body()}}}"

    def _inline(self, f: Function, kernel: Callable[..., Any], arguments: list[Any]) -> Any:
        if time.perf_counter() > self._deadline:
            raise Overdue
        call = Call(f, kernel, lambda callee, own: self._invoke(f, callee, own), unrolls=bool(self._known))
        return call.result(arguments)

    def _invoke(self, f: Function, callee: Any, arguments: list[Any]) -> Any:
        if type(callee) is Intrinsic:
            return callee.function(f, *arguments)
        if type(callee) is Inlined or (type(callee) is Routine and callee.is_folded and self._known):
            return self._inline(f, callee.function, arguments)
        if type(callee) is not Routine:
            raise KernelError(f"{callee!r:.60} is no kernel")
        if self._known and callee.is_hot and callee not in self.routines:
            self.routines.append(callee)
        passed = [_passed(f, value, kind) for value, kind in zip(arguments, callee.arguments, strict=True)]
        f.forget()
        return f.call(self.symbol(callee), KINDS.get(callee.result), passed, is_pure=False)


def _passed(f: Function, value: Any, annotation: Any) -> Value:
    if annotation in KINDS:
        if kind_of(value).is_wide or kind_of(value).rank > KINDS[annotation].rank:
            raise KernelError(f"a {kind_of(value).text} does not pass for {annotation.__name__}")
        return f.converted(value, KINDS[annotation])
    if not issubclass(value.owner, annotation):
        raise KernelError(f"a {value.owner.__name__} does not pass for a {annotation.__name__}")
    return value.pointer


def _defer_to_emitted(f: Function, address: Value, registers: list[Value], returns: Any) -> None:
    emitted, general = f.fork(truth(f, address), {})
    f.resume(emitted)
    target = f.pure(f"inttoptr {address} to ptr", POINTER)
    call = f"tail call {returns.text if returns else 'void'} {target.name}({', '.join(map(str, registers))})"
    f.do(f"ret {f.fresh(call, returns)}" if returns else f"{call}\nret void")
    f.resume(general)
