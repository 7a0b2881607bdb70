"""Loops over whole NumPy arrays, which Numba compiles. Only those who need one wait for its import.

Numba's own cache keeps an index and numbered files. It trusts them blindly, and two processes that fill it at
once can file one processor's code, or one signature's, under another's. So the kernels' cache stands in.
"""

import pickle
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

from stochepi.compiler import cache
from stochepi.compiler.sources import file_digest


def compiled(function: Callable[..., Any]) -> Any:
    """It is compiled at its first call, and releases the GIL."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(nogil=True)(function)
    dispatcher._cache = _Cache(function)
    return dispatcher


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        # Numba's constructors would insist on a writable folder of their own.
        self._py_func, self._name, self._enabled = function, repr(function), True
        self._impl = object.__new__(CompileResultCacheImpl)
        self._impl._lineno, self._cache_path = function.__code__.co_firstlineno, ""
        self._cache_file = _Files(function)

    def _save_overload(self, signature: Any, result: Any) -> None:
        self._cache_file.save(self._index_key(signature, result.codegen), self._impl.reduce(result))


class _Files:
    """Numba's `key` holds the signature, the processor with its features, and a digest of the bytecode."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        versions = numba.__version__, llvmlite.__version__, np.__version__
        self._circumstances = (file_digest(function.__code__.co_filename), *versions)

    def load(self, key: Any) -> Any:
        code = cache.read(cache.file_name(self._name, key, self._circumstances))
        return code and pickle.loads(code)

    def save(self, key: Any, data: Any) -> None:
        cache.write(cache.file_name(self._name, key, self._circumstances), dumps(data))
