"""A model's own machine code: when it repays compiling, and how long it is kept.

Emitted code and general code work on the same machines and give the same bits, so one can take over from the
other in the middle of a job. Code is kept by the model's structure, in which parameters have no part.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import binding

from stochepi.compiler import backend
from stochepi.compiler.target import CPU, FEATURES

_MOST_KEPT = 16  # structures
_lock = threading.Lock()
_kept: OrderedDict[tuple[Any, ...], "Emission"] = OrderedDict()


@contextmanager
def emitting(routines: Sequence[Any], machines: Sequence[Any]) -> Iterator[Callable[[float], None]]:
    """Round a job on like machines, which get their own code for these hot routines once that pays: when
    general code has run for as long as compiling will take, or is set to run for much longer. While the job
    runs, tell the function that this gives what share of it is done, or 0 if that is not known."""
    if not routines:
        yield lambda share: None
        return
    emission, began = _emission_for(machines[0], routines), time.perf_counter()
    emission.offer(machines, is_due=emission.spent >= emission.cost)

    def progress(share: float) -> None:
        elapsed = time.perf_counter() - began
        to_come = elapsed * (1 / share - 1) if share else emission.spent + elapsed
        emission.offer(machines, is_due=to_come >= (2 if share else 1) * emission.cost)

    yield progress
    emission.spent += time.perf_counter() - began


def _emission_for(m: Any, routines: Sequence[Any]) -> "Emission":
    known = m.known()
    key = (type(m), *routines, *(x.tobytes() if hasattr(x, "tobytes") else x for x in known.values()), *known)
    with _lock:
        emission = _kept[key] = _kept.pop(key) if key in _kept else Emission(type(m), routines, known)
        while len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return emission


def expected_cost(routines: Sequence[Any], known: dict[str, Any]) -> float:
    """Seconds to compile, as measured on the library's models."""
    items = len(known.get("code", ())) // 5 + len(known.get("term_rows", ())) + known["channel_count"]
    return 0.04 * len(routines) + 0.001 * min(items, 1000)


class Emission:
    """`spent` is the seconds that general code has run for this structure."""

    def __init__(self, owner: type, routines: Sequence[Any], known: dict[str, Any]) -> None:
        self._owner, self._routines, self._known = owner, routines, known
        self.cost, self.spent = expected_cost(routines, known), 0.0
        self._addresses: dict[str, int] = {}
        self._compiling = threading.Lock()

    def offer(self, machines: Sequence[Any], *, is_due: bool) -> None:
        """Give the machines the code, if there is any."""
        if is_due and not self._addresses and self._compiling.acquire(blocking=False):
            try:
                self._addresses = self._addresses or self._compiled()
            finally:
                self._compiling.release()
        for m in machines if self._addresses else ():
            vars(m)["emission"] = self  # the code must outlive whatever may call it
            for slot, address in self._addresses.items():
                setattr(m, slot, address)

    def _compiled(self) -> dict[str, int]:
        from stochepi.compiler.translation.modules import Module

        module = Module(self._routines, self._owner, self._known)
        for routine in self._routines:
            routine.load()
        code = backend.object_code(module.text, CPU, FEATURES, is_optimised=False)
        self._linker = backend.linker(CPU, FEATURES)
        self._linker.add_object_file(binding.ObjectFileRef.from_data(code))
        self._linker.finalize_object()
        return {own.slot: self._linker.get_function_address(module.symbol(own)) for own in self._routines}
