"""The disk cache of every compiled function. At worst it costs a compilation.

Numba's own keeps an index and numbered files. It trusts them blindly, and two processes that fill it at once
can file one processor's code, or one signature's, under another's. Here each piece of code is one file, named
by all that it depends on, and checked before it is loaded.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import sigutils
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.core.serialize import dumps

from stochepi.errors import StochepiError
from stochepi.files import written_whole

_CHECKSUM_BYTES = 32


def compiled(function: Callable[..., Any]) -> Any:
    """A loop over arrays, which is compiled at its first call and releases the GIL."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(nogil=True)(function)
    dispatcher._cache = _cache_of(function)
    return dispatcher


def c_function(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """What `numba.cfunc` makes."""
    if numba.config.DISABLE_JIT:
        raise StochepiError(
            "NUMBA_DISABLE_JIT is set, but stochepi's kernels exist only as machine code; "
            "unset it, or set it to 0, before Python starts"
        )
    result: Any = CFunc(function, sigutils.normalize_signature(signature), locals={}, options=dict(options))
    result._cache = _cache_of(function)
    result.compile()
    return result


@cache
def say_once(message: str) -> None:
    with suppress(OSError):  # the log may lie on the full disk too
        print(f"stochepi: {message}", file=sys.stderr)


def _cache_of(function: Callable[..., Any]) -> Any:
    try:
        return _Cache(function)
    except (RuntimeError, OSError, ValueError):  # no folder can be written
        return _NoCache()


def _say_not_kept() -> None:
    say_once("cannot keep its compiled kernels; set NUMBA_CACHE_DIR to a writable folder that has room")


class _NoCache(NullCache):
    def save_overload(self, signature: Any, result: Any) -> None:
        _say_not_kept()


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _Files(stem, self._impl.locator.get_source_stamp())

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except (OSError, StochepiError):
            _say_not_kept()


class _Files:
    """Numba's `key` holds the signature, the processor with its features, and a digest of the bytecode."""

    def __init__(self, stem: Path, source_stamp: Any) -> None:
        self._stem = stem
        self._circumstances = (source_stamp, numba.__version__, llvmlite.__version__, np.__version__)

    def load(self, key: Any) -> Any:
        path = self._path(key)
        try:
            contents = path.read_bytes()
        except OSError:
            return None
        checksum, code = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
        return pickle.loads(code) if checksum == _checksum(path, code) else None

    def save(self, key: Any, data: Any) -> None:
        path, code = self._path(key), dumps(data)
        with written_whole(path) as draft:
            draft.write_bytes(_checksum(path, code) + code)

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr((key, self._circumstances)).encode()).hexdigest()[:16]
        return Path(f"{self._stem}.{digest}.nbc")


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()
