"""The kinds of function that kernels are made of.

A routine is a C function that others reach by its symbol, compiled on its own and kept on disk. Its first
argument is a machine, the rest are machines, ints and floats, and its annotations are its signature. Called
from Python, it releases the GIL.
"""

import ctypes
import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cached_property
from types import ModuleType
from typing import Any, TypeVar, cast

from stochepi.compiler import linking
from stochepi.compiler.sources import compiler_digest, file_digest

F = TypeVar("F", bound=Callable[..., Any])

_C_TYPES: dict[Any, Any] = {int: ctypes.c_int64, float: ctypes.c_double, None: None}


def routine(function: F) -> F:
    """A routine that serves every model as it is."""
    return cast(F, Routine(function))


def hot(function: F) -> F:
    """A routine that is also emitted for one model, where other emitted code calls it. If its machine has a
    field `emitted_<its name>`, the general form defers to the code whose address stands there."""
    return cast(F, Routine(function, is_hot=True))


def folded(function: F) -> F:
    """A routine that emitted code copies into its callers, which know its arguments."""
    return cast(F, Routine(function, is_folded=True))


def inlined(function: F) -> F:
    """A helper that is copied into its callers, for scalars or for lanes as they need."""
    return cast(F, Inlined(function))


def intrinsic(function: Callable[..., Any]) -> Any:
    """An operation that writes its own code, to the `Function` that it gets as a first argument."""
    return Intrinsic(function)


class _Part:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


class Inlined(_Part):
    pass


class Intrinsic(_Part):
    pass


class Routine:
    def __init__(
        self, function: Callable[..., Any], *, is_hot: bool = False, is_folded: bool = False
    ) -> None:
        self.function, self.is_hot, self.is_folded = function, is_hot, is_folded
        *self.arguments, self.result = function.__annotations__.values()
        self.symbol = f"{function.__module__}.{function.__name__}"
        self._native: Any = None

    def __call__(self, m: Any, *arguments: float) -> Any:
        return (self._native or self.load())(m.address, *arguments)

    def load(self) -> Any:
        if self._native is None:
            arguments = (_C_TYPES.get(kind, ctypes.c_void_p) for kind in self.arguments)
            self._native = ctypes.CFUNCTYPE(_C_TYPES[self.result], *arguments)(linking.address_of(self))
        return self._native

    @property
    def slot(self) -> str | None:
        name = f"emitted_{self.function.__name__}"
        return name if self.is_hot and name in self.arguments[0].fields() else None

    @cached_property
    def _used(self) -> list[Any]:
        return list(_used_by(self.function, set()))

    @property
    def callees(self) -> list["Routine"]:
        return [value for value in self._used if type(value) is Routine]

    @cached_property
    def digest(self) -> str:
        """Of all that goes into its code."""
        machines = [base for kind in self.arguments if kind not in _C_TYPES for base in kind.__mro__[:-1]]
        inputs = [_Part(self.function), *(sys.modules[base.__module__] for base in machines), *self._used]
        return hashlib.sha256("".join([compiler_digest(), *map(_fingerprint, inputs)]).encode()).hexdigest()


def _used_by(function: Callable[..., Any], seen: set[int]) -> Iterator[Any]:
    """The globals that a function names, and those of the helpers inlined into it."""
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, int | float | tuple):
            yield value
        elif value is not None and id(value) not in seen:
            seen.add(id(value))
            yield value
            if type(value) is Inlined:
                yield from _used_by(value.function, seen)


def _fingerprint(value: Any) -> str:
    if type(value) is Routine:
        return f"{value.symbol}{value.arguments}{value.result}"
    if isinstance(value, _Part):
        return file_digest(value.function.__code__.co_filename)
    if isinstance(value, ModuleType):
        file = getattr(value, "__file__", "")  # `math` may be built in
        return file_digest(file) if file.endswith(".py") else ""
    return repr(value) if isinstance(value, int | float | tuple) else ""
