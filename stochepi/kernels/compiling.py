"""How kernels are compiled: once, each on its own, and cached on disk.

Numba optimises a callee again inside every caller, which makes a deep call tree take minutes. So a
`routine` is a C function that others reach by its symbol, and only small `inlined` helpers are copied.
Called from Python, a routine releases the GIL. Kernels do without `:=`, which Numba can fail to type.
"""

import ctypes
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast, get_type_hints

import numba
from llvmlite import binding
from numba import types
from numba.extending import register_jitable

from stochepi.kernels.caching import c_function, say_once
from stochepi.kernels.machine import Machine, MachineType
from stochepi.kernels.simd import lanes

F = TypeVar("F", bound=Callable[..., Any])

# No reference counting, and no checks for division by zero.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_NUMBA_TYPES = {int: types.int64, float: types.float64, type(None): types.void}
_C_TYPES: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double, type(None): None}
_lock = threading.RLock()


def inlined(function: F) -> F:
    """A helper that is copied into its callers, for scalars or for lanes as they need."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def routine(function: F) -> F:
    """A kernel. Its arguments are machines, ints and floats; its annotations are its signature."""
    return cast(F, Routine(function))


@inlined
def row_number(m: Machine, row: int) -> int:
    """A row's number, from its offset in `values`."""
    return (row * m.inverse_width) >> 32


class Routine:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        *self._arguments, self._result = get_type_hints(function).values()
        self._signature = _NUMBA_TYPES[self._result](
            *(_NUMBA_TYPES.get(k) or MachineType(k) for k in self._arguments)
        )
        self._symbol = f"{function.__module__}.{function.__name__}"
        self._native: Any = None

    @cached_property
    def _numba_type_(self) -> Any:
        return types.ExternalFunction(self._symbol, self._signature)

    def __call__(self, m: Machine, *arguments: float) -> Any:
        return (self._native or self.load())(m.address, *arguments)

    def load(self) -> Any:
        with _lock:
            if self._native is None:
                used = list(_used_by(self._function, set()))
                for callee in used:
                    if isinstance(callee, Routine):
                        callee.load()
                self._compiled = self._compile(used)
                binding.add_symbol(self._symbol, self._compiled.address)
                arguments = (_C_TYPES.get(kind, ctypes.c_void_p) for kind in self._arguments)
                self._native = ctypes.CFUNCTYPE(_C_TYPES[self._result], *arguments)(self._compiled.address)
        return self._native

    def _compile(self, used: list[Any]) -> Any:
        # Numba's cache notices edits to this function's file only, so the name carries all else that went in.
        machines = [sys.modules[base.__module__] for kind in self._arguments for base in kind.__mro__]
        inputs = [lanes, *machines, sys.modules[__name__], lanes.LANES, *used]
        digest = hashlib.sha256("".join(map(_fingerprint, inputs)).encode()).hexdigest()[:12]
        self._function.__qualname__ = f"{self._function.__name__}_{digest}"
        with numba.core.event.install_listener("numba:run_pass", _Announcer()):
            return c_function(self._function, self._signature, _OPTIONS)


class _Announcer(numba.core.event.Listener):
    def on_start(self, event: Any) -> None:
        say_once("compiling its kernels, which takes up to a minute; later runs reuse them")

    def on_end(self, event: Any) -> None:
        pass


def _used_by(function: Callable[..., Any], seen: set[int]) -> Iterator[Any]:
    """The globals that a function names, and those of the helpers inlined into it."""
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, int | float | tuple):
            yield value
        elif value is not None and id(value) not in seen:
            seen.add(id(value))
            yield value
            if inspect.isfunction(value):
                yield from _used_by(value, seen)


def _fingerprint(value: Any) -> str:
    if isinstance(value, Routine):
        return f"{value._symbol}{value._signature}"
    if inspect.isfunction(value):
        return _source_digest(value.__module__)
    if isinstance(value, ModuleType):
        return _source_digest(value.__name__) if value.__name__.startswith("stochepi") else ""
    return repr(value) if isinstance(value, int | float | tuple) else ""


@cache
def _source_digest(module: str) -> str:
    return hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes()).hexdigest()
