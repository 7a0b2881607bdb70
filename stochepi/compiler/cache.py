"""Compiled code on disk. At worst it costs a compilation.

Each piece is one file, named by all that it depends on and checked before it is used. So processes may fill
the folder at once, and processors of different kinds may share it.
"""

import hashlib
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from stochepi.errors import StochepiError
from stochepi.files import written_whole

_CHECKSUM_BYTES = 32
_PACKAGE = Path(__file__).parents[1]


@cache
def _folders() -> list[Path]:
    """In order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "stochepi")]
    usual = {"win32": os.environ.get("LOCALAPPDATA"), "darwin": "~/Library/Caches"}.get(sys.platform)
    home = os.path.expanduser(usual or os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return [_PACKAGE / "__pycache__", Path(home, "stochepi")]


def file_name(name: str, *circumstances: object) -> str:
    return f"{name}.{hashlib.sha256(repr(circumstances).encode()).hexdigest()[:16]}.code"


def read(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            contents = (folder / name).read_bytes()
            if contents[:_CHECKSUM_BYTES] == _checksum(name, contents[_CHECKSUM_BYTES:]):
                return contents[_CHECKSUM_BYTES:]
    return None


def write(name: str, code: bytes) -> None:
    for folder in _folders():
        with suppress(OSError, StochepiError):
            folder.mkdir(parents=True, exist_ok=True)
            with written_whole(folder / name) as draft:
                draft.write_bytes(_checksum(name, code) + code)
            return
    _say_not_kept()


def say(text: str) -> None:
    with suppress(OSError):  # the log may lie on the full disk too
        print(text, end="", file=sys.stderr, flush=True)


@cache
def _say_not_kept() -> None:
    say("stochepi: cannot keep its compiled kernels; set NUMBA_CACHE_DIR to a writable folder with room\n")


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()
