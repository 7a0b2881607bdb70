"""Compiles routines for all models, on every core, and shows how far that has got."""

import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from stochepi.compiler import backend
from stochepi.compiler.cache import say
from stochepi.compiler.routines import Routine
from stochepi.compiler.target import CPU, FEATURES
from stochepi.compiler.translation.modules import Module
from stochepi.memory import available_cores

_ROUTINES_FOR_A_PROCESS = 6  # which repay starting it
_MESSAGE = "stochepi: compiling its kernels, which later runs reuse"


def built(routines: list[Routine]) -> Iterator[tuple[Routine, bytes]]:
    """Each with its object file, as they get done."""
    cores = max(min(available_cores(), len(routines) // _ROUTINES_FOR_A_PROCESS), 1)
    idle: SimpleQueue[Any] = SimpleQueue()
    with ExitStack() as cleanup:
        pool = ThreadPoolExecutor(cores)
        cleanup.callback(_show, 0, 0)
        idle.put(None)  # this process
        for _ in range(cores - 1):
            with suppress(OSError):
                idle.put(cleanup.enter_context(_assistant()))
        cleanup.callback(pool.shutdown, cancel_futures=True)
        _show(0, len(routines))
        futures = {pool.submit(_object_code, Module([routine]).text, idle): routine for routine in routines}
        for done, future in enumerate(as_completed(futures), 1):
            yield futures[future], future.result()
            _show(done, len(routines))


@contextmanager
def _assistant() -> Iterator[subprocess.Popen[bytes]]:
    if not Path(sys.executable or "").name.lower().startswith("python"):
        raise OSError("Python is embedded in another program")
    command, pipe = [sys.executable, "-P", backend.__file__, CPU, FEATURES], subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        with suppress(OSError), process:  # which closes its pipes
            process.kill()


def _object_code(text: str, idle: SimpleQueue[Any]) -> bytes:
    process, code = idle.get(), b""
    try:
        if process:
            with suppress(OSError):
                backend.send(process.stdin, text.encode())
                code = backend.receive(process.stdout)
            if not code:  # this process does its share from now on
                process.kill()
                process = None
        return code or backend.object_code(text, CPU, FEATURES, is_optimised=True)
    finally:
        idle.put(process)


def _show(done: int, count: int) -> None:
    """A line that counts up on a terminal, and is wiped at a count of 0. A log gets the message once."""
    if sys.stderr and sys.stderr.isatty():
        say(f"\r{_MESSAGE}: {done} of {count}" if count else "\r" + " " * (len(_MESSAGE) + 12) + "\r")
    else:
        _say_once()


@cache
def _say_once() -> None:
    say(f"{_MESSAGE}\n")
